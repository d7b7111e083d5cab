"""The equilibrium of a game on a fixed sample, with a certificate."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Engine, fixed_sample, hold_out, replicate
from torchrisk.errors import TorchriskError, positive_number, whole_number
from torchrisk.memory import whole_heap
from torchrisk.model.game import Game
from torchrisk.solving.gap import gaps
from torchrisk.solving.implicit import attach
from torchrisk.solving.problem import Problem
from torchrisk.solving.progress import Progress
from torchrisk.solving.search import Warm
from torchrisk.solving.settings import GRADIENTS
from torchrisk.solving.solution import Solution
from torchrisk.solving.verdict import best_candidate, search_and_judge
from torchrisk.terminal import progress_bar


def equilibrium(
    game: Game,
    start: Solution | Mapping[str, Any] | None,
    differentiable: bool,
    progress: bool | None,
    hear: Callable[[float], None] | None,
    *,
    tol: float,
    samples: int | None,
    seed: int,
    bootstrap: int,
    holdout: Any,
    batched: bool,
    dtype: Any,
    device: Any,
) -> Solution:
    """The work of `solve`, which describes the arguments. `hear` gets each iterate's gap."""
    tol = positive_number("tol", tol)
    if whole_number("bootstrap", bootstrap, 0):
        whole_number("bootstrap", bootstrap, 2)
    with whole_heap(math.inf):
        engine = Engine(game, dtype=dtype, device=device, batched=batched, solving=True)
        if holdout is None:
            used = fixed_sample(engine, samples, seed)
        else:
            used, unseen = hold_out(engine, holdout, samples, seed)
        problem = Problem(engine, used)
        if differentiable:
            problem.aim = GRADIENTS.gap
        warm = (
            None if start is None else Warm(_start(engine, start), getattr(start, "_trail", None))
        )
        problem.require_finite(engine.start if warm is None else warm.x, "the start")
        with Progress(progress, tol, hear) as watch:
            best, solution = search_and_judge(problem, tol, warm, watch)
        if best.conflict:
            if differentiable:
                raise TorchriskError(
                    f"there is no equilibrium to differentiate. {solution.message}"
                )
            return solution
        warm, layout = Warm(best.certificate.x, best.certificate.candidate.trail), engine.layout
        solution._trail = warm.trail  # type: ignore[attr-defined]
        if holdout is not None:
            figures = gaps(engine, unseen, warm.x, solution.prices)
            solution.holdout_risk, solution.holdout_gap = map(layout.by_name, figures)
        if bootstrap:
            answers, missed = [], 0
            for number in progress_bar(progress, iterable=range(bootstrap), unit=" resamples"):
                again = Problem(engine, replicate(engine, used, samples, seed, number))
                found = best_candidate(again, tol, warm, lambda _: None)
                answers.append(found.certificate.x)
                missed += found.shortfall(tol) > 1
            levels = torch.tensor([0.025, 0.975]).to(engine.start)
            solution.intervals = layout.unpack(torch.stack(answers).quantile(levels, dim=0))
            if missed:
                solution.message += f" {missed} of {bootstrap} bootstrap games did not converge."
        if differentiable and torch.is_grad_enabled():
            attach(solution, best.certificate.candidate, holdout is not None)
        elif differentiable:
            solution.risk = {name: engine.start.new_tensor(v) for name, v in solution.risk.items()}
    return solution


def _start(engine: Engine, start: Solution | Mapping[str, Any]) -> Tensor:
    x = engine.layout.pack(
        start.actions if isinstance(start, Solution) else start, engine.start, "start"
    )
    for i in engine.region.owner[~x.isfinite()][:1].tolist():
        raise TorchriskError(f"agent {engine.layout.names[i]!r}: its start is NaN or infinite")
    return engine.region.tidy(x)
