"""Testing what a certificate assumes against true costs, and finding gains where it is wrong.

A plane is below a cost only if the cost is convex and autograd's slope is a subgradient. Few
samples are tested at many points, many samples at few points, and the planes themselves on all.
"""

from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchrisk.engine import Costs, Sample
from torchrisk.solving.convexity import HIDDEN, Flaw, Functions, Values, blend
from torchrisk.solving.probes import GOLDEN, Probes, evenly, points_on
from torchrisk.solving.problem import Problem, Tangent
from torchrisk.solving.settings import PROBING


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
            functions = self._costs(some)
            yield self._test(functions, self.engine.points_for(some, numbers), direction)
            if rows == PROBING.tiers[0][0]:
                yield self._test_slopes(functions)
            if sample.rows <= rows:
                break
        for functions in self.problem.limits.functions(self.x, self.reach):
            yield self._test(functions, functions.batch, None)
            yield self._test_slopes(functions)

    def flaw(
        self,
        tangents: Sequence[Tangent] = (),
        lowest: Tensor | None = None,
        tol: float = 1.0,
        direction: Tensor | None = None,
    ) -> Flaw | None:
        """The first that is seen. `lowest` is where the `tangents` put the least risk."""
        weights = tangents[0].weights if tangents else {}
        found = next(filter(None, self._search(weights, direction)), None)
        if found is None and tangents and lowest is not None:
            found = self._below_a_plane(tangents, lowest, tol)
        if found is not None and found.between.shape[1] == self.engine.layout.sizes[found.owner]:
            span = self.engine.layout.span(found.owner)
            for end in (*found.between, found.between.mean(0)):
                self._suspects.append(self.x.clone())
                self._suspects[-1][span] = end
        return found

    def _below_a_plane(
        self, tangents: Sequence[Tangent], lowest: Tensor, tol: float
    ) -> Flaw | None:
        """On the whole sample. A plane with given weights must be below the costs so weighted."""
        problem, region = self.problem, self.problem.region
        toward = points_on(torch.stack([self.x, lowest]), torch.tensor(PROBING.toward))
        points = torch.cat([toward, self._probes.around(list(PROBING.beside))])
        self._suspects += list(points)
        functions = self._costs(problem.subsample)
        functions.measure_noise(self._generic)
        first = problem.risks(points, self.x, tangents[0].weights)
        exact = problem.risks(points, self.x) if len(tangents) > 1 else first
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

    def best_moves(self) -> tuple[Tensor, Tensor]:
        """From values alone: each agent's best action `[D]` that was seen, and its risk `[N]`."""
        problem, owner = self.problem, self.problem.region.owner

        def best(points: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
            risks = problem.risks(points, self.x, sample=sample).nan_to_num(torch.inf, torch.inf)
            allowed = torch.stack(
                [problem.limits.allow(y, problem.rivals_at(self.x)) for y in points]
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


def flattest(problem: Problem, jacobian: Tensor) -> Tensor:
    """Each agent's direction of least curvature, `[D]`."""
    region = problem.region
    entries = torch.arange(region.size, device=jacobian.device)
    place = entries - torch.searchsorted(region.owner, region.owner)
    along = region.along((place == entries[: int(place.max()) + 1, None]).to(jacobian))
    direction = jacobian.new_zeros(region.size)
    for block in region.blocks:
        mine = entries[block.columns].reshape(-1, block.size)
        onto = along[: block.size, mine].transpose(0, 1)
        hessian = onto @ jacobian[mine[:, :, None], mine[:, None, :]] @ onto
        direction[mine] = torch.linalg.eigh(hessian + hessian.mT)[1][..., 0]
    return direction
