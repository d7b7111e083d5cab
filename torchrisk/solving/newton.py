"""Newton's step for the equilibrium conditions, and the choice of a way to solve for it."""

from collections.abc import Mapping, Sequence
from itertools import chain

import torch
from torch import Tensor

from torchrisk.solving.conditions import Changes, Conditions, Direction, Point
from torchrisk.solving.linear import Block, Dense, System, full
from torchrisk.solving.pairs import Inequality, Tensors
from torchrisk.solving.problem import Problem
from torchrisk.solving.settings import LINEAR
from torchrisk.solving.structured import Structured
from torchrisk.solving.terms import Linearised

#: By the number of a term, and of a family within it.
ByFamily = Mapping[tuple[int, int], Tensor]


class Newton:
    """The conditions, linearised and factored at a point. `damping` is a proximal term's share."""

    def __init__(self, conditions: Conditions, point: Point, damping: float) -> None:
        self.conditions, self.point, terms = conditions, point, conditions.terms
        self.parts = [
            term.linearised(local, families)
            for term, local, families in zip(terms, point.locals, point.families, strict=True)
        ]
        count, eps = len(conditions.functions), conditions.problem.eps
        diagonal = conditions.stiffness * torch.where(conditions.free, damping, eps**-2).to(point.x)
        # Each group's block has its functions' rows, and then its domains'.
        self._places = [(k, count + k) for k in range(count)]
        for k, term in enumerate(terms[2 * count :], 2 * count):
            if term is conditions.bounds:
                diagonal = diagonal.index_add(0, term.columns[:, 0], self.parts[k].block.own[:, 0])
            else:
                self._places.append((k,))  # type: ignore[arg-type]
        blocks = [_joined([self.parts[k] for k in places]) for places in self._places]
        self._slope: Tensor | None = None
        self._system = self._factor(blocks, count, diagonal)
        size = len(diagonal) if isinstance(self._system, Dense) else blocks[0].columns.shape[1]
        #: How many more solves are cheap beside the factorisation.
        self.spare_solves = sum(size >= least for least in LINEAR.correctors)

    @property
    def curvatures(self) -> list[Block]:
        """The derivatives of the agents' gradients, without those of any domain or explicit row."""
        return [part.block for part in self.parts[: len(self.conditions.functions)]]

    def _factor(self, blocks: list[Block], count: int, diagonal: Tensor) -> System:
        conditions, region = self.conditions, self.conditions.region
        summed, chart = conditions.problem.engine.summed, None
        if conditions.charted:
            self._slope = slope = region.chart_slope(self.point.z, conditions.units.length)
            chart = slope, conditions.stiffness[:, None] * (torch.eye(len(slope)).to(slope) - slope)
        size, shared = len(diagonal), [rows for block in blocks[count:] for rows in block.rows]
        stiff = sum(rows.weight.numel() for block in blocks for rows in block.rows if rows.stiff)
        reads_all = not summed and any(block.reads for block in blocks)
        is_small = size + stiff <= (LINEAR.schur if reads_all else LINEAR.dense)
        tangled = any(block.own.ndim > 2 for block in blocks[count:])
        if chart or is_small or tangled or sum(rows.weight.numel() for rows in shared) > size:
            return Dense(blocks, diagonal, summed, chart)
        return Structured(blocks[:count], blocks[count:], diagonal, summed)

    def direction(self, changes: Changes, share: float) -> Direction:
        """It changes each product by `changes`, and takes `share` off the limits' residuals."""
        point = self.point
        offsets = [
            [f.offset(z, c, share) for f, z, c in zip(families, local.arguments, mine, strict=True)]
            for families, local, mine in zip(point.families, point.locals, changes, strict=True)
        ]
        offsets = [p.offsets(o, c) for p, o, c in zip(self.parts, offsets, changes, strict=True)]
        return self.solve(-point.gradient, offsets, changes)

    def response(self, force: Tensor) -> Direction:
        """The step that adds `force` to the gradient, and changes nothing else."""
        families = self.point.families
        offsets = [[torch.zeros_like(f.dual) for f in mine] for mine in families]
        return self.solve(
            force, offsets, [[[0 * p for p in f.products] for f in mine] for mine in families]
        )

    def _solve(self, b: Tensor, offsets: ByFamily) -> tuple[Tensor, ByFamily]:
        order = [
            [(k, j) for k in places for j in self.parts[k].explicit] for places in self._places
        ]
        families = self.point.families
        given = [
            [offsets[k, j] if (k, j) in offsets else 0 * families[k][j].dual for k, j in mine]
            for mine in order
        ]
        dz, duals = self._system.solve(b, given)
        return dz * self.conditions.free, dict(zip(chain(*order), chain(*duals), strict=True))

    def explicit(self, b: Tensor, offsets: ByFamily) -> tuple[Tensor, ByFamily]:
        """dx and the explicit rows' dy, as a linear function that autograd can follow."""
        dz, duals = self._solve(b, offsets)
        return dz if self._slope is None else self._slope @ dz, duals

    def solve(self, b: Tensor, offsets: Sequence[Tensors], changes: Changes) -> Direction:
        b = b.clone()
        for part, mine in zip(self.parts, offsets, strict=True):
            if isinstance(force := part.force(mine), Tensor):
                b.index_add_(0, part.block.columns.flatten(), force.flatten(), alpha=-1)
        given = {
            (k, j): offsets[k][j].flatten(1) for k, p in enumerate(self.parts) for j in p.explicit
        }
        dz, solved = self._solve(b, given)
        dx, families = dz if self._slope is None else self._slope @ dz, list[list[Tensors]]()
        for k, part in enumerate(self.parts):
            moves = part.duals(dx, offsets[k], [solved[k, j] for j in part.explicit])
            rises = {j: [rise] for j, rise in part.rises(moves).items()}
            changed = [
                f.direction(moves[j], changes[k][j], *rises.get(j, ()))
                for j, f in enumerate(self.point.families[k])
            ]
            families.append(changed)
        return Direction(dz, families)


def _joined(parts: Sequence[Linearised]) -> Block:
    first, own = parts[0].block, parts[0].block.own
    for part in parts[1:]:
        if bool(part.block.own.any()):
            own = own + (part.block.own if own.ndim == 2 else full(part.block.own))
    return Block(
        first.columns, own, first.cross, [rows for part in parts for rows in part.block.rows]
    )


def gradient_blocks(problem: Problem, x: Tensor, unit: Tensor, mu: float) -> list[Block]:
    """The Jacobian of the agents' gradients at `x`, with kinks rounded at mu and no limits."""
    conditions, blocks = Conditions(problem, x, unit), []
    for function in conditions.functions:
        families = function.begin(x, conditions.units, mu)
        if limited := bool(families) and isinstance(families[-1], Inequality):
            families[-1].state = [0 * families[-1].dual, *families[-1].state[1:]]
        blocks.append(function.linearised(function.at(x, families), families).block)
        del blocks[-1].rows[len(blocks[-1].rows) - limited :]
    return blocks
