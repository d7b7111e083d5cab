"""The entries of the KKT matrix, a block at a time. `system.py` draws how they fit together."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.domains.sparse_rows import SparseRows, dense
from torchrisk.tensors import times


@dataclass
class Rows:
    """The linearised equations of one cone: `dy = weight * (right dx + cross ds + offset)`.

    Its duals add `left' dy` to the gradient. `left` and `right` are `[agents or 1, m, d]`, and
    differ only where the agent's own action also moves what it reads of its rivals, ds.
    """

    left: Any  # a tensor, or a polytope's `SparseRows`
    right: Any
    cross: Tensor | None  # [agents, m, r], in what they read
    weight: Tensor  # [agents, m]
    #: The usual sizes of the rows' values and of their duals, which broadcast to `[agents, m]`.
    size: Tensor
    dual_size: Tensor
    #: Whether dy stays an unknown (the augmented form). Otherwise it may be eliminated (the normal
    #: equations), which is cheaper for many rows, but loses digits where the weights are large.
    augmented: bool = False
    #: For a CVaR: the derivative of the VaR in each row, whose change is taken off every row.
    shares: Tensor | None = None
    #: Outer products of the rows, `[m, d * d]`, where many agents have the same rows.
    outer_products: Tensor | None = None

    def centre(self, v: Tensor) -> Tensor:
        return v if self.shares is None else v - torch.linalg.vecdot(self.shares, v)[:, None]

    def change(self, dx: Tensor, ds: Tensor | None) -> Tensor:
        own = times(self.right, dx)
        return own if self.cross is None or ds is None else own + product(self.cross, ds)

    def normal_matrix(self, right: Tensor) -> Tensor:
        """`left' W right`, for `right` or `cross`."""
        if self.outer_products is not None and right is self.left:
            product = (self.weight @ self.outer_products).unflatten(1, (right.shape[2], -1))
        else:
            product = (self.left.mT * self.weight[:, None]) @ right
        if self.shares is None:
            return product
        sums, means = times(self.left.mT, self.weight), times(right.mT, self.shares)
        return product.addcmul_(sums[:, :, None], means[:, None], value=-1)

    def centred(self, trend: Tensor | None = None) -> "Rows":
        """The same equations without `shares`, for offsets that are centred already.

        A `trend`, `[agents, m]`, is regressed out too: what varies with it is no curvature.
        """
        if self.shares is None:
            return self
        matrices = {id(m): m for m in (self.left, self.right, self.cross) if m is not None}
        moved = {key: m - times(m.mT, self.shares)[:, None] for key, m in matrices.items()}
        if trend is not None:
            fit = (self.shares * trend / (self.shares * trend**2).sum(1, True)).nan_to_num(0, 0, 0)
            moved = {k: m - trend[..., None] * times(m.mT, fit)[:, None] for k, m in moved.items()}
        left = moved[id(self.left)]
        right = moved[id(self.right)]
        cross = moved.get(id(self.cross))
        return replace(self, left=left, right=right, cross=cross, shares=None, outer_products=None)


@dataclass
class Block:
    """The equations of agents of one shape. A matrix `[agents, d]` stands for a diagonal one."""

    columns: Tensor  # [agents, d], their entries among all
    #: The derivative of the Lagrangian's gradient in the own action, and in the coupling.
    hessian: Tensor
    cross: Tensor | None = None
    rows: list[Rows] = field(default_factory=list)
    #: Where in the coupling they read, `[r]` or `[agents, r]`; None if they read all of it.
    places: Tensor | None = None

    def read(self, ds: Tensor | None) -> Tensor | None:
        """Their part of a change of the coupling, which is the `ds` of the methods here."""
        if ds is None or not self.reads_rivals:
            return None
        return ds if self.places is None else ds[self.places]

    def places_read(self, count: int) -> np.ndarray:
        """`[agents, count]`: `places` in full, if each agent reads so many numbers."""
        places = np.arange(count) if self.places is None else self.places.cpu().numpy()
        return np.broadcast_to(places, (len(self.columns), count))

    @property
    def is_diagonal(self) -> bool:
        return self.hessian.ndim == 2

    @property
    def reads_rivals(self) -> bool:
        return self.cross is not None or any(rows.cross is not None for rows in self.rows)

    @property
    def augmented(self) -> list[Rows]:
        return [rows for rows in self.rows if rows.augmented]

    def with_dense_rows(self) -> "Block":
        rows = list(self.rows)
        for k, part in enumerate(rows):
            if isinstance(part.left, SparseRows):
                matrix = dense(part.left, part.weight)
                rows[k] = replace(part, left=matrix, right=matrix)
        return replace(self, rows=rows)

    def eliminated(self) -> tuple[Tensor, Tensor | None]:
        """`hessian` in full, and `cross`, after eliminating the rows that are not augmented."""
        hessian = self.hessian.diag_embed() if self.is_diagonal else self.hessian.clone()
        cross = self.cross
        for rows in self.rows:
            if not rows.augmented:
                hessian += rows.normal_matrix(rows.right)
                if rows.cross is not None:
                    cross = rows.normal_matrix(rows.cross) + (0 if cross is None else full(cross))
        return hessian, cross

    def right_side(self, b: Tensor, offsets: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """The right side after that elimination: for dx, and for each of the augmented rows."""
        pairs = list(zip(self.rows, offsets, strict=True))
        for rows, offset in pairs:
            b = b if rows.augmented else b - times(rows.left.mT, rows.weight * rows.centre(offset))
        return b, [-offset for rows, offset in pairs if rows.augmented]

    def back_substitute(
        self, dx: Tensor, ds: Tensor | None, offsets: Sequence[Tensor], augmented: Sequence[Tensor]
    ) -> list[Tensor]:
        """dy of all rows, given that of the `augmented` ones."""
        solved = iter(augmented)
        return [
            next(solved)
            if rows.augmented
            else rows.weight * rows.centre(rows.change(dx, ds).add_(offset))
            for rows, offset in zip(self.rows, offsets, strict=True)
        ]


#: For each block, a tensor `[agents, m]` for each of its rows.
ByRows = Sequence[Sequence[Tensor]]


class Vector(NamedTuple):
    """The unknowns (dx, dy) of the KKT system; or its right side, with offsets as `rows`."""

    entries: Tensor
    rows: ByRows

    def plus(self, other: "Vector") -> "Vector":
        rows = [list(map(torch.add, *pair)) for pair in zip(self.rows, other.rows, strict=True)]
        return Vector(self.entries + other.entries, rows)


def full(matrix: Tensor) -> Tensor:
    return matrix.diag_embed() if matrix.ndim == 2 else matrix


def product(matrix: Tensor, v: Tensor) -> Tensor:
    """A diagonal or a full matrix of a block, times `[agents, d]` or one vector for all."""
    return matrix * v if matrix.ndim == 2 else matrix @ v if v.ndim == 1 else times(matrix, v)


def dual_sizes(rows: Sequence[Rows], like: Tensor) -> Tensor:
    """`[agents, all rows]`."""
    return torch.cat([like[:, :0], *(part.dual_size.expand_as(part.weight) for part in rows)], 1)


def split_by_rows(values: Tensor, rows: Sequence[Rows]) -> Sequence[Tensor]:
    return values.split([part.weight.shape[1] for part in rows], 1) if rows else ()
