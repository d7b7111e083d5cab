"""Calling the functions that a game has of all actions: its `constraints` and `equalities`."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchrisk.domains.base import Linear
from torchrisk.engine.derivatives import jacobian_rows
from torchrisk.engine.engine import Engine
from torchrisk.errors import TorchriskError
from torchrisk.model.limits import Item, WithProbabilities, flattened, items_of, labels


def _call(engine: Engine, what: str, x: Tensor) -> Any:
    actions = engine.layout.bind(x.clone())
    p, cvars = engine.probabilities, engine.shared_cvars[what]
    with engine.constants, nullcontext() if p is None else WithProbabilities(p, len(p), cvars):
        return getattr(engine.game, what)(actions)


def shared_values(engine: Engine, what: str, x: Tensor) -> Tensor:
    """The function of this name at one point, as a vector."""
    return flattened(_call(engine, what, x), what, x)


def probed(engine: Engine, what: str) -> tuple[Tensor, Tensor, list[Item]]:
    """A point as a leaf, the function's values there, and the items that they come from."""
    with torch.enable_grad():
        x = engine.probes[1].clone().requires_grad_()
        result = [] if getattr(engine.game, what) is None else _call(engine, what, x)
        values = flattened(result, what, x)
    if len(values) and not values.requires_grad:
        raise TorchriskError(
            f"the {what} are cut off from autograd: compute them from the actions that they are "
            "given, with torch operations (torch.stack, not torch.tensor)"
        )
    items = items_of(result, what)
    for k in (~values.isfinite()).nonzero()[:1, 0].tolist():
        raise TorchriskError(
            f"of the {what}, value {labels(items)[k]} is NaN or infinite near the start"
        )
    return x, values, items


def equality_rows(engine: Engine) -> tuple[Linear | None, list[str]]:
    """The equalities as rows over all entries, and their labels. `require_affine` tests them."""
    x, values, items = probed(engine, "equalities")
    if not (names := labels(items)):
        return None, []
    matrix = jacobian_rows(values, [x], torch.ones_like(values).diag(), len(x))[0]
    return Linear("equal", matrix[None], (matrix @ x.detach() - values.detach())[None]), names


def require_affine(engine: Engine, rows: Linear, names: Sequence[str], x: Tensor) -> None:
    """Raise unless the rows give the equalities' true values at `x`."""
    matrix, rhs = rows.matrix[0], rows.rhs[0]
    true = shared_values(engine, "equalities", x).detach()
    terms = matrix.abs() @ (x.abs() + engine.probes[1].abs()) + rhs.abs()
    rounding = max(torch.finfo(x.dtype).eps, engine.cost_eps) ** 0.7 * terms
    for k in (~((matrix @ x - rhs - true).abs() <= rounding)).nonzero()[:1, 0].tolist():
        raise TorchriskError(
            f"equality {names[k]} is not affine in the actions, or hides a term from autograd; "
            "write it as a sum of multiples of their entries, and a convex limit as a constraint"
        )
