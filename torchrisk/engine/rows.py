"""The one table of scenarios that a game with recourse is solved on."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.engine import Engine
from torchrisk.engine.streams import GroupStream, batched_noise
from torchrisk.errors import TorchriskError, about, whole_number
from torchrisk.model.game import drawers
from torchrisk.model.population import template
from torchrisk.noise.sampling import Stream, has_sobol, require_own_rows
from torchrisk.noise.scenarios import Rows
from torchrisk.row_index import RowIndex

_SAMPLES = 1024  # of a distribution, by default; each has unknowns of its own


class JointScenarios(NamedTuple):
    """The scenarios of all agents, row for row."""

    #: For each name, `[members or 1, n, *event]`. Agents that share their noise share the tensor.
    xi: Sequence[Tensor]
    p: Tensor  # [n]
    #: The places of these rows among those that labels are given for; None if they are others.
    places: Tensor | None
    #: How many rows labels must be given for.
    length: int
    #: For each name, the index of those rows in its table; None if that has none.
    indexes: Sequence[RowIndex | None]

    def take(self, rows: Tensor) -> "JointScenarios":
        taken = {id(xi): xi[:, rows] for xi in self.xi}
        places = None if self.places is None else self.places[rows]
        p = self.p[rows] / self.p[rows].sum()
        return self._replace(xi=[taken[id(xi)] for xi in self.xi], p=p, places=places)


class _Drawn(NamedTuple):
    name: str
    xi: Tensor  # [members or 1, n, *event]
    p: Tensor  # [n]
    row_index: RowIndex | None


def table_of(
    engine: Engine, samples: int | None, seed: int, purpose: str = "fixed", given: Any = None
) -> JointScenarios:
    """Every row of the agents' tables, or of a `given` one; or points of their distributions.

    An agent without noise gets a zero for each row.
    """
    count = _SAMPLES if samples is None else whole_number("samples", samples)
    seeds, names = (whole_number("seed", seed, 0), purpose), drawers(engine.game)
    varied = {g.positions[0] for g in engine._groups if g.varied_noise}
    drawn: dict[Any, _Drawn] = {}
    keys: list[Any] = []
    for k, (name, entry) in enumerate(engine.game.items()):
        noise: Any = template(entry).noise
        with about(name):
            if noise is not None and given is not None:
                noise = held_out_table(given, name, noise, engine.examples[k], k in varied)
            require_own_rows(noise)
        # Agents with the same key get the same rows.
        if noise is None:
            keys.append(None)
        elif k in varied:
            keys.append((name,))
        else:
            keys.append(id(noise) if isinstance(noise, Rows) else names[k])
        if noise is None or keys[-1] in drawn:
            continue
        if k in varied:
            xi = _of_members(engine, k, count, seeds)
        elif isinstance(noise, Rows):
            xi = noise.values[None]
        else:
            xi = Stream(noise, (*seeds, names[k]), has_sobol(noise)).rows(0, count)[None]
        p = getattr(noise, "probabilities", None)
        p = engine.start.new_full(xi.shape[1:2], 1 / xi.shape[1]) if p is None else p
        index = getattr(noise, "_index", None)
        drawn[keys[-1]] = _Drawn(name, engine.cast(xi), engine.cast(p), index)
    if not drawn:
        raise TorchriskError("a Recourse has a decision for each scenario, and no agent has noise")
    first = next(iter(drawn.values()))
    for other in drawn.values():
        _require_same_rows(other, first)
    drawn[None], p = first._replace(xi=torch.zeros_like(first.p)[None]), first.p
    places = None if given is not None else torch.arange(len(p), device=p.device)
    return JointScenarios(
        [drawn[k].xi for k in keys], p, places, len(p), [drawn[k].row_index for k in keys]
    )


def _of_members(engine: Engine, k: int, count: int, seeds: tuple[int, str]) -> Tensor:
    """For the population at this position, whose members differ in their noise."""
    chunks = []
    for group in (group for group in engine._groups if group.positions[0] == k):
        if group.has_table:
            chunks.append(batched_noise(group).values)
        else:
            how = [has_sobol(group.noise)], engine.game.common_noise
            chunks.append(GroupStream(group, drawers(engine.game), seeds, *how).rows(0, count))
    return torch.cat(chunks)


def _require_same_rows(other: _Drawn, first: _Drawn) -> None:
    if len(other.p) != len(first.p) or not torch.allclose(other.p, first.p):
        raise TorchriskError(
            f"in a game with recourse all scenarios must be the same in number and in "
            f"probability, and those of agents {first.name!r} and {other.name!r} are not; give "
            "both one noise object, and the game common_noise=True"
        )


def held_out_table(given: Any, name: str, noise: Any, example: Tensor, is_varied: bool) -> Rows:
    """The agent's table in the argument `holdout`, checked against its own noise."""
    if is_varied:
        raise TorchriskError("its members differ in their noise, so holdout must be a share")
    table = given if isinstance(given, Rows) else given.get(name)
    if not isinstance(table, Rows):
        raise TorchriskError("holdout has no Scenarios for it")
    if table.values.shape[1:] != example.shape[1:]:
        raise TorchriskError(
            f"each of its held-out scenarios must have shape {list(example.shape[1:])}, got "
            f"{list(table.values.shape[1:])}"
        )
    columns = getattr(noise, "columns", None)
    if columns and table.columns and columns != table.columns:
        raise TorchriskError(f"its held-out columns must be {columns}, got {table.columns}")
    return table
