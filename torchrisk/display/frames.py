"""All agents' actions side by side: as one array, or as a pandas DataFrame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchrisk.display.labels import Descriptions, as_tensors, entry_labels
from torchrisk.errors import TorchriskError
from torchrisk.memory import require


def side_by_side(
    agents: Descriptions, actions: Mapping[str, Any], trials: int = 1
) -> tuple[list[Any], np.ndarray]:
    """Every label that an entry has, and `[agents, trials, labels]`: NaN where there is none.

    A population has a row for each member. A number's label is "action", and those of an unlabelled
    vector are 0, 1, ...
    """
    columns, places = dict[Any, int](), dict[tuple, list[int]]()
    actions = as_tensors(agents, actions)
    kinds = [
        (tuple(a["shape"]), tuple(entry_labels(a) if "parts" in a else a["labels"] or ()))
        for a in agents
    ]
    for agent, (shape, labels) in zip(agents, kinds, strict=True):
        if (shape, labels) not in places:
            named = range(shape[0]) if len(shape) == 1 and not labels else entry_labels(agent)
            places[shape, labels] = [
                columns.setdefault(label if shape else "action", len(columns)) for label in named
            ]
    counts = [agent.get("members", 1) for agent in agents]
    size = 8 * sum(counts) * trials * len(columns)
    require(size, torch.device("cpu"), "a column for every label", "read `actions` by name")
    table = np.full((sum(counts), trials, len(columns)), np.nan)
    for rows, agent, kind in zip(np.split(table, np.cumsum(counts)), agents, kinds, strict=False):
        values = actions[agent["name"]].detach().reshape(trials, len(rows), -1)
        rows[:, :, places[kind]] = values.transpose(0, 1).cpu().numpy()
    return list(columns), table


def member_labels(agent: Mapping[str, Any]) -> Sequence[Any]:
    """A single agent counts as member 0."""
    return agent.get("member_labels") or range(agent.get("members", 1))


def pandas() -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise TorchriskError("to_frame needs pandas: pip install pandas") from None
    return pd


def frame(agents: Descriptions, actions: Mapping[str, Any], trials: int | None = None) -> Any:
    pd, names = pandas(), [agent["name"] for agent in agents]
    columns, table = side_by_side(agents, actions, trials or 1)
    levels = {"agent": np.repeat(np.array(names, object), [a.get("members", 1) for a in agents])}
    if any("members" in agent for agent in agents):
        levels["member"] = np.array([m for a in agents for m in member_labels(a)], object)
    if trials is not None:
        levels = {key: np.repeat(values, trials) for key, values in levels.items()}
        levels["trial"] = np.tile(np.arange(trials), len(table))
    index = pd.Index(names, name="agent")
    if len(levels) > 1:
        index = pd.MultiIndex.from_arrays([v.tolist() for v in levels.values()], names=list(levels))
    return pd.DataFrame(table.reshape(len(index), -1), index, columns)
