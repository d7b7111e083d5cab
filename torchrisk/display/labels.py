"""Names for what is shown, and users' text made harmless for each place that it is shown in."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.labels import Axes
from torchrisk.model.agent import notes_on
from torchrisk.model.game import Game
from torchrisk.risk.measures import describe

#: What a run's folder says of each agent: its name, shape, risk in words, entries' labels, and
#: any notes.
Descriptions = list[dict[str, Any]]


def descriptions(game: Game) -> Descriptions:
    agents, known = [], dict[tuple, list[str] | None]()
    for (name, agent), axes in zip(game.items(), game._layout.axes, strict=True):
        shape = list(agent.action.shape)
        if (key := (axes, *shape)) not in known:
            known[key] = _labels(axes, shape)
        agents.append(
            {"name": name, "shape": shape, "risk": describe(agent.risk), "labels": known[key]}
            | ({"notes": notes} if (notes := notes_on(agent)) else {})
        )
    return agents


def _labels(axes: Axes, shape: list[int]) -> list[str] | None:
    """The entries' names, if they have any and no two are the same."""
    if len(axes) != len(shape) or not any(axes):
        return None
    sides = [axis or range(size) for axis, size in zip(axes, shape, strict=True)]
    labels = [",".join(map(str, index)) for index in itertools.product(*sides)]
    return labels if len(set(labels)) == math.prod(shape) else None


def unlabelled(actions: Mapping[str, Tensor]) -> Descriptions:
    """What can be said without the game."""
    blank = {"risk": "", "labels": None}
    return [{"name": name, "shape": list(x.shape)} | blank for name, x in actions.items()]


def risk_title(agents: Sequence[Mapping[str, Any]]) -> str:
    """The word for what they minimise."""
    pure = all(re.fullmatch(r"mean|worst \S+ %", agent["risk"]) for agent in agents)
    return "CVaR" if pure else "risk"


def entry_labels(agent: Mapping[str, Any]) -> list[str]:
    """A label for each entry of the flattened action; a scalar's is empty."""
    return agent["labels"] or [",".join(map(str, index)) for index in np.ndindex(*agent["shape"])]


def entry_tags(agent: Mapping[str, Any]) -> list[str]:
    """`name` for a scalar, and `name/label` for each entry of anything else."""
    return [f"{agent['name']}/{label}" if label else agent["name"] for label in entry_labels(agent)]


def entries(agents: Descriptions, actions: Mapping[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    """Each entry's tag and its values, from actions `[..., *action]`."""
    for agent in agents:
        values = actions[agent["name"]]
        flat = values.reshape(*values.shape[: values.ndim - len(agent["shape"])], -1)
        yield from zip(entry_tags(agent), flat.unbind(-1), strict=True)


def spread(values: Tensor) -> Tensor:
    """The standard deviation over trials (dimension 0); zero for one trial."""
    return values.std(0) if len(values) > 1 else torch.zeros_like(values[0])


def printable(text: Any) -> str:
    """On one line, and with no character that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def for_markdown(text: Any) -> str:
    return re.sub(r"[!-/:-@\[-`{-~]", lambda match: f"&#{ord(match[0])};", printable(text))


def shortened(text: Any) -> str:
    """Without its middle, if it is long: names often differ only at their ends."""
    shown = printable(text)
    return shown if len(shown) <= 40 else f"{shown[:29]}…{shown[-10:]}"


def for_plot(text: Any) -> str:
    return shortened(text).replace("$", r"\$")


def for_spreadsheet(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
