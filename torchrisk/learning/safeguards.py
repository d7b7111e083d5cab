"""Keeps the adaptive step from dying out after one huge gradient, as a logarithm gives near 0.

The rule in `steps.py` divides by the root of the summed squares of the gradients, so it would
remember such a gradient for thousands of episodes. Both safeguards compare a gradient with the last
one. They are for gradients over all samples so far: in a small batch, a rare huge one is the truth.

`xp` is NumPy or torch, and `space` is the region in that library.
"""

from typing import Any

_OUTLIER = 100  # times both the last gradient and the usual one
#: Steady travel lengthens the rule's radius only if a step covers more than about 1 / t of it. A
#: step of less than _SLOW / t has stalled, unless the gradient still falls faster than t ** -_SLOW.
_SLOW = 16
PERIOD = 8  # episodes between the tests for a stall
_STEP_GROWTH = 8  # of a stalled entry, at each test


def without_outliers(xp: Any, space: Any, gradient: Any, last: Any, norm: Any, t: int) -> Any:
    """An outlier counts as long as the last gradient. If the next is as large, that one counts."""
    size = space.magnitude(gradient)
    # In the first episodes, noise alone can make all earlier gradients tiny.
    if t <= PERIOD or not xp.count_nonzero(size > _OUTLIER * t**-0.5 * norm):
        return gradient
    usual = xp.maximum(space.magnitude(last), t**-0.5 * norm)
    return xp.where((size > _OUTLIER * usual) & (norm > 0), gradient * (usual / size), gradient)


def unstalled_norm(xp: Any, space: Any, arrays: dict[str, Any], t: int, delay: int) -> Any:
    """The norm, lowered where the step has stalled.

    Only the part of the gradient that survives the projection counts.
    """
    x, gradient, norm = arrays["x"], arrays["gradient"], arrays["norm"]
    size, change = space.magnitude(gradient), t / _SLOW * space.magnitude(gradient - arrays["last"])
    threshold = max(t / _SLOW, _STEP_GROWTH * t**0.5 / 2)  # so that it stays above the usual
    threshold *= 1 + delay  # late rivals make the gradient swing slowly, as in a stall
    if not xp.count_nonzero((change < size) & (norm > threshold * change)):
        return norm
    rate = xp.where(size > 0, arrays["radius"] / size, 0)
    free = space.magnitude(space.project(x - rate * gradient) - x) / rate
    return xp.where((change < free) & (norm > threshold * free), norm / _STEP_GROWTH, norm)
