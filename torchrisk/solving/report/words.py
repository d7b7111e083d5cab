"""Lists for messages."""

from collections.abc import Sequence
from typing import Any

_ROWS = 12  # that a message names


def listed(items: Sequence[Any], total: int) -> str:
    """The first `items` of so many."""
    return ", ".join(map(str, items)) + f" and {total - len(items):,} more" * (total > len(items))


def listed_rows(rows: Any) -> str:
    return f"row{'s' * (len(rows) > 1)} {listed(rows[:_ROWS].tolist(), len(rows))}"
