"""Dividing the games of a bootstrap among the ranks of `torchrun`, through its key-value store.

No rank waits for another. Each begins with its own share, and then solves whatever no other has
posted. So one rank alone may ask for a bootstrap, and the ranks may solve different games.
"""

import hashlib
import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchrisk.solving.reading.model import Model

#: The store refuses a value above 8 MB, and keeps all in its memory until the job ends.
_MOST_BYTES, _MOST_BYTES_IN_ALL = 1 << 22, 1 << 30
_NO_ANSWER = b"-"


def _numbers(model: Model, answer: Tensor) -> Iterator[Any]:
    """Those that tell games apart: the reading's, and the values of what could not be read."""
    problem = model.problem
    rows = [*model.costs, model.constraints, *(block.arguments for block in model.graph.blocks)]
    for some in rows:
        yield from (some.indptr, some.symbols, some.coefficients, some.constant)
    for block in model.graph.blocks:
        yield from (v for v in vars(block.atom).values() if isinstance(v, np.ndarray))
    yield from (model.low, model.high, model.is_equality, answer)
    yield from (values for part in problem.sample.parts for values in part if values is not None)
    for x in (answer, *problem.engine.probes):
        yield problem.risks(x[None], x)
        yield from problem.limits.values(x).values()


def _digest(model: Model, answer: Tensor, settings: Any) -> str:
    digest = hashlib.sha256(repr(settings).encode())
    for values in _numbers(model, answer):
        array = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


class Exchange:
    """The answers of `count` resamples of a game. `settings` has all else that decides them."""

    def __init__(self, model: Model, answer: Tensor, count: int, settings: Any) -> None:
        self._like, self._count, self._store = answer, count, None
        self.rank, self._ranks = (int(os.environ.get(key, 0)) for key in ("RANK", "WORLD_SIZE"))
        has_store = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True" and dist.is_available()
        size = 8 * len(answer)
        fits = size <= _MOST_BYTES and count * size <= _MOST_BYTES_IN_ALL
        if self._ranks > 1 and has_store and fits:
            store = dist.TCPStore(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]))
            prefix = f"torchrisk/bootstrap/{_digest(model, answer, settings)}"
            self._store = dist.PrefixStore(prefix, store)

    def order(self) -> list[int]:
        """This rank's share, and then the others' from their ends, which those reach last."""
        if self._store is None:
            return list(range(self._count))
        first, stop = (self._count * k // self._ranks for k in (self.rank, self.rank + 1))
        others = [*range(stop, self._count), *range(first)]
        return [*range(first, stop), *reversed(others)]

    def answer(self, number: int, solve: Callable[[int], Tensor | None]) -> Tensor | None:
        """The one that a rank has posted; or else it is solved, and posted."""
        if self._store is None:
            return solve(number)
        key = str(number)
        # On several machines the store ends with the first one's ranks, and the rest go on alone.
        with suppress(dist.DistError):
            if self._store.check([key]):
                if (posted := self._store.get(key)) == _NO_ANSWER:
                    return None
                return torch.from_numpy(np.frombuffer(posted).copy()).to(self._like)
        x = solve(number)
        value: Any = _NO_ANSWER if x is None else x.cpu().double().numpy().tobytes()
        with suppress(dist.DistError):
            self._store.set(key, value)
        return x
