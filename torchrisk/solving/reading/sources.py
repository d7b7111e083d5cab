"""Adding the user's functions to the graph: by reading them, or else as opaque terms."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import OWN_BACKWARD, Evaluation, Tape, Unreadable
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.atoms import Max
from torchrisk.solving.reading.expressions import Propagation
from torchrisk.solving.reading.hinges import with_hinges_added_up
from torchrisk.solving.reading.opaque import Opaque, Tangent
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.reading.reader import Reader, needed_steps
from torchrisk.solving.reading.sizes import size_rule, terms_of
from torchrisk.solving.reading.variables import Variables
from torchrisk.tensors import GOLDEN

#: A reading may differ from the user's own call by eps to this power of its terms.
_ROUNDING_POWER = 0.6
#: In single precision it may differ more, where large terms cancel. That is rounding if it changes
#: erratically under these relative moves. It is then allowed so many times over, up to this share.
_MOVES, _MARGIN, _MOST_ROUNDING = (1e-5, 2e-5, 3e-5, 4e-5), 16.0, 0.05

#: Of the entries of the own actions, and of the rivals'.
Call = Callable[[Tensor, Tensor], Sequence[Tensor]]


class SourceReading(NamedTuple):
    """How one of the user's functions was read."""

    #: Its recording on any tensors of the own and of the rivals' actions.
    record: Callable[..., Tape]
    #: As `Reader.nonsmooth`, for each of the tape's `nonsmooth_steps`; None if it is opaque.
    nonsmooth: list[Array | None] | None
    #: Why it is opaque, if it is.
    obstacle: str = ""
    #: Whether kinks at one place were added up, so that no atom stands for one step alone.
    has_merged_kinks: bool = False
    #: That of the coarsest dtype in which it was seen to compute.
    eps: float = 0.0


class Sources:
    """A function is recorded at one point, and its reading is compared with it at another. So a
    value that left PyTorch unseen, and came back as a constant, shows as a difference.
    """

    def __init__(self, model: Variables) -> None:
        self._model, self._graph, problem = model, model.graph, model.problem
        #: The game's entries, where their owners use them, and where their rivals read them.
        self.own, self._rivals = self._entries(0), self._entries(model.graph.variables)
        if problem.rivals is not None:
            self._rivals = Affine.of_constants(as_array(problem.rivals))
        start, self._probe = problem.engine.probes.clamp(*problem.box)
        self._recorded_at = start.lerp(self._probe, GOLDEN)
        x = np.tile(model.variables_of(self._probe), 2)
        self._at_probe = Propagation(model.graph, size_rule, x, np.abs(x))
        self.rounding = problem.engine.cost_eps**_ROUNDING_POWER
        self.found: dict[Any, SourceReading] = {}

    def _entries(self, first_symbol: int) -> Affine:
        """A fixed variable is a constant."""
        model, variable = self._model, self._model.tree.variable
        is_free = (model.low < model.high)[variable]
        rows = Affine.of_symbols(first_symbol + variable).only(is_free)
        return rows.with_constant(np.where(is_free, 0, model.low[variable]))

    def _inputs(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x.clone(), self._model.problem.rivals_at(x).clone()

    @torch.no_grad()
    def read(self, key: Any, record: Callable[..., Tape], call: Call) -> list[Affine] | None:
        """The rows of a function's outputs, if they can be read and agree with its own call."""
        blocks = len(self._graph.blocks)
        true = call(*self._inputs(self._probe))  # any error of the user's own is raised from here
        try:
            tape = record(*self._inputs(self._recorded_at))
            reader = Reader(self._graph, [self.own, self._rivals], self._model.problem.sample.rows)
            as_written = reader.read(tape)
            outputs = [with_hinges_added_up(self._graph, blocks, rows) for rows in as_written]
            eps = max(self._model.problem.engine.cost_eps, _coarsest_eps(tape))
            rounding = self._compare(outputs, true, eps, call)
        except MemoryError:
            raise
        except (Unreadable, Exception) as obstacle:  # the first is no Exception
            self._graph.truncate(blocks, self._at_probe)
            self.found[key] = SourceReading(record, None, str(obstacle) or type(obstacle).__name__)
            return None
        noted = [reader.nonsmooth.get(step.result.buffer) for step in tape.nonsmooth_steps]
        self.found[key] = SourceReading(record, noted, "", outputs != as_written, eps)
        self.rounding = max(self.rounding, rounding)
        return outputs

    def _compare(
        self, outputs: Sequence[Affine], true: Sequence[Tensor], eps: float, call: Call
    ) -> float:
        """The share of its terms by which the reading may differ from the user's own call."""
        differences = _differences(outputs, true, *self._at_probe())
        worst, usual = np.abs(differences).max(initial=0), eps**_ROUNDING_POWER
        if worst <= usual:
            return usual
        if eps > np.finfo(float).eps and _MARGIN * worst <= _MOST_ROUNDING:
            nearby = [differences]
            for move in _MOVES:
                x = self._probe * (1 - move)
                at_x = self._model.sizes(self._model.variables_of(x))
                nearby.append(_differences(outputs, call(*self._inputs(x)), *at_x))
            if worst <= _MARGIN * np.ptp(nearby, axis=0).max():
                return float(_MARGIN * np.abs(nearby).max())
        raise Unreadable("its recording differs from its own call")

    def opaque(
        self, key: Any, grapher: Any, then: Callable[[Sequence[Tensor]], Sequence[Tensor]] = tuple
    ) -> list[Affine]:
        """The costs and the limits of a `Grapher`, as the results of one atom; or as the largest of
        their tangents, if the model has points for those. `then` is applied to both first.
        """
        model, problem = self._model, self._model.problem

        def evaluate(x: Array, move: Tensor | None = None, own: Tensor | None = None) -> Evaluation:
            entries = model.entries_of(x)
            own = entries if own is None else own
            if move is not None:
                own = own.index_put((grapher.columns,), own[grapher.columns] + move)
            found = grapher(own, problem.rivals_at(entries), problem.rivals is None)
            return found._replace(outputs=then(found.outputs))

        probe = model.variables_of(self._probe)
        if model.tangent_points is None:
            pieces = [Opaque(evaluate, probe, self.found[key].obstacle == OWN_BACKWARD)]
        else:
            pieces = [Tangent(partial(evaluate, own=y), probe) for y in model.tangent_points]
        atom = pieces[0]
        columns, size = grapher.columns.cpu().numpy(), len(self.own)
        parts, places = [self.own, self._rivals], [columns]
        if atom.has_mirror:
            places.append(columns + size)
        if atom.reads_rivals:
            matrix, rows = grapher.reads()
            parts.append(self._graph.shortened(self._rivals.times(matrix)))
            places.append(rows + 2 * size)
        arguments = Affine.joined(parts).take(np.hstack(places).ravel())
        results = Affine.interleaved([self._graph.apply(piece, arguments) for piece in pieces])
        if len(pieces) > 1:
            results = self._graph.apply(Max(len(pieces)), results)
        numbers = np.arange(len(results)).reshape(len(columns), -1)
        return [results.take(some.ravel()) for some in grapher.by_agent(numbers, atom.costs)]


def _differences(
    outputs: Sequence[Affine], true: Sequence[Tensor], values: Array, sizes: Array
) -> Array:
    """Between the reading and the user's own call, as shares of the terms."""
    found = []
    for rows, tensor in zip(outputs, true, strict=True):
        read, wanted = rows.at(values), as_array(tensor).ravel()
        is_same = (read == wanted) | (np.isnan(read) & np.isnan(wanted))
        found.append(np.where(is_same, 0, (read - wanted) / terms_of(rows, sizes)))
    return np.concatenate(found)


def _coarsest_eps(tape: Tape) -> float:
    dtypes = {step.result.dtype for step in needed_steps(tape)}
    return max((torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point), default=0)
