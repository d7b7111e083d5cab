"""Learners by name, and their settings as plain data."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import MISSING
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.learning.algorithm import Algorithm
from torchrisk.learning.by_agent import ByAgent, Learners, distinct
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.fixed import Fixed
from torchrisk.learning.learner import Learner
from torchrisk.learning.minibatch import Minibatch
from torchrisk.learning.optimistic import Optimistic
from torchrisk.learning.streaming import Streaming
from torchrisk.learning.two_point import TwoPoint
from torchrisk.learning.unbiased import UnbiasedFirstOrder
from torchrisk.learning.zeroth_order import ZerothOrderMomentum
from torchrisk.model.game import Game

LEARNERS: dict[str, type[Algorithm | Learner]] = {
    kind.name: kind
    for kind in (
        FirstOrder,
        Optimistic,
        UnbiasedFirstOrder,
        ZerothOrderMomentum,
        Streaming,
        Minibatch,
        TwoPoint,
        Fixed,
    )
}
SCHEDULE = "schedule"  # stands for a setting that cannot be stored, such as a function
_NAMED = 8  # agents that a text lists for one learner


def settings_of(learner: Any) -> dict[str, Any]:
    """A learner's settings, fit for JSON."""
    if "__dataclass_fields__" in vars(type(learner)) or isinstance(learner, Algorithm):
        names = [field.name for field in dataclasses.fields(learner)]
    elif isinstance(learner, Learner):
        names = [*getattr(learner, "__dataclass_fields__", ()), *vars(learner), "samples"]
    else:
        return {}
    return {name: _plain(getattr(learner, name)) for name in names if not name.startswith("_")}


def described(given: Any, game: Game) -> dict[str, Any]:
    """What a run's settings say of one learner, or of those by name."""
    (first, _), *rest = found = distinct(given, game)
    if not rest:
        return _described_alone(first)
    learners = [_described_alone(learner) | {"agents": names} for learner, names in found]
    return {"learner": ByAgent.name, "options": {}, "learners": learners}


def _described_alone(learner: Any) -> dict[str, Any]:
    """A user's subclass has the `name` of its base, so its own is added."""
    kind = type(learner)
    found: dict[str, Any] = {
        "learner": getattr(learner, "name", kind.__name__),
        "options": settings_of(learner),
    }
    return found | ({} if kind in LEARNERS.values() else {"learner_class": kind.__name__})


def in_words(settings: Mapping[str, Any]) -> str:
    """One line on the learner in a run's settings."""
    if "learners" in settings:
        each = settings["learners"]
        return "; ".join(f"{in_words(one)} for {', '.join(one['agents'][:_NAMED])}" for one in each)
    options = ", ".join(f"{key}={value}" for key, value in settings["options"].items())
    return f"{settings.get('learner_class', settings['learner'])} ({options})"


def samples_of(settings: Mapping[str, Any], name: str) -> int:
    """How many the agent of this name drew in an episode."""
    mine = next((one for one in settings.get("learners", ()) if name in one["agents"]), settings)
    return mine.get("options", {}).get("samples", 1)


def rebuilt(settings: Mapping[str, Any]) -> Learners | None:
    """The inverse of `described`; None if a learner has a user's code in it."""
    if "learners" in settings:
        each: list[Any] = [(rebuilt(one), one["agents"]) for one in settings["learners"]]
        found = {name: learner for learner, names in each for name in names}
        return None if any(learner is None for learner, _ in each) else found
    name, options = settings["learner"], settings["options"]
    if name not in LEARNERS or "learner_class" in settings or SCHEDULE in options.values():
        return None
    return build(name, options)


def is_as_described(given: Mapping[str, Any], stored: Mapping[str, Any]) -> bool:
    """An earlier release stored fewer settings, and not the class."""
    if "learners" in stored:
        return given.get("learners") == stored["learners"]
    kind = given.get("learner_class")
    return (
        given["learner"] == stored["learner"]
        and all(given["options"].get(key) == value for key, value in stored["options"].items())
        and stored.get("learner_class", kind) == kind
    )


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.item() if math.prod(value.shape) == 1 else value.tolist()
    if isinstance(value, Algorithm | Learner):
        return _described_alone(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int | float | None) else SCHEDULE


def build(name: str, settings: Mapping[str, Any]) -> Algorithm | Learner:
    """The learner of this name, with these settings."""
    if name not in LEARNERS:
        raise TorchriskError(f"there is no learner {name!r}; choose from {', '.join(LEARNERS)}")
    return with_settings(LEARNERS[name], name, settings)


def with_settings(kind: Any, name: str, settings: Mapping[str, Any]) -> Any:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    known = [field.name for field in fields]
    for field in fields:
        is_required = field.default is MISSING and field.default_factory is MISSING
        if is_required and field.name not in settings:
            raise TorchriskError(f"the {name} learner needs the setting {field.name!r}")
    for key in settings:
        if key not in known:
            raise TorchriskError(
                f"the {name} learner has no setting {key!r}; it has {', '.join(known) or 'none'}"
            )
    return kind(**settings)
