"""Learners by name, and their settings as plain data."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torchrisk.errors import TorchriskError
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.learner import Learner
from torchrisk.learning.minibatch import Minibatch
from torchrisk.learning.optimistic import Optimistic
from torchrisk.learning.streaming import Streaming
from torchrisk.learning.unbiased import UnbiasedFirstOrder
from torchrisk.learning.zeroth_order import ZerothOrderMomentum

LEARNERS: dict[str, type[Learner]] = {
    kind.name: kind
    for kind in (
        FirstOrder,
        Optimistic,
        UnbiasedFirstOrder,
        ZerothOrderMomentum,
        Streaming,
        Minibatch,
    )
}
SCHEDULE = "schedule"  # stands for a setting that is a function, and cannot be stored


def settings_of(learner: Any) -> dict[str, Any]:
    """A learner's settings, fit for JSON."""
    fields = dataclasses.fields(learner) if dataclasses.is_dataclass(learner) else ()
    values = {field.name: getattr(learner, field.name) for field in fields}
    plain = {k: v.item() if hasattr(v, "item") else v for k, v in values.items()}
    return {k: SCHEDULE if callable(v) else v for k, v in plain.items()}


def build(name: str, settings: Mapping[str, Any]) -> Learner:
    """The learner of this name, with these settings."""
    if name not in LEARNERS:
        raise TorchriskError(f"there is no learner {name!r}; choose from {', '.join(LEARNERS)}")
    known = settings_of(LEARNERS[name]())
    for key in settings:
        if key not in known:
            raise TorchriskError(
                f"the {name} learner has no setting {key!r}; it has {', '.join(known)}"
            )
    return LEARNERS[name](**settings)
