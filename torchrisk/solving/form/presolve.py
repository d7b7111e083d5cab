"""Dropping constraints that repeat others, and joining opposite ones into equalities.

The paths of a tree repeat each node's constraints, and users write an equality as two inequalities.
Either would leave the multipliers undetermined, and the second leaves no interior.
"""

from typing import NamedTuple

import numpy as np

from torchrisk.solving.reading.affine import Affine, Array, joint_hashes


class Presolved(NamedTuple):
    #: The rows that are left: the inequalities first, and then the equalities.
    kept: Array
    inequalities: int
    #: For each given row, the place among those of the one that stands for it, or -1.
    place: Array
    #: The multiplier of that one, times this, is the given row's if it has no copy.
    factor: Array


def presolve(rows: Affine, owner: Array, is_equality: Array, matters: Array) -> Presolved:
    """`rows` are merged. Rows of different owners stay apart, and so do their multipliers."""
    given = np.flatnonzero(matters & (rows.counts > 0) & (rows.constant > -np.inf))
    some = rows.take(given)
    lead = some.coefficients[some.indptr[:-1]]
    coefficients = some.coefficients / lead.repeat(some.counts)
    unit = Affine(some.indptr, some.symbols, coefficients, some.constant / lead)
    plane = joint_hashes(np.column_stack([unit.hashes(), owner[given].view(np.uint64)]))
    _, first, group = np.unique(plane, return_index=True, return_inverse=True)
    sides = (np.bincount(group, is_equality[given] | (sign * lead > 0)) > 0 for sign in (1, -1))
    is_tight = np.logical_and(*sides)
    order = np.lexsort((first, is_tight))
    place, factor = np.full(len(rows), -1), np.zeros(len(rows))
    place[given], factor[given] = order.argsort()[group], lead[first][group] / lead
    return Presolved(given[first[order]], int((~is_tight).sum()), place, factor)
