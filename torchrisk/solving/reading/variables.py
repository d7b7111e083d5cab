"""A game's variables, before any of its functions is read."""

import numpy as np
import torch
from torch import Tensor

from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.expressions import Expressions
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.reading.sizes import size_rule


class Variables:
    """The variables are the distinct decisions, and the first symbols of the `graph`. `owner` is an
    agent's number.
    """

    def __init__(self, problem: Problem, tangent_points: Tensor | None) -> None:
        self.problem, self.tangent_points, engine = problem, tangent_points, problem.engine
        self.tree, self.agents = engine.tree, engine.layout.count
        entry = self.tree.entry
        self.owner = problem.region.owner.cpu().numpy()[entry]
        layout = engine.layout
        self.is_market = np.repeat([s.is_market for s in layout.structures], layout.counts)
        self.low, self.high = (as_array(bound)[entry] for bound in problem.box)
        #: Bounds that hold throughout the domains, and may be tighter.
        self.hull = tuple(as_array(bound)[entry] for bound in problem.hull)
        self.graph = Expressions(*self.hull)

    def variables_of(self, entries: Tensor) -> Array:
        return self.tree.means(as_array(entries))

    def entries_of(self, x: Array) -> Tensor:
        return torch.from_numpy(x[self.tree.variable]).to(self.problem.engine.start)

    def sizes(self, x: Array) -> tuple[Array, ...]:
        """Each symbol's value at these variables, and the size of its terms."""
        self.graph.move_to(x)
        return self.graph.propagated(size_rule, np.tile(x, 2), np.tile(np.abs(x), 2))
