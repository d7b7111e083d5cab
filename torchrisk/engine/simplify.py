"""Taking out of a recording what `vmap` and autograd issue without need.

Each rewrite gives the same numbers. It is made only where it applies at every sample size.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from torchrisk.engine.replay import SAME_ORDER, Instruction, Slot

_aten = torch.ops.aten
_VIEW = _aten.view.default
#: These only reshape, if they keep the number of entries.
_MAY_RESHAPE = (_aten.select.int, _aten.expand.default, _aten.select_backward.default)
_TIMES = (_aten.mul.Tensor, _aten.mul.Scalar)
_SCALING = (*_TIMES, _aten.div.Tensor, _aten.div.Scalar, _aten.neg.default)
_BROADCASTING = (_aten.add.Tensor, _aten.sub.Tensor)
_FIRST_NEW = 10**9  # the number of the first value that no recording has


def simplified(recordings: Sequence[list[Instruction]]) -> list[list[Instruction]]:
    if any(step.op != "yield" and step.op._schema.is_mutable for step in recordings[0]):
        return list(recordings)  # a write would show that two values are now one
    written: list[list[Instruction]] = [[] for _ in recordings]
    #: By a value's number: the value that it is a reshape of, and the one that it equals.
    sources: dict[int, list[Slot]] = {}
    twins: dict[int, list[Slot]] = {}
    #: By the number of an expanded value: the smaller one that it repeats.
    repeats: dict[int, list[Slot]] = {}
    unused = itertools.count(_FIRST_NEW)

    def write(steps: Iterable[Instruction]) -> None:
        for recording, step in zip(written, steps, strict=True):
            recording.append(step)

    for given in zip(*recordings, strict=True):
        steps = [s._replace(args=_renamed(s.args, twins, k)) for k, s in enumerate(given)]
        if all(map(_only_reshapes, steps)):
            number, first = steps[0].results.number, [step.args[0] for step in steps]
            sources[number] = first = sources.get(first[0].number, first)
            if all(v.shape == step.results.shape for v, step in zip(first, steps, strict=True)):
                twins[number] = first
            steps = [
                Instruction(_VIEW, [v, list(step.results.shape)], {}, step.results)
                for v, step in zip(first, steps, strict=True)
            ]
        elif all(step.op is _aten.bmm.default and step.args[0].shape[2] == 1 for step in steps):
            steps = [step._replace(op=_aten.mul.Tensor) for step in steps]
        elif all(_scales(step) and step.args[0].number in repeats for step in steps):
            number, pairs = next(unused), zip(repeats[steps[0].args[0].number], steps, strict=True)
            small = [
                Instruction(s.op, [v, *s.args[1:]], {}, v._replace(number=number)) for v, s in pairs
            ]
            write(small)
            steps = [
                Instruction(
                    _aten.expand.default,
                    [inner.results, list(step.results.shape)],
                    {},
                    step.results,
                )
                for inner, step in zip(small, steps, strict=True)
            ]
        elif all(step.op in _BROADCASTING and _has_equal_operands(step) for step in steps):
            for j in [j for j in (0, 1) if steps[0].args[j].number in repeats][:1]:
                for step, smaller in zip(steps, repeats[steps[0].args[j].number], strict=True):
                    step.args[j] = smaller
        if steps[0].op is _aten.expand.default and isinstance(steps[0].args[0], Slot):
            repeats[steps[0].results.number] = [step.args[0] for step in steps]
        write(steps)
    return written


def _scales(step: Instruction) -> bool:
    """Whether it multiplies or divides a value by one number."""
    op, args, kwargs, result = step
    if op not in _SCALING or kwargs or not isinstance(args[0], Slot):
        return False
    is_number = all(
        type(v) in (int, float) or (isinstance(v, torch.Tensor) and not v.ndim) for v in args[1:]
    )
    return is_number and args[0][1:] == result[1:]


def _has_equal_operands(step: Instruction) -> bool:
    """In shape and dtype."""
    return all(isinstance(v, Slot) and v[1:] == step.results[1:] for v in step.args[:2])


def _renamed(args: Any, twins: dict[int, list[Slot]], k: int) -> Any:
    if isinstance(args, list):
        return [_renamed(item, twins, k) for item in args]
    return twins[args.number][k] if isinstance(args, Slot) and args.number in twins else args


def _only_reshapes(step: Instruction) -> bool:
    op, args, kwargs, result = step
    if (
        op == "yield"
        or kwargs
        or not (isinstance(result, Slot) and args and isinstance(args[0], Slot))
    ):
        return False
    if args[0].kind != result.kind or math.prod(args[0].shape) != math.prod(result.shape):
        return False
    if op is _aten.transpose.int:  # around a dimension of length 1
        low, high = sorted(dim % len(result.shape) for dim in args[1:]) if result.shape else (0, 0)
        return sum(size > 1 for size in result.shape[low : high + 1]) < 2
    if op in _TIMES:
        return type(args[1]) in (int, float) and args[1] == 1
    return op in (*SAME_ORDER, *_MAY_RESHAPE)
