"""Showing decision rules by what they decide, in place of their weights."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchrisk.display.page import Page, PrintedTable, rounded

#: Each is as in `Rules.described`, with its `outputs`, `[trials, size]`.
ShownRules = Sequence[Mapping[str, Any]]
_SHOWN, _SIGNALS = 10, 5  # curves in a printed table, and its columns


def with_outputs(rules: ShownRules, outputs: Tensor) -> list[dict[str, Any]]:
    """`outputs` are those of all rules, `[trials, outputs]`."""
    parts = outputs.split([rule["size"] for rule in rules], -1)
    return [{**rule, "outputs": part.clone()} for rule, part in zip(rules, parts, strict=True)]


def curves(rules: ShownRules | None) -> list[tuple[str, list[float], Tensor]]:
    """For each output of a rule of one signal: its name, the signals, and `[trials, signals]`."""
    found = []
    for rule in (rule for rule in rules or () if rule["signal"]):
        outputs = rule["outputs"].unflatten(1, (len(rule["signal"]), -1)).unbind(2)
        for k, values in enumerate(outputs):
            name = f"{rule['name']}[{k}]" if len(outputs) > 1 else rule["name"]
            found.append((name, rule["signal"], values))
    return found


def _shown_places(signals: Sequence[float]) -> list[int]:
    return sorted({k * (len(signals) - 1) // (_SIGNALS - 1) for k in range(_SIGNALS)})


def signal_texts(signals: Sequence[float]) -> dict[int, str]:
    """For `_shown_places`: each signal to 3 digits, or to as many as tell them apart."""
    places = _shown_places(signals) if signals else []
    for digits in range(3, 18):
        texts = {k: f"{signals[k]:.{digits}g}" for k in places}
        if len(set(texts.values())) == len({signals[k] for k in texts}):
            break
    return texts


def table(rules: ShownRules | None, text: Callable[[Tensor, int], str]) -> Page:
    """Each curve at a few signals. Rules whose signals differ get a header each."""
    rows, header = list[list[str]](), None
    for name, signals, values in curves(rules)[:_SHOWN]:
        places = _shown_places(signals)
        blanks, largest = [""] * (_SIGNALS - len(places)), max(map(abs, signals))
        titles = [
            "rule, at the signal",
            *(rounded(signals[k], largest, 3) for k in places),
            *blanks,
        ]
        if titles != header:
            rows.append(header := titles)
        rows.append([name, *(text(values, k) for k in places), *blanks])
    return [PrintedTable(rows)] if rows else []
