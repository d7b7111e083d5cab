"""The main loop of the interior-point method."""

from collections.abc import Callable

from torchrisk.solving.ipm.newton import Direction, Newton
from torchrisk.solving.ipm.path import CentralPath
from torchrisk.solving.report.progress import Monitor

#: A path has stalled after so many steps in all, or so many that have not cut its KKT error.
_STEPS, _PATIENCE = 200, 30
#: Below this KKT error, rounding shows: a path gets a quarter of the patience.
ACCURATE = 1e-10
_LEAST_MU = 1e-24  # which resolves an agent whose action is 1e-10 of its peers'


def follow_central_path(
    path: CentralPath,
    must_stop: Callable[[Newton], bool],
    is_done: Callable[[Newton, Direction], bool],
    monitor: Monitor,
) -> bool:
    """Take Newton steps until `is_done` accepts an iterate, which it returns, or the path ends."""
    while True:
        newton = path.linearise()
        monitor.show(path.error)
        patience = _PATIENCE // 4 if path.least_error < ACCURATE else _PATIENCE
        has_stalled = (
            path.steps >= _STEPS or path.idle >= patience or 0 < path.iterate.mu < _LEAST_MU
        )
        if has_stalled or must_stop(newton) or monitor.is_late():
            return False
        if (predictor := path.predict(newton)) is None:
            return False
        if is_done(newton, predictor):
            return True
        monitor.step(path.step(newton, predictor))
        del newton, predictor  # before the next ones are made
