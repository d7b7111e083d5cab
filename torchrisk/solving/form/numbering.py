"""From the model's symbols to the standard form's, once all of its variables are known."""

import numpy as np

from torchrisk.solving.form.epigraphs import Epigraphs
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.expressions import Block


def numbered(lift: Epigraphs, actions: int) -> tuple[Array, list[list[Block]]]:
    """Each symbol's new number, or -1; and the atoms that are left, in layers by their depth.

    The variables come first as their owners use them, then as they are read, and then the atoms.
    The first `actions` variables are the model's own.
    """
    names = np.full(lift.symbols, -1)
    names[: 2 * actions] = np.r_[:actions, lift.count : lift.count + actions]
    for symbols, variables, is_read in lift.renamed:
        names[symbols] = variables + lift.count * is_read
    depth = np.zeros(lift.symbols, np.int64)
    by_depth: dict[int, list[tuple[Block, Array]]] = {}
    for whole, instances in lift.smooth:
        block, symbols = whole.take(instances, 0), whole.symbols_of(instances)
        depth[symbols] = level = int(depth[block.arguments.symbols].max(initial=0)) + 1
        by_depth.setdefault(level, []).append((block, symbols))
    first, layers = 2 * lift.count, list[list[Block]]()
    for level in sorted(by_depth):
        layers.append([])
        for block, symbols in by_depth[level]:
            names[symbols] = first + np.arange(len(symbols))
            layers[-1].append(Block(block.atom, block.arguments.renamed(names), first))
            first += len(symbols)
    return names, layers
