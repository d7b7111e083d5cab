"""The evidence that a game has no equilibrium because its costs fall without end: a ray."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchrisk.solving.certify.check import Violations
from torchrisk.solving.reading.model import Model

_HORIZON = 1e20  # the ray is followed at least this far, beyond any number that a model holds
_BEYOND = 1e16  # and so many times the base point, which is then lost in rounding
_SHARES = (1e-8, 1e-4, 1)  # of that distance, at which the slopes are compared
#: The significant digits that are tried for a ray, to leave out the rounding of the iterates.
_DIGITS = (4, 8, 16)
_PARALLEL = 1e-12  # a constraint may rise along a ray by this share of its terms, which is rounding
_OTHER_PRICES = 1e4  # times the largest price, which leaves a slope twelve digits
_FLATTENS = 1e-3  # a slope that loses this share along the ray may yet turn


def ray_of_descent(model: Model, x: Tensor, far: Tensor, direction: Tensor) -> Tensor | None:
    """The `direction` in which the iterates went from `x` to `far`, if it is a ray of descent.

    That is a direction that keeps the domains, the constraints and the equalities, and along which
    the moving agents' total slope is negative and does not flatten. Its largest entry is ±1.
    """
    distance = max(_HORIZON, _BEYOND * float(x.abs().max()))
    base = torch.where(direction != 0, x, far)  # what does not move stays where the iterates ended
    for digits in _DIGITS:
        places = 10 ** (digits - direction.abs().log10().ceil().nan_to_num(0, 0, 0))
        if _is_ray(model, base, ray := (direction * places).round() / places, distance):
            return ray
    return None


def _is_ray(model: Model, base: Tensor, ray: Tensor, distance: float) -> bool:
    problem, points = model.problem, [base + share * distance * ray for share in _SHARES]
    gradient = (
        problem.mean_gradient
        if model.tree.has_recourse and _is_in_rows(model, ray)
        else problem.gradient
    )
    slopes = torch.stack([gradient(y, rivals) @ ray for y in points for rivals in (base, y)])
    keeps_falling = bool((slopes < 0).all() and slopes.max() <= slopes[0] * (1 - _FLATTENS))
    keeps_falling &= all(gradient(points[0], y) @ ray < 0 for y in _at_other_prices(model, base))
    return keeps_falling and all(
        bool((problem.region.excess(y) <= _PARALLEL).all())
        and Violations(model, y).worst <= _PARALLEL
        for y in points[1:]
    )


def _at_other_prices(model: Model, x: Tensor) -> Iterator[Tensor]:
    """With each market's prices far lower, and far higher.

    A ray that falls only at the prices which the artificial bounds brought about proves nothing.
    """
    region = model.problem.region
    for market in model.is_market.nonzero()[0].tolist():
        is_price = region.owner == market
        level = _OTHER_PRICES * x[is_price].abs().max()
        yield from (torch.where(is_price, (k * level).clamp(*region.box), x) for k in (-1, 1))


def _is_in_rows(model: Model, ray: Tensor) -> bool:
    """Whether the first stage stays. A recourse must be optimal even in a row of no weight."""
    return not model.variables_of(ray)[model.tree.node == 0].any()
