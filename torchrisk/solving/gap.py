"""The Nash gap at any feasible point, from each agent's best response to it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Engine, Rules, Sample, fixed_sample
from torchrisk.errors import TorchriskError
from torchrisk.memory import whole_heap
from torchrisk.model.game import Game, check_inside, layout_of
from torchrisk.solving.certify.answer import Answer
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.certify.flaws import best_moves, examine
from torchrisk.solving.certify.premises import Premises
from torchrisk.solving.ipm.candidate import Candidate
from torchrisk.solving.ipm.loop import follow_central_path
from torchrisk.solving.problem.limits import affine_equalities
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.recourse import solve as recourse
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.settings import CERTIFY, SCALING
from torchrisk.solving.trained_response import trained_gains
from torchrisk.tensors import as_float, brief
from torchrisk.terminal import warn

_FINEST_POWER = (
    0.7  # of eps: the share of the cost scale, 1e-11, below which a gain is not resolved
)


def engine_for(game: Game, **options: Any) -> Engine:
    """For the solver. `options` are those of `Engine`."""
    by_row = isinstance(game, Game) and layout_of(game).has_recourse
    return Engine(game, solving=not by_row, by_row=by_row, **options)


def nash_gap(
    game: Game,
    actions: Mapping[str, Any],
    *,
    samples: int | None = None,
    seed: int = 0,
    batched: bool = True,
    dtype: Any = None,
    device: Any = None,
    prices: Any = None,
) -> dict[str, float]:
    """For each name, a bound on what that agent could gain by changing its own action alone.

    Where its cost is convex in its action, the bound is never below the true gain, and within 1 %
    of it down to about 1e-10 of the cost's scale. A deviation must keep all limits. Equalities are
    paid for at `prices`; by default at those that make the gaps' sum least.
    If a cost is seen to jump, not to be convex, or to hide a term from autograd, there is a
    warning, and the result is at least the gain that was seen. If an action is a network, there is
    a warning too, and the result is the gain of a trained best response.

    The gain is measured on the sample that `solve` uses for the same `samples` and `seed`.
    """
    engine = engine_for(game, dtype=dtype, device=device, batched=batched)
    if engine.layout.has_recourse:
        if prices is not None:
            raise TorchriskError("a game with recourse has its prices among the actions")
        return recourse.nash_gap(engine, actions, samples, seed)
    x = engine.layout.pack(actions, engine.start)
    check_inside(game, engine.region, x, "action")
    x, sample = engine.region.project(x), fixed_sample(engine, samples, seed)
    prices = None if prices is None else _given_prices(engine, prices)
    _check_limits(Problem(engine, sample, prices=prices), x)
    if prices is None and game.equalities is not None and affine_equalities(engine)[1]:
        prices = _best_prices(engine, sample, x)
    if Rules(engine).has_networks:
        warn(
            "no cost is convex in a network's weights, so each gap is a lower bound: the gain of "
            "a trained best response"
        )
        return engine.layout.by_name(trained_gains(engine, x, prices, samples, seed))
    return engine.layout.by_name(gaps(engine, sample, x, prices)[1])


def learned_gap(
    game: Game, actions: Mapping[str, Any], prices: Any, samples: int | None, **options: Any
) -> dict[str, float]:
    """`nash_gap` at a learner's answer, which meets the shared limits only roughly.

    A deviation may exceed a constraint as far as the answer does. `options` are the `Engine`'s.
    """
    engine = Engine(game, solving=True, **options)
    x = engine.region.project(engine.layout.pack(actions, engine.start))
    prices = None if prices is None else prices.to(x)
    if Rules(engine).has_networks:
        return engine.layout.by_name(trained_gains(engine, x, prices, samples, 0))
    return engine.layout.by_name(gaps(engine, fixed_sample(engine, samples, 0), x, prices)[1])


def _check_limits(problem: Problem, x: Tensor) -> None:
    if problem.limits.exist:
        missed_by, terms = problem.limits.excess(x)
        for k in (
            (missed_by > CERTIFY.given_excess * problem.limits.flat(terms))
            .nonzero()[:1, 0]
            .tolist()
        ):
            name = problem.limits.describe(k, x)
            raise TorchriskError(f"these actions exceed {name} by {missed_by[k]:.6g}")


def _given_prices(engine: Engine, prices: Any) -> Tensor:
    given = as_float("prices", prices).detach().flatten()
    count = len(affine_equalities(engine)[1])
    if len(given) != count or not bool(given.isfinite().all()):
        raise TorchriskError(
            f"prices must be {count} finite numbers, one for each equality; got {brief(given)}"
        )
    return given.to(engine.start)


def _best_prices(engine: Engine, sample: Sample, x: Tensor) -> Tensor:
    """Those at which the best responses to `x` meet the equalities: the gaps' sum is least."""
    seen: list[Candidate] = []

    def is_done(candidate: Candidate) -> bool:
        seen[:] = [min([*seen, candidate], key=lambda each: each.error)]
        return candidate.is_last or candidate.error < candidate.problem.eps**_FINEST_POWER

    follow_central_path(Problem(engine, sample, rivals=x), is_done, Monitor())
    return seen[0].multipliers.equalities


class _BestResponses:
    """An agent's gain lies between what its best response gains, and that plus its gap."""

    def __init__(self, problem: Problem, objective: Tensor) -> None:
        self._problem = problem
        self._objective = objective
        self._due = 1 / SCALING.ratio
        self.gain = torch.zeros_like(objective)
        self.bound = torch.full_like(objective, torch.inf)
        #: The same bound, for deviations about as large as the best response.
        self.nearby = self.bound
        self.certificate: Certificate | None = None

    def __call__(self, candidate: Candidate) -> bool:
        if candidate.error == torch.inf or (candidate.error > self._due and not candidate.is_last):
            return False
        self._due = 1 / SCALING.ratio if candidate.is_last else candidate.error / 2
        if any(self._is_tight(answer, candidate.is_last) for answer in candidate.answers()):
            return True
        is_feasible = self.certificate is not None and self.certificate.is_feasible
        return not is_feasible and any(
            self._is_tight(a, candidate.is_last) for a in candidate.cautious_answers()
        )

    def _is_tight(self, answer: Answer, thorough: bool) -> bool:
        problem, tol = self._problem, self._problem.eps**_FINEST_POWER
        self.certificate = certificate = Certificate(problem, answer, tol)
        seen = (self._objective - certificate.objective).nan_to_num(-torch.inf)
        bound = certificate.bound
        if certificate.is_finite and certificate.infeasibility * tol <= CERTIFY.excess:
            self.gain = self.gain.maximum(seen)
        self._resolution = tol * certificate.scale + 4 * bound.rounding
        wanted = (1 + CERTIFY.gain) * self.gain + self._resolution
        bound.tighten(torch.where(self.bound <= wanted, torch.inf, wanted - seen), thorough)
        self.nearby = (seen + bound.nearby).nan_to_num(torch.inf, torch.inf)
        self.bound = self.bound.minimum((seen + bound.everywhere).nan_to_num(torch.inf, torch.inf))
        # A domain of the user's own has no bound on the whole, so its best response must be found.
        is_found = ~problem.region.known & (
            bound.nearby <= CERTIFY.gain**2 * self.gain + self._resolution
        )
        return bool((torch.where(is_found, self.nearby, self.bound) <= wanted).all())

    def best_bound(self) -> Tensor:
        """Where a whole domain is not covered, the gain of a best response that has settled."""
        has_settled = (
            self.nearby - self.gain
            <= 3 * CERTIFY.gain * self.gain + SCALING.ratio * self._resolution
        )
        return torch.where(self.bound.isinf() & has_settled, self.nearby, self.bound)


def gaps(engine: Engine, sample: Sample, x: Tensor, prices: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each agent's risk at `x`, and the bound on its gain, `[N]` each."""
    problem = Problem(engine, sample, rivals=x, prices=prices)
    risk = problem.require_finite(x, "these actions")
    objective = risk + problem.region.total(problem.price_gradient * x)
    responses = _BestResponses(problem, objective)
    with whole_heap(problem.working_set):
        follow_central_path(problem, responses, Monitor())
    if (certificate := responses.certificate) is None:
        return risk, responses.bound
    certificate.tol = 1.0  # the planes need not be tested more finely than usual
    gain = responses.gain
    _, flaw, premises = examine(certificate, None, may_replace=False)
    if flaw := flaw or Premises(problem, x, certificate.bound.reach).jump():
        gain = gain.maximum(objective - best_moves(premises, problem.price_gradient)[1])
        message = f"{flaw}. So a Nash gap is no bound, but at least the gain that was seen."
        warn(message)
    return risk, responses.best_bound().maximum(gain)
