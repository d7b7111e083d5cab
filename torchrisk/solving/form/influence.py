"""Which way each symbol moves the costs and the constraints. That decides if it can be lifted."""

from collections.abc import Sequence

import numpy as np

from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.expressions import Block, Expressions, Propagation, value_rule


def may_lower(graph: Expressions, outputs: Sequence[tuple[Affine, Array]], x: Array) -> Array:
    """For each symbol, whether some output may fall as it rises.

    `outputs` has rows and the signs with which they count; 0 stands for both. Where the rules do
    not give an atom's monotonicity, its slope at `x` does.
    """
    raises, lowers = np.zeros((2, graph.size), bool)

    def spread(rows: Affine, rises: Array, falls: Array) -> None:
        is_positive = rows.coefficients > 0
        rises, falls = rises.repeat(rows.counts), falls.repeat(rows.counts)
        raises[rows.symbols[np.where(is_positive, rises, falls)]] = True
        lowers[rows.symbols[np.where(is_positive, falls, rises)]] = True

    for rows, sign in outputs:
        spread(rows, sign >= 0, sign <= 0)
    graph.move_to(x)
    values = Propagation(graph, value_rule, np.tile(x, 2))
    for block in reversed(graph.blocks):
        if block.arguments.symbols.max(initial=0) < 2 * graph.variables:
            continue  # there is no atom inside it
        up, down = _directions(graph, block, values)
        rises, falls = (
            flags[block.results].reshape(block.count, -1).any(1, keepdims=True)
            for flags in (raises, lowers)
        )
        with_it, against = (rises & up) | (falls & down), (rises & down) | (falls & up)
        spread(block.arguments, with_it.ravel(), against.ravel())
    return lowers


def _directions(graph: Expressions, block: Block, values: Propagation) -> tuple[Array, Array]:
    """`[count, arity]` each: whether a result may rise with the argument, and may fall with it."""
    atom, size = block.atom, (block.count, block.atom.arity)
    shape = atom.shape(*map(block.by_instance, block.arguments.interval(*graph.intervals())))
    increases, decreases = np.full(size, shape.is_increasing), np.full(size, shape.is_decreasing)
    if atom.width > 1 or (increases | decreases).all():
        return ~decreases, ~increases
    slopes = atom.slopes(block.by_instance(block.arguments.at(values()[0]))).reshape(size)
    # A flat piece of an unknown function, such as a comparison, says nothing of its other pieces.
    is_unknown = (slopes == 0) & isinstance(atom, atoms.Elementwise)
    return (
        increases | (~decreases & ((slopes > 0) | is_unknown)),
        decreases | (~increases & ((slopes < 0) | is_unknown)),
    )
