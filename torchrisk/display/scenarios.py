"""A solution as a table with a row for each scenario."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.display.frames import member_labels, pandas
from torchrisk.display.labels import Descriptions, slashed
from torchrisk.display.recourse import decisions
from torchrisk.memory import require
from torchrisk.row_index import RowIndex, as_pandas, numbered

#: The names of some columns, and their values `[rows or 1, columns]`.
_Columns = tuple[list[str], Tensor]


def _names(agent: Mapping[str, Any]) -> list[str]:
    name = agent["name"]
    return [f"{name}[{m}]" for m in member_labels(agent)] if "members" in agent else [name]


def _columns(
    agents: Descriptions, actions: Mapping[str, Any], scenarios: Mapping[str, Any]
) -> Iterator[tuple[str, _Columns]]:
    """Each with the name of its agent."""
    for title, by_name in (("cost", scenarios["costs"]), ("weight", scenarios["weights"])):
        for agent in (agent for agent in agents if agent["name"] in by_name):
            names, values = _names(agent), by_name[agent["name"]]
            yield agent["name"], ([f"{title}/{n}" for n in names], values.reshape(len(names), -1).T)
    markets = [agent for agent in agents if agent["name"] in scenarios["excess"]]
    titled = [
        ("price" if d.agent.get("is_market") else "action", d) for d in decisions(agents, actions)
    ]
    for title, found in titled + [("excess", d) for d in decisions(markets, scenarios["excess"])]:
        names = [
            slashed(f"{title}/{name}", found.part, label)
            for name in _names(found.agent)
            for label in found.labels
        ]
        yield found.agent["name"], (names, found.values)


def scenario_table(
    agents: Descriptions, actions: Mapping[str, Any], scenarios: Mapping[str, Any]
) -> tuple[list[RowIndex], list[str], np.ndarray]:
    """The index of each of the game's tables, the columns' names, and the values.

    Where agents have different tables, those stand below each other, and an agent has NaN in the
    rows of the others. An agent without noise has its one cost in all rows.
    """
    tables = scenarios["tables"] or [{"names": [], "p": torch.ones(1, device="cpu"), "index": None}]
    ends = np.cumsum([0, *(len(table["p"]) for table in tables)])
    rows = {name: slice(*ends[k : k + 2]) for k, t in enumerate(tables) for name in t["names"]}
    found = list(_columns(agents, actions, scenarios))
    names = ["probability", *(name for _, (some, _) in found for name in some)]
    what = "a table by scenario", "read `costs` and `actions` by name"
    require(8 * int(ends[-1]) * len(names), torch.device("cpu"), *what)
    values, start = np.full((ends[-1], len(names)), np.nan), 1
    values[:, 0] = np.concatenate([table["p"].cpu().numpy() for table in tables])
    for name, (some, block) in found:
        if name in rows or not some[0].startswith("weight/"):
            values[rows.get(name, slice(None)), start : start + len(some)] = block.detach().cpu()
        else:
            values[:, start : start + len(some)] = values[:, :1]
        start += len(some)
    return [table["index"] or numbered(len(table["p"])) for table in tables], names, values


def scenario_frame(indexes: Sequence[RowIndex], names: list[str], values: np.ndarray) -> Any:
    pd = pandas()
    first, *rest = map(as_pandas, indexes)
    return pd.DataFrame(values, first.append(rest) if rest else first, names)
