"""The river basin game of Krawczyk and Uryasev (2000)."""

from dataclasses import dataclass

import torch
from torch import Tensor

import torchrisk as tr
from torchrisk.games.arguments import Numbers, numbers, vector

_COSTS = {"mill1": (0.1, 0.01), "mill2": (0.12, 0.05), "mill3": (0.15, 0.01)}
_POLLUTION = [[3.25, 1.25, 4.125], [2.2915, 1.5625, 2.8125]]  # at each station, by each mill


class Mill(tr.Agent):
    c1: float
    c2: float

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        return (self.c1 + self.c2 * x) * x - (3 - 0.01 * (x + others.sum())) * x


@dataclass
class Excess:
    limits: list[float]

    def __call__(self, actions: dict[str, Tensor]) -> Tensor:
        x = torch.stack(list(actions.values()))
        return x.new_tensor(_POLLUTION) @ x - vector(self.limits).to(x)


def river_basin(limits: Numbers = 100.0) -> tr.Game:
    """Three mills share `limits` on the pollution at two stations downstream. It has no noise."""
    mills = {}
    for name, (c1, c2) in _COSTS.items():
        # At 300 the price is zero, so this bound never binds; it lets the answer be certified.
        mills[name] = Mill(1.0, tr.Box(0, 300))
        mills[name].c1, mills[name].c2 = c1, c2
    return tr.Game(mills, constraints=Excess(numbers("limits", limits, 2)))
