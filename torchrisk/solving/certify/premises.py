"""Testing what a certificate assumes, against the true costs.

A plane is below a cost only if the cost is convex and autograd's slope is a subgradient. Few
samples are tested at many points, many samples at few points, and the planes themselves on all.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchrisk.engine import Sample
from torchrisk.model.agent import HIDDEN, JUMPS
from torchrisk.solving.certify.bound import GapBound
from torchrisk.solving.certify.convexity import Flaw, Functions
from torchrisk.solving.certify.subjects import costs_to_test, limits_to_test
from torchrisk.solving.kkt.blocks import Block
from torchrisk.solving.problem.probes import Probes, moves_around, points_on
from torchrisk.solving.problem.problem import ByKey, Problem, gentler_side
from torchrisk.solving.settings import PROBING, SCALING
from torchrisk.tensors import GOLDEN

_NEAR = 0.01  # of the way across the domain, where a tangent near the answer is tested
#: The planes are tested at these shares of the way to their minimiser, and at these distances on
#: both sides. The least finds a jump at the answer itself.
_TOWARD, _BESIDE = (1, 1 / 16, 1 / 1024), [1, 1 / 32, 1e-3, 1e-9]
_FEW_ROWS = 256  # so many are all tested, however many agents there are
_HALVINGS = 12  # of a probe's distance, to bring it within the limits
_MOST_ENTRIES = 300  # in an action whose direction of least curvature is worked out


class Premises:
    """The tests around `x`, against rivals at `x`. `reach` is the size of each entry, `[D]`.

    If `within_limits`, costs are tested only where the limits hold, which is all that the
    certificate needs. Finding those points takes time, so it is for after a flaw has been seen.
    """

    def __init__(
        self, problem: Problem, x: Tensor, reach: Tensor, within_limits: bool = False
    ) -> None:
        self.problem, self.engine, self.x, self.reach = problem, problem.engine, x, reach
        self.probes, region = Probes(problem.region, x, reach), problem.region
        points = moves_around(region, x, reach)
        self._scale = gentler_side(
            problem.cost_changes(x, points, problem.rivals_at(points.roll(1, 0)))[0]
        )
        across = self.probes.corners(1)[0].lerp(self.probes.lattice(2)[1], GOLDEN) - x
        shares = (SCALING.ratio / region.norm(across / reach)).clamp(max=1)[:, region.owner]
        #: A chord in general position. It does not follow a far bound all the way.
        self._across = x + shares * across
        #: A point that meets the limits, toward which the probes of the costs are drawn.
        self.anchor = x if within_limits else None
        if within_limits:
            self.anchor = self._allowed(self.probes.around([1] * PROBING.least_chords)).mean(0)
        self._generic = self._allowed(self._across)
        #: Points where a flaw was seen, which is where a gain is likely.
        self.suspects = [x]

    def _allowed(self, points: Tensor) -> Tensor:
        if self.anchor is None:
            return points
        moved, owner = points.reshape(-1, len(self.x)), self.problem.region.owner
        for k in range(1, _HALVINGS + 1):
            is_allowed = self.problem.limits.allow(moved, self.x)[:, owner]
            moved = torch.where(
                is_allowed, moved, moved.lerp(self.anchor, 0.5 if k < _HALVINGS else 1)
            )
        return moved.view_as(points)

    def _costs(self, sample: Sample) -> Functions:
        return costs_to_test(self.problem, self.x, sample, self._scale)

    def _chords(self, budget: int, direction: Tensor | None) -> tuple[Tensor, int]:
        """Chords for about so many points in all, and the number of points on each."""
        budget = min(budget, PROBING.most_points)
        count = PROBING.fine if budget >= PROBING.fine * PROBING.least_chords else PROBING.coarse
        return self.probes.chords(max(budget // count, PROBING.least_chords), direction), count

    def _test_slopes(self, functions: Functions, chord: Tensor) -> Flaw | None:
        near = torch.stack([self.x, chord.mean(0)])
        return functions.below_a_tangent(
            torch.stack([chord, near]), chord.new_tensor([GOLDEN, GOLDEN * _NEAR])
        )

    def _test_costs(self, weights: ByKey, direction: Tensor | None) -> Iterator[Flaw | None]:
        sample = self.problem.sample
        for tier, (rows, numbers) in enumerate(PROBING.tiers):
            # Rows that a crowd shares take a tenth of the time of each agent's own.
            some = sample.thinned(rows, None if self.problem.is_crowd and not tier else weights)
            # Among very many agents, even the fewest chords would be dear on all of these rows.
            affordable = self.engine.points_for(some, PROBING.numbers_a_call // 4)
            share = affordable / PROBING.least_chords / PROBING.coarse
            if share < 1 and some.rows > _FEW_ROWS:
                some = sample.thinned(
                    max(int(some.rows * share / 2) * 2, PROBING.limit_rows), weights
                )
            functions = self._costs(some)
            chords, count = self._chords(self.engine.points_for(some, numbers), direction)
            functions.measure_noise(self._generic)
            yield functions.above_a_chord(self._allowed(chords), count)
            if not tier:
                yield self._test_slopes(functions, self._generic)
            if sample.rows <= rows:
                break

    def flaw_in_limits(self) -> Flaw | None:
        for functions in limits_to_test(self.problem, self.x, self.probes):
            functions.measure_noise(self._across)
            chords = self._chords(min(functions.batch, PROBING.limit_points), None)
            if flaw := functions.above_a_chord(*chords) or self._test_slopes(
                functions, self._across
            ):
                return flaw
        return None

    def flaw(self, weights: ByKey, direction: Tensor | None) -> Flaw | None:
        """The first that is seen. The heaviest rows under `weights` are among those tested."""
        flaw = (
            next(filter(None, self._test_costs(weights, direction)), None) or self.flaw_in_limits()
        )
        if flaw is not None and flaw.between.shape[1] == self.engine.layout.size_of(flaw.owner):
            for end in (*flaw.between, flaw.between.mean(0)):
                self.suspects.append(self.x.clone())
                self.suspects[-1][self.engine.layout.span(flaw.owner)] = end
        return flaw

    def below_a_plane(self, bound: GapBound, tol: float) -> Flaw | None:
        """On the whole sample. A plane with given weights must be below the costs so weighted."""
        problem, region, x = self.problem, self.problem.region, self.x
        toward = points_on(torch.stack([x, region.retract(bound.lowest)]), x.new_tensor(_TOWARD))
        points = self._allowed(torch.cat([toward, self.probes.around(_BESIDE)]))
        self.suspects += list(points)
        functions = self._costs(problem.subsample)
        share = min(PROBING.harmless, tol / 10)
        functions.measure_noise(self._generic)
        earlier, risks = None, x[:0]
        for tangent in bound.tangents:
            if earlier is None or not _same_weights(tangent[3:], earlier[3:]):
                earlier = tangent
                risks = problem.risks(points, x, tangent.weights, tangent.multipliers)
            moves = tangent.slope * (points - tangent.at)
            depth = tangent.height + region.total(moves) - risks
            size = risks.abs() + bound.rounding / problem.eps
            allowance = functions.allowance(size, region.total(moves.abs()), share)
            excess = (depth - allowance).nan_to_num(0, 0, 0)
            if bool((excess > 0).any()):
                k, owner = divmod(int(excess.argmax()), region.count)
                ends = torch.stack([tangent.at, points[k]])
                return functions.flaw(
                    owner, ends, float(depth[k, owner]), f"is not convex, or {HIDDEN}"
                )
        return None

    def jump(self) -> Flaw | None:
        """A cost that drops as soon as its action leaves x. On a bound, no chord shows that."""
        functions = self._costs(self.problem.subsample)
        shares = self.x.new_tensor([0, 1e-8, 1e-12])
        values = functions.blended(torch.lerp(self.x, self._generic.mean(0), shares[:, None]))[0]
        drops = values[0] - values[1:]
        is_sudden = (drops[1] > drops[0] / 2) & (drops[1] > PROBING.most_noise * self._scale)
        for i in is_sudden.nonzero()[:1, 0].tolist():
            ends = self.x[self.engine.layout.span(i)].expand(2, -1)
            return Flaw(i, functions.subject(i), JUMPS, ends, float(drops[1, i]))
        return None


def _same_weights(first: Sequence[ByKey], second: Sequence[ByKey]) -> bool:
    return all(
        a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)
        for a, b in zip(first, second, strict=True)
    )


def least_curved_direction(problem: Problem, blocks: Sequence[Block]) -> Tensor:
    """`[D]`: for each agent. Random chords would miss it at a saddle."""
    region, direction = problem.region, torch.zeros_like(problem.engine.start)
    by_size: dict[int, list[Block]] = {}
    for block in blocks:
        size = block.columns.shape[1]
        if block.is_diagonal or size == 1 or size > _MOST_ENTRIES:
            own = block.hessian if block.is_diagonal else block.hessian.diagonal(dim1=1, dim2=2)
            direction[block.columns] = (own == own.amin(1, keepdim=True)).to(own)
        else:
            by_size.setdefault(size, []).append(block)
    for size, alike in by_size.items():
        axes, columns = direction.new_zeros(size, region.size), [block.columns for block in alike]
        axes[torch.arange(size, device=axes.device), torch.cat(columns)] = 1
        axes = region.along(axes)
        for block in alike:
            onto = axes[:, block.columns].transpose(0, 1)
            hessian = (onto @ block.hessian @ onto.mT).nan_to_num(0, 0, 0)
            direction[block.columns] = torch.linalg.eigh(hessian + hessian.mT)[1][..., 0]
    return direction
