"""What a change of the costs, or of a measure's parameters, does to a composite risk.

A parameter moves the value and the slopes of each application of a measure. The solver carries
both through the graph, and autograd has only to differentiate that one measure.
"""

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Costs, pull_backs
from torchrisk.risk.base import Evaluator, RiskMeasure
from torchrisk.risk.measures import CVaR
from torchrisk.solving.ipm.layers import CVaRLayer
from torchrisk.solving.reading.measures import risks_of
from torchrisk.solving.sensitivity.response import Adjoint, Change, Response
from torchrisk.solving.sensitivity.risks import Weights
from torchrisk.tensors import change_of


class CompositeChanges(Evaluator):
    """Those of one group, whose `costs` are `[agents, n]`."""

    def __init__(self, response: Response, about: Costs, costs: Tensor) -> None:
        firsts = [cone.risk.agents[0] for cone in response.composites]
        self._number = k = firsts.index(about.members[0])
        self._cone = cone = response.composites[k]
        self._calls = iter(cone.graph.calls)
        self.weights = Weights(torch.from_numpy(cone.weights).to(costs), None, np.zeros(0, int))
        self.changes = [Change(costs, lambda adjoint: cone.graph.by_row(adjoint.composites[k][1]))]
        #: `[agents]`: zeros with the derivatives of the risks at fixed costs.
        self.of_measure = costs.new_zeros(len(costs))
        risks_of(self, about.measures, costs.detach(), about.p)

    def apply(self, measure: RiskMeasure, costs: Tensor, p: Tensor | None) -> Tensor:
        (inputs, outputs), k, graph = next(self._calls), self._number, self._cone.graph
        value, weights = super().apply(measure, costs, p), self._cone.linearised.weights[outputs]
        if not value.requires_grad:
            return value
        leaf = costs.clone().requires_grad_()
        slopes = pull_backs(
            [super().apply(measure, leaf, p).sum()], None, [leaf], create_graph=True
        )

        def of_slopes(adjoint: Adjoint) -> np.ndarray:
            changes = adjoint.composites[k][0]
            moves = changes[inputs]
            if type(measure) is CVaR:
                is_at_var = (costs == measure._tail(costs, p).var).cpu().numpy()
                of_var = self._changes_of_vars(changes)[outputs][..., None]
                moves = np.where(is_at_var & ~np.isnan(of_var), of_var, moves)
            return np.asarray(weights)[..., None] * moves

        def of_value(adjoint: Adjoint) -> np.ndarray:
            return np.asarray(adjoint.composites[k][1][outputs])

        self.changes += [Change(slopes[0], of_slopes), Change(value, of_value)]
        agents = torch.as_tensor(graph.agent[outputs], device=costs.device).flatten()
        moved = (change_of(value) * value.new_tensor(weights)).flatten()
        self.of_measure = self.of_measure.index_add(0, agents, moved)
        return value.detach()

    def _changes_of_vars(self, changes: np.ndarray) -> np.ndarray:
        """By a CVaR's symbol, that of its VaR; or NaN, if no row is near that.

        Autograd would take that of one row, while a smoothed tail shares it among many.
        """
        graph, found = self._cone.graph, np.full(len(changes), np.nan)
        for b, layer in enumerate(self._cone.layers):
            if isinstance(layer, CVaRLayer):
                ((stiffness, gain),) = layer.hessian.low_rank
                means = np.vecdot(stiffness, graph.changes(b, changes)) * gain[:, 0]
                found[graph.blocks[b].results] = np.where(gain[:, 0] > 0, means, np.nan)
        return found
