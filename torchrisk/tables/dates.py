"""A column of dates, and the order that it puts the rows in."""

import math
import re
from array import array
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any

import numpy as np

from torchrisk.errors import TorchriskError
from torchrisk.tables.numbers import readings
from torchrisk.tables.timestamps import EPOCH, both_readings, local_time, parse_as

_HOUR, _CENTURY = 3600.0, 36525 * 86400.0
_GIVE_FORMAT = 'give its spelling, as date_format="%d/%m/%Y" or date_format="%m/%d/%Y"'
_KEEP_ORDER = 'or keep the file\'s order with order="oldest" or order="newest" (first)'


class Dates:
    """Collects a column's cells. If `is_numeric`, they are numbers such as years or serial days."""

    def __init__(
        self, date_format: str | None, is_numeric: bool, where: Callable[[int], str]
    ) -> None:
        self._format, self._is_numeric, self._where = (
            date_format,
            is_numeric and not date_format,
            where,
        )
        self._keys = array("d"), array("d")  # with the day first, and with the month first
        self._short_year = False
        self._zones: dict[timedelta | str | None, int] = {}  # each with its first row

    @property
    def _has_offsets(self) -> bool:
        """Whether some cell says how far its time is from UTC."""
        return any(isinstance(zone, timedelta) for zone in self._zones)

    def _read(self, cell: Any) -> Sequence[float]:
        if self._is_numeric:
            return [readings(str(cell)).get(".", np.nan)] * 2
        text, zone = local_time(cell)
        if self._format is None:
            pair = both_readings(text)
        elif local := parse_as(text, re.sub(r" ?(GMT|UTC)?%[zZ]| ?Z$", "", self._format)):
            pair = local, local
        else:
            pair, zone = (parse_as(str(cell).strip(), self._format),) * 2, None
        self._zones.setdefault(zone, len(self._keys[0]))
        origin = EPOCH + zone if isinstance(zone, timedelta) else EPOCH
        return [np.nan if m is None else (m - origin).total_seconds() for m in pair]

    def add(self, cells: Sequence[Any]) -> None:
        if self._format:
            self._short_year = "%y" in self._format
        elif not self._is_numeric:
            self._short_year |= not re.search(r"\d{4}", local_time(cells[0])[0])
        for cell in cells:
            first, second = self._read(cell)
            if math.isnan(first) and math.isnan(second):
                raise TorchriskError(
                    f"{self._where(len(self._keys[0]))}: {str(cell)[:40]!r} is not a date; correct "
                    f"it, {_GIVE_FORMAT}, {_KEEP_ORDER}"
                )
            self._keys[0].append(first)
            self._keys[1].append(second)

    def _readings(self) -> list[np.ndarray]:
        """The times under each order of day and month that fits every cell."""
        for zone, row in self._zones.items():
            if isinstance(zone, str) and len(self._zones) > 1:
                raise TorchriskError(
                    f"{self._where(row)}: the time zone {zone} is not one that we know, and other "
                    f"rows have another; write offsets such as +02:00, {_KEEP_ORDER}"
                )
        both = [np.array(keys) for keys in self._keys]
        valid = [keys for keys in both if not np.isnan(keys).any()]
        if not valid:
            row = max(int(np.isnan(keys).argmax()) for keys in both)
            raise TorchriskError(
                f"{self._where(row)}: some dates have the day first and some the month; correct "
                f"them, {_KEEP_ORDER}"
            )
        return [_in_one_span(keys) for keys in valid] if self._short_year else valid

    def codes(self) -> np.ndarray:
        """Whole numbers that are equal where the dates are."""
        return np.unique(self._readings()[0], return_inverse=True)[1]

    def ranks(self, notes: list[str], series: np.ndarray | None = None) -> np.ndarray:
        """Each row's place in time, from 0. Only rows of different `series` may share one."""
        valid = self._readings()
        runs = [np.arange(len(valid[0]))]
        if series is not None:
            runs = np.split(series.argsort(kind="stable"), np.bincount(series).cumsum()[:-1])
        if not self._is_numeric and not self._has_offsets:
            changes = [
                row for keys in valid for run in runs for row in _separate_repeated_hours(keys, run)
            ]
            notes += [
                f"{self._where(row)}: a repeated hour, the clock change" for row in changes[:1]
            ]
        ranks = [np.unique(keys, return_inverse=True)[1] for keys in valid]
        for run in runs:
            self._check(ranks[0][run], run)
        for k in np.flatnonzero(ranks[0] != ranks[-1])[:1]:
            raise TorchriskError(
                f"{self._where(k)}: day and month cannot be told apart, and the order of the rows "
                f"depends on it; {_GIVE_FORMAT}"
            )
        notes.append(self._describe(valid, np.diff(ranks[0][runs[0]]) > 0))
        return ranks[0]

    def _check(self, ranks: np.ndarray, rows: np.ndarray) -> None:
        order, steps = ranks.argsort(kind="stable"), np.diff(ranks) > 0
        for k in np.flatnonzero(np.diff(ranks[order]) == 0)[:1]:
            advice = "remove one"
            if len(rows) == len(self._keys[0]):
                advice = (
                    "if the rows belong to several series, name the column that tells them apart "
                    f"with series=...; if they are one series, remove one, {_KEEP_ORDER}"
                )
            raise TorchriskError(
                f"{self._where(rows[order[k + 1]])}: the date is repeated from "
                f"{self._where(rows[order[k]])}; {advice}"
            )
        if self._short_year and not self._format and steps.any() and not steps.all():
            raise TorchriskError(
                f"{self._where(rows[(steps != steps[0]).argmax() + 1])}: the dates are out of "
                f"order and their years have two digits, so they may be misread; set date_format, "
                + _KEEP_ORDER
            )

    def _describe(self, valid: list[np.ndarray], rises: np.ndarray) -> str:
        ends = [
            f"{key:.15g}"
            if self._is_numeric
            else str(EPOCH + timedelta(seconds=key)).removesuffix(" 00:00:00")
            for key in (valid[0].min(), valid[0].max())
        ]
        text = f"dates from {ends[0]} to {ends[1]}"
        if self._has_offsets:
            text += " UTC"
        if not np.array_equal(valid[0], valid[-1]):
            text += " (or with day and month swapped, in the same order)"
        if not rises.all():
            text += ", sorted" if rises.any() else ", newest first in the file"
        if self._short_year:
            text += "; years of two digits were put in the shortest span"
        return text


def _in_one_span(keys: np.ndarray) -> np.ndarray:
    """Years of two digits lie on a circle, which is cut at its widest gap."""
    ordered = np.sort(keys)
    gaps = np.diff(ordered, append=ordered[0] + _CENTURY)
    return np.where(keys > ordered[gaps.argmax()], keys - _CENTURY, keys)


def _separate_repeated_hours(keys: np.ndarray, rows: np.ndarray) -> list[int]:
    """Where local clocks go back on a Sunday night, put the second hour just after the first.

    `keys` is changed, and the rows at which that hour begins are returned.
    """
    rows = rows if np.sign(np.diff(keys[rows])).sum() >= 0 else rows[::-1]
    times, found = keys[rows], list[int]()
    steps = np.diff(times)
    if not (steps > 0).any() or (steps <= -_HOUR).any() or np.median(steps[steps > 0]) > _HOUR:
        return found
    for k in np.flatnonzero(steps <= 0) + 1:
        time, hour = EPOCH + timedelta(seconds=times[k]), times[k] // _HOUR
        again = k + np.flatnonzero(times[k : k + 3600] // _HOUR == hour)
        is_due = time.weekday() == 6 and time.hour < 4 and time.month in (3, 4, 9, 10, 11)
        if is_due and times[k - 1] // _HOUR == hour and (np.diff(times[again]) > 0).all():
            keys[rows[again]] = (hour + 1) * _HOUR - 1 + times[again] % _HOUR / _HOUR
            found.append(int(rows[k]))
    return found
