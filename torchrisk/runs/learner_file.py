"""A learner by its file and its settings: what a run stores to build it again."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torchrisk.errors import TorchriskError
from torchrisk.learning.learner import Learner
from torchrisk.learning.registry import with_settings
from torchrisk.runs.fingerprint import RESTORE_ADVICE
from torchrisk.runs.source import hash_of_code, module_at


class LearnerFile(NamedTuple):
    path: Path
    name: str
    settings: Mapping[str, Any]

    @classmethod
    def of(cls, text: str, settings: Mapping[str, Any]) -> "LearnerFile | None":
        """From `file.py:Class`. It is None if the text names no file."""
        path, _, name = text.rpartition(":")
        if text.endswith(".py"):
            raise TorchriskError(f"name the learner's class too, as in {text}:Mine")
        if not path.endswith(".py"):
            return None
        if not Path(path).expanduser().is_file():
            raise TorchriskError(f"there is no learner file {path}")
        return cls(Path(path).expanduser().resolve(), name, settings)

    def build(self) -> Learner:
        kind = getattr(module_at(self.path, "learner"), self.name, None)
        if not (isinstance(kind, type) and issubclass(kind, Learner)):
            raise TorchriskError(f"{self.path.name} has no subclass of Learner named {self.name!r}")
        return with_settings(kind, self.name, self.settings)

    def stored(self) -> dict[str, Any]:
        text, settings = f"{self.path}:{self.name}", dict(self.settings)
        return {"class": text, "settings": settings, "hash": hash_of_code(self.path)}

    @classmethod
    def restore(cls, content: Mapping[str, Any]) -> "LearnerFile":
        """That of a stored run, if its file is as it was."""
        found = cls.of(content["class"], content["settings"])
        assert found is not None
        if hash_of_code(found.path) != content["hash"]:
            raise TorchriskError(
                f"the learner file {found.path} has changed since the run began; {RESTORE_ADVICE}"
            )
        return found
