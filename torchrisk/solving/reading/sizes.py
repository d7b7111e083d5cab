"""The size of the terms that go into a value, which sets how much it may be rounded."""

import numpy as np

from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.expressions import Block


def terms_of(rows: Affine, sizes: Array) -> Array:
    """That of each row, from that of each symbol."""
    return rows.total(np.abs(rows.coefficients) * sizes[rows.symbols]) + np.abs(rows.constant)


def size_rule(block: Block, values: Array, sizes: Array) -> tuple[Array, Array]:
    """An atom's value, and the size of its terms."""
    atom, rows = block.atom, block.arguments
    a, terms = block.by_instance(rows.at(values)), block.by_instance(terms_of(rows, sizes))
    results = atom.values(a)
    if isinstance(atom, atoms.Linear):  # a bound that needs no copy of the table
        least, most = atom.extremes
        passed = terms @ np.maximum(most, -least).max(0)[:, None]
    elif isinstance(atom, atoms.RunningSum):
        passed = atom.values(terms)
    else:
        slopes = np.abs(atom.slopes(a)).reshape(len(a), atom.width, atom.arity)
        passed = slopes * terms[:, None]
        passed = np.where(np.isfinite(passed), passed, 0).sum(2)
    return results, np.maximum(np.abs(results), passed)
