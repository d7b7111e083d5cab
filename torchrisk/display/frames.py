"""All agents' actions side by side: as one array, or as a pandas DataFrame."""

from collections.abc import Mapping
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

    A number's label is "action", and those of an unlabelled vector are 0, 1, ...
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
    size = 8 * len(agents) * trials * len(columns)
    require(size, torch.device("cpu"), "a column for every label", "read `actions` by name")
    table = np.full((len(agents), trials, len(columns)), np.nan)
    for rows, agent, kind in zip(table, agents, kinds, strict=True):
        rows[:, places[kind]] = actions[agent["name"]].detach().reshape(trials, -1).cpu().numpy()
    return list(columns), table


def frame(agents: Descriptions, actions: Mapping[str, Any], trials: int | None = None) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise TorchriskError("to_frame needs pandas: pip install pandas") from None
    names = [agent["name"] for agent in agents]
    columns, table = side_by_side(agents, actions, trials or 1)
    index = pd.Index(names, name="agent")
    if trials is not None:
        index = pd.MultiIndex.from_product([names, range(trials)], names=["agent", "trial"])
    return pd.DataFrame(table.reshape(len(index), -1), index, columns)
