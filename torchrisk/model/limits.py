"""What a limit may return, and how limits see the probabilities of a table's rows."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.modes import Mode
from torchrisk.risk.cvar import cvar
from torchrisk.tensors import as_float


class Equal:
    """An equality of the agent's own, as an item of what `subject_to` returns.

    `left - right` must be affine in the agent's action. Its multiplier prices that difference, and
    has either sign.
    """

    def __init__(self, left: Any, right: Any = 0) -> None:
        tensors = [v for v in (left, right) if isinstance(v, Tensor) and v.is_floating_point()]
        if not tensors:
            raise TorchriskError(
                "one side of Equal must be a tensor that is computed from the action, got "
                f"{left!r:.40} and {right!r:.40}"
            )
        left, right = (
            v if isinstance(v, Tensor | Real) else as_float("a side of Equal", v).to(tensors[0])
            for v in (left, right)
        )
        try:
            self._difference: Tensor = left - right
        except RuntimeError:
            if not (isinstance(left, Tensor) and isinstance(right, Tensor)):
                raise
            if left.shape == right.shape:
                raise
            raise TorchriskError(
                f"the sides of Equal have the shapes {list(left.shape)} and {list(right.shape)}, "
                "which do not broadcast"
            ) from None


class Item(NamedTuple):
    """One tensor of those that a function of limits returns."""

    #: The keys of the dicts, and the places in the lists, that lead to it.
    path: tuple[Any, ...]
    shape: tuple[int, ...]
    is_equality: bool
    #: Whether the function returns a dict.
    has_key: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def label(self) -> str:
        return "".join(f"[{key!r}]" if k else repr(key) for k, key in enumerate(self.path))


def _tensors(result: Any, what: str, path: tuple = ()) -> Iterator[tuple[tuple, Tensor, bool]]:
    """Each with its path, and whether it is to be 0."""
    if isinstance(result, Mapping | list | tuple):
        for key, part in result.items() if isinstance(result, Mapping) else enumerate(result):
            yield from _tensors(part, what, (*path, key))
    elif isinstance(result, Equal):
        if what == "constraints":
            raise TorchriskError(
                "constraints returns an Equal; state what all agents must meet exactly as "
                "Game(..., equalities=f)"
            )
        yield path, result._difference, True
    elif isinstance(result, Tensor) and result.is_floating_point():
        yield path, result, what == "equalities"
    else:
        kind = f"a tensor of {result.dtype}" if isinstance(result, Tensor) else repr(result)[:60]
        rule, hint = "at most 0", "For a cap, write `total - cap`"
        if what == "equalities":
            rule, hint = "0", "For a market, write `demand - supply`"
        elif what == "subject_to":
            hint += ", and for an equality `tr.Equal(left, right)`"
        raise TorchriskError(
            f"{what} must return values that are to be {rule}, as a tensor, or a list or dict of "
            f"tensors, computed from the actions; got {kind}. {hint}"
        )


def flattened(result: Any, what: str, like: Tensor) -> Tensor:
    """What a user's function of this name returned, as one vector."""
    parts = [part.flatten().to(like) for _, part, _ in _tensors(result, what)]
    return parts[0] if len(parts) == 1 else torch.cat(parts) if parts else like.new_zeros(0)


def items_of(result: Any, what: str) -> list[Item]:
    return [
        Item(path, tuple(part.shape), is_equality, isinstance(result, Mapping))
        for path, part, is_equality in _tensors(result, what)
    ]


def size_of(items: Sequence[Item]) -> int:
    return sum(item.size for item in items)


def label_of(items: Sequence[Item], k: int) -> str:
    """That of the k-th entry of that vector: its key in a dict, or else its number."""
    for item in (item for item in items if item.has_key):
        if k < item.size:
            return f"{item.label}[{k}]" if item.size > 1 else item.label
        k -= item.size
    return str(k)


def labels(items: Sequence[Item]) -> list[str]:
    """Those of all its entries."""
    if not any(item.has_key for item in items):
        return list(map(str, range(size_of(items))))
    return [label_of([item], k) for item in items for k in range(item.size)]


def by_entry(items: Sequence[Item], flags: Iterable[bool]) -> Tensor:
    """From a flag for each item, one for each entry of that vector."""
    sizes = torch.tensor([item.size for item in items], dtype=torch.long, device="cpu")
    return torch.tensor(list(flags), dtype=torch.bool, device="cpu").repeat_interleave(sizes)


def reduced(result: Any, dimensions: Iterable[Sequence[int]]) -> Any:
    """The same containers, with the k-th tensor's maximum over the k-th of the `dimensions`."""
    turns = iter(dimensions)

    def walk(part: Any) -> Any:
        if isinstance(part, Mapping):
            return {key: walk(item) for key, item in part.items()}
        if isinstance(part, list | tuple):
            return [walk(item) for item in part]
        return part.amax(dims) if (dims := next(turns)) else part

    return walk(result)


class CVaRCalls:
    """Which of one function's calls of `cvar` run over the samples.

    That is told by their length in the function's first call, which has a number of samples that
    no other dimension has.
    """

    def __init__(self) -> None:
        self.over_samples: list[bool] = []
        #: Where such a call has probabilities of its own for one fixed table, their length.
        self.own_lengths: set[int] = set()


class WithProbabilities(Mode):
    """Gives `p` to each call of `cvar` that runs over the n samples.

    A call's own probabilities are kept if `keep` and they fit. If they do not fit, the rows are a
    probe of a few, for which any will do.
    """

    def __init__(self, p: Tensor | None, n: int, known: CVaRCalls, keep: bool = True) -> None:
        self._p, self._n, self._known, self._keep, self._calls = p, n, known, keep, 0

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is cvar:
            (costs, alpha, dim, given), over_samples = args, self._known.over_samples
            fits = isinstance(costs, Tensor) and costs.ndim > 0 and costs.shape[dim] == self._n
            if self._calls == len(over_samples):
                over_samples.append(fits)
            if fits and over_samples[self._calls]:
                shape = () if given is None else as_float("probabilities", given).shape
                length = shape[dim if len(shape) == costs.ndim else -1] if shape else None
                self._known.own_lengths.update([] if length in (None, self._n) else [length])
                args = args if self._keep and length == self._n else (costs, alpha, dim, self._p)
            self._calls += 1
        return func(*args, **kwargs)
