"""Adding the user's functions to the graph: by reading them, or else as opaque terms."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Graph, Tape, Unreadable
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.expressions import Propagation
from torchrisk.solving.reading.hinges import with_hinges_added_up
from torchrisk.solving.reading.opaque import Opaque
from torchrisk.solving.reading.reader import Reader, as_array, needed_steps
from torchrisk.solving.reading.sizes import size_rule, terms_of
from torchrisk.tensors import GOLDEN

if TYPE_CHECKING:
    from torchrisk.solving.reading.model import Model

#: A reading may differ from the user's own call by eps to this power of its terms.
ROUNDING_POWER = 0.6

#: Of the entries of the own actions, and of the rivals'.
Call = Callable[[Tensor, Tensor], Sequence[Tensor]]


class Source(NamedTuple):
    """How one of the user's functions was read."""

    #: Its recording on any tensors of the own and of the rivals' actions.
    record: Callable[[Tensor, Tensor], Tape]
    #: As `Reader.nonsmooth`, for each of the tape's `nonsmooth_steps`; None if it is opaque.
    nonsmooth: list[Array | None] | None
    #: Why it is opaque, if it is.
    obstacle: str = ""
    #: Whether kinks at one place were added up, so that no atom stands for one step alone.
    has_merged_kinks: bool = False


class Sources:
    """A function is recorded at one point, and its reading is compared with it at another. So a
    value that left PyTorch unseen, and came back as a constant, shows as a difference.
    """

    def __init__(self, model: "Model") -> None:
        self._model, self._graph, problem = model, model.graph, model.problem
        #: The game's entries, where their owners use them, and where their rivals read them.
        self.own, self._rivals = self._entries(0), self._entries(model.graph.variables)
        if problem.rivals is not None:
            self._rivals = Affine.of_constants(as_array(problem.rivals))
        start, self._probe = problem.engine.probes.clamp(*problem.box)
        self._recorded_at = start.lerp(self._probe, GOLDEN)
        x = np.tile(model.variables_of(self._probe), 2)
        self._at_probe = Propagation(model.graph, size_rule, x, np.abs(x))
        #: The relative rounding in the user's own calls.
        self.eps = problem.engine.cost_eps
        self.found: dict[Any, Source] = {}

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
            reader = Reader(self._graph, [self.own, self._rivals])
            as_written = reader.read(tape)
            outputs = [with_hinges_added_up(self._graph, blocks, rows) for rows in as_written]
            eps = max(self.eps, _coarsest_eps(tape))
            self._compare(outputs, true, eps)
        except (Unreadable, Exception) as obstacle:
            self._graph.truncate(blocks, self._at_probe)
            self.found[key] = Source(record, None, str(obstacle) or type(obstacle).__name__)
            return None
        noted = [reader.nonsmooth.get(step.result.buffer) for step in tape.nonsmooth_steps]
        self.eps, self.found[key] = eps, Source(record, noted, "", outputs != as_written)
        return outputs

    def _compare(self, outputs: Sequence[Affine], true: Sequence[Tensor], eps: float) -> None:
        values, sizes = self._at_probe()
        for rows, tensor in zip(outputs, true, strict=True):
            read, wanted = rows.at(values), as_array(tensor).ravel()
            is_close = np.abs(read - wanted) <= eps**ROUNDING_POWER * terms_of(rows, sizes)
            is_same = (read == wanted) | (np.isnan(read) & np.isnan(wanted))
            if not (is_same | (is_close & np.isfinite(read))).all():
                raise Unreadable("its recording differs from its own call")

    def opaque(self, grapher: Any) -> list[Affine]:
        """The costs and the limits of a `Grapher`, as the results of one atom."""
        model, problem = self._model, self._model.problem

        def evaluate(x: Array) -> Graph:
            entries = model.entries_of(x)
            return grapher(entries, problem.rivals_at(entries), problem.rivals is None)

        atom = Opaque(evaluate, model.variables_of(self._probe))
        columns, size = grapher.columns.cpu().numpy(), len(self.own)
        parts, places = [self.own, self._rivals], [columns]
        if atom.has_mirror:
            places.append(columns + size)
        if atom.reads_rivals:
            matrix, rows = grapher.reads()
            parts.append(self._graph.shortened(self._rivals.times(matrix)))
            places.append(rows + 2 * size)
        results = self._graph.apply(atom, Affine.joined(parts).take(np.hstack(places).ravel()))
        numbers = np.arange(len(results)).reshape(len(columns), -1)
        return [results.take(some.ravel()) for some in grapher.by_agent(numbers, atom.costs)]


def _coarsest_eps(tape: Tape) -> float:
    dtypes = {step.result.dtype for step in needed_steps(tape)}
    return max((torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point), default=0)
