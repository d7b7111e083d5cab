"""Counting a solve's steps, showing how far it has come, and keeping its time limit."""

import math
import time
from collections.abc import Callable
from typing import Any, Self

from torchrisk.terminal import progress_bar


class Monitor:
    """`hear` gets each iterate's KKT error, which is about its relative gap."""

    def __init__(
        self,
        progress: bool | None = False,
        time_limit: float | None = None,
        hear: Callable[[float], None] | None = None,
    ) -> None:
        #: Newton steps so far.
        self.iterations = 0
        self._hear, self.progress = hear, progress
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

    def give_up(self) -> None:
        """Leave no more time."""
        self._deadline = -math.inf

    def is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    def show(self, error: float) -> None:
        if self._hear is not None and math.isfinite(error):
            self._hear(error)
        if self._bar is not None:
            self._bar.set_postfix_str(f"gap about {error:.0e}", refresh=False)
            self._bar.update(self.iterations - self._bar.n)
