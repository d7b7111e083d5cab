"""A Kelly auction."""

from torch import Tensor
from torch.distributions import Uniform

import torchrisk as tr
from torchrisk.games.arguments import Numbers, named, number, numbers, risks, vector


class Bidder(tr.Agent):
    reserve: float

    def forward(self, bid: Tensor, others: tr.Others, value: Tensor) -> Tensor:
        return bid - value * (bid / (bid + others.sum() + self.reserve))


def kelly(
    alphas: Numbers = (0.6, 0.8, 1.0),
    values: Numbers = 10.0,
    budget: Numbers = 10.0,
    reserve: float = 0.5,
) -> tr.Game:
    """Bidders pay their bids, and share a resource of uncertain value in proportion to them.

    The whole resource is worth U(0, 2 value) to a bidder. The seller's own bid is `reserve`.
    `alphas` has each bidder's tail mass (0.6 is the worst 60 %).
    """
    if number("reserve", reserve) <= 0:
        raise tr.TorchriskError(f"reserve must be above 0, got {reserve}")
    names = named("bidder", len(numbers("alphas", alphas)))
    worths, budgets = numbers("values", values, names), numbers("budget", budget, names)
    if min(worths) <= 0:
        raise tr.TorchriskError(f"values must be above 0, got {values}")
    bidders = {}
    for name, risk, worth, most in zip(names, risks(names, alphas), worths, budgets, strict=True):
        value = Uniform(*vector([0, 2 * worth]))
        bidders[name] = Bidder(most / 4, tr.Box(0, most), value, risk)
        bidders[name].reserve = reserve
    return tr.Game(bidders)
