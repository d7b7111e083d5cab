"""From some agents' risk measures to a `RiskGraph`.

A measure that has no rule here is read as a cost is, from a recording of its `forward`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Unreadable, record
from torchrisk.errors import TorchriskError
from torchrisk.risk.base import (
    Evaluator,
    Mean,
    Probabilities,
    RiskMeasure,
    by_agent,
    is_built_in,
    require_probabilities,
)
from torchrisk.risk.entropic import Entropic, EVaR
from torchrisk.risk.measures import CVaR, WorstCase
from torchrisk.risk.stacked import Measures, OwnMeasures
from torchrisk.solving.reading import atoms, risk_atoms
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.composite import LEAST_SLOPE, Call, RiskGraph
from torchrisk.solving.reading.curvature import Curvature
from torchrisk.solving.reading.expressions import Block, Expressions
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.reading.reader import Reader
from torchrisk.tensors import uneven

#: The worst case is a CVaR whose caps no weight can reach.
_LOOSE_CAP = 2.0
_TESTED_ROWS = 101  # enough for a tail of 1 % to have more than one
_CANCELLED = 1e-12  # a sum below this share of its terms is zero but for rounding

#: From a measure, probabilities `[count, k]` and a function that gives a parameter `[count, 1]`,
#: to an atom, and whether each instance is just the mean.
_Rule = Callable[[Any, Array, Callable[[Any], Array]], tuple[atoms.Atom, Any]]

_RULES: dict[type, _Rule] = {
    Mean: lambda m, p, of: (atoms.Linear(p[:, None]), True),
    WorstCase: lambda m, p, of: (atoms.CVaR(_LOOSE_CAP * (p > 0)), False),
    CVaR: lambda m, p, of: (atoms.CVaR(p / of(m.alpha)), of(m.alpha) == 1),
    Entropic: lambda m, p, of: (risk_atoms.Entropic(p, of(m.theta)), False),
    EVaR: lambda m, p, of: (risk_atoms.EVaR(p, -np.log(of(m.alpha))), of(m.alpha) == 1),
}


def risks_of(evaluator: Evaluator, measures: Measures, costs: Tensor, p: Tensor | None) -> Tensor:
    """`[agents, n]` to `[agents]`. Each evaluator meets the same calls, in the same order."""
    return evaluator.reduce(measures.stacked(), costs, Probabilities(p))


def _require_use_of_probabilities(measure: RiskMeasure, like: Tensor) -> None:
    """Raise if a cost counts more when it is given twice, and not when it is twice as likely."""
    one = measure.risks[0] if isinstance(measure, OwnMeasures) else measure
    require_probabilities(one)
    costs, odds = uneven(like.new_ones(1, _TESTED_ROWS))[0], like.new_ones(_TESTED_ROWS)
    odds[costs >= costs.median()] = 2
    try:
        plain, weighted = one(costs.clone()), one(costs.clone(), odds / odds.sum())
        repeated = one(costs.repeat_interleave(odds.long()))
    except Exception:  # it may hold something for each of the true rows
        return
    if weighted == plain and not torch.isclose(repeated, plain):
        raise TorchriskError(
            f"the samples are not equally likely here, and {type(one).__name__}.forward ignores "
            "its probabilities; weigh the costs with those where they are not None"
        )


class _SparseExpressions(Expressions):
    """A long sum inside a curved atom gets a symbol, or each pair of its terms would meet in the
    Hessian, as all rows would in the logarithm of a mean.
    """

    def apply(self, atom: atoms.Atom, arguments: Affine) -> Affine:
        is_curved = len(atom.pairs) or isinstance(atom, atoms.Nonsmooth)
        return super().apply(atom, self.shortened(arguments) if is_curved else arguments)


class RiskReader(Evaluator):
    """Its tensors hold symbols. A user's own measure is given tensors `like` this one.

    If that cannot be read, it becomes an `OpaqueMeasure` if it `may_be_opaque`, and otherwise
    `Unreadable` is raised.
    """

    def __init__(
        self, measures: Measures, count: int, p: Array, like: Tensor, may_be_opaque: bool = True
    ) -> None:
        self._like, self._may_be_opaque, self._needs_gradient = like, may_be_opaque, False
        self._rows, free = p.shape[1], np.full(count * p.shape[1], np.inf)
        self._graph, self._calls = _SparseExpressions(-free, free), list[Call]()
        self._nodes = [np.zeros(0, np.int64)]
        costs = torch.arange(len(free), device="cpu").view(count, -1)
        with torch.no_grad():
            self._outputs = risks_of(self, measures, costs, torch.from_numpy(p)).numpy()
        #: Built-in measures have these three properties. For a user's own, each must be proved.
        self.is_convex = self.is_increasing = self.is_translation_equivariant = True
        if measures.has_custom:
            self._prove()
            # A parameter that is being trained may keep this property only at its present value.
            self.is_translation_equivariant = not self._needs_gradient and self._is_equivariant()

    def node(self, values: Tensor) -> Tensor:
        self._nodes.append(values.numpy().ravel())
        return values

    def apply(self, measure: RiskMeasure, costs: Tensor, p: Tensor | None) -> Tensor:
        k, symbols = costs.shape[-1], costs.reshape(-1, costs.shape[-1]).numpy()

        def by_instance(values: Tensor) -> Array:
            whole = np.broadcast_to(as_array(values), (*costs.shape[:-1], values.shape[-1]))
            return whole.reshape(len(symbols), -1).copy()

        probabilities = np.full(symbols.shape, 1 / k) if p is None else by_instance(p)
        if is_built_in(measure) and (rule := _RULES.get(type(measure))):
            atom, is_mean = rule(measure, probabilities, lambda v: by_instance(by_agent(v, costs)))
            is_mean = np.broadcast_to(is_mean, (len(symbols), 1))[:, 0]
            outputs = np.empty(len(symbols), np.int64)
            for whole, is_mine in (
                (atoms.Linear(probabilities[:, None]), is_mean),
                (atom, ~is_mean),
            ):
                if len(some := np.flatnonzero(is_mine)):
                    arguments = Affine.of_symbols(symbols[some].ravel())
                    outputs[some] = self._graph.apply(whole.take(some), arguments).symbols
        else:
            inputs = Affine.of_symbols(symbols.ravel())
            rows = self._read(measure, inputs, probabilities)
            # A cost of probability 0 drops out of the reading, and must keep a weight.
            rows += inputs.scaled(LEAST_SLOPE * (probabilities.ravel() == 0)).sums(k)
            outputs = self._graph.apply(atoms.RunningSum(1), rows).symbols
        self._calls.append(Call(costs.numpy(), outputs.reshape(costs.shape[:-1])))
        return torch.from_numpy(self._calls[-1].outputs)

    def _read(self, measure: RiskMeasure, costs: Affine, probabilities: Array) -> Affine:
        graph, p = self._graph, torch.from_numpy(probabilities).to(self._like)
        if bool((p != p[:, :1]).any()):
            _require_use_of_probabilities(measure, self._like)

        def call(flat: Tensor) -> list[Tensor]:
            return [Evaluator().apply(measure, flat.view(p.shape), p)]

        blocks, probe = len(graph.blocks), uneven(p[None]).flatten().clone()
        with torch.enable_grad():  # any error of the user's own is raised from here
            self._needs_gradient |= call(probe.clone())[0].requires_grad
        try:
            (rows,) = Reader(graph, [costs], p.shape[1]).read(record(call, [probe]))
            if any(block.atom.width > 1 for block in graph.blocks[blocks:]):
                raise Unreadable("it has an operation with several results")
        except MemoryError:
            raise
        except (Unreadable, Exception) as obstacle:  # the first is no Exception
            if not self._may_be_opaque:
                raise Unreadable(str(obstacle) or type(obstacle).__name__) from None
            graph.truncate(blocks)
            return graph.apply(risk_atoms.OpaqueMeasure(measure, probabilities, self._like), costs)
        return rows

    def _prove(self) -> None:
        graph, risks = self._graph, Affine.of_symbols(self._outputs)
        hull = tuple(end[: graph.variables] for end in graph.intervals())
        curvature = Curvature(graph, hull, np.ones(graph.variables))
        self.is_convex = bool(curvature.of_rows(risks)[0].all())
        for block in graph.blocks_under([risks]):
            ends = map(block.by_instance, block.arguments.interval(*graph.intervals()))
            rises = np.all(block.atom.shape(*ends).is_increasing)
            self.is_increasing &= bool(rises and (block.arguments.coefficients > 0).all())

    @property
    def has_norm(self) -> bool:
        return any(isinstance(block.atom, atoms.Norm) for block in self._graph.blocks)

    def _is_equivariant(self) -> bool:
        """Whether the risk rises by c if each cost does."""
        shifts = np.ones(self._graph.size)
        for block in self._graph.blocks:
            shifts[block.results] = _shifts(block, shifts)
        return bool((np.abs(shifts[self._outputs] - 1) <= _CANCELLED).all())

    def graph(self) -> RiskGraph:
        """With its symbols numbered without gaps."""
        names, blocks = np.arange(self._graph.size), list[Block]()
        first = self._graph.variables
        for block in self._graph.blocks_under([Affine.of_symbols(self._outputs)]):
            names[block.results] = first + np.arange(block.count)
            blocks.append(_as_measure(block.atom, block.arguments.renamed(names), first))
            first += block.count
        calls = [Call(names[inputs], names[outputs]) for inputs, outputs in self._calls]
        nodes = names[np.concatenate(self._nodes)]
        return RiskGraph(blocks, self._rows, names[self._outputs], nodes, calls)


def _shifts(block: Block, of_symbols: Array) -> Array:
    """What is added to its results if these are added to the symbols; NaN unless it is constant."""
    atom, rows = block.atom, block.arguments
    terms = rows.coefficients * of_symbols[rows.symbols]
    sums, sizes = (block.by_instance(rows.total(v)) for v in (terms, np.abs(terms)))
    sums = np.where(np.abs(sums) <= _CANCELLED * sizes, 0, sums)
    if isinstance(atom, atoms.Linear | atoms.RunningSum):
        return atom.values(sums).ravel()
    is_measure = isinstance(atom, atoms.Max | atoms.CVaR | atoms.LogSumExp | risk_atoms.Exponential)
    shift = sums[:, :1] if is_measure else np.zeros((block.count, 1))
    return np.where((np.abs(sums - shift) <= _CANCELLED * sizes).all(1), shift[:, 0], np.nan)


def _as_measure(atom: atoms.Atom, arguments: Affine, first: int) -> Block:
    """A maximum is a worst case, and a `logsumexp` is an entropic measure, which the solver knows.

    An argument of minus infinity, as the logarithm of a probability may be, has no weight.
    """
    if not isinstance(atom, atoms.Max | atoms.LogSumExp):
        return Block(atom, arguments, first)
    constant = arguments.constant.reshape(-1, atom.arity)
    is_possible = constant > -np.inf
    constant, count = np.where(is_possible, constant, 0), is_possible.sum(1, keepdims=True)
    if isinstance(atom, atoms.Max):
        atom = atoms.CVaR(_LOOSE_CAP * is_possible)
    else:
        atom = risk_atoms.Entropic(is_possible / count, np.ones(count.shape))
        constant = constant + np.log(count)
    return Block(atom, arguments.with_constant(constant.ravel()), first)
