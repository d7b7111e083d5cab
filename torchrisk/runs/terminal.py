"""The observers that deal with whoever started a run: a progress bar, and signals."""

import signal
import threading
from typing import Any, Self

from torchrisk.learning.loop import Loop, Observer
from torchrisk.terminal import progress_bar


class Progress(Observer):
    def __init__(self, loop: Loop, wanted: bool | None) -> None:
        self._bar = progress_bar(
            wanted, total=loop.episodes, initial=loop.episode, unit=" episodes"
        )

    def update(self, loop: Loop) -> None:
        if (distance := loop.recording.trace().get("distance")) is not None:
            self._bar.set_postfix_str(f"distance {distance[:, -1].mean():.2e}", refresh=False)
        self._bar.update(loop.episode - self._bar.n)

    def close(self, loop: Loop) -> None:
        self._bar.close()


class Signals(Observer):
    """Holds back Ctrl-C and SIGTERM until the loop is between stretches. A second acts at once."""

    def __init__(self) -> None:
        self._caught: int | None = None
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                    self._before[number] = signal.signal(number, self._catch)
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)
        if kind is None:
            self._raise_if_caught()

    def _catch(self, number: int, _: Any) -> None:
        self._raise_if_caught()
        self._caught = number

    def _raise_if_caught(self) -> None:
        if self._caught == signal.SIGINT:
            raise KeyboardInterrupt
        if self._caught is not None:
            raise SystemExit(128 + self._caught)

    def update(self, loop: Loop) -> None:
        self._raise_if_caught()
