"""The paper's first baseline: Algorithm 1 with the true VaR."""

from dataclasses import dataclass

from torchrisk.engine import Costs, Estimate
from torchrisk.learning.algorithm import Context
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.state import State
from torchrisk.model.agent import cost, true_var
from torchrisk.risk.stacked import Weighed
from torchrisk.risk.tail import mask_weights


@dataclass(frozen=True)
class UnbiasedFirstOrder(FirstOrder):
    """`FirstOrder` with the weights `1{J_k >= VaR} / (alpha n)` at the true VaR.

    Each agent gives that through its method `true_var(x, others)`.
    """

    name = "unbiased"
    methods = (cost, true_var)

    def init(self, context: Context) -> State:
        context.engine.require_cvar("UnbiasedFirstOrder")
        return super().init(context)

    def _estimate(self, context: Context, state: State, samples: list) -> Estimate:
        true = context.engine.true_vars(state["x"], samples)

        def weigh(costs: Costs) -> Weighed:
            var = true[:, costs.agents, None]
            tail = mask_weights(costs.values, var, costs.measures.alpha, None)
            return costs.measures.blend(costs.values, var, tail, None)

        return context.estimate(state, samples, weigh)
