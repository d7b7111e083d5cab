"""The agents' own limits, as a method that the engine can call."""

from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.model.agent import Agent
from torchrisk.model.limits import CVaRCalls, Item, WithProbabilities, flattened, items_of
from torchrisk.model.others import Others


def _places_of_equalities(items: list[Item]) -> list[tuple[int, int]]:
    starts = accumulate((item.size for item in items), initial=0)
    return [(k, item.size) for k, item in zip(starts, items, strict=False) if item.is_equality]


class OwnLimits:
    """`subject_to` as one vector, for a group of agents. `p` is the rows' probabilities."""

    def __init__(self, weighted: bool) -> None:
        self.weighted, self.cvars = weighted, CVaRCalls()
        self._is_known, self._keeps_own = False, True
        #: What it returned, by the number of samples that it was given.
        self.items: dict[int, list[Item]] = {}

    def result(self, agent: Agent, x: Tensor, others: Others, xi: Tensor, p: Any = None) -> Any:
        x = others._own.bind(x)
        if self._is_known and p is None and not (self.weighted or any(self.cvars.over_samples)):
            return agent.subject_to(x, others, xi)
        with WithProbabilities(p, len(xi), self.cvars, self._keeps_own):
            result = agent.subject_to(x, others, xi)
        self._is_known = True
        return result

    def __call__(
        self, agent: Agent, x: Tensor, others: Others, xi: Tensor, p: Any = None
    ) -> Tensor:
        result = self.result(agent, x, others, xi, p)
        items = items_of(result, "subject_to")
        first = self.items.setdefault(len(xi), items)
        if _places_of_equalities(first) != _places_of_equalities(items):
            raise TorchriskError(
                "its subject_to must return each Equal in the same place, at all actions and for "
                "all members of a population"
            )
        return flattened(result, "subject_to", x)

    def check_weights(self, agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Tensor:
        """A row that is given twice must count as one that is twice as likely.

        A limit with a value for each row holds in every one of them, whatever they weigh.
        """
        p = torch.ones(len(xi), dtype=torch.float64, device=xi.device)
        p[:3] = 2
        self._keeps_own = False
        weighted = self(agent, x, others, xi.clone(), p / p.sum())
        repeated = self(agent, x, others, torch.cat([xi, xi[:3]]))
        self._keeps_own = True
        if not len(weighted):
            return weighted
        rounding = 1e4 * torch.finfo(x.dtype).eps * float(weighted.abs().max())
        apart = (
            (weighted[:, None] - repeated).abs()
            if len(repeated) != len(weighted)
            else (weighted - repeated).abs()[:, None]
        )
        if bool((apart.amin(1) > rounding).any()):
            raise TorchriskError(
                "its scenarios are not equally likely, and subject_to treats them as if they were. "
                "Only tr.cvar over all rows of xi is given their probabilities; write a mean as "
                "tr.cvar(values, 1)"
            )
        return weighted
