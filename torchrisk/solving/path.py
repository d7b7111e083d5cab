"""Following the central path to mu = 0, by Mehrotra's predictor and corrector."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchrisk.solving import screening
from torchrisk.solving.conditions import Changes, Conditions, Direction, Point, mean_mu
from torchrisk.solving.derivatives import Pushes
from torchrisk.solving.newton import Newton
from torchrisk.solving.pairs import Pairs, Tensors
from torchrisk.solving.probes import Probes
from torchrisk.solving.settings import FALLBACK, NEWTON, SCREENING, START
from torchrisk.solving.warm import Mark


class Path:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions, self._damping = conditions, 0.0
        #: The latest step's system.
        self.newton: Newton | None = None
        #: Some of the iterates, from which a nearby game can start.
        self.trail: list[Mark] = []
        #: The iterates since the present bands were chosen, and how much those were widened.
        self._banded, self._widen = list[Point](), 1.0

    def _lengths(self, point: Point, direction: Direction, fraction: float) -> Tensor:
        """`[N + 1]`: each agent's longest step, up to 1, within this fraction of the boundary."""
        conditions = self.conditions
        reach = NEWTON.longest * conditions.units.length.maximum(point.z.abs())
        steepest = torch.zeros_like(conditions.units.cost)
        steepest.scatter_reduce_(0, conditions.region.owner, direction.z.abs() / reach, "amax")
        for term, families, changes in zip(
            conditions.terms, point.families, direction.families, strict=True
        ):
            for family, change in zip(families, changes, strict=True):
                if family.pairs:
                    steepest.scatter_reduce_(0, term.owners, family.steepest(change), "amax")
        lengths = (fraction / steepest.clamp_min(fraction)).nan_to_num(0)
        # Agents take steps of their own, unless they are few or share a limit.
        apart = conditions.region.count > NEWTON.few or conditions.problem.rivals is not None
        if apart and conditions.shared is None and conditions.equalities is None:
            return lengths
        return lengths.min().expand_as(lengths)

    def _directions(self, newton: Newton) -> Iterator[tuple[Direction, Tensor]]:
        """Mehrotra's direction, and then a cautious one, each with its longest step."""
        point = newton.point
        removed = self._changes(point, lambda family, _: [-p for p in family.products])
        predictor = newton.direction(removed, 1.0)
        lengths = self._lengths(point, predictor, 1.0)
        if point.mu == 0:
            yield predictor, lengths
            return
        ahead = self._ahead(point, predictor, lengths)
        reached = mean_mu([f.mu(state) for f, state in ahead if f.pairs])
        centring = min(max(reached / point.mu, 0) ** 3, NEWTON.most)
        # mu must not outrun the residual of a nonlinear game, or the iterates jam at the boundary.
        target = max(centring * point.mu, NEWTON.lag * point.residual)
        if not self._banded:
            target = max(
                [target, *(NEWTON.most * family.until for _, _, family, _ in _screened(point))]
            )
        # The second-order term misleads where the predictor is soon blocked.
        trust = min(NEWTON.trust * float(lengths.median()), 1.0)
        for weight, kept in ((trust, centring), (0.0, NEWTON.cautious)):
            mu = min(max(target, kept * point.mu), point.mu)
            direction, lengths = self._corrected(newton, predictor, weight, mu, 1 - kept)
            if not weight or float(lengths.median()) > NEWTON.short:
                yield direction, lengths

    def _changes(self, point: Point, of: Callable[[Pairs, tuple[int, int]], Tensors]) -> Changes:
        return [
            [of(family, (k, j)) for j, family in enumerate(mine)]
            for k, mine in enumerate(point.families)
        ]

    def _ahead(
        self, point: Point, direction: Direction, lengths: Tensor
    ) -> Iterator[tuple[Pairs, Tensors]]:
        for term, *mine in zip(
            self.conditions.terms, point.families, direction.families, strict=True
        ):
            for family, change in zip(*mine, strict=True):
                yield family, family.ahead(change, lengths[term.owners])

    def _corrected(
        self, newton: Newton, predictor: Direction, weight: float, mu: float, share: float
    ) -> tuple[Direction, Tensor]:
        """The step toward mu. Where factoring is dear, Gondzio's correctors then lengthen it."""
        point = newton.point
        boundary = 1 - min(max(point.mu**0.5, NEWTON.margins[1]), NEWTON.margins[0])

        def mehrotra(family: Pairs, place: tuple[int, int]) -> Tensors:
            d = predictor.families[place[0]][place[1]]
            return [
                (mu * family.unit - product).addcmul_(d[i], d[j], value=-weight)
                for product, (i, j) in zip(family.products, family.pairs, strict=True)
            ]

        def gondzio(family: Pairs, place: tuple[int, int]) -> Tensors:
            state, high = next(ahead)[1], mu * family.unit * NEWTON.band
            found, low = [state[i] * state[j] for i, j in family.pairs], high / NEWTON.band**2
            pairs = zip(changes[place[0]][place[1]], found, strict=True)
            return [change + (p.clamp(low, high) - p).maximum(-high) for change, p in pairs]

        changes = self._changes(point, mehrotra)
        direction = newton.direction(changes, share)
        lengths = self._lengths(point, direction, boundary)
        for _ in range(max(newton.spare_solves, SCREENING.correctors * bool(_screened(point)))):
            if float(lengths.median()) > NEWTON.long:
                break
            ahead = self._ahead(point, direction, (1.5 * lengths + 0.2).clamp(max=1))
            other = newton.direction(changes := self._changes(point, gondzio), share)
            longer = self._lengths(point, other, boundary)
            if longer.median() <= lengths.median():
                break
            direction, lengths = other, longer
        return direction, lengths

    def _refined(
        self, newton: Newton, direction: Direction, lengths: Tensor, trial: Point
    ) -> tuple[Direction, Tensor]:
        """At a small mu, rounding spoils a step. One more solve takes out what the trial showed."""
        point, taken = newton.point, lengths[self.conditions.region.owner]
        missed = (trial.gradient - (1 - taken) * point.gradient) / taken
        direction = direction.plus(newton.response(torch.where(taken > NEWTON.jammed, -missed, 0)))
        return direction, lengths.minimum(self._lengths(point, direction, 1 - NEWTON.margins[1]))

    def _accepts(self, point: Point, trial: Point, direction: Direction, length: float) -> bool:
        wanted = max((1 - NEWTON.armijo * length) * point.residual, NEWTON.near * trial.mu)
        if trial.residual <= wanted:
            return True
        if self._damping and self.conditions.pulled(trial, point, self._damping) <= wanted:
            return True
        # Where a cost is flat and then turns, the residual cannot fall until the turn is reached.
        slopes = [float(p.gradient @ direction.z) for p in (point, trial)]
        return trial.residual <= NEWTON.plateau * point.residual and max(slopes) < 0

    def step(self, point: Point) -> Point | None:
        """The next iterate, or None if no step is accepted."""
        floor, fine = (
            self.conditions.problem.eps**k for k in (NEWTON.damping_power, NEWTON.fine_power)
        )
        damping = self._damping + max(NEWTON.damping * min(point.error, 1), floor)
        self.newton = newton = Newton(self.conditions, point, damping)
        for direction, lengths in self._directions(newton):
            for cuts in range(NEWTON.backtracks):
                trial = self.conditions.moved(point, direction, lengths)
                if (
                    not cuts
                    and float(lengths.median()) > NEWTON.jammed
                    and point.mu < fine
                    and NEWTON.near * trial.mu < trial.residual < torch.inf
                ):
                    direction, lengths = self._refined(newton, direction, lengths, trial)
                    trial = self.conditions.moved(point, direction, lengths)
                if self._accepts(point, trial, direction, float(lengths.min())):
                    easy = (
                        cuts < 2
                        and float(lengths.min()) > NEWTON.jammed**3
                        and float(lengths.median()) > NEWTON.jammed
                    )
                    self._damping = self._damping / NEWTON.less if easy else NEWTON.more * damping
                    return trial
                shortest = lengths.min().expand_as(lengths)
                lengths = shortest * (NEWTON.backtrack if torch.equal(lengths, shortest) else 1)
        self._damping = NEWTON.more**2 * damping
        return None

    def _screen(self, point: Point) -> Point:
        """Go from a pilot to a band once it has done its part, and back if a band is misplaced."""
        found = _screened(point)
        if not found or (not self._banded and point.mu > min(f.until for _, _, f, _ in found)):
            return point
        back = point
        if self._banded:
            self._banded.append(point)
            wrong = max(screening.misplaced(family, z.detach()) for _, _, family, z in found)
            # At a smaller mu than this, the new rows' weights would be too much for the steps.
            mu = (max(wrong, 0) * self._banded[0].mu) ** 0.5
            if (
                point.mu >= min(mu, SCREENING.trusted * self._banded[0].mu)
                or wrong < SCREENING.harmless * point.mu
            ):
                return point
            self._widen *= SCREENING.widening
            back = min(self._banded, key=lambda earlier: abs(math.log(earlier.mu / mu)))
        families = [list(mine) for mine in back.families]
        for (k, j, family, z), (*_, latest) in zip(_screened(back), found, strict=True):
            ranks = screening.ranks(family, latest, self._moves(point, k, latest))
            families[k][j] = screening.banded(family, z.detach(), ranks, back.mu, self._widen)
        self._banded = [self.conditions.at(back.z, families)]
        return self._banded[0]

    def _moves(self, point: Point, k: int, z: Tensor) -> Tensor:
        """The changes of a kink's argument in term k, for a few random moves of the actions."""
        region, pushes = self.conditions.region, Pushes([z], [point.locals[k].graph.graph.own])
        steps = Probes(region, point.x, self.conditions.units.length).steps(SCREENING.moves)
        return torch.stack([pushes([v[self.conditions.terms[k].columns]])[0] for v in steps])

    def follow(self, point: Point, patience: int) -> Iterator[Point]:
        """Iterates from this one on, for as long as they make progress."""
        best, idle, eps = torch.inf, 0, self.conditions.problem.eps
        for _ in range(NEWTON.steps):
            if (screened := self._screen(point)) is not point:
                point, best = screened, torch.inf
            if point.error == torch.inf:
                return
            if not self.trail or point.mu < self.trail[-1].mu / START.apart >= START.finest:
                self.trail.append(Mark.of(point))
            yield point
            best, idle = (
                (point.error, 0) if point.error < NEWTON.progress * best else (best, idle + 1)
            )
            patience = NEWTON.failure if best < eps**FALLBACK.finished_power else patience
            if idle >= patience or point.error < eps**NEWTON.last_power:
                return
            following = self.step(point)
            point, idle = (point, idle + NEWTON.failure) if following is None else (following, idle)


def _screened(at: Point) -> list[tuple[int, int, screening.Screened, Tensor]]:
    return [
        (k, j, family, at.locals[k].graph.arguments[j])
        for k, families in enumerate(at.families)
        for j, family in enumerate(families)
        if isinstance(family, screening.Screened)
    ]
