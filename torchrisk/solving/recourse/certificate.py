"""The final check of a game with recourse, from the user's functions and an answer's numbers.

Under weights w in its risk envelope and multipliers of at least 0, an agent's risk is at least
`sum_r w_r (J_r + multipliers_r · limits_r)` on its feasible set, and that is at least its tangent.
So its gain is at most

    (risk - sum_r w_r J_r)  +  sum_r w_r e_r  +  what the tangent gains in the first stage,

where e_r is how far row r's tangent is below its cost, plus what the tangent gains in that row's
recourse. The same terms bound what any label could gain by itself, by the mean of its e_r under its
conditional weights. So `max_r e_r` certifies every label, whatever its weight is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Costs
from torchrisk.solving.certify.planes import are_feasible, minorant
from torchrisk.solving.kinks.function import Evaluation, Kinks, LiftedFunction
from torchrisk.solving.recourse.problem import RowProblem
from torchrisk.solving.settings import CERTIFY, SCALING
from torchrisk.solving.terms.linear import row_values
from torchrisk.tensors import times, uneven

_IDLE_LIMIT = 0.01  # of its size in the units: the terms of a limit whose entries are all zero
_NUDGE = 1e-6  # the relative move that shows the terms of a slope or of a limit
_ZERO_POWER = 0.7  # of eps: a slope below this share of its terms, 1e-11, counts as zero
#: An agent that stays out has no scale of its own. It gets this share of what it would turn over at
#: the sizes of its entries, or of the largest turnover in the game if that is less.
_LEAST_SCALE = 0.03


class RowAnswer(NamedTuple):
    """The lists have an entry for each source."""

    entries: Tensor  # [n, D]
    weights: Tensor  # [N, n]
    kinks: Sequence[tuple[Kinks, Sequence[Tensor]]]
    multipliers: Sequence[Tensor]
    domain_duals: Sequence[Sequence[Tensor]]
    #: Hints: each entry's size, `[D]`, and each limit's.
    length: Tensor
    limit_sizes: Sequence[Tensor]


def evaluated(problem: RowProblem, entries: Tensor, rivals: Tensor) -> list[Evaluation]:
    """Each source's own functions, with no kink lifted."""
    x, others = entries.flatten(), rivals.flatten()
    return [LiftedFunction(source, Kinks())(x, [], None, others) for source in problem.sources]


def values_at(problem: RowProblem, entries: Tensor, rivals: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The costs `[N, n]`, and each source's limits `[n * members, m]`."""
    values = evaluated(problem, entries, rivals)
    return problem.by_agent([v.costs.detach() for v in values]), [v.limits.detach() for v in values]


class RowCertificate:
    """Each test is written so that NaN fails it. Figures by agent are `[N]`."""

    def __init__(self, problem: RowProblem, answer: RowAnswer, tol: float) -> None:
        self.problem, self.answer, self.tol, x = problem, answer, tol, answer.entries
        self._rivals = problem.rivals_at(x.flatten())
        self._nudged = (x * (1 + _NUDGE * (2 * uneven(x) - 3.5))).clamp(*problem.box)
        self.costs, self.limits = values_at(problem, x, self._rivals)
        self.risk, self.var, _ = (part[0] for part in problem.risks(self.costs))
        self._check_limits()
        self._bound_gains()

    def _check_limits(self) -> None:
        problem, answer = self.problem, self.answer
        nudged = values_at(problem, self._nudged, problem.rivals_at(self._nudged))[1]
        shares = []
        for values, moved, sizes in zip(self.limits, nudged, answer.limit_sizes, strict=True):
            shape = problem.rows, len(values) // problem.rows, values.shape[1]
            terms = ((moved - values).abs() / _NUDGE).view(shape)
            terms = terms.maximum(terms.mean(0)).view_as(values) + _IDLE_LIMIT * sizes
            shares.append(torch.nn.functional.pad(values / terms, (0, 1)).amax(1))
        #: `[N, n]`: how far an agent exceeds a limit or its domain, as a share of their terms.
        self.excess = problem.by_agent(shares).maximum(
            problem.region.excess(answer.entries.nan_to_num(0, 0, 0)).T
        )
        allowed = max(min(self.tol, CERTIFY.excess), 64 * problem.eps)
        self.is_feasible = (self.excess <= allowed).all(1)
        self.infeasibility = float(self.excess.nan_to_num(torch.inf, torch.inf).max()) / allowed

    def _planes(self, entries: Tensor, priced: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's tangent: heights and validity `[N, n]`, and slopes `[n, D]`.

        Unless `priced`, it is that of the cost alone.
        """
        problem, answer, x = self.problem, self.answer, entries.flatten()
        heights, valid, slope = [], [], torch.zeros_like(x)
        for k, source in enumerate(problem.sources):
            multipliers = answer.multipliers[k] * priced
            height, own, is_valid = minorant(
                source, answer.kinks[k], x, problem.rivals_at(x), 1.0, multipliers, 0.0
            )
            for limit, dual in zip(problem.domain_rows[k], answer.domain_duals[k], strict=True):
                dual = priced * (dual if limit.kind == "equal" else dual.clamp_min(0))
                values, gradients = row_values(limit, x[source.columns])
                height, own = height + (dual * values).sum(1), own + times(gradients.mT, dual)
            slope[source.columns] = own
            heights.append(height)
            valid.append(is_valid)
        return problem.by_agent(heights), problem.by_agent(valid), slope.view_as(entries)

    def _bound_gains(self) -> None:
        problem, answer, region, x = (
            self.problem,
            self.answer,
            self.problem.region,
            self.answer.entries,
        )
        weights = answer.weights / answer.weights.sum(1, True)
        conditional = problem.conditional(weights)[0]

        def given_label(values: Tensor) -> Tensor:
            return problem.total(conditional * values)[problem.unknown]

        height, is_valid, by_row = self._planes(x, True)
        of_cost, moved = self._planes(x, False)[2], self._planes(self._nudged, True)[2]
        terms = of_cost.abs() + (by_row - of_cost).abs() + (moved - by_row).abs() / _NUDGE
        #: `[n, D]`: each unknown's slope given its label, and the size of the terms in that.
        self.slope, terms = given_label(by_row), given_label(terms.nan_to_num(0, 0, 0))
        low, high = problem.box[0].maximum(region.hull[0]), problem.box[1].minimum(region.hull[1])
        room, steepness = torch.where(self.slope > 0, x - low, high - x).abs(), self.slope.abs()
        nearby = steepness * room.minimum(x.abs().maximum(answer.length))
        rounding = problem.eps**_ZERO_POWER * terms.maximum(problem.p @ terms)
        is_zero = (steepness <= rounding) | problem.is_market[region.owner]
        envelope = Costs(self.costs, problem.p[None], slice(None), (), problem.measures, True, 0)
        is_valid = is_valid.all(1) & are_feasible(weights, envelope)
        below = (self.costs - height).abs() + 4 * problem.eps * self.costs.abs()
        tail = (self.risk - (weights * self.costs).sum(1)).abs()

        def bounds(gains: Tensor) -> Tensor:
            """`[2, N]`: on the gain of the whole plan, and on that of any one label."""
            of_rows = below + region.total(torch.where(problem.is_first, 0, gains)).T
            first = region.total(torch.where(problem.is_first, gains[0], 0))
            both = torch.stack([tail + (weights * of_rows).sum(1) + first, of_rows.amax(1)])
            return torch.where(is_valid, both, torch.inf).nan_to_num(torch.inf, torch.inf)

        self.scale = self._cost_scale(weights, of_cost, terms)
        near, whole = bounds(nearby), bounds(torch.where(is_zero, nearby, steepness * room))
        #: Whether the bounds over the whole domain are within the tolerance.
        self.is_proved = whole.amax(0) <= self.tol * self.scale
        #: Where it is not proved, these cover only deviations as large as the action.
        self.gap, self.label_gap = torch.where(self.is_proved, whole, near)
        self.relative_gap = self.gap.maximum(self.label_gap)
        self.relative_gap = torch.where(self.relative_gap <= 0, 0, self.relative_gap / self.scale)
        self._check_markets(terms, room)
        self.relative_gap = self.relative_gap.nan_to_num(torch.inf, torch.inf)

    def _cost_scale(self, weights: Tensor, slopes: Tensor, sizes: Tensor) -> Tensor:
        """The terms `|x_j dJ/dx_j|` of an agent's costs, since a price taker's objective is zero.

        At a smooth minimum those vanish, and it is the change under moves of half of each entry, or
        the objective if that is less. An option that is not used has no part in either.
        """
        problem, x = self.problem, self.answer.entries
        blend = (weights + problem.p) / 2
        moved = (
            values_at(problem, (x * k).clamp(*problem.box), self._rivals)[0] for k in (0.5, 1.5)
        )
        changes = torch.stack([(blend * (costs - self.costs).abs()).sum(1) for costs in moved])
        change = torch.where(changes > 0, changes, torch.inf).amin(0).nan_to_num(0, 0, 0)
        terms = (blend * problem.region.total((slopes * x).abs()).T).sum(1).nan_to_num(0, 0, 0)
        scale = terms.maximum(change.minimum(self.risk.abs()))
        largest = (scale * ~problem.is_market).max()
        taking_part = problem.region.total(problem.p @ sizes * self.answer.length)
        return scale.maximum(
            _LEAST_SCALE * taking_part.minimum(largest if largest > 0 else taking_part)
        ).nan_to_num(0, 0, 0)

    def _check_markets(self, terms: Tensor, room: Tensor) -> None:
        """Each excess is within `tol` of its terms, unless its price is that near its bound."""
        problem, region, x = self.problem, self.problem.region, self.answer.entries

        def mean(values: Tensor) -> Tensor:
            return (region.total(problem.p @ values) / region.total(torch.ones_like(x[0])))[
                region.owner
            ]

        level = torch.where(mean(x.abs()) > 0, mean(x.abs()), self.answer.length)
        volume = (
            (terms - self.slope.abs())
            .maximum(problem.p @ terms / 10)
            .maximum(mean(terms) / SCALING.ratio)
        )
        missed = self.slope.abs() * (room / level).clamp(max=1)
        #: `[n, D]`: by what share of its terms each price fails to clear its market.
        self.uncleared = torch.where(
            problem.is_market[region.owner] & (missed != 0), missed / volume, 0
        )
        for i in problem.is_market.nonzero()[:, 0].tolist():
            span = problem.engine.layout.span(i)
            self.relative_gap[i] = self.uncleared[:, span].max()
            self.gap[i] = problem.p @ (missed * level)[:, span].sum(1)
            self.scale[i] = problem.p @ (volume * level)[:, span].sum(1)
            self.is_proved[i] = self.relative_gap[i] <= self.tol

    @property
    def shortfall(self) -> float:
        """The factor by which the worst gap or limit misses its tolerance."""
        return max(float(self.relative_gap.max()) / self.tol, self.infeasibility)

    @property
    def converged(self) -> bool:
        return self.shortfall <= 1

    @property
    def is_complete(self) -> bool:
        return self.converged and bool(self.is_proved.all())
