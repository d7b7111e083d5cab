"""Counting a solve's steps, showing how far it has come, and keeping its time limit."""

import math
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

from torchrisk.terminal import progress_bar


class Monitor:
    """`hear` gets each iterate's KKT error, which is about its relative gap. If `verbose`, a log
    goes to the standard error.
    """

    def __init__(
        self,
        progress: bool | None = False,
        time_limit: float | None = None,
        hear: Callable[[float], None] | None = None,
        verbose: bool = False,
    ) -> None:
        #: Newton steps so far.
        self.iterations = 0
        self._hear, self.progress, self._verbose = hear, False if verbose else progress, verbose
        self._phases, self._seconds, self._since = list[str](), Counter[str](), time.perf_counter()
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self._bar: Any = None

    def __enter__(self) -> Self:
        self._bar = progress_bar(
            self.progress, often_quick=True, bar_format="solving: {n} steps in {elapsed}{postfix}"
        )
        return self

    def __exit__(self, *_: Any) -> None:
        self._bar.close()
        self._bar = self._hear = None

    def _print(self, line: str) -> None:
        if self._verbose:
            print(line, file=sys.stderr, flush=True)

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._phases:
            self._seconds[self._phases[-1]] += now - self._since  # type: ignore[assignment]
        self._since = now

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """The time of a phase leaves out that of the phases within it."""
        self._charge()
        self._phases.append(phase)
        try:
            yield
        finally:
            self._charge()
            self._phases.pop()

    def describe(self, form: Any, system: Any) -> None:
        """What was read, and how its KKT system is solved."""
        if not self._verbose:
            return
        model, actions = form.model, len(form.model.low)
        for key, source in model.sources.items():
            if source.obstacle and model.tangent_points is None:
                name = key if isinstance(key, str) else repr(model.problem.engine.names_in(key)[0])
                self._print(f"opaque: {name}, since {source.obstacle}")
        cones = sum((rows.stop - rows.start) // k for k, rows in form.cones.items())
        in_risks = sum(len(risk.agents) * risk.p.shape[1] for risk, _, _ in form.risks)
        self._print(
            f"read: {actions:,} variables and {form.size - actions:,} auxiliary ones; "
            f"{len(form.rows.owner[form.inequalities]):,} inequalities, "
            f"{len(form.rows.owner[form.equalities]):,} equalities, {cones:,} norm cones, "
            f"{in_risks:,} rows under risks; {len(form.program.jacobian.columns):,} nonzeros\n"
            f"KKT system: {system.nonzeros:,} nonzeros, by {system.name}\n"
            f"{'step':>5} {'mu':>9} {'primal':>9} {'residual':>9} {'length':>7} {'proximal':>9}"
        )

    def note(self, text: str) -> None:
        """A recovery, or another turn of the search."""
        self._print(f"{'':>5} {text}")

    def step(self, step: Any) -> None:
        self.iterations += 1
        mu, primal, residual, length, proximal = step
        figures = f"{mu:9.2e} {primal:9.2e} {residual:9.2e} {length:7.3f} {proximal:9.2e}"
        self._print(f"{self.iterations:5} {figures}")

    def may_polish(self) -> bool:
        """Count one more factorisation on a guessed active set, if there is time for it."""
        if self.is_late():
            return False
        self.iterations += 1
        self._print(f"{self.iterations:5} polish")
        return True

    def finish(self) -> None:
        """End the log with the time of each phase."""
        self._print("seconds: " + ", ".join(f"{name} {v:.3f}" for name, v in self._seconds.items()))
        self._verbose = False

    def is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def show(self, error: float) -> None:
        if self._hear is not None and math.isfinite(error):
            self._hear(error)
        if self._bar is not None:
            self._bar.set_postfix_str(f"gap about {error:.0e}", refresh=False)
            self._bar.update(self.iterations - self._bar.n)
