"""The samples of a population's members."""

from typing import Any

import torch
from torch import Tensor

from torchrisk.noise.draws import draw
from torchrisk.noise.quantiles import inverse_cdf
from torchrisk.noise.sampling import Key, Stream
from torchrisk.noise.scenarios import Rows, Scenarios
from torchrisk.noise.seeds import seed_of

#: Members that are evaluated in one call, and drawn for together. Their arrays then fit the
#: processor's cache. Stored runs draw their samples again, so neither number here may change.
CHUNK = 4096
_NUMBERS = 1 << 16  # samples in one seeded draw


class MemberStream(Stream):
    """For `count` members like an agent with this `noise`. `batched` has each one's own parameters
    in a first dimension, or is None.

    Their draws are independent, unless they are `common`. Sobol points are always common: each
    member's risk depends on its own noise alone, so they lose nothing by meeting the same
    quantiles.
    """

    def __init__(
        self, noise: Any, batched: Any, count: int, key: Key, sobol: bool, common: bool, block: int
    ) -> None:
        super().__init__(noise, key, sobol, block)
        self._batched, self._count = batched, count
        self.is_shared = batched is None and (sobol or common or not _is_random(noise))
        self._is_common = common
        most_rows = 1 << ((_NUMBERS // count).bit_length() - 1)  # rounded down to a power of 2
        self.block = block if self.is_shared else min(block, most_rows)

    def of_members(self, start: int, stop: int) -> Tensor:
        """`[members or 1, n, *event]`."""
        noise, batched = self.noise, self._batched
        if self.is_shared:
            return self.rows(start, stop)[None]
        if isinstance(noise, Rows) and batched is not None:
            if not isinstance(noise, Scenarios):
                return batched.values[:, start:stop]
            places = Scenarios(torch.arange(len(noise), device="cpu"), noise.probabilities)
            options = self._count, self.key, self.sobol, self._is_common, self._block
            rows = MemberStream(places, None, *options).of_members(start, stop).long()
            return batched.values[torch.arange(self._count, device="cpu")[:, None], rows]
        if self.sobol and (inverse := inverse_cdf(batched)) is not None:
            u = self._sobol(start, stop, (1, *inverse.shape[1:]))
            return inverse.at(u).detach().transpose(0, 1).contiguous()
        numbers = range(start // self.block, -(-stop // self.block))
        drawn = torch.cat([self._draw(seed_of(*self.key, number)) for number in numbers])
        return drawn[start % self.block :][: stop - start].transpose(0, 1).contiguous()

    def _draw(self, seed: int) -> Tensor:
        if self._batched is not None:
            return draw(self._batched, self.block, seed)
        noise: Any = self.noise
        return draw(noise, self.block * self._count, seed).unflatten(0, (self.block, -1))


def _is_random(noise: Any) -> bool:
    return isinstance(noise, Scenarios) or not isinstance(noise, Rows | None)
