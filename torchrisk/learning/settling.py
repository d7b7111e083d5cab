"""Whether a run has come to rest, judged from the second half of its record.

Noise moves an answer at random. In a drift or an oscillation, each move can be predicted from the
previous two. Every length is measured against the range that the trial covered in the whole run, so
no unit matters.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.learning.decisions import PRICE_CURVES, Decisions

LEAST_POINTS = 32  # in the second half of fewer, chance would make patterns
_MOVES = 32  # the most moves in a row that are examined together
_PREDICTED = 0.8  # the share of their squares that the two moves before each must explain
_TURNING = 0.5  # in a cycle, two moves leave at most this share of the residual that one leaves
_NEGLIGIBLE = 0.03  # of the range: a movement below this is at rest, whatever its pattern
_RIPPLE = 0.1  # of the range: momentum turns noise into smooth waves, which stay below this
_SWING = 0.45  # of the range, in one move; independent draws give 0.2 to 0.35
_STRETCHES, _FALSE_ALARM = 16, 0.002  # for the test of a trend, and its level over all trials
_OUTLIER, _APART = 10, 0.1  # an outlying trial's distance, in usual errors and in ranges
_WANDERS = 0.5  # of an average's range, in its second half; one that converges gives 0.1 to 0.3
_LEAST_ENTRIES = 8  # of all trials, for that test, since one may wander so far by chance
_LEAST_DELAYS = 8  # in a run, so that its second half has two moves and the rivals' answers to them
_STEADY = 0.8  # a violation persists if min / max is above this; 1 / sqrt(t) would give 0.7
_STUCK = 1e-4  # of a network's outputs; at an equilibrium, noise alone moves them farther
_NAMED = 8  # trials that a message lists

_FAULTS = {
    "circles": (
        "the actions still circle or swing",
        "{remedy}, or a smaller lr if you gave one{check}",
    ),
    "drifts": (
        "the actions still drift",
        "more episodes, or no lr if you gave one{solve}",
    ),
    "follows": (
        "the actions follow noise that drifts, or lag behind it, and have no one resting place",
        "a moving equilibrium or dynamic regret to judge the trajectory; a learner with a short "
        "window or fresh batches lags least",
    ),
    "wanders": (
        "the answer still wanders about as far as it has come, so it is mostly noise",
        "far more samples or episodes, or FirstOrder if the costs have gradients",
    ),
    "prices": (
        "the prices of the limits still move",
        "more episodes; solve tells whether the limits can all be met",
    ),
    "unmet": (
        "an agent exceeds a limit of its own, and comes no nearer to it",
        "more episodes; solve tells whether the limits can all be met",
    ),
    "stuck": (
        "a network's decisions never moved from their start, so it probably gets no gradient there",
        "another start, or a cost that is smoothed more widely",
    ),
    "can gain": (
        "the actions are at rest, but {agent} could still lower its risk by a step downhill",
        "more episodes or samples, a nearer start, or no lr, schedule or weight decay if you gave "
        "one{solve}",
    ),
    "outlier": (
        "the actions ended far from those of the other trials",
        "more episodes or samples, unless the game has several equilibria",
    ),
}


class Trajectory(NamedTuple):
    """Two arrays `[trials, points, entries]`, in which a part begins at each of `starts`.

    An average moves smoothly even in pure noise, so patterns are sought in what it averages.
    """

    answers: np.ndarray
    iterates: np.ndarray
    starts: Sequence[int]

    def total(self, entries: np.ndarray) -> np.ndarray:
        return np.add.reduceat(entries, self.starts, -1)

    def length(self, entries: np.ndarray) -> np.ndarray:
        return np.sqrt(self.total(entries**2))


def _in_ranges(
    values: Tensor, first: Tensor, starts: Sequence[int], averaging: float | np.ndarray
) -> tuple[Trajectory, np.ndarray]:
    """The later path in units of each part's range, and those units, `[trials, entries]`.

    The k-th iterate moves an average by about `averaging / k` of the way to it. That is 0 for an
    entry that is no average.
    """
    x, origin, has_averages = values.cpu().numpy(), first.cpu().numpy(), np.any(averaging)
    y = x.copy() if has_averages else x
    if has_averages:
        counts = np.arange(1, x.shape[1], dtype=x.dtype)[:, None]
        y[:, 1:] += np.diff(x, axis=1) * counts / np.where(averaging, averaging, np.inf)
    high, low = np.maximum(y.max(1), origin), np.minimum(y.min(1), origin)
    rounding = np.finfo(x.dtype).eps ** 0.7 * np.maximum(high, -low)
    ranges = np.hypot.reduceat((high - low + rounding).astype(float), starts, -1)
    unit = np.repeat(np.where(ranges > 0, ranges, 1), np.diff([*starts, x.shape[2]]), -1)
    later = x.shape[1] // 2 + 1
    answers = (x[:, -later:] - x[:, -1:]) / unit[:, None]
    iterates = (y[:, -later:] - x[:, -1:]) / unit[:, None] if has_averages else answers
    return Trajectory(answers, iterates, starts), unit


def _is_predictable(path: Trajectory, moves: np.ndarray) -> np.ndarray:
    """`[trials, parts]`: whether the two moves before each predict it, and one alone does not."""
    now, last, before = moves[:, 2:], moves[:, 1:-1], moves[:, :-2]

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return path.total(np.einsum("tpe,tpe->te", a, b))

    ridge = 1 + 1e-9  # on a straight line the two earlier moves say the same
    a, b, c = ridge * dot(last, last), dot(last, before), ridge * dot(before, before)
    u, v = dot(now, last), dot(now, before)
    by_one = u * u / a / dot(now, now)
    by_two = (c * u * u - 2 * b * u * v + a * v * v) / (a * c - b * b) / dot(now, now)
    return (by_two > _PREDICTED) & (1 - by_two < _TURNING * (1 - by_one))


def _trend(path: Trajectory) -> np.ndarray:
    """`[trials, parts]`: Student's test of whether the moves of long stretches go one way."""
    from scipy.special import stdtrit

    stride = (path.iterates.shape[1] - 1) // _STRETCHES
    moves = np.diff(path.iterates[:, ::-stride][:, : _STRETCHES + 1], axis=1)
    error = np.sqrt(path.total(moves.var(1, ddof=1)) / _STRETCHES)
    critical = -stdtrit(_STRETCHES - 1, _FALSE_ALARM / 2 / error.size)
    large = path.length(path.answers[:, 0]) > _NEGLIGIBLE
    return large & (path.length(moves.mean(1)) > critical * error)


def _circles(path: Trajectory, least: float = _NEGLIGIBLE) -> np.ndarray:
    """`[trials, parts]`: whether the moves are large and predictable, at any scale of time."""
    moves = min(_MOVES, path.answers.shape[1] - 1)
    found = np.zeros((len(path.answers), len(path.starts)), bool)
    stride = (path.answers.shape[1] - 1) // moves
    while stride:
        x = path.answers[:, ::-stride]
        spans = x[:, : x.shape[1] // moves * moves].reshape(len(x), -1, moves, x.shape[2])
        large = path.length(np.ptp(spans, axis=2)).mean(1) > least
        if not large.any():
            break
        found |= large & _is_predictable(path, np.diff(path.iterates[:, ::-stride], axis=1))
        stride //= 2
    return found


def _swings(path: Trajectory, move: np.ndarray) -> np.ndarray:
    """`[trials, parts]`. The last episode's `move` shows a swing between the recorded ones."""
    usual = np.sqrt(path.total(np.square(np.diff(path.iterates, axis=1)).mean(1)))
    return np.maximum(usual, path.length(move)) > _SWING


def _wanders(decisions: Decisions, is_average: np.ndarray) -> bool:
    """Whether the averages, whose noise should die out, have not begun to converge."""
    if len(decisions.path) * is_average.sum() < _LEAST_ENTRIES:
        return False
    path = _in_ranges(decisions.path, decisions.first, decisions.starts, 0)[0]
    ranges = path.length(np.ptp(path.answers, axis=1))
    return ranges[:, is_average[decisions.starts]].mean() > _WANDERS


def _averaging(record: Mapping[str, Any], layout: Layout, learner: str) -> np.ndarray:
    """By name. Formats 2 and 3 have one number for all, and format 1 has none."""
    if "averaging_by_name" in record:
        return np.array(record["averaging_by_name"], float)
    averaged = record.get("averaged", learner in ("streaming", "zeroth-order"))
    return np.full(len(layout.names), record.get("averaging", 2.0) if averaged else 0.0)


def _is_outlier(path: Trajectory, ends: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """`[trials, parts]`. The usual error is that of the middle trial, and of its movement."""
    common = np.median(unit, 0)
    away = path.length((ends - np.median(ends, 0)) / common)
    usual = np.median(away + path.length(path.answers.std(1) * unit / common), 0)
    return (away > _OUTLIER * usual) & (away > _APART)


def _stays_exceeded(violations: np.ndarray) -> np.ndarray:
    """`[trials]`: whether a limit is exceeded by about one amount throughout the later half."""
    later = violations[:, violations.shape[1] // 2 :]
    rounding = np.finfo(violations.dtype).eps ** 0.5 * violations.max(1)
    return (later.min(1) > np.maximum(_STEADY * later.max(1), rounding)).any(1)


def _never_moved(record: Mapping[str, Any], layout: Layout) -> np.ndarray:
    """`[trials]`: whether a network's outputs stayed put, as those of a bidder that never wins."""
    sizes, first = [rule["size"] for rule in record["rules"]], record["output_start"]
    moves = (record["trace"]["output"] - first).abs().amax(1)
    is_stuck = np.zeros(len(moves), bool)
    for rule, moved, start in zip(
        record["rules"], moves.split(sizes, 1), first.split(sizes), strict=True
    ):
        position = bisect_right(layout.starts, rule["columns"][0]) - 1
        if not (rule["is_affine"] or ("is_fixed" in record and record["is_fixed"][position])):
            is_stuck |= (moved.amax(1) <= _STUCK * start.abs().max()).cpu().numpy()
    return is_stuck


def verdict(record: Mapping[str, Any], layout: Layout, learner: str) -> tuple[bool, str]:
    """`settled` and `message`, from a loop's record."""
    if record.get("flaw"):
        return False, f"Not settled. {record['flaw']}"
    trace, decisions = record["trace"], Decisions.of(record, layout)
    actions, first, last_move, starts, positions = decisions
    if actions.shape[1] < LEAST_POINTS:
        return False, (
            f"Not settled: {actions.shape[1]} recorded episodes are too few to tell. "
            f"Try more episodes, or a smaller record_every, so that {LEAST_POINTS} are recorded."
        )
    if record.get("is_unfinished"):
        return False, "Not settled: the run has not reached its last episode. Resume it."
    episodes, delay, awake = record["steps"][-1], record.get("delay", 0), record.get("awake", 1)
    if episodes < (needed := max(_LEAST_DELAYS * delay, math.ceil(LEAST_POINTS / awake))):
        cause = f"a delay of {delay:,}" if needed == _LEAST_DELAYS * delay else f"awake={awake:g}"
        return False, (
            f"Not settled: with {cause}, {episodes:,} episodes are too few to tell. "
            f"Try at least {needed:,}."
        )
    averaging = _averaging(record, layout, learner)[positions]
    move = 0 if last_move is None else last_move.cpu().numpy()
    with np.errstate(all="ignore"):  # an action that never moved gives 0 / 0, which is no fault
        path, unit = _in_ranges(actions, first, starts, averaging)
        drifts = _trend(path)
        # Small cycles may pass if the gains were tested, since a harmful one shows as a gain.
        least = _RIPPLE if "can_gain" in record else _NEGLIGIBLE
        circles = ((_circles(path, least) & ~drifts) | _swings(path, move / unit)).any(1)
        faults = {"circles": circles, "drifts": drifts.any(1) & ~circles}
        noisy = not drifts.any() and _wanders(decisions, averaging > 0)
        faults["wanders"] = ~circles & noisy
        if record.get("noise_drifts"):  # which then explains those three, and any gain
            answers = _in_ranges(actions, first, starts, 0)[0].answers
            moves = (path.length(np.ptp(answers, axis=1)) > _NEGLIGIBLE).any(1)
            moves |= record["can_gain"].any(1).cpu().numpy()
            faults = {"follows": moves} | {kind: v & ~moves for kind, v in faults.items()}
        faults["prices"] = np.zeros_like(circles)
        for values in (trace[kind] for kind in PRICE_CURVES if kind in trace):
            prices = _in_ranges(values, 0 * values[:, 0], [0], 2)[0]
            faults["prices"] |= (_trend(prices) | _circles(prices))[:, 0]
        if "violation/own" in trace:
            faults["unmet"] = _stays_exceeded(trace["violation/own"].cpu().numpy())
        if "rules" in record:
            faults["stuck"] = _never_moved(record, layout)
        faults["outlier"] = _is_outlier(path, actions[:, -1].cpu().numpy(), unit).any(1)
    words = _advice(record, layout, learner)
    if "can_gain" in record:
        can_gain = record["can_gain"].cpu().numpy() & ~np.any([*faults.values()], 0)[:, None]
        faults["can gain"] = can_gain.any(1)
        words["agent"] = f"agent {layout.names[can_gain.sum(0).argmax()]!r}"
    told = [
        _trials(marked) + "{}. Try {}.".format(*(text.format(**words) for text in _FAULTS[kind]))
        for kind, marked in faults.items()
        if marked.any()
    ]
    if not told:
        return True, "Settled: the actions have stopped moving, beyond what noise explains."
    return False, "Not settled. " + " ".join(told)


def _advice(record: Mapping[str, Any], layout: Layout, learner: str) -> dict[str, str]:
    """The parts of a message that depend on what works for this game."""
    has_networks = not all(rule["is_affine"] for rule in record.get("rules", ()))
    has_gradients = record.get("has_gradients", learner != "zeroth-order")
    can_solve = has_gradients and not has_networks
    can_check = can_solve and layout.count > 1
    can_look_ahead = can_check and learner != "optimistic"
    return {
        "remedy": "the Optimistic learner" if can_look_ahead else "more episodes",
        "check": "; check examines whether the game is monotone" if can_check else "",
        "solve": "; solve tells whether there is an equilibrium" if can_solve else "",
    }


def _trials(marked: np.ndarray) -> str:
    numbers = np.flatnonzero(marked).tolist()
    noun = "trials" if len(numbers) > 1 else "trial"
    more = f" and {len(numbers) - _NAMED:,} more" if len(numbers) > _NAMED else ""
    return f"In {noun} {', '.join(map(str, numbers[:_NAMED]))}{more}, "
