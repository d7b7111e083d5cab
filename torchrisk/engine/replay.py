"""Writing recorded tensor operations as one Python function.

The source holds only variable names and integers; every operation and constant is looked up in a
table. A call of PyTorch costs several times one of NumPy, so arithmetic in CPU memory is written
for NumPy until it is large enough to gain from PyTorch's threads.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine.program import JointProgram
from torchrisk.tensors import row_dot

_aten = torch.ops.aten
_INPUTS = 3  # joint, xi and the weights are the first values of a recording
_SMALL = 4096
_LAYER = 8  # entries for each sample, from which PyTorch's slower call pays
# Whether a reshape can be a view depends on strides, which differ between recording and replay.
_RESHAPES = (_aten.view.default, _aten._unsafe_view.default)
SAME_ORDER = (*_RESHAPES, _aten.unsqueeze.default, _aten.squeeze.dim, _aten.squeeze.dims)
_PICKS = (_aten.index_select.default, _aten.gather.default)
_ARITHMETIC = {
    _aten.add.Tensor: "add",
    _aten.sub.Tensor: "subtract",
    _aten.rsub.Scalar: "subtract",
    _aten.mul.Tensor: "multiply",
    _aten.mul.Scalar: "multiply",
    _aten.div.Tensor: "divide",
    _aten.div.Scalar: "divide",
    _aten.neg.default: "negative",
}


class Untraceable(Exception):
    pass


class Slot(NamedTuple):
    number: int
    shape: tuple[int, ...]
    kind: tuple[torch.dtype, torch.device]


class Instruction(NamedTuple):
    op: Any  # an operator, or "yield"
    args: Any
    kwargs: dict[str, Any]
    results: Any  # a value, a list of them, or a Python number


def _numbers(values: Any) -> list[int]:
    if isinstance(values, list):
        return [number for item in values for number in _numbers(item)]
    return [values.number] if isinstance(values, Slot) else []


def _same_rows(step: Instruction) -> bool:
    """Whether both operands are whole in the last dimension."""
    return all(isinstance(a, Slot) and a.shape[-1:] == step.results.shape[-1:] for a in step.args)


def _broadcasts_short_rows(steps: Sequence[Instruction]) -> bool:
    """Whether it adds a bias or takes an outer product, as a network's layer does for each sample.

    NumPy starts a loop for each short row, and takes four times as long as PyTorch.
    """
    (op, args, _, result), width = steps[0], steps[0].results.shape[-1]
    if any(step.results.shape[-1] != width for step in steps) or width < _LAYER:
        return False
    operands = [a for a in args if isinstance(a, Slot | Tensor)]
    is_product_of_rows = op is _aten.mul.Tensor and _same_rows(steps[0])  # it may become a dot
    return any(a.shape != result.shape for a in operands) and not is_product_of_rows


class _Line(NamedTuple):
    text: str
    reads: set[str]
    writes: set[str]


class Writer:
    """Turns recordings at several sample sizes into one program.

    Value k is the tensor `vk`, or the array `ak` on the same memory.
    """

    def __init__(
        self, sizes: Sequence[int], recordings: Sequence[list[Instruction]], all_numpy: bool
    ) -> None:
        self._all_numpy = all_numpy  # also for what grows with the samples
        self._sizes, self._steps = sizes, list(zip(*recordings, strict=True))
        self._table: dict[str, Any] = {"np": np, "tensor": torch.from_numpy, "row_dot": row_dot}
        self._lines: list[_Line] = []
        self._reads: set[str] = set()
        self._known = {"n", *(f"v{k}" for k in range(_INPUTS))}
        self._products: dict[int, Sequence[Instruction]] = {}
        self._fresh: set[int] = set()  # results of arithmetic, which share memory with nothing
        self._uses = Counter(
            n for s in recordings[0] for n in _numbers([*s.args, *s.kwargs.values()])
        )
        self._pure = not any(s.op != "yield" and s.op._schema.is_mutable for s in recordings[0])

    def _constant(self, value: Any) -> str:
        name = f"c{len(self._table)}"
        self._table[name] = value
        return name

    def _variable(self, value: Slot, form: str) -> str:
        name, other = f"{form}{value.number}", f"{'a' if form == 'v' else 'v'}{value.number}"
        if name not in self._known:
            text = f"tensor({other})" if form == "v" else f"{other}.numpy()"
            self._lines.append(_Line(f"{name} = {text}", {other}, {name}))
            self._known.add(name)
        self._reads.add(name)
        return name

    def _source(self, versions: Sequence[Any], form: str = "v") -> str:
        """The expression that gives each recording's version of an argument."""
        first = versions[0]
        if any(type(v) is not type(first) for v in versions):
            raise Untraceable
        if isinstance(first, list):
            return f"[{', '.join(self._source(v) for v in zip(*versions, strict=True))}]"
        if isinstance(first, Slot):
            if all(v.number == first.number for v in versions):
                return self._variable(first, form)
        elif isinstance(first, Tensor):
            if all(v is first or torch.equal(v, first) for v in versions):
                return self._constant(first.detach().numpy() if form == "a" else first.detach())
        elif all(v == first for v in versions):
            return repr(first) if type(first) in (int, bool) else self._constant(first)
        elif type(first) is int:
            slope = (versions[1] - first) // (self._sizes[1] - self._sizes[0])
            offset = first - slope * self._sizes[0]
            if all(v == slope * n + offset for v, n in zip(versions, self._sizes, strict=True)):
                self._reads.add("n")
                return f"({slope} * n + {offset})"
        raise Untraceable

    def _in_numpy(self, steps: Sequence[Instruction]) -> str | None:
        """The step as a NumPy expression, if it is a simple one."""
        op, args, kwargs, result = steps[0]
        if not self._pure or kwargs or not isinstance(result, Slot) or not result.shape:
            return None
        tensors = [a for a in args if isinstance(a, Slot | Tensor)]
        kinds = {a.kind if isinstance(a, Slot) else (a.dtype, a.device) for a in tensors}
        if (
            result.kind[0] not in (torch.float32, torch.float64)
            or result.kind[1].type != "cpu"
            or (kinds != {result.kind} and op not in _PICKS)
        ):
            return None
        columns = list(zip(*(step.args for step in steps), strict=True))
        fixed = all(step.results.shape == result.shape for step in steps)

        def array(k: int) -> str:
            return self._source(columns[k], "a")

        def reshaped(text: str) -> str:
            return f"{text}.reshape({self._source([list(s.results.shape) for s in steps])})"

        if op in _ARITHMETIC and not fixed and _broadcasts_short_rows(steps):
            return None
        if op in _ARITHMETIC and len(args) <= 2 and (fixed or self._all_numpy):
            given = [array(k) for k in range(len(args))]
            spare = [f"out={given[k]}" for k in range(len(args)) if self._is_spare(steps, k)]
            if op is _aten.mul.Tensor and not fixed and all(map(_same_rows, steps)):
                self._products[result.number], spare = steps, []
            given = given[::-1] if op is _aten.rsub.Scalar else given
            self._fresh |= set() if fixed else {result.number}
            return f"np.{_ARITHMETIC[op]}({', '.join(given + spare[:1])})"
        if not self._all_numpy and (not fixed or math.prod(result.shape) > _SMALL):
            return None
        if op in SAME_ORDER:
            return reshaped(array(0))
        if op is _aten.select.int:
            return f"{array(0)}[{':, ' * (args[1] % len(args[0].shape))}{array(2)}]"
        if op is _aten.expand.default and fixed and math.prod(result.shape) <= _SMALL:
            ones = torch.ones(result.shape, dtype=result.kind[0], device="cpu").numpy()
            return f"{array(0)} * {self._constant(ones)}"
        if op in _PICKS and fixed and len(args) == 3 and len({c.shape for c in columns[0]}) == 1:
            return self._picked(steps, array(0))
        if op is _aten.sum.dim_IntList and args[1] and args[0].shape:
            if all(value.shape[d] == 1 for value in columns[0] for d in args[1]):
                return reshaped(array(0))
            if self._all_numpy and args[1] in ([-1], [len(args[0].shape) - 1]):
                if product := self._products.get(getattr(args[0], "number", -1)):
                    pair = (
                        self._source(v, "a") for v in zip(*(s.args for s in product), strict=True)
                    )
                    return reshaped(f"row_dot({', '.join(pair)})")
                return reshaped(f"row_dot({array(0)})")
        return None

    def _picked(self, steps: Sequence[Instruction], array: str) -> str | None:
        """Picking from the entries' numbers, which is usually done once, gives flat indices."""
        op, (source, dim, _), _, result = steps[0]
        if math.prod(source.shape) > _SMALL:
            return None
        reads, self._reads, name = self._reads, set(), f"i{result.number}"
        numbers = self._constant(
            torch.arange(math.prod(source.shape), device="cpu").reshape(source.shape)
        )
        index = self._source([step.args[2] for step in steps])
        text = f"{name} = {self._constant(op)}({numbers}, {dim:d}, {index}).numpy()"
        self._lines.append(_Line(text, self._reads, {name}))
        self._reads = reads | {name}
        return f"{array}.take({name})"

    def _is_spare(self, steps: Sequence[Instruction], k: int) -> bool:
        """Whether nothing else needs an operand, so that the result can take its memory."""
        operand = steps[0].args[k]
        return (
            isinstance(operand, Slot)
            and operand.number in self._fresh
            and self._uses[operand.number] == 1
            and all(step.args[k].shape == step.results.shape for step in steps)
        )

    def _in_torch(self, steps: Sequence[Instruction]) -> str:
        op, kwargs = steps[0].op, steps[0].kwargs
        given = [self._source(v) for v in zip(*(step.args for step in steps), strict=True)]
        given += [f"{key}={self._source([s.kwargs[key] for s in steps])}" for key in kwargs]
        if op == "yield":
            return f"yield {given[0]}"
        call = self._constant((_aten.reshape.default if op in _RESHAPES else op)._op)
        return f"{call}({', '.join(given)})"

    def _targets(self, results: Sequence[Any], form: str, writes: set[str]) -> str:
        first = results[0]
        if isinstance(first, list):
            parts = (self._targets(r, form, writes) for r in zip(*results, strict=True))
            return f"[{', '.join(parts)}]"
        if not isinstance(first, Slot):
            self._source(results)  # a Python number, which must not depend on the size
            return "_"
        writes.add(f"{form}{first.number}")
        return f"{form}{first.number}"

    def _write(self, steps: Sequence[Instruction]) -> None:
        op, kwargs = steps[0].op, steps[0].kwargs
        if any(step.op != op or step.kwargs.keys() != kwargs.keys() for step in steps):
            raise Untraceable
        self._reads, writes = set(), set[str]()
        form, text = "a", None if op == "yield" else self._in_numpy(steps)
        if text is None:
            form, text = "v", self._in_torch(steps)
        target = self._targets([step.results for step in steps], form, writes)
        self._lines.append(_Line(f"{target} = {text}", self._reads, writes))
        self._known |= writes

    def program(self) -> JointProgram:
        for steps in self._steps:
            self._write(steps)
        varying, kept = {"n", *(f"v{k}" for k in range(_INPUTS))}, []
        for line in self._lines:
            if self._pure and "yield" not in line.text and not line.reads & varying:
                with np.errstate(all="ignore"):
                    exec(line.text, self._table)  # the same in every call, so done once
            else:
                varying |= line.writes
                kept.append(line)
        body: list[str] = []
        needed: set[str] = set()
        for text, reads, writes in reversed(kept):
            if not self._pure or "yield" in text or writes & needed:
                # Freeing each value after its last use keeps the working set in the cache.
                body += [f"del {name}" for name in (reads & varying) - needed] + [text]
                needed |= reads
        lines = ["def run(v0, v1):", "n = v1.shape[2]", *reversed(body)]
        exec("\n    ".join(lines), self._table)
        return self._table["run"]
