"""Finding a table's header among its first rows."""

from collections.abc import Sequence
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.tables.cells import Row, filled, is_name, is_value, is_word, width_of
from torchrisk.tables.numbers import is_number
from torchrisk.tables.timestamps import is_date

#: Each column's name, which has two parts under a header of two rows, and none if it is empty.
Header = list[tuple[str, ...]]


def _is_large(value: Any) -> bool:
    return str(value).strip()[-1:].isalpha()


def names_columns(cells: Sequence[Any], below: Sequence[Any]) -> bool:
    """Whether a row is a header, given a typical row of data. Some names may be numbers."""
    pairs = [(cell, value) for cell, value in zip(cells, below, strict=False) if is_value(value)]
    words = sum(is_name(cell) and (is_word(cell) or not _is_large(v)) for cell, v in pairs)
    if words and (2 * words > len(filled([cell for cell, _ in pairs])) or len(cells) < len(below)):
        return not any(is_date(cell) and is_date(value) for cell, value in pairs)
    if any(is_word(cell) and is_date(value) for cell, value in pairs):
        return True
    # What pandas writes for columns without names.
    given = [str(cell).strip() for cell in filled(cells)]
    counted = given == [str(k) for k in range(len(given))]
    whole = all(str(value).strip().lstrip("-").isdigit() for value in below)
    return counted and (not str(cells[0]).strip() or (len(given) > 1 and not whole))


def _locate(head: list[Row], typical: list[Any]) -> tuple[int | None, int]:
    """The places in `head` of the header, if there is one, and of the first row of data."""
    count = len(filled(typical))
    wordy = [names_columns(c[: width_of(c)], typical) and c is not typical for _, c in head]
    # The data begin at the first row that has a value and is neither a title nor a header.
    titles = [
        is_word(filled(cells)[0]) and not is_word(typical[0]) and len(filled(cells)) < count
        for _, cells in head
    ]
    if is_date(typical[0]):  # a row of units has neither a date nor a number
        titles = [t or not any(map(is_value, c)) for t, (_, c) in zip(titles, head, strict=True)]
    starts = (
        k
        for k, (_, cells) in enumerate(head)
        if not (wordy[k] or titles[k] or all(map(is_word, filled(cells))))
    )
    start = next(starts, len(head) - 1)
    wide = [k for k in range(start) if wordy[k] and len(filled(head[k][1])) >= max(count - 1, 1)]
    # Of a row of names and a row of units, the names are those that differ from each other.
    at = max(wide, key=lambda k: (min(len(set(filled(head[k][1]))), count), k), default=None)
    for k in range(0 if at is None else at + 1, start):
        if any(map(is_number, head[k][1])) and not (k in wide and is_date(typical[0])):
            return at, k  # it may be a row of data with a fault, which is not ours to skip
    return at, start


def _second_level(head: list[Row], at: int, start: int, names: list[str]) -> tuple[int, Header]:
    """If names repeat: the row beside the header that tells them apart, and the names of both."""
    for k in (at - 1, at + 1) if len(set(filled(names))) < len(filled(names)) else ():
        if 0 <= k < start:
            cells = [str(cell).strip() for cell in head[k][1]] + [""] * len(names)
            # A merged cell has its text in the first of its columns.
            other = cells[: len(names)]
            for c in range(1, len(other)):
                other[c] = other[c] or other[c - 1]
            pairs = [(b, a) if k < at else (a, b) for a, b in zip(names, other, strict=True)]
            if len(set(pairs)) == len(pairs):
                return k, [tuple(filled(pair)) for pair in pairs]
    return at, [tuple(filled([name])) for name in names]


def find_header(head: list[Row], given: int | None, notes: list[str]) -> tuple[Header | None, int]:
    """The columns' names, or None; and how many of the non-empty rows `head` precede the data."""
    valued = [cells for _, cells in head if any(map(is_value, cells))]
    if not valued:
        raise TorchriskError("it has no rows of numbers; if it has, set delimiter")
    typical = max(reversed(valued[len(valued) // 2 :]), key=lambda c: sum(map(is_value, c)))
    typical = typical[: width_of(typical)]
    if given is None:
        at, start = _locate(head, typical)
    elif given and head[0][0] != given:
        raise TorchriskError(f"header is {given}, but that row is empty")
    else:
        at, start = (0, 1) if given else (None, 0)
    header, second, third = None, at, at
    if at is not None:
        names = [str(cell).strip() for cell in head[at][1]]
        first = [str(cells[0]).strip() for _, cells in head[start:]]
        counted = first == [str(k + 1) for k in range(len(first))]
        if len(names) == len(typical) - 1 and (counted or not is_number(typical[0])):
            names = ["", *names]  # R leaves out the name of its row labels
        second, header = _second_level(head, at, start, names[: width_of(names)])
        if (
            header
            and start > max(at + 1, 2)
            and not is_word(typical[0])
            and width_of(head[start - 1][1]) == 1
        ):
            # pandas names its index in a row of its own, below a header of two rows.
            third, header[0] = start - 1, (str(head[start - 1][1][0]).strip(),)
    for k, (number, cells) in enumerate(head[:start]):
        if k not in (at, second, third):
            text = " ".join(str(cell).strip() for cell in filled(cells))
            notes.append(f"skipped row {number}, above the data: {text[:60]!r}")
    if header is None:
        notes.append("no header, so the columns are numbered from 1")
    return header, start
