"""A CVaR over many samples, with duals for only a few (Portnoy and Koenker's preprocessing).

A pilot finds the answer roughly, on a random subsample. Only the rows whose costs are then near the
VaR stay in play: those above get their full weight, and those below none. If one of those turns out
to be on the wrong side, the band is widened.
"""

import math

import torch
from torch import Tensor

from torchrisk.noise.seeds import generator
from torchrisk.solving.kink_duals import Tail
from torchrisk.solving.pairs import Pairs
from torchrisk.solving.settings import SCREENING


class Screened(Tail):
    """A tail over `rows`, `[agents, 1, m]`. The other rows have the fixed `weights`."""

    rows: Tensor
    weights: Tensor
    all_caps: Tensor
    #: For a pilot, the mu at which its sampling error is reached; 0 for a band.
    until: float
    band: int


def _screened(like: tuple, rows: Tensor, caps: Tensor, weights: Tensor, until: float) -> Screened:
    z, size, all_caps, mu, band = like
    family = Screened(z.gather(-1, rows), size, caps, mu, 1 - weights.sum(-1, keepdim=True))
    family.rows, family.weights, family.all_caps = rows, weights, all_caps
    family.until, family.band = until, band
    return family


def begin(z: Tensor, size: Tensor, caps: Tensor, mu: Tensor | float, entries: int) -> Tail:
    """A pilot for the argument `[agents, 1, n]`, or the whole tail where that would not pay."""
    n, caps = z.shape[-1], caps.expand_as(z)
    alpha = 1 / caps.sum(-1)
    thin = torch.minimum(alpha, 1 - alpha)
    # A pilot of m rows misplaces a share sqrt(entries * thin / m) of all; balance the two sizes.
    doubt = SCREENING.margin * n * math.sqrt(entries * float(thin.max()))
    m = int(max(doubt ** (2 / 3), SCREENING.tail_rows / float(alpha.min())))
    band = max(int(2 * doubt / m**0.5), SCREENING.band_an_entry * entries)
    if (
        SCREENING.gain * max(m, band) > n
        or z.numel() * (entries + SCREENING.row_work) < SCREENING.work
    ):
        return Tail(z, size, caps, mu)
    order = torch.randperm(n, generator=generator("pilot")).to(z.device)
    sums = caps[..., order].cumsum(-1)
    marks = (torch.arange(m).to(z) + 0.5) / m * sums[..., -1:]
    rows = order[torch.searchsorted(sums, marks).clamp(max=n - 1)]
    until = SCREENING.switch * math.sqrt(entries / (m * min(float(alpha.min()), 0.5)))
    return _screened(
        (z, size, caps, mu, band), rows, sums[..., -1:] / m, torch.zeros_like(z), until
    )


def ranks(family: Screened, z: Tensor, moves: Tensor) -> Tensor:
    """How far each row is above the VaR, in units of how much it `moves` with the actions."""
    sizes = (moves - moves.mean(-1, keepdim=True)).square().mean(0)
    sizes = (sizes + SCREENING.floor * sizes.mean(-1, keepdim=True)).sqrt()
    return (z.detach() - _var(family, z.detach())) / torch.where(sizes > 0, sizes, 1)


def _var(family: Screened, z: Tensor) -> Tensor:
    mine = z.gather(-1, family.rows)
    return (mine - family.excess(mine))[..., :1]


def banded(family: Screened, z: Tensor, ranks: Tensor, mu: float, widen: float) -> Tail:
    """The rows whose `ranks` are around the VaR: `widen` times as many as the pilot asked for."""
    if family.price is None or family.reference is None:
        return _band(family, z, ranks, mu, widen)
    found = _band(family, z, ranks, mu * family.reference / family.price, widen)
    return found.priced(family.price, family.reference)


def _band(family: Screened, z: Tensor, ranks: Tensor, mu: Tensor | float, widen: float) -> Tail:
    n, band, caps = z.shape[-1], int(family.band * widen), family.all_caps
    if 2 * band > n:
        return Tail(z, family.size, caps, mu)
    order = ranks.argsort(descending=True)
    sums = caps.gather(-1, order).cumsum(-1)
    middle = torch.searchsorted(sums, torch.ones_like(sums[..., :1]))
    first = (middle - band // 2).clamp(0, n - band)
    rows = order.gather(-1, first + torch.arange(band, device=z.device))
    above = torch.arange(n, device=z.device) < first
    weights = torch.zeros_like(z).scatter_(-1, order, above.to(z)).mul_(caps)
    like = z, family.size, caps, mu, family.band
    return _screened(like, rows, caps.gather(-1, rows), weights, 0.0)


def misplaced(family: Screened, z: Tensor) -> float:
    """How much the rows on the wrong side of the VaR add to the CVaR, relative to its size."""
    excess = z - _var(family, z)
    lost = torch.addcmul(family.all_caps * excess.clamp_min(0), family.weights, excess, value=-1)
    return float((lost.scatter_(-1, family.rows, 0).sum(-1, keepdim=True) / family.size).max())


def pick(family: Pairs, z: Tensor) -> Tensor:
    """The part of its whole argument that a family has duals for."""
    return z.gather(-1, family.rows) if isinstance(family, Screened) else z


def spread(family: Pairs, values: Tensor | None = None) -> Tensor:
    """A family's duals, or these values in their place, for its whole argument."""
    values = family.dual if values is None else values
    if isinstance(family, Screened):
        return family.weights.scatter_add(-1, family.rows, values)
    return values


def settled(family: Pairs, z: Tensor) -> Tensor | float:
    """What the rows with fixed weights add to its value."""
    return torch.linalg.vecdot(family.weights, z) if isinstance(family, Screened) else 0.0
