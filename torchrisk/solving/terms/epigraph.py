"""Kinks inside an agent's CVaR, such as a newsvendor's shortfall, in their epigraph form.

    cost of row k = f_k(x) + sum over its kinks j of a_j * above_j,    above_j >= max(z_j(x), 0)

A kink's price is its row's weight in the risk. Where the a_j are constant, the optimality
conditions are then those of a linear program. With a dual in [0, 1] for each kink they would hold
products of two duals, and Newton's method would stall where many rows tie at the VaR.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchrisk.engine import pull_backs
from torchrisk.solving.kinks.function import Evaluation
from torchrisk.tensors import uneven


def _is_a_term(a: Tensor, zero: Tensor, value: Tensor) -> bool:
    """Whether the coefficients a are at least 0, and do not vanish with the kinks' `value`.

    A squared shortfall's do, and it is smooth. One that changes must be positive to show its row.
    """
    if not a.requires_grad:
        return bool((a >= 0).all() and a.any())
    (rise,) = pull_backs([a], [value], [zero])
    return bool((a > 0).all() and not torch.allclose(rise, a, atol=0))


def _rows(costs: Tensor, zero: Tensor, a: Tensor) -> Tensor | None:
    """`[kinks]`: the row that each kink enters; None if one of them enters several."""
    numbers, probe = torch.arange(costs.shape[1], device="cpu").to(costs), uneven(costs)
    numbered, probed = (pull_backs([costs], [seed], [zero])[0] for seed in (numbers, probe))
    rows = (numbered.sum(0) / a.sum(0)).nan_to_num(0).clamp(0, len(numbers) - 1).round().long()
    is_right = torch.allclose(probed, a * probe[:, rows], torch.finfo(a.dtype).eps ** 0.4, 0)
    return rows if is_right else None


class KinksInRows:
    """Of the kinks at these `places`, those that each enter one row of the costs as a term.

    That is judged at the `first` point. One inside another kink is left out, since its coefficient
    jumps.
    """

    def __init__(self, first: Evaluation, places: Sequence[int]) -> None:
        self._shape, self._varying = first.costs.shape, list[int]()
        #: By place: each kink's coefficient `[agents, kinks]`, and its row `[kinks]`.
        self._coefficients, self._rows = dict[int, Tensor](), dict[int, Tensor]()
        for j in places:
            costs, zero, arguments = first.costs, first.zeros[j], first.arguments
            if bool(pull_backs(arguments, [*map(uneven, arguments)], [zero])[0].any()):
                continue
            (a,) = pull_backs([costs], None, [zero], create_graph=True)
            if _is_a_term(a, zero, first.values[j]) and (rows := _rows(costs, zero, a)) is not None:
                self._coefficients[j], self._rows[j] = a.detach(), rows
                self._varying += [j] * a.requires_grad

    def __bool__(self) -> bool:
        return bool(self._rows)

    def at(self, costs: Tensor, zeros: Sequence[Tensor]) -> Self:
        """With the coefficients of this evaluation."""
        if not self._varying:
            return self
        changed, pulled = (
            copy.copy(self),
            pull_backs([costs], None, [zeros[j] for j in self._varying]),
        )
        changed._coefficients = self._coefficients | {
            j: a.nan_to_num(0, 0, 0).clamp_min(0)
            for j, a in zip(self._varying, pulled, strict=True)
        }
        return changed

    def places(self, cones: Sequence[Any]) -> list[int]:
        """Theirs among the `cones`, unless those were stripped of their prices."""
        return [j for j in self._rows if cones[j].price is not None]

    def prices(self, weights: Tensor) -> dict[int, Tensor]:
        """`[agents, kinks, 1]` for each place, when the rows have these weights."""
        weights = weights.expand(self._shape) if self._rows else weights
        return {j: weights.index_select(1, rows)[..., None] for j, rows in self._rows.items()}

    def adjoints(self, weights: Tensor) -> dict[int, Tensor]:
        """Those prices times the coefficients: the risk's derivative in each kink's value."""
        return {j: self._coefficients[j][..., None] * v for j, v in self.prices(weights).items()}

    def in_costs(self, changes: Mapping[int, Tensor]) -> Tensor:
        """`[agents, 1, n]`: what these changes of the kinks' values add to the costs."""
        sums = next(iter(changes.values())).new_zeros(self._shape)
        for j, change in changes.items():
            sums.index_add_(1, self._rows[j], self._coefficients[j] * change)
        return sums[:, None]
