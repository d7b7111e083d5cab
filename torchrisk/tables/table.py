"""The body of a table, read a block of rows at a time."""

import itertools
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from torchrisk.errors import TorchriskError
from torchrisk.tables.cells import Row
from torchrisk.tables.columns import Roles
from torchrisk.tables.dates import Dates
from torchrisk.tables.header import filled, is_word, width_of
from torchrisk.tables.numbers import Numbers

_BLOCK = 20_000  # cells
_TOTALS = {
    case(word) for word in ("total", "totals", "sum") for case in (str, str.title, str.upper)
}


def non_empty(rows: Iterable[Row], notes: list[str]) -> Iterator[Row]:
    seen = pending = skipped = 0
    for row in rows:
        if row[1] and (str(row[1][0]).strip() or filled(row[1])):
            skipped, pending, seen = skipped + pending * seen, 0, 1
            yield row
        else:
            pending += 1
    if skipped:
        notes.append(f"skipped {skipped:,} empty row{'s' * (skipped > 1)}")


def without_footer(rows: Iterable[Row], notes: list[str]) -> Iterator[Row]:
    """Drops comments, and totals or mere text after the last row of a table of several columns."""
    held: list[Row] = []
    wide = False
    for number, cells in rows:
        lone = len(cells) < 2 or (not str(cells[1]).strip() and width_of(cells) == 1)
        if lone and str(cells[0]).startswith("# "):
            notes.append(f"skipped row {number}, a comment")
        elif wide and (is_word(cells[0]) if lone else cells[0] in _TOTALS):
            held.append((number, cells))
        else:
            yield from held
            held, wide = [], wide or not lone
            yield number, cells
    notes += [f"skipped row {number}, below the data: {cells[0][:60]!r}" for number, cells in held]


class Table:
    """The numbers of the chosen columns, with the row of the file that each came from."""

    def __init__(self, roles: Roles) -> None:
        self.roles, self.lines = roles, array("q")
        self.used = [*roles.values, *([] if roles.probability is None else [roles.probability])]

    def where(self, row: int, column: int) -> str:
        return f"row {self.lines[row]}, column {self.roles.names[column]!r}"

    def _fit(self, row: Row) -> list:
        (number, cells), width = row, len(self.roles.names)
        if len(cells) != width:
            if width_of(cells) > width:
                raise TorchriskError(
                    f"row {number}, column {width + 1}: the row has {width_of(cells)} cells, and "
                    f"the table {width} columns; correct it, or set delimiter or header"
                )
            cells = [*cells, *[""] * width][:width]
        return cells

    def read(
        self, rows: Iterator[Row], numbers: Numbers, dates: Dates | None, delimiter: str | None
    ) -> np.ndarray:
        """`[rows, used columns]`, with NaN where a cell is missing."""
        blocks = []
        while block := list(itertools.islice(rows, max(_BLOCK // len(self.roles.names), 16))):
            first = len(self.lines)
            self.lines.extend(number for number, _ in block)
            columns = list(zip(*map(self._fit, block), strict=True))
            for c in self.roles.blank:
                for k in (k for k, cell in enumerate(columns[c]) if str(cell).strip()):
                    raise TorchriskError(
                        f"{self.where(first + k, c)}: {columns[c][k]!r} is in a column that is "
                        "otherwise empty; correct it, or choose with columns=..."
                    )
            if dates is not None and self.roles.date is not None:
                dates.add(columns[self.roles.date])
            blocks.append(
                [
                    numbers.parse(columns[c], lambda k, c=c, first=first: self.where(first + k, c))  # type: ignore[misc]
                    for c in self.used
                ]
            )
        numbers.finish(delimiter)
        return np.concatenate([np.stack(blocks.pop(0), 1) for _ in range(len(blocks))])
