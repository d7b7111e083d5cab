"""A CVaR over many samples, with duals for only a few (Portnoy and Koenker's preprocessing).

A pilot finds the answer roughly, on a random subsample. Only the band of rows whose costs are then
near the VaR keeps duals: those above get their full weight, and those below none. If one of those
turns out to be on the wrong side, the band is chosen again, and wider.
"""

import math

import torch
from torch import Tensor

from torchrisk.noise.seeds import generator
from torchrisk.solving.cones.cone import Cone
from torchrisk.solving.cones.tail import Tail
from torchrisk.solving.settings import SCREENING

_ROW_WORK = 40  # a row's duals take about as much work as so many entries of the action


class Screened(Tail):
    """A tail over `rows`, `[agents, 1, m]`. The other rows have `fixed_weights`."""

    rows: Tensor
    fixed_weights: Tensor
    all_caps: Tensor
    #: For a pilot, the mu at which its sampling error is reached; 0 for a band.
    last_mu: float
    #: The number of rows that the first band gets.
    band: int

    def _with_rows(self, rows: Tensor, fixed: Tensor, caps: Tensor, band: int) -> "Screened":
        self.rows, self.fixed_weights, self.all_caps = rows, fixed, caps
        self.band, self.last_mu = band, 0.0
        return self

    def _var(self, z: Tensor) -> Tensor:
        mine = z.gather(-1, self.rows)
        return (mine - self.above_var(mine))[..., :1]

    def ranks(self, z: Tensor, moves: Tensor) -> Tensor:
        """How far each row is above the VaR, in units of how much it `moves` with the actions."""
        squares = (moves - moves.mean(-1, keepdim=True)).square().mean(0)
        # A few random moves can miss a row, so each gets a share of the mean over all.
        sizes = (squares + squares.mean(-1, keepdim=True) / len(moves)).sqrt()
        return (z - self._var(z)) / torch.where(sizes > 0, sizes, 1)

    def misplaced(self, z: Tensor) -> float:
        """How much the rows on the wrong side of the VaR add to the CVaR, relative to its size."""
        excess = z - self._var(z)
        lost = torch.addcmul(
            self.all_caps * excess.clamp_min(0), self.fixed_weights, excess, value=-1
        )
        return float((lost.scatter_(-1, self.rows, 0).sum(-1, keepdim=True) / self.row_unit).max())

    def banded(self, z: Tensor, ranks: Tensor, mu: float, widening: float) -> Tail:
        """A tail over the rows whose `ranks` are around the VaR, `widening * band` of them."""
        if self.reference_price is None:
            return self._band(z, ranks, mu, widening)
        band = self._band(z, ranks, mu * self.reference_price / self.price, widening)
        return band.priced(self.price, self.reference_price)

    def _band(self, z: Tensor, ranks: Tensor, mu: Tensor | float, widening: float) -> Tail:
        n, count, caps = z.shape[-1], int(self.band * widening), self.all_caps
        if 2 * count > n:
            return Tail(z, self.size, self.row_unit, caps, mu)
        order = ranks.argsort(descending=True)
        sums = caps.gather(-1, order).cumsum(-1)
        middle = torch.searchsorted(sums, torch.ones_like(sums[..., :1]))
        first = (middle - count // 2).clamp(0, n - count)
        rows = order.gather(-1, first + torch.arange(count, device=z.device))
        is_above = torch.arange(n, device=z.device) < first
        fixed = torch.zeros_like(z).scatter_(-1, order, is_above.to(z)).mul_(caps)
        left = 1 - fixed.sum(-1, keepdim=True)
        band = Screened(
            z.gather(-1, rows), self.size, self.row_unit, caps.gather(-1, rows), mu, left
        )
        return band._with_rows(rows, fixed, caps, self.band)


def pilot(
    z: Tensor, size: Tensor, unit: Tensor, caps: Tensor, mu: Tensor | float, entries: int
) -> Tail:
    """A pilot for the argument `[agents, 1, n]`, or the whole tail where that would not pay."""
    n, caps = z.shape[-1], caps.expand_as(z)
    alpha = 1 / caps.sum(-1)
    thinner_side = float(torch.minimum(alpha, 1 - alpha).max())
    # A pilot of m rows misplaces about `doubt / sqrt(m)` rows. The two sizes are balanced.
    doubt = SCREENING.margin * n * math.sqrt(entries * thinner_side)
    m = int(max(doubt ** (2 / 3), SCREENING.least_rows / float(alpha.min())))
    band = max(int(2 * doubt / m**0.5), SCREENING.least_rows * entries)
    if SCREENING.gain * max(m, band) > n or z.numel() * (entries + _ROW_WORK) < SCREENING.work:
        return Tail(z, size, unit, caps, mu)
    order = torch.randperm(n, generator=generator("pilot"), device="cpu").to(z.device)
    sums = caps[..., order].cumsum(-1)
    marks = (torch.arange(m, dtype=z.dtype, device=z.device) + 0.5) / m * sums[..., -1:]
    rows = order[torch.searchsorted(sums, marks).clamp(max=n - 1)]
    tail = Screened(z.gather(-1, rows), size, unit, sums[..., -1:] / m, mu)
    tail._with_rows(rows, torch.zeros_like(z), caps, band)
    tail.last_mu = math.sqrt(entries / (m * min(float(alpha.min()), 0.5)))
    return tail


def rows_with_duals(cone: Cone, z: Tensor) -> Tensor:
    """The part of its whole argument that a cone has duals for."""
    return z.gather(-1, cone.rows) if isinstance(cone, Screened) else z


def all_duals(cone: Cone, values: Tensor | None = None) -> Tensor:
    """A cone's duals, or these values in their place, for its whole argument."""
    values = cone.dual if values is None else values
    if isinstance(cone, Screened):
        return cone.fixed_weights.scatter_add(-1, cone.rows, values)
    return values


def fixed_part(cone: Cone, z: Tensor) -> Tensor | float:
    """What the rows with fixed weights add to the cone's value."""
    return torch.linalg.vecdot(cone.fixed_weights, z) if isinstance(cone, Screened) else 0.0
