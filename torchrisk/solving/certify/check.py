"""The final check, on which `solve`, `nash_gap` and a learner's gap all rest.

The risks and the constraints come from the user's own code. The bound and the markets' excesses
come from the reading and the numbers of an `Answer`, so the reading must agree with that code at
the answer. It shares no state with the search. NaN fails each test.
"""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.solving.certify.bound import Answer, Bound
from torchrisk.solving.certify.scale import cost_scale
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.form.weights import NodeWeights
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.model import Model
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.reading.sizes import terms_of

#: The most that a constraint may be missed by, as a share of its own terms.
EXCESS = 1e-9
_ROUNDINGS = 64  # or by so many rounding errors of the code that states it, if that is more
_TABLE_ROWS = 64  # that are enough to show how large a table's entries are
_LOST = 1e-12  # a constant below this share of its terms is within the rounding of a cost's scale


def _or_infinite(values: Array) -> Array:
    """With infinity in place of NaN, which then fails each test."""
    return np.where(np.isnan(values), np.inf, values)


def _allowance(tol: float, eps: Array | float) -> Array | float:
    return np.maximum(min(tol, EXCESS), _ROUNDINGS * eps)


class Violations:
    """How far the actions `x` are from meeting each of the model's stated constraints."""

    def __init__(self, model: Model, x: Tensor, sizes: Array | None = None) -> None:
        self._model = model
        sizes = model.sizes(model.variables_of(x))[1] if sizes is None else sizes
        self.missed_by = np.zeros(len(model.constraints))
        for key, values in (
            model.problem.limits.values(x).items() if model.problem.limits.exist else ()
        ):
            self.missed_by[model.places[key]] = np.nan_to_num(
                as_array(values), nan=np.inf, posinf=np.inf
            )
        self.missed_by = np.where(model.is_equality, np.abs(self.missed_by), self.missed_by)
        shares = np.nan_to_num(self.missed_by / terms_of(model.constraints, sizes), nan=np.inf)
        #: As a share of each one's terms.
        self.excess = np.where(self.missed_by <= 0, 0, shares)
        self.worst = float(self.excess.max(initial=0))

    def describe(self, k: int) -> str:
        key, rows = next((key, s) for key, s in self._model.places.items() if s.start <= k < s.stop)
        return self._model.problem.limits.describe(key, k - rows.start)


def _has_lost_constants(model: Model, values: Array, sizes: Array) -> bool:
    """Whether terms cancel inside some atoms, and are so large that all their constants vanish."""
    for block in model.graph.blocks:
        if largest := np.abs(block.arguments.constant).max(initial=0):
            terms = terms_of(block.arguments, sizes)
            if (np.maximum(np.abs(block.arguments.at(values)), largest) < _LOST * terms).any():
                return True
    return False


class Certificate:
    """What holds of an answer. Figures by agent are arrays `[N]`."""

    def __init__(
        self, form: StandardForm, weights: NodeWeights, answer: Answer, tol: float
    ) -> None:
        self.model, self.problem = model, problem = form.model, form.model.problem
        self.form, self.answer, self.tol = form, answer, tol
        self.bound = bound = Bound(form, weights, answer)
        #: The entries of the actions.
        self.x = x = model.entries_of(bound.x)
        self.risks = problem.risks_at(x)
        self.price_gradient = problem.price_gradient
        if problem.limits.has_equalities:
            self.price_gradient = problem.limits.price_gradient(self.multipliers("equalities"))
        #: The risk plus what the agent pays at the prices.
        self.objective = self.risks.risk + problem.region.total(self.price_gradient * x)
        self.is_finite = bool(
            self.objective.isfinite().all() and np.isfinite(bound.multipliers).all()
        )
        values, sizes = model.sizes(bound.x)
        self.violations = Violations(model, x, sizes)
        #: How far each action is outside its domain, as a share of its own terms.
        self.domain_excess = np.nan_to_num(
            as_array(problem.region.excess(x.nan_to_num(0, 0, 0))), nan=np.inf
        )
        #: The worst excess over its allowance, so that 1 is the most that passes.
        self.infeasibility = max(
            float(self.domain_excess.max()) / float(_allowance(tol, problem.eps)),
            float((self.violations.excess / _allowance(tol, model.constraint_eps)).max(initial=0)),
        )
        self.is_feasible = self.is_finite and self.infeasibility <= 1
        scale = cost_scale(problem, x, self.risks, self.price_gradient, tol)
        self.scale = as_array(scale.nan_to_num(0, 0, 0)).copy()
        self._bound_gains()
        self._check_markets()
        self.raise_gaps(self.gap + self._mismatch(sizes))
        if _has_lost_constants(model, values, sizes):
            self.raise_gaps(np.full(model.agents, np.inf))

    def _mismatch(self, sizes: Array) -> Array:
        """How far each agent's own code is from the reading at the answer, beyond rounding."""
        model, problem = self.model, self.problem
        paid = problem.region.total((self.price_gradient - problem.price_gradient) * self.x)
        difference = as_array(self.objective - paid) - self.bound.values[:-1]
        terms = terms_of(model.objective, sizes) + self._risk_terms(sizes)
        rounding = model.rounding * (as_array(self.risks.size) + terms)
        return _or_infinite(np.maximum(np.abs(difference) - rounding, 0))

    def _bound_gains(self) -> None:
        bound = self.bound
        # An objective of zero has no scale but the rounding of its Lagrangian.
        is_zero = np.abs(as_array(self.objective)) <= bound.most_rounded
        self.scale = np.maximum(self.scale, np.where(is_zero, 2 * bound.rounded / self.tol, 0))
        rounding = bound.rounded + 2 * self.problem.eps * as_array(self.risks.size)

        def gaps(by_owner: Array, by_row: Array) -> tuple[Array, Array]:
            """Each agent's gap, and the larger of that and the gaps of its nodes."""
            own, shared = by_owner[:-1], by_owner[-1]
            gap = _or_infinite(own + shared + rounding)
            return gap, np.maximum(gap, _or_infinite(by_row.max(1)))

        nearby, worst_nearby = gaps(bound.nearby, bound.nearby_by_row)
        #: The bound over the whole domain.
        self.everywhere, worst = gaps(bound.everywhere, bound.everywhere_by_row)
        #: Whether that is within the tolerance. If not, `gap` may cover only deviations as large
        #: as the action.
        self.covers_domain = worst <= self.tol * self.scale
        self.gap = np.where(self.covers_domain, self.everywhere, nearby)
        worst = np.where(self.covers_domain, worst, worst_nearby)
        self.relative_gap = np.where(worst <= 0, 0, _or_infinite(worst / self.scale))

    def _risk_terms(self, sizes: Array) -> Array:
        terms = np.zeros(self.model.agents)
        for risk in self.model.risks:
            of_rows = terms_of(risk.costs.rows, sizes).reshape(len(risk.agents), -1)
            if risk.costs.table is not None:
                of_rows = of_rows * np.abs(
                    risk.costs.table[:, :: 1 + risk.p.shape[1] // _TABLE_ROWS]
                ).max(1)
            terms[risk.agents] = of_rows.max(1, initial=0)
        return terms

    def _check_markets(self) -> None:
        """Each excess is within `tol` of its own volume, unless its price is on a bound."""
        model, bound, count = self.model, self.bound, len(self.model.low)
        self.uncleared = np.zeros(count)
        if not model.is_market.any() or self.problem.rivals is not None:
            return
        is_price, excess = model.is_market[model.owner], np.abs(bound.slope[:count])
        missed = np.where(is_price & ~bound.is_zero[:count] & (bound.room[:count] != 0), excess, 0)
        #: For each price, by what share of its volume it fails to clear its market.
        self.uncleared = np.where(
            missed == 0, 0, np.nan_to_num(missed / bound.terms[:count], nan=np.inf)
        )
        for i in np.flatnonzero(model.is_market):
            mine = model.owner == i
            level = np.abs(bound.x[mine]).mean() or self.answer.reach[:count][mine].mean()
            self.gap[i] = self.everywhere[i] = level * missed[mine].sum()
            self.scale[i] = level * bound.terms[:count][mine].sum()
            self.relative_gap[i] = self.uncleared[mine].max()
            self.covers_domain[i] = self.relative_gap[i] <= self.tol

    @cached_property
    def excess(self) -> Array:
        """For each variable that is a market's price, its excess; 0 where the market clears."""
        bound, count = self.bound, len(self.model.low)
        is_left = np.abs(bound.slope) > self.tol * bound.terms
        return np.where(is_left, -bound.slope / bound.variable_weights, 0)[:count]

    def raise_gaps(self, gains: Array) -> None:
        """To at least these, where a premise of the bound has failed."""
        is_larger = gains > self.gap
        self.gap, self.everywhere = np.maximum(self.gap, gains), np.maximum(self.everywhere, gains)
        self.relative_gap = np.where(
            is_larger, np.maximum(self.gap / self.scale, self.relative_gap), self.relative_gap
        )
        self.covers_domain &= self.relative_gap <= self.tol

    @property
    def reach(self) -> Tensor:
        """`[D]`: the size of each entry, within which it is probed."""
        sizes = self.problem.region.entry_sizes(self.x)
        return sizes.maximum(self.model.entries_of(self.answer.reach))

    @cached_property
    def _stated(self) -> Array:
        return self.form.stated(self.bound.multipliers, self.answer.multipliers, self.row_weights)

    @cached_property
    def row_weights(self) -> Array:
        """For each of the model's constraints, the weight of the scenario that it holds in."""
        model, weights = self.model, np.ones(len(self.model.constraints))
        if (
            model.tree.has_recourse
            and self.problem.engine.has_own_limits
            and not self.form.is_elastic
        ):
            by_row = model.row_weights[0] + self.answer.epsilon * model.row_weights[1]
            for risk, rows, _ in self.form.risks:
                by_row[risk.agents] += self.bound.multipliers[rows].reshape(len(risk.agents), -1)
            scenario = model.scenario_of_constraints
            has_one = scenario >= 0
            weights[has_one] = by_row[model.constraint_owner[has_one], scenario[has_one]]
        return weights

    def multipliers(self, key: Any) -> Tensor:
        """Those of the constraints in `Model.places[key]`, each given its scenario."""
        return torch.from_numpy(self._stated[self.model.places.get(key, slice(0))]).to(self.x)

    @property
    def shortfall(self) -> float:
        """The factor by which the worst gap or constraint misses its tolerance."""
        worst = max(float(self.relative_gap.max()) / self.tol, self.infeasibility)
        return worst if self.is_finite and worst >= 0 else np.inf

    @property
    def converged(self) -> bool:
        return self.shortfall <= 1

    @property
    def is_complete(self) -> bool:
        """It has converged, and each gap covers as much as its domain lets a bound cover."""
        region = self.problem.region
        return self.converged and bool(
            (self.covers_domain | ~(region.known | region.closed).cpu().numpy()).all()
        )
