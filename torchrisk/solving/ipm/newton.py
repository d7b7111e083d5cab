"""Newton's equations at an iterate: from the terms to the KKT system, and back to a direction."""

from collections.abc import Mapping, Sequence
from itertools import chain

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Tensors
from torchrisk.solving.ipm.conditions import Conditions, Direction, Iterate
from torchrisk.solving.kkt.blocks import Block, ByRows, full
from torchrisk.solving.kkt.system import KKTSystem
from torchrisk.solving.kkt.whole import NormalMap
from torchrisk.solving.terms.condensed import condensed
from torchrisk.solving.terms.term import Linearization, Term

#: The number of a term, and of a cone within it.
Place = tuple[int, int]
#: For each term's cones, the wanted change of each complementarity product.
Changes = Sequence[Sequence[Tensors]]


class Newton:
    """The conditions, linearised and factored. `regularization` weighs a proximal term.

    The CVaRs of a population's chunks are no rows of the KKT system, and a large system is
    solved roughly while the KKT error is large; unless it `is_exact`.
    """

    def __init__(
        self,
        conditions: Conditions,
        iterate: Iterate,
        regularization: float,
        is_exact: bool = False,
    ) -> None:
        self._condenses = conditions.has_chunks and not is_exact
        self.conditions, self.iterate, terms = conditions, iterate, conditions.terms
        self._parts = [self._linearized(k) for k in range(len(terms))]
        # A fixed entry is held by a curvature so large that its step is lost in rounding.
        weights = torch.full_like(iterate.z, conditions.problem.eps**-2)
        diagonal = conditions.curvature_unit * weights.masked_fill_(
            conditions.is_free, regularization
        )
        if (bounds := conditions.bounds) is not None:
            diagonal.index_add_(0, bounds.columns[:, 0], self._parts[-1].block.hessian[:, 0])
        # The terms that make up each block: agents' functions with their domains, then the shared.
        agents: list[list[Term | None]] = [
            [f, conditions.domains.get(k)] for k, f in enumerate(conditions.functions)
        ]
        shared: list[list[Term | None]] = [[term] for term in conditions.shared_terms]
        numbers = [[terms.index(term) for term in block if term] for block in [*agents, *shared]]
        self._places = [
            [(k, j) for k in block for j in self._parts[k].explicit] for block in numbers
        ]
        blocks = [_joined([self._parts[k].block for k in block]) for block in numbers]
        for block, function in zip(blocks, conditions.functions, strict=False):
            block.places = function.source.places
        self.system = KKTSystem(
            blocks[: len(agents)],
            blocks[len(agents) :],
            diagonal,
            conditions.units.length,
            conditions.gradient_unit,
            conditions.problem.engine.coupling,
            0.0 if is_exact else iterate.error,
            self._normal_map() if conditions.has_normal_map else None,
        )

    def _linearized(self, k: int) -> Linearization:
        conditions, cones = self.conditions, self.iterate.cones
        part = conditions.terms[k].linearize(conditions.value_with_tape(self.iterate, k), cones[k])
        return condensed(part, lambda: cones[k]) if self._condenses else part

    def _normal_map(self) -> NormalMap:
        conditions = self.conditions
        jacobian = conditions.region.clip_jacobian(self.iterate.z, conditions.units.length)
        curvature = conditions.curvature_unit
        return NormalMap(jacobian, curvature.diag() - curvature[:, None] * jacobian)

    @property
    def function_blocks(self) -> list[Block]:
        """The derivatives of the agents' gradients, without those of any domain."""
        return [part.function_block for part in self._parts[: len(self.conditions.functions)]]

    def by_rows(self, values: Mapping[Place, Tensor]) -> ByRows:
        """In the order of the KKT system's rows, with zeros for the cones that have no value."""
        cones = self.iterate.cones
        return [
            [
                (values[k, j] if (k, j) in values else 0 * cones[k][j].dual).flatten(1)
                for k, j in places
            ]
            for places in self._places
        ]

    def by_place(self, values: ByRows) -> dict[Place, Tensor]:
        return dict(zip(chain(*self._places), chain(*values), strict=True))

    def direction(self, changes: Changes, share: float, accuracy: float | None = None) -> Direction:
        """It changes each complementarity product by `changes`, removes the dual residual, and
        takes `share` off the limits' residuals. `accuracy` is as for `KKTSystem.solve`.
        """
        iterate, parts, by_term = self.iterate, self._parts, self.conditions.by_term

        def offsets_of(k: int) -> list[Tensor]:
            given = zip(iterate.cones[k], iterate.values[k].arguments, changes[k], strict=True)
            return parts[k].offsets([cone.offset(z, c, share) for cone, z, c in given], changes[k])

        b, offsets, explicit = -iterate.gradient, by_term(offsets_of), dict[Place, Tensor]()
        for k, (part, mine) in enumerate(zip(parts, offsets, strict=True)):
            explicit |= {(k, j): mine[j].flatten(1) for j in part.explicit}
            if (force := part.force(mine)) is not None:
                b.index_add_(0, part.block.columns.flatten(), force.flatten(), alpha=-1)
        given = [[explicit[place] for place in places] for places in self._places]
        dz, rows = self.system.solve(b, given, accuracy)
        dz, solved = dz * self.conditions.is_free, self.by_place(rows)
        dx = self.system.actions_change(dz)

        def states(k: int) -> list[Tensors]:
            duals = parts[k].duals(dx, offsets[k], [solved[k, j] for j in parts[k].explicit])
            prices = {j: [change] for j, change in parts[k].price_changes(duals).items()}
            return [
                cone.direction(duals[j], changes[k][j], *prices.get(j, ()))
                for j, cone in enumerate(iterate.cones[k])
            ]

        return Direction(dz, by_term(states))


def _joined(blocks: Sequence[Block]) -> Block:
    """A function's block with its domains' rows, and the curvature of any ball among them."""
    first, hessian = blocks[0], blocks[0].hessian
    for block in blocks[1:]:
        hessian = hessian + (block.hessian if first.is_diagonal else full(block.hessian))
    return Block(
        first.columns, hessian, first.cross, [rows for block in blocks for rows in block.rows]
    )
