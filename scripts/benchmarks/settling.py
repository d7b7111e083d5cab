"""How often `run.settled` is true of healthy runs, and of runs that are known to be wrong."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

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


class Producer(tr.Agent):
    """Its goods and its money have units of their own, and its marginal costs rise by a power."""

    unit: Tensor
    power: int
    money: float
    price: float
    steepness: float
    coupling: float
    volatility: float

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        made, rivals = x / self.unit, others.mean() / self.unit
        margin = self.price - self.coupling * rivals - self.volatility * xi
        return self.money * (self.steepness * made**self.power / self.power - margin * made).sum(-1)


def _generated(seed: int) -> tuple[tr.Game, Any, int]:
    """A game that starts up to 100 times as far out as its answer, a learner, and the episodes.

    For every third seed, the learner is made to fail.
    """
    random = np.random.default_rng(seed)
    goods, count = random.integers(1, 4), random.integers(2, 5)
    unit = torch.from_numpy(10 ** (random.uniform(-2, 4) + random.uniform(-1, 1, goods)))
    far, power = 10 ** random.uniform(0.5, 2), random.choice([2, 3])
    start = unit * random.choice([0, 1, far])
    domain = tr.Box(0, random.choice([2 * far, 1e9]) * unit)
    agents = []
    for alpha in random.choice([0.1, 0.3, 1], count):
        agent = Producer(start, domain, Normal(torch.zeros(len(unit)), 1), tr.CVaR(alpha))
        agent.unit, agent.power, agent.money = unit, int(power), 10 ** random.uniform(-2, 6)
        agent.price, agent.steepness = random.uniform(2, 4), random.uniform(1, 3)
        agent.coupling, agent.volatility = random.uniform(0, 0.5), random.uniform(0.1, 0.8)
        agents.append(agent)
    step = float(unit.min()) ** 2 / max(agent.money for agent in agents) / far
    shrinking = f"Adam(lr={0.01 * float(unit.min())}), StepLR(20)"
    failing = [
        tr.FirstOrder(lambda t: 0.05 * step / t**2),
        tr.Streaming(lambda t: 0.02 * step * 0.9**t),
        tr.Minibatch(shrinking, samples=32),
    ]
    sound = [tr.FirstOrder(), tr.Optimistic(), tr.Streaming(), tr.Minibatch(samples=32)]
    learners = sound if seed % 3 else failing
    return tr.Game(agents), learners[random.integers(len(learners))], random.choice([500, 1500])


def _largest_gain(game: tr.Game, run: tr.Run) -> float:
    """Over the agents and the trials, by `nash_gap`, in standard deviations of the agent's cost."""
    gains = []
    for trial in range(run._trials):
        actions = {name: x[trial] for name, x in run.actions.items()}
        for name, gap in tr.nash_gap(game, actions, samples=4096).items():
            agent = game[name]
            spread = agent.money * agent.volatility * float((actions[name] / agent.unit).norm())
            gains.append(gap / spread if spread else np.inf)
    return max(gains)


def generated(args: Namespace) -> Iterator[str]:
    sound, missed, can_gain = [], [], 0
    for seed in range(args.first_seed, args.first_seed + 300):
        game, learner, episodes = _generated(seed)
        run = tr.learn(game, learner, episodes=episodes, trials=2, seed=seed)
        is_off = _largest_gain(game, run) > 0.1
        can_gain += is_off
        missed += [seed] if is_off and run.settled else []
        sound += [(seed, run.settled)] if seed % 3 and not is_off else []
    yield f"{can_gain} runs where an agent could gain a tenth of its spread; settled: {missed}"
    doubted = [seed for seed, settled in sound if not settled]
    yield f"{len(sound)} healthy runs; not settled: {len(doubted)}, at the seeds {doubted}"


def settling(_: Namespace) -> Iterator[str]:
    for runs, expected in ((healthy, True), (unhealthy, False)):
        right = [(name, run.settled == expected) for name, run in runs()]
        wrong = [name for name, is_right in right if not is_right]
        yield f"{runs.__name__}: {len(right) - len(wrong)} of {len(right)} right; wrong: {wrong}"
