"""A market: an agent whose action is the price that clears it."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchrisk.actions.recourse import Recourse
from torchrisk.domains.base import Domain
from torchrisk.domains.box import Box
from torchrisk.errors import TorchriskError
from torchrisk.model.agent import Agent
from torchrisk.model.others import Others
from torchrisk.noise.scenarios import Noise


class Market(Agent):
    """Its `action` is a price: a `Recourse` for one in each row, or else one for all rows.

    `excess(others, xi)` is demand less supply, in the price's shape. It is 0 wherever the price is
    inside its `domain`, which is from 0 up by default. At a cap it may be positive, which sheds
    load, and at a floor negative. One price for all rows clears the mean excess.

    Agents read the price as `others["name"]`, and pay it inside their risk. A market is left out
    of `others.sum()`, `mean`, `stack`, `total`, `len` and iteration.
    """

    _is_market = True

    def __init__(
        self,
        excess: Callable[[Others, Tensor], Tensor],
        action: Any,
        domain: Domain = Box(0, math.inf),  # noqa: B008
        noise: Noise = None,
    ) -> None:
        if not callable(excess):
            raise TorchriskError(f"excess must be a function of (others, xi), got {excess!r:.60}")
        super().__init__(action, Box(0, math.inf) if domain is _DEFAULT else domain, noise)
        if isinstance(self.action, nn.Module) and not isinstance(self.action, Recourse):
            raise TorchriskError("a Market's action must be an array of prices, or a Recourse")
        if not isinstance(self.domain, Box | None):
            raise TorchriskError(f"a Market's domain must be a Box, got {domain!r:.60}")
        self.excess, self._by_row = excess, isinstance(self.action, Recourse)

    def forward(self, x: Tensor, others: Others, xi: Tensor) -> Tensor:
        """Minus the value of the excess, which falls as the price rises against a shortage."""
        excess, shape = self.excess(others, xi), x.shape[self._by_row :]
        if not isinstance(excess, Tensor) or shape not in (excess.shape, excess.shape[1:]):
            got = list(excess.shape) if isinstance(excess, Tensor) else type(excess).__name__
            raise TorchriskError(
                f"its excess must have the price's shape {list(shape)} for each of the {len(xi)} "
                f"rows of xi, got {got}"
            )
        costs = -(x * excess).reshape(-1, shape.numel()).sum(1)
        return costs.expand(len(xi)) if len(costs) == 1 else costs


#: Each market gets a copy, since a domain's bounds may be changed later.
_DEFAULT = Market.__init__.__defaults__[0]  # type: ignore[index]
