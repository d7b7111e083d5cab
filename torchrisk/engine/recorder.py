"""Watching the ATen operations that users' code issues, for the learners and for the solver."""

from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from torch import Tensor

try:
    from torch.utils._python_dispatch import TorchDispatchMode
except ImportError:  # it is private, and without it nothing is recorded

    class TorchDispatchMode:  # type: ignore[no-redef]
        def __enter__(self) -> None:
            raise RuntimeError("this release of PyTorch cannot record operations")

        def __exit__(self, *_: Any) -> None:
            pass


#: The methods that hand a tensor's values to Python, which could then branch on them.
READS = ("item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__", "__index__")
#: Whether the solver is recording, and so needs each operation as the user wrote it.
IS_VERBATIM = ContextVar("is_verbatim", default=False)


class Recorder(TorchDispatchMode):
    """A subclass defines `record`, which runs one operation and notes it."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes a second

    def record(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.record(op, args, kwargs or {})


def tensors_among(values: Any) -> Iterator[Tensor]:
    """Those in an operation's arguments or results, which may hold lists."""
    if isinstance(values, Tensor):
        yield values
    elif isinstance(values, list | tuple):
        for value in values:
            yield from tensors_among(value)
