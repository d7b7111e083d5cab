"""Reproducible streams of samples.

A stream is fixed by a key, such as (seed, trial, agent). It is drawn in blocks that are each
seeded from the key and the block's number, so no row depends on how many others are drawn.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch import distributions as dist
from torch.quasirandom import SobolEngine

from torchrisk.errors import TorchriskError
from torchrisk.noise.draws import draw
from torchrisk.noise.quantiles import InverseCdf, inverse_cdf
from torchrisk.noise.scenarios import Noise, Rows, Scenarios
from torchrisk.noise.seeds import seed_of

# Stored runs are resumed by drawing their samples again: neither this nor `seed_of` may change.
BLOCK = 256

Key = tuple[int | str, ...]


def has_sobol(noise: Noise) -> bool:
    """Whether Sobol points can stand in for independent samples of `noise`."""
    if not isinstance(noise, dist.Distribution):
        return noise is None or (isinstance(noise, Scenarios) and noise._draws_its_rows())
    found = inverse_cdf(noise)
    return found is not None and found.shape.numel() <= SobolEngine.MAXDIM


def require_own_rows(noise: Noise) -> None:
    """A solver takes the rows of `Scenarios`, and a subclass's `sample` may draw something else."""
    if isinstance(noise, Scenarios) and not noise._draws_its_rows():
        raise TorchriskError(
            f"{type(noise).__name__}.sample does not draw its rows, so learning and solving would "
            "see different noise; put what it draws into Scenarios, or subclass a torch "
            "distribution"
        )


class Stream:
    """The samples of one noise source under one key."""

    def __init__(self, noise: Noise, key: Key, sobol: bool = False, block: int = BLOCK) -> None:
        self.noise, self.key, self.sobol, self._block = noise, key, sobol, block
        self._engine: SobolEngine | None = None
        self._inverse: InverseCdf | None = None

    def rows(self, start: int, stop: int) -> Tensor:
        """Rows `start` to `stop`, `[n, *event]`. A `Replay` gives as many as it has."""
        noise = self.noise
        if noise is None:
            return torch.zeros(stop - start, dtype=torch.float64, device="cpu")
        if isinstance(noise, Rows) and not isinstance(noise, Scenarios):
            return noise.values[start:stop]
        if self.sobol:
            if isinstance(noise, Scenarios):
                return noise._at(self._sobol(start, stop, ()))
            self._inverse = self._inverse or inverse_cdf(noise)
            assert self._inverse is not None
            return self._inverse.at(self._sobol(start, stop, self._inverse.shape)).detach()
        block = self._block
        numbers = range(start // block, -(-stop // block))
        blocks = [draw(noise, block, seed_of(*self.key, number)) for number in numbers]
        drawn = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
        return drawn[start % block :][: stop - start]

    def _sobol(self, start: int, stop: int, shape: Sequence[int]) -> Tensor:
        if self._engine is None:
            self._engine = SobolEngine(torch.Size(shape).numel(), True, seed_of(*self.key))
        if self._engine.num_generated > start:
            self._engine.reset()
        if self._engine.num_generated < start:
            self._engine.fast_forward(start - self._engine.num_generated)
        u = self._engine.draw(stop - start, dtype=torch.float64)
        # The points have 30 bits; the middle of their cells is never 0 or 1.
        return (u + 2.0**-31).clamp(max=1 - 2.0**-31).reshape(-1, *shape)


def check_sampling(noise: Noise, sampling: str) -> None:
    """Raise unless `noise` supports the named way of sampling."""
    if sampling == "sobol" and not has_sobol(noise):
        raise TorchriskError(
            f'sampling="sobol" needs Scenarios or a distribution with an inverse CDF (icdf) that '
            f'fits its samples, and {type(noise).__name__} is neither; use sampling="iid"'
        )
