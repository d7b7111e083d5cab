"""A game by its name or its file, with its arguments and data: what a run stores to rebuild it."""

import ast
import dataclasses
import hashlib
import inspect
import sys
import types
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torchrisk as tr
from torchrisk.errors import TorchriskError
from torchrisk.model.game import Game
from torchrisk.noise.scenarios import Scenarios
from torchrisk.noise.seeds import private_randomness, seed_globally
from torchrisk.runs.fingerprint import RESTORE_ADVICE, digest
from torchrisk.tables.read import read_scenarios

_DATA_NAMES = ("scenarios", "data", "returns")


def parameters(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def module_at(path: Path, kind: str) -> types.ModuleType:
    """Execute a user's file, which has a game or a learner."""
    module = types.ModuleType(f"torchrisk_{kind}_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    sys.path.append(str(path.parent))  # for the modules beside it
    with private_randomness():
        seed_globally(0)  # so that a network made there is the same when a run is resumed
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def hash_of_code(path: Path) -> str:
    """It leaves out comments and layout."""
    return hashlib.sha256(ast.unparse(ast.parse(path.read_bytes())).encode()).hexdigest()


def _constant(game: Game) -> Callable[[], Game]:
    return lambda: game


@dataclass
class Source:
    """`game` is a catalogue name, `file.py` or `file.py:function`.

    `data` holds the arguments of `read_scenarios`.
    """

    game: str
    arguments: dict[str, Any] = field(default_factory=dict)
    data: dict[str, Any] | None = None

    def _file_and_name(self) -> tuple[Path | None, str]:
        """The file, or None for a game of the catalogue; and the function's name, if any."""
        path, _, name = self.game.rpartition(":")
        if self.game.endswith(".py"):
            path, name = self.game, ""
        if path.endswith(".py"):
            if not Path(path).expanduser().is_file():
                raise TorchriskError(f"there is no game file {path}")
            return Path(path).expanduser().resolve(), name
        if (name := self.game.replace("-", "_")) not in tr.games.__all__:
            raise TorchriskError(
                f"there is no game {self.game!r}; give a file such as my_game.py, or one of "
                f"{', '.join(tr.games.__all__)}"
            )
        return None, name

    @property
    def title(self) -> str:
        path, name = self._file_and_name()
        return name if path is None else path.stem

    @cached_property
    def scenarios(self) -> Scenarios | None:
        return None if self.data is None else read_scenarios(**self.data)

    @cached_property
    def function(self) -> Callable[..., Game]:
        path, name = self._file_and_name()
        if path is None:
            return getattr(tr.games, name)  # by its public name, as a user's file would
        module = module_at(path, "game")
        found = {
            key: value
            for key, value in vars(module).items()
            if isinstance(value, Game)
            or (callable(value) and key == name)
            or (inspect.isfunction(value) and value.__module__ == module.__name__)
        }
        ready = [key for key, value in found.items() if isinstance(value, Game)]
        public = [key for key in found if key[0] != "_" and key != "main"]
        usual = [key for key in ("game", "make_game", "build_game") if key in found][:1]
        for keys in [[name]] if name else (usual, ready, public):
            if len(keys) == 1 and keys[0] in found:
                value: Any = found[keys[0]]
                return _constant(value) if isinstance(value, Game) else value
        raise TorchriskError(
            f"{path.name} must define a Game, or a function that returns one, named "
            f"{name or 'game'}; or choose one as {path.name}:NAME from {public}"
        )

    def build(self, **more: Any) -> Game:
        """The game, with `more` arguments besides its own."""
        known, arguments = parameters(self.function), self.arguments | more
        names = [key for key, p in known.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        takes = f"it takes {', '.join(names) or 'no arguments'}"
        if not any(p.kind is p.VAR_KEYWORD for p in known.values()):
            for key in arguments.keys() - names:
                raise TorchriskError(f"the game {self.title} has no argument {key!r}; {takes}")
        if self.data is not None:
            free = {key: known[key].default for key in names if key not in arguments}
            if (place := self._argument_for_data(free)) is None:
                raise TorchriskError(
                    f"the game {self.title} has no argument for scenarios; {takes}"
                )
            arguments[place] = self.scenarios
        for key in names:
            if key not in arguments and known[key].default is inspect.Parameter.empty:
                raise TorchriskError(f"the game {self.title} needs {key}; use --set or --data")
        with private_randomness():
            seed_globally(0)
            game = self.function(**arguments)
        if not isinstance(game, Game):
            raise TorchriskError(f"{self.game} must give a Game, got {type(game).__name__}")
        return game

    def _argument_for_data(self, defaults: Mapping[str, Any]) -> str | None:
        """One with a usual name; or in a user's file, the first that has no value by default."""
        keys = [key for key in _DATA_NAMES if key in defaults]
        if self._file_and_name()[0] is not None:
            keys += [k for k, v in defaults.items() if v is None or v is inspect.Parameter.empty]
        return keys[0] if keys else None

    def stored(self) -> dict[str, Any]:
        """Plain data that works from any folder, with hashes of the code and of the scenarios."""
        path, name = self._file_and_name()
        content: dict[str, Any] = dataclasses.asdict(self) | {"hashes": {}}
        if path is not None:
            content["game"] = f"{path}:{name}" if name else str(path)
            content["hashes"]["game file"] = hash_of_code(path)
        if self.scenarios is not None:
            content["data"]["path"] = str(Path(content["data"]["path"]).expanduser().resolve())
            content["hashes"]["data file"] = digest(self.scenarios)
        return content

    @classmethod
    def restore(cls, content: Mapping[str, Any]) -> "Source":
        """The source of a stored run, if its files are as they were."""
        source = cls(content["game"], content["arguments"], content["data"])
        now = source.stored()["hashes"]
        for what, before in content["hashes"].items():
            if now[what] != before:
                path = source.game if what == "game file" else content["data"]["path"]
                raise TorchriskError(
                    f"the {what} {path} has changed since the run began; {RESTORE_ADVICE}"
                )
        return source
