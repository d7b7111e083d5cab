"""What a `Solution` holds, for the modules that print and draw it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchrisk.display.labels import Descriptions, unlabelled
from torchrisk.display.recourse import summarised


def _array(values: Any) -> Any:
    return values.cpu().numpy() if isinstance(values, Tensor) else values


@dataclass(repr=False)
class SolutionData:
    """`Solution` describes the public fields."""

    actions: dict[str, Any]
    risk: dict[str, Any]
    var: dict[str, Any]
    gap: dict[str, Any]
    scale: dict[str, Any]
    converged: bool
    certified: bool
    multipliers: Tensor | None
    message: str
    intervals: dict[str, Any] | None = None
    holdout_risk: dict[str, Any] | None = None
    holdout_gap: dict[str, Any] | None = None
    own_multipliers: dict[str, Tensor] | None = None
    prices: Tensor | None = None
    logdir: Path | None = None
    status: str = ""
    iterations: int | None = None
    ray: dict[str, Any] | None = None
    # For showing it. What earlier releases saved may lack them.
    _agents: Descriptions | None = field(default=None, compare=False)
    #: The histograms of the first agents' costs.
    _costs: dict[str, dict[str, Tensor]] = field(default_factory=dict, compare=False)
    _labels: dict[str, Any] = field(default_factory=dict, compare=False)
    _rules: list[dict[str, Any]] | None = field(default=None, compare=False)
    #: Those of the rows, if the game has recourse.
    _probabilities: Tensor | None = field(default=None, compare=False)
    convexity: dict[str, str] = field(default_factory=dict)
    #: The `costs`, `weights` and `excess` by name, and the `tables` whose rows they belong to.
    _scenarios: dict[str, Any] | None = field(default=None, compare=False)
    #: The `Shapes` of the "constraints", of the "equalities", and by name of the "own" limits.
    _shapes: dict[str, Any] | None = field(default=None, compare=False)

    @property
    def _described(self) -> Descriptions:
        return self._agents or unlabelled(self.actions)

    @property
    def _risks(self) -> dict[str, Any]:
        """Out of autograd's graph."""
        tensors = {name: r.detach() for name, r in self.risk.items() if isinstance(r, Tensor)}
        return self.risk | {name: r if r.ndim else r.item() for name, r in tensors.items()}

    @property
    def _worst_gap(self) -> float:
        """The largest of any agent, over its scale."""
        gap, scale = (np.hstack([*map(_array, v.values())]) for v in (self.gap, self.scale))
        with np.errstate(invalid="ignore"):
            return float(np.where(gap == 0, 0, gap / np.where(scale == 0, gap, scale)).max())

    def _in_summary(self, means: bool) -> tuple[Descriptions, dict[str, Any], Any]:
        """The agents, the actions and the intervals, as `summarised` leaves them."""
        if self._probabilities is None:
            return self._described, self.actions, self.intervals
        ends = self.intervals and summarised(self._described, self.intervals, None, means)[1]
        return *summarised(self._described, self.actions, self._probabilities, means), ends
