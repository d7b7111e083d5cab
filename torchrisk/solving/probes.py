"""Feasible points at which to look for what would make a certificate false."""

import torch
from torch import Tensor

from torchrisk.domains.region import Region
from torchrisk.noise.seeds import generator
from torchrisk.solving.settings import PROBING

GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly modulo 1, and hit no round number


class Probes:
    """Points around `x`, all agents at once. `reach` is the size of each entry, `[D]`."""

    def __init__(self, region: Region, x: Tensor, reach: Tensor, key: str = "probes") -> None:
        self.region, self.x, self.reach, self._source = region, x, reach, generator(key)

    def _normal(self, count: int) -> Tensor:
        shape = count, len(self.x)
        return torch.randn(shape, generator=self._source, dtype=torch.float64).to(self.x)

    def steps(self, count: int) -> Tensor:
        """`[count, D]`: random moves of about the action's size."""
        v = self.region.along(self._normal(count))
        length = self.region.norm(v) / self.region.norm(torch.ones_like(self.reach))
        length = torch.where(
            self.region.separate, length[:, self.region.owner], self.region.magnitude(v)
        )
        return self.reach * v / length.clamp_min(torch.finfo(v.dtype).tiny)

    def around(self, lengths: list[float]) -> Tensor:
        """`[2 * lengths, D]`: a random move of each relative length, and its opposite."""
        steps = self.steps(len(lengths)) * self.x.new_tensor(lengths)[:, None]
        return self.region.toward(self.x, torch.stack([steps, -steps], 1).flatten(0, 1))

    def corners(self, count: int) -> Tensor:
        """`[count, 2, D]`: pairs of opposite vertices."""
        g = self._normal(count)
        found = self.region.vertex(torch.stack([g, -g], 1), self.x, PROBING.window * self.reach)
        return self.region.retract(found) if self.region.loose.any() else found

    def lattice(self, count: int) -> Tensor:
        """`[count, 2, D]`: chords along which half of the entries sweep their range.

        The other half stand at evenly spread places, so that in two dimensions it is a grid.
        """
        region, x = self.region, self.x
        half = torch.where(region.widths.isfinite(), region.widths, PROBING.window * self.reach)
        half = torch.stack([half, half.minimum(PROBING.window * self.reach)])
        # A domain far wider than the action is swept whole, and also near the action.
        is_wide = (half[0] > PROBING.window * half[1]).to(torch.long)
        k = torch.arange(count, device=x.device)[:, None]
        half = half.gather(0, is_wide * (k // 2 % 2))
        low, high = region.hull
        low, high = low.maximum(x - half), high.minimum(x + half)
        place = torch.arange(len(x), device=x.device) - torch.searchsorted(
            region.owner, region.owner
        )
        shares = torch.special.ndtr(self._normal(3 * count)).unflatten(0, (3, count))
        fixed = torch.where(place < 2, (k // 2 * GOLDEN + GOLDEN / 2) % 1, shares[0]).to(x)
        sweeps = ((place + k) % 2 == 0) | (region.total(torch.ones_like(x))[region.owner] == 1)
        # Ends that are a little ragged keep the chords' points from falling on each other.
        ends = [(shares[1] - 0.5) / 16, 1 + (shares[2] - 0.5) / 16]
        spread = torch.stack([torch.where(sweeps, end, fixed) for end in ends], 1)
        return region.retract(low[:, None] + spread * (high - low)[:, None])

    def chords(self, count: int, direction: Tensor | None = None) -> Tensor:
        """`[count, 2, D]`: rays of many lengths from x, and chords across the domain.

        `direction` is one that random ones would miss, such as a saddle's.
        """
        region, x, lengths = self.region, self.x, PROBING.rays
        rays = self.around([lengths[k % len(lengths)] for k in range(max(count // 6, 2))])
        parts = [torch.stack([x.expand_as(rays), rays], 1), self.corners(max(count // 16, 2))]
        if direction is not None:
            v = self.reach * direction / region.magnitude(direction).clamp_min(1e-30)
            parts += [region.retract(torch.stack([x - t * v, x + t * v]))[None] for t in (1, 0.05)]
        return torch.cat([*parts, self.lattice(max(count - sum(map(len, parts)), 2))])


def points_on(chords: Tensor, shares: Tensor) -> Tensor:
    """`[..., shares, D]` from chords `[..., 2, D]`."""
    return torch.lerp(chords[..., :1, :], chords[..., 1:, :], shares.to(chords)[..., None])


def evenly(count: int) -> Tensor:
    return torch.linspace(0, 1, count, dtype=torch.float64)
