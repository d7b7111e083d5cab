"""From an iterate to an answer: plain numbers that the final check can judge.

An iterate is strictly inside its bounds, and has no multiplier that is exactly zero. An agent that
stays out of a market has an objective of zero, and is certified only if it is exactly out. So an
answer is *purified*: entries go onto their active bounds, and inactive multipliers to zero.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchrisk.memory import off_heap
from torchrisk.solving.certify.answer import Answer, Witness
from torchrisk.solving.cones.cone import Cone
from torchrisk.solving.cones.hinge import Hinge
from torchrisk.solving.cones.limits import Inequality
from torchrisk.solving.cones.screening import all_duals
from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.newton import Newton
from torchrisk.solving.ipm.path import Path
from torchrisk.solving.kkt.blocks import Block
from torchrisk.solving.problem.limits import ByLimit
from torchrisk.solving.settings import STEP
from torchrisk.solving.terms.term import Term


class Candidate:
    """Nothing is worked out until it is asked for. `is_last` marks the best of an ended path."""

    def __init__(self, path: Path, iterate: Iterate, is_last: bool = False) -> None:
        self.conditions, self._newton, self.history = path.conditions, path.newton, path.history
        self._regularization = path.regularization
        self.problem, self.iterate, self.is_last = path.conditions.problem, iterate, is_last
        self.error, self.is_best = iterate.error, iterate is path.best
        self.is_accurate = self.error < self.problem.accurate_error

    @property
    def newton(self) -> Newton | None:
        """The equations of the step that led here; or where those were not kept, of the next."""
        if self.conditions.has_chunks:
            return Newton(self.conditions, self.iterate, self._regularization)
        return self._newton

    def function_blocks(self) -> list[Block]:
        """The derivatives of the agents' gradients, from the same equations."""
        return [] if (newton := self.newton) is None else newton.function_blocks

    def cones(self, term: Term) -> list:
        return self.conditions.cones_of(self.iterate, term)

    def answers(self) -> Iterator[Answer]:
        """The purified answer; and near the end of a path, that answer rounded further."""
        yield self.answer(self._purified)
        if self.is_accurate or self.is_last:
            touching = self._on_bounds(min(self.iterate.mu, 1) ** 0.5)
            is_early = self.problem.is_crowd and not self.is_last
            differing = float((touching != self._purified).double().mean())
            if differing > STEP.rare * is_early:
                yield self.answer(touching)
            x, prices = touching if is_early else self._rounded(touching), self._rounded_prices()
            if not torch.equal(prices, self.multipliers.equalities):
                yield self.answer(self._purified, prices)
            if not torch.equal(x, touching):
                yield self.answer(x, prices)

    def cautious_answers(self) -> Iterator[Answer]:
        """For where the purified one misses a limit, or has a cost that is not finite."""
        region = self.problem.region
        if not torch.equal(inner := region.tidy(self.iterate.x), self._purified):
            yield self.answer(inner)
        if self.is_accurate and not torch.equal(
            mended := region.mend(self._purified), self._purified
        ):
            yield self.answer(mended)

    def answer(self, x: Tensor, prices: Tensor | None = None) -> Answer:
        multipliers = (
            self.multipliers if prices is None else self.multipliers._replace(equalities=prices)
        )
        witnesses = [self._witness, self._purified_witness._replace(at=x)]
        return Answer(x, multipliers, witnesses, self.conditions.units.length, self.error)

    @cached_property
    def _purified(self) -> Tensor:
        """A slack is about mu where its bound is active, and its root where that only touches.

        Among very many agents, some are always that near a bound without touching it.
        """
        return self._on_bounds(1.0 if self.problem.is_crowd else min(self.iterate.mu, 1) ** 0.5)

    def _on_bounds(self, margin: float) -> Tensor:
        """A bound counts as active if `margin * dual > slack`, in their units."""
        conditions, x = self.conditions, self.iterate.x
        if (bounds := conditions.bounds) is not None:
            weight = self.cones(bounds)[0].weight * margin
            is_active = (weight > conditions.curvature_unit[bounds.columns])[:, 0]
            beyond = torch.inf * bounds.sign[is_active, 0]
            x = x.index_put((bounds.columns[is_active, 0],), beyond)
        return conditions.region.tidy(x)

    def _rounded(self, x: Tensor) -> Tensor:
        """Where a bound only touches, or the answer is zero, entries near it as a root of mu."""
        region = self.problem.region
        length = self.conditions.units.length
        low, high = self.problem.region.box
        near = self.error**0.4 * length
        x = torch.where(x - low < near, low, torch.where(high - x < near, high, x))
        is_idle = (region.norm(x / length) < self.error**0.2)[region.owner]
        return region.tidy(torch.where((x.abs() < near) | is_idle, 0, x))

    def _rounded_prices(self) -> Tensor:
        prices, sizes = self.multipliers.equalities, self.conditions.limit_sizes
        if sizes is None:
            return prices
        return prices * (
            (prices * sizes.equalities).abs() > self.error**0.4 * self.conditions.units.cost.min()
        )

    @cached_property
    def multipliers(self) -> ByLimit:
        return self._witness.multipliers

    @cached_property
    def _witness(self) -> Witness:
        return self._duals(purified=False)

    @cached_property
    def _purified_witness(self) -> Witness:
        return self._duals(purified=True)

    @cached_property
    def _weights(self) -> list[Tensor]:
        kept = off_heap if self.conditions.has_chunks else lambda weights: weights
        return [
            kept(term.cost_weights(self.cones(term))).expand(len(term.owners), -1)[None]
            for term in self.conditions.functions
        ]

    def _duals(self, purified: bool) -> Witness:
        conditions, none = self.conditions, self.iterate.x[:0]

        def duals(term: Term) -> list[Tensor]:
            cost = conditions.units.cost[term.owners, None]
            return [
                _purified_duals(cone, cost) if purified else all_duals(cone)
                for cone in self.cones(term)
            ]

        weights, own, kinks = {}, {}, {}
        for key, term in enumerate(conditions.functions):
            mine = duals(term)
            kinks[key] = term.function.kinks, mine[: len(term.kinks)]
            own[key] = mine[-1] if term.has_limits else none.view(len(term.owners), 0)
            if not term.source.about.measures.custom:
                weights[key] = self._weights[key]
        shared = prices = none
        if conditions.shared is not None:
            *mine, (shared,) = duals(conditions.shared)
            kinks[conditions.shared.source.key] = conditions.shared.function.kinks, mine
        if conditions.equalities is not None:
            prices = self.cones(conditions.equalities)[0].dual[0]
        rows = {key: duals(term) for key, term in conditions.domains.items()}
        return Witness(self.iterate.x, weights, ByLimit(own, shared, prices), kinks, rows)


def _purified_duals(cone: Cone, cost: Tensor) -> Tensor:
    """Of each complementary pair, the one that is smaller in its units is taken to be zero."""
    if isinstance(cone, Inequality):
        return cone.dual * (cone.dual * cone.size / cost > cone.slack / cone.size)
    if type(cone) is Hinge:
        q, (above, below) = cone.dual, (slack / cone.size for slack in cone.state[2:])
        return torch.where(q < below, 0, torch.where(1 - q < above, 1, q))
    return all_duals(cone)
