"""Whether autograd's gradients account for the changes in the costs.

If a cost jumps or hides a term, a learner comes to rest where the gradient vanishes, and that is no
equilibrium. The test integrates the slopes along a few chords, and compares that with the values.
Unlike the tests of `solve`, it does not assume convexity, which a network lacks.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrisk.engine import Costs, Engine, Sample
from torchrisk.learning.steps import natural_sizes
from torchrisk.model.agent import HIDDEN, JUMPS
from torchrisk.tensors import GOLDEN, brief, uneven

_ROWS = 64  # of the sample; a jump that is rarer than one in these may be missed
_NUMBERS = 1 << 20  # costs in one call; among very many agents, fewer rows are taken
_CELLS = 8  # into which a chord is cut, and then the most suspect of those, and so on
_ZOOMS = 7  # a smooth step that is steeper than 8 to this power counts as a jump
_LEAST_JUMP = 1e-4  # of how much the cost varies along the chords
_LEAST_HIDDEN = 0.01  # of the cost's mean slope along the chords
_ROUNDING = 1e-6  # of the costs' size: a few units of float32, which a cost may use inside
_ADVICE = {
    JUMPS: "Smooth it, as with a sigmoid.",
    HIDDEN: "If that is meant, as for a price taker, use others.total().",
}

#: From points `[..., D]` to a weighted sum of each agent's values, that of their sizes, and slopes.
Function = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


def rows_needed(engine: Engine) -> int:
    return min(max(_NUMBERS // (4 * _CELLS * engine.layout.count), _CELLS), _ROWS)


def flaw(engine: Engine, x: Tensor, sample: Sample) -> str | None:
    """In words, the first flaw that is seen in a cost or an own limit, around the actions `x`."""
    for limits in (False, True) if engine.has_own_limits else (False,):
        try:
            with engine.in_step():
                seen = _Chords(engine, x, _weighted_sum(engine, x, sample, limits)).flaw()
        except (ArithmeticError, RuntimeError, ValueError):  # it is defined only where agents go
            continue
        if seen is not None:
            i, cause, point = seen
            where = brief(point[engine.layout.span(i)], 4)
            advice, game = _ADVICE[cause], engine.game
            has_limits = engine.has_own_limits or game.constraints or game.equalities
            if cause == JUMPS and not (has_limits or engine.has_composites):
                advice += " Or learn from cost values with ZerothOrderMomentum."
            return (
                f"Near {where}, {'a limit' if limits else 'the cost'} "
                f"of agent {engine.layout.name_of(i)!r} {cause}. So its gradient misleads the "
                f"learner, and the answer need not be an equilibrium. {advice}"
            )
    return None


def _weighted_sum(engine: Engine, rivals: Tensor, sample: Sample, limits: bool) -> Function:
    def weigh(costs: Costs) -> tuple[Tensor, ...]:
        weights = uneven(costs.values.flatten(0, 1)).view_as(costs.values)
        return weights, (weights * costs.values).sum(-1), (weights * costs.values.abs()).sum(-1)

    def function(points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        flat = points.flatten(0, -2)
        slopes, values, sizes = engine.gradient(weigh, flat, rivals.expand_as(flat), sample, limits)
        shape = *points.shape[:-1], -1
        return values.view(shape), sizes.view(shape), slopes.reshape(shape)

    return function


class _Chords:
    """Four chords from `x`. Each agent moves along them by itself, against rivals at `x`."""

    def __init__(self, engine: Engine, x: Tensor, function: Function) -> None:
        self._region, self._function, self._x = engine.region, function, x
        up, mixed = (uneven(x[None], k)[0] / 2 * natural_sizes(engine.region, x) for k in (1, 2))
        mixed[1::2] *= -1
        self._ends = engine.region.toward(x, torch.stack([up, -up, mixed, -mixed]))
        self._shares = torch.linspace(0, 1, _CELLS + 1, device="cpu").to(x)[:, None]

    def _cells(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Between neighbouring points, `[..., cells, N]` each: the change in the value, what the
        trapezoid rule leaves of it, how much the slope changes, and the rounding.
        """
        if len(points) > 1 and points.numel() > _NUMBERS:  # a chord at a time, to save memory
            found = [
                points.new_empty(len(points), points.shape[1] - 1, self._region.count)
                for _ in range(4)
            ]
            for k, chord in enumerate(points):
                for whole, part in zip(found, self._cells(chord[None]), strict=True):
                    whole[k] = part[0]
            return tuple(found)  # type: ignore[return-value]
        values, sizes, slopes = self._function(points)
        moves, change = points.diff(dim=-2), values.diff(dim=-2)
        first, last = (self._region.total(s * moves) for s in (slopes[:, :-1], slopes[:, 1:]))
        parts = change, change - (first + last) / 2, (last - first).abs(), _ROUNDING * sizes[:, 1:]
        return tuple(part.nan_to_num(0, 0, 0) for part in parts)  # type: ignore[return-value]

    def flaw(self) -> tuple[int, str, Tensor] | None:
        """The agent, the cause, and a point."""
        points = torch.lerp(self._x, self._ends[:, None], self._shares)
        change, missed, bend, rounding = self._cells(points)
        chords = zip(change, missed, strict=True)
        variation = torch.stack([(c.abs() + (c - m).abs()).sum(0) for c, m in chords]).amax(0)
        chords = zip(missed, rounding, strict=True)
        if not any(bool((m.abs() > _LEAST_JUMP * variation + r).any()) for m, r in chords):
            return None
        return self._jump(points, missed, bend, variation) or self._hidden_term(variation)

    def _jump(
        self, points: Tensor, missed: Tensor, bend: Tensor, variation: Tensor
    ) -> tuple[int, str, Tensor] | None:
        """What the slopes miss of a jump stays as the cell shrinks, while all else shrinks too."""
        for _ in range(_ZOOMS):
            suspicion = (missed.square() / (missed.abs() + bend)).nan_to_num(0, 0, 0)
            cell = suspicion.flatten(0, 1).argmax(0)[self._region.owner][None]
            low, high = (p.flatten(0, 1).gather(0, cell) for p in (points[:, :-1], points[:, 1:]))
            points, before = torch.lerp(low, high, self._shares)[None], missed.abs().amax((0, 1))
            _, missed, bend, rounding = self._cells(points)
            is_suspect = missed.abs() > _LEAST_JUMP * variation + rounding
            if not bool(is_suspect.any()):
                return None
        stays = is_suspect & (missed.abs() > bend) & (missed.abs() > before / 2)
        for i in stays.any(1)[0].nonzero()[:1, 0].tolist():
            return i, JUMPS, points[0, 0]
        return None

    def _hidden_term(self, variation: Tensor) -> tuple[int, str, Tensor] | None:
        """What the slopes miss of a hidden term is in proportion to the length of the cell."""
        short = float(_CELLS) ** -3
        shares = self._x.new_tensor([0, short, (1 + _CELLS) * short])
        shares = torch.cat([place + shares for place in (GOLDEN / 8, GOLDEN)])
        points = torch.lerp(self._x, self._ends[:, None], shares[:, None]).unflatten(1, (2, 3))
        _, missed, bend, rounding = self._cells(points := points.flatten(0, 1))
        near, far = missed[:, 0], missed[:, 1] / _CELLS
        is_large = near.abs() > _LEAST_HIDDEN * short * variation + bend[:, 0] + rounding[:, 0]
        for k, i in (is_large & ((near - far).abs() < near.abs() / 4)).nonzero()[:1].tolist():
            return i, HIDDEN, points[k, 0]
        return None
