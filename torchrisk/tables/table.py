"""The body of a table, read a block of rows at a time."""

import itertools
import unicodedata
from array import array
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from torchrisk.errors import TorchriskError
from torchrisk.tables.cells import Percentage, Row, Uncomputed, width_of
from torchrisk.tables.columns import Roles
from torchrisk.tables.dates import Dates
from torchrisk.tables.numbers import Numbers

_BLOCK = 20_000  # cells
_MOST_SERIES = 200_000  # a column with more different cells holds remarks, and is not followed


class Codes:
    """A column's different cells in the order of their first rows, and each row's among them."""

    def __init__(self) -> None:
        self.labels: dict[str, int] = {}
        self.numbers = array("q")

    def add(self, cells: Iterable[Any]) -> None:
        labels = self.labels
        texts = (unicodedata.normalize("NFKC", str(cell)).strip() for cell in cells)
        self.numbers.extend(labels.setdefault(text, len(labels)) for text in texts)


class Table:
    """The numbers of the chosen columns, with the row of the file that each came from."""

    def __init__(self, roles: Roles, percent: bool = False) -> None:
        self.roles, self.lines, self._percent = roles, array("q"), percent
        self.used = [*roles.values, *([] if roles.probability is None else [roles.probability])]
        #: The columns that may tell series apart.
        self.codes = {c: Codes() for c in (roles.keys if roles.series is None else [roles.series])}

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

    def _check(self, columns: list[tuple], first: int) -> None:
        for c in self.roles.blank:
            for k in (k for k, cell in enumerate(columns[c]) if str(cell).strip()):
                raise TorchriskError(
                    f"{self.where(first + k, c)}: {columns[c][k]!r} is in a column that is "
                    "otherwise empty; correct it, or choose with columns=..."
                )
        for c in [*self.used, *([] if self.roles.date is None else [self.roles.date])]:
            if Uncomputed in (kinds := list(map(type, columns[c]))):
                raise TorchriskError(
                    f"{self.where(first + kinds.index(Uncomputed), c)}: its formula was never "
                    "computed; open the workbook in a spreadsheet program, and save it"
                )

    def read(
        self, rows: Iterator[Row], numbers: Numbers, dates: Dates | None, delimiter: str | None
    ) -> np.ndarray:
        """`[rows, used columns]`, with NaN where a cell is missing."""
        blocks = []
        if self.codes and dates is None and self.roles.date is not None:
            self.codes[self.roles.date] = Codes()
        while block := list(itertools.islice(rows, max(_BLOCK // len(self.roles.names), 16))):
            first = len(self.lines)
            self.lines.extend(number for number, _ in block)
            columns = list(zip(*map(self._fit, block), strict=True))
            self._check(columns, first)
            for c in self.roles.values if self._percent else ():  # all are divided by 100 later
                columns[c] = tuple(100 * v if type(v) is Percentage else v for v in columns[c])
            for c, codes in list(self.codes.items()):
                codes.add(columns[c])
                if len(codes.labels) > _MOST_SERIES and c != self.roles.series:
                    del self.codes[c]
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
