"""A game's KKT conditions as a sum of terms, and their residual at an iterate.

    stationarity:        each agent's Lagrangian has a gradient of zero in its own action;
    primal feasibility:  every limit and every kink's argument fits its slacks;
    complementarity:     every dual times its slack is `mu * unit`.

No potential is assumed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Cone, Tensors
from torchrisk.solving.kinks.function import Kinks, LiftedFunction
from torchrisk.solving.kinks.sites import find_kinks
from torchrisk.solving.problem.probes import moves_around
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.settings import STEP
from torchrisk.solving.terms.function import FunctionTerm, LimitsOf
from torchrisk.solving.terms.linear import Bounds, LinearRows
from torchrisk.solving.terms.term import Term, TermValue, Units

Item = TypeVar("Item")


class Variant(NamedTuple):
    """Which conditions are solved."""

    #: Whether kinks in users' code get duals. If not, they are left to autograd.
    lifted: bool = True
    #: Whether to ignore the costs, and minimise the limits' squared violations.
    feasibility: bool = False
    #: The weight of a Tikhonov term on the shared multipliers, which picks the smallest.
    tikhonov: float = 0.0


@dataclass
class Iterate:
    """The unknown `z` may lie outside a user's own domain, and `x` is its projection."""

    z: Tensor
    x: Tensor
    cones: Sequence[list[Cone]]  # for each term
    values: list[TermValue]
    gradient: Tensor  # of the Lagrangian
    #: `[N + 1]`: each agent's residual, and that of what they share, in their units.
    residuals: Tensor

    @cached_property
    def residual(self) -> float:
        return root_mean_square(self.residuals)

    @cached_property
    def mus(self) -> list[Tensor]:
        """Each agent's, for each cone with complementarity products."""
        return [cone.mu for cones in self.cones for cone in cones if cone.pairs]

    @cached_property
    def mu(self) -> float:
        return mean_mu(self.mus)

    @cached_property
    def largest_mu(self) -> float:
        """Among many agents, one that is nearly out of the market lags far behind the mean."""
        return max((float(mu.max()) for mu in self.mus), default=0.0)

    @cached_property
    def error(self) -> float:
        """The KKT error: mu plus the largest residual."""
        error = self.mu + float(self.residuals.max())
        return error if error >= 0 else torch.inf


def root_mean_square(values: Tensor) -> float:
    size = float(values.norm()) / len(values) ** 0.5
    return size if size >= 0 else torch.inf


def mean_mu(parts: Sequence[Tensor]) -> float:
    return sum(float(part.mean()) for part in parts) / len(parts) if parts else 0.0


class Direction(NamedTuple):
    z: Tensor
    cones: Sequence[list[Tensors]]  # the change of each state


class Conditions:
    """In these `units`. The kinks and the sizes of the limits are found around `x`."""

    #: Whether memory is so short that a path keeps neither earlier iterates nor their factors.
    has_chunks = False

    def __init__(self, problem: Problem, units: Units, x: Tensor, variant: Variant) -> None:
        self.problem = problem
        self.region = problem.region
        self.units = units
        self.variant = variant
        region, limits = self.region, problem.limits
        points = torch.cat([x[None], moves_around(region, x, units.length)])
        self.limit_sizes = limits.sizes(points) if limits.exist else None
        everyone = torch.arange(region.count + 1, device=x.device)
        #: For each `Costs.key`, those agents' risks and own limits, and their domains' rows.
        self.functions: list[FunctionTerm] = []
        self.domains: dict[int, LinearRows] = {}
        for key, (source, rows) in enumerate(
            zip(problem.sources, problem.domain_rows, strict=True)
        ):
            owners = everyone[:-1][source.about.agents]
            sizes = (
                x.new_zeros(len(owners), 0)
                if self.limit_sizes is None
                else self.limit_sizes.own[key]
            )
            own = LimitsOf(sizes, limits.allowed_own[key], self._relaxation(sizes, owners, 0.0))
            self.functions.append(self._function(source, owners, own, points, x, problem.rivals))
            if rows:
                self.domains[key] = LinearRows(source.columns, owners, rows, units)
        self.shared = self.equalities = None
        if self.limit_sizes is not None and limits.shared.count:
            sizes = self.limit_sizes.shared[None]
            shared = LimitsOf(sizes, 0.0, self._relaxation(sizes, everyone[-1:], variant.tikhonov))
            self.shared = self._function(limits.shared, everyone[-1:], shared, points, x, None)
        if self.limit_sizes is not None and limits.equalities is not None:
            sizes = self.limit_sizes.equalities[None]
            relaxation = self._relaxation(sizes, everyone[-1:], variant.tikhonov)
            columns, rows = limits.shared.columns, [limits.equalities]
            self.equalities = LinearRows(columns, everyone[-1:], rows, units, sizes, relaxation)
        bounds = Bounds(*region.box, region.owner, units)
        self.bounds = bounds if len(bounds.columns) else None
        #: The terms whose multipliers all agents share.
        self.shared_terms: list[Term] = [term for term in (self.shared, self.equalities) if term]
        self.terms: list[Term] = [*self.functions, *self.domains.values(), *self.shared_terms]
        self.terms += [self.bounds] if self.bounds else []
        #: `[D]`: whose each unknown is.
        self.owner = region.owner
        #: Whether agents take steps of their own lengths: if they are many, and share no limit.
        are_many = problem.is_crowd and (
            region.count > STEP.few_price_takers or not problem.engine.readers("total")
        )
        self.steps_apart = not self.shared_terms and (are_many or problem.rivals is not None)
        self.is_free = region.box[0] < region.box[1]
        #: Whether an agent has a domain of the user's own, which is known by its projection alone.
        self.has_normal_map = not bool(region.known.all())
        #: `[D]`: a gradient and a curvature that count as 1.
        self.gradient_unit = units.cost[region.owner] / units.length
        self.curvature_unit = self.gradient_unit / units.length

    def _relaxation(self, sizes: Tensor, owners: Tensor, tikhonov: float) -> Tensor | float:
        if self.variant.feasibility:
            return sizes**2 / self.units.cost[owners, None]
        return torch.full_like(sizes, tikhonov) if tikhonov else 0.0

    def _function(
        self,
        source: Any,
        owners: Tensor,
        limits: LimitsOf,
        points: Tensor,
        x: Tensor,
        rivals: Tensor | None,
    ) -> FunctionTerm:
        function = LiftedFunction(
            source, find_kinks(source, points, rivals) if self.variant.lifted else Kinks()
        )
        options = not self.variant.feasibility, self.has_chunks and source.about is not None
        return FunctionTerm(function, owners, limits, self.units, x, rivals, *options)

    def by_term(self, make: Callable[[int], Item]) -> Sequence[Item]:
        return [make(k) for k in range(len(self.terms))]

    def value_with_tape(self, iterate: Iterate, k: int) -> TermValue:
        """A term's value, with all that it needs to linearise itself."""
        return iterate.values[k]

    def _kept(self, term: Term, value: TermValue) -> TermValue:
        """What an iterate holds of a term's value."""
        return value

    def cones_of(self, iterate: Iterate, term: Term) -> list:
        return iterate.cones[self.terms.index(term)]

    def place_of_limits(self, iterate: Iterate, term: Term) -> tuple[int, int]:
        """The number of a term, and that of the cone of its limits, which is its last."""
        k = self.terms.index(term)
        return k, len(iterate.cones[k]) - 1

    def start(self, x: Tensor, mu: float) -> Iterate:
        """The iterate at `x` whose complementarity products are all on the central path at mu."""
        return self.at(x, self.by_term(lambda k: self.terms[k].start(x, mu)))

    def at(self, z: Tensor, cones: Sequence[list[Cone]]) -> Iterate:
        region, x, values = self.region, self.region.clip(z), []
        gradient = self.problem.price_gradient * (not self.variant.feasibility)
        if self.has_normal_map:
            gradient += self.curvature_unit * (z - x) * ~region.known[region.owner]
        residuals = torch.zeros_like(self.units.cost)
        for term, mine in zip(self.terms, cones, strict=True):
            value = term.at(x if isinstance(term, FunctionTerm) else z, mine)
            gradient.index_add_(0, term.columns.flatten(), value.gradient.flatten())
            for cone, argument in zip(mine, value.arguments, strict=True):
                residuals.scatter_reduce_(0, term.owners, cone.residual(argument), "amax")
            values.append(value := self._kept(term, value))  # the next term may need the memory
        gradient = torch.where(self.is_free, gradient, 0)
        residuals[:-1] += self.stationarity(gradient)
        return Iterate(z, x, cones, values, gradient, residuals)

    def stationarity(self, gradient: Tensor) -> Tensor:
        """`[N]`: the dual residual."""
        return self.region.norm(gradient / self.gradient_unit)

    def each_cone(
        self, iterate: Iterate, direction: Direction, lengths: Tensor
    ) -> Iterator[tuple[Cone, Tensors, Tensor]]:
        """Each cone, with its part of a direction and its agents' step lengths."""
        for term, *mine in zip(self.terms, iterate.cones, direction.cones, strict=True):
            for cone, change in zip(*mine, strict=True):
                yield cone, change, lengths.take(term.owners)

    def after_step(self, iterate: Iterate, direction: Direction, lengths: Tensor) -> Iterate:
        """`lengths`, `[N + 1]`, has one for each agent, and one for what they share."""

        def stepped(k: int) -> list[Cone]:
            pairs, length = (
                zip(iterate.cones[k], direction.cones[k], strict=True),
                lengths.take(self.terms[k].owners),
            )
            return self.terms[k].reconciled(
                [cone.stepped(change, length) for cone, change in pairs]
            )

        z = torch.addcmul(iterate.z, lengths.take(self.owner), direction.z)
        return self.at(z, self.by_term(stepped))
