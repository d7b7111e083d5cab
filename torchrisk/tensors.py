"""Small tensor helpers shared by every layer."""

from collections.abc import Sequence
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import TorchriskError

Index = slice | Tensor

GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly modulo 1, and hit no round number

# On longer rows NumPy's BLAS starts threads of its own, which fight PyTorch's for the cores.
_BLAS_ROW = 9999
_ONES: dict[int, np.ndarray] = {4: np.ones(_BLAS_ROW, np.float32), 8: np.ones(_BLAS_ROW)}


def is_tracked(value: Any) -> bool:
    """Whether it is a tensor that requires a gradient, or a list that holds one."""
    if isinstance(value, list | tuple):
        return any(isinstance(part, Tensor) and part.requires_grad for part in value)
    return isinstance(value, Tensor) and value.requires_grad


def change_of(value: Tensor) -> Tensor:
    """Zeros with the derivatives of `value`, wherever it is finite."""
    finite = torch.where(value.isfinite(), value, 0)
    return finite - finite.detach()


def _has_times(value: Any) -> bool:
    """NumPy would turn them into counts of some small unit, and a missing one into -9e18."""
    array = np.asarray(value)
    if array.dtype == object:
        return any(
            isinstance(v, date | timedelta | np.datetime64 | np.timedelta64) for v in array.flat
        )
    return array.dtype.kind in "mM"


def as_float(name: str, value: Any) -> Tensor:
    """Keep a floating tensor as it is; turn anything else numeric into float64."""
    if isinstance(value, Tensor):
        return value if value.is_floating_point() else value.double()
    if is_tracked(value):
        return torch.stack([as_float(name, part).double() for part in value])
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("not a real number")
        if _has_times(value):
            raise TypeError("it holds dates or durations; convert them to a unit, such as hours")
        parts = value if isinstance(value, list | tuple) else [value]
        if any(isinstance(part, np.ma.MaskedArray) for part in parts):  # masked means missing
            value = np.ma.asarray(value, dtype=np.float64).filled(np.nan)
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TorchriskError(f"{name} must be a number or an array of numbers ({error})") from None
    shareable = array.flags.c_contiguous and array.flags.writeable
    return torch.from_numpy(array if shareable else array.copy())


def as_probabilities(probabilities: Any) -> Tensor:
    """Check that the last dimension is a probability vector; return it in float64, summing to 1."""
    p = as_float("probabilities", probabilities).double()
    if p.ndim == 0:
        raise TorchriskError("probabilities must have one entry for each scenario, got one number")
    total = p.sum(-1, keepdim=True)
    if not is_transformed(p):
        if not bool((p >= 0).all()):
            raise TorchriskError("probabilities must be at least 0, and none may be NaN")
        if not bool(((total - 1).abs() <= 1e-5).all()):
            worst = float(total.flatten()[(total - 1).abs().argmax()])
            raise TorchriskError(
                f"probabilities must sum to 1, got {worst:.8g}; divide weights by their sum"
            )
    return p / total


def is_transformed(x: Tensor) -> bool:
    """Whether `x` is inside a `torch.func` transform or a compiler, where values cannot be read."""
    return torch.compiler.is_compiling() or torch.func.debug_unwrap(x) is not x


def is_finite(x: Tensor) -> bool:
    """Whether every entry of a tensor without a gradient is; NumPy answers far sooner."""
    if x.is_cpu:
        return np.count_nonzero(np.isfinite(x.numpy())) == x.numel()
    return bool(x.isfinite().all())


def brief(x: Tensor, digits: int = 6) -> list[float]:
    """The first few entries of a vector, rounded for a message."""
    return [float(f"{v:.{digits}g}") for v in x[:8]]


def as_index(positions: Sequence[int] | np.ndarray, device: torch.device) -> Index:
    """A slice where the positions are consecutive, since a slice selects without a copy."""
    if isinstance(positions, range) or (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return torch.as_tensor(positions, device=device)


def assemble(parts: Sequence[Tensor], indices: Sequence[Index], size: int) -> Tensor:
    """Put each part at its index in the last dimension. What none of them covers is zero."""
    if len(parts) == 1 and isinstance(indices[0], slice) and parts[0].shape[-1] == size:
        return parts[0]
    whole = parts[0].new_zeros((*parts[0].shape[:-1], size))
    for part, index in zip(parts, indices, strict=True):
        whole[..., index] = part
    return whole


def row_dot(a: np.ndarray, b: np.ndarray | None = None) -> np.ndarray:
    """The sum of `a * b`, or of `a`, over the last dimension in one pass."""
    if a.shape[-1] <= _BLAS_ROW:
        return np.vecdot(a, _ONES[a.itemsize][: a.shape[-1]] if b is None else b)
    return a.sum(-1) if b is None else np.einsum("...i,...i->...", a, b)


def uneven(like: Tensor, turn: int = 0) -> Tensor:
    """Numbers in [1, 2) without a pattern, in the shape of `like`, and the same along its first
    dimension. No sum of terms cancels under them by design. Each `turn` gives other numbers."""
    return _uneven(like[0].numel(), turn).to(like).view(like.shape[1:]).expand_as(like)


@lru_cache(maxsize=16)
def _uneven(size: int, turn: int) -> Tensor:
    places = torch.arange(1, size + 1, dtype=torch.float64, device="cpu")
    return 1 + (places * (places + turn) * GOLDEN + turn / 3) % 1


def late_shares(count: int) -> np.ndarray:
    """Numbers in (1/2, 1], from 1. Evenly spaced ones could all meet a cycle in the same phase."""
    return 1 - np.arange(count) * GOLDEN % 1 / 2


def positive(values: Tensor) -> Tensor:
    """Zeros replaced by the others' typical value."""
    found = values[values > 0]
    return torch.where(values > 0, values, found.median() if len(found) else 1)
