"""The main loop of the interior-point method."""

from collections.abc import Callable

from torchrisk.solving.ipm.candidate import Candidate
from torchrisk.solving.ipm.conditions import Variant
from torchrisk.solving.ipm.newton import Newton
from torchrisk.solving.ipm.path import Path
from torchrisk.solving.ipm.recoveries import Recoveries
from torchrisk.solving.ipm.step import correct, line_search, predict
from torchrisk.solving.ipm.warm import Warm
from torchrisk.solving.kinks.lifting import KinksChanged
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.report.progress import Monitor


def follow_central_path(
    problem: Problem,
    is_done: Callable[[Candidate], bool],
    monitor: Monitor,
    warm: Warm | None = None,
    variant: Variant = Variant(),  # noqa: B008
) -> None:
    """Take Newton steps until `is_done` accepts an iterate, time is up, or no recovery is left."""
    recoveries = Recoveries(problem, variant, monitor)
    try:
        path: Path | None = recoveries.first_path(warm)
    except KinksChanged:
        path = recoveries.without_lifting()
    while path is not None:
        try:
            path.rescreen()
            if is_done(Candidate(path, path.iterate)) or monitor.is_late():
                return
            if path.has_stalled():
                if is_done(Candidate(path, path.best, is_last=True)):
                    return
                path = recoveries.after_stall(path)
            elif path.has_outgrown_units():
                path = recoveries.after_growth(path)
            else:
                newton_step(path)
                monitor.iterations += 1
        except KinksChanged:
            path = recoveries.without_lifting()


def newton_step(path: Path) -> None:
    """Factor the KKT system, predict, correct, and search along the corrected direction."""
    iterate, bands = path.iterate, path.bands
    newton = Newton(path.conditions, iterate, path.regularization)
    path.newton = None if path.conditions.has_chunks else newton
    predictor = predict(newton)
    steps = correct(newton, predictor, bands.least_mu(iterate), bands.extra_solves(iterate))
    outcomes = (line_search(newton, step, path.proximal) for step in steps)
    path.advance(next(filter(None, outcomes), None))
