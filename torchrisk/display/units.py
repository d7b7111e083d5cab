"""Dividing the actions among axes, so that megawatts and prices never share one.

Parts of one name are taken to have one unit. Each market, and each population, has its own.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torchrisk.display.labels import Descriptions, for_plot, slashed, tensors_of
from torchrisk.display.recourse import mean_row


class Unit(NamedTuple):
    """What one axis shows, as if that part were the whole action of these agents."""

    tag: str
    title: str
    agents: Descriptions
    actions: dict[str, Any]
    intervals: dict[str, Any]


def unit_title(agent: Mapping[str, Any], path: str, is_mean: bool) -> str:
    if agent.get("is_market"):
        return f"{'Mean price' if is_mean else 'Price'}: {for_plot(agent['name'])}"
    if path:
        return f"mean {for_plot(path)}" if is_mean else for_plot(path)
    return "Mean decisions" if is_mean else "Actions"


def units(
    agents: Descriptions, actions: Mapping[str, Any], intervals: Any, p: Tensor | None
) -> list[Unit]:
    """The first stage, and then each `Recourse` by its mean over rows of probability `p`.

    A single price for each row is left out, since it has its duration curve.
    """
    found: dict[tuple[bool, str, str], Unit] = {}
    for agent in agents:
        name, ends = agent["name"], intervals[agent["name"]] if intervals else None
        pairs = zip(tensors_of(agent, actions[name]), tensors_of(agent, ends), strict=True)
        for (path, part, values), (_, _, end) in pairs:
            is_mean = part.get("is_recourse", False)
            if is_mean and agent.get("is_market") and len(part["shape"]) == 1:
                continue
            if is_mean and p is not None:
                (part, values), end = mean_row(part, values, p), None
            owner = name if "members" in agent or agent.get("is_market") else ""
            kind = "prices" if agent.get("is_market") else "actions"
            tag = slashed(kind, "mean" if is_mean else "", owner, path)
            title = unit_title(agent, path, is_mean)
            unit = found.setdefault((is_mean, owner, path), Unit(tag, title, [], {}, {}))
            kept: dict[str, Any] = {key: agent[key] for key in ("name", "members") if key in agent}
            unit.agents.append({**part, **kept})
            unit.actions[name] = values
            if end is not None:
                unit.intervals[name] = end
    return [unit for _, unit in sorted(found.items(), key=lambda item: item[0][0])]
