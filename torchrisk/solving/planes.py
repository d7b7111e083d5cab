"""Cutting planes for opaque functions, whose kinks Newton's method cannot stop on.

Each opaque function is replaced by the largest of its tangents at some points near the actions.
That game is solved within a trust region, and the points then gather around its answer. The
tangents of a convex function lie below it, so the final check holds for the true game once it has
added what they miss at the answer.
"""

from collections import deque
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.problem.probes import Probes
from torchrisk.solving.reading.model import Model
from torchrisk.solving.search import COLD, Exact, Search

#: In one opaque function. The tangents that are needed grow with them, and each calls the function.
_MOST_VARIABLES = 12
_ROUNDS, _PATIENCE = 40, 8  # in all, and without a better answer
_FIRST_RADIUS = 0.5  # of the trust region, in each variable's own size
_WIDER = 2.0  # the factor on a radius that has held back a move in the same direction as the last
_NARROWER = 0.4  # the factor after any other move
_ON_EDGE = 0.99  # the share of the radius from which a move was held back
_KEPT_CENTRES = 2  # for each variable: earlier answers, which lie on the sides of kinks that matter


def with_cutting_planes(search: Search, tol: float) -> Search | None:
    """From the best point of a search that stalled, one with a complete answer, if any is found."""
    model, monitor, problem = search.form.model, search.monitor, search.form.model.problem
    opaque = [key for key, source in model.sources.items() if source.obstacle]
    is_free = np.zeros(model.agents, bool)
    for key in opaque:
        is_free[slice(None) if isinstance(key, str) else problem.cost_groups[key].members] = True
    is_opaque = is_free[model.owner] & (model.low < model.high)
    if not is_opaque.any() or model.tree.has_recourse or search.best is None:
        return None
    variables = int(np.bincount(model.owner[is_opaque]).max())
    if variables > _MOST_VARIABLES:
        return None
    x, sizes = search.best.verdict.bound.x, model.variables_of(search.best.verdict.reach)
    radii, last_move = np.full(len(x), _FIRST_RADIUS), np.zeros(len(x))
    centres = deque[Tensor](maxlen=_KEPT_CENTRES * variables + 1)
    least, idle = np.inf, 0
    for number in range(_ROUNDS):
        monitor.note(f"cutting planes, within {radii[is_opaque].max():.0e} of the actions' sizes")
        centres.append(model.entries_of(x))
        near = Probes(problem.region, centres[-1], model.entries_of(radii * sizes), f"cut {number}")
        points = torch.cat([torch.stack([*centres]), near.around([1.0] * variables)])
        room = np.where(is_opaque, radii * sizes, np.inf)
        bounds = np.maximum(x - room, model.low), np.minimum(x + room, model.high)
        form = StandardForm(Model(problem, points), x, bounds=bounds)
        planes = Exact(form, partial(Certificate, form, tol=tol), monitor)
        planes.attempt(COLD[0], x)
        if (found := planes.best or planes.best_so_far()) is None or monitor.is_late():
            return None
        if found.verdict.is_complete:
            return planes
        move, x = (found.verdict.bound.x - x) / room, found.verdict.bound.x
        goes_on = (np.abs(move) > _ON_EDGE) & (move * last_move >= 0)
        radii, last_move = radii * np.where(goes_on, _WIDER, _NARROWER), move
        idle = 0 if found.verdict.shortfall < least else idle + 1
        least = min(least, found.verdict.shortfall)
        if idle > _PATIENCE:
            break
    return None
