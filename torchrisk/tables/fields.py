"""Which of a vendor's columns (open, high, low, close, volume...) hold the prices."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchrisk.errors import TorchriskError

_ADJUSTED = r"adj(?:usted)?\W*"
#: From the best price to the worst; the last kind is no price of the asset for a return.
_KINDS = (
    rf"{_ADJUSTED}(?:close|closing price|price)|close\W*adj(?:usted)?|adjusted",
    r"close(?:/last| price)?|closing(?: price)?|(?:px )?last(?: price)?|settle(?:ment)?|prc|nav"
    r"|schluss(?:kurs)?|clôture|dernier|cierre|último|zuletzt",
    r"price|kurs",
    rf"(?:{_ADJUSTED}|px )?(?:open|high|low|volume)(?: price)?|vol|(?:% )?(?:change|chg)(?: %)?"
    r"|dividends?(?: amount)?|(?:stock )?splits?|capital gains|open ?int(?:erest)?|vwap|turnover"
    r"|bid|ask|trades|market cap|eröffnung|hoch|tief|volumen|umsatz",
)
_NO_PRICE = len(_KINDS) - 1
_FORMS = [
    (rank, re.compile(form.format(kind), re.IGNORECASE))
    for form in (
        "(?:{})(?P<asset>)",
        r"(?P<asset>.+?)[ .:-]+\(?(?:{})\)?",
        "(?:{})[ .:-]+(?P<asset>.+)",
    )
    for rank, kind in enumerate(_KINDS)
]


def fold(name: Any) -> str:
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


class _Field(NamedTuple):
    asset: str  # empty in a file of one asset
    rank: int | None  # in `_KINDS`; None for a name that is not a field's


def _field(name: str) -> _Field:
    text = re.sub(r"^\d\. ", "", name).replace("_", " ").strip("<>*. ")
    for rank, form in _FORMS:
        if found := form.fullmatch(text):
            return _Field(found["asset"], rank)
    return _Field(name, None)


def _fields(names: Sequence[tuple[str, ...]]) -> list[_Field]:
    """Of two levels, the fields are in the one that has the more of them: LOW is also a ticker."""
    if any(len(levels) != 2 for levels in names):
        return [_field(" ".join(levels)) for levels in names]
    found = [[_field(levels[k]) for levels in names] for k in (0, 1)]
    counts = [sum(not field.asset for field in level) for level in found]
    k = counts.index(max(counts))
    if not counts[k]:
        return [_Field(" ".join(levels), None) for levels in names]
    return [
        _Field(levels[1 - k], _NO_PRICE if field.asset else field.rank)
        for levels, field in zip(names, found[k], strict=True)
    ]


def choose_prices(names: Sequence[tuple[str, ...]], notes: list[str]) -> dict[int, str]:
    """The places of the columns that hold each asset's price, and the names to give them."""
    fields, shown = _fields(names), [" ".join(levels) for levels in names]
    for name in (name for name, count in Counter(shown).items() if count > 1):
        raise TorchriskError(
            f"several columns are named {name!r}, and only one can be its price; rename them, or "
            "if the header has two rows, leave out header"
        )
    best: dict[str, int] = {}
    for k in sorted(range(len(names)), key=lambda k: (fields[k].rank is None, fields[k].rank)):
        if fields[k].rank != _NO_PRICE:
            best.setdefault(fields[k].asset, k)
    if not best and len({field.asset for field in fields}) < len(names):
        raise TorchriskError(f"none of {shown[:8]} is a closing price; choose with columns=...")
    if "" in best and sum(not field.asset for field in fields) > 1:
        kept = [best[""]]  # one asset's file, whose other columns are all about that asset
    else:
        kept = [
            k
            for k, (asset, rank) in enumerate(fields)
            if rank is None or best.get(asset, k) == k
            if fold(shown[k]) != "volume" or len(names) == 1
        ]
    places = set(kept)
    left = [name for k, name in enumerate(shown) if k not in places]
    if not left and len(names[0]) == 1:
        return dict(enumerate(shown))
    if left:
        notes.append(f"prices from {listed([shown[k] for k in kept])}; left out {listed(left)}")
    return {k: fields[k].asset or shown[k] for k in kept}


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
