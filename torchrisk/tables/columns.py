"""Deciding what each column of a table is."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torchrisk.errors import TorchriskError
from torchrisk.tables.cells import Stored, filled, is_name, is_word
from torchrisk.tables.fields import choose_prices, fold
from torchrisk.tables.header import Header
from torchrisk.tables.numbers import MISSING, is_number
from torchrisk.tables.timestamps import is_date

_TIME = re.compile(
    r"(.*[ _])?(date|datum|fecha|datetime|timestamp)s?([ _].*)?|time|year|month|week|day|period"
)
_INDEX = re.compile(
    r"|unnamed: ?\d+|level_\d|index|idx|id|#|(row|scenario|obs|sample)([ _]?(id|no|number))?"
    r"|no\.?|nr\.?|n|i|x|\.\.\.1"
)
_SAVED_INDEX = re.compile(r"unnamed: ?\d+|index|id|row|#")  # wherever it stands
_PROBABILITY = ("probability", "probabilities", "prob")
_TICKER = re.compile(r"<?(ticker|symbol|permno|gvkey|isin|cusip|sedol|secid|ts_code)s?>?")
_TENOR = re.compile(r"tenor|maturity|term|horizon")
#: What software calls a nameless column.
_PLACEHOLDER = re.compile(r"(x|v|var|col|column|field)[ _.]?\d+")


@dataclass
class Roles:
    names: list[str]
    values: dict[int, str] = field(default_factory=dict)  # with the names that they are given
    date: int | None = None
    has_numeric_dates: bool = False  # such as years or serial days
    labels: int | None = None
    probability: int | None = None
    blank: list[int] = field(default_factory=list)  # without a name or, so far, a value
    #: In long form: the column that names each row's series, if the user gave it; the columns that
    #: may, and those of them that are named so; and the series that the user asked for.
    series: int | None = None
    keys: list[int] = field(default_factory=list)
    tickers: list[int] = field(default_factory=list)
    wanted_series: list[Any] = field(default_factory=list)


class Choice(NamedTuple):
    """What the user, and the file's metadata, said of the columns."""

    columns: Sequence[Any] | None
    probabilities: Any
    date: Any
    series: Any
    prices: bool
    stored: Stored = Stored()


def find(names: Sequence[str], wanted: Any, option: str) -> int:
    """The column of this name, whatever the letter case."""
    exact = [k for k, name in enumerate(names) if name == str(wanted)]
    found = exact or [k for k, name in enumerate(names) if fold(name) == fold(wanted)]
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
    if name is None or (_PLACEHOLDER.fullmatch(name) and len(numbers) > 9):
        return len(numbers) > 3 and (counted or steps == {1})
    if _INDEX.fullmatch(name) and (len(name) != 1 or (counted and len(numbers) > 3)):
        return counted or name not in ("index", "no") or steps == {1}
    return None if counted and len(numbers) > 9 else False


def _is_dated(name: str, cells: list[Any], leading: bool) -> bool:
    if not all(map(is_number, cells)):
        return 2 * sum(map(is_date, cells)) > len(cells)
    if not cells or not all(re.fullmatch(r"\d+", str(cell).strip()) for cell in cells):
        return False
    # 20240131 and 202401 may be amounts, and so may 2024.
    steps = {int(b) - int(a) for a, b in itertools.pairwise(cells)}
    if all(map(is_date, cells)):
        regular = len(str(cells[0]).strip()) == 8 or (steps and 0 <= min(map(abs, steps)) <= 100)
        return (leading and bool(regular)) or bool(_TIME.fullmatch(name))
    years = all(1800 <= int(cell) <= 2100 for cell in cells) and steps in ({1}, {-1})
    return leading and years and (len(cells) > 3 or not name or bool(_PLACEHOLDER.fullmatch(name)))


def _is_text(name: str, cells: list[Any], leading: bool) -> bool:
    cells = [cell for cell in cells if str(cell).strip().casefold() not in MISSING]
    # Text with digits may be numbers that we cannot read, but the first column may say "s1".
    digits = r"\d[.,]\d|^\W*\d+ " if leading else r"\d"
    named = all(is_name(cell) and not re.search(digits, cell) for cell in cells)
    return named and (any(map(is_word, cells)) or bool(cells and _TENOR.fullmatch(name)))


def _is_row_index(title: str, name: str | None, cells: list[Any], leading: bool) -> bool:
    if leading and cells and (index := _is_index(name, cells)) is not False:
        if index is None and name != "t":
            raise TorchriskError(
                f"column {title!r} counts the rows, and may be an index; name the columns to use "
                f"with columns=..., or make it the date with date={title!r}"
            )
        return True
    return bool(_SAVED_INDEX.fullmatch(name or "") and len(cells) > 1 and _is_index(None, cells))


def _chosen(header: Header, roles: Roles, wanted: Sequence[Any]) -> tuple[list[int], bool]:
    """The columns asked for, and whether a name stood for several. Other names may be series'."""
    chosen, several = [], False
    for name in wanted:
        if any(fold(title) == fold(name) for title in roles.names):
            chosen.append(find(roles.names, name, "columns"))
        elif found := [k for k, levels in enumerate(header) if fold(name) in map(fold, levels)]:
            chosen, several = chosen + found, True
        else:
            roles.wanted_series.append(name)
    return chosen, several


def _classify(
    roles: Roles,
    header: Header | None,
    table: list[list[Any]],
    chosen: list[int],
    stored: Stored,
    notes: list[str],
) -> list[int]:
    """Give each column its role, and return those that hold values."""
    values: list[int] = []
    for k, (title, column) in enumerate(zip(roles.names, table, strict=True)):
        name, cells = fold(" ".join(header[k])) if header else "", filled(column)
        leading, skipped = not values and k < len(table) - 1, None
        if k in (roles.date, roles.probability, roles.series):
            continue
        is_chosen_number = k in chosen and all(map(is_number, cells))
        is_named_as_time = _TIME.fullmatch(name) and (leading or "date" in name) and k not in chosen
        if not is_chosen_number and (
            k in stored.periods or _is_dated(name, cells, leading) or is_named_as_time
        ):
            if roles.date is None:
                roles.date = k
            else:
                notes.append(f"skipped column {title!r}: a second column of dates")
        elif k in chosen:
            values.append(k)
        elif name in _PROBABILITY and roles.probability is None:
            roles.probability = k
        elif not name and not cells:
            roles.blank.append(k)
        elif (is_text := _is_text(name, cells, leading)) or (cells and _TICKER.fullmatch(name)):
            roles.labels = k if leading and is_text else roles.labels
            if _TICKER.fullmatch(name):
                roles.tickers.append(k)
            skipped = f"text such as {str(cells[0])[:20]!r}"
        elif chosen:
            continue
        elif k in stored.row_labels or _is_row_index(
            title, name if header else None, cells, leading
        ):
            skipped = "a row index"
        else:
            values.append(k)
        if skipped:
            roles.keys.append(k)
            notes.append(f"skipped column {title!r}: {skipped}")
    return values


def assign(
    header: Header | None, table: list[list[Any]], choice: Choice, notes: list[str]
) -> Roles:
    """`table` holds each column's first cells."""
    levels = [*(header or []), *[()] * len(table)][: len(table)]
    roles = Roles([" ".join(name) or str(k + 1) for k, name in enumerate(levels)])
    roles.date, roles.probability, roles.series = (
        None if (name := getattr(choice, option)) is None else find(roles.names, name, option)
        for option in ("date", "probabilities", "series")
    )
    chosen, several = _chosen(levels, roles, choice.columns or ())
    values = _classify(roles, header and levels, table, chosen, choice.stored, notes)
    if roles.series is None and not roles.keys:
        for name in roles.wanted_series:
            find(roles.names, name, "columns")  # raises, since no column has this name
    for k in set(chosen) - set(values):
        raise TorchriskError(f"columns: {roles.names[k]!r} holds the dates or the probabilities")
    if not (values := chosen or values):
        raise TorchriskError("it has no column of numbers; name one with columns=...")
    names = [levels[k] or (roles.names[k],) for k in values]
    titles = dict(enumerate(map(" ".join, names)))
    if choice.prices and (several or not chosen):
        titles = choose_prices(names, notes)
    roles.values = {values[k]: title for k, title in titles.items()}
    if roles.date is not None:
        cells = filled(table[roles.date])
        roles.has_numeric_dates = all(map(is_number, cells)) and not all(map(is_date, cells))
        roles.has_numeric_dates |= roles.date in choice.stored.periods
    return roles
