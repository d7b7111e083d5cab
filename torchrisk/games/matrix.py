"""A zero-sum matrix game whose payoffs are uncertain."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

import torchrisk as tr
from torchrisk.games.arguments import Numbers, number, risks
from torchrisk.tensors import as_float

#: Rock, paper and scissors, with unequal stakes.
_LOSSES = ((0.0, 1.0, -2.0), (-1.0, 0.0, 3.0), (2.0, -3.0, 0.0))


class Player(tr.Agent):
    losses: Tensor  # [own moves, the rival's moves]
    rival: str

    def forward(self, mix: Tensor, others: tr.Others, shocks: Tensor) -> Tensor:
        if self.rival == "row":
            shocks = -shocks.mT
        return (self.losses + shocks) @ others[self.rival] @ mix


def matrix(losses: Any = _LOSSES, alphas: Numbers = (0.5, 0.8), noise: float = 0.3) -> tr.Game:
    """Two players mix their moves in a zero-sum game with uncertain payoffs.

    The row player pays the column player `x · (losses + shocks) y`, where each shock is normal
    with the standard deviation `noise`. Both see the same shocks. `alphas` has each player's tail
    mass. Gradient play circles here, and `Optimistic` converges.
    """
    table = as_float("losses", losses).double()
    if table.ndim != 2 or not table.numel() or not bool(table.isfinite().all()):
        raise tr.TorchriskError(
            f"losses must be a table of finite numbers, got one of shape {list(table.shape)}"
        )
    if (spread := number("noise", noise)) < 0:
        raise tr.TorchriskError(f"noise must be at least 0, got {noise}")
    zeros = torch.zeros(table.shape, dtype=torch.float64, device="cpu")
    shocks = Normal(zeros, zeros + spread) if spread else tr.Scenarios(zeros[None])
    names, players = ["row", "column"], {}
    sides = zip(names, names[::-1], (table, -table.T), risks(names, alphas), strict=True)
    for name, rival, own, risk in sides:
        players[name] = Player([1 / len(own)] * len(own), tr.Simplex(), shocks, risk)
        players[name].losses, players[name].rival = own, rival
    return tr.Game(players, common_noise=True)
