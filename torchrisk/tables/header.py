"""Finding a table's header among its first rows."""

from collections.abc import Sequence
from typing import Any

from torchrisk.errors import TorchriskError, whole_number
from torchrisk.tables.cells import Row, is_value
from torchrisk.tables.dates import is_date
from torchrisk.tables.numbers import MISSING, is_number


def filled(cells: Sequence[Any]) -> list[Any]:
    return [cell for cell in cells if str(cell).strip()]


def width_of(cells: Sequence[Any]) -> int:
    """How many cells there are before the empty ones at the end."""
    return next((k for k in range(len(cells), 0, -1) if str(cells[k - 1]).strip()), 0)


def is_word(cell: Any) -> bool:
    return not is_value(cell) and cell.strip().casefold() not in MISSING


def _names_columns(cells: Sequence[Any], below: Sequence[Any]) -> bool:
    """Whether a row is a header, given a typical row of data. Some names may be numbers."""
    pairs = [(cell, value) for cell, value in zip(cells, below, strict=False) if is_value(value)]
    words = sum(is_word(cell) for cell, _ in pairs)
    if words and (2 * words > len(filled([cell for cell, _ in pairs])) or len(cells) < len(below)):
        return not any(is_date(cell) and is_date(value) for cell, value in pairs)
    if any(is_word(cell) and is_date(value) for cell, value in pairs):
        return True
    # What pandas writes for columns without names.
    given = [str(cell).strip() for cell in filled(cells)]
    counted = given == [str(k) for k in range(len(given))]
    whole = all(str(value).strip().lstrip("-").isdigit() for value in below)
    return counted and (not str(cells[0]).strip() or (len(given) > 1 and not whole))


def find_header(
    head: list[Row], given: int | None, notes: list[str]
) -> tuple[list[str] | None, int]:
    """The columns' names, or None; and how many of the non-empty rows `head` precede the data."""
    valued = [cells for _, cells in head if any(map(is_value, cells))]
    if not valued:
        raise TorchriskError("it has no rows of numbers; if it has, set delimiter")
    typical = max(reversed(valued[len(valued) // 2 :]), key=lambda c: sum(map(is_value, c)))
    typical = typical[: width_of(typical)]
    count = len(filled(typical))
    if given is not None:
        line = whole_number("header", given, 0)
        places = [k for k, (number, _) in enumerate(head) if number == line]
        if line and not places:
            raise TorchriskError(f"header is {line}, but that row is empty or far down the file")
        at, start = (places[0], places[0] + 1) if places else (None, 0)
    else:
        wordy = [_names_columns(cells[: width_of(cells)], typical) for _, cells in head]
        wordy = [w and cells is not typical for w, (_, cells) in zip(wordy, head, strict=True)]
        # The data begin at the first row that has a value and is neither a title nor a header.
        titles = [
            is_word(filled(cells)[0]) and not is_word(typical[0]) and len(filled(cells)) < count
            for _, cells in head
        ]
        if is_date(typical[0]):  # a row of units has neither a date nor a number
            titles = [
                t or not any(map(is_value, c)) for t, (_, c) in zip(titles, head, strict=True)
            ]
        starts = (
            k
            for k, (_, cells) in enumerate(head)
            if not (wordy[k] or titles[k] or all(map(is_word, filled(cells))))
        )
        start = next(starts, len(head) - 1)
        wide = [
            k for k in range(start) if wordy[k] and len(filled(head[k][1])) >= max(count - 1, 1)
        ]
        # Of a row of names and a row of units, the names are those that differ from each other.
        at = max(wide, key=lambda k: (min(len(set(filled(head[k][1]))), count), k), default=None)
        for k in range(0 if at is None else at + 1, start):
            if any(map(is_number, head[k][1])):
                start = k  # it may be a row of data with a fault, which is not ours to skip
                break
    for k, (number, cells) in enumerate(head[:start]):
        if k != at:
            text = " ".join(str(cell).strip() for cell in filled(cells))
            notes.append(f"skipped row {number}, above the data: {text[:60]!r}")
    if at is None:
        notes.append("no header, so the columns are numbered from 1")
        return None, start
    names = [str(cell).strip() for cell in head[at][1]]
    first = [str(cells[0]).strip() for _, cells in head[start:]]
    counted = first == [str(k + 1) for k in range(len(first))]
    if len(names) == len(typical) - 1 and (counted or not is_number(typical[0])):
        return ["", *names], start  # R leaves out the name of its row labels
    return names[: width_of(names)], start
