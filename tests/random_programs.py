"""Seeded families of the field's models, in real units and from starts of zeros.

A family is a class, made from a seed. It has a `game`, and the status that is `expected` of it.
`fault(solution)` says what an independent judge, working in plain units, finds wrong with an answer
of that status. `reference()` is an answer that was found without torchrisk, to try the judge on.
"""

from functools import partial

from tests.families.caps import SlackCaps
from tests.families.degenerate import NoEquilibrium, ZeroObjective
from tests.families.linear import Infeasible, TwoStage, Unbounded
from tests.families.networks import Dispatch, Flows, Overloaded, Spot
from tests.families.stores import LongStore, StoreOnTree
from tests.random_games import TIME_LIMIT, RandomGame, judged
from tests.random_markets import RandomMarket

FAMILIES = {
    "two-stage": TwoStage,
    "flows": Flows,
    "tree-stores": StoreOnTree,
    "long-stores": LongStore,
    "dispatch": Dispatch,
    "spot": Spot,
    "slack-caps": SlackCaps,
    "zero-objectives": ZeroObjective,
    "infeasible": Infeasible,
    "overloaded": Overloaded,
    "unbounded": Unbounded,
    "no-equilibrium": NoEquilibrium,
}
#: With the monotone games, and the markets in which investors build.
ALL_FAMILIES = {"games": partial(RandomGame, real=True), "markets": RandomMarket} | FAMILIES


def outcome(family, seed, time_limit=TIME_LIMIT):
    """`family` is a name in `ALL_FAMILIES`, or a class."""
    return judged(partial(ALL_FAMILIES.get(family, family), seed), time_limit)
