"""Progress bars."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """By default it shows in a terminal only."""
    shown = sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted
    return tqdm(disable=not shown, leave=False, dynamic_ncols=True, **options)
