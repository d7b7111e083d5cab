"""How often `run.settled` is true of healthy runs, and of runs that are known to be wrong."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import torchrisk as tr
from benchmarks.accuracy import GAMES, learners_for

EPISODES, TRIALS, SEEDS = (500, 2000), 5, range(3, 6)  # the thresholds were set on 0 to 2
#: From cost values alone, these end farther from the equilibrium than they start.
_TOO_NOISY = ("portfolio", "charging")
Runs = Iterator[tuple[str, tr.Run]]


def _runs(name: str, make: Callable[[], tr.Game], learner: Any) -> Runs:
    for episodes in EPISODES:
        for seed in SEEDS:
            run = tr.learn(make(), learner, episodes=episodes, trials=TRIALS, seed=seed)
            yield f"{name}, {learner.name}, {episodes}", run


def healthy() -> Runs:
    for name, make in (GAMES | {"river_basin": tr.games.river_basin}).items():
        for learner in learners_for(name):
            hopeless = name in _TOO_NOISY and learner.name == "zeroth-order"
            if not hopeless and (name != "matrix" or learner.name == "optimistic"):
                yield from _runs(name, make, learner)


def _falling_costs() -> tr.Game:
    game, days = tr.games.cournot(), np.arange(max(EPISODES))
    for firm in game.values():
        firm.noise = tr.Replay(np.random.default_rng(0).random(len(days)) - days / 1500)
    return game


def unhealthy() -> Runs:
    wide = np.random.default_rng(0).normal(size=(6, 6))
    wide = wide - wide.T  # its equilibrium is mixed; `FirstOrder` would find a pure one
    cases: dict[str, tuple[Callable[[], tr.Game], Any]] = {
        "zero-sum": (lambda: tr.games.matrix(noise=0), tr.FirstOrder()),
        "noisy zero-sum": (lambda: tr.games.matrix(alphas=1), tr.FirstOrder()),
        "averse zero-sum": (tr.games.matrix, tr.FirstOrder()),
        "6 by 6": (lambda: tr.games.matrix(wide, alphas=1, noise=0.1), tr.FirstOrder()),
        "zero-sum at a constant step": (tr.games.matrix, tr.FirstOrder(0.05)),
        "a long step": (tr.games.cournot, tr.FirstOrder(1.0)),
        "a long step, averaged": (tr.games.cournot, tr.Streaming(5.0)),
        "a short step": (tr.games.cournot, tr.FirstOrder(1e-4)),
        "a short step, averaged": (tr.games.cournot, tr.Streaming(1e-4)),
        "a step that falls too fast": (tr.games.cournot, tr.FirstOrder(lambda t: 0.02 / t)),
        "a market that drifts": (_falling_costs, tr.FirstOrder(window=200)),
    }
    cases |= {name: (GAMES[name], tr.ZerothOrderMomentum()) for name in _TOO_NOISY}
    for name, (make, learner) in cases.items():
        yield from _runs(name, make, learner)


def settling(_: Namespace) -> Iterator[str]:
    for runs, expected in ((healthy, True), (unhealthy, False)):
        right = [(name, run.settled == expected) for name, run in runs()]
        wrong = [name for name, is_right in right if not is_right]
        yield f"{runs.__name__}: {len(right) - len(wrong)} of {len(right)} right; wrong: {wrong}"
