"""Testing what a certificate assumes, against the true costs.

A plane is below a cost only if the cost is convex and autograd's slope is a subgradient. Few
samples are tested at many points, many samples at few points, and the gap itself on all.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Sample
from torchrisk.model.agent import HIDDEN, JUMPS
from torchrisk.solving.certify.convexity import Flaw, Functions
from torchrisk.solving.certify.subjects import costs_to_test, limits_to_test
from torchrisk.solving.problem.probes import Probes, moves_around, points_on
from torchrisk.solving.problem.problem import ByKey, Problem, gentler_side
from torchrisk.solving.settings import PROBING
from torchrisk.tensors import GOLDEN

_NEAR = 0.01  # of the way across the domain, where a tangent near the answer is tested
#: The gap is tested at these shares of the way to the tangent's minimiser, and at these distances
#: on both sides. The least finds a jump at the answer itself.
_TOWARD, _BESIDE = (1, 1 / 16, 1 / 1024), [1, 1 / 32, 1e-3, 1e-9]
_FEW_ROWS = 256  # so many are all tested, however many agents there are
_MANY_AGENTS = 64
_HALVINGS = 12  # of a probe's distance, to bring it within the limits


class Premises:
    """The tests around `x`, against rivals at `x`. `reach` is the size of each entry, `[D]`.

    If `within_limits`, costs are tested only where the limits hold, which is all that the
    certificate needs. Finding those points takes time, so it is for after a flaw has been seen.
    """

    def __init__(
        self,
        problem: Problem,
        x: Tensor,
        reach: Tensor,
        is_proved: np.ndarray | None = None,
        within_limits: bool = False,
    ) -> None:
        self.problem, self.engine, self.x, self.reach = problem, problem.engine, x, reach
        self.probes, region = Probes(problem.region, x, reach), problem.region
        #: `[N]`: the agents that need no test.
        self.is_proved = np.zeros(region.count, bool) if is_proved is None else is_proved
        points = moves_around(region, x, reach)
        self._scale = gentler_side(
            problem.cost_changes(x, points, problem.rivals_at(points.roll(1, 0)))[0]
        )
        across = self.probes.corners(1)[0].lerp(self.probes.lattice(2)[1], GOLDEN) - x
        shares = (PROBING.ratio / region.norm(across / reach)).clamp(max=1)[:, region.owner]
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
        functions = costs_to_test(self.problem, self.x, sample, self._scale)
        functions.noise[torch.from_numpy(self.is_proved)] = torch.inf
        return functions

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
            # Rows that many agents share take a tenth of the time of each agent's own.
            are_many = self.problem.region.count > _MANY_AGENTS
            some = sample.thinned(rows, None if are_many and not tier else weights)
            # Among very many agents, even the fewest chords would be slow on all of these rows.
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
            if sample.rows <= rows or sample.has_decisions:
                break

    def flaw_in_limits(self) -> Flaw | None:
        for functions in limits_to_test(self.problem, self.x, self.probes):
            functions.measure_noise(self._across)
            chords = self._chords(min(functions.batch, PROBING.limit_points), None)
            flaw = functions.above_a_chord(*chords) or self._test_slopes(functions, self._across)
            if flaw:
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

    def beyond_the_gap(self, slope: Tensor, price_gradient: Tensor, gap: Tensor) -> Flaw | None:
        """On the whole sample: a move that gains more than the `gap` allows."""
        problem, region, x = self.problem, self.problem.region, self.x
        lowest = region.retract(region.vertex(slope, x, self.reach))
        toward = points_on(torch.stack([x, lowest]), x.new_tensor(_TOWARD))
        points = torch.cat([x[None], toward, self.probes.around(_BESIDE)])
        self.suspects += list(points)
        functions = self._costs(problem.subsample)
        functions.measure_noise(self._generic)
        objectives = problem.risks(points, x) + region.total(price_gradient * points)
        gains, paid = objectives[0] - objectives, region.total((price_gradient * x).abs())
        excess = gains - gap - functions.allowance(objectives.abs() + paid, gains.abs())
        excess = torch.where(problem.allows(points, x), excess, 0).nan_to_num(0, 0, 0)
        excess[:, torch.from_numpy(self.is_proved)] = 0
        if not bool((excess > 0).any()):
            return None
        k, owner = divmod(int(excess.argmax()), region.count)
        cause = f"is not convex, or {HIDDEN}"
        return functions.flaw(owner, points[[0, k]], float(gains[k, owner]), cause)

    def jump(self) -> Flaw | None:
        """A cost that drops as soon as its action leaves x. On a bound, no chord shows that."""
        functions = self._costs(self.problem.subsample)
        shares = self.x.new_tensor([0, 1e-8, 1e-12])
        values = functions.blended(torch.lerp(self.x, self._generic.mean(0), shares[:, None]))[0]
        drops = values[0] - values[1:]
        is_sudden = (drops[1] > drops[0] / 2) & (drops[1] > PROBING.most_noise * self._scale)
        is_sudden[torch.from_numpy(self.is_proved)] = False
        for i in is_sudden.nonzero()[:1, 0].tolist():
            ends = self.x[self.engine.layout.span(i)].expand(2, -1)
            return Flaw(i, functions.subject(i), JUMPS, ends, float(drops[1, i]))
        return None
