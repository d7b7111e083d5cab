"""What a change of the user's parameters does to the KKT conditions at the answer.

The conditions are evaluated once more, in the graph of every tensor that requires a gradient. Only
the derivatives of the results matter, and not their values.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.domains.base import Linear
from torchrisk.engine import Sample, pull_backs
from torchrisk.errors import TorchriskError
from torchrisk.risk.tail import column
from torchrisk.solving.cones.screening import all_duals, rows_with_duals
from torchrisk.solving.ipm.conditions import Conditions, Iterate
from torchrisk.solving.ipm.newton import Place
from torchrisk.solving.problem.limits import attached_equalities
from torchrisk.solving.terms.function import FunctionTerm
from torchrisk.solving.terms.linear import LinearRows
from torchrisk.tensors import as_float, change_of, is_tracked, times


class RiskChange(NamedTuple):
    """Some agents' risks in the parameters' graph, and their slopes in the `Graph`'s leaves."""

    columns: Tensor
    value: Tensor
    slopes: list[Any]
    read_change: Any

    def with_actions(self, dx: Tensor) -> Tensor:
        own, mirror, read = self.slopes
        total = self.value + torch.linalg.vecdot(
            own if mirror is None else own + mirror, dx[self.columns]
        )
        return total if read is None else total + (read * self.read_change(dx)).sum(1)


class ParameterChanges:
    """Of the Lagrangian's `gradient`, the explicit cones' arguments (`rows`), and the `risks`."""

    def __init__(self, conditions: Conditions, iterate: Iterate, sample: Sample) -> None:
        self._conditions, self._iterate, engine = conditions, iterate, conditions.problem.engine
        self.gradient, self.rows = torch.zeros_like(iterate.x), dict[Place, Tensor]()
        self.risks: list[RiskChange] = []
        #: Why the gradient may be wrong, if it may.
        self.doubt = ""
        with engine.attached():
            for term, source in zip(conditions.functions, engine.graphers(sample), strict=True):
                self._function(term, source)
        if conditions.shared is not None:
            self._function(conditions.shared, conditions.shared.source)
        if conditions.equalities is not None:
            k = conditions.terms.index(conditions.equalities)
            values, force = attached_equalities(engine, iterate.x, iterate.cones[k][0].dual[0])
            self.gradient, self.rows[k, 0] = self.gradient + force, values[None]
        self._domains()

    def _add(self, columns: Tensor, force: Tensor) -> None:
        self.gradient = self.gradient.index_add(0, columns.flatten(), force.flatten())

    def _function(self, term: FunctionTerm, source: Any) -> None:
        k, twin = self._conditions.terms.index(term), copy.copy(term)
        cones, twin.function = self._iterate.cones[k], term.function.attached(source)
        if source.about is not None and not source.about.measures.custom:
            costs = self._conditions.value_with_tape(self._iterate, k).tape.costs.detach()
            twin.mean_weights = term.mean_weights + _weights_by_alpha(term, cones, costs)
        tape = twin.at(self._iterate.x, cones).tape
        self._add(term.columns, tape.gradient)
        for j, cone in enumerate(cones):
            if term.is_explicit(cone):
                self.rows[k, j] = rows_with_duals(cone, tape.arguments[j]).flatten(1)
        if source.about is not None:
            risks = (tape.costs * twin.cost_weights(cones)).sum(1)
            slopes = iter(pull_backs([risks], None, tape.leaves))
            by_leaf = [None if leaf is None else next(slopes) for leaf in tape.graph[:3]]
            self.risks.append(RiskChange(term.columns, risks, by_leaf, tape.graph.read_change))

    def _domains(self) -> None:
        conditions = self._conditions
        region, layout = conditions.region, conditions.problem.engine.layout
        is_subclassed = not bool(region.known[region.is_tracked].all())
        if is_subclassed or (
            conditions.has_normal_map and region.clip(self._iterate.z).requires_grad
        ):
            raise TorchriskError(
                "gradients do not reach the tensors of a domain of your own; state it with "
                "subject_to, or detach them"
            )
        *moves, is_moved = region.box_changes()
        for i in region.owner[is_moved & ~conditions.is_free][-1:].tolist():
            self.doubt = (
                f"Where the low of agent {layout.name_of(i)!r} equals its high, they get none."
            )
        for key, term in conditions.domains.items() if bool(region.is_tracked.any()) else ():
            for some, changes in region.row_changes(conditions.problem.sources[key].about.members):
                self._domain_rows(term, some, changes)
        if (bounds := conditions.bounds) is not None:
            self._add(
                bounds.columns,
                bounds.force_of_moving(conditions.cones_of(self._iterate, bounds)[0], *moves),
            )

    def _domain_rows(self, term: LinearRows, a: slice, changes: Sequence[Linear]) -> None:
        k, x = self._conditions.terms.index(term), self._iterate.x[term.columns[a]]
        for j, (limit, cone) in enumerate(zip(term.limits, self._iterate.cones[k], strict=True)):
            for kind, matrix, rhs, _ in (c for c in changes if c.kind == limit.kind):
                matrix, rhs, count = matrix.to(x), rhs.to(x), rhs.shape[1]
                if kind == "ball":
                    offset = x[:, None] - limit.matrix.expand(len(limit.rhs), -1, -1)[a, :count]
                    radius = limit.rhs[a, :count]
                    values, matrix = -(offset * matrix).sum(-1) - radius * rhs, -matrix
                else:
                    values = times(matrix, x) - rhs
                self._add(term.columns[a], times(matrix.mT, cone.dual[a, :count]))
                self.rows.setdefault((k, j), torch.zeros_like(cone.dual))[a, :count] = values


def _weights_by_alpha(term: FunctionTerm, cones: Sequence[Any], costs: Tensor) -> Tensor | float:
    """Zeros with the derivatives of the weights in alpha, which moves weight onto the VaR."""
    about = term.source.about
    if about.measures.tracks_weight():
        raise TorchriskError("gradients do not reach the weight of a MeanCVaR; detach it")
    if not is_tracked(given := about.measures.given_alpha()):
        return 0.0
    alpha = as_float("alpha", given).to(costs).reshape(-1, 1)
    p = torch.ones_like(costs) / costs.shape[1] if about.p is None else about.p.to(costs)
    # At an alpha of 1 the tail is everything, and the VaR is the least cost.
    least = torch.where(p > 0, costs, torch.inf).argmin(1, keepdim=True)
    moved = torch.zeros_like(costs).scatter_(1, least, 1.0) - p
    if term.tail is not None:
        tail = cones[term.tail]
        at_var = all_duals(tail, tail.shares) - all_duals(tail, 0 * tail.shares)
        moved = torch.where(alpha < 1, (at_var - all_duals(tail))[:, 0], moved)
    return column(about.measures.share, costs) * moved * change_of(alpha) / alpha.detach()
