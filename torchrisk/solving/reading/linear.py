"""Reading the operations that move entries about, add them up, or multiply them by a matrix."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.engine import COPIES, Operation, Unreadable, View
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array, pointers
from torchrisk.solving.reading.expressions import LONG_SUM
from torchrisk.solving.reading.operands import (
    Operands,
    StepRule,
    argument,
    as_array,
    shape_of,
    substituted,
    ungrouped,
)
from torchrisk.solving.reading.smooth import elementwise, product

#: A dense constant matrix with so many rows is kept as it is, if it has no more columns than rows
#: or has a row for each scenario.
_TABLE_ROWS = 64
#: For each operation that writes at indices, the one that reads from the same.
_LOOKUPS = {"index_put": "index", "index_add": "index_select", "scatter_add": "gather"}


def _constant_index(index: View | Tensor) -> Tensor:
    if isinstance(index, View):
        raise Unreadable("it uses an index or a mask that depends on the actions")
    return index.cpu()


def _cast(operands: Operands, step: Operation) -> Affine:
    """A copy keeps the values, unless it makes whole numbers or truth values of them."""
    value, dtype = step.args[0], step.result.dtype
    rows, given = operands.rows(value, step.result.shape), getattr(value, "dtype", torch.float64)
    if step.base is None and (margin := operands.margins.get(getattr(value, "buffer", -1))):
        margin = operands.rows(value, step.result.shape, margin)
        operands.margins[step.result.buffer] = operands.as_buffer(step, margin)
    if dtype.is_floating_point or given in (dtype, torch.bool):
        return rows
    atom = atoms.Elementwise(lambda a, _: a[0].to(dtype), 1, np.zeros((len(rows), 0)))
    return operands.graph.apply(atom, rows)


def _move(operands: Operands, step: Operation) -> Affine:
    """The operation itself is run on the numbers of its inputs' rows.

    They count from 1, so that a place which is filled with zero shows. Padding gets the number -1.
    """
    if "reduce" in step.kwargs or (step.name == "scatter" and not shape_of(step.args[3])):
        raise Unreadable("it scatters a number, or with a reduction")
    parts = [Affine.of_constants(np.zeros(1))]

    def numbered(value: View | Tensor) -> Tensor:
        first, shape = sum(map(len, parts)), tuple(value.shape)
        if isinstance(value, View):  # all members of a population may see one repeated vector
            sizes = (
                n if stride else min(n, 1) for n, stride in zip(shape, value.stride, strict=True)
            )
            value = value._replace(shape=tuple(sizes))
        rows = operands.rows(value)
        parts.append(rows if value.shape == shape else operands.graph.shortened(rows))
        numbers = torch.arange(first, first + len(parts[-1]), device="cpu", dtype=torch.float64)
        return numbers.view(tuple(value.shape)).expand(shape)

    def data_or_index(value: View | Tensor) -> Tensor:
        is_data = value.dtype.is_floating_point or step.name.endswith("_scatter")
        return numbered(value) if is_data else _constant_index(value)

    args = [substituted(step.args[0], numbered), *substituted(list(step.args[1:]), data_or_index)]
    if step.name == "constant_pad_nd":
        args = [*args[:2], -1]
        parts.append(Affine.of_constants(np.array([argument(step, 2, "value", 0)], float)))
    moved = getattr(torch.ops.aten, step.name)(*args, **step.kwargs)
    return Affine.joined(parts).take(moved.long().flatten().numpy())


def _scatter(operands: Operands, step: Operation) -> Affine:
    """`index_add`, `scatter_add` and `index_put`: the last value is added or put at indices."""
    is_put, shape = step.name == "index_put", step.result.shape
    target, *indices, source = step.args[: 3 if is_put else 4]
    entries = torch.arange(math.prod(shape), device="cpu").view(shape)
    lookup = getattr(torch.ops.aten, _LOOKUPS[step.name])
    places = lookup(entries, *substituted(indices, _constant_index))
    if step.name == "scatter_add" and shape_of(source) != places.shape:
        raise Unreadable("it scatters a part of a tensor")
    base, values = operands.rows(target), operands.rows(source, tuple(places.shape))
    where, numbers = places.flatten().numpy(), np.arange(len(values))
    if is_put and not argument(step, 3, "accumulate", False):
        order = np.arange(len(base))
        order[where] = len(base) + numbers
        return Affine.joined([base, values]).take(order)
    factors = np.full(len(values), float(step.kwargs.get("alpha", 1)))
    matrix = sparse.csr_array((factors, (where, numbers)), (len(base), len(values)))
    return base + values.times(matrix)


def _add(operands: Operands, step: Operation) -> Affine:
    if not step.result.dtype.is_floating_point:
        return elementwise(operands, step)
    left, right = operands.of_step(step)
    factor = argument(step, 2, "alpha", 1) * (1 if step.name == "add" else -1)
    return left + (right if factor == 1 else right.scaled(float(factor)))


def _neg(operands: Operands, step: Operation) -> Affine:
    return -operands.rows(step.args[0])


def _require_no_rounding(step: Operation) -> None:
    given, dtype = step.args[0].dtype, step.result.dtype
    if dtype == torch.bool or (given.is_floating_point and not dtype.is_floating_point):
        raise Unreadable(f"it adds numbers up as {dtype}")


def _sum(operands: Operands, step: Operation) -> Affine:
    if not math.prod(step.args[0].shape):
        return operands.rows(0.0, step.result.shape)
    _require_no_rounding(step)
    rows, count = operands.reduced(step.args[0], argument(step, 1, "dim"))
    return rows.sums(count)


def _cumsum(operands: Operands, step: Operation) -> Affine:
    _require_no_rounding(step)
    rows, count = operands.reduced(*step.args[:2])
    if count > LONG_SUM:
        sums = operands.graph.apply(atoms.RunningSum(count), rows)
    else:  # each result has the terms of the rows from the start of its run up to its own
        ends = np.arange(len(rows))
        sums = rows.sums_between(ends - ends % count, ends + 1)
    return ungrouped(sums, step.result.shape, step.args[1])


def _with_axes(view: View, axes: Sequence[int | None]) -> View:
    """With its dimensions in this order, and a new one for each None."""
    shape = tuple(1 if axis is None else view.shape[axis] for axis in axes)
    stride = tuple(0 if axis is None else view.stride[axis] for axis in axes)
    return view._replace(shape=shape, stride=stride)


def _bmm(operands: Operands, step: Operation) -> Affine:
    left, right = step.args
    (batches, n, inner), m = left.shape, right.shape[2]
    if not inner:
        return operands.rows(0.0, step.result.shape)
    if isinstance(left, View) and isinstance(right, View):
        factors = _with_axes(left, (0, 1, None, 2)), _with_axes(right, (0, None, 2, 1))
        rows = (operands.rows(view, (batches, n, m, inner)) for view in factors)
        return product(operands.graph, *rows).sums(inner)
    if isinstance(left, View):
        return _matrix_times(operands, as_array(right).transpose(0, 2, 1), left)
    products = _matrix_times(operands, as_array(left), _with_axes(right, (0, 2, 1)))
    return ungrouped(products, step.result.shape, 1) if m > 1 else products


def _matrix_times(operands: Operands, matrices: Array, vectors: View) -> Affine:
    """`[batches, m, width]`, from constants `[batches, width, k]` and `[batches, m, k]`."""
    (batches, width, k), m = matrices.shape, vectors.shape[1]
    matrices = matrices[:1] if matrices.strides[0] == 0 else matrices
    rows = operands.rows(vectors)
    rows = operands.graph.shortened(rows) if width > 1 else rows
    is_dense = 2 * np.count_nonzero(matrices[0, :_TABLE_ROWS]) > _TABLE_ROWS * k
    is_table = width >= _TABLE_ROWS and (width >= k or width == operands.scenarios)
    if is_table and k > 1 and is_dense and 1 in (len(matrices), m):
        return operands.graph.apply(atoms.Linear(matrices), rows)
    each = np.broadcast_to(matrices[:, None], (batches, m, width, k))
    b, j, _, column = places = np.nonzero(each)
    indptr = pointers(np.count_nonzero(each, axis=3).ravel())
    return rows.combined(each[places], (b * m + j) * k + column, indptr)


def _sparse_product(operands: Operands, step: Operation) -> Affine:
    """Of a constant sparse matrix and a vector or a matrix."""
    matrix, vectors = step.args
    if not isinstance(matrix, Tensor) or not isinstance(vectors, View):
        raise Unreadable("it uses a sparse tensor")
    entries = matrix.detach().cpu().to_sparse_coo().coalesce()
    places = tuple(entries.indices().numpy())
    known = sparse.coo_array((as_array(entries.values()), places), tuple(matrix.shape))
    each_column = sparse.eye_array(math.prod(vectors.shape[1:]))
    return operands.rows(vectors).times(sparse.kron(known, each_column, "csr"))


RULES: dict[str, StepRule] = {
    **dict.fromkeys(["clone", "_to_copy"], _cast),
    **dict.fromkeys(COPIES, _move),
    **dict.fromkeys(_LOOKUPS, _scatter),
    **dict.fromkeys(["add", "sub"], _add),
    "neg": _neg,
    "sum": _sum,
    "cumsum": _cumsum,
    "bmm": _bmm,
    **dict.fromkeys(["mm", "mv"], _sparse_product),
}
