"""Joining the limits of several domains: those of an action's parts, and those of many agents."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk.domains.base import Linear
from torchrisk.domains.sparse_rows import dense

_NO_LIMIT = {"equal": 0, "at most": 1, "ball": torch.inf}  # the right-hand side of a row of zeros


def of_parts(limits: Sequence[tuple[int, Linear]], size: int) -> list[Linear]:
    """Some agents' limits, of one kind each, from those of their parts with the first entries."""
    by_kind: dict[str, list[tuple[Tensor, Tensor, Tensor]]] = {}
    for first, (kind, given, rhs, _) in limits:
        matrix = dense(given, rhs)
        margins = first, size - first - matrix.shape[2]
        if any(len(limit.matrix) > 1 for _, limit in limits):
            matrix = matrix.expand(len(rhs), -1, -1)
        widened = pad(matrix, margins), rhs, pad(torch.ones_like(matrix), margins)
        by_kind.setdefault(kind, []).append(widened)
    joined = []
    for kind, parts in by_kind.items():
        matrix, rhs, support = (torch.cat(column, 1) for column in zip(*parts, strict=True))
        joined.append(Linear(kind, matrix, rhs, support if kind == "ball" else None))
    return joined


def of_agents(limits: Sequence[tuple[Tensor, Linear]], count: int) -> Linear:
    """Limits of one kind, each with its agents' places among `count`, or -1, as one."""
    places, (kind, matrix, rhs, support) = limits[0]
    if len(limits) == 1 and int((places >= 0).sum()) == count:
        order = places.argsort()[-count:]
        return Linear(kind, matrix if len(matrix) == 1 else matrix[order], rhs[order], support)
    rows = max(limit.rhs.shape[1] for _, limit in limits)
    matrix = rhs.new_zeros(count, rows, matrix.shape[2])
    rhs = rhs.new_full((count, rows), _NO_LIMIT[kind])
    has_parts = any(limit.support is not None for _, limit in limits)
    support = torch.ones_like(matrix) if has_parts else None
    for places, limit in limits:
        mine, m = places >= 0, limit.rhs.shape[1]
        matrix[places[mine], :m] = dense(limit.matrix, rhs).expand(len(places), -1, -1)[mine]
        rhs[places[mine], :m] = limit.rhs[mine]
        if support is not None and limit.support is not None:
            support[places[mine], :m] = limit.support[mine]
    return Linear(kind, matrix, rhs, support)
