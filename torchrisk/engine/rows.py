"""A game with recourse, evaluated one row at a time.

Each row gets its own copy of all D entries that its costs can read, the first stage among them. So
one backward pass gives the derivatives of every row, and no row can reach another.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.engine.engine import Engine
from torchrisk.engine.graphs import Around, Graph
from torchrisk.engine.group import Group
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.model.agent import Agent, as_costs, cost
from torchrisk.model.game import drawers
from torchrisk.model.others import Others
from torchrisk.noise.sampling import Stream, has_sobol
from torchrisk.noise.scenarios import Rows, Scenarios

_SAMPLES = 1024  # of a distribution, by default; each has unknowns of its own


class Table(NamedTuple):
    """The scenarios of all agents, row for row."""

    #: For each agent, `[n, *event]`. Agents that share their noise share the tensor.
    xi: Sequence[Tensor]
    p: Tensor  # [n]
    #: The places of these rows among those that labels are given for; None if they are others.
    places: Tensor | None
    #: How many rows labels must be given for.
    length: int

    def take(self, rows: Tensor) -> "Table":
        taken = {id(xi): xi[rows] for xi in self.xi}
        places = None if self.places is None else self.places[rows]
        p = self.p[rows] / self.p[rows].sum()
        return Table([taken[id(xi)] for xi in self.xi], p, places, self.length)


def table_of(
    engine: Engine, samples: int | None, seed: int, purpose: str = "fixed", given: Any = None
) -> Table:
    """Every row of the agents' tables, or of a `given` one; or points of their distributions.

    An agent without noise gets a zero for each row.
    """
    count = _SAMPLES if samples is None else whole_number("samples", samples)
    drawn: dict[Any, tuple[str, Tensor, Any]] = {}
    keys: list[Any] = []
    for (name, agent), drawer in zip(engine.game.items(), drawers(engine.game), strict=True):
        noise: Any = agent.noise
        if noise is not None and given is not None:
            noise = given if isinstance(given, Rows) else given.get(name)
            if not isinstance(noise, Rows):
                raise TorchriskError(f"agent {name!r}: holdout has no Scenarios for it")
            _require_same_columns(name, agent.noise, noise, engine.examples[len(keys)])
        keys.append(None if noise is None else id(noise) if isinstance(noise, Rows) else drawer)
        if isinstance(noise, Scenarios) and not has_sobol(noise):
            raise TorchriskError(
                f"agent {name!r}: {type(noise).__name__}.sample does not draw its rows; put what "
                "it draws into Scenarios, or subclass a torch distribution"
            )
        if noise is not None and keys[-1] not in drawn:
            stream = Stream(
                noise, (whole_number("seed", seed, 0), purpose, drawer), has_sobol(noise)
            )
            rows = noise.values if isinstance(noise, Rows) else stream.rows(0, count)
            drawn[keys[-1]] = name, engine.cast(rows), getattr(noise, "probabilities", None)
    if not drawn:
        raise TorchriskError("a Recourse has a decision for each scenario, and no agent has noise")
    (first, rows, p), *rest = drawn.values()
    even = engine.start.new_full((len(rows),), 1 / len(rows))
    p = even if p is None else p.to(even)
    for name, other, odds in rest:
        if len(other) != len(rows) or not torch.allclose(even if odds is None else odds.to(p), p):
            raise TorchriskError(
                f"in a game with recourse all scenarios must be the same in number and in "
                f"probability, and those of agents {first!r} and {name!r} are not; give both one "
                "noise object, and the game common_noise=True"
            )
    zeros = torch.zeros_like(p)
    places = None if given is not None else torch.arange(len(p), device=p.device)
    return Table([zeros if key is None else drawn[key][1] for key in keys], p, places, len(p))


def _require_same_columns(name: str, noise: Any, held_out: Rows, example: Tensor) -> None:
    if held_out.values.shape[1:] != example.shape[1:]:
        raise TorchriskError(
            f"agent {name!r}: each of its held-out scenarios must have shape "
            f"{list(example.shape[1:])}, got {list(held_out.values.shape[1:])}"
        )
    columns = getattr(noise, "columns", None)
    if columns and held_out.columns and columns != held_out.columns:
        raise TorchriskError(
            f"agent {name!r}: its held-out columns must be {columns}, got {held_out.columns}"
        )


class RowGrapher:
    """As a `Grapher`, in which each pair of a row and a member counts as an agent with one sample.

    Points are `[n * D]`. What a pair reads of its rivals is its row's D entries.
    """

    about = None

    def __init__(self, group: Group, table: Table) -> None:
        self._group, n, size = group, len(table.p), group.layout.size
        rows = [table.xi[i] for i in group.members]
        rows = rows[:1] if all(xi is rows[0] for xi in rows) else rows
        self._xi = torch.stack(rows, 1)[:, :, None]
        entries = torch.arange(size, device=table.p.device)
        #: `[members, d]`: their entries within a row; and `[n * members, d]`, among all.
        self.entries = entries[group.columns].reshape(len(group), group.size)
        starts = torch.arange(n, device=entries.device)[:, None, None] * size
        self.columns = (starts + self.entries).flatten(0, 1)
        self.members = list(group.members)
        self.owners = torch.tensor(self.members, device=entries.device).repeat(n)
        self.rows, self.work = n, n * len(group) * (size + 2 * group.size)

    def __call__(
        self, around: Around, x: Tensor, rivals: Tensor, moving: bool, extras: Sequence[Tensor] = ()
    ) -> Graph:
        group, pairs = self._group, (self.rows, len(self._group))
        own, read = x[self.columns].detach().requires_grad_(), None
        joint = rivals.view(self.rows, -1)

        def method(agent: Agent, x: Tensor, others: Others, xi: Tensor, *given: Any) -> Any:
            def run() -> tuple[Tensor, Tensor]:
                if group.limits is None:
                    return (costs := cost(agent, x, others, xi)), costs[:0]
                copies = (x.clone(), xi.clone()) if group.in_place or not group.mapped else (x, xi)
                costs = cost(agent, copies[0], others, copies[1])
                return costs, group.limits(agent, x, others, xi)

            return around(run, *given)

        with torch.enable_grad():
            if moving and group.reads:
                read = joint.repeat_interleave(len(group), 0).requires_grad_()
                joint = read.unflatten(0, pairs)
            given = (extra.unflatten(0, pairs) for extra in extras)
            outputs = group.call(
                method, own.unflatten(0, pairs), joint, self._xi, *given, by_trial=True
            )
            return Graph(own, None, read, [output.flatten(0, 1) for output in outputs])


def row_graphers(engine: Engine, table: Table) -> list[RowGrapher]:
    return [RowGrapher(group, table) for group in engine._groups]


def on_all_rows(
    engine: Engine, layout: Layout, flat: Tensor, table: Table
) -> list[tuple[Tensor, Any]]:
    """Each agent's costs `[n]` and the result of its `subject_to`, from one call on all rows.

    `layout` is the game's for that many rows, and `flat` has the actions in it.
    """

    def method(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> tuple[Tensor, Any]:
        costs = agent(others._own.bind(x.clone()), others, xi.clone())
        if isinstance(costs, Tensor) and costs.numel() == 1 and agent.noise is None:
            costs = costs.reshape(1).expand(len(xi))
        return as_costs(costs, len(xi)).to(x), agent.subject_to(others._own.bind(x), others, xi)

    results: list[Any] = [None] * len(layout.names)
    for group in engine._groups:
        whole = Group(
            layout, group.members, group.agents, flat, mapped=False, cast=group.cast, noisy=True
        )
        with torch.no_grad():
            for a, i in enumerate(group.members):
                results[i] = whole.alone(method, a, flat[layout.span(i)], flat, table.xi[i])
    return results
