"""The atoms of risk measures that no cost or constraint is read into."""

from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchrisk.memory import require
from torchrisk.risk.base import Evaluator, RiskMeasure, arguments_for
from torchrisk.risk.entropic import entropic, evar
from torchrisk.risk.stacked import OwnMeasures
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.atoms import Atom, Shape, unbounded
from torchrisk.solving.reading.opaque import BYTES_A_DERIVATIVE
from torchrisk.solving.reading.operands import as_array

WEIGHT_ROUNDING = 1e-12  # by which weights may miss their sum, or the radius of an EVaR
_MOVE = 1e-6  # of the costs' spread, for a derivative by differences


def divergence(p: Array, ratio: Array) -> Array:
    """`[count, 1]`: the KL divergence from p of the weights `p * ratio`.

    Each term is at least 0, so the sum keeps its digits where the ratios are near 1.
    """
    return np.vecdot(p, special.xlogy(ratio, ratio) - (ratio - 1))[:, None]


class Exponential(Atom):
    """A measure under the probabilities p, whose weights are in proportion to `p exp(theta a)`."""

    by_instance = ("p", "parameter")

    def __init__(self, p: Array, parameter: Array) -> None:
        self.p, self.parameter, self.arity = p, parameter, p.shape[1]

    def _call(self, a: Tensor) -> Tensor:
        raise NotImplementedError

    def values(self, a: Array) -> Array:
        return self._call(torch.from_numpy(a)).numpy()[:, None]

    @torch.enable_grad()
    def slopes(self, a: Array) -> Array:
        leaf = torch.from_numpy(a).requires_grad_()
        return torch.autograd.grad(self._call(leaf).sum(), leaf)[0].numpy()

    def divergence(self, weights: Array) -> Array:
        """`[count, 1]`: the KL divergence of these from p."""
        return divergence(self.p, np.divide(weights, self.p, where=self.p > 0, out=0 * weights))

    def shape(self, low: Array, high: Array) -> Shape:
        return Shape(True, False, True, False)

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return low.min(1, keepdims=True), high.max(1, keepdims=True)


class Entropic(Exponential):
    """Its `parameter`, `[count, 1]`, is theta."""

    def _call(self, a: Tensor) -> Tensor:
        return entropic(a, torch.from_numpy(self.p), torch.from_numpy(self.parameter))


class EVaR(Exponential):
    """Its `parameter` is the largest KL divergence of its weights, `-log alpha`."""

    def _call(self, a: Tensor) -> Tensor:
        return evar(a, torch.from_numpy(self.p), torch.from_numpy(self.parameter))


class OpaqueMeasure(Atom):
    """A user's own measure that cannot be read. Differences of its weights give its Hessian."""

    by_instance = ("p",)

    def __init__(self, measure: RiskMeasure, p: Array, like: Tensor) -> None:
        self._measure, self.p, self._like, self.arity = measure, p, like, p.shape[1]
        self._of_instances = (
            measure.risks if isinstance(measure, OwnMeasures) else [measure] * len(p)
        )
        what = f"the Hessian of {type(self._of_instances[0]).__name__}, which cannot be read,"
        instead = "write it with plain torch operations, or use fewer scenarios"
        require(BYTES_A_DERIVATIVE * p.size * self.arity, torch.device("cpu"), what, instead)
        self.pairs = np.indices((self.arity,) * 2).reshape(2, -1).T

    def _tensor(self, values: Array) -> Any:
        return torch.from_numpy(values).to(self._like)

    def values(self, a: Array) -> Array:
        return as_array(Evaluator().apply(self._measure, *map(self._tensor, (a, self.p))))[:, None]

    def slopes(self, a: Array) -> Array:
        each = zip(self._of_instances, self._tensor(a), self._tensor(self.p), strict=True)
        rows = [
            measure.weights(row.clone(), *arguments_for(measure, p)) for measure, row, p in each
        ]
        return as_array(torch.stack(rows))

    def curvatures(self, a: Array, adjoint: Array) -> Array:
        move = _MOVE * (np.ptp(a, axis=1, keepdims=True) + _MOVE * np.abs(a).max(1, keepdims=True))
        move, here = np.where(move > 0, move, _MOVE), self.slopes(a)
        columns = [(self.slopes(a + move * axis) - here) / move for axis in np.eye(self.arity)]
        hessian = np.stack(columns, 2)
        return adjoint * (hessian + hessian.transpose(0, 2, 1)).reshape(len(a), -1) / 2

    def interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        return unbounded(self, low)
