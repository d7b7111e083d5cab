"""`cvar` with its gradient."""

from argparse import Namespace
from collections.abc import Callable, Iterator

import torch

import torchrisk as tr
from benchmarks.measure import race


def cvar(_: Namespace) -> Iterator[str]:
    source = torch.Generator().manual_seed(0)
    costs = torch.randn(1_000_000, generator=source, dtype=torch.float64).requires_grad_()

    def against(name: str, peer: Callable[[float], torch.Tensor]) -> Iterator[str]:
        for alpha in (0.01, 0.05, 0.4):
            torch.testing.assert_close(peer(alpha), tr.cvar(costs, alpha))
            ours, theirs = race(
                lambda a=alpha: torch.autograd.grad(tr.cvar(costs, a), costs),  # type: ignore[misc]
                lambda a=alpha: torch.autograd.grad(peer(a), costs),  # type: ignore[misc]
                rounds=15,
            )
            yield f"alpha {alpha}: {theirs / ours:.1f} x as fast as {name} ({ours * 1e3:.1f} ms)"

    yield from against("topk", lambda alpha: costs.topk(round(alpha * len(costs))).values.mean())
    from sqwash import reduce_superquantile

    yield from against("SQwash", lambda alpha: reduce_superquantile(costs, alpha))
