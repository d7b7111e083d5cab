"""Deciding what each column of a table is."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.tables.dates import is_date
from torchrisk.tables.header import filled, is_word
from torchrisk.tables.numbers import is_number

_TIME = re.compile(
    r"(.*[ _])?(date|datum|fecha|datetime|timestamp)s?([ _].*)?|time|year|month|week|day|period"
)
_INDEX = re.compile(
    r"|unnamed: ?\d+|level_\d|index|idx|id|#|(row|scenario|obs|sample)([ _]?(id|no|number))?"
    r"|no\.?|nr\.?|n|i|x|\.\.\.1"
)
_SAVED_INDEX = re.compile(r"unnamed: ?\d+|index|id|row|#")  # wherever it stands
_PROBABILITY = ("probability", "probabilities", "prob")


def _fold(name: Any) -> str:
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


@dataclass
class Roles:
    names: list[str]
    values: list[int] = field(default_factory=list)
    date: int | None = None
    counts: bool = False  # the dates are plain numbers
    labels: int | None = None
    probability: int | None = None
    blank: list[int] = field(default_factory=list)  # without a name or, so far, a value


def find(names: Sequence[str], wanted: Any, option: str) -> int:
    """The column of this name, whatever the letter case."""
    exact = [k for k, name in enumerate(names) if name == str(wanted)]
    found = exact or [k for k, name in enumerate(names) if _fold(name) == _fold(wanted)]
    if len(found) != 1:
        fault = "several columns are" if found else "no column is"
        raise TorchriskError(f"{option}: {fault} named {wanted!r}; there are {list(names[:30])}")
    return found[0]


def _is_index(name: str | None, cells: list[Any]) -> bool | None:
    """Whether a leading column numbers the rows; None if it may."""
    if not all(re.fullmatch(r"\d+(\.0)?", str(cell).strip()) for cell in cells):
        return False
    numbers = [int(float(cell)) for cell in cells]
    steps = {b - a for a, b in itertools.pairwise(numbers)}
    counted = (steps <= {1} and numbers[0] <= 1) or (steps == {-1} and len(numbers) > 9)
    if name is None:
        return len(numbers) > 3 and (counted or steps == {1})
    if _INDEX.fullmatch(name) and (len(name) != 1 or (counted and len(numbers) > 3)):
        return counted or name not in ("index", "no") or steps == {1}
    return None if counted and len(numbers) > 9 else False


def assign(
    header: list[str] | None,
    table: list[list[Any]],
    notes: list[str],
    *,
    columns: Sequence[Any] | None,
    probabilities: Any,
    date: Any,
) -> Roles:
    """`table` holds each column's first cells."""
    given = [*(header or []), *[""] * len(table)][: len(table)]
    roles = Roles([name or str(k + 1) for k, name in enumerate(given)])
    names = roles.names
    chosen = None if columns is None else [find(names, name, "columns") for name in columns]
    roles.date = None if date is None else find(names, date, "date")
    if probabilities is not None:
        roles.probability = find(names, probabilities, "probabilities")
    for k, (name, column) in enumerate(zip(map(_fold, given), table, strict=True)):
        cells = filled(column)
        leading = not roles.values and k < len(table) - 1
        # Text with digits may be numbers that we cannot read, but the first column may say "s1".
        digits = r"\d[.,]\d|^\W*\d+ " if leading else r"\d"
        if k in (roles.date, roles.probability):
            continue
        dated = 2 * sum(map(is_date, cells)) > len(cells)
        if dated and all(map(is_number, cells)):  # 20240131 may be an amount
            dated = all(map(is_date, cells)) and (leading or bool(_TIME.fullmatch(name)))
        named = _TIME.fullmatch(name) and (leading or "date" in name)
        if dated or (named and k not in (chosen or ())):
            if roles.date is None:
                roles.date = k
            else:
                notes.append(f"skipped column {names[k]!r}: a second column of dates")
        elif k in (chosen or ()):
            roles.values.append(k)
        elif name in _PROBABILITY and roles.probability is None:
            roles.probability = k
        elif not name and not cells:
            roles.blank.append(k)
        elif cells and all(is_word(cell) and not re.search(digits, cell) for cell in cells):
            roles.labels = k if leading else roles.labels
            notes.append(f"skipped column {names[k]!r}: text such as {cells[0][:20]!r}")
        elif chosen is not None:
            continue
        elif (
            leading and cells and (index := _is_index(name if header else None, cells)) is not False
        ):
            if index is None and name != "t":
                raise TorchriskError(
                    f"column {names[k]!r} counts the rows, and may be an index; name the columns "
                    f"to use with columns=..., or make it the date with date={names[k]!r}"
                )
            notes.append(f"skipped column {names[k]!r}: a row index")
        elif _SAVED_INDEX.fullmatch(name) and len(cells) > 1 and _is_index(None, cells):
            notes.append(f"skipped column {names[k]!r}: a row index")
        else:
            roles.values.append(k)
    if chosen is not None:
        for k in set(chosen) - set(roles.values):
            raise TorchriskError(f"columns: {names[k]!r} holds the dates or the probabilities")
        roles.values = chosen
    if not roles.values:
        raise TorchriskError("it has no column of numbers; name one with columns=...")
    if roles.date is not None:
        cells = filled(table[roles.date])
        roles.counts = all(map(is_number, cells)) and not all(map(is_date, cells))
    return roles
