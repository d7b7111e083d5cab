"""Python's `if` on a value as a `where`, by running a function along each of its paths.

That lets the solver read `max(a, b)`, and a tariff that is written with an `if`.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrisk.engine.assertions import Site

_MOST_CONDITIONS = 4  # on one path, since each may double the calls


class Branches:
    """The conditions at the sites of `assertions` keep their true outcomes."""

    def __init__(self, assertions: set[Site]) -> None:
        self.assertions = assertions
        self._outcomes: list[bool] = []
        self._met: list[Tensor] = []

    def outcome(self, condition: Tensor) -> bool:
        """That of the next condition on the present path. Beyond those that are set, it is true."""
        if (place := len(self._met)) == _MOST_CONDITIONS:
            raise RuntimeError("too many conditions")
        self._met.append(condition)
        return place >= len(self._outcomes) or self._outcomes[place]

    def joined(
        self, call: Callable[[], Sequence[Tensor]], outcomes: Sequence[bool] = ()
    ) -> Sequence[Tensor]:
        """The outputs over all paths that begin with these outcomes."""
        self._outcomes, self._met = list(outcomes), []
        outputs, met = call(), self._met
        for k in reversed(range(len(outcomes), len(met))):
            others = self.joined(call, [*outcomes, *[True] * (k - len(outcomes)), False])
            pairs, condition = zip(outputs, others, strict=True), met[k].reshape(()).bool()
            outputs = [torch.where(condition, this, other) for this, other in pairs]
        return outputs
