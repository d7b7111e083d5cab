"""Recording a cost and its gradient as a straight line of tensor operations.

On a small game most of a step goes to `vmap`, `nn.Module` and autograd, and not to arithmetic. So
we record the operations that they issue, at three sample sizes, and keep the recording if the three
differ only in integers that are linear in the size. The replay does the same arithmetic, and needs
no compiler.
"""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine.group import Group
from torchrisk.engine.program import JointProgram, Program, at_joint
from torchrisk.engine.recorder import READS, Recorder
from torchrisk.engine.replay import Instruction, Slot, Untraceable, Writer
from torchrisk.engine.simplify import simplified
from torchrisk.engine.standin import Split
from torchrisk.model.agent import Agent, as_costs
from torchrisk.model.others import Others
from torchrisk.modes import Mode

_aten = torch.ops.aten
_SIZES = (23, 29, 43)
_THREADS_FROM = 1 << 18  # numbers in the samples
_UNREPEATABLE = {torch.Tag.nondeterministic_seeded, torch.Tag.dynamic_output_shape}
_IDENTITIES = (_aten.detach.default, _aten.alias.default, _aten.lift_fresh.default)


class _Tracer(Recorder):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[Instruction] = []
        self._kept: list[Tensor] = []  # so that no id is used twice
        self.values: dict[int, Slot] = {}
        self.declare(list(inputs))

    def name(self, x: Any) -> Any:
        if isinstance(x, list | tuple):
            return [self.name(item) for item in x]
        return self.values.get(id(x), x) if isinstance(x, Tensor) else x

    def declare(self, x: Any) -> Any:
        if isinstance(x, list | tuple):
            return [self.declare(item) for item in x]
        if not isinstance(x, Tensor):
            return x
        self.values[id(x)] = Slot(len(self._kept), tuple(x.shape), (x.dtype, x.device))
        self._kept.append(x)
        return self.values[id(x)]

    def record(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        result = op(*args, **kwargs)
        named = self.name(args), {key: self.name(x) for key, x in kwargs.items()}
        if op in _IDENTITIES and isinstance(named[0][0], Slot):
            self._kept.append(result)
            self.values[id(result)] = named[0][0]
        elif _UNREPEATABLE.intersection(op.tags) and op is not _aten.index.Tensor:
            raise Untraceable
        else:
            self.steps.append(Instruction(op, *named, self.declare(result)))
        return result


class _NoBranching(Mode):
    """Refuses a cost that reads a value or the number of samples: its Python could branch."""

    def __init__(self, n: int) -> None:
        self.n = n

    def _slices_the_samples(self, func: Any, args: Any) -> bool:
        """PyTorch drops a slice that covers all that there is, and there will be more."""
        if getattr(func, "__name__", "") not in ("__getitem__", "__setitem__"):
            return False
        keys = args[1] if isinstance(args[1], tuple) else (args[1],)
        stops = [key.stop for key in keys if isinstance(key, slice) and type(key.stop) is int]
        return any(size and size % self.n == 0 for size in args[0].shape) and any(
            stop >= self.n for stop in stops
        )

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        result = func(*args, **kwargs)
        if getattr(func, "__name__", "") in READS or self._slices_the_samples(func, args):
            raise Untraceable
        sizes = result if isinstance(result, torch.Size) else [result]
        if any(type(size) is int and size and size % self.n == 0 for size in sizes):
            raise Untraceable
        return result


def _record(
    kind: Callable[..., Program], group: Group, joint: Tensor, xi: Tensor
) -> list[Instruction]:
    n = xi.shape[2]

    def watched(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Tensor:
        action = others._own.bind(x)
        with _NoBranching(n if group.noisy else sys.maxsize):
            result = agent(action, others, xi)
        return as_costs(result, n).to(x)

    weights = joint.new_ones(len(joint), len(group), n)
    recorder = _Tracer([joint, xi, weights])
    with recorder:
        run = at_joint(kind(group, watched), group)(joint, xi)
        recorder.steps.append(
            Instruction("yield", [recorder.name(next(run))], {}, recorder.name(weights))
        )
        recorder.steps.append(Instruction("yield", [recorder.name(run.send(weights))], {}, None))
    return recorder.steps


def traced(
    kind: Callable[..., Program], group: Group, joint: Tensor, xi: Tensor
) -> JointProgram | None:
    """The program as a replay for inputs of these shapes, with any number of samples; or None."""
    plain = at_joint(kind(group), group)

    def sample(n: int) -> Tensor:
        return xi[:, :, torch.arange(n, device=xi.device) % xi.shape[2]]

    def outputs(program: JointProgram, rows: Tensor) -> list[Tensor]:
        run = program(joint, rows)
        costs = next(run)
        weights = torch.arange(costs.shape[-1], device="cpu").to(costs).expand_as(costs) + 1
        return [costs, run.send(weights)]

    def agrees(program: JointProgram, rows: Tensor) -> bool:
        rounding = 1e3 * torch.finfo(joint.dtype).eps
        return all(
            got.shape == wanted.shape
            and (got - wanted).abs().max() <= rounding * wanted.abs().max()
            for got, wanted in zip(outputs(program, rows), outputs(plain, rows), strict=True)
        )

    sizes, some = (_SIZES, sample(12)) if group.noisy else ((1, 1), xi)
    try:
        with group.without_fallback():
            recordings = simplified([_record(kind, group, joint.clone(), sample(n)) for n in sizes])
            small, large = (Writer(sizes, recordings, numpy).program() for numpy in (True, False))
            if not (agrees(small, sample(1)) and agrees(small, some) and agrees(large, some)):
                return None
    except (Exception, Split):  # whatever the cause, the agents' own code is a right answer
        return None
    limit = _THREADS_FROM // (len(joint) * len(group) * xi[0, 0, 0].numel())
    return lambda joint, xi: (small if xi.shape[2] <= limit else large)(joint, xi)
