"""Proving that a sum of products of affine factors is convex or concave, by its Hessian."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array, pointers
from torchrisk.solving.reading.expressions import Block

_MOST_NUMBERS = 1 << 24  # in the Hessians whose eigenvalues are worked out: 128 MB of them
_ROUNDING = 1e-13  # an eigenvalue above minus this, with a diagonal of ones, counts as 0


class _TooLarge(Exception):
    pass


def _require_room(numbers: float) -> None:
    if numbers > _MOST_NUMBERS:
        raise _TooLarge


class Quadratics:
    """The symbols that are quadratic in the variables that vary. All others have these `values`.

    `varies` is filled in by the caller, before it adds each block.
    """

    def __init__(self, variables: int, varies: Array, values: Array) -> None:
        self._variables, self._varies, self._values = variables, varies, values
        #: Whether a symbol is a variable, or an atom that is affine in the variables.
        self._is_affine = np.arange(len(varies)) < variables
        self._affine_blocks: list[Block] = []
        #: For a product of two affine factors, its place among the pairs of `_factors`; or -1.
        self._place, self._factors = np.full(len(varies), -1), list[Affine]()

    def add(self, block: Block) -> None:
        atom, rows = block.atom, self._varying(block.arguments)
        is_affine: Any = block.by_instance(rows.every(self._is_affine[rows.symbols])).all(1)
        if isinstance(atom, atoms.Linear | atoms.RunningSum):
            self._add_affine(block, is_affine)
        elif isinstance(atom, atoms.Product):
            has_known_factor = block.by_instance(rows.counts == 0).any(1)
            self._add_affine(block, is_affine & has_known_factor)
            self._add_products(block, rows, is_affine)
        elif isinstance(atom, atoms.Power):
            twice = rows.take(np.arange(len(rows)).repeat(2))
            self._add_products(block, twice, is_affine & (atom.exponent[:, 0] == 2))

    def _varying(self, rows: Affine) -> Affine:
        return rows.only(self._varies[rows.symbols])

    def _add_affine(self, block: Block, is_affine: Array) -> None:
        self._is_affine[block.results] = is_affine.repeat(block.atom.width)
        if is_affine.any():
            self._affine_blocks.append(block)

    def _add_products(self, block: Block, factors: Affine, is_quadratic: Array) -> None:
        places = sum(map(len, self._factors)) // 2 + np.arange(block.count)
        self._place[block.results] = np.where(is_quadratic, places, -1)
        self._factors.append(factors)

    def covers(self, symbols: Array) -> Array:
        return self._place[symbols] >= 0

    def curvature(self, rows: Affine) -> tuple[Array, Array]:
        """Whether each row is convex, and whether it is concave. All their symbols are covered."""
        try:
            hessian, owners = self._hessian(rows)
        except _TooLarge:
            return np.zeros(len(rows), bool), np.zeros(len(rows), bool)
        least, most = _extreme_eigenvalues(hessian)
        falls = np.bincount(owners, ~(least >= -_ROUNDING), len(rows))
        rises = np.bincount(owners, ~(most <= _ROUNDING), len(rows))
        return falls == 0, rises == 0

    def _in_variables(self, rows: Affine) -> Affine:
        """With each affine atom replaced by its terms. The constants mean nothing."""
        for block in reversed(self._affine_blocks):
            is_atom = (rows.symbols >= block.first) & (rows.symbols < block.results.stop)
            if not is_atom.any():
                continue
            terms, arity, width = rows.only(is_atom), block.atom.arity, block.atom.width
            instances, results = np.divmod(terms.symbols - block.first, width)
            arguments = self._varying(block.arguments)
            lengths = block.by_instance(arguments.counts).sum(1)
            _require_room(max(np.maximum(lengths[instances], arity).sum(), width * arity))
            slopes = block.atom.slopes(block.by_instance(block.arguments.at(self._values)))
            slopes = slopes.reshape(block.count, width, arity)[instances, results]
            weights = (slopes * terms.coefficients[:, None]).ravel()
            places = (instances[:, None] * arity + np.arange(arity)).ravel()
            rows = rows.only(~is_atom) + arguments.combined(weights, places, terms.indptr * arity)
        return rows.merged()

    def _hessian(self, rows: Affine) -> tuple[Any, Array]:
        """One matrix with a block for each row, and the row that each of its lines belongs to."""
        factors, places = Affine.joined(self._factors), 2 * self._place[rows.symbols]
        left = self._in_variables(factors.take(places).scaled(rows.coefficients))
        right = self._in_variables(factors.take(places + 1))
        _require_room(left.counts @ right.counts.astype(float))
        both = Affine.joined([left, right])
        pairs = np.tile(rows.rows, 2)[both.rows] * self._variables + both.symbols
        pairs, lines = np.unique(pairs, return_inverse=True)
        matrix = sparse.csr_array((both.coefficients, lines, both.indptr), (len(both), len(pairs)))
        half = matrix[: len(left)].T @ matrix[len(left) :]
        return half + half.T, pairs // self._variables


def _extreme_eigenvalues(hessian: Any) -> tuple[Array, Array]:
    """For each line, the least and the largest eigenvalue of its connected block, with a diagonal
    of ones, over the block's size. They are NaN where that cannot show a sign.
    """
    if not hessian.shape[0]:
        return np.zeros(0), np.zeros(0)
    diagonal, entries = np.abs(hessian.diagonal()), hessian.tocoo()
    scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
    scaled = entries.data * scale[entries.row] * scale[entries.col]
    block_of = connected_components(hessian, directed=False)[1]
    sizes = np.bincount(block_of)
    place = block_of.argsort(stable=True).argsort() - pointers(sizes)[block_of]
    least, most = np.full((2, len(sizes)), np.nan)
    # Without a diagonal entry, any coupling makes a saddle, however small it is.
    is_hopeless = (np.bincount(block_of, diagonal == 0) > 0) & (sizes > 1)
    is_hopeless[block_of[entries.row[~np.isfinite(scaled)]]] = True
    for size in np.unique(sizes[~is_hopeless]):
        is_chosen = (sizes == size) & ~is_hopeless
        if is_chosen.sum() * size**2 <= _MOST_NUMBERS:
            is_mine = is_chosen[block_of[entries.row]]
            i, j = entries.row[is_mine], entries.col[is_mine]
            blocks = np.zeros((is_chosen.sum(), size, size))
            blocks[(is_chosen.cumsum() - 1)[block_of[i]], place[i], place[j]] = scaled[is_mine]
            values = np.linalg.eigvalsh(blocks) / size
            least[is_chosen], most[is_chosen] = values[:, 0], values[:, -1]
    return least[block_of], most[block_of]
