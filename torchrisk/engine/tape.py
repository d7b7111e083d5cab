"""Recording what a function does to the actions, as a straight line of ATen operations.

Operations on data alone are run and not recorded. The others become steps that each write a new
buffer. A tensor is a strided view of a buffer, so views need no steps, and a write in place is a
step whose buffer begins as a copy of an earlier one.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.assertions import Site, is_assertion, site_of_condition
from torchrisk.engine.branches import Branches
from torchrisk.engine.lowering import COPIES, LOWERINGS, cvar_terms, masked
from torchrisk.engine.recorder import IS_VERBATIM, READS, Recorder, tensors_among
from torchrisk.modes import Mode
from torchrisk.risk.cvar import cvar

#: These hide a value from autograd, or run Python code of the user's in the backward pass.
_HIDES = frozenset([*READS, "detach", "detach_", "custom_function_call", "__dlpack__"])
#: These read the values of the tensors in a list, and issue no operation for that.
_CONSTRUCTORS = frozenset(["tensor", "as_tensor", "asarray", "new_tensor", "new"])
#: These take only the shape and the dtype of their tensor, or give a view of it.
_NO_VALUES = frozenset(
    [
        *(f"{filling}_like" for filling in ("zeros", "ones", "empty", "full")),
        *(f"new_{filling}" for filling in ("zeros", "ones", "empty", "full", "empty_strided")),
        "_unsafe_view",
    ]
)
OWN_BACKWARD = "it calls an autograd Function of its own"
_BRANCHES = "it branches on a value, or takes one out of autograd"


class Unreadable(BaseException):
    """A function does something that no rule covers. An `except Exception` in it lets this by."""


class View(NamedTuple):
    """A tensor that depends on the actions."""

    buffer: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int
    dtype: torch.dtype


class Operation(NamedTuple):
    """`result` is `aten.<name>(*args, **kwargs)`, or the part `place` of what that returns."""

    name: str
    args: Sequence[Any]
    kwargs: dict[str, Any]
    result: View
    #: What the rest of the result's buffer holds: an earlier buffer, constants, or nothing.
    base: int | Tensor | None
    #: The entries in that buffer.
    length: int
    is_pointwise: bool
    place: int = 0


class Tape(NamedTuple):
    """The inputs are the first buffers. An output that does not depend on them is a tensor."""

    steps: Sequence[Operation]
    outputs: Sequence[View | Tensor]

    @property
    def nonsmooth_steps(self) -> list[Operation]:
        """Those that may have a kink."""
        names = "maximum", "amax", "where", "linalg_vector_norm", "cvar", "topk"
        return [step for step in self.steps if step.name in names and not step.place]


class _About(NamedTuple):
    """What PyTorch says of an operation."""

    name: str
    #: Whether it only calls other operations.
    is_composite: bool
    reads_no_values: bool
    is_mutable: bool
    is_pointwise: bool
    has_dynamic_shape: bool


@cache
def _about(op: Any) -> _About:
    name, tags = op.overloadpacket.__name__, op.tags
    is_composite = torch._C._dispatch_has_kernel(op.name()) and (
        torch._C._dispatch_has_kernel_for_dispatch_key(
            op.name(), torch._C.DispatchKey.CompositeImplicitAutograd
        )
    )
    return _About(
        name,
        is_composite and name not in LOWERINGS,
        op.is_view or torch.Tag.inplace_view in tags or name in _NO_VALUES,
        op._schema.is_mutable,
        torch.Tag.pointwise in tags,
        torch.Tag.dynamic_output_shape in tags,
    )


def _storage(x: Tensor) -> int | None:
    return x.untyped_storage()._cdata if x.layout == torch.strided else None


def _length(x: Tensor) -> int:
    return x.untyped_storage().nbytes() // x.element_size()


@contextmanager
def _with_autograd() -> Iterator[None]:
    """A recorder runs below autograd. This keeps the constants that it makes in the graph."""
    if not torch.is_grad_enabled():
        yield
        return
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with guard(keys.AutogradFunctionality, False), guard(keys.ADInplaceOrView, False):
        yield


class _TapeRecorder(Recorder):
    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.steps: list[Operation] = []
        #: Set while the one product that stands for a CVaR is being issued.
        self.is_cvar = False
        #: Set while a condition is being read, which `record` then checks in another way.
        self.is_paused = False
        self._buffers = {_storage(x): k for k, x in enumerate(inputs)}
        self._count = len(inputs)
        #: The buffers that hold truth values as numbers.
        self._masks: set[int] = set()
        self._kept = list(inputs)  # so that no storage's address is used twice
        #: For each storage of constants, the places in the steps' arguments that refer to it.
        self._constants: dict[int | None, list[tuple[list, int]]] = {}

    def depends(self, values: Any) -> bool:
        return any(_storage(x) in self._buffers for x in tensors_among(values))

    def _is_mask(self, x: Any) -> bool:
        """Whether it holds truth values that depend on the inputs."""
        buffer = self._buffers.get(_storage(x)) if isinstance(x, Tensor) else None
        return buffer is not None and (x.dtype == torch.bool or buffer in self._masks)

    def operand(self, x: Any) -> Any:
        if isinstance(x, list | tuple):
            operands = [self.operand(item) for item in x]
            for k, item in enumerate(operands):
                if isinstance(item, Tensor):
                    self._constants.setdefault(_storage(item), []).append((operands, k))
            return operands
        if isinstance(x, Tensor) and (buffer := self._buffers.get(_storage(x))) is not None:
            return View(buffer, tuple(x.shape), x.stride(), int(x.storage_offset()), x.dtype)
        return x

    def _add(
        self,
        name: str,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        result: Tensor,
        *,
        base: int | Tensor | None = None,
        is_pointwise: bool = False,
        place: int = 0,
    ) -> None:
        self._buffers[_storage(result)] = self._count
        self._count += 1
        self._kept.append(result)
        view, length = self.operand(result), _length(result)
        self.steps.append(Operation(name, args, kwargs, view, base, length, is_pointwise, place))

    def record(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        about = _about(op)
        if about.is_composite:
            with self, _with_autograd():  # `op.decompose` would import SymPy
                return op._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        if about.reads_no_values:
            if op is torch.ops.aten.view.dtype and self.depends(args):
                raise Unreadable("it views the bits of a number as another type")
            return op(*args, **kwargs)
        if about.is_mutable:
            return self._write(op, args, kwargs)
        result = op(*args, **kwargs)
        is_variable = not self.is_paused and self.depends([*args, *kwargs.values()])
        if is_variable and not self.depends(result):  # if it does, it is a view of an argument
            self._note(about, args, kwargs, result)
        return result

    def _note(self, about: _About, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        name, lowered = about.name, NotImplemented
        if isinstance(result, bool | int | float | complex):
            raise Unreadable(_BRANCHES)
        if about.has_dynamic_shape and (name not in COPIES or self.depends(args[1:])):
            raise Unreadable("it uses an index or a mask that depends on the actions")
        if name in LOWERINGS:
            with self, _with_autograd():
                lowered = LOWERINGS[name](*args, **kwargs)
        elif name == "mul" and not self.is_cvar and any(map(self._is_mask, args)):
            mask, other = args if self._is_mask(args[0]) else args[::-1]
            with self, _with_autograd():
                lowered = masked(mask, other, result.dtype)
        if name == "_to_copy" and self._is_mask(args[0]):
            self._masks.add(self._count)
        equals: list[Tensor] = [] if lowered is NotImplemented else list(tensors_among(lowered))
        operands = self.operand(args), {key: self.operand(x) for key, x in kwargs.items()}
        name = "cvar" if self.is_cvar and name == "mul" else name
        for place, part in enumerate(tensors_among(result)):
            if place < len(equals):
                self._add("clone", self.operand([equals[place]]), {}, part)
            else:
                self._add(name, *operands, part, is_pointwise=about.is_pointwise, place=place)

    def _write(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """An operation in place is recorded as the plain one, and a copy into its target."""
        target, name = kwargs.get("out", args[0]), op.overloadpacket.__name__.rstrip("_")
        for written in tensors_among(target):
            for operands, k in self._constants.pop(_storage(written), ()):
                with _with_autograd():
                    operands[k] = operands[k].clone()
        if not self.depends([args, list(kwargs.values())]):
            return op(*args, **kwargs)
        if not isinstance(target, Tensor) or not hasattr(torch.ops.aten, name):
            raise Unreadable(f"it calls {op}")
        with self, _with_autograd():
            if name in ("copy", "fill", "zero"):
                value = args[1] if len(args) > 1 else 0
            else:
                plain = {key: x for key, x in kwargs.items() if key != "out"}
                value = getattr(torch.ops.aten, name)(*args, **plain)
        base: Any = self._buffers.get(_storage(target))
        if base is None:
            whole = target if target._base is None else target._base
            with _with_autograd():
                base = whole.as_strided([_length(target)], [1], 0).clone()
        operands = self.operand([value])
        result = op(*args, **kwargs)
        self._add("clone", operands, {}, target, base=base)
        return result


class _Functions(Mode):
    """Sees what ATen does not: values that leave PyTorch or autograd, and calls of `cvar`."""

    def __init__(self, recorder: _TapeRecorder, branches: Branches | None) -> None:
        self._recorder, self._branches = recorder, branches
        #: The conditions that depend on the inputs, each with the outcomes that were seen.
        self.conditions: dict[Site, set[bool]] = {}

    def _depends(self, values: Any) -> bool:
        return self._recorder.depends([torch.func.debug_unwrap(x) for x in tensors_among(values)])

    def _condition(self, value: Tensor) -> bool:
        if self._branches is not None and site_of_condition() not in self._branches.assertions:
            return self._branches.outcome(value)
        self._recorder.is_paused = True
        try:
            outcome = bool(value)
        finally:
            self._recorder.is_paused = False
        self.conditions.setdefault(site_of_condition(), set()).add(outcome)
        return outcome

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__bool__" and self._depends(args):
            return self._condition(args[0])
        is_data = name == "__get__" and getattr(func.__self__, "__name__", "") == "data"
        if (name in _HIDES or is_data) and self._depends(args):
            raise Unreadable(_BRANCHES)
        if name in _CONSTRUCTORS:
            lists = [x for x in (*args, *kwargs.values()) if isinstance(x, list | tuple)]
            if self._depends(lists):
                raise Unreadable("it builds a tensor from a list of values; use torch.stack")
        if func is not cvar or not self._depends(args[0]):
            return func(*args, **kwargs)
        costs, caps, is_mean = cvar_terms(*args)
        self._recorder.is_cvar = not is_mean
        terms = costs * caps
        self._recorder.is_cvar = False
        return terms.sum(-1)


def record(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Tape:
    """One call of `function(*inputs)`. Each input must be contiguous, in memory of its own.

    The tape holds wherever the function returns. So it may test a value to raise an error, and
    where it truly branches on one, each side is recorded.
    """
    token = IS_VERBATIM.set(True)
    try:
        recorder = _TapeRecorder(inputs)
        with _Functions(recorder, None) as functions, recorder:
            outputs = function(*inputs)
        assertions = {
            site
            for site, outcomes in functions.conditions.items()
            if len(outcomes) == 1 and is_assertion(site, lambda: function(*inputs))
        }
        if len(assertions) < len(functions.conditions):
            recorder, branches = _TapeRecorder(inputs), Branches(assertions)
            try:
                with _Functions(recorder, branches), recorder:
                    outputs = branches.joined(lambda: function(*inputs))
            except Exception:  # there are too many, or a side fails where it is not meant for
                raise Unreadable(_BRANCHES) from None
        return Tape(recorder.steps, recorder.operand(outputs))
    finally:
        IS_VERBATIM.reset(token)
