"""Numbers as people write them. One file has one decimal mark, which its cells must show."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchrisk.errors import TorchriskError

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "?", "#nv", "n.a."}
MISSING |= {"#div/0!", "#value!", "#ref!", "#num!"}
_CURRENCY_CODES = (
    "USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|RUB|ZAR|MXN|HKD"
)
_CURRENCY = re.compile(rf"(?:US|[RCA]|HK|NZ)?[$¢-¥₠-₿￥]|{_CURRENCY_CODES}|kr\.?|zł|Kč|Fr\.")
_SHAPE = re.compile(
    r"(?P<open>\()?\s*(?P<sign>[-+])?\s*(?P<body>[.,]?\d(?:[\d.,'’\s]*[\d.])?)"
    r"(?:[eE](?P<power>[-+]?\d+))?\s*(?P<unit>%|[kKMBT]|bn|mn)?\s*(?P<after>-)?(?(open)\))",
    re.ASCII,
)
_POWERS = {None: 0, "%": -2, "k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12}
_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "％": "%"})
_TIDY |= {0xFF10 + k: str(k) for k in range(10)} | str.maketrans({"．": ".", "，": ",", "－": "-"})
_BODIES = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?:([{other}'’ ])\d{{2,3}}(?=\2))*[{other}'’ ]\d{{3}})"
        rf"(?:[{mark}](\d*))?"
    )
    for mark, other in (".,", ",.")
}


def readings(text: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    text = _CURRENCY.sub("", text.translate(_TIDY)).strip().removeprefix("=").strip("\"' ")
    shape = _SHAPE.fullmatch(text)
    if shape is None:
        return {}
    signs = [s for s in shape.group("open", "sign", "after") if s]
    sign = "-" if signs and signs != ["+"] else ""
    power = int(shape["power"] or 0) + _POWERS[shape["unit"]]
    found = {}
    for mark, pattern in _BODIES.items():
        if len(signs) < 2 and (body := pattern.fullmatch(shape["body"])):
            whole = body[1] if body[1].isdigit() else re.sub(r"\D", "", body[1])
            if whole == body[1] or not shape["power"]:
                found[mark] = float(f"{sign}0{whole}.{body[3] or 0}e{power}")
    return found


def is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(readings(cell))


class Numbers:
    """Turns columns of cells into floats, NaN where one is missing, a block of rows at a time."""

    def __init__(self, mark: str | None) -> None:
        if mark not in (None, ".", ","):
            raise TorchriskError(f'decimal must be "." or ",", got {mark!r}')
        self.mark, self._evidence = mark, "the option decimal"
        self._ambiguous: dict[
            str, str
        ] = {}  # the first cell that depends on the mark, by separator
        self._undecided: list[tuple[np.ndarray, np.ndarray]] = []
        #: Where a cell first had a percent sign, and a suffix such as K.
        self.percent = self.suffix = ""
        self._has_bare_cell = False  # whether some cell has no separator at all

    def _plain(self, cells: Sequence[Any]) -> np.ndarray | None:
        """NumPy's own parser, where it cannot be misled."""
        try:
            text = "\0".join(cells)
        except TypeError:
            return None if any(isinstance(c, str) for c in cells) else np.array(cells, np.float64)
        if "_" in text or any(mark in text for mark in ".," if mark != self.mark):
            return None
        try:
            values = np.array(text.replace(",", ".").split("\0"), dtype=np.float64)
        except ValueError:
            return None
        self._has_bare_cell = True
        return values if len(values) == len(cells) and np.isfinite(values).all() else None

    def parse(self, cells: Sequence[Any], where: Callable[[int], str]) -> np.ndarray:
        """The result is final only after `finish`, which may change it in place."""
        values = self._plain(cells)
        if values is not None:
            return values
        values, by_comma = np.full((2, len(cells)), np.nan)
        for k, cell in enumerate(cells):
            found = readings(cell) if isinstance(cell, str) else {".": cell, ",": cell}
            if not found or np.inf in map(abs, found.values()):
                if cell.strip().casefold() in MISSING:
                    continue
                raise TorchriskError(
                    f"{where(k)}: {cell[:40]!r} is not a number; correct it, leave the column out "
                    "with columns=..., or give the header's row with header=..."
                )
            if isinstance(cell, str) and not cell[-1].isdigit():
                if not self.percent and re.search("[%％]", cell):
                    self.percent = where(k)
                if not self.suffix and re.search(r"\d\s*([kKMBT]|[bm]n)\b", cell):
                    self.suffix = f"{cell.strip()!r} in {where(k)}"
            if self.mark is None and len(found) == 1:
                self.mark, self._evidence = next(iter(found)), f"{cell!r} in {where(k)}"
            if self.mark is not None and self.mark not in found:
                raise TorchriskError(
                    f"{where(k)}: {cell!r} does not fit the decimal mark {self.mark!r} of "
                    f"{self._evidence}; correct it, or set decimal"
                )
            values[k] = found[self.mark or "."]
            if self.mark is None and found["."] != found[","]:
                by_comma[k], separator = found[","], "," if "," in cell else "."
                if separator not in self._ambiguous:
                    self._ambiguous[separator] = f"{where(k)}: {cell!r}"
            else:
                self._has_bare_cell = True
        if np.isnan(by_comma).all():
            return values.copy()
        self._undecided.append((values, by_comma))
        return values

    def finish(self, delimiter: str | None) -> None:
        """Settle cells such as `1,234`, by what the rest of the file has shown."""
        # `1.234` has a decimal point, unless the file looks as if it came from where it has not.
        usual = delimiter != ";" and (delimiter != "\t" or not self._has_bare_cell)
        if self.mark is None and self._ambiguous and not (usual and "," not in self._ambiguous):
            raise TorchriskError(
                f"{self._ambiguous.get(',') or self._ambiguous['.']} may have a decimal mark or a "
                'thousands separator, and no other cell tells; set decimal="." or decimal=","'
            )
        for values, by_comma in self._undecided if self.mark == "," else ():
            np.copyto(values, by_comma, where=~np.isnan(by_comma))
