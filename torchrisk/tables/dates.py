"""A column of dates, and the order that it puts the rows in."""

import functools
import re
from array import array
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, ClassVar

import numpy as np
from dateutil import parser

from torchrisk.errors import TorchriskError
from torchrisk.tables.numbers import readings

_EPOCH = datetime(2000, 1, 1)
_TRIPLE = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})\.?(?:[ ,T]+(\d.*:.*))?")
_MONTH = re.compile(r"(?:(\d{4})[-/M](\d\d?)|(\d\d?)[-/](\d{4})|(\d{4})[- ]?Q([1-4]))")
_HOW = 'give its spelling, as date_format="%d/%m/%Y" or date_format="%m/%d/%Y"'
_OR_ORDER = 'or keep the file\'s order with order="oldest" or order="newest" (first)'


class _Words(parser.parserinfo):
    MONTHS: ClassVar[Any] = [
        tuple(words.split())
        for words in (
            "jan january januar jän janv janvier ene enero gen gennaio januari",
            "feb february februar févr février febrero febbraio februari fev",
            "mar march mär märz mrz mars marzo mrt maart",
            "apr april avr avril abr abril aprile",
            "may mai mayo mag maggio mei",
            "jun june juni juin junio giu giugno",
            "jul july juli juil juillet julio lug luglio",
            "aug august août ago agosto augustus",
            "sep sept september septembre septiembre set settembre",
            "oct october okt oktober octobre octubre ott ottobre out",
            "nov november novembre noviembre",
            "dec december dez dezember déc décembre dic diciembre dicembre",
        )
    ]


_WORDS = _Words()


@functools.lru_cache(maxsize=4096)
def _clock(text: str) -> timedelta:
    return _plain(parser.parse(text, default=_EPOCH)) - _EPOCH


def _plain(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) > 68 else 2000)


def _valid(
    year: int, month: str | int, day: str | int, clock: str | None = None
) -> datetime | None:
    try:
        return datetime(year, int(month), int(day)) + (_clock(clock) if clock else timedelta())
    except (ValueError, OverflowError):
        return None


def moments(cell: Any) -> tuple[datetime | None, datetime | None]:
    """The cell read with the day first, and with the month first; None where it is no date."""
    text, moment = str(cell).strip(), None
    if triple := _TRIPLE.fullmatch(text):
        a, _, b, c, clock = triple.groups()
        if len(a) < 3 and len(c) > 1:
            return _valid(_year(c), b, a, clock), _valid(_year(c), a, b, clock)
        if len(a) == 4:
            try:
                moment = _plain(datetime.fromisoformat(text))
            except ValueError:
                moment = _valid(int(a), b, c, clock)
    elif month := _MONTH.fullmatch(text):
        number = month[2] or month[3] or 3 * int(month[6]) - 2
        moment = _valid(int(month[1] or month[4] or month[5]), number, 1)
    elif re.fullmatch(r"(19|20)\d{6}", text):
        moment = _valid(int(text[:4]), text[4:6], text[6:])
    elif re.search(r"\d\d", text) and any(map(_WORDS.month, re.findall(r"[^\W\d]+", text))):
        if short := re.fullmatch(r"(\D+)(\d\d)", text):  # Excel's "Jan-24" is a month
            text = f"{short[1]}{_year(short[2])}"
        try:
            moment = _plain(parser.parse(text, _WORDS, default=_EPOCH, dayfirst=True))
        except (ValueError, OverflowError):
            moment = None
    return moment, moment


def is_date(cell: Any) -> bool:
    return moments(cell) != (None, None)


class Dates:
    """Collects a column's cells. If it `counts`, they are numbers such as years or serial days."""

    def __init__(self, spelling: str | None, counts: bool, where: Callable[[int], str]) -> None:
        self._spelling, self._counts, self._where = spelling, counts and not spelling, where
        self._keys = array("d"), array("d")
        self._short_year = False

    def _read(self, cell: Any) -> Sequence[float]:
        if self._counts:
            return [readings(str(cell)).get(".", np.nan)] * 2
        if self._spelling is None:
            pair = moments(cell)
        else:
            try:
                pair = (_plain(datetime.strptime(str(cell).strip(), self._spelling)),) * 2
            except ValueError:
                pair = None, None
        return [np.nan if m is None else (m - _EPOCH).total_seconds() for m in pair]

    def add(self, cells: Sequence[Any]) -> None:
        self._short_year |= not (
            self._counts or self._spelling or re.search(r"\d{4}", str(cells[0]))
        )
        for cell in cells:
            first, second = self._read(cell)
            if first != first and second != second:
                raise TorchriskError(
                    f"{self._where(len(self._keys[0]))}: {str(cell)[:40]!r} is not a date; correct "
                    f"it, {_HOW}, {_OR_ORDER}"
                )
            self._keys[0].append(first)
            self._keys[1].append(second)

    def order(self, notes: list[str]) -> np.ndarray:
        """The rows from the oldest to the newest."""
        both = [np.array(keys) for keys in self._keys]
        valid = [keys for keys in both if not np.isnan(keys).any()]
        if not valid:
            row = max(int(np.isnan(keys).argmax()) for keys in both)
            raise TorchriskError(
                f"{self._where(row)}: some dates have the day first and some the month; correct "
                f"them, {_OR_ORDER}"
            )
        orders = [keys.argsort(kind="stable") for keys in valid]
        keys, order = valid[0], orders[0]
        for k in np.flatnonzero(np.diff(keys[order]) == 0)[:1]:
            raise TorchriskError(
                f"{self._where(order[k + 1])}: the date is repeated from {self._where(order[k])}; "
                f"remove one, {_OR_ORDER}"
            )
        for k in np.flatnonzero(order != orders[-1])[:1]:
            raise TorchriskError(
                f"{self._where(min(order[k], orders[-1][k]))}: day and month cannot be told apart, "
                f"and the order of the rows depends on it; {_HOW}"
            )
        steps = np.diff(keys) > 0
        how = "oldest first" if steps.all() else "reversed" if not steps.any() else "sorted"
        if how == "sorted" and self._short_year:
            raise TorchriskError(
                f"{self._where(int((steps != steps[0]).argmax()) + 1)}: the dates are out of order "
                f"and their years have two digits, so they may be misread; set date_format, "
                + _OR_ORDER
            )
        ends: list[Any] = [f"{key:.15g}" for key in keys[order[[0, -1]]]]
        if not self._counts:
            ends = [
                str(_EPOCH + timedelta(seconds=float(e))).removesuffix(" 00:00:00") for e in ends
            ]
        unsure = len(valid) > 1 and not np.array_equal(valid[0], valid[1])
        notes.append(
            f"dates from {ends[0]} to {ends[1]}"
            + (" (or with day and month swapped, in the same order)" if unsure else "")
            + {"reversed": ", newest first in the file", "sorted": ", sorted"}.get(how, "")
        )
        return order
