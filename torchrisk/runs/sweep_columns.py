"""Which axis, agent and entry each column of a sweep's rows belongs to."""

from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any

from torchrisk.display.labels import Descriptions, entry_labels, entry_tags, tensors_of
from torchrisk.display.populations import as_agents, owners
from torchrisk.display.units import unit_title

#: The title of its axis, its agent, and its entry. The last two may be empty.
Column = tuple[str, str, str]

ERRORS = {"squared_error": "Final squared error", "time_averaged": "Time-averaged squared error"}
_AXES = {
    "metric": "Metrics",
    "action": "Actions",
    "price": "Prices",
    "multiplier": "Multipliers",
    "cvar": "Risk",
}
_FIRST = ("status", "gap", "squared_error", "note")  # one of these follows the settings in a row


def columns_of(agents: Descriptions) -> dict[str, Column | None]:
    """How the columns of these agents are drawn. A market's risk is not."""
    found: dict[str, Column | None] = {}
    for agent, (name, owner) in zip(as_agents(agents), owners(agents).items(), strict=True):
        quantile, tags = name.removeprefix(owner).strip(), iter(entry_tags(agent))
        found[f"cvar/{name}"] = None if agent.get("is_market") else ("Risk", owner, quantile)
        is_mean = agent.get("has_first_stage") is False and "parts" not in agent
        for path, part, _ in tensors_of(agent, None):
            title = unit_title(agent, path, is_mean)
            for entry, tag in zip(entry_labels(part), tags, strict=False):
                found[f"action/{tag}"] = title, owner, f"{entry} {quantile}".strip()
    return found


def settings_in(row: Mapping[str, Any]) -> list[str]:
    """The grid's keys, for a sweep that was stored without them."""
    return list(takewhile(lambda name: name not in _FIRST, row))


def is_numeric(rows: Sequence[Mapping[str, Any]], key: str) -> bool:
    return all(type(row[key]) in (int, float) for row in rows)


def drawn(
    rows: Sequence[Mapping[str, Any]], keys: Sequence[str], known: Mapping[str, Column | None]
) -> dict[str, Column]:
    """The columns to draw, with the risks last. One that is not `known` goes by its name."""
    names = [name for name in dict.fromkeys(n for row in rows for n in row) if name not in keys]
    columns = {name: (ERRORS[name], "", "") for name in names if name in ERRORS}
    for name in sorted(names, key=lambda name: name.startswith("cvar/")):
        kind, _, rest = name.partition("/")
        if kind in _AXES and (column := known.get(name, (_AXES[kind], rest, ""))):
            columns[name] = column
    return columns
