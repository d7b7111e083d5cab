"""Gradients through the equilibrium, by the implicit function theorem.

The equilibrium conditions are evaluated once more at the answer, in the graph of every tensor that
requires a gradient. A change of those changes the Lagrangian's gradient and the limits' values,
and Newton's system turns that into the change of the actions and the multipliers. The backward pass
is the transpose of that one solve.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Sample, attached_sample, pull_backs
from torchrisk.errors import TorchriskError
from torchrisk.noise.scenarios import Rows
from torchrisk.solving import screening
from torchrisk.solving.candidate import Candidate
from torchrisk.solving.conditions import Conditions, Point
from torchrisk.solving.functions import Function
from torchrisk.solving.limits import attached_equalities
from torchrisk.solving.linear import times
from torchrisk.solving.newton import Newton
from torchrisk.solving.settings import GRADIENTS
from torchrisk.solving.smoothing import smoothed
from torchrisk.solving.solution import Solution
from torchrisk.solving.terms import Faces
from torchrisk.tensors import change_of

#: A term's number, and a family's within it.
Place = tuple[int, int]


class _Linear:
    """From the changes of the gradient and of explicit rows, to those of the actions and duals."""

    def __init__(
        self, conditions: Conditions, point: Point, places: Sequence[Place], doubt: str
    ) -> None:
        self._conditions, self._point, self._places, self._doubt = conditions, point, places, doubt

    def zeros(self) -> list[Tensor]:
        duals = (self._point.families[k][j].dual.flatten(1) for k, j in self._places)
        return [torch.zeros_like(v) for v in (self._point.x, *duals)]

    @cached_property
    def _graph(self) -> tuple[list[Tensor], list[Tensor]]:
        """The solve is linear, so autograd's backward pass through it is its transpose."""
        damping = self._conditions.problem.eps**GRADIENTS.damping_power
        newton = Newton(self._conditions, self._point, damping)
        with torch.enable_grad():
            given = [v.requires_grad_() for v in self.zeros()]
            dx, duals = newton.explicit(-given[0], dict(zip(self._places, given[1:], strict=True)))
        return given, [dx, *(duals[place] for place in self._places)]

    def transposed(self, seeds: Sequence[Tensor]) -> list[Tensor]:
        (given, found), conditions = self._graph, self._conditions
        pulled, (length, cost, _) = pull_backs(found, seeds, given), conditions.units
        sizes = [length]
        for k, j in self._places:
            owners, size = conditions.terms[k].owners, self._point.families[k][j].size
            sizes.append(cost[owners, None] / size.flatten(1))
        asked = max(float((v * size).abs().max()) for v, size in zip(seeds, sizes, strict=True))
        moved = float((pulled[0] * conditions.stiffness * length).abs().max())
        if self._doubt:
            warnings.warn(
                f"this gradient may be wrong. {self._doubt}", RuntimeWarning, stacklevel=2
            )
        elif not moved <= asked / conditions.problem.eps**GRADIENTS.isolated_power:
            warnings.warn(
                "this gradient has no meaning: the equilibrium is not isolated, and what is being "
                "differentiated differs between the equilibria nearby. Use a quantity that is "
                "unique, "
                "such as a total, or add a little curvature to the costs",
                RuntimeWarning,
                stacklevel=2,
            )
        return pulled


class _Implicit(torch.autograd.Function):
    """Its values are zeros: they carry only the derivatives."""

    @staticmethod
    def forward(ctx: Any, linear: _Linear, *changes: Tensor) -> tuple[Tensor, ...]:
        ctx.linear = linear
        return tuple(linear.zeros())

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise TorchriskError(
                "solve has no second derivative, so create_graph=True cannot pass through it; take "
                "differences of its first derivatives instead"
            )
        return None, *ctx.linear.transposed(seeds)


def _smoothed_point(candidate: Candidate) -> Point:
    conditions, point = candidate.conditions, candidate.point
    agents, families = list(conditions.problem.engine.game.values()), []
    for term, mine, local in zip(conditions.terms, point.families, point.locals, strict=True):
        if isinstance(term, Function):
            about = term.source.about
            is_table = about is None or isinstance(agents[about.members[0]].noise, Rows)
            mine = smoothed(term, mine, local, GRADIENTS.least_rows[is_table])
        families.append(mine)
    return conditions.at(point.z, families)


class _Risk(NamedTuple):
    """Some agents' risks in the parameters' graph, and their slopes in the `Graph`'s leaves."""

    function: Function
    value: Tensor
    slopes: list[Tensor | None]

    def change(self, dx: Tensor) -> Tensor:
        (own, mirror, read), mine = self.slopes, dx[self.function.columns]
        found = self.value + torch.linalg.vecdot(own if mirror is None else own + mirror, mine)  # type: ignore[operator]
        return found if read is None else found + read @ dx.view(-1, read.shape[1]).sum(0)


class _Changes:
    """What the parameters do to the conditions at a point, as tensors whose values do not
    matter.
    """

    def __init__(self, conditions: Conditions, point: Point, sample: Sample) -> None:
        self._conditions, self._point, engine = conditions, point, conditions.problem.engine
        self.gradient, self.rows = torch.zeros_like(point.x), dict[Place, Tensor]()
        self.risks: list[_Risk] = []
        self.doubt = ""
        with engine.attached():
            for function, source in zip(conditions.functions, engine.graphers(sample), strict=True):
                self._function(function, source)
        if conditions.shared is not None:
            self._function(conditions.shared, conditions.shared.source)
        if conditions.equalities is not None:
            k = conditions.terms.index(conditions.equalities)
            values, force = attached_equalities(engine, point.x, point.families[k][0].dual[0])
            self.gradient, self.rows[k, 0] = self.gradient + force, values[None]
        self._domains()

    def _add(self, columns: Tensor, force: Tensor) -> None:
        self.gradient = self.gradient.index_add(0, columns.flatten(), force.flatten())

    def _function(self, function: Function, source: Any) -> None:
        k = self._conditions.terms.index(function)
        families = self._point.families[k]
        taped, risks = function.attached(self._point.x, families, source)
        self._add(function.columns, taped.gradient)
        for j, family in enumerate(families):
            if function.is_explicit(family):
                self.rows[k, j] = screening.pick(family, taped.arguments[j]).flatten(1)
        if source.about is not None:
            leaves = [leaf for leaf in taped.graph[:3] if leaf is not None]
            found = iter(pull_backs([risks], None, leaves))
            slopes = [None if leaf is None else next(found) for leaf in taped.graph[:3]]
            self.risks.append(_Risk(function, risks, slopes))

    def _domains(self) -> None:
        conditions, point = self._conditions, self._point
        region, layout = conditions.region, conditions.problem.engine.layout
        subclassed = not bool(region.known[list(region.tracked)].all())
        if subclassed or (conditions.charted and region.chart(point.z).requires_grad):
            raise TorchriskError(
                "gradients do not reach the tensors of a domain of your own; state it with "
                "subject_to, or detach them"
            )
        moves = [torch.zeros_like(point.x), torch.zeros_like(point.x)]
        for faces in conditions.faces:
            for a, i in enumerate(faces.owners.tolist()):
                if (domain := region.tracked.get(i)) is not None:
                    for whole, move in zip(
                        moves, domain._box_changes(layout.shapes[i]), strict=False
                    ):
                        whole[layout.span(i)] = move.to(whole)
                    self._faces(faces, a, domain._row_changes(layout.shapes[i]))
        for i in sorted(set(region.owner[~conditions.free].tolist()) & region.tracked.keys()):
            if region.tracked[i]._box_changes(layout.shapes[i]):
                self.doubt = (
                    f"Where the low of agent {layout.names[i]!r} equals its high, they get none."
                )
        if conditions.bounds in conditions.terms:
            family = point.families[conditions.terms.index(conditions.bounds)][0]
            self._add(conditions.bounds.columns, conditions.bounds.force(family, *moves))

    def _faces(self, faces: Faces, a: int, changes: Sequence[Any]) -> None:
        k, x = self._conditions.terms.index(faces), self._point.x[faces.columns[a]]
        for j, (limit, family) in enumerate(
            zip(faces.limits, self._point.families[k], strict=True)
        ):
            for kind, matrix, rhs in changes:
                if kind != limit.kind:
                    continue
                matrix, rhs, count = matrix.to(x), rhs.to(x), rhs.shape[1]
                if kind == "ball":
                    offset, radius = x - limit.matrix[a % len(limit.matrix)], limit.rhs[a]
                    values, matrix = -(offset * matrix).sum(-1) - radius * rhs, -matrix
                else:
                    values = times(matrix, x[None]) - rhs
                self._add(faces.columns[a], family.dual[a, :count] @ matrix[0])
                rows = self.rows.setdefault((k, j), torch.zeros_like(family.dual))
                rows[a, :count] = values[0]


def attach(solution: Solution, candidate: Candidate, held_out: bool) -> None:
    """Put the solution's actions, risks, multipliers and prices in autograd's graph."""
    conditions, problem = candidate.conditions, candidate.problem
    layout, point = problem.engine.layout, _smoothed_point(candidate)
    changes = _Changes(conditions, point, attached_sample(problem.engine, problem.sample, held_out))
    doubt = changes.doubt if solution.certified else solution.message
    linear = _Linear(conditions, point, list(changes.rows), doubt)
    # The zero lets a backward pass come here, and warn, even where nothing else leads to it.
    anchor = torch.zeros_like(point.x, requires_grad=True)
    dx, *moved = _Implicit.apply(linear, changes.gradient + anchor, *changes.rows.values())
    duals = dict(zip(changes.rows, moved, strict=True))

    def limits(term: Any) -> Tensor:
        k = conditions.terms.index(term)
        return duals[k, len(point.families[k]) - 1]

    solution.actions = layout.unpack(candidate.x + dx)
    risks = problem.engine.by_agent([change_of(risk.change(dx)) for risk in changes.risks])
    risks = risks + risks.new_tensor(list(solution.risk.values()))
    solution.risk = dict(zip(layout.names, risks.unbind(), strict=True))
    if solution.multipliers is not None:
        solution.multipliers = solution.multipliers + limits(conditions.shared)[0]
    if solution.prices is not None:
        solution.prices = solution.prices + limits(conditions.equalities)[0]
    for function in conditions.functions if solution.own_multipliers else ():
        for a, i in enumerate(function.owners.tolist()):
            if len(own := solution.own_multipliers[layout.names[i]]):  # type: ignore[index]
                solution.own_multipliers[layout.names[i]] = own + limits(function)[a]  # type: ignore[index]
