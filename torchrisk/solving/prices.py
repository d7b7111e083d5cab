"""Where many prices are valid: seeing that, and finding the smallest.

Prices are the multipliers of the shared constraints and equalities, and the actions of markets.
"""

import copy
from dataclasses import replace

import numpy as np

from torchrisk.solving.ipm.conditions import Tikhonov
from torchrisk.solving.ipm.cones import ActiveSet, Orthant
from torchrisk.solving.ipm.newton import Newton
from torchrisk.solving.ipm.polish import REGULARIZATION
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.search import WARM, Checked, Exact, Search

#: Prices are not unique if they follow the centre of their proximal term by this share of its move.
_FOLLOWS = 0.01
#: The Tikhonov term moves a constraint by this share of its size, which must outweigh the barrier.
_SHIFT, _OUTWEIGHED = 1e-5, 1e-3
_ACCURACY = 1e-13  # of the linear solve, whose right side is as small as the proximal term


def _prices(search: Search) -> tuple[Array, Array]:
    """For each variable, and for each row, whether it has a price."""
    form, model = search.form, search.form.model
    is_variable, is_row = np.zeros(form.size, bool), np.zeros(len(form.rows.owner), bool)
    is_variable[: len(model.low)] = model.is_market[model.owner] & (model.low < model.high)
    rows = form.origin()[0][model.constraint_owner == model.agents]
    is_row[rows[rows >= 0]] = True
    return is_variable, is_row


def _are_unique(newton: Newton, is_variable: Array, is_row: Array) -> bool:
    """Where a price is not determined, only the polish's proximal term holds it."""
    units, random = newton.iterate.conditions.units, np.random.default_rng(0)
    move, dual_move = (random.uniform(1, 2, len(v)) * v for v in (is_variable, is_row))
    dual_unit = np.maximum(units.multiplier, np.abs(newton.iterate.adjoint))
    for cone in newton.iterate.cones:
        if isinstance(cone, ActiveSet):
            dual_move[cone.rows] *= cone.is_active
        elif isinstance(cone, Orthant):
            dual_move[cone.rows] *= cone.seems_active
    dz, dy = newton.solve(newton.proximal * newton.length * move, dual_unit * dual_move, _ACCURACY)
    responses = np.r_[(dz / newton.length)[is_variable], (dy / dual_unit)[is_row]]
    return not np.abs(responses).max() > _FOLLOWS


def with_smallest_prices(search: Search, found: Checked) -> tuple[Checked, str]:
    """The answer with the valid prices of least norm, and `Outcome.prices`.

    They are the limit of a Tikhonov term on the prices. So the game is solved with a small one,
    and that answer is polished without it.
    """
    is_variable, is_row = _prices(search)
    if not (is_variable.any() or is_row.any()):
        return found, "unique"
    if (newton := found.newton) is None:  # the answer is an iterate that was not polished
        assert search.path is not None
        newton = Newton(search.path.structure, found.iterate, fixed_weights=True)
        if not newton.factor(REGULARIZATION):
            return found, "any"
    if _are_unique(newton, is_variable, is_row):
        return found, "unique"
    iterate, units = found.iterate, found.iterate.conditions.units
    level = np.maximum(units.length, np.abs(iterate.z))
    dual_level = np.maximum(units.multiplier, np.abs(iterate.adjoint))
    ratios = np.r_[
        (units.cost_unit / units.length / level)[is_variable], (units.size / dual_level)[is_row]
    ]
    pull = _SHIFT * np.median(ratios)
    search.monitor.note("seeking the smallest prices")
    regularized = Exact(search.form, search.check, search.monitor)
    regularized.tikhonov = Tikhonov(pull * is_variable, pull * is_row)
    regularized.due = _SHIFT * _OUTWEIGHED
    regularized.attempt(WARM, found.verdict.bound.x, search.history)
    if (pulled := regularized.best) is not None and pulled.newton is not None:
        near, conditions = pulled.newton.iterate, copy.copy(pulled.newton.iterate.conditions)
        conditions.tikhonov = None
        cones = [cone.with_state(*cone.state, pull=None) for cone in near.cones]
        guess = replace(near, conditions=conditions, cones=cones)
        if (polished := search.polished(pulled.newton.structure, guess)) is not None:
            smallest = search.checked(polished.newton.iterate, polished.newton)
            if smallest.verdict.is_complete:
                return smallest, "smallest"
    return found, "any"
