"""What a `Run` holds, for the modules that print and draw it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from torchrisk.display.labels import Descriptions, layout_for, unlabelled


@dataclass(repr=False)
class RunData:
    """`Run` describes the public fields."""

    actions: dict[str, Any]
    steps: Tensor
    trajectory: dict[str, Any]
    start: dict[str, Any]
    curves: dict[str, Tensor]
    equilibrium: dict[str, Any] | None
    gap: dict[str, Any] | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    logdir: Path | None = None
    multipliers: Tensor | None = None
    prices: Tensor | None = None
    settled: bool = False
    message: str = "Not examined for whether it has settled."
    _agents: Descriptions | None = field(default=None, compare=False)  # 0.1.0 saved none
    own_multipliers: dict[str, Tensor] | None = None
    _own_labels: dict[str, list[str]] | None = field(default=None, compare=False)
    _movement: dict[str, Any] | None = field(default=None, compare=False)
    _rules: list[dict[str, Any]] | None = field(default=None, compare=False)
    #: The tags of the user's metrics.
    _metrics: list[str] | None = field(default=None, compare=False)
    _noise_drifts: bool = field(default=False, compare=False)
    #: A moving equilibrium at the `steps`, by name.
    _equilibria: dict[str, Any] | None = field(default=None, compare=False)

    @property
    def _described(self) -> Descriptions:
        return self._agents or unlabelled(self.start)

    @property
    def _trials(self) -> int:
        action = self.actions
        while isinstance(action, dict):
            action = next(iter(action.values()))
        return len(action)

    @property
    def _has_networks(self) -> bool:
        return not all(rule["is_affine"] for rule in self._rules or ())

    def _movement_curve(self) -> tuple[Tensor, Tensor]:
        """The episodes at which the movement is known, and its values, `[trials, points]`."""
        assert self._movement is not None
        places = [count - 1 for count in self._movement["counts"]]
        return self.steps[places], self._movement["values"]

    def _over_trials(self, statistic: Callable[[Tensor], Tensor]) -> dict[str, Any]:
        """The actions by name, each entry reduced over the trials."""
        layout = layout_for(self._described)
        return layout.unpack(statistic(layout.joined(self.actions)))
