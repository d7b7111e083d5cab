"""Whether a run has come to rest, judged from the second half of its record.

Noise moves an answer in a way that its earlier moves do not foretell. Drift and circling are
foretold by them. Every length is measured against the range that the trial covered in the whole
run, so no unit matters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

_MOVES = 32  # moves in a row that are examined together; fewer are foretold by chance
_FORETOLD = 0.8  # the share of their squares that the two moves before must explain
_NEGLIGIBLE = 0.03  # of the range: a movement below this is at rest, whatever its pattern
_WILD = 0.5  # of the range: a movement above this is not at rest, whatever its pattern
_STRAIGHT = 0.7  # a drift covers this share of its extent between its two ends
_LOST, _APART = 10, 0.1  # a lost trial is this many usual errors away, and this share of the range
_NAMED = 8  # trials that a message lists

_FAULTS = {
    "circles": (
        "the actions still circle or swing",
        "the Optimistic learner, or a smaller lr if you gave one; check examines whether the game "
        "is monotone",
    ),
    "drifts": (
        "the actions still drift",
        "more episodes, or no lr if you gave one; solve tells whether there is an equilibrium",
    ),
    "prices": (
        "the prices of the shared limits still move",
        "more episodes; solve tells whether the limits can all be met",
    ),
    "lost": (
        "the actions ended far from those of the other trials",
        "more episodes or samples, unless the game has several equilibria",
    ),
}


class Path(NamedTuple):
    """`[trials, points, entries]`, of which the runs that begin at `starts` belong together."""

    values: np.ndarray
    starts: Sequence[int]

    def total(self, entries: np.ndarray) -> np.ndarray:
        return np.add.reduceat(entries, self.starts, -1)

    def length(self, entries: np.ndarray) -> np.ndarray:
        return np.sqrt(self.total(entries**2))


def _in_ranges(values: Tensor, first: Tensor, starts: Sequence[int]) -> tuple[Path, np.ndarray]:
    """The path in units of each part's range, and those units, `[trials, entries]`."""
    x, origin = values.cpu().numpy(), first.cpu().numpy()
    high, low = np.maximum(x.max(1), origin), np.minimum(x.min(1), origin)
    rounding = np.finfo(x.dtype).eps ** 0.7 * np.maximum(high, -low)
    ranges = np.hypot.reduceat((high - low + rounding).astype(float), starts, -1)
    unit = np.repeat(np.where(ranges > 0, ranges, 1), np.diff([*starts, x.shape[2]]), -1)
    later = x[:, -max(x.shape[1] // 2, _MOVES + 1) :]
    return Path((later - x[:, -1:]) / unit[:, None], starts), unit


def _foretold(path: Path, moves: np.ndarray) -> np.ndarray:
    """`[trials, parts]`: the share of the moves' squares that the two moves before each explain."""
    now, last, before = moves[:, 2:], moves[:, 1:-1], moves[:, :-2]

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return path.total(np.einsum("tpe,tpe->te", a, b))

    ridge = 1 + 1e-9  # on a straight line the two earlier moves say the same
    a, b, c = ridge * dot(last, last), dot(last, before), ridge * dot(before, before)
    u, v = dot(now, last), dot(now, before)
    return (c * u * u - 2 * b * u * v + a * v * v) / (a * c - b * b) / dot(now, now)


def _restless(path: Path) -> np.ndarray:
    """`[trials, parts]`: whether the moves are large and foretold, at any scale of time."""
    found = path.length(np.ptp(path.values, axis=1)) > _WILD
    stride = (path.values.shape[1] - 1) // _MOVES
    while stride:
        x = path.values[:, ::-stride]
        spans = x[:, : x.shape[1] // _MOVES * _MOVES].reshape(len(x), -1, _MOVES, x.shape[2])
        large = path.length(np.ptp(spans, axis=2)).mean(1) > _NEGLIGIBLE
        if not large.any():
            break
        found |= large & (_foretold(path, np.diff(x, axis=1)) > _FORETOLD)
        stride //= 2
    return found


def _lost(path: Path, ends: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """`[trials, parts]`. The usual error is that of the middle trial, and of its movement."""
    common = np.median(unit, 0)
    away = path.length((ends - np.median(ends, 0)) / common)
    usual = np.median(away + path.length(path.values.std(1) * unit / common), 0)
    return (away > _LOST * usual) & (away > _APART)


def verdict(
    actions: Tensor,
    start: Tensor,
    starts: Sequence[int],
    move: Tensor | None,
    prices: Sequence[Tensor],
) -> tuple[bool, str]:
    """`actions` and each of `prices` are `[trials, points, entries]`; `starts` divide the agents.

    `move` is what the last episode changed, which shows a swing between recorded episodes.
    """
    if actions.shape[1] < 2 * _MOVES:
        return False, (
            f"Not settled: {actions.shape[1]} recorded episodes are too few to tell. "
            f"Try more episodes, or a smaller record_every, so that {2 * _MOVES} are recorded."
        )
    with np.errstate(all="ignore"):  # an action that never moved gives 0 / 0, which is no fault
        path, unit = _in_ranges(actions, start, starts)
        restless, extent = _restless(path), path.length(np.ptp(path.values, axis=1))
        straight = path.length(path.values[:, 0]) > _STRAIGHT * extent
        swings = False if move is None else path.length(move.cpu().numpy() / unit) > _WILD
        circles = ((restless & ~straight) | swings).any(1)
        faults = {"circles": circles, "drifts": restless.any(1) & ~circles}
        faults["prices"] = np.zeros_like(circles)
        for values in prices:
            faults["prices"] |= _restless(_in_ranges(values, 0 * values[:, 0], [0])[0])[:, 0]
        faults["lost"] = _lost(path, actions[:, -1].cpu().numpy(), unit).any(1)
    told = [
        f"{_trials(marked)}{_FAULTS[kind][0]}. Try {_FAULTS[kind][1]}."
        for kind, marked in faults.items()
        if marked.any()
    ]
    if not told:
        return True, "Settled: the actions have stopped moving, beyond what noise explains."
    return False, "Not settled. " + " ".join(told)


def _trials(marked: np.ndarray) -> str:
    numbers = np.flatnonzero(marked).tolist()
    more = f" and {len(numbers) - _NAMED:,} more" * (len(numbers) > _NAMED)
    return f"In trial{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:_NAMED]))}{more}, "
