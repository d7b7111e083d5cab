"""CVaR with `[z - nu]+` replaced by a softplus, and nu solved for exactly."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.noise.seeds import generator
from torchrisk.risk.tail import Alpha, column, quantile
from torchrisk.tensors import decreasing_root

_FAR = 60.0  # widths from the VaR, beyond which a sigmoid is 0 or 1 to the last digit


@functools.lru_cache(maxsize=4)
def _shuffled(n: int) -> Tensor:
    """A fixed order without the patterns of a Sobol sequence or a calendar."""
    return torch.randperm(n, generator=generator("subset"))


class SoftTail(NamedTuple):
    """The smooth risk's first derivatives in the costs, and the diagonal part of its second."""

    weights: Tensor
    curvature: Tensor

    def moved(self, costs: Tensor) -> Tensor:
        """`weights`, as a function of `costs` that has the right derivative there."""
        change = costs - costs.detach()
        total = self.curvature.sum(-1, keepdim=True).clamp_min(torch.finfo(costs.dtype).tiny)
        var_change = (self.curvature / total * change).sum(-1, keepdim=True)
        return self.weights + self.curvature * (change - var_change)

    def subset(self, size: int) -> tuple[Tensor, "SoftTail"]:
        """`size` rows for each agent, and a tail on them that has about the same derivatives.

        Rows are drawn systematically, in proportion to their weight and curvature. At a small
        width, every row near the VaR is among them.
        """
        tiny = torch.finfo(self.weights.dtype).tiny
        parts = [v.double() / v.sum(-1, keepdim=True).clamp_min(tiny) for v in self]
        # The root flattens the curvature, whose few large values would take all draws.
        root = parts[1].sqrt()
        chance = parts[0] + parts[1] + root / root.sum(-1, keepdim=True).clamp_min(tiny)
        order = _shuffled(chance.shape[-1]).to(chance.device)
        sums = chance[..., order].cumsum(-1)
        step = sums[..., -1:] / size
        marks = (torch.arange(size, device=sums.device) + 0.5) * step
        rows = torch.searchsorted(sums, marks).clamp(max=sums.shape[-1] - 1)
        # A row that is certain to be drawn counts once in all, however often it is drawn.
        repeats = torch.searchsorted(rows, rows, right=True) - torch.searchsorted(rows, rows)
        rows = order[rows]
        factor = (step / chance.gather(-1, rows)).clamp_min(1).to(self.weights) / repeats
        weights, curvature = (v.gather(-1, rows) * factor for v in self)
        return rows, SoftTail(weights / weights.sum(-1, keepdim=True), curvature)


def soft_tail(
    costs: Tensor, alpha: Alpha, share: Alpha, p: Tensor | None, width: Tensor
) -> SoftTail:
    """The tail of `(1 - share) * mean + share * CVaR`, for costs `[..., n]` with no gradient.

    The CVaR's weights are `p_k sigmoid((J_k - nu) / width) / alpha`. They sum to 1 and never
    exceed `p_k / alpha`, so whatever the width they give a valid lower bound on the true risk.
    """
    mass = costs.new_full((1,), 1 / costs.shape[-1]) if p is None else p.to(costs.dtype)
    level, part = (torch.as_tensor(column(v, costs), dtype=costs.dtype) for v in (alpha, share))
    level, part = level.to(costs.device), part.to(costs.device)
    part = part * (level < 1)
    if not bool(part.any()):
        return SoftTail(mass.expand_as(costs), torch.zeros_like(costs))
    offset = (costs - quantile(costs, alpha, p)) / width
    is_above = (offset > 0).to(costs.dtype)
    sign, above = 1 - 2 * is_above, mass * is_above
    below, signed = mass - above, sign * offset
    missing = (level - above.sum(-1, keepdim=True)).clamp_min(0)
    rounding = 400 * torch.finfo(costs.dtype).eps * level
    latest: list[Tensor] = []

    def balance(shift: Tensor) -> tuple[Tensor, Tensor]:
        """The mass gained below the VaR against that lost above it: as a log, nearly linear."""
        crossed = torch.addcmul(signed, sign, shift, value=-1).clamp_(min=-_FAR).sigmoid_()
        slope = torch.addcmul(crossed, crossed, crossed, value=-1)
        latest[:] = crossed, slope
        gained, lost, gaining, losing = (
            torch.linalg.vecdot(side, v)[..., None] for v in latest for side in (below, above)
        )
        lost = lost + missing
        settled = ((gained - lost).abs() <= rounding) | (part == 0)
        return torch.where(settled, 0, (gained / lost).log()), -gaining / gained - losing / lost

    low, high = offset.amin(-1, keepdim=True) - _FAR, offset.amax(-1, keepdim=True) + _FAR
    decreasing_root(balance, low, high, torch.zeros_like(low), 0.0)
    crossed, slope = latest
    scale = part / level * mass
    weights = torch.addcmul(is_above, sign, crossed).mul_(scale).add_((1 - part) * mass)
    return SoftTail(weights, slope.mul_(scale / width))
