"""The same work on a GPU and on that machine's CPU."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

import torchrisk as tr
from benchmarks.measure import race
from benchmarks.networks import Firm, network, private
from benchmarks.populations import _sellers


def _learning(game: tr.Game, learner: Any, episodes: int, trials: int) -> Callable[..., Any]:
    return partial(tr.learn, game, learner, episodes=episodes, trials=trials, progress=False)


def _solving(game: tr.Game, **options: Any) -> Callable[..., Any]:
    def solve(device: str) -> None:
        assert tr.solve(game, device=device, progress=False, **options).certified

    return solve


def _works() -> Iterator[tuple[str, Callable[..., Any]]]:
    paper = tr.games.cournot()
    for trials in (20, 2000):
        yield f"FirstOrder, {trials:,} trials", _learning(paper, tr.FirstOrder(), 1000, trials)
    yield "Streaming, 100,000 agents", _learning(_sellers(100_000), tr.Streaming(), 100, 1)
    networks = private(Firm, 2, partial(network, 256, 256), alpha=0.2)
    yield "Minibatch, two layers of 256, 10 trials", _learning(networks, tr.Minibatch(), 100, 10)
    yield "solve, the paper's game", _solving(paper)
    yield "solve, portfolio", _solving(tr.games.portfolio())
    yield "solve, 10,000 agents", _solving(_sellers(10_000))


def gpu(_: Namespace) -> Iterator[str]:
    if not torch.cuda.is_available():
        yield "skipped: there is no GPU"
        return
    yield f"{torch.cuda.get_device_name()} against {torch.get_num_threads()} threads"
    for name, work in _works():
        on_cpu, on_gpu = race(*(partial(work, device=d) for d in ("cpu", "cuda")), rounds=2)
        yield f"{name}: {on_cpu / on_gpu:.2f} times as fast, in {on_gpu:.2f} s"
