"""Telling when the iterates need new units, and when they have run off for good."""

import numpy as np

from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.newton import Newton
from torchrisk.solving.reading.affine import Array

_GROWTH = 1e3  # times its unit: the size from which a variable or a multiplier needs a new one
#: Times the length that the coefficients suggest: the size at which the model's constants are
#: nearly lost in rounding.
_DIVERGED = 1e10


def has_moved_far(first: Iterate, iterate: Iterate) -> bool:
    conditions = iterate.conditions
    is_far = np.abs(iterate.z - first.z) > _GROWTH * conditions.units.length
    return bool(is_far[: len(conditions.form.model.low)].any())


def has_large_multipliers(iterate: Iterate) -> bool:
    """Whether the constraints seem to need a variable with a very large cost coefficient."""
    units, form = iterate.conditions.units, iterate.conditions.form
    rows = slice(form.bounds.stop, form.equalities.stop)
    if rows.start == rows.stop:
        return False
    products = np.abs(iterate.adjoint[rows]) / units.multiplier[rows]
    cost_unit = units.row_cost_unit[rows][products.argmax()]
    return bool(products.max() > _GROWTH and units.cost_unit.max() > _GROWTH * cost_unit)


def has_flattened(newton: Newton) -> bool:
    """Whether curved costs have become far smaller than their units, as they do after a start that
    is high on a steep power.
    """
    if not newton.iterate.conditions.form.program.layers:
        return False
    costs, units = newton.terms @ newton.length, newton.iterate.gradient_unit @ newton.length
    return bool(_GROWTH * costs < units)


def has_run_off(first: Iterate, first_terms: Array, newton: Newton) -> bool:
    """Whether an action is that large, with no bound ahead, and its gradient has not flattened.

    `first_terms` are the `Newton.terms` of the first iterate.
    """
    form, z = newton.iterate.conditions.form, newton.iterate.z
    is_large = np.abs(z) > _DIVERGED * first.conditions.units.natural
    if not is_large.any():
        return False
    is_open = np.isinf(np.where(z > 0, form.hull[1], form.hull[0]))
    pairs = first.conditions.weights.of_variables
    before = (first_terms + first.gradient_unit) / first.weights[pairs]
    is_steep = newton.terms / newton.iterate.weights[pairs] > before / _GROWTH
    return bool((is_large & is_open & is_steep)[: len(form.model.low)].any())
