"""Very many agents: how the time and the memory of `solve` grow, and `Streaming` beside NumPy."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torchrisk as tr
from benchmarks.measure import apart, race, timed
from torchrisk.games.charging import simulated_prices

_ALPHA, _KEPT, _EPISODES = 0.25, 128, 144  # at this alpha, Streaming keeps its first samples


class Seller(tr.Agent):
    """The price is 100 less the mean output. About a third of the sellers stay out."""

    cost = 0.0

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        price = 100 - (x + others.sum()) / (len(others) + 1)
        return (self.cost - price + x / 2) * x + xi * x


class Node(tr.Agent):
    """Its best response is `wish - CVaR(xi) + 0.2 * neighbours`."""

    wish = 0.0

    def near(self, others: tr.Others) -> Any:
        return others.neighbors()

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        return (x / 2 - self.wish - 0.2 * self.near(others)) * x + xi * x


def _shocks() -> tr.Scenarios:
    return tr.Scenarios(np.random.RandomState(0).lognormal(2, 0.5, 64))


def _sellers(size: int, alphas: Any = None) -> tr.Game:
    random = np.random.RandomState(1)
    vary = {"cost": random.uniform(10, 90, size)}
    vary["risk.alpha"] = random.uniform(0.05, 1, size) if alphas is None else np.full(size, alphas)
    return tr.Game({"sellers": tr.Population(Seller(0.0, tr.Box(0, 500), _shocks()), size, vary)})


def _solved(game: tr.Game) -> tuple[tr.Solution, str]:
    solution = tr.solve(game, progress=False)
    return solution, f"{solution.status} in {solution.iterations} steps"


def _solve_sellers(size: int) -> str:
    return _solved(_sellers(size))[1]


def _solve_cars(size: int) -> str:
    return _solved(tr.games.charging(size, simulated_prices(100), population=True))[1]


def _solve_graph(size: int) -> str:
    random, rows = np.random.RandomState(2), np.repeat(np.arange(size), 4)
    ends = rows, (rows + random.randint(1, size, len(rows))) % size
    graph = sparse.csr_array((random.uniform(0, 1, len(rows)), ends), (size, size))
    wishes, node = (
        random.uniform(100, 900, size),
        Node(0.0, tr.Box(0, 1e4), _shocks(), tr.CVaR(_ALPHA)),
    )
    solution, words = _solved(tr.Game([tr.Population(node, size, {"wish": wishes})], graph=graph))
    x = first = wishes - np.sort(_shocks().values.numpy())[-16:].mean()
    for _ in range(200):  # the series of (I - 0.2 G)^-1
        x = first + 0.2 * graph @ x
    return (
        f"{words}, off the closed form by {np.abs(solution.actions['0'].numpy() / x - 1).max():.0e}"
    )


def _timed(work: Callable[[int], Any], size: int) -> tuple[float, Any]:
    work(100)  # so that no import is part of the time
    return timed(lambda: work(size))


def _growth(work: Callable[[int], str], size: int) -> Iterator[str]:
    (small, words), peak = apart(_timed, work, size // 10)
    yield f"{size // 10:,}: {words}; {small:.1f} s, {peak:.2f} GB"
    (large, words), peak = apart(_timed, work, size)
    yield f"{size:,}: {words}; {large:.1f} s, {peak:.2f} GB; {large / small:.1f} times the time"


def million(_: Namespace) -> Iterator[str]:
    return _growth(_solve_sellers, 1_000_000)


def fleet(_: Namespace) -> Iterator[str]:
    return _growth(_solve_cars, 100_000)


def graph(_: Namespace) -> Iterator[str]:
    return _growth(_solve_graph, 100_000)


class _ByName(Node):
    names: list[str]

    def near(self, others: tr.Others) -> Any:
        return sum(others[name] for name in self.names)


class _ByStack(Node):
    weights: Tensor

    def near(self, others: tr.Others) -> Any:
        return self.weights @ others.stack()


def _ring(kind: Any, size: int) -> tr.Game:
    shocks, agents = _shocks(), []
    for k in range(size):
        agents.append(agent := kind(0.0, tr.Box(0, 1e4), shocks, tr.CVaR(_ALPHA)))
        near = [(k + step) % size for step in (-2, -1, 1, 2)]
        agent.wish, agent.names = 100.0 + k, list(map(str, near))
        agent.weights = torch.from_numpy(np.delete(np.isin(np.arange(size), near), k)).double()
    return tr.Game(agents)


def ring(_: Namespace) -> Iterator[str]:
    for size in (100, 1000):
        named, stacked = _ring(_ByName, size), _ring(_ByStack, size)
        for use in (tr.solve, lambda game: tr.learn(game, episodes=100)):
            times = race(lambda: use(named), lambda: use(stacked), rounds=2)  # noqa: B023
            yield (
                f"{size:,} agents, {'solve' if use is tr.solve else 'learn'}: by name "
                f"{times[0]:.2f} s, which is {times[0] / times[1]:.2f} times that through stack()"
            )


def stream(size: int) -> float:
    game = _sellers(size, _ALPHA)
    run = tr.learn(game, tr.Streaming(), episodes=_EPISODES, progress=False)
    return float(run.actions["sellers"].mean())


def _stream_by_hand(size: int) -> float:
    """Streaming's steps for these sellers, with a gradient that is derived by hand."""
    random, shocks = np.random.default_rng(0), _shocks().values.numpy()
    cost, kept = np.random.RandomState(1).uniform(10, 90, size), np.empty((size, _KEPT))
    x, anchor, norm, mean, offset, score, risk = np.zeros((7, size))
    radius, ranks, count = np.full(size, 50.0), np.arange(_KEPT), _ALPHA * _KEPT
    tail, edge = (ranks < count) / count, (1 - abs(ranks + 0.5 - count) / count).clip(0)
    edge /= edge.sum()
    centred = ranks - edge @ ranks
    by_rank = np.stack([edge, -count * edge * centred / (edge @ centred**2), tail], 1)
    for t in range(1, _EPISODES + 1):
        fresh, margin = shocks[random.integers(len(shocks), size=size)], cost - 100 + x.mean()
        sure, gradient = (margin + x / 2) * x, margin + x + x / size
        if t <= _KEPT:
            kept[:, t - 1] = fresh
            costs, above = sure[:, None] + kept[:, :t] * x[:, None], int(_ALPHA * t)
            var = np.partition(costs, t - 1 - above)[:, t - 1 - above, None]
            weights, is_tied = (costs > var) / (_ALPHA * t), costs == var
            weights += is_tied * ((1 - weights.sum(1)) / is_tied.sum(1))[:, None]
            risk = np.vecdot(weights, costs)
            gradient += np.vecdot(weights, kept[:, :t])
        else:
            costs, new = sure[:, None] + kept * x[:, None], sure + fresh * x
            order = np.argsort(-costs)
            level, spread, _ = (np.take_along_axis(costs, order, 1) @ by_rank).T
            at_var, _, modelled = (np.take_along_axis(kept, order, 1) @ by_rank).T
            beyond = (new > (var := level + score * spread)) / _ALPHA
            score -= min(_ALPHA * (_ALPHA * t + 1) ** -0.7, 0.5) * (1 - beyond)
            error = beyond * fresh + (1 - beyond) * at_var - modelled
            offset += 3 / t * (t / _KEPT) ** 0.25 * (error - offset)
            risk += 3 / (t + 2) * (var + beyond * (new - var) - risk)
            gradient += modelled + offset
        keep = 1 - 4 / (t + 8)
        radius = np.maximum(keep * radius, abs(x - anchor) + 5e-8)
        before = np.hypot(keep**0.5 * norm, 1e-4 * abs(gradient))
        move = (x - radius / before * gradient).clip(0, 500) - x
        norm = np.hypot(before, move * before / radius)
        x += (1 - 1e-6) * before / norm * move
        anchor += (1 - keep) * (x - anchor)
        mean += 1.5 / (t + 0.5) * (x - mean)
    return float(mean.mean())


def streaming(_: Namespace, size: int = 1_000_000) -> Iterator[str]:
    (ours, mine), peak = apart(_timed, stream, size)
    yield f"{_EPISODES} episodes: {ours:.0f} s, {peak:.1f} GB; mean action {mine:.3f}"
    (theirs, other), peak = apart(_timed, _stream_by_hand, size)
    yield f"{theirs / ours:.2f} times the speed of NumPy ({peak:.1f} GB; mean action {other:.3f})"
