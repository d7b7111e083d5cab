"""Testing, from values alone, that functions are convex and that autograd's slopes are theirs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.model.agent import HIDDEN, JUMPS
from torchrisk.solving.problem.probes import evenly, points_on
from torchrisk.solving.settings import PROBING
from torchrisk.tensors import GOLDEN, brief

_SHORT_CHORD = 1e-4  # of a chord: on so short a piece, what is concave is rounding
_NOISE_MARGIN = 32.0  # the allowance is so many times the rounding that is seen there
_RUNGS = 8  # a tangent is tested at so many distances, each a quarter of the last
_ZOOMS = 6  # times that a chord is cut to an eighth, to tell a jump from a curve

#: Values `[points, owners, k]`, and those owners' numbers.
Values = tuple[Tensor, Sequence[int]]

NOT_CONVEX = "is not convex"


class Flaw(NamedTuple):
    """Where a function was seen to break a premise of the certificate."""

    owner: int
    subject: str
    cause: str
    between: Tensor  # [2, d], the owner's entries
    depth: float  # how far a value was on the wrong side of a chord or a plane

    def __str__(self) -> str:
        a, b = (brief(end, 4) for end in self.between)
        return f"{f'near {a}' if a == b else f'between {a} and {b}'}, {self.subject} {self.cause}"


def blend(values: Tensor) -> Tensor:
    """Uneven positive weights for the last dimension, under which no term averages away."""
    weights = (
        0.5 + torch.arange(values.shape[-1], dtype=values.dtype, device=values.device) * GOLDEN % 1
    )
    return (weights / weights.sum()).expand_as(values)


@dataclass
class Functions:
    """Functions that must each be convex in their owner's entries of a point `[D]`."""

    values: Callable[[Tensor], Iterable[Values]]
    #: `[points, D]`: the gradient of the values' sum under `blend`.
    slopes: Callable[[Tensor], Tensor]
    owner: Tensor  # [D]
    subject: Callable[[int], str]
    #: `[owners]`: the size of their terms. Where those cancel, it sets the rounding.
    scale: Tensor
    eps: float
    #: Points that are evaluated in one call.
    batch: int
    #: So many of an owner's functions are rows of the scenarios, which a flaw then names. One after
    #: those is its risk.
    rows: int = 0

    def __post_init__(self) -> None:
        #: `[owners]`: the rounding in a value, relative to its size plus `scale`.
        self.noise = torch.full_like(self.scale, min(PROBING.rounding * self.eps, self.eps**0.75))

    def total(self, v: Tensor) -> Tensor:
        return v.new_zeros(*v.shape[:-1], len(self.scale)).index_add_(-1, self.owner, v)

    def _on(self, points: Tensor) -> Iterator[Values]:
        """The values at points `[a, b, D]`, as `[a, b, owners, k]`."""
        for values, owners in self.values(points.flatten(0, 1)):
            yield values.unflatten(0, points.shape[:2]), owners

    def blended(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The values' sum under `blend`, and that of their sizes: `[points, owners]` each."""
        sums = points.new_zeros(2, len(points), len(self.scale))
        for first in range(0, len(points), self.batch):
            rows = slice(first, first + self.batch)
            for values, owners in self.values(points[rows]):
                both = torch.stack([values, values.abs()])
                sums[:, rows, owners] = (both * blend(values)).sum(-1)
        return sums[0], sums[1]

    def measure_noise(self, chord: Tensor) -> None:
        """On a very short chord, what is concave is rounding: as from float32 inside a cost."""
        points = points_on(chord, GOLDEN + _SHORT_CHORD * evenly(PROBING.coarse))
        for values, owners in self.values(points):
            depth = values[1:-1] - (values[2:] + values[:-2]) / 2
            seen = (depth / (values[1:-1].abs() + self.scale[owners, None])).nan_to_num(0, 0, 0)
            noise = (_NOISE_MARGIN * seen.amax((0, 2))).clamp(max=PROBING.most_noise)
            self.noise[owners] = self.noise[owners].maximum(noise)

    def allowance(self, size: Tensor, change: Tensor) -> Tensor:
        """`[..., owners]`: how far a value may be on the wrong side."""
        return self.noise * (size + change + self.scale) + PROBING.harmless * (change + self.scale)

    def above_a_chord(self, chords: Tensor, count: int) -> Flaw | None:
        """Among `count` even points on each chord, one that is above its neighbours' mean."""
        for some in chords.split(max(self.batch // count, 1)):
            points = points_on(some, evenly(count))
            for values, owners in self._on(points):
                scale, noise = self.scale[owners, None], self.noise[owners, None]
                # The wider strides see a gentle curve, and the finest a small jump.
                for stride in (s for s in (16, 4, 1) if 2 * s < count):
                    v = values[:, ::stride]
                    depth = (v[:, 2:] + v[:, :-2]).mul_(-0.5).add_(v[:, 1:-1]).nan_to_num_(0, 0, 0)
                    if not bool((depth > (noise + PROBING.harmless) * scale).any()):
                        continue
                    change = (v[:, 1:-1] - v[:, :1].nan_to_num(0, 0, 0)).abs() + scale
                    excess = depth - noise * (v[:, 1:-1].abs() + change) - PROBING.harmless * change
                    excess, rows = excess.nan_to_num(0, 0, 0).max(-1)
                    if bool((excess > 0).any()):
                        c, k, a = map(int, torch.unravel_index(excess.argmax(), excess.shape))
                        ends = points[c, [k * stride, (k + 2) * stride]]
                        flaw = self.flaw(owners[a], ends, float(depth[c, k, a].max()), NOT_CONVEX)
                        return self._in_row(flaw, int(rows[c, k, a]))
        return None

    def _in_row(self, flaw: Flaw, row: int) -> Flaw:
        if not self.rows:
            return flaw
        where = f"in row {row}" if row < self.rows else "under its own risk measure"
        return flaw._replace(subject=f"{flaw.subject} {where}")

    def below_a_tangent(self, chords: Tensor, places: Tensor) -> Flaw | None:
        """A value below the tangent at its place on each chord, on either side and at any range.

        The places must not be round numbers: on a kink, autograd's slope may be no subgradient.
        """
        ladder = 0.25 ** torch.arange(_RUNGS, dtype=places.dtype, device=places.device)
        room = torch.minimum(places, 1 - places)[:, None]
        shares = places[:, None] + room * torch.cat([ladder, -ladder])
        base = points_on(chords, places[:, None])
        height, slope = self.blended(base[:, 0])[0][:, None], self.slopes(base[:, 0])[:, None]
        for some in shares.split(max(self.batch // len(chords), 1), 1):
            points = points_on(chords, some)
            sums = self.blended(points.flatten(0, 1))
            values, sizes = (part.unflatten(0, points.shape[:2]) for part in sums)
            moves = slope * (points - base)
            depth = height + self.total(moves) - values
            excess = (depth - self.allowance(sizes, self.total(moves.abs()))).nan_to_num(0, 0, 0)
            if bool((excess > 0).any()):
                c, k, owner = map(int, torch.unravel_index(excess.argmax(), excess.shape))
                ends = torch.stack([base[c, 0], points[c, k]])
                return self.flaw(owner, ends, float(depth[c, k, owner]), HIDDEN)
        return None

    def flaw(self, owner: int, ends: Tensor, depth: float, otherwise: str) -> Flaw:
        """Tell a jump from the other cause, by closing in on what the slopes do not explain."""
        chord, mine, missed = ends, self.owner == owner, []
        for _ in range(_ZOOMS):
            points = points_on(chord, evenly(PROBING.coarse))
            values, slopes = self.blended(points)[0][:, owner], self.slopes(points)
            explained = ((slopes[1:] + slopes[:-1]) / 2 * points.diff(dim=0))[:, mine].sum(-1)
            rest = (values.diff() - explained).abs().nan_to_num(0, 0, 0)
            chord = points[int(rest.argmax()) :][:2]
            missed.append(float(rest.max()))
        # A jump stays as the chord shrinks, while all else shrinks with it.
        is_jump = missed[-1] > max(missed[0] / 4, PROBING.harmless * float(self.scale[owner]))
        cause, shown = (JUMPS, chord) if is_jump else (otherwise, ends)
        return Flaw(owner, self.subject(owner), cause, shown[:, mine], depth)
