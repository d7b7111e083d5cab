"""The terms that come from users' functions: agents' risks and own limits, and the shared limits.

One backward pass gives the gradient of the Lagrangian. A kink that acts entry by entry keeps its
curvature inside autograd's graph. A CVaR and the limits become explicit rows of the KKT system.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import pull_backs
from torchrisk.risk.tail import column
from torchrisk.solving.cones.cone import Cone, Kink
from torchrisk.solving.cones.hinge import Hinge
from torchrisk.solving.cones.limits import Inequality
from torchrisk.solving.cones.screening import all_duals, fixed_part, pilot, rows_with_duals
from torchrisk.solving.cones.tail import Tail
from torchrisk.solving.kinks.function import Evaluation, LiftedFunction
from torchrisk.solving.settings import START, STEP
from torchrisk.solving.terms.coefficients import Coefficients
from torchrisk.solving.terms.epigraph import KinksInRows
from torchrisk.solving.terms.linearization import Linearizer, Tape
from torchrisk.solving.terms.term import Linearization, Term, TermValue, Units

_MOST_READ = 8  # times its own entries that an agent may read, for its CVaR to get explicit rows
_STEEP = 10.0  # all rows of a kink together weigh at most so many times the agent's cost unit
_NESTED = 0.3  # a kink in a limit that cannot be priced is this much sharper, for a tight limit


class LimitsOf(NamedTuple):
    """What is known of a function's limits, `[agents, m]` each."""

    sizes: Tensor
    allowed: Tensor | float = 0.0
    relaxation: Tensor | float = 0.0


class FunctionTerm(Term):
    """Its cones are the kinks in the user's code, then the CVaR of the costs if there is one, and
    last the limits if there are any.

    Its structure is taken at `x`. `rivals` are those of the `Problem`. If it `is_chunk` of a
    population, it keeps no graph and screens no rows.
    """

    def __init__(
        self,
        function: LiftedFunction,
        owners: Tensor,
        limits: LimitsOf,
        units: Units,
        x: Tensor,
        rivals: Tensor | None,
        has_costs: bool = True,
        is_chunk: bool = False,
    ) -> None:
        self._is_chunk = is_chunk
        self.function, self.source, self.kinks = function, function.source, function.kinks.lifted
        self.columns, self.owners, self._rivals = self.source.columns, owners, rivals
        self._limits, self._units, self._cost = limits, units, units.cost[owners, None]
        first, entries = function.with_unit_slopes(x, rivals), self.columns.shape[1]
        self._first: tuple[Tensor, Evaluation] | None = None if is_chunk else (x, first)
        self.has_limits = bool(first.limits.shape[1])
        # Explicit rows hold a derivative in all that is read, which must not be everything.
        self._reads_little = (
            first.graph.read is None or first.graph.read.shape[1] <= _MOST_READ * entries
        )
        self._split_risk(first.costs.detach(), has_costs)
        self._examine_kinks(first)
        self._linearizer = Linearizer(
            self.columns, self.source.work, units.length[self.columns], self._cost, is_chunk
        )

    def _split_risk(self, costs: Tensor, has_costs: bool) -> None:
        """The costs' weights are `mean_weights + tail_share * q`, where q are a tail's duals."""
        about, n = self.source.about, costs.shape[1]
        #: The place of that tail among the cones, or None if all agents minimise their mean.
        self.tail: int | None = None
        self.mean_weights = costs.new_full((1, n), has_costs / max(n, 1))
        if about is None or about.measures.custom or not has_costs:
            return
        p = self.mean_weights[:, :1] if about.p is None else about.p.to(costs)
        self.mean_weights = self._probabilities = p.expand(-1, n)
        alpha, share = (
            costs.new_zeros(len(costs), 1) + column(v, costs)
            for v in (about.measures.alpha, about.measures.share)
        )
        self.tail_share = share * (alpha < 1) * (n > 1)
        if bool(self.tail_share.any()):
            self.mean_weights, self.tail = (
                ((1 - self.tail_share) * p).expand(-1, n),
                len(self.kinks),
            )
            self._caps = (p / torch.where(alpha < 1, alpha, 0.5))[:, None]

    def _examine_kinks(self, first: Evaluation) -> None:
        """Find the kinks that the limits add up, and the complementarity product of each kink."""
        in_limits = pull_backs([first.limits], None, first.zeros, missing=None)
        in_costs = pull_backs([first.costs], None, first.zeros)
        hinges = {
            j: first.zeros[j]
            for j, kink in enumerate(self.kinks)
            if in_limits[j] is not None and issubclass(kink.site.kind, Hinge)
        }
        self.coefficients, self._kink_units = Coefficients(first.limits, hinges), []
        hinges_in_tail = [
            j
            for j, kink in enumerate(self.kinks)
            if self.tail is not None and issubclass(kink.site.kind, Hinge)
        ]
        self.in_rows = KinksInRows(first, hinges_in_tail)
        for j, (kink, adjoint) in enumerate(zip(self.kinks, in_costs, strict=True)):
            is_nested = in_limits[j] is not None and j not in self.coefficients.places
            # A steep penalty is rounded off over a shorter distance, or its slope would swamp all.
            steepness = adjoint.abs().nan_to_num(0, 0, 0) * adjoint.shape[1] / first.costs.shape[1]
            most = (_STEEP * self._cost / steepness).nan_to_num(torch.inf, torch.inf)
            self._kink_units.append(
                (kink.size * (_NESTED if is_nested else 1)).minimum(most[..., None])
            )

    def is_explicit(self, cone: Cone) -> bool:
        """Whether it becomes rows of the KKT system, as the limits and a single CVaR do."""
        if isinstance(cone, Tail):
            return cone.dual.shape[1] == 1 and self._reads_little
        return isinstance(cone, Inequality)

    def start(self, x: Tensor, mu: float) -> list[Cone]:
        is_first = self._first is not None and self._first[0] is x
        values = (
            self._first[1]
            if self._first and is_first
            else self.function.with_unit_slopes(x, self._rivals)
        )
        self._first, prices, references, last = None, {}, {}, list[Cone]()
        if self.has_limits:
            last = [limits := self._limits_cone(values.limits.detach(), mu)]
            prices, references = map(
                self.coefficients.prices, (limits.dual, limits.unit / limits.size)
            )
        tails = list[Any]()
        if self.tail is not None:
            costs, unit = values.costs.detach()[:, None], self._cost[:, None]
            tails = [self._kink_cone(Tail, costs, unit, unit, self._caps, mu)]
            prices |= self.in_rows.prices(self._weights_under(tails[0]))
            least = (
                torch.finfo(x.dtype).tiny ** 0.25
            )  # a row of probability 0 still has a tiny weight
            references |= self.in_rows.prices(self._probabilities.clamp_min(least))
        cones: list[Cone] = []
        for j, (kink, z, unit) in enumerate(
            zip(self.kinks, values.arguments, self._kink_units, strict=True)
        ):
            given = kink.site.kind, z.detach(), kink.size, unit, kink.caps
            if j in prices:
                price, usual = (torch.where(prices[j] > 0, v[j], 1) for v in (prices, references))
                cones.append(self._kink_cone(*given, mu * usual / price).priced(price, usual))
            else:
                cones.append(self._kink_cone(*given, mu))
        return cones + tails + last

    def _limits_cone(self, values: Tensor, mu: float) -> Inequality:
        kink_sizes = [self.kinks[j].size[..., 0] for j in self.coefficients.places]
        size = self._limits.sizes.maximum(self.coefficients.in_limits(kink_sizes))
        unit = self._units.product[self.owners, None]
        unit = unit.maximum(START.limits_weight * self._cost / values.shape[1])
        slack = (self._limits.allowed - values).maximum(START.inside * mu * size)
        return Inequality(slack, size, unit, mu, self._limits.relaxation)

    def _kink_cone(
        self, kind: type[Kink], z: Tensor, size: Tensor, unit: Tensor, caps: Tensor, mu: Any
    ) -> Any:
        # Kinks in each sample would cost as much as the rows that screening saves.
        in_each_sample = sum(kink.site.shape[0] for kink in self.kinks) >= z.shape[-1]
        may_screen = self._reads_little and not (in_each_sample or self.in_rows or self._is_chunk)
        if kind is Tail and z.shape[1] == 1 and may_screen:
            return pilot(z, size, unit, caps, mu, self.columns.shape[1])
        return kind(z, size, unit, caps, mu)

    def reconciled(self, cones: list[Any]) -> list[Cone]:
        prices = self.coefficients.prices(cones[-1].dual) if self.coefficients.places else {}
        if self.in_rows.places(cones):
            prices |= self.in_rows.prices(self.cost_weights(cones))
        return [cone.at_price(prices[j]) if j in prices else cone for j, cone in enumerate(cones)]

    def cost_weights(self, cones: Sequence[Cone]) -> Tensor:
        """`[agents or 1, n]`."""
        return self.mean_weights if self.tail is None else self._weights_under(cones[self.tail])

    def _weights_under(self, tail: Cone) -> Tensor:
        return torch.addcmul(self.mean_weights, self.tail_share, all_duals(tail)[:, 0])

    @torch.enable_grad()
    def at(self, x: Tensor, cones: Any) -> TermValue:
        """It also tells the `cones` what their next step depends on at `x`."""
        kinks, priced = cones[: len(self.kinks)], self.coefficients.places
        in_rows = self.in_rows.places(cones)
        slopes = [
            all_duals(cone, cone.slope if j in (*priced, *in_rows) else None)
            for j, cone in enumerate(kinks)
        ]
        curvatures = [None if self.is_explicit(cone) else cone.weight for cone in kinks]
        values = self.function(x, slopes, curvatures, self._rivals)
        epigraph = self.in_rows.at(values.costs, values.zeros)
        if in_rows:  # a row's cost falls as its weight rises, since its kinks then get sharper
            falls = epigraph.in_costs({j: cones[j].fall_with_price[..., 0] for j in in_rows})
            cones[self.tail] = cones[self.tail].relaxed(self.tail_share[..., None] * falls)
        arguments = list(values.arguments)
        arguments += [] if self.tail is None else [values.costs[:, None]]
        arguments += [values.limits - self._limits.allowed] if self.has_limits else []
        lagrangian = self._lagrangian(values.costs, arguments, cones, epigraph)
        gradient, *adjoints = pull_backs(
            [lagrangian], None, [values.graph.own, *values.zeros], create_graph=True
        )
        adjoints = [a.detach() for a in adjoints] + ([] if self.tail is None else [self.tail_share])
        for cone, adjoint in zip(kinks, adjoints, strict=False):
            if isinstance(cone, Hinge) and cone.price is None:
                sizes = adjoint.abs() * cone.size[..., 0]
                negligible = sizes < STEP.negligible * sizes.amax(1, True)
                cone.negligible = negligible[..., None] if bool(negligible.any()) else None
        seen = [rows_with_duals(cone, z.detach()) for cone, z in zip(cones, arguments, strict=True)]
        if priced:  # in a limit, a kink's slack stands for its value
            above_true = [
                cones[j].value_in_limit(seen[j])
                + fixed_part(cones[j], arguments[j].detach())
                - values.values[j]
                for j in priced
            ]
            seen[-1] = seen[-1] + self.coefficients.in_limits(above_true)
        if in_rows:  # and so it does in a row of the CVaR
            beyond = {j: cones[j].value_in_limit(seen[j]) - values.values[j] for j in in_rows}
            seen[len(kinks)] = seen[len(kinks)] + epigraph.in_costs(beyond)
        given = values.graph, values.costs, gradient, arguments, adjoints
        tape = Tape(*given, self.coefficients, epigraph)
        return TermValue(gradient.detach(), seen, tape)

    def _lagrangian(
        self,
        costs: Tensor,
        arguments: Sequence[Tensor],
        cones: Sequence[Any],
        epigraph: KinksInRows,
    ) -> Tensor:
        """`[agents]`. Only its first and second derivatives matter."""
        total = torch.linalg.vecdot(costs, weights := self.cost_weights(cones))
        prices = epigraph.adjoints(weights.detach()) if epigraph.places(cones) else {}
        if self.tail is not None and not self.is_explicit(tail := cones[self.tail]):
            change = arguments[self.tail] - arguments[self.tail].detach()
            curvature = Tail.quadratic_model(change, torch.zeros_like(change), tail.weight)
            total = total + (self.tail_share * curvature)[:, 0]
        if self.has_limits:
            total = total + torch.linalg.vecdot(arguments[-1], cones[-1].dual)
            prices |= self.coefficients.prices(cones[-1].dual)
        # The rows of the KKT system have a priced kink's `slope`, and the gradient its dual.
        for j, price in prices.items():
            z = rows_with_duals(cones[j], arguments[j])
            force = price * (cones[j].dual - cones[j].slope)
            total = total + (force * (z - z.detach())).sum((1, 2))
        return total

    def linearize(self, value: TermValue, cones: Sequence[Cone]) -> Linearization:
        explicit = [k for k, cone in enumerate(cones) if self.is_explicit(cone)]
        return self._linearizer(value.tape, cones, explicit)
