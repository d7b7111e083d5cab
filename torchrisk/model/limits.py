"""What a limit may return, and how an agent's own limits see a table's probabilities."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.modes import Mode
from torchrisk.risk.cvar import cvar
from torchrisk.tensors import as_float


def _parts(result: Any, what: str, label: str = "") -> Iterator[tuple[str, Tensor]]:
    if isinstance(result, Mapping | list | tuple):
        items = result.items() if isinstance(result, Mapping) else enumerate(result)
        for key, part in items:
            yield from _parts(part, what, f"{label}[{key!r}]" if label else repr(key))
    elif isinstance(result, Tensor) and result.is_floating_point():
        yield label, result
    else:
        kind = f"a tensor of {result.dtype}" if isinstance(result, Tensor) else repr(result)[:60]
        rule, hint = "at most 0", "For a cap, write `total - cap`"
        if what == "equalities":
            rule, hint = "0", "For a market, write `demand - supply`"
        raise TorchriskError(
            f"{what} must return values that are to be {rule}, as a tensor, or a list or dict of "
            f"tensors, computed from the actions; got {kind}. {hint}"
        )


def flattened(result: Any, what: str, like: Tensor) -> Tensor:
    """What a user's function of this name returned, as one vector."""
    parts = [part.flatten().to(like) for _, part in _parts(result, what)]
    return parts[0] if len(parts) == 1 else torch.cat(parts) if parts else like.new_zeros(0)


def labels(result: Any, what: str) -> list[str]:
    """A label for each entry of that vector: its key in a dict, or else its number."""
    names = [
        f"{label}[{k}]" if part.numel() > 1 else label
        for label, part in _parts(result, what)
        for k in range(part.numel())
    ]
    return names if isinstance(result, Mapping) else [str(k) for k in range(len(names))]


def shapes(result: Any) -> list[torch.Size]:
    """Those of the tensors that `subject_to` returned."""
    return [part.shape for _, part in _parts(result, "subject_to")]


def reduced(result: Any, dimensions: Iterable[Sequence[int]]) -> Any:
    """The same containers, with each tensor's largest values over its turn of `dimensions`."""
    turns = iter(dimensions)

    def walk(part: Any) -> Any:
        if isinstance(part, Mapping):
            return {key: walk(item) for key, item in part.items()}
        if isinstance(part, list | tuple):
            return [walk(item) for item in part]
        return part.amax(dims) if (dims := next(turns)) else part

    return walk(result)


class WithProbabilities(Mode):
    """Gives `p` to each call of `cvar` that runs over the samples, and has no probabilities of its
    own.

    `over_samples` says which calls run over them. If it is empty, it is filled in, by their length.
    A call's own probabilities are kept if `keep` and they fit. If they do not fit, the rows are a
    probe of a few, for which any will do, and `own_lengths` gets their length.
    """

    def __init__(
        self, p: Tensor | None, n: int, over_samples: list[bool], own_lengths: set[int], keep: bool
    ) -> None:
        self._p, self._n, self._over_samples, self._calls = p, n, over_samples, 0
        self._own_lengths, self._keep = own_lengths, keep

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is cvar:
            costs, alpha, dim, given = args
            fits = isinstance(costs, Tensor) and costs.ndim > 0 and costs.shape[dim] == self._n
            if self._calls == len(self._over_samples):
                self._over_samples.append(fits)
            if fits and self._over_samples[self._calls]:
                shape = () if given is None else as_float("probabilities", given).shape
                length = shape[dim if len(shape) == costs.ndim else -1] if shape else None
                self._own_lengths.update([] if length in (None, self._n) else [length])
                args = args if self._keep and length == self._n else (costs, alpha, dim, self._p)
            self._calls += 1
        return func(*args, **kwargs)
