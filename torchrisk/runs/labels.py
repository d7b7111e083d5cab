"""Names for what is shown, and users' text made harmless for each place that it is shown in."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.model.game import Game
from torchrisk.risk.measures import describe

#: What a run's folder says of each agent: its name, shape, risk in words, and entries' labels.
Descriptions = list[dict[str, Any]]


def descriptions(game: Game) -> Descriptions:
    agents = []
    for (name, agent), axes in zip(game.items(), game._layout.axes, strict=True):
        named = agent.action.ndim == len(axes) == 1 and len(set(axes[0] or ())) == len(agent.action)
        labels = list(axes[0] or ()) if named else None
        shape = list(agent.action.shape)
        agents.append(
            {"name": name, "shape": shape, "risk": describe(agent.risk), "labels": labels}
        )
    return agents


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


def for_plot(text: Any) -> str:
    shown = printable(text)
    return (shown if len(shown) <= 40 else f"{shown[:39]}…").replace("$", r"\$")


def for_spreadsheet(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
