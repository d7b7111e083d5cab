"""The learners' errors: beside that of `solve`, and in the games that are hard for them."""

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


def _ratios(name: str, learners: list[Any], trials: int = TRIALS, each: int = 1) -> Iterator[str]:
    """The learners draw so many samples in `each` episode."""
    make = GAMES[name]
    truth = joined(tr.solve(make(), samples=_TRUTH, tol=1e-8).actions)
    best = torch.stack([solved_on(make, trial, EPISODES) for trial in range(trials)])
    least = (best - truth).square().sum(1)
    yield f"solve's worst {least.max() / least.mean():.1f}"
    for learner in learners:
        run = tr.learn(make(), learner, episodes=EPISODES // each, trials=trials)
        ratio = (joined(run.actions, 1) - truth).square().sum(1) / least.mean()
        yield f"{learner.name} {ratio.mean():.3g} (worst {ratio.max():.3g})"


def learners_for(name: str) -> list[Any]:
    """Cost values alone cannot follow prices, or hold a total fixed."""
    learners = [tr.FirstOrder(), tr.Streaming(), tr.Optimistic(), tr.ZerothOrderMomentum()]
    return learners[: 3 if name in ("power_market", "river_basin", "routing") else 4]


def catalogue(_: Namespace) -> Iterator[str]:
    for name in GAMES:
        yield f"{name}: " + "; ".join(_ratios(name, learners_for(name)))


def two_point(_: Namespace) -> Iterator[str]:
    for name in ("cournot", "kelly", "wind", "portfolio", "charging"):
        yield f"{name}: " + "; ".join(_ratios(name, [tr.TwoPoint()], 20, tr.TwoPoint().samples))


def _over_limit(alphas: tuple[float, float], learner: Any, episodes: int) -> str:
    """In the paper's game, over the least mean squared error that any estimator can have."""
    run = tr.learn(tr.games.cournot(alphas), learner, episodes=episodes, trials=200)
    limit = 5 * sum(alpha / 3 - alpha**2 / 4 for alpha in alphas) / (9 * episodes)
    ratio = run.curves["error/distance"][:, -1].square() / limit
    return f"{ratio.mean():.2f} times the limit (worst {ratio.max():.1f}); settled: {run.settled}"


def thin_tails(_: Namespace) -> Iterator[str]:
    for alphas in ((0.004, 0.004), (0.01, 0.05), (0.1, 0.2), (0.4, 0.8), (1.0, 1.0)):
        yield f"streaming, alphas {alphas}: {_over_limit(alphas, tr.Streaming(), 20_000)}"


def zero_sum(_: Namespace) -> Iterator[str]:
    game = tr.games.matrix()
    run = tr.learn(game, tr.Optimistic(), episodes=3000, trials=20)
    errors = (joined(run.actions, 1) - joined(tr.solve(game).actions)).norm(dim=1)
    yield f"matrix, 3,000 episodes: a distance of {errors.mean():.4f} (worst {errors.max():.4f})"
    yield f"the paper's game, 2,000 episodes: {_over_limit((0.4, 0.8), tr.Optimistic(), 2000)}"


def _relative(found: Tensor, truth: Tensor) -> str:
    errors = 100 * (found - truth).norm(dim=1) / truth.norm()
    return f"{errors.mean():.2g} % (worst {errors.max():.2g} %)"


def prices(_: Namespace) -> Iterator[str]:
    games = {"river_basin": "multipliers", "power_market": "prices", "routing": None}
    for name, kind in games.items():
        game = GAMES.get(name, tr.games.river_basin)()
        solution = tr.solve(game)
        for learner in learners_for(name):
            run = tr.learn(game, learner, episodes=EPISODES, trials=10)
            told = f"actions {_relative(joined(run.actions, 1), joined(solution.actions))}"
            if kind is not None:
                told += f", {kind} {_relative(getattr(run, kind), getattr(solution, kind))}"
            yield f"{name}, {learner.name}: {told}"


def zeroth_order(_: Namespace) -> Iterator[str]:
    bounded = tr.games.cournot()
    for firm in bounded.values():
        firm.domain = tr.Box(0, 0.4)
        firm.action.data.fill_(0.2)
    games = {name: GAMES[name]() for name in ("cournot", "kelly", "wind", "portfolio", "charging")}
    for name, game in ({"cournot on a bound": bounded} | games).items():
        options: dict[str, Any] = {"trials": 20, "equilibrium": "solve", "record_every": 100}
        run = tr.learn(game, tr.ZerothOrderMomentum(), episodes=20_000, **options)
        early, late = run.curves["error/distance"][:, [19, -1]].square().mean(0)
        yield f"{name}: 20,000 episodes leave {late / early:.2f} of the squared error of 2,000"


def _distances(run: tr.Run) -> str:
    last = run.curves["error/distance"][:, -1]
    return f"{last.mean():.4f} ({last.max():.4f}), {'' if run.settled else 'not '}settled"


def asynchrony(args: Namespace) -> Iterator[str]:
    """The distance from the equilibrium in the paper's game."""
    settings: list[Any] = [{}, {"delay": 20}, {"awake": 0.3}, {"delay": 20, "awake": 0.3}]
    for options in settings:
        run = tr.learn(
            tr.games.cournot(), episodes=2000, trials=20, seed=args.first_seed, **options
        )
        yield f"{options or 'at once'}: {_distances(run)}"


def process(args: Namespace) -> Iterator[str]:
    """The paper's game, whose unit cost rises by half of the total output."""
    game = tr.games.cournot()
    noise = tr.Process(game["firm1"].noise, lambda xi, t, actions: xi + sum(actions.values()) / 2)
    for firm in game.values():
        firm.noise = noise
    stable = {"firm1": 0.175, "firm2": 0.375}  # 2.5 x + 1.5 y is 1.0 for one, and 1.2 for the other
    solution = tr.solve(game)
    error = max(abs(float(solution.actions[name]) - x) for name, x in stable.items())
    yield f"solve: {solution.status} in {solution.iterations} steps, within {error:.0e}"
    for episodes in (2000, 8000):
        run = tr.learn(game, episodes=episodes, trials=20, seed=args.first_seed, equilibrium=stable)
        yield f"FirstOrder, {episodes:,} episodes: {_distances(run)}"
