"""Reading maxima, norms, CVaRs, sorts, and each `where` that is a maximum or a minimum."""

from collections.abc import Iterator

import numpy as np
import torch

from torchrisk.engine import Operation, Unreadable, View
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array, pointers
from torchrisk.solving.reading.expressions import Expressions
from torchrisk.solving.reading.operands import Operands, StepRule, argument, as_array, ungrouped
from torchrisk.solving.reading.smooth import elementwise

_MOST_SORTED = 1 << 18  # terms for one sort, which needs one for each entry and each rank
#: The sign with which `first - second` is positive where the comparison holds.
_COMPARISONS = {"gt": 1.0, "ge": 1.0, "lt": -1.0, "le": -1.0}
#: Two branches that differ by less than this share of their size are equal but for rounding.
_TIE = 64 * np.finfo(float).eps
#: A `where` is tried at two points for each of these distances from zero, as its units are unknown.
_DISTANCES = np.logspace(-3, 6, 19)


def _maximum(operands: Operands, step: Operation) -> Affine:
    both = Affine.interleaved(list(operands.of_step(step)))
    first = operands.graph.size
    return operands.noted(step, operands.graph.maximum(both, 2), first)


def _amax(operands: Operands, step: Operation) -> Affine:
    rows, count = operands.reduced(step.args[0], argument(step, 1, "dim"))
    first = operands.graph.size
    return operands.noted(step, operands.graph.maximum(rows, count), first)


def _vector_norm(operands: Operands, step: Operation) -> Affine:
    if (p := argument(step, 1, "ord", 2)) == 0:
        raise Unreadable("it counts the entries that are not zero")
    rows, count = operands.reduced(step.args[0], argument(step, 2, "dim"))
    if p != 2:
        return operands.graph.apply(atoms.PowerNorm(count, float(p)), rows)
    first = operands.graph.size
    return operands.noted(step, operands.graph.apply(atoms.Norm(count), rows), first)


def _cvar(operands: Operands, step: Operation) -> Affine:
    """Its terms will be added up, so the first gets its value, and the others are zeros."""
    rows, count = operands.reduced(step.args[0], -1, step.result.shape)
    caps = np.broadcast_to(as_array(step.args[1]), step.result.shape).reshape(-1, count)
    first = operands.graph.size
    tails = operands.noted(step, operands.graph.apply(atoms.CVaR(caps), rows), first)
    indptr = pointers(np.arange(len(rows)) % count == 0)
    return Affine(indptr, tails.symbols, tails.coefficients, np.zeros(len(rows)))


def _topk(operands: Operands, step: Operation) -> Affine:
    """The k-th largest is the sum of the first k less that of the first k - 1: two CVaRs."""
    graph, ranks, dim = operands.graph, step.args[1], argument(step, 2, "dim", -1)
    rows, count = operands.reduced(step.args[0], dim)
    if ranks * len(rows) > _MOST_SORTED:
        raise Unreadable("it sorts too many values")
    first, sums, means = graph.size, [Affine.of_constants(np.zeros(len(rows) // count))], []
    for k in range(1, min(ranks, count - 1) + 1):
        caps = np.full((len(sums[0]), count), 1 / k)
        means.append(graph.apply(atoms.CVaR(caps) if k > 1 else atoms.Max(count), rows))
        sums.append(means[-1].scaled(float(k)))
    operands.noted(step, Affine.joined(means), first)
    sums.append(rows.sums(count))
    values = Affine.interleaved([sums[k + 1] - sums[k] for k in range(ranks)])
    return ungrouped(values, step.result.shape, dim)


def _comparison(operands: Operands, step: Operation) -> Affine:
    left, right = operands.of_step(step)
    margin = (left - right).scaled(_COMPARISONS[step.name])
    operands.margins[step.result.buffer] = operands.as_buffer(step, margin)
    return elementwise(operands, step)


def _not(operands: Operands, step: Operation) -> Affine:
    condition = step.args[0]
    margin = operands.margins.get(condition.buffer)
    if margin is not None and step.result.dtype == torch.bool:
        opposite = -operands.rows(condition, None, margin)
        operands.margins[step.result.buffer] = operands.as_buffer(step, opposite)
    return elementwise(operands, step)


def _where(operands: Operands, step: Operation) -> Affine:
    graph, condition, shape = operands.graph, step.args[0], step.result.shape
    _, a, b = operands.of_step(step, 3)
    if not isinstance(condition, View):
        is_a = np.broadcast_to(as_array(condition), shape).ravel() != 0
        return Affine.joined([a, b]).take(np.arange(len(a)) + len(a) * ~is_a)
    if condition.buffer not in operands.margins or not step.result.dtype.is_floating_point:
        return elementwise(operands, step)
    margin = operands.rows(condition, shape, operands.margins[condition.buffer]).merged()
    first, signs = graph.size, _proved_signs(graph, margin, a, b)
    if signs is not None:
        larger = graph.maximum(Affine.interleaved([a.scaled(signs), b.scaled(signs)]), 2)
        return operands.noted(step, larger, first).scaled(signs)
    if sign := _observed_sign(graph, margin, a, b):
        larger = graph.apply(atoms.ObservedMax(2), Affine.interleaved([a, b]).scaled(sign))
        return operands.noted(step, larger, first).scaled(sign)
    return elementwise(operands, step)


def _proved_signs(graph: Expressions, margin: Affine, a: Affine, b: Affine) -> Array | None:
    """For each entry, 1 if `where(margin > 0, a, b)` is the larger and -1 if it is the smaller.

    That holds if the branches differ by a multiple of the margin, and the margin is never NaN.
    """
    difference = (a - b).merged()
    ratio = difference.ratios(margin)
    # An entry that is fixed takes one branch, which is the larger or the smaller.
    is_fixed = (difference.counts == 0) & (margin.counts == 0)
    ratio = np.where(is_fixed & (margin.constant == 0) & (difference.constant == 0), 1, ratio)
    ratio = np.where(is_fixed & np.isnan(ratio), difference.constant / margin.constant, ratio)
    error = np.abs(difference.constant - ratio * margin.constant)
    is_multiple = np.isfinite(ratio) & (error <= _TIE * (np.abs(a.constant) + np.abs(b.constant)))
    if not is_multiple.all() or not graph.is_defined(margin):
        return None
    return np.where(ratio < 0, -1.0, 1.0)


def _trial_points(graph: Expressions) -> Iterator[Array]:
    """Values for both symbols of each variable, within its bounds: near zero, and all across."""
    low, high = (end[: 2 * graph.variables] for end in graph.intervals())
    centre, random = np.clip(0, low, high), np.random.default_rng(0)
    for distance in _DISTANCES.repeat(2):
        least, most = np.maximum(low, centre - distance), np.minimum(high, centre + distance)
        yield least + (most - least) * random.random(len(low))


def _observed_sign(graph: Expressions, margin: Affine, a: Affine, b: Affine) -> float:
    """1 if the `where` is seen to take each branch, and always the larger; -1 if always the
    smaller; and otherwise 0.
    """
    signs, branches = set[float](), set[bool]()
    for m, first, second in graph.evaluated([margin, a, b], _trial_points(graph)):
        gain = np.where(m > 0, first - second, second - first)
        if np.isnan(m).any() or np.isnan(gain).any():
            return 0
        differs = np.abs(gain) > _TIE * (np.abs(first) + np.abs(second))
        signs.update(np.unique(np.sign(gain[differs])).tolist())
        branches.update(np.unique(m[differs] > 0).tolist())
        if len(signs) > 1:
            return 0
    return signs.pop() if len(branches) == 2 else 0


RULES: dict[str, StepRule] = {
    "maximum": _maximum,
    "amax": _amax,
    "linalg_vector_norm": _vector_norm,
    "cvar": _cvar,
    "topk": _topk,
    **dict.fromkeys(_COMPARISONS, _comparison),
    **dict.fromkeys(["logical_not", "bitwise_not"], _not),
    "where": _where,
}
