"""A population is shown by quantiles over its members, each as if it were one agent."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.display.labels import Descriptions
from torchrisk.display.page import Page

LEVELS = {"min": 0.0, "10%": 0.1, "median": 0.5, "90%": 0.9, "max": 1.0}


def quantiles(values: Tensor, dim: int) -> Tensor:
    """At the `LEVELS`, which come first in place of the members' dimension. Each is some member's
    value, so an infinite gap stays one.
    """
    array = values.detach().cpu().numpy()
    return torch.from_numpy(np.quantile(array, list(LEVELS.values()), dim, method="nearest"))


def _names(agent: Mapping[str, Any]) -> list[str]:
    name = agent["name"]
    return [f"{name} ({level})" for level in LEVELS] if "members" in agent else [name]


def as_agents(agents: Descriptions) -> Descriptions:
    """With an agent for each quantile, in place of each population."""
    shown: Descriptions = []
    for agent in agents:
        one = {key: value for key, value in agent.items() if key != "members"}
        for k, name in enumerate(_names(agent)):
            shown.append(one | {"name": name} | ({"notes": []} if k else {}))
    return shown


def by_quantile(agents: Descriptions, values: Any, dim: int = 0) -> Any:
    """Values by name, or None, for `as_agents`. `dim` is that of a population's members."""

    def each(value: Any) -> list[Any]:
        if not isinstance(value, Mapping):
            return list(quantiles(value, dim))
        return [dict(zip(value, row, strict=True)) for row in zip(*map(each, value.values()))]  # noqa: B905

    if not values:
        return values
    shown: dict[str, Any] = {}
    for agent in agents:
        value = values[agent["name"]]
        shown.update(
            zip(_names(agent), each(value) if "members" in agent else [value], strict=True)
        )
    return shown


def owners(agents: Descriptions) -> dict[str, str]:
    """For each name in `as_agents`, the game's own."""
    return {name: agent["name"] for agent in agents for name in _names(agent)}


def explained(agents: Descriptions) -> Page:
    sizes = [f"the {a['members']:,} members of {a['name']}" for a in agents if "members" in a]
    shown = ", and over ".join(sizes[:4]) + (", ..." if len(sizes) > 4 else "")
    return [f"Each quantile is taken by itself, over {shown}."] if sizes else []
