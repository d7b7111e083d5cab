"""Users' own domains behind the interface of a stack of built-in ones."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from torchrisk.domains.base import Builtin, Domain
from torchrisk.errors import TorchriskError


class Custom(Builtin):
    """One user's domain, for any number of agents whose actions have one shape."""

    _entries = ()

    def __init__(self, domain: Domain, shape: Sequence[int], agents: int) -> None:
        self.domain, self.shape, self.agents = domain, tuple(shape), agents
        self._batched: dict[str, bool] = {}

    def _apply(self, name: str, x: Tensor) -> Tensor:
        method = getattr(self.domain, name)
        points = x.detach().reshape(-1, *self.shape)
        if name not in self._batched:
            self._batched[name] = self._is_batched(method, points[0])
        result = method(points.clone()) if self._batched[name] else self._each(method, points)
        return result.to(x).reshape(x.shape)

    def _each(self, method: Callable, points: Tensor) -> Tensor:
        results = torch.stack(
            [torch.as_tensor(method(point.clone()), device=points.device) for point in points]
        )
        if results.shape != points.shape:
            raise TorchriskError(
                f"{type(self.domain).__name__}.{method.__name__} must return the action's shape "
                f"{list(self.shape)}, got {list(results.shape[1:])}"
            )
        return results.to(points)

    def _is_batched(self, method: Callable, like: Tensor) -> bool:
        """`x / x.norm()` runs on a batch and is wrong there, so compare with one at a time."""
        generator = torch.Generator().manual_seed(0)
        sizes = torch.logspace(-3, 9, 13, device="cpu").reshape(-1, *[1] * len(self.shape))
        points = (sizes * torch.randn(13, *self.shape, generator=generator, device="cpu")).to(like)
        expected = self._each(method, points)
        try:
            together = method(points.clone())
            return together.shape == points.shape and torch.allclose(together, expected, atol=0)
        except Exception:  # it works one at a time, so the batch is the cause
            return False

    def _project(self, x: Tensor) -> Tensor:
        return self._apply("project", x)

    def has_vertices(self) -> bool:
        return type(self.domain).linear_minimizer is not Domain.linear_minimizer

    def _vertex(self, g: Tensor) -> Tensor:
        return self._apply("linear_minimizer", g)

    def _diameter(self) -> Tensor:
        given = self.domain.diameter
        if callable(given):
            takes_shape = getattr(given, "__func__", given).__code__.co_argcount > 1
            given = given(self.shape) if takes_shape else given()  # type: ignore[assignment]
        return torch.full((self.agents,), float(given), dtype=torch.float64, device="cpu")  # type: ignore[arg-type]

    def slope(self, z: Tensor, size: Tensor) -> Tensor:
        """`[agents, d, d]`: the projection's Jacobian, from central differences."""
        h = torch.finfo(z.dtype).eps ** 0.45 * z.abs().maximum(size).amax(-1, keepdim=True)
        steps = torch.eye(z.shape[-1], device="cpu").to(z)[:, None, :] * h
        return ((self._project(z + steps) - self._project(z - steps)) / (2 * h)).permute(1, 2, 0)

    def _room(self) -> Tensor:
        # Unknown, so guess from the diameter; `shrink` has the last word.
        return self._diameter() / (2 * math.prod(self.shape))

    def _shrink(self, delta: Tensor) -> Self:
        return type(self)(self.domain.shrink(float(delta.max())), self.shape, self.agents)

    def _dimension(self) -> Tensor:
        return torch.full((self.agents,), math.prod(self.shape), device="cpu")
