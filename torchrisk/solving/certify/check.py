"""The final check, on which `solve`, `nash_gap` and a learner's gap all rest.

It recomputes everything from the user's game and the numbers of an `Answer`, and shares no state
with the search. Each test is written so that NaN fails it.
"""

import torch
from torch import Tensor

from torchrisk.solving.certify.answer import Answer
from torchrisk.solving.certify.bound import GapBound
from torchrisk.solving.certify.scale import cost_scale
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.settings import CERTIFY


class Certificate:
    """What holds of an answer. `bound` has each agent's gap, which `bound.tighten` can lower.

    Unless `trusts_duals`, no plane rests on the duals of kinks.
    """

    def __init__(
        self, problem: Problem, answer: Answer, tol: float, trusts_duals: bool = True
    ) -> None:
        self.problem, self.answer, self.x, self.tol = problem, answer, answer.x, tol
        x, prices = answer.x, answer.multipliers.equalities
        self.risks = problem.risks_at(x)
        self.price_gradient = problem.limits.price_gradient(
            prices if len(prices) else problem.prices
        )
        #: `[N]`: the risk plus what the agent pays at the prices.
        self.objective = self.risks.risk + problem.region.total(self.price_gradient * x)
        self.is_finite = all(
            bool(numbers.isfinite().all())
            for numbers in (x, self.objective, problem.limits.flat(answer.multipliers))
        )
        #: How far each action is outside its domain, as a share of its own terms.
        self.domain_excess = problem.region.excess(x.nan_to_num(0, 0, 0))
        self.domain_excess = self.domain_excess.nan_to_num(torch.inf, torch.inf)
        #: How far each limit and equality is missed, and that as a share of its own terms.
        self.missed_by = self.limit_excess = x[:0]
        charges = torch.zeros_like(self.objective)
        if problem.limits.exist:
            self.missed_by, terms = problem.limits.excess(x)
            self.limit_excess = torch.where(
                self.missed_by <= 0, 0, self.missed_by / problem.limits.flat(terms)
            )
            own = [(answer.multipliers.own[key] * sizes).sum(1) for key, sizes in terms.own.items()]
            charges = problem.engine.by_agent(own) + answer.multipliers.shared @ terms.shared
        worst = float(torch.cat([self.domain_excess, self.limit_excess]).max())
        #: The worst excess over its allowance, so that 1 is the most that passes.
        self.infeasibility = worst / max(min(tol, CERTIFY.excess), 64 * problem.eps)
        self.is_feasible = self.is_finite and self.infeasibility <= 1
        scale = cost_scale(problem, x, self.risks, self.price_gradient, charges, tol)
        self.scale = scale.nan_to_num(0, 0, 0)
        self.bound = GapBound(problem, answer, self.risks, self.price_gradient, trusts_duals)

    @property
    def is_proved(self) -> Tensor:
        """`[N]`: whether the gap over the whole domain is within the tolerance."""
        return self.bound.everywhere <= self.tol * self.scale

    @property
    def gap(self) -> Tensor:
        """`[N]`. Where it is not proved, it may cover only deviations as large as the action."""
        return torch.where(self.is_proved, self.bound.everywhere, self.bound.nearby)

    @property
    def relative_gap(self) -> Tensor:
        return torch.where(self.gap <= 0, 0, self.gap / self.scale).nan_to_num(torch.inf, torch.inf)

    @property
    def shortfall(self) -> float:
        """The factor by which the worst gap or limit misses its tolerance."""
        worst = max(float(self.relative_gap.max()) / self.tol, self.infeasibility)
        return worst if self.is_finite and worst >= 0 else torch.inf

    @property
    def converged(self) -> bool:
        return self.is_feasible and bool((self.gap <= self.tol * self.scale).all())
