"""One step in a game with recourse, in which each block of a row has a step length of its own.

With a common length, the one hour in which a price jumps to its cap would block thousands. Here it
falls behind instead, and catches up in the next steps, while mu waits for its residual.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Cone, Tensors, by_agent
from torchrisk.solving.ipm.conditions import Direction, mean_mu
from torchrisk.solving.recourse.conditions import RowConditions, RowIterate
from torchrisk.solving.recourse.newton import RowNewton
from torchrisk.solving.settings import STEP

_BEHIND = 0.1  # the share of the blocks that may take a shorter step than the first stage
#: A step stops short of the boundary by the root of the KKT error, as a share of the way, within
#: these. A block that falls behind is stopped in several steps in a row, so the largest is wide.
_MARGINS = 0.001, 0.1
#: A step is shortened if the residual grows by the first factor, to more than the second. Blocks
#: that fall behind raise it for a few steps, which does no harm.
_GROWTH, _HARMLESS = 3.0, 1.0
#: mu falls by at most this factor. All figures of an agent that stays out fall with mu, and a
#: longer step would leave them no right digit.
_FASTEST = 0.05
_HELD = 0.7  # if mu must stay above this share of itself, a predictor has nothing to add
_ACCURACY = 0.01  # the residual that a linear solve may leave, as a share of the target mu
_FIRST_PULL, _RAISE = 0.01, 4.0  # the proximal term past a fold, over the root of mu; its factor
_MOST_RAISES = 12  # which span all the curvatures that the units leave


class Blocks:
    """The block that each unknown and each cone's entry belongs to. The last holds what is shared.

    A tensor of lengths has one for each block.
    """

    def __init__(self, conditions: RowConditions, iterate: RowIterate) -> None:
        problem, sparsity = conditions.problem, conditions.sparsity
        self._conditions, block = conditions, sparsity.plan.block
        count = int(block.max()) + 1
        self.shared, starts = problem.rows * count, torch.arange(problem.rows).to(block) * count

        def in_every_row(blocks: Tensor) -> Tensor:
            numbers = by_agent(starts, blocks[None]) + blocks
            return torch.where(blocks >= 0, numbers, self.shared).flatten(0, 1)

        def of_cone(cone: Cone, pattern: Any) -> Tensor:
            members, shape = len(pattern.entries), cone.dual.shape
            blocks = block.new_full((members, shape[1:].numel()), -1)
            rows = pattern.rows.expand(members, -1)
            blocks.scatter_reduce_(1, rows, block[pattern.entries], "amax")
            return in_every_row(blocks.view(members, shape[1], -1).amax(2))

        entries = in_every_row(block)
        self._of_unknowns = entries.new_empty(len(iterate.z))
        self._of_unknowns[problem.unknown.flatten()] = entries
        patterns = [*sparsity.arguments, *sparsity.domains.values()]
        self._of_cones = [
            [of_cone(*pair) for pair in zip(*mine, strict=True)]
            for mine in zip(iterate.cones, patterns, strict=False)
        ]
        self._of_cones += [[entries[conditions.bounds.columns]]] if conditions.bounds else []

    def _each_cone(
        self, iterate: RowIterate, direction: Direction
    ) -> Iterator[tuple[Cone, Tensors, Tensor]]:
        for mine in zip(iterate.cones, direction.cones, self._of_cones, strict=False):
            yield from zip(*mine, strict=True)

    def ratio_test(self, iterate: RowIterate, direction: Direction, fraction: float) -> Tensor:
        """The longest steps, up to 1, within this fraction of the way to the boundary."""
        reach = STEP.longest * self._conditions.units.length.maximum(iterate.z.abs())
        inverse = reach.new_zeros(self.shared + 1)
        inverse.scatter_reduce_(0, self._of_unknowns, direction.z.abs() / reach, "amax")
        for cone, change, blocks in self._each_cone(iterate, direction):
            if cone.pairs:
                falls = cone.relative_changes(change).neg_().view(blocks.numel(), -1)
                falls = falls.amax(1) if falls.shape[1] > 1 else falls[:, 0]
                inverse.scatter_reduce_(0, blocks.flatten(), falls, "amax")
        lengths = (fraction / inverse.clamp_min(fraction)).nan_to_num(0)
        usual = lengths.kthvalue(int(_BEHIND * self.shared) + 1).values
        return lengths.minimum(usual.minimum(lengths[-1]))

    def by_cone(self, iterate: RowIterate, lengths: Tensor) -> list[list[Tensor]]:
        mine = [[lengths[blocks] for blocks in some] for some in self._of_cones]
        return [*mine, [lengths[-1:] for _ in iterate.cones[-1]]]

    def after_step(
        self, iterate: RowIterate, direction: Direction, lengths: Tensor, mu: float
    ) -> RowIterate:
        conditions = self._conditions
        stepped = (
            cone.stepped(change, lengths[blocks])
            for cone, change, blocks in self._each_cone(iterate, direction)
        )
        cones = [
            term.reconciled([next(stepped) for _ in mine])
            for term, mine in zip(conditions.row_terms, iterate.cones, strict=False)
        ]
        tails = [
            cone.state_after(change, lengths[-1:])
            for cone, change in zip(iterate.cones[-1], direction.cones[-1], strict=True)
        ]
        z = torch.addcmul(iterate.z, lengths[self._of_unknowns], direction.z)
        return conditions.at(z, cones, tails, iterate.mu + float(lengths[-1]) * (mu - iterate.mu))


class Caution(NamedTuple):
    #: mu is kept above this share of the residual.
    lag: float
    #: The least proximal term on the shared unknowns, over the residual.
    pull: float


class Stepper:
    def __init__(self, conditions: RowConditions, caution: Caution) -> None:
        self._conditions, self._caution = conditions, caution
        # Where all agents weigh the rows alike, nothing is lost by a mu that runs ahead.
        self._lag = caution.lag if len(conditions.risks.owners) else caution.lag / 10
        self._blocks: Blocks | None = None
        self._pull = 0.0

    def _factored(self, iterate: RowIterate) -> RowNewton:
        """Past a fold, a proximal term on the shared unknowns is raised until Newton's step goes
        the way in which they would adjust (pseudo-transient continuation).
        """
        problem = self._conditions.problem
        least = max(STEP.regularization * min(iterate.error, 1), problem.eps**0.9)
        self._pull = max(self._pull / _RAISE, self._caution.pull * min(iterate.residual, 1))
        for _ in range(_MOST_RAISES):
            pulls = self._pull * (~problem.is_private).to(iterate.x)
            newton = RowNewton(self._conditions, iterate, least + pulls)
            if not newton.system.is_past_a_fold:
                break
            self._pull = max(_RAISE * self._pull, _FIRST_PULL * iterate.mu**0.5, least)
        return newton

    def step(self, iterate: RowIterate, least_mu: float) -> RowIterate | None:
        """Mehrotra's predictor and corrector. It is None if no length gives a finite iterate."""
        newton = self._factored(iterate)
        blocks = self._blocks = self._blocks or Blocks(self._conditions, iterate)
        mu = min(max(least_mu, self._lag * iterate.residual, _FASTEST * iterate.mu), iterate.mu)
        changes = [[[-p for p in cone.products] for cone in mine] for mine in iterate.cones]
        if mu < _HELD * iterate.mu:
            mu = self._correct(newton, blocks, changes, mu)
        changes = [
            [[c + mu * cone.unit for c in some] for cone, some in zip(*mine, strict=True)]
            for mine in zip(iterate.cones, changes, strict=True)
        ]
        direction = newton.direction(changes, mu, _ACCURACY * mu)
        margin = min(max(iterate.error**0.5, _MARGINS[0]), _MARGINS[1])
        lengths = blocks.ratio_test(iterate, direction, 1 - margin)
        for _ in range(STEP.backtracks):
            trial = blocks.after_step(iterate, direction, lengths, mu)
            if trial.residual <= max(_GROWTH * iterate.residual, _HARMLESS):
                break
            lengths = lengths.clamp(max=STEP.backtrack * float(lengths[-1]))
        return trial if trial.error < torch.inf else None

    def _correct(
        self, newton: RowNewton, blocks: Blocks, changes: list[list[list[Tensor]]], least_mu: float
    ) -> float:
        """The target mu, by the predictor, whose second-order term is added to `changes`."""
        iterate, predictor = newton.iterate, newton.direction(changes, 0.0)
        lengths = blocks.by_cone(iterate, blocks.ratio_test(iterate, predictor, 1.0))
        each = [
            four
            for mine in zip(iterate.cones, predictor.cones, lengths, changes, strict=True)
            for four in zip(*mine, strict=True)
            if four[0].pairs
        ]
        counted = each[: len(each) - len(iterate.cones[-1])]
        reached = mean_mu([cone.mu_of(cone.state_after(move, t)) for cone, move, t, _ in counted])
        mu = max(min(max(reached / iterate.mu, 0) ** 3, STEP.most_centring) * iterate.mu, least_mu)
        for cone, move, length, wanted in each:
            # The term misleads where the predictor is soon blocked, or mu hardly falls.
            weight = by_agent((2 * length).clamp(max=1), cone.dual) * (1 - mu / iterate.mu)
            for change, (i, j) in zip(wanted, cone.pairs, strict=True):
                change.addcmul_(weight * move[i], move[j], value=-1)
        return mu
