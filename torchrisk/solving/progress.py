"""Showing how far a solve has come, and keeping its best point for whoever stops it."""

from collections.abc import Callable
from typing import Any, Self

from torchrisk.solving.candidate import Candidate
from torchrisk.solving.verdict import conclude, judge
from torchrisk.terminal import progress_bar


class Progress:
    """Hears of every iterate. A `KeyboardInterrupt` that passes through it gains a `solution`."""

    def __init__(
        self, wanted: bool | None, tol: float, hear: Callable[[float], None] | None
    ) -> None:
        layout = "solving: {n} steps in {elapsed}{postfix}"
        self._bar = progress_bar(wanted, bar_format=layout)
        self._tol, self._hear = tol, hear
        self._best: Candidate | None = None

    def __enter__(self) -> Self:
        return self

    def __call__(self, candidate: Candidate) -> None:
        if self._hear is not None:
            self._hear(float(candidate.promise))
        if self._best is None or not self._best.promise < candidate.promise:
            self._best = candidate
        words = f"gap about {self._best.promise:.0e}, to reach {self._tol:g}"
        self._bar.set_postfix_str(words, refresh=False)
        self._bar.update()

    def __exit__(self, kind: Any, error: Any, _: Any) -> None:
        self._bar.close()
        if isinstance(error, KeyboardInterrupt) and self._best:
            solution = conclude(judge(self._best), self._tol, None, stopped=True)
            error.solution = solution  # type: ignore[attr-defined]
