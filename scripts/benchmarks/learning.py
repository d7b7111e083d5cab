"""The learners, on the paper's Cournot game."""

import json
import math
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

import torchrisk as tr
from benchmarks.measure import apart, race, timed

ALPHAS, TRIALS, EPISODES, LR = (0.4, 0.8), 20, 2000, 0.1


def torch_loop(trials: int) -> None:
    for _ in range(trials):
        xi = torch.rand(2, EPISODES, dtype=torch.float64)
        x = [torch.tensor(0.5, dtype=torch.float64, requires_grad=True) for _ in ALPHAS]
        for t in range(1, EPISODES + 1):
            for i, alpha in enumerate(ALPHAS):
                costs = 1 - (2 - x[i] - x[1 - i].detach()) * x[i] + 0.2 * x[i] + xi[i, :t] * x[i]
                mask = costs.detach() >= torch.quantile(costs.detach(), 1 - alpha)
                ((costs * mask).sum() / (alpha * t)).backward()
            with torch.no_grad():
                for action in x:
                    action.sub_(LR * action.grad).clamp_(0, 1)  # type: ignore[operator]
                    action.grad = None


def numpy_loop() -> None:
    for trial in range(TRIALS):
        xi, x, gradient = np.random.default_rng(trial).random((2, EPISODES)), [0.5, 0.5], [0.0, 0.0]
        for t in range(1, EPISODES + 1):
            for i, alpha in enumerate(ALPHAS):
                seen, k = xi[i, :t], max(math.ceil((1 - alpha) * t), 1) - 1
                costs = (1 - (1.8 - x[0] - x[1]) * x[i]) + seen * x[i]
                tail = costs >= np.partition(costs, k)[k]
                slopes = seen + (2 * x[i] + x[1 - i] - 1.8)
                gradient[i] = float(slopes @ tail) / (alpha * t)
            x = [min(max(a - LR * g, 0.0), 1.0) for a, g in zip(x, gradient, strict=True)]


class Firm(tr.Agent):
    """As a user would write it, with no care for speed."""

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        price = 2 - x - others.sum()
        return 1 - price * x + 0.2 * x + xi * x


def _learn(estimator: str, lr: float | None) -> None:
    firms = [Firm(0.5, tr.Box(0, 1), Uniform(0.0, 1.0), tr.CVaR(a, estimator)) for a in ALPHAS]
    tr.learn(tr.Game(firms), tr.FirstOrder(lr), episodes=EPISODES, trials=TRIALS, progress=False)


def algorithm1(_: Namespace) -> Iterator[str]:
    first = timed(lambda: _learn("mask", LR))[0]
    paper, default, by_hand = race(
        lambda: _learn("mask", LR), lambda: _learn("exact", None), numpy_loop
    )
    plain = timed(lambda: torch_loop(TRIALS))[0]
    for name, ours in {"mask and a constant step": paper, "the defaults": default}.items():
        yield (
            f"{name}: {plain / ours:.1f} times as fast as the PyTorch loop, "
            f"{by_hand / ours:.2f} times the NumPy loop ({ours:.2f} s)"
        )
    yield f"the first call, with imports and tracing: {first:.2f} s; nothing is compiled"


_MARKET = """
import time, torchrisk as tr
game = tr.games.power_market()
tr.learn(game, episodes=10)
began = time.perf_counter()
tr.learn(game, episodes=2000, trials=5)
print(time.perf_counter() - began)
"""


@dataclass(frozen=True)
class Algorithm1(tr.Learner):
    lr: float = 0.05

    def step(self, me: Any, state: dict[str, Tensor], t: int) -> dict[str, Tensor]:
        return {"x": me.project(state["x"] - self.lr * me.gradient(state["x"], me.samples()))}


def own_learner(_: Namespace) -> Iterator[str]:
    def learn(learner: Any) -> Tensor:
        run = tr.learn(tr.games.cournot(), learner, episodes=2000, trials=20, progress=False)
        return torch.stack([*run.actions.values()])

    learners = Algorithm1(), tr.FirstOrder(Algorithm1.lr)
    mine, built_in = race(*(partial(learn, learner) for learner in learners))
    apart_by = (learn(learners[0]) - learn(learners[1])).abs().max()
    yield f"{mine / built_in:.2f} times FirstOrder's time; the actions differ by {apart_by:.0e}"


def market(args: Namespace) -> Iterator[str]:
    """The command's default run of `power_market`. Each checkout runs in its own folder."""
    if not args.earlier:
        yield "needs --earlier FOLDER"
        return
    folders, command = (Path(__file__).parents[2], args.earlier), [sys.executable, "-c", _MARKET]
    runs = [[float(subprocess.check_output(command, cwd=f)) for f in folders] for _ in range(3)]
    now, before = map(min, zip(*runs, strict=True))
    yield f"{before / now:.2f} times as fast ({now:.2f} s)"


def _squared_error(learner: Any, episodes: int, trials: int, sampling: str = "iid") -> float:
    run = tr.learn(tr.games.cournot(), learner, episodes=episodes, trials=trials, sampling=sampling)
    return float(run.curves["error/distance"][:, -1].square().mean())


def sobol(_: Namespace) -> Iterator[str]:
    iid, sobol = (_squared_error(tr.FirstOrder(), 1024, 100, kind) for kind in ("iid", "sobol"))
    yield f"sobol, 1,024 episodes: {iid / sobol:,.0f} times less squared error"


def _stream(episodes: int) -> float:
    _squared_error(tr.Streaming(), 100, TRIALS)
    return race(lambda: _squared_error(tr.Streaming(), episodes, TRIALS), rounds=2)[0]


def streaming(_: Namespace) -> Iterator[str]:
    (short, small), (long, large) = apart(_stream, 5000), apart(_stream, 50_000)
    yield f"10 times the episodes: time x {long / short:.1f}, memory x {large / small:.2f}"


class Trader(tr.Agent):
    unit_cost: float

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        return (self.unit_cost + xi + x + others.mean() - 3) * x


def crowd(size: int) -> tr.Game:
    """Agents that differ in alpha, in an attribute and in their noise."""
    traders = []
    for alpha, cost, top in np.random.default_rng(0).uniform(0.1, 1, (size, 3)).tolist():
        traders.append(Trader(0.5, tr.Box(0, 2), Uniform(0.0, top), tr.CVaR(alpha)))
        traders[-1].unit_cost = cost
    return tr.Game(traders)


def _crowd_time(size: int) -> float:
    game = crowd(size)
    return race(lambda: tr.learn(game, episodes=100, progress=False))[0]


def agents(_: Namespace) -> Iterator[str]:
    few, least = apart(_crowd_time, 10)
    for size in (1000, 10_000, 20_000):
        seconds, peak = apart(_crowd_time, size)
        yield f"{size:,} agents against 10: time x {seconds / few:.0f}, {peak - least:.2f} GB more"


def _on_two_ranks(*works: str) -> Iterator[str]:
    def launch(count: int) -> list[float]:
        command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={count}"]
        command += ["--master-addr=127.0.0.1", str(Path(__file__).with_name("rank.py")), *works]
        return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)

    for name, one, two in zip(works, launch(1), launch(2), strict=True):
        yield f"{name}: two ranks are {one / two:.2f} times as fast as one ({one:.0f} s)"


def ranks(_: Namespace) -> Iterator[str]:
    """With one thread each."""
    return _on_two_ranks("learn", "sweep", "bootstrap")


def million_ranks(_: Namespace) -> Iterator[str]:
    return _on_two_ranks("population")
