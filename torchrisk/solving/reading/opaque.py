"""Functions that cannot be read, as one atom whose derivatives come from autograd."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Evaluation, jacobian_rows, pull_backs
from torchrisk.memory import require
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.atoms import Atom, times, unbounded
from torchrisk.solving.reading.operands import as_array

BYTES_A_DERIVATIVE = 100  # with its places in the Jacobian and in the KKT matrix


def _leaves(graph: Evaluation) -> list[Tensor]:
    return [leaf for leaf in (graph.own, graph.mirror, graph.read) if leaf is not None]


class Opaque(Atom):
    """An instance is an agent, or an agent in one row. Its results are its costs and constraints.

    Its arguments are the leaves of the `Evaluation` that `evaluate` makes from all the variables.
    `evaluate` may also be given a move of the owners' entries, `[instances, d]`. If the function
    `has_own_backward`, which autograd may be unable to differentiate, such moves give its Hessian.
    """

    is_indivisible = True

    def __init__(
        self, evaluate: Callable[..., Evaluation], x: Array, has_own_backward: bool
    ) -> None:
        self._has_own_backward = has_own_backward
        self._evaluate, self._variables = evaluate, len(x)
        self._x: Array | None = None
        self.move_to(x)
        graph, outputs = self._graph, self._outputs
        self.arity, self.width = sum(leaf.shape[1] for leaf in _leaves(graph)), outputs.shape[1]
        own = graph.own.shape[1]
        self.has_mirror, self.reads_rivals = graph.mirror is not None, graph.read is not None
        #: How many of the results are costs.
        self.costs = graph.outputs[0].shape[1]
        self._work = len(outputs) * (self.arity + self.width)
        size = BYTES_A_DERIVATIVE * len(outputs) * self.arity * (own + self.width)
        what = f"the derivatives of a cost that cannot be read, in {self.arity:,} variables,"
        require(size, torch.device("cpu"), what, "write it with plain torch operations")
        self.pairs = np.stack(np.divmod(np.arange(own * self.arity), self.arity), 1)

    def take(self, instances: Array) -> Self:
        raise AssertionError("an opaque term is evaluated whole")

    @torch.enable_grad()
    def move_to(self, x: Array) -> None:
        if self._x is None or not np.array_equal(x[: len(self._x)], self._x):
            self._x = x[: self._variables].copy()
            self._graph = self._evaluate(self._x)
            self._outputs = torch.cat(list(self._graph.outputs), 1)

    def values(self, a: Array) -> Array:
        return as_array(self._outputs)

    def _jacobian(self, output: Tensor, inputs: list[Tensor]) -> Tensor:
        """`[count, outputs, inputs]`, from a backward pass for each output."""
        eye = torch.eye(output.shape[1], dtype=output.dtype, device=output.device)
        seeds = eye[:, None].expand(-1, *output.shape)
        return torch.cat(jacobian_rows(output, inputs, seeds, self._work), 2).transpose(0, 1)

    @torch.enable_grad()
    def slopes(self, a: Array) -> Array:
        leaves = _leaves(self._graph)
        if self.width <= self.arity:
            return as_array(self._jacobian(self._outputs, leaves))
        # The backward pass is linear in its seed, and its derivative in that is the forward one.
        seed = torch.zeros_like(self._outputs, requires_grad=True)
        pulled = torch.cat(pull_backs([self._outputs], [seed], leaves, create_graph=True), 1)
        return as_array(self._jacobian(pulled, [seed]).mT)

    @torch.enable_grad()
    def _gradient(self, adjoint: Array, leaves: list[Tensor], **options: Any) -> Tensor:
        seed = torch.from_numpy(adjoint).to(self._outputs)
        return torch.cat(pull_backs([self._outputs], [seed], leaves, **options), 1)

    def pull_back(self, a: Array, adjoint: Array) -> Array:
        return as_array(self._gradient(adjoint, _leaves(self._graph)))

    @torch.enable_grad()
    def curvatures(self, a: Array, adjoint: Array) -> Array:
        gradient = self._gradient(adjoint, [self._graph.own], create_graph=True)
        hessian = self._jacobian(gradient, _leaves(self._graph))
        if self._has_own_backward:
            own = gradient.shape[1]
            hessian = torch.cat([self._by_differences(adjoint, gradient), hessian[..., own:]], 2)
        return as_array(hessian.nan_to_num(0, 0, 0).flatten(1))

    def _by_differences(self, adjoint: Array, gradient: Tensor) -> Tensor:
        """`[instances, d, d]`: the Hessian in the owners' entries."""
        own, seed = self._graph.own.detach(), torch.from_numpy(adjoint).to(self._outputs)
        lengths = torch.where(own == 0, 1, own.abs()) * torch.finfo(own.dtype).eps ** 0.5
        columns = []
        for j, axis in enumerate(torch.eye(own.shape[1]).to(own)):
            moved = self._evaluate(self._x, lengths * axis)
            there = pull_backs([torch.cat(list(moved.outputs), 1)], [seed], [moved.own])[0]
            columns.append((there - gradient.detach()) / lengths[:, j, None])
        return torch.stack(columns, 2)

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return unbounded(self, low)


class Tangent(Opaque):
    """An opaque function's tangent in its owners' entries, at the point where `evaluate` puts them.

    It changes with the rivals' actions as the function does there.
    """

    def __init__(self, evaluate: Callable[..., Evaluation], x: Array) -> None:
        self._slopes_of: Evaluation | None = None
        super().__init__(evaluate, x, has_own_backward=False)

    def move_to(self, x: Array) -> None:
        if self._x is None or self.reads_rivals or self.has_mirror:
            super().move_to(x)

    def slopes(self, a: Array) -> Array:
        if self._slopes_of is not self._graph:
            self._slopes_of, self._slopes = self._graph, super().slopes(a)
        return self._slopes

    def values(self, a: Array) -> Array:
        point = as_array(self._graph.own)
        own = point.shape[1]
        return super().values(a) + times(self.slopes(a)[:, :, :own], a[:, :own] - point)

    def pull_back(self, a: Array, adjoint: Array) -> Array:
        return times(self.slopes(a).transpose(0, 2, 1), adjoint)

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        if not self.reads_rivals:
            return np.zeros((len(a), len(self.pairs)))
        return super().curvatures(a, adjoint) * (self.pairs[:, 1] >= self._graph.own.shape[1])
