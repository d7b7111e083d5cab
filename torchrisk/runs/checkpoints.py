"""The observer that keeps a run resumable."""

import time
from pathlib import Path
from typing import Any

from torchrisk.learning.loop import Loop, Observer
from torchrisk.runs.fingerprint import of_processes
from torchrisk.runs.folder import CHECKPOINT, PREVIOUS, RESULTS
from torchrisk.runs.storage import save_tensors

_SECONDS = 10.0


class Checkpoints(Observer):
    """Saves every `every` episodes, or by default every ten seconds; and when the loop ends."""

    def __init__(self, folder: Path, every: int | None, episode: int) -> None:
        self._folder, self.every, self._saved = folder, every, episode
        self._due = time.monotonic() + _SECONDS

    def _save(self, loop: Loop) -> None:
        began = time.monotonic()
        content: dict[str, Any] = {"record": loop.record(), "state": loop.state}
        if loop.engine.has_processes:
            content["processes"] = of_processes(loop.engine, loop.episode)
        save_tensors(self._folder / CHECKPOINT, content, keep_as=self._folder / PREVIOUS)
        self._saved = loop.episode
        self._due = began + max(_SECONDS, 20 * (time.monotonic() - began))

    def _is_due(self, loop: Loop) -> bool:
        return loop.episode % self.every == 0 if self.every else time.monotonic() > self._due

    def needs_state(self, loop: Loop) -> bool:
        return self._is_due(loop) or loop.episode == loop.episodes

    def update(self, loop: Loop) -> None:
        if self._is_due(loop) and loop.has_whole_state:
            self._save(loop)

    def close(self, loop: Loop) -> None:
        if loop.is_whole():
            if loop.episode > self._saved and loop.has_whole_state:
                self._save(loop)
            save_tensors(self._folder / RESULTS, {"record": loop.record()})
