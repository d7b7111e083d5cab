"""Reading the smooth operations that are not linear. Constant entries never become atoms."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Operation, Unreadable, View
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array, pointers
from torchrisk.solving.reading.expressions import Expressions
from torchrisk.solving.reading.operands import Operands, StepRule, argument

_LONGEST_NORM = 1000  # terms, beyond which a cone's dense block would cost too much
#: A kink inside one of these can have an epigraph, though they are neither convex nor concave.
_INCREASING = frozenset(["sigmoid", "tanh", "atan", "erf", "sinh", "asinh"])


def _unary(graph: Expressions, atom: atoms.Atom, rows: Affine) -> Affine:
    rows = rows.merged()
    if (is_known := rows.counts == 0).any():
        known = Affine.of_constants(atom.values(rows.constant[:, None])[:, 0])
        return graph.apply_unless(is_known, known, atom, rows)
    return graph.apply(atom, rows)


def _as_norms(graph: Expressions, rows: Affine) -> Affine | None:
    """The roots of these rows as norms, if each is a constant and as many squares.

    As a power, it would have no slope at its tip, and Newton's steps would overshoot it from afar.
    """
    counts, is_positive = rows.counts, (rows.coefficients > 0).all() and (rows.constant >= 0).all()
    if not (len(rows) and is_positive and 0 < counts.min() == counts.max() <= _LONGEST_NORM):
        return None
    terms = Affine.of_constants(np.zeros(len(rows.symbols)))
    is_square = np.zeros(len(rows.symbols), bool)
    for block in graph.blocks:
        if isinstance(block.atom, atoms.Power) and (block.atom.exponent == 2).all():
            is_in = (rows.symbols >= block.first) & (rows.symbols < block.results.stop)
            places, factors = rows.symbols[is_in] - block.first, np.sqrt(rows.coefficients[is_in])
            terms += block.arguments.combined(factors, places, pointers(is_in))
            is_square |= is_in
    if not is_square.all():
        return None
    if rows.constant.any():
        terms = Affine.side_by_side([terms, Affine.of_constants(np.sqrt(rows.constant))], len(rows))
    return graph.apply(atoms.Norm(len(terms) // len(rows)), terms)


def _power(graph: Expressions, rows: Affine, exponent: Array | float) -> Affine:
    exponents, rows = np.broadcast_to(exponent, len(rows)), rows.merged()
    if (exponents == 0.5).all() and (norms := _as_norms(graph, rows)) is not None:
        return norms
    is_known = (exponents == 1) | (exponents == 0) | (rows.counts == 0)
    known = rows
    if is_known.any():
        known = rows.only((exponents == 1).repeat(rows.counts))
        known = known.with_constant(rows.constant**exponents)
    return graph.apply_unless(is_known, known, atoms.Power(exponents), rows)


def _signs(rows: Affine) -> Array:
    """-1 for a row that is the negative of a sum of atoms and variables, and otherwise 1."""
    is_negated = rows.every(rows.coefficients < 0) & (rows.constant <= 0)
    return np.where(is_negated, -1.0, 1.0)


def product(graph: Expressions, left: Affine, right: Affine) -> Affine:
    if not len(right.symbols):
        return left.scaled(right.constant)
    if not len(left.symbols):
        return right.scaled(left.constant)
    left, right = left.merged(), right.merged()
    if left.equals(right):
        return _power(graph, left, 2.0)
    # The proof of convexity looks for factors that are positive.
    signs = _signs(left), _signs(right)
    left, right = left.scaled(signs[0]), right.scaled(signs[1])
    is_known, known = (left.counts == 0) | (right.counts == 0), left
    if is_known.any():
        known = left.scaled(right.constant) + right.scaled(left.constant)
        known = known.with_constant(left.constant * right.constant)
    factors = Affine.interleaved([left, right])
    return graph.apply_unless(is_known, known, atoms.Product(), factors).scaled(signs[0] * signs[1])


def elementwise(operands: Operands, step: Operation) -> Affine:
    """An operation without a rule of its own, which PyTorch will run on the atom's arguments."""
    if not step.is_pointwise:
        raise Unreadable(f"it calls {step.name}")
    operation, shape = getattr(torch.ops.aten, step.name), step.result.shape
    given = [*step.args, *step.kwargs.values()]
    variable = [operands.rows(value, shape) for value in given if isinstance(value, View)]
    data = [operands.rows(value, shape).constant for value in given if isinstance(value, Tensor)]
    # The atom outlives the tape, so it keeps only the types of the tensors.
    kinds = [(type(v), v.dtype) if isinstance(v, View | Tensor) else (None, v) for v in given]
    count, names = len(step.args), list(step.kwargs)

    def function(arguments: Sequence[Tensor], constants: Sequence[Tensor]) -> Tensor:
        next_argument, next_constant, values = iter(arguments), iter(constants), []
        for kind, value in kinds:
            if kind is not None:
                column = next(next_argument if kind is View else next_constant)
                value = column if value.is_floating_point else column.to(value)
            values.append(value)
        return operation(*values[:count], **dict(zip(names, values[count:], strict=True)))

    table = np.stack(data, 1) if data else np.zeros((math.prod(shape), 0))
    is_increasing = np.full(len(variable), step.name in _INCREASING)
    if step.name == "where":  # in its branches, and not in its condition
        is_increasing[1:] = True
    atom = atoms.Elementwise(function, len(variable), table, is_increasing)
    return operands.graph.apply(atom, Affine.interleaved(variable))


def _mul(operands: Operands, step: Operation) -> Affine:
    return product(operands.graph, *operands.of_step(step))


def _div(operands: Operands, step: Operation) -> Affine:
    if step.kwargs.get("rounding_mode"):
        return elementwise(operands, step)
    graph, (top, bottom) = operands.graph, (rows.merged() for rows in operands.of_step(step))
    if not len(bottom.symbols):
        return top.scaled(1 / bottom.constant)
    # x / (x + c) is 1 - c / (x + c), in which the rules can see the curvature.
    own_top, own_bottom = (rows.only(rows.symbols < graph.variables) for rows in (top, bottom))
    whole = np.nan_to_num(own_top.ratios(own_bottom))
    if whole.any():
        top = (top - bottom.scaled(whole)).merged()
        top = top.only((top.symbols >= graph.variables) | (whole == 0).repeat(top.counts))
    rest = product(graph, top, _power(graph, bottom, -1.0))
    return rest.with_constant(rest.constant + whole)


def _pow(operands: Operands, step: Operation) -> Affine:
    base, exponent = operands.of_step(step)
    if not len(exponent.symbols) and np.isfinite(exponent.constant).all():
        return _power(operands.graph, base, exponent.constant)
    if not len(base.symbols) and (base.constant > 0).all():
        return _unary(operands.graph, atoms.Exp(), exponent.scaled(np.log(base.constant)))
    return elementwise(operands, step)


def _exp(operands: Operands, step: Operation) -> Affine:
    return _unary(operands.graph, atoms.Exp(), operands.rows(step.args[0]))


def _log(operands: Operands, step: Operation) -> Affine:
    return _unary(operands.graph, atoms.Log(), operands.rows(step.args[0]))


def _xlogy(operands: Operands, step: Operation) -> Affine:
    graph, (x, y) = operands.graph, (rows.merged() for rows in operands.of_step(step))
    if not len(x.symbols):  # where x is 0, so is the result, whatever y is
        zeros = Affine.of_constants(np.zeros(len(x)))
        return graph.apply_unless(x.constant == 0, zeros, atoms.Log(), y).scaled(x.constant)
    if not len(y.symbols) and (y.constant > 0).all():
        return x.scaled(np.log(y.constant))
    ratio = y.ratios(x)
    if (ratio > 0).all() and (y.constant == ratio * x.constant).all():
        return _unary(graph, atoms.NegativeEntropy(), x) + x.scaled(np.log(ratio))
    return elementwise(operands, step)


def _huber_loss(operands: Operands, step: Operation) -> Affine:
    x, target = operands.of_step(step)
    return _unary(operands.graph, atoms.Huber(argument(step, 3, "delta", 1.0)), x - target)


def _logsumexp(operands: Operands, step: Operation) -> Affine:
    rows, count = operands.reduced(step.args[0], argument(step, 1, "dim"))
    return operands.graph.apply(atoms.LogSumExp(count), rows)


RULES: dict[str, StepRule] = {
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "exp": _exp,
    "log": _log,
    "xlogy": _xlogy,
    "huber_loss": _huber_loss,
    "logsumexp": _logsumexp,
}
