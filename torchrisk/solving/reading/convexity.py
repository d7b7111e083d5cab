"""Proving that each agent's risk and constraints are convex in its own variables."""

import numpy as np

from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.composite import Composite
from torchrisk.solving.reading.curvature import Curvature
from torchrisk.solving.reading.model import Model


def proved_convex(model: Model, x: Array) -> tuple[Array, Array]:
    """`[agents]` each: whether the rules prove it of its cost, and of the constraints on it."""
    curvature, count = Curvature(model.graph, model.hull, x), model.agents
    costs = curvature.of_rows(model.objective)[0] & curvature.of_rows(model.tie_break)[0]
    for risk in model.risks:
        convex, concave = np.reshape(curvature.of_rows(risk.costs.rows), (2, len(risk.agents), -1))
        if isinstance(risk, Composite):
            convex = risk.is_convex & convex & (concave | risk.is_increasing)
            concave = risk.is_convex & concave
        if (table := risk.costs.table) is not None and not (convex & concave).all():
            convex = (convex | (table.max(1) <= 0)) & (concave | (table.min(1) >= 0))
        costs[risk.agents] &= convex.all(1)
    convex, concave = curvature.of_rows(model.constraints)
    is_doubted = ~convex | (model.is_equality & ~concave)
    doubts = np.bincount(model.constraint_owner, is_doubted, count + 1)
    return costs, (doubts[:count] + doubts[count] == 0) & model.has_affine_equalities
