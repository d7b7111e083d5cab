"""A distribution's samples as a function of uniform numbers, where that is known to be right."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist

from torchrisk.noise.draws import draw, is_pytorchs

_COMPARED = 1 << 16  # numbers drawn to compare two ways of sampling
_KOLMOGOROV = 3.5  # two samples of one distribution exceed this statistic once in 1e10


class InverseCdf(NamedTuple):
    shape: torch.Size  # of the uniform numbers for one sample
    at: Callable[[Tensor], Tensor]


def _draw(noise: dist.Distribution) -> Tensor:
    size = (noise.batch_shape + noise.event_shape).numel()
    return draw(noise, max(_COMPARED // size, 256), 0)


def _samples_as_its_base(noise: dist.Distribution) -> bool:
    """A subclass may override `sample` and inherit an `icdf` that no longer fits it."""
    plain = copy.copy(noise)
    plain.__class__ = next(filter(is_pytorchs, type(noise).__mro__))
    overrides = [vars(plain).pop(name, None) for name in ("sample", "rsample")]
    if type(plain) is type(noise) and not any(overrides):
        return True
    return torch.equal(_draw(noise), _draw(plain))


def _fits_its_samples(noise: dist.Distribution) -> bool:
    """Kolmogorov's test of a user's own `icdf`, which cannot say how entries go together."""
    drawn = _draw(noise).sort(0).values
    marks = torch.arange(1, 64, dtype=torch.float64, device=drawn.device) / 64
    quantiles = noise.icdf(marks.reshape(-1, *[1] * (drawn.ndim - 1)))[:, None]
    below, reached = (
        side.double().mean(1).reshape(len(marks), -1)
        for side in (drawn < quantiles, drawn <= quantiles)
    )
    apart = torch.maximum(below - marks[:, None], marks[:, None] - reached).max()
    return noise.event_shape.numel() == 1 and bool(apart <= _KOLMOGOROV / len(drawn) ** 0.5)


def _find(noise: dist.Distribution) -> InverseCdf:
    shape = noise.batch_shape + noise.event_shape
    is_own = not is_pytorchs(next(kind for kind in type(noise).__mro__ if "icdf" in vars(kind)))
    if not (_fits_its_samples(noise) if is_own else _samples_as_its_base(noise)):
        raise NotImplementedError
    if not is_own and isinstance(noise, dist.Independent):
        return _find(noise.base_dist)
    if not is_own and isinstance(noise, dist.TransformedDistribution):
        base = _find(noise.base_dist)  # whose shape the transforms may change
        return InverseCdf(base.shape, lambda u: dist.ComposeTransform(noise.transforms)(base.at(u)))
    if isinstance(noise, dist.MultivariateNormal):
        loc, root = noise.loc, noise.scale_tril.double()
        return InverseCdf(
            shape, lambda u: loc + (root @ torch.special.ndtri(u).to(loc.device)[..., None])[..., 0]
        )
    devices = [v.device for v in vars(noise).values() if isinstance(v, Tensor)]
    return InverseCdf(shape, lambda u: noise.icdf(u.to(devices[0]) if devices else u))


def inverse_cdf(noise: dist.Distribution) -> InverseCdf | None:
    """None unless it gives the distribution of `noise.sample`."""
    try:
        found = _find(noise)
        found.at(torch.full((2, *found.shape), 0.5, dtype=torch.float64, device="cpu"))
    except (NotImplementedError, RuntimeError):
        return None
    return found
