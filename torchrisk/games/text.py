"""The text of a game's data file."""

from pathlib import Path
from typing import Any

from torchrisk.errors import TorchriskError


def read_text(what: str, path: Any) -> str:
    """In UTF-8, or in UTF-16 with a byte order mark. `what` names the file's kind in a message."""
    try:
        content = Path(path).expanduser().read_bytes()
    except (OSError, TypeError) as error:
        reason = getattr(error, "strerror", "it is no path")
        raise TorchriskError(f"cannot read the {what} file {path}: {reason}") from None
    is_utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    return content.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
