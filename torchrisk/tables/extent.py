"""Where a table ends: at a total, at a note, or where another table begins."""

import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator

from torchrisk.tables.cells import Row, filled, is_value, is_word, width_of
from torchrisk.tables.header import names_columns
from torchrisk.tables.numbers import is_number
from torchrisk.terminal import counted

_TOTALS = {
    case(word) for word in ("total", "totals", "sum") for case in (str, str.title, str.upper)
}
_PREAMBLE = 12  # lines that may stand between a table and the next one's first numbers


def non_empty(rows: Iterable[Row], notes: list[str]) -> Iterator[Row]:
    """Only the empty rows between others get a note."""
    has_begun, pending, skipped = False, 0, 0
    for row in rows:
        if row[1] and (str(row[1][0]).strip() or filled(row[1])):
            skipped += pending
            has_begun, pending = True, 0
            yield row
        elif has_begun:
            pending += 1
    if skipped:
        notes.append(f"skipped {counted(skipped, 'empty row')}")


def _is_lone(cells: list) -> bool:
    return len(cells) < 2 or (not str(cells[1]).strip() and width_of(cells) == 1)


def _is_data(cells: list, above: list) -> bool:
    """Whether a row shows that the table has begun, unlike a line such as `Rows,250`."""
    if not any(map(is_number, cells[1:])):
        return False
    is_below_names = width_of(above) == width_of(cells) and all(map(is_word, filled(above)))
    return is_value(cells[0]) or (
        is_below_names and len(filled(above)) >= max(width_of(cells) - 1, 2)
    )


def first_table(rows: Iterator[Row], notes: list[str]) -> Iterator[Row]:
    """The non-empty rows, up to a title or a header that begins another table."""
    header: list = []
    for last, data in rows:
        yield last, data
        if _is_data(data, header):
            break
        header = data
    else:
        return
    spacing, is_dated = math.inf, is_value(data[0])
    waiting: deque[Row] = deque()
    rest = iter(lambda: waiting.popleft() if waiting else next(rows, None), None)
    for row in rest:
        number, cells = row
        # Set apart by more empty rows than the table's own rows are.
        apart = number - last > (1 if spacing == math.inf else spacing)
        spacing = min(spacing, number - last)
        last = number
        if cells == header:
            if not apart:
                notes.append(f"skipped row {number}, the header again")
                continue
        elif (
            not (apart or _is_lone(cells))
            or str(cells[0]).startswith("# ")
            or (is_dated and is_value(cells[0]))
        ):
            yield row
            continue
        waiting.extend(itertools.islice(rows, _PREAMBLE - len(waiting)))
        if (start := _next_table([row, *waiting], data, apart)) is not None:
            notes.append(
                f"read the first table only; another begins in row {number} "
                f"({' '.join(map(str, filled(cells)))[:40]!r}), and header={start} reads that one"
            )
            return
        yield row


def _next_table(rows: list[Row], data: list, apart: bool) -> int | None:
    """The row of its header (or of its title), if these rows begin a table."""
    for k, (number, cells) in enumerate(rows[:-1]):
        below = rows[k + 1][1]
        if not _is_lone(cells):
            is_header = (
                any(map(is_number, below))
                and names_columns(cells, below)
                and names_columns(cells, data)
            )
            return number if is_header else None
        if not is_word(cells[0]):
            return None
        if (
            apart
            and not _is_lone(below)
            and any(map(is_number, below))
            and not names_columns(below, data)
        ):
            return number
    return None


def without_footer(rows: Iterable[Row], notes: list[str]) -> Iterator[Row]:
    """Drops comments, and totals or mere text after the last row of a table of several columns."""
    held: list[Row] = []
    wide = False
    for number, cells in rows:
        lone = _is_lone(cells)
        if lone and str(cells[0]).startswith("# "):
            notes.append(f"skipped row {number}, a comment")
        elif wide and (is_word(cells[0]) if lone else cells[0] in _TOTALS):
            held.append((number, cells))
        else:
            yield from held
            held, wide = [], wide or not lone
            yield number, cells
    notes += [f"skipped row {number}, below the data: {cells[0][:60]!r}" for number, cells in held]
