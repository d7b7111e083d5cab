"""Points around an action, at which to measure its costs and to test them."""

import torch
from torch import Tensor

from torchrisk.domains.region import Region
from torchrisk.noise.seeds import generator, normal
from torchrisk.solving.settings import PROBING
from torchrisk.tensors import GOLDEN, uneven


def opposite_moves(x: Tensor, reach: Tensor) -> Tensor:
    """`[4, D]`: `x` plus two fixed moves, and minus them. Each entry moves by 0.5 to 1 of its
    reach.

    The first move is up in every entry, and the second has alternating signs.
    """
    first, second = (uneven(x[None], turn)[0] / 2 * reach for turn in (1, 2))
    second[1::2] *= -1
    return x + torch.stack([first, second, -first, -second])


def moves_around(region: Region, x: Tensor, length: Tensor) -> Tensor:
    """`opposite_moves` within the domains, of about half of each length.

    Each entry of a box moves so far, and any other action does so as a whole.
    """
    entries = torch.where(region.separate, 1, region.norm(torch.ones_like(x))[region.owner])
    return region.tidy(opposite_moves(x, 2 / 3 * length / entries))


class Probes:
    """Points around `x`, all agents at once. `reach` is the size of each entry, `[D]`."""

    def __init__(self, region: Region, x: Tensor, reach: Tensor, key: str = "probes") -> None:
        self.region, self.x, self.reach, self.source = region, x, reach, generator(key)

    def _normal(self, count: int) -> Tensor:
        return normal(self.source, count, len(self.x)).to(self.x)

    def steps(self, count: int) -> Tensor:
        """`[count, D]`: random moves of about the action's size."""
        region = self.region
        v = region.along(self.reach * self._normal(count))
        length = region.norm(v / self.reach)
        # Each entry of a box moves by about its reach, and any other action does so as a whole.
        entries = torch.where(
            region.separate, region.norm(torch.ones_like(self.x))[region.owner], 1
        )
        return v * entries / length[:, region.owner].clamp_min(torch.finfo(v.dtype).tiny)

    def around(self, lengths: list[float]) -> Tensor:
        """`[2 * lengths, D]`: a random move of each relative length, and its opposite."""
        steps = self.steps(len(lengths)) * self.x.new_tensor(lengths)[:, None]
        return self.region.toward(self.x, torch.stack([steps, -steps], 1).flatten(0, 1))

    def corners(self, count: int) -> Tensor:
        """`[count, 2, D]`: pairs of opposite vertices."""
        g = self._normal(count)
        ends = self.region.vertex(torch.stack([g, -g], 1), self.x, PROBING.window * self.reach)
        return self.region.retract(ends) if self.region.in_polytope.any() else ends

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
        if not bool(region.widths.isfinite().all()):
            rays = torch.cat([rays, self.around([*PROBING.far_rays])])
        parts = [torch.stack([x.expand_as(rays), rays], 1), self.corners(max(count // 16, 2))]
        if direction is not None:
            v = self.reach * direction / region.magnitude(direction).clamp_min(1e-30)
            parts += [region.retract(torch.stack([x - t * v, x + t * v]))[None] for t in (1, 0.05)]
        return torch.cat([*parts, self.lattice(max(count - sum(map(len, parts)), 2))])


def points_on(chords: Tensor, shares: Tensor) -> Tensor:
    """`[..., shares, D]` from chords `[..., 2, D]`."""
    return torch.lerp(chords[..., :1, :], chords[..., 1:, :], shares.to(chords)[..., None])


def evenly(count: int) -> Tensor:
    return torch.linspace(0, 1, count, dtype=torch.float64, device="cpu")
