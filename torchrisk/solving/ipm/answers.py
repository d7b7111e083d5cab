"""An iterate as the plain numbers that the final check takes."""

import numpy as np

from torchrisk.solving.certify.bound import Answer
from torchrisk.solving.certify.check import EXCESS
from torchrisk.solving.ipm.conditions import Iterate
from torchrisk.solving.ipm.cones import ActiveSet, Orthant
from torchrisk.solving.ipm.tails import RiskCone

_NO_MULTIPLIER = 1e-18  # of its unit: what the polish leaves of a multiplier of zero
_NOISE = 1e-12  # of its length: a variable that is this near to zero or to a bound is put on it


def answer_at(iterate: Iterate, may_project: bool = False) -> Answer:
    """A variable whose bound is active is put exactly on it.

    On the central path that would upset the constraints, so there it is done for prices alone.
    With `may_project`, actions that miss their domains are projected onto them.
    """
    form, length = iterate.conditions.form, iterate.conditions.units.length
    z, model, count = iterate.z.clip(form.low, form.high), form.model, len(form.bound_signs)
    for end in (np.zeros(form.size).clip(*form.hull), *form.hull):
        z = np.where(np.abs(z - end) < _NOISE * length, end, z)
    if count:
        cone, j = iterate.cones[0], form.bound_variables
        if isinstance(cone, ActiveSet):
            is_on = cone.is_active[:count]
        else:
            assert isinstance(cone, Orthant)
            is_price = np.append(model.is_market, [False, False])[form.variables.owner[j]]
            is_on = is_price & cone.seems_active[:count]
        z[j[is_on]] = np.where(form.bound_signs > 0, form.high[j], form.low[j])[is_on]
    if len(form.projected):
        z[: len(model.low)] = model.variables_of(model.problem.region.clip(model.entries_of(z)))
    if may_project:
        region, x = model.problem.region, model.entries_of(z)
        if bool(x.isfinite().all() and (region.excess(x) > EXCESS).any()):
            z[: len(model.low)] = model.variables_of(region.project(x))
    shares = [cone.shares for cone in iterate.cones if isinstance(cone, RiskCone)]
    units = iterate.conditions.units
    unit = units.multiplier * iterate.weights[iterate.conditions.weights.of_rows]
    y = np.where(np.abs(iterate.adjoint) < _NO_MULTIPLIER * unit, 0, iterate.adjoint)
    return Answer(z, y, shares, iterate.epsilon, length)
