"""From a point of a sweep's grid to its game, its learner and its options."""

import dataclasses
import inspect
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torchrisk.errors import TorchriskError
from torchrisk.learning.algorithm import Algorithm
from torchrisk.learning.asynchrony import checked_awake, checked_delay
from torchrisk.learning.by_agent import Learners, as_algorithm
from torchrisk.learning.learner import Learner
from torchrisk.learning.registry import SCHEDULE, settings_of
from torchrisk.model.game import Game
from torchrisk.risk.base import RiskMeasure, describe
from torchrisk.runs import sweep_risks

#: The options of `solve` and of `learn` that may be keys of a grid.
_OPTION_KEYS = {
    "solve": ["seed", "samples", "episode"],
    "learn": ["learner", "seed", "delay", "awake", "sampling"],
}


class Setting(NamedTuple):
    given: Any
    shown: Any  # in a row: a number, a list or text
    place: int  # among the values of its key


class GridPoint(NamedTuple):
    #: The grid's keys, with their values as they are shown.
    settings: dict[str, Any]
    game: Game
    learner: Learners | None
    options: dict[str, Any]
    #: It is the same where the game is.
    game_key: tuple[int, ...]


def _in_words(value: Any) -> str | None:
    """A measure, a learner, or a dict by name. A learner has only its unusual settings."""
    if isinstance(value, RiskMeasure):
        return describe(value)
    if isinstance(value, Mapping) and all(
        isinstance(v, Algorithm | Learner) for v in value.values()
    ):
        return ", ".join(f"{name}: {_in_words(learner)}" for name, learner in value.items()) or None
    if not isinstance(value, Algorithm | Learner):
        return None
    fields: Any = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    usual = {"samples": 1} | {field.name: field.default for field in fields}
    given = (
        f"{k}={v}" for k, v in settings_of(value).items() if v == SCHEDULE or v != usual.get(k)
    )
    return f"{type(value).__name__}({', '.join(given)})".removesuffix("()")


def values_of(key: str, values: Any) -> list[Setting]:
    """Those with the same words are numbered. Learners may come in a dict, by their labels."""
    if key in ("learner", "learn.learner") and isinstance(values, Mapping) and values:
        return [Setting(one, str(label), k) for k, (label, one) in enumerate(values.items())]
    listed = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(listed, str) or not isinstance(listed, Iterable) or not (listed := list(listed)):
        raise TorchriskError(f"the grid's {key!r} must be a list of values, got {values!r}")
    listed = [value.tolist() if hasattr(value, "tolist") else value for value in listed]
    words = {id(value): text for value in listed if (text := _in_words(value)) is not None}
    counts, seen = Counter(words.values()), Counter[str]()
    for identity, text in words.items():
        if counts[text] > 1:
            seen[text] += 1
            words[identity] = f"{text} #{seen[text]}"
    return [Setting(value, words.get(id(value), value), k) for k, value in enumerate(listed)]


class Points:
    """`learner` is None for a sweep that solves."""

    def __init__(self, game: Any, learner: Learners | None, options: Mapping[str, Any]) -> None:
        self._make = (lambda: game) if isinstance(game, Game) else game
        if not callable(self._make):
            raise TorchriskError(
                f"expected a Game or a function that returns one, got {game!r:.60}"
            )
        self._learner, self._options = learner, options
        self._arguments = inspect.signature(self._make).parameters
        self._verb = "solve" if learner is None else "learn"
        self._option_keys = _OPTION_KEYS[self._verb]

    def option(self, key: str) -> str | None:
        """The option that a key of the grid stands for, unless it is the game's."""
        name = key.removeprefix(f"{self._verb}.")
        is_for_game = name == key and (key in self._arguments or self._takes_any(key))
        return name if name in self._option_keys and not is_for_game else None

    def _takes_any(self, key: str) -> bool:
        open_ended = any(p.kind is p.VAR_KEYWORD for p in self._arguments.values())
        return open_ended and not (sweep_risks.is_reserved(key) or key == "learner")

    def _destination(self, key: str, settings: Sequence[str]) -> tuple[str, str]:
        """Whether a key is for the "learner" with these settings, the "game" or the "risk"; and its
        name there.
        """
        kind, _, name = key.partition(".")
        if kind in ("learner", "game") and name in (
            settings if kind == "learner" else self._arguments
        ):
            return kind, name
        if key in settings and key in self._arguments:
            raise TorchriskError(f"{key!r} is ambiguous; write game.{key} or learner.{key}")
        if key in settings:
            return "learner", key
        if key in self._arguments or self._takes_any(key):
            return "game", key
        if kind in sweep_risks.KEYS:
            return "risk", key
        known = [*self._arguments, *settings, *self._option_keys, *sweep_risks.KEYS, "alpha.<name>"]
        hint = "" if self._learner else "; learners and their settings need episodes"
        raise TorchriskError(f"cannot sweep {key!r}; there are {', '.join(known)}{hint}")

    def at(self, values: Mapping[str, Setting]) -> GridPoint:
        options = {name: v.given for key, v in values.items() if (name := self.option(key))}
        # The command always gives a seed, which the grid's then replaces.
        if twice := (options.keys() - {"seed"}) & self._options.keys():
            raise TorchriskError(f"{twice.pop()} is given both in the grid and as an option")
        learner = options.pop("learner", self._learner)
        if ambiguous := options.keys() & values.keys() & settings_of(learner).keys():
            key = ambiguous.pop()
            raise TorchriskError(f"{key!r} is ambiguous; write learn.{key} or learner.{key}")
        of_game = []
        parts: dict[str, dict[str, Any]] = {"learner": {}, "game": {}, "risk": {}}
        for key in (key for key in values if not self.option(key)):
            kind, name = self._destination(key, list(settings_of(learner)))
            parts[kind][name] = values[key].given
            of_game += [] if kind == "learner" else [values[key].place]
        game = self._make(**parts["game"])
        if not isinstance(game, Game):
            raise TorchriskError(f"the function must return a Game, got {type(game).__name__}")
        if parts["learner"]:
            if not dataclasses.is_dataclass(learner):
                raise TorchriskError("to sweep its settings, make the learner a dataclass")
            learner = dataclasses.replace(learner, **parts["learner"])  # type: ignore[type-var]
        if self._learner is not None:
            as_algorithm(learner, game)
            checked_delay(game, options.get("delay", 0))
            checked_awake(game, options.get("awake", 1))
        game = sweep_risks.with_risks(game, parts["risk"]) if parts["risk"] else game
        shown = {key: value.shown for key, value in values.items()}
        return GridPoint(shown, game, learner, {**self._options, **options}, tuple(of_game))
