"""What the engine hands out."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchrisk.risk.stacked import Measures, Weighed
from torchrisk.tensors import Index


class Costs(NamedTuple):
    """The costs of some agents, as one array. Agents with other numbers of samples come apart.

    Code that is given them treats all rows alike, and need not care which agents come together.
    """

    values: Tensor  # [points, agents, n]
    p: Tensor | None  # [agents or 1, n], or None for equally likely samples
    agents: Index  # picks these agents from a last dimension of N
    members: Sequence[int]  # the same, as numbers
    measures: Measures
    noisy: bool  # if not, n is 1
    key: int  # equal whenever the same agents come again, for keeping something about them

    def exact(self) -> Weighed:
        """Their risks, with the weights of a true subgradient."""
        return self.measures(self.values.detach(), self.p, exact=True)

    def weights_and_risk(self) -> tuple[Tensor, Tensor]:
        """The `Rule` with which `Engine.gradient` gives the risks' gradients, and the risks."""
        risk, _, weights = self.exact()
        return weights, risk


class Estimate(NamedTuple):
    """What the agents made of one episode."""

    gradient: Tensor  # [trials, D]
    risk: Tensor  # [trials, N]
    var: Tensor  # [trials, N]
    costs: Sequence[Costs]
