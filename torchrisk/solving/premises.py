"""Testing what a certificate assumes against true costs, and finding gains where it is wrong.

A plane is below a cost only if the cost is convex and autograd's slope is a subgradient. Few
samples are tested at many points, many samples at few points, and the planes themselves on all.
"""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchrisk.engine import Costs, Sample, pull_back
from torchrisk.solving.certificate import Certificate
from torchrisk.solving.convexity import HIDDEN, JUMPS, Flaw, Functions, Values, blend
from torchrisk.solving.linear import Block
from torchrisk.solving.probes import GOLDEN, Probes, evenly, points_on
from torchrisk.solving.problem import Problem
from torchrisk.solving.settings import PROBING
from torchrisk.tensors import positive


class Premises:
    """The tests around `x`, against rivals at `x`. `reach` is the size of each entry, `[D]`."""

    def __init__(self, problem: Problem, x: Tensor, reach: Tensor) -> None:
        self.problem, self.engine, self.x, self.reach = problem, problem.engine, x, reach
        self._probes = Probes(problem.region, x, reach)
        self._scale = problem.scale(x, reach)
        self._generic = self._probes.corners(1)[0].lerp(self._probes.lattice(2)[1], GOLDEN)
        #: Points where a flaw was seen, which is where a gain is likely.
        self._suspects = [x]

    def _costs(self, sample: Sample) -> Functions:
        """Each sample's cost; or for a user's own measure, the risk."""
        engine, rivals = self.engine, self.problem.rivals_at(self.x)[None]

        def values(points: Tensor) -> Iterator[Values]:
            for costs in engine.costs(points, rivals.expand_as(points), sample):
                found = costs.exact().risk[..., None] if costs.measures.custom else costs.values
                if costs.p is not None and not costs.measures.custom:
                    found = torch.where(costs.p > 0, found, 0)
                yield found, costs.members

        def rule(costs: Costs) -> tuple[Tensor]:
            if costs.measures.custom:
                return (costs.exact().weights,)
            return (blend(costs.values) * (1 if costs.p is None else costs.p > 0),)

        return Functions(
            values,
            lambda points: engine.gradient(rule, points, rivals.expand_as(points), sample)[0],
            engine.region.owner,
            lambda i: f"the cost of agent {engine.layout.names[i]!r}",
            self._scale,
            engine.cost_eps,
            engine.points_for(sample, PROBING.numbers_a_call),
        )

    def _limits(self) -> Iterator[Functions]:
        """Own limits, and the shared ones in all actions together. Each is in its own units."""
        problem, engine, x = self.problem, self.engine, self.x
        if not problem.limits.exist:
            return
        near = torch.cat(
            [self._probes.around([1]), torch.stack([x, problem.region.retract(0 * x)])]
        )

        def terms(values: Tensor) -> Tensor:
            return positive(values.detach().abs().nan_to_num(0, 0, 0).amax(0))

        if engine.has_own_limits:
            sample, rivals = problem.sample.thinned(PROBING.limit_rows), problem.rivals_at(x)[None]
            sizes = {c.key: terms(c.values) for c in problem.limits.own(near, x, sample)}
            yield Functions(
                lambda points: (
                    (c.values / sizes[c.key], c.members)
                    for c in problem.limits.own(points, x, sample)
                    if c.values.numel()
                ),
                lambda points: engine.gradient(
                    lambda c: (blend(c.values) / sizes[c.key],),
                    points,
                    rivals.expand_as(points),
                    sample,
                    True,
                )[0],
                engine.region.owner,
                lambda i: f"a limit of agent {engine.layout.names[i]!r}",
                torch.ones_like(self._scale),
                engine.cost_eps,
                engine.points_for(sample, PROBING.tiers[0][1]),
            )
        if problem.limits.shared.count:
            joint = problem.limits.shared.at_points
            size = terms(joint(near))

            def slopes(points: Tensor) -> Tensor:
                with torch.enable_grad():
                    points = points.detach().requires_grad_()
                    found = torch.stack([problem.limits.shared.joint(point) for point in points])
                return pull_back(found, blend(found.detach()) / size, points)

            yield Functions(
                lambda points: [((joint(points) / size)[:, None], [0])],
                slopes,
                torch.zeros_like(engine.region.owner),
                lambda _: "a shared constraint",
                x.new_ones(1),
                problem.eps,
                max(PROBING.tiers[0][1] // problem.limits.shared.work, PROBING.coarse),
            )

    def _test(self, functions: Functions, budget: int, direction: Tensor | None) -> Flaw | None:
        budget = min(budget, PROBING.most_points)
        count = PROBING.fine if budget >= PROBING.fine * PROBING.least_chords else PROBING.coarse
        chords = self._probes.chords(max(budget // count, PROBING.least_chords), direction)
        functions.measure_noise(self._generic)
        return functions.above_a_chord(chords, count)

    def _test_slopes(self, functions: Functions) -> Flaw | None:
        near = torch.stack([self.x, self._generic.mean(0)])
        places = torch.tensor([GOLDEN, GOLDEN * PROBING.near], dtype=torch.float64)
        return functions.below_a_tangent(torch.stack([self._generic, near]), places)

    def _search(
        self, weights: Mapping[int, Tensor], direction: Tensor | None
    ) -> Iterator[Flaw | None]:
        sample = self.problem.sample
        for rows, numbers in PROBING.tiers:
            some = sample.thinned(rows, weights)
            # Among very many agents, even the fewest chords would be dear on all of these rows.
            share = (
                self.engine.points_for(some, PROBING.numbers_a_call // 4)
                / PROBING.least_chords
                / PROBING.coarse
            )
            if share < 1 and rows > PROBING.limit_rows:
                some = sample.thinned(
                    max(int(some.rows * share / 2) * 2, PROBING.limit_rows), weights
                )
            functions = self._costs(some)
            yield self._test(functions, self.engine.points_for(some, numbers), direction)
            if rows == PROBING.tiers[0][0]:
                yield self._test_slopes(functions)
            if sample.rows <= rows:
                break
        yield self.flaw_in_limits()

    def flaw_in_limits(self) -> Flaw | None:
        for functions in self._limits():
            budget = min(functions.batch, PROBING.limit_points)
            if found := self._test(functions, budget, None) or self._test_slopes(functions):
                return found
        return None

    def flaw(self, weights: Mapping[int, Tensor], direction: Tensor | None) -> Flaw | None:
        """The first that is seen. The heaviest rows under `weights` are among those tested."""
        found = next(filter(None, self._search(weights, direction)), None)
        if found is not None and found.between.shape[1] == self.engine.layout.sizes[found.owner]:
            span = self.engine.layout.span(found.owner)
            for end in (*found.between, found.between.mean(0)):
                self._suspects.append(self.x.clone())
                self._suspects[-1][span] = end
        return found

    def below_a_plane(self, certificate: Certificate, tol: float) -> Flaw | None:
        """On the whole sample. A plane with given weights must be below the costs so weighted."""
        problem, region, tangents = self.problem, self.problem.region, certificate.tangents
        lowest, multipliers = certificate.lowest, certificate.candidate.multipliers.own
        toward = points_on(torch.stack([self.x, lowest]), torch.tensor(PROBING.toward))
        points = torch.cat([toward, self._probes.around(list(PROBING.beside))])
        self._suspects += list(points)
        functions = self._costs(problem.subsample)
        functions.measure_noise(self._generic)
        first = problem.risks(points, self.x, tangents[0].weights, multipliers)
        exact = problem.risks(points, self.x, None, multipliers) if len(tangents) > 1 else first
        share = min(PROBING.harmless, PROBING.share_of_tol * tol)
        for tangent in tangents:
            risks, moves = (
                first if tangent is tangents[0] else exact,
                tangent.slope * (points - tangent.at),
            )
            depth = tangent.height + region.total(moves) - risks
            allowed = functions.allowance(
                risks.abs() + tangent.size, region.total(moves.abs()), share
            )
            if bool(((excess := (depth - allowed).nan_to_num(0, 0, 0)) > 0).any()):
                k, owner = divmod(int(excess.argmax()), region.count)
                ends = torch.stack([tangent.at, points[k]])
                return functions.flaw(
                    owner, ends, float(depth[k, owner]), f"is not convex, or {HIDDEN}"
                )
        return None

    def jump(self) -> Flaw | None:
        """A cost that drops as soon as its action leaves x. On a bound, no chord shows that."""
        functions, shares = self._costs(self.problem.subsample), self.x.new_tensor(PROBING.hairs)
        points = torch.lerp(self.x, self._generic.mean(0), shares[:, None])
        values = functions.blended(points)[0]
        drops = values[0] - values[1:]
        sudden = (drops[1] > drops[0] / 2) & (drops[1] > PROBING.most_noise * self._scale)
        for i in sudden.nonzero()[:1, 0].tolist():
            ends = self.x[self.engine.layout.span(i)].expand(2, -1)
            return Flaw(i, functions.subject(i), JUMPS, ends, float(drops[1, i]))
        return None

    def best_moves(self, tilt: Tensor) -> tuple[Tensor, Tensor]:
        """From values alone: each agent's best action `[D]` that was seen, and its risk `[N]`.

        The risk includes `tilt · action`.
        """
        problem, owner = self.problem, self.problem.region.owner

        def best(points: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
            risks = problem.risks(points, self.x, sample=sample).nan_to_num(torch.inf, torch.inf)
            risks, allowed = (
                risks + problem.region.total(tilt * points),
                problem.limits.allow(points, self.x),
            )
            least, which = torch.where(allowed, risks, torch.inf).min(0)
            return points.gather(0, which[owner][None])[0], least

        budget = self.engine.points_for(problem.subsample, PROBING.numbers_a_call)
        count = max(min(budget, PROBING.most_points) // PROBING.fine, PROBING.least_chords)
        swept = points_on(self._probes.chords(count), evenly(PROBING.fine)).flatten(0, 1)
        points = torch.stack([*self._suspects, best(swept, problem.subsample)[0]])
        y, risk = best(points, problem.sample)
        for step in range(PROBING.polls):
            near = Probes(problem.region, y, self.reach, f"poll {step}").around(list(PROBING.poll))
            y, risk = best(torch.cat([y[None], near]), problem.sample)
        return y, risk


def flattest(problem: Problem, blocks: Sequence[Block]) -> Tensor:
    """Each agent's direction of least curvature, `[D]`."""
    region, direction = problem.region, torch.zeros_like(problem.engine.start)
    for block in blocks:
        if block.own.ndim == 2 or block.columns.shape[1] > PROBING.most_entries:
            own = block.own if block.own.ndim == 2 else block.own.diagonal(dim1=1, dim2=2)
            direction[block.columns] = (own == own.amin(1, keepdim=True)).to(own)
            continue
        axes = direction.new_zeros(block.columns.shape[1], region.size)
        axes[torch.arange(len(axes)), block.columns] = 1
        onto = region.along(axes)[:, block.columns].transpose(0, 1)
        hessian = onto @ block.own @ onto
        direction[block.columns] = torch.linalg.eigh(hessian + hessian.mT)[1][..., 0]
    return direction
