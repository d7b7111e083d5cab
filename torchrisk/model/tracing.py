"""Replaying a cost and its gradient as a straight line of tensor operations.

On a small game most of a step goes to `vmap`, `nn.Module` and autograd, and not to arithmetic. So
we record the operations that they issue, at three sample sizes, and keep the recording if the three
differ only in integers that are linear in the size. The replay does the same arithmetic, and needs
no compiler.
"""

import itertools
from collections.abc import Callable, Generator, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchrisk.model.agent import Agent, as_costs
from torchrisk.model.group import Group, cost
from torchrisk.model.others import Others

#: Called with `(own, joint, xi)` it yields the costs; sent their weights, it yields the gradient.
Program = Callable[[Tensor, Tensor, Tensor], Generator[Tensor, Tensor, None]]

_aten = torch.ops.aten
_SIZES = (23, 29, 43)
_INPUTS = 4  # own, joint, xi and the weights are the first values of a recording
_IDENTITIES = (_aten.detach.default, _aten.alias.default, _aten.lift_fresh.default)
# Whether a reshape can be a view depends on strides, which differ between recording and replay.
_RESHAPES = (_aten.view.default, _aten._unsafe_view.default)


class _Seed(torch.autograd.Function):
    """A scalar whose gradient in `costs` is `weights`. Unlike `grad_outputs`, it loads no SymPy."""

    @staticmethod
    def forward(ctx: Any, costs: Tensor, weights: Tensor) -> Tensor:
        ctx.weights = weights
        return costs.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None]:
        return ctx.weights, None


def pull_back(costs: Tensor, weights: Tensor, own: Tensor) -> Tensor:
    """`sum_k weights_k grad costs_k`, in one backward pass."""
    if not costs.requires_grad:
        return torch.zeros_like(own)
    with torch.enable_grad():
        seed = _Seed.apply(costs, weights)
    return torch.autograd.grad(seed, own, materialize_grads=True)[0]


def eager(group: Group, method: Callable[..., Tensor] = cost) -> Program:
    """The program that runs the agents' own code each time."""

    def run(own: Tensor, joint: Tensor, xi: Tensor) -> Generator[Tensor, Tensor, None]:
        with torch.enable_grad():
            own = own.detach().requires_grad_()
            costs = group.call(method, own, joint, xi)
        weights = yield costs.detach()
        yield pull_back(costs, weights, own)

    return run


class _Untraceable(Exception):
    pass


class _Value(NamedTuple):
    number: int


class _Step(NamedTuple):
    op: Any
    args: Any
    kwargs: dict[str, Any]
    results: Any  # a value, a list of them, or a Python number


class _Recorder(TorchDispatchMode):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[_Step] = []
        self._kept = list(inputs)  # so that no id is used twice
        self.values = {id(x): _Value(i) for i, x in enumerate(inputs)}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes a second

    def name(self, x: Any) -> Any:
        if isinstance(x, list | tuple):
            return [self.name(item) for item in x]
        return self.values.get(id(x), x) if isinstance(x, Tensor) else x

    def declare(self, x: Any) -> Any:
        if isinstance(x, list | tuple):
            return [self.declare(item) for item in x]
        if not isinstance(x, Tensor):
            return x
        self.values[id(x)] = _Value(len(self._kept))
        self._kept.append(x)
        return self.values[id(x)]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        named = self.name(args), {key: self.name(x) for key, x in kwargs.items()}
        if op in _IDENTITIES and isinstance(named[0][0], _Value):
            self._kept.append(result)
            self.values[id(result)] = named[0][0]
        elif {torch.Tag.nondeterministic_seeded, torch.Tag.dynamic_output_shape} & set(
            op.tags
        ) and (op is not _aten.index.Tensor):
            raise _Untraceable
        else:
            self.steps.append(_Step(op, *named, self.declare(result)))
        return result


class _NoPeeking(TorchFunctionMode):
    """Refuses a cost that reads the number of samples, on which its Python could branch."""

    def __init__(self, n: int) -> None:
        self.n = n

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        sizes = result if isinstance(result, torch.Size) else [result]
        if any(type(size) is int and size and size % self.n == 0 for size in sizes):
            raise _Untraceable
        return result


def _record(group: Group, own: Tensor, joint: Tensor, xi: Tensor) -> list[_Step]:
    n = xi.shape[2]

    def watched(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Tensor:
        with _NoPeeking(n) if group.noisy else nullcontext():
            result = agent(x, others, xi)
        return as_costs(result, n).to(x)

    weights = own.new_ones(*own.shape[:2], n)
    recorder = _Recorder([own, joint, xi, weights])
    with recorder:
        run = eager(group, watched)(own, joint, xi)
        recorder.steps.append(_Step("yield", [recorder.name(next(run))], {}, _Value(3)))
        recorder.steps.append(_Step("yield", [recorder.name(run.send(weights))], {}, None))
    return recorder.steps


class _Writer:
    """Turns recordings at several sample sizes into the source of one program."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = sizes
        self.constants: dict[str, Any] = {}
        self.reads: set[str] = set()

    def constant(self, value: Any) -> str:
        name = f"c{len(self.constants)}"
        self.constants[name] = value
        return name

    def source(self, versions: Sequence[Any]) -> str:
        """The expression that gives each recording's version of an argument."""
        first = versions[0]
        if any(type(v) is not type(first) for v in versions):
            raise _Untraceable
        if isinstance(first, list):
            return f"[{', '.join(self.source(v) for v in zip(*versions, strict=True))}]"
        if isinstance(first, Tensor):
            if all(v is first or torch.equal(v, first) for v in versions):
                return self.constant(first.detach())
        elif all(v == first for v in versions):
            if isinstance(first, _Value):
                self.reads.add(f"v{first.number}")
                return f"v{first.number}"
            return repr(first) if type(first) in (int, bool) else self.constant(first)
        elif type(first) is int:
            slope = (versions[1] - first) // (self.sizes[1] - self.sizes[0])
            offset = first - slope * self.sizes[0]
            if all(v == slope * n + offset for v, n in zip(versions, self.sizes, strict=True)):
                self.reads.add("n")
                return f"{slope} * n + {offset}"
        raise _Untraceable

    def line(self, steps: Sequence[_Step]) -> tuple[str, set[str], set[str]]:
        """A statement, the variables that it reads, and those that it writes."""
        op = steps[0].op
        if any(step.op != op or step.kwargs.keys() != steps[0].kwargs.keys() for step in steps):
            raise _Untraceable
        self.reads = set()
        target = self.source([step.results for step in steps])
        writes, self.reads = self.reads, set()
        arguments = [self.source(v) for v in zip(*(step.args for step in steps), strict=True)]
        arguments += [f"{k}={self.source([s.kwargs[k] for s in steps])}" for k in steps[0].kwargs]
        if op == "yield":
            return f"{'v3 = ' if writes else ''}yield {arguments[0]}", self.reads, writes
        call = self.constant((_aten.reshape.default if op in _RESHAPES else op)._op)
        assignment = f"{target} = " if writes else ""
        return f"{assignment}{call}({', '.join(arguments)})", self.reads, writes

    def program(self, recordings: Sequence[list[_Step]]) -> Program:
        lines = [self.line(steps) for steps in zip(*recordings, strict=True)]
        pure = not any(s.op != "yield" and s.op._schema.is_mutable for s in recordings[0])
        varying = {"n", *(f"v{i}" for i in range(_INPUTS))}
        kept = []
        for text, reads, writes in lines:
            if pure and "yield" not in text and not reads & varying:
                exec(text, self.constants)  # the same in every call, so done once
            else:
                varying |= writes
                kept.append((text, reads, writes))
        body: list[str] = []
        needed: set[str] = set()
        for text, reads, writes in reversed(kept):
            if not pure or "yield" in text or writes & needed:
                # Freeing each value after its last use keeps the working set in the cache.
                body += [f"del {name}" for name in (reads & varying) - needed] + [text]
                needed |= reads
        header = ["def run(v0, v1, v2):", "n = v2.shape[2]"]
        exec("\n    ".join(itertools.chain(header, reversed(body))), self.constants)
        return self.constants["run"]


def traced(group: Group, own: Tensor, joint: Tensor, xi: Tensor) -> Program:
    """The fastest program that is safe for inputs of these shapes, with any number of samples."""
    plain = eager(group)
    if not group.mapped:
        return plain

    def sample(n: int) -> Tensor:
        return xi[:, :, torch.arange(n, device=xi.device) % xi.shape[2]]

    def outputs(program: Program, rows: Tensor) -> list[Tensor]:
        run = program(own, joint, rows)
        costs = next(run)
        return [costs, run.send(torch.arange(costs.shape[-1]).to(costs).expand_as(costs) + 1)]

    sizes = _SIZES if group.noisy else (1, 1)
    try:
        recordings = [_record(group, own.clone(), joint.clone(), sample(n)) for n in sizes]
        program = _Writer(sizes).program(recordings)
        for rows in (sample(1), sample(sizes[0] // 2 + 1)):
            for got, expected in zip(outputs(program, rows), outputs(plain, rows), strict=True):
                rounding = 1e3 * torch.finfo(own.dtype).eps * float(expected.abs().max())
                if got.shape != expected.shape or not (got - expected).abs().max() <= rounding:
                    return plain
    except Exception:  # whatever the cause, the agents' own code is always a right answer
        return plain
    return program
