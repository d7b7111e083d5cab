"""A user's costs and limits in autograd's graph, with their kinks lifted."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Graph
from torchrisk.solving.kinks.lifting import KinksChanged, Lifting, Site
from torchrisk.solving.kinks.table import apply_rule


class LiftedKink(NamedTuple):
    """What is known of a site whose kink gets duals."""

    site: Site
    size: Tensor  # [agents, rows, 1], about how far its argument varies
    caps: Tensor  # of a tail
    is_own: bool  # whether it depends on the agent's own action


class Kinks(NamedTuple):
    """The kinks of a function. The default has none, and leaves all to autograd."""

    sites: Sequence[Site] = ()
    lifted: Sequence[LiftedKink] = ()
    #: Whether the function uses `torch.utils.checkpoint`.
    checkpoints: bool = False


class Evaluation(NamedTuple):
    """All are `[agents, ...]`. The lists have an entry for each lifted kink."""

    graph: Graph
    costs: Tensor
    limits: Tensor
    arguments: list[Tensor]
    values: list[Tensor]
    #: Zeros that were added to the kinks' values. A derivative in one is that kink's adjoint.
    zeros: list[Tensor]


def apply_without_checkpoints(lift: Lifting, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """A checkpoint would run its part again in the backward pass, without the duals.

    These hooks take the place of its own, so that all tensors are saved and nothing is run again.
    """
    with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        return apply_rule(lift, func, args, kwargs)


class LiftedFunction:
    """`source` is an engine's `Grapher`, or the game's shared constraints."""

    def __init__(self, source: Any, kinks: Kinks) -> None:
        self.source, self.kinks = source, kinks
        self._apply = apply_without_checkpoints if kinks.checkpoints else apply_rule
        self._answers: list[bool] = []
        self._earlier: list[bool] | None = None

    def attached(self, source: Any) -> "LiftedFunction":
        """The same function from a source whose graph reaches the user's parameters."""
        twin = LiftedFunction(source, self.kinks)
        twin._earlier = self._answers
        return twin

    def _run(self, function: Callable[[], Any], *given: Tensor) -> tuple[Tensor, ...]:
        if not self.kinks.lifted:
            return function()
        with Lifting(self._apply, self.kinks.sites, given, self._earlier) as lifting:
            outputs = function()
        self._answers = lifting.answers
        if lifting.count != len(self.kinks.sites):
            raise KinksChanged
        return *outputs, *lifting.seen

    def __call__(
        self,
        x: Tensor,
        duals: Sequence[Tensor],
        weights: Sequence[Tensor | None] | None = None,
        rivals: Tensor | None = None,
    ) -> Evaluation:
        """At `x`. Each kink has its `duals` as its slope, and any `weights` as its curvature.

        With `rivals`, those are held fixed. Otherwise they play `x`, and the graph reaches them.
        """
        zeros = [x.new_zeros(dual.shape[:2], requires_grad=True) for dual in duals]
        given = []
        for dual, weight, zero in zip(duals, weights or [None] * len(duals), zeros, strict=True):
            given += [dual, dual[..., :0] if weight is None else weight, zero]
        graph = self.source(self._run, x, x if rivals is None else rivals, rivals is None, given)
        costs, limits, *seen = graph.outputs
        return Evaluation(graph, costs, limits, seen[::2], seen[1::2], zeros)

    def with_unit_slopes(self, x: Tensor, rivals: Tensor | None) -> Evaluation:
        """With even duals and a curvature of 1, which shows the arguments and what each reaches."""
        agents = len(self.source.columns)
        ones = [x.new_ones(agents, *kink.site.shape) for kink in self.kinks.lifted]
        return self(x, [one / one.shape[-1] for one in ones], ones, rivals)
