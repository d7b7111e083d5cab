"""One cell as a date and a time."""

import functools
import re
from datetime import UTC, datetime, timedelta
from typing import Any, ClassVar

from dateutil import parser

EPOCH = datetime(2000, 1, 1)
_TRIPLE = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{4}|\d{1,2})\.?(?:[ ,T]+(\d.*:.*))?")
_MONTH = re.compile(r"(?:(\d{4})[-/M](\d\d?)|(\d\d?)[-/](\d{4})|(\d{4})[- ]?Q([1-4]))")
_INTERVAL = re.compile(
    r"(.*\d.*?)(?: +(?:[-–—]|to) +|(?<=\d:\d\d)[–/]|(?<=Z)/)(?=.*\d:\d\d|.*\d{4}).*"
)
_ZONE = re.compile(
    r"(?P<local>.*\d:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?)(?![:\d]) *\(?(?![AaPp][Mm]\b)"
    r"(?P<name>[A-Z]{1,5}(?![a-z]))? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
    r"(?: *\(.*\))?(?P<year> \d{4})?"
)
#: Hours ahead of UTC. Only the difference within a file matters, so CST may as well be China's.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "UT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5}
_ZONES |= {"MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "AST": -4, "ADT": -3}
_ZONES |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "JST": 9, "KST": 9, "HKT": 8, "SGT": 8}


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

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        """The default depends on today's date."""
        return year if century_specified or year > 99 else _year(str(year))


_WORDS = _Words()


@functools.lru_cache(maxsize=4096)
def _clock(text: str) -> timedelta:
    return _naive_utc(parser.parse(text, default=EPOCH)) - EPOCH


def _naive_utc(time: datetime) -> datetime:
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def _year(digits: str) -> int:
    year = int(digits)
    if len(digits) > 2:
        return year
    return year + (1900 if year > 68 else 2000)


def _valid(
    year: int, month: str | int, day: str | int, clock: str | None = None
) -> datetime | None:
    try:
        return datetime(year, int(month), int(day)) + (_clock(clock) if clock else timedelta())
    except (ValueError, OverflowError):
        return None


def local_time(cell: Any) -> tuple[str, timedelta | str | None]:
    """The text without its zone or an interval's end; and the zone's offset, or else its name."""
    text = str(cell).strip()
    if len(text) <= len("2024-01-31T23:59") and not text[-1:].isalpha():
        return text, None
    if interval := _INTERVAL.fullmatch(text):
        text = interval[1]
    found = _ZONE.fullmatch(text)
    if not found or not (found["name"] or found["sign"]):
        return text, None
    text = found["local"] + (found["year"] or "")
    if found["sign"]:
        offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
        return text, offset if found["sign"] == "+" else -offset
    name = found["name"]
    return text, timedelta(hours=_ZONES[name]) if name in _ZONES else name


def parse_as(text: str, date_format: str) -> datetime | None:
    try:
        return _naive_utc(datetime.strptime(text, date_format))
    except ValueError:
        return None


def both_readings(text: str) -> tuple[datetime | None, datetime | None]:
    """A local time read with the day first, and with the month first; None where it is no date."""
    time = None
    if triple := _TRIPLE.fullmatch(text):
        a, _, b, c, clock = triple.groups()
        if len(a) < 3 and len(c) > 1:
            return _valid(_year(c), b, a, clock), _valid(_year(c), a, b, clock)
        if len(a) == 4:
            try:
                time = _naive_utc(datetime.fromisoformat(text))
            except ValueError:
                time = _valid(int(a), b, c, clock)
    elif month := _MONTH.fullmatch(text):
        number = month[2] or month[3] or 3 * int(month[6]) - 2
        time = _valid(int(month[1] or month[4] or month[5]), number, 1)
    elif re.fullmatch(r"(18|19|20)\d{4}(\d\d)?", text):
        time = _valid(int(text[:4]), text[4:6], text[6:] or 1)
    elif re.search(r"\d\d", text) and any(map(_WORDS.month, re.findall(r"[^\W\d]+", text))):
        if short := re.fullmatch(r"(\D+)(\d\d)", text):  # Excel's "Jan-24" is a month
            text = f"{short[1]}{_year(short[2])}"
        try:
            time = _naive_utc(parser.parse(text, _WORDS, default=EPOCH, dayfirst=True))
        except (ValueError, OverflowError):
            time = None
    return time, time


def is_date(cell: Any) -> bool:
    return both_readings(local_time(cell)[0]) != (None, None)
