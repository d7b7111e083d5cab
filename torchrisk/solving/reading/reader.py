"""From a tape of ATen operations to affine maps of atoms.

To read a new operation, lower it to known ones in `engine/lowering.py`, or give it a rule in
`linear.py`, `smooth.py` or `nonsmooth.py`.
"""

import math

import numpy as np
import torch

from torchrisk.engine import Operation, Tape, Unreadable, View
from torchrisk.solving.reading import linear, nonsmooth, smooth
from torchrisk.solving.reading.affine import Affine
from torchrisk.solving.reading.expressions import LONG_SUM
from torchrisk.solving.reading.operands import Operands, substituted

_RULES = linear.RULES | smooth.RULES | nonsmooth.RULES
#: A symbol may occur many times in a result of these, and a loop of them would double its terms.
_ACCUMULATING = ("add", "sub", "bmm")


def needed_steps(tape: Tape) -> list[Operation]:
    """Those that the outputs depend on. The others may check an argument, for example."""
    needed = {output.buffer for output in tape.outputs if isinstance(output, View)}

    def note(value: View | torch.Tensor) -> None:
        if isinstance(value, View):
            needed.add(value.buffer)

    for step in reversed(tape.steps):
        if step.result.buffer in needed:
            substituted([*step.args, *step.kwargs.values()], note)
            if isinstance(step.base, int):
                needed.add(step.base)
    return [step for step in tape.steps if step.result.buffer in needed]


class Reader(Operands):
    """Reads one tape into the graph. The tape's inputs are the given rows."""

    def read(self, tape: Tape) -> list[Affine]:
        """The rows of each output, or else `Unreadable`."""
        for step in needed_steps(tape):
            if not step.place:  # a later result, such as the indices of a maximum, has no rule
                self.buffers[step.result.buffer] = self.as_buffer(step, self._result(step))
        return [self.rows(output) for output in tape.outputs]

    def _result(self, step: Operation) -> Affine:
        dtype, size = step.result.dtype, math.prod(step.result.shape)
        if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
            raise Unreadable(f"it computes in {dtype}")
        if not size:
            return Affine.of_constants(np.zeros(0))
        rows = _RULES.get(step.name, smooth.elementwise)(self, step)
        is_long = len(rows.symbols) > LONG_SUM * size
        return rows.merged() if is_long and step.name in _ACCUMULATING else rows
