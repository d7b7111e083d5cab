"""The paper's first baseline: Algorithm 1 with the true VaR."""

from dataclasses import dataclass

import torch

from torchrisk.engine.engine import Estimate
from torchrisk.engine.group import cost, true_var
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.learner import Play, State
from torchrisk.pickles import public
from torchrisk.risk.tail import mask_weights


@public
@dataclass(frozen=True)
class UnbiasedFirstOrder(FirstOrder):
    """`FirstOrder` with the weights `1{J_k >= VaR} / (alpha n)` at the true VaR.

    Each agent gives that through its method `true_var(x, others)`.
    """

    name = "unbiased"
    methods = (cost, true_var)

    def init(self, play: Play) -> State:
        play.batch.require_cvar("UnbiasedFirstOrder")
        return super().init(play)

    def _estimate(self, play: Play, state: State, samples: list) -> Estimate:
        x, parts = state["x"], []
        for g, (group, xi) in enumerate(zip(play.batch.groups, samples, strict=True)):
            with torch.no_grad():
                var = group.call(true_var, group.own(x), x, xi[:, :, :1])
            run = play.batch.begin(g, x, xi)
            costs = next(run)
            tail = mask_weights(costs, var, group.measures.alpha, None)
            risk, var, weights = group.measures.blend(costs, var, tail, None)
            parts.append((run.send(weights), risk, var, costs))
        return play.batch.combine(parts)
