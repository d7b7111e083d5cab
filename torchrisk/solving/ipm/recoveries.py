"""Where a path begins, and where the next one does if it ends without an answer."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrisk.learning.steps import average, first_state, projected_step
from torchrisk.solving.ipm.chunks import ChunkedConditions
from torchrisk.solving.ipm.conditions import Conditions, Variant
from torchrisk.solving.ipm.dear import without_dear_entries
from torchrisk.solving.ipm.path import Path
from torchrisk.solving.ipm.scaling import equilibrate
from torchrisk.solving.ipm.start import interior_point
from torchrisk.solving.ipm.warm import Warm, resume
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.settings import SCALING, START, TERMINATION

_SUBGRADIENT_STEPS = 600  # of which the last quarter is averaged
_SUBGRADIENT_ENTRIES = 5000  # beyond these, such steps gain too little for their time


class Recoveries:
    """Each method returns a new path, or None if it has nothing to offer."""

    def __init__(self, problem: Problem, variant: Variant, monitor: Monitor) -> None:
        self._problem, self._variant, self._monitor = problem, variant, monitor
        self._start = problem.engine.start if problem.rivals is None else problem.rivals
        self._needed = torch.zeros_like(self._start, dtype=torch.bool)
        self._conditions = ChunkedConditions if problem.engine.has_chunks else Conditions
        self._rescalings = 0
        self._after_stall: list[Callable[[Path], Path | None]] = [
            self.use_dear_entries,
            self.equilibrate_again,
            self.restart_nearer,
            self.equilibrate_again,
            self.subgradient_steps,
            self.restart_nearer,
            self.leave_kinks_to_autograd,
        ]

    def _from(self, x: Tensor, mu: float = START.mu) -> Path:
        units, first = equilibrate(self._problem, self._problem.region.tidy(x), mu, self._needed)
        conditions = self._conditions(self._problem, units, first, self._variant)
        return Path(conditions, conditions.start(first, mu))

    def first_path(self, warm: Warm | None) -> Path:
        if warm is None:
            return self._from(without_dear_entries(self._problem, self._start))
        (self._start, history), problem = warm, self._problem
        if history is None or not history.fits(warm.x, problem.region.count):
            path = self._from(warm.x, START.warm_mu)
            path.is_warm = True
            return path
        inner = interior_point(problem.region, warm.x, history.units.length, START.warm_mu)
        conditions = self._conditions(problem, history.units, inner, self._variant)
        first = resume(conditions, history) or conditions.start(inner, START.warm_mu)
        path = Path(conditions, first, is_warm=True)
        path.history.saved[:0] = history.before(first.mu)
        return path

    def after_growth(self, path: Path) -> Path:
        """The answer is much farther away than the units foresaw, so they are taken again."""
        self._needed |= path.grown_entries()
        self._rescalings += 1
        following = self._from(path.iterate.x)
        if self._rescalings >= TERMINATION.rescalings:
            following.may_grow, self._after_stall = True, []
        return following

    def after_stall(self, path: Path) -> Path | None:
        """A warm start gives way to a cold one. Otherwise, the next recovery that applies."""
        if path.is_warm:
            return self._from(self._start)
        while self._after_stall:
            if (following := self._after_stall.pop(0)(path)) is not None:
                return following
        return None

    def equilibrate_again(self, path: Path) -> Path | None:
        """At the best iterate. A path that was accurate gains only if the costs are far smaller."""
        self._needed = torch.zeros_like(self._needed)
        x, length = path.best.x, path.conditions.units.length
        following = self._from(x * (x.abs() > length / SCALING.far))  # what is left of 0 is no size
        shrinkage = path.conditions.units.cost / following.conditions.units.cost
        has_shrunk = bool((shrinkage > SCALING.growth).any())
        return following if has_shrunk or not path.is_accurate else None

    def use_dear_entries(self, path: Path) -> Path | None:
        """The limits may need an option that was scaled as too dear to be used."""
        if path.is_accurate or not (self._problem.limits.exist or any(self._problem.domain_rows)):
            return None
        self._needed = torch.ones_like(self._needed)
        following = self._from(path.best.x)
        self._needed = torch.zeros_like(self._needed)
        return following

    def restart_nearer(self, path: Path) -> Path | None:
        """From a small mu, which keeps to the best iterate where the central path folds back."""
        return None if path.is_accurate else self._from(path.best.x, START.mu / SCALING.ratio)

    def subgradient_steps(self, path: Path) -> Path | None:
        """They need no second derivative, so they pass a kink that is not in the table."""
        problem, mean = self._problem, self._problem.region.project(path.best.x)
        if path.is_accurate or problem.limits.exist or len(mean) > _SUBGRADIENT_ENTRIES:
            return None
        state = first_state(problem.region, mean, None)
        for t in range(1, _SUBGRADIENT_STEPS + 1):
            slope = problem.gradient(state["x"])
            if not bool(slope.isfinite().all()) or self._monitor.is_late():
                break
            state = projected_step(problem.region, state, slope, None, t)
            mean = average(mean, state["x"], max(t - _SUBGRADIENT_STEPS * 3 // 4, 1))
        return self._from(mean, SCALING.ratio**-2)

    def leave_kinks_to_autograd(self, path: Path) -> Path | None:
        """If lifting them gave no finite iterate at all."""
        applies = path.best.error == torch.inf and self._variant.lifted
        return self.without_lifting() if applies else None

    def without_lifting(self) -> Path:
        """For a function that branches, and so meets other kinks at other points."""
        self._variant = self._variant._replace(lifted=False)
        return self._from(self._start)
