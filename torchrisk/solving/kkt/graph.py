"""The graph of a pattern, in which two unknowns are linked if either is in the other's equation."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from torchrisk.solving.kkt.system import Array, Pattern

#: A row with more nonzeros than this times the root of the size is dense, as in AMD.
_DENSE = 10.0


class Adjacency:
    """Of a dense block, it holds only the links to the first unknown, which connect the same."""

    def __init__(self, pattern: Pattern) -> None:
        self.size = size = pattern.size
        rows = np.concatenate([pattern.rows, *pattern.blocks], axis=None, dtype=np.int32)
        firsts = [block[:, 0].repeat(block.shape[1]) for block in pattern.blocks]
        columns = np.concatenate([pattern.columns, *firsts], dtype=np.int32)
        links = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
        self.links: Any = links + links.T
        #: Whether the pattern is symmetric, as in a game with a potential.
        self.is_symmetric = not pattern.blocks and self.links.nnz == links.nnz
        self.degrees: Array = np.diff(self.links.indptr)
        for block in pattern.blocks:
            self.degrees[block[:, 1:]] += block.shape[1] - 2
        self.is_dense = self.degrees > _DENSE * size**0.5

    def among(self, is_in: Array) -> Any:
        """The links between these unknowns."""
        return self.links if is_in.all() else self.links[is_in][:, is_in]

    def components(self, is_in: Array) -> Array:
        """For each of these unknowns, a number for the set of them that it is connected with."""
        # The links go both ways, so strong components are the same, and need no transpose.
        return connected_components(self.among(is_in), connection="strong")[1]

    def bandwidth(self, is_last: Array) -> float:
        """The mean distance of a row's first entry from the diagonal, without the last rows.

        It is taken in the order of Cuthill and McKee, and bounds the fill.
        """
        links = self.among(~is_last)
        if not links.nnz:
            return 0.0
        places = reverse_cuthill_mckee(links, symmetric_mode=True).argsort()
        return float(
            (places - np.minimum.reduceat(places[links.indices], links.indptr[:-1])).mean()
        )
