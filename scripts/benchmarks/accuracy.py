"""The learners' error on every catalogue game that has noise, beside that of `solve`."""

from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrisk as tr
from torchrisk.model.game import drawers
from torchrisk.noise.sampling import Stream

EPISODES, TRIALS = 4000, 40
_TRUTH = 1 << 18  # Sobol points, whose error is far below that of `EPISODES` independent ones


def braess() -> tr.Game:
    """On one day in five, an incident takes up to 60 % of a link's capacity."""
    random = np.random.RandomState(0)
    lost = (random.rand(500, 5) < 0.2) * random.uniform(0, 0.6, (500, 5))
    return tr.games.routing(alphas=0.3, scenarios=1 - lost)


GAMES: dict[str, Callable[[], tr.Game]] = {
    name: getattr(tr.games, name)
    for name in ("cournot", "kelly", "wind", "portfolio", "charging", "power_market", "matrix")
}
GAMES["routing"] = braess
GAMES["line_of_equilibria"] = lambda: tr.games.line_of_equilibria(0.9)  # here it has only one


def joined(actions: Mapping[str, Tensor], lead: int = 0) -> Tensor:
    return torch.cat([a.reshape(*a.shape[:lead], -1) for a in actions.values()], -1)


def solved_on(make: Callable[[], tr.Game], trial: int, samples: int) -> Tensor:
    """The equilibrium on the very samples that this trial of `learn` draws."""
    game = make()
    tables = dict[tuple, tr.Scenarios]()
    for agent, name in zip(game.values(), drawers(game), strict=True):
        if agent.noise is not None:
            key = id(agent.noise), name
            if key not in tables:
                tables[key] = tr.Scenarios(Stream(agent.noise, (0, trial, name)).rows(0, samples))
            agent.noise = tables[key]
    return joined(tr.solve(game).actions)


def _ratios(name: str, learners: list[Any]) -> Iterator[str]:
    make = GAMES[name]
    truth = joined(tr.solve(make(), samples=_TRUTH, tol=1e-8).actions)
    best = torch.stack([solved_on(make, trial, EPISODES) for trial in range(TRIALS)])
    least = (best - truth).square().sum(1)
    yield f"solve's worst {least.max() / least.mean():.1f}"
    for learner in learners:
        run = tr.learn(make(), learner, episodes=EPISODES, trials=TRIALS)
        ratio = (joined(run.actions, 1) - truth).square().sum(1) / least.mean()
        yield f"{learner.name} {ratio.mean():.3g} (worst {ratio.max():.3g})"


def learners_for(name: str) -> list[Any]:
    """Cost values alone cannot follow prices, or hold a total fixed."""
    learners = [tr.FirstOrder(), tr.Streaming(), tr.Optimistic(), tr.ZerothOrderMomentum()]
    return learners[: 3 if name in ("power_market", "river_basin", "routing") else 4]


def accuracy(_: Namespace) -> Iterator[str]:
    for name in GAMES:
        yield f"{name}: " + "; ".join(_ratios(name, learners_for(name)))
