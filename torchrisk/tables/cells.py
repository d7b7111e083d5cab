"""Rows of cells, whatever kind of file they come from."""

import re
from collections.abc import Generator, Sequence
from statistics import median_high
from typing import Any, NamedTuple

from torchrisk.errors import TorchriskError
from torchrisk.tables.numbers import MISSING, is_number
from torchrisk.tables.timestamps import is_date

#: The row's number in the file, from 1, and its cells.
Row = tuple[int, list[Any]]
Rows = Generator[Row, None, None]

SIZE_LIMIT = 2_000_000_000  # bytes
HEAD = 200  # rows from which a file's layout is worked out


class Uncomputed(float):
    """A spreadsheet's formula that has no stored result."""


class Percentage(float):
    """A spreadsheet's number that is shown as a percentage: 0.05 for 5 %."""


class Stored(NamedTuple):
    """What a file's own metadata say of its columns, by their places."""

    row_labels: Sequence[int] = ()  # a DataFrame's index, which holds no values
    periods: Sequence[int] = ()  # periods of time, as whole numbers in their order


def check_size(size: int, what: str = "it") -> None:
    if size > SIZE_LIMIT:
        raise TorchriskError(
            f"{what} has {size / 1e9:.1f} GB, and the limit is {SIZE_LIMIT / 1e9:g} GB; load it "
            "yourself and pass the array to Scenarios"
        )


def is_value(cell: Any) -> bool:
    return is_number(cell) or is_date(cell)


def is_word(cell: Any) -> bool:
    return not is_value(cell) and cell.strip().casefold() not in MISSING


def is_name(cell: Any) -> bool:
    """A word, or a tenor such as 3M, which below a header would be three million."""
    return is_word(cell) or bool(re.fullmatch(r"\d\d?M", str(cell).strip()))


def filled(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells if str(cell).strip()]


def median_width(rows: Sequence[Row]) -> int:
    return median_high(width_of(cells) for _, cells in rows)


def width_of(cells: Sequence[Any]) -> int:
    """How many cells there are before the empty ones at the end."""
    return next((k for k in range(len(cells), 0, -1) if str(cells[k - 1]).strip()), 0)
