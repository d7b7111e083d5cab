"""Learners by name, and their settings as plain data."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.learning.algorithm import Algorithm
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.learner import Learner
from torchrisk.learning.minibatch import Minibatch
from torchrisk.learning.optimistic import Optimistic
from torchrisk.learning.streaming import Streaming
from torchrisk.learning.two_point import TwoPoint
from torchrisk.learning.unbiased import UnbiasedFirstOrder
from torchrisk.learning.zeroth_order import ZerothOrderMomentum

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
    )
}
SCHEDULE = "schedule"  # stands for a setting that cannot be stored, such as a function


def settings_of(learner: Any) -> dict[str, Any]:
    """A learner's settings, fit for JSON."""
    fields = dataclasses.fields(learner) if dataclasses.is_dataclass(learner) else ()
    return {field.name: _plain(getattr(learner, field.name)) for field in fields}


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.item() if math.prod(value.shape) == 1 else value.tolist()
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
        has_default = (field.default, field.default_factory) != (dataclasses.MISSING,) * 2
        if not has_default and field.name not in settings:
            raise TorchriskError(f"the {name} learner needs the setting {field.name!r}")
    for key in settings:
        if key not in known:
            raise TorchriskError(
                f"the {name} learner has no setting {key!r}; it has {', '.join(known) or 'none'}"
            )
    return kind(**settings)
