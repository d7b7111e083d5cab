"""The tensors of a tape, as rows of affine expressions in the order of their entries."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Operation, Unreadable, View
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.expressions import Expressions

Size = Sequence[int]


def as_array(value: Any) -> Array:
    """A constant in float64, with no copy where it is that already."""
    if not isinstance(value, Tensor):
        return np.asarray(value, float)
    if value.layout != torch.strided or value.is_complex():
        raise Unreadable("it uses a sparse or a complex tensor")
    return value.detach().to("cpu", torch.float64).resolve_neg().numpy()


def shape_of(value: Any) -> Size:
    return tuple(value.shape) if isinstance(value, View | Tensor) else ()


def argument(step: Operation, place: int, name: str, default: Any = None) -> Any:
    return step.args[place] if place < len(step.args) else step.kwargs.get(name, default)


def substituted(values: Any, change: Callable[[Any], Any]) -> Any:
    """With `change` applied to each tensor in these arguments, which may hold lists."""
    if isinstance(values, list):
        return [substituted(value, change) for value in values]
    return change(values) if isinstance(values, View | Tensor) else values


def grouped(shape: Size, dims: Any) -> Array:
    """`[results, k]`: the entries that a reduction over these dimensions combines."""
    dims = [dims] if isinstance(dims, int) else list(dims or range(len(shape)))
    dims = dims if len(shape) else []
    kept = [d for d in range(len(shape)) if d not in dims and d - len(shape) not in dims]
    entries = np.arange(math.prod(shape)).reshape(shape).transpose(*kept, *dims)
    return entries.reshape(-1, max(math.prod(shape[d] for d in dims), 1))


def ungrouped(rows: Affine, shape: Size, dim: int) -> Affine:
    """From the order of `grouped(shape, dim)` to that of the shape."""
    if dim in (-1, len(shape) - 1):
        return rows
    return rows.take(grouped(shape, dim).ravel().argsort())


def _places(view: View) -> Array:
    """`[*shape]`: its entries' places in its buffer. A repeated dimension has the length 1."""
    places = np.asarray(view.offset)
    for size, stride in zip(view.shape, view.stride, strict=True):
        places = places[..., None] + stride * np.arange(size if stride else min(size, 1))
    return places


def _is_whole(view: View, length: int) -> bool:
    """Whether it has each entry of a buffer of this length once, and in order."""
    expected = 1
    for size, stride in zip(view.shape[::-1], view.stride[::-1], strict=True):
        if size != 1 and stride != expected:
            return False
        expected *= size
    return expected == length


class Operands:
    """The buffers that have been read so far. The first are the tape's inputs."""

    def __init__(self, graph: Expressions, inputs: Sequence[Affine], scenarios: int = 0) -> None:
        self.graph, self.buffers, self.scenarios = graph, dict(enumerate(inputs)), scenarios
        #: For the buffer of a comparison, an expression that is positive where it holds.
        self.margins: dict[int, Affine] = {}
        #: For the buffer of a nonsmooth step, the symbol of each of its atoms, or -1.
        self.nonsmooth: dict[int, Array] = {}

    def _buffer(self, number: int) -> Affine:
        if number not in self.buffers:
            raise Unreadable("it uses the indices of a maximum or of a sort")
        return self.buffers[number]

    def rows(self, value: Any, shape: Size | None = None, buffer: Affine | None = None) -> Affine:
        """Those of an operand, broadcast to this shape. A view may be taken of another `buffer`."""
        shape = shape_of(value) if shape is None else shape
        if not isinstance(value, View):
            array = as_array(value)
            return Affine.of_constants(
                (array if array.shape == shape else np.full(shape, array)).ravel()
            )
        buffer = self._buffer(value.buffer) if buffer is None else buffer
        if math.prod(shape) == len(buffer) and _is_whole(value, len(buffer)):
            return buffer
        places = _places(value)
        rows = buffer.take(places.ravel())
        if places.size == math.prod(shape):
            return rows
        copies = np.broadcast_to(np.arange(places.size).reshape(places.shape), shape)
        return self.graph.shortened(rows).take(copies.ravel())

    def of_step(self, step: Operation, count: int = 2) -> Iterator[Affine]:
        """The first operands of an elementwise step, each in the shape of its result."""
        return (self.rows(value, step.result.shape) for value in step.args[:count])

    def reduced(self, value: Any, dims: Any, shape: Size | None = None) -> tuple[Affine, int]:
        """The rows that each result combines, one result after another, and how many those are."""
        shape = shape_of(value) if shape is None else shape
        if not math.prod(shape):
            raise Unreadable("it reduces an empty tensor")
        groups, rows = grouped(shape, dims), self.rows(value, shape)
        count = groups.shape[1]
        is_in_order = count == 1 or groups[0].max() == count - 1
        return rows if is_in_order else rows.take(groups.ravel()), count

    def as_buffer(self, step: Operation, rows: Affine) -> Affine:
        """All of the step's buffer, if its result has these rows."""
        if _is_whole(step.result, step.length):
            return rows
        if isinstance(step.base, int):
            base = self._buffer(step.base)
        elif step.base is None:
            base = Affine.of_constants(np.zeros(step.length))
        else:
            base = Affine.of_constants(as_array(step.base))
        order = np.arange(step.length)
        places = np.broadcast_to(_places(step.result), step.result.shape)
        order[places.ravel()] = step.length + np.arange(len(rows))
        return Affine.joined([base, rows]).take(order)

    def noted(self, step: Operation, rows: Affine, first: int) -> Affine:
        """Note which of a nonsmooth step's results are atoms from the symbol `first` on."""
        symbols = rows.only(rows.symbols >= first)
        self.nonsmooth[step.result.buffer] = symbols.total(symbols.symbols + 1) - 1
        return rows


#: From a step to the rows of its result.
StepRule = Callable[[Operands, Operation], Affine]
