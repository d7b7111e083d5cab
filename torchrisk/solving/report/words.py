"""Lists for messages."""

from collections.abc import Sequence
from typing import Any

_ROWS = 12  # that a message names


def listed(items: Sequence[Any], total: int) -> str:
    """The first `items` of so many."""
    text = ", ".join(map(str, items))
    return f"{text} and {total - len(items):,} more" if total > len(items) else text


def listed_rows(rows: Any) -> str:
    noun = "rows" if len(rows) > 1 else "row"
    return f"{noun} {listed(rows[:_ROWS].tolist(), len(rows))}"
