"""A game's equilibrium conditions as a sum of terms, and their residual.

Each agent's Lagrangian has a gradient of zero, every limit fits its slack, and every dual times its
slack is a share mu of the cost scale. No potential is assumed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.solving.functions import Function
from torchrisk.solving.pairs import Pairs, Tensors
from torchrisk.solving.problem import Problem
from torchrisk.solving.settings import START
from torchrisk.solving.terms import Bounds, Faces, Local, Term, Units
from torchrisk.tensors import positive


@dataclass
class Point:
    """An iterate. The unknown `z` may lie outside a user's own domain; `x` is its projection."""

    z: Tensor
    x: Tensor
    families: list[list[Pairs]]  # for each term
    locals: list[Local]
    gradient: Tensor
    #: `[N + 1]`: each agent's residual, and the shared limits', relative to their scales.
    residuals: Tensor

    @cached_property
    def residual(self) -> float:
        return _root_mean_square(self.residuals)

    @cached_property
    def mu(self) -> float:
        return mean_mu([f.mean for families in self.families for f in families if f.pairs])

    @cached_property
    def error(self) -> float:
        """How far the conditions are from being met, relative to `Units`."""
        return self.mu + float(self.residuals.max().nan_to_num(torch.inf, torch.inf))


def _root_mean_square(values: Tensor) -> float:
    return float(values.square().mean().sqrt().nan_to_num(torch.inf, torch.inf))


def mean_mu(parts: Sequence[Tensor]) -> float:
    return float(sum(part.mean() for part in parts) / len(parts)) if parts else 0.0


#: For each term's families, the change of each product.
Changes = Sequence[Sequence[Tensors]]


class Direction(NamedTuple):
    z: Tensor
    families: list[list[Tensors]]

    def plus(self, other: "Direction") -> "Direction":
        sums = [
            [list(map(torch.add, *pair)) for pair in zip(*mine, strict=True)]
            for mine in zip(self.families, other.families, strict=True)
        ]
        return Direction(self.z + other.z, sums)  # type: ignore[arg-type]


class Conditions:
    """In units taken around `x`, where an entry of size `unit` counts as 1.

    Unless `lifted`, the kinks in users' code are left to autograd. If `elastic`, the conditions are
    those of the least squared excess over the limits, whatever it costs.
    """

    def __init__(
        self,
        problem: Problem,
        x: Tensor,
        unit: Tensor | Units,
        lifted: bool = True,
        elastic: bool = False,
    ) -> None:
        self.problem, self.region, engine = problem, problem.region, problem.engine
        given, unit = (unit, unit.length) if isinstance(unit, Units) else (None, unit)
        region, points = self.region, torch.cat([x[None], problem.around(x, unit)])
        self.scale = positive(problem.scale(x, unit))
        cost = self._cost(x, unit) if given is None else given.cost
        pairs = torch.full_like(cost, START.most_pairs)
        self.sizes, agents = problem.limits.sizes(points), torch.arange(len(cost), device=x.device)
        #: The agents' costs and own limits, and their domains' rows.
        self.functions, self.faces = [], []
        for source in engine.graphers(problem.sample):
            about, owners = source.about, agents[:-1][source.about.agents]
            limits = self.sizes.own[about.key], problem.limits.allowed_own.get(about.key, 0.0)
            self.functions.append(Function(source, owners, problem.rivals, *limits))
            self.faces.append(Faces(source.columns, owners, region.rows(about.members)))
            pairs[owners] = (
                min(source.rows, START.most_pairs) if source.rows > 1 else source.columns.shape[1]
            )
        self.units = Units(unit, cost, cost / pairs)
        #: About the largest gap, relative to the cost scale here, at an error of 1.
        self.gap_an_error = float((cost[:-1] / self.scale).max())
        self.shared = self.equalities = None
        if problem.limits.shared.count:
            self.shared = Function(
                problem.limits.shared, agents[-1:], None, self.sizes.shared[None], 0.0
            )
        if problem.limits.equalities is not None:
            everything = torch.arange(len(x), device=x.device)[None]
            self.equalities = Faces(everything, agents[-1:], [problem.limits.equalities], elastic)
        for function in [*self.functions, *([self.shared] if self.shared else [])]:
            function.elastic = elastic
            if lifted:
                function.find_kinks(points)
        self.bounds = Bounds(*region.box, region.owner)
        rest = [self.shared, self.equalities, self.bounds if len(self.bounds.columns) else None]
        self.terms: list[Term] = [*self.functions, *self.faces, *filter(None, rest)]
        self.free, self._tilt = region.box[0] < region.box[1], 0.0 if elastic else problem.tilt
        #: Whether an agent has a domain of the user's own, which only `Region.chart` describes.
        self.charted = not bool(region.known.all())
        #: A curvature that counts as 1.
        self.stiffness = cost[region.owner] / unit**2

    def _cost(self, x: Tensor, unit: Tensor) -> Tensor:
        problem = self.problem
        spread, least = problem.spread(x), self.scale
        if problem.limits.exist:  # their multipliers begin at about the cost over their size
            least = least.maximum(START.limits * problem.at_stake(x, START.far * unit))
        cost = torch.where(spread > self.scale, spread, least)
        return torch.cat([cost, cost.median()[None]])

    def begin(self, x: Tensor, mu: float) -> Point:
        """The point near `x`, inside the domains, whose duals are on the central path at mu."""
        x = self.region.inside(x, self.units.length, min(START.inside, mu))
        return self.at(x, [term.begin(x, self.units, mu) for term in self.terms])

    def at(self, z: Tensor, families: list[list[Pairs]]) -> Point:
        region, (length, cost, _) = self.region, self.units
        x = region.chart(z)
        found, gradient = [], self._tilt + torch.zeros_like(x)
        if self.charted:
            gradient += self.stiffness * (z - x) * ~region.known[region.owner]
        residuals = torch.zeros_like(cost)
        for term, mine in zip(self.terms, families, strict=True):
            found.append(term.at(x if isinstance(term, Function) else z, mine))
            gradient.index_add_(0, term.columns.flatten(), found[-1].gradient.flatten())
            for family, argument in zip(mine, found[-1].arguments, strict=True):
                missed = family.residual(argument).nan_to_num(torch.inf, torch.inf)
                residuals.scatter_reduce_(0, term.owners, missed, "amax")
        gradient = torch.where(self.free, gradient, 0)
        residuals[:-1] += region.norm(gradient * length) / cost[:-1]
        return Point(z, x, families, found, gradient, residuals)

    def pulled(self, point: Point, anchor: Point, damping: float) -> float:
        """The residual at `point` of the game in which a proximal term pulls toward `anchor`."""
        length, cost, _ = self.units
        gradients = point.gradient, point.gradient + damping * self.stiffness * (point.z - anchor.z)
        before, after = (self.region.norm(g * length) / cost[:-1] for g in gradients)
        return _root_mean_square(point.residuals + torch.nn.functional.pad(after - before, (0, 1)))

    def moved(self, point: Point, direction: Direction, lengths: Tensor) -> Point:
        """After a step whose length is given for each agent, and for what they share."""
        families = [
            [f.moved(d, lengths[term.owners]) for f, d in zip(mine, changes, strict=True)]
            for term, mine, changes in zip(
                self.terms, point.families, direction.families, strict=True
            )
        ]
        return self.at(torch.addcmul(point.z, lengths[self.region.owner], direction.z), families)
