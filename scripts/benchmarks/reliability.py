"""Random convex games, and random markets with recourse, judged by CVXPY."""

import multiprocessing
import os
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from statistics import mean, median
from typing import Any

import torch

GAMES, MARKETS = 500, 200
VERDICTS = ("right", "false", "not certified", "exception")


def _outcome(module: str, arguments: tuple) -> Any:
    torch.set_num_threads(1)
    return tuple(import_module(f"tests.{module}").outcome(*arguments))


def _judged(module: str, name: str, cases: list[tuple]) -> Generator[str, None, float]:
    """It returns the median steps. Each case begins with its seed."""
    sys.path.append(str(Path(__file__).parents[2]))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each process has one core
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        outcomes = list(pool.map(_outcome, [module] * len(cases), cases))
    counts, steps = Counter(verdict for verdict, _, _ in outcomes), [n for _, n, _ in outcomes]
    yield f"{name}: " + ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS)
    yield f"  steps: median {median(steps):g}, mean {mean(steps):.1f}, most {max(steps)}"
    for (seed, *_), (verdict, _, detail) in zip(cases, outcomes, strict=True):
        if verdict != "right":
            yield f"  seed {seed}, {verdict}: {detail:.200}"
    return median(steps)


def random_games(args: Namespace) -> Iterator[str]:
    seeds = range(args.first_seed, args.first_seed + GAMES)
    plain = yield from _judged("random_games", "numbers near 1", [(seed, False) for seed in seeds])
    real = yield from _judged("random_games", "real units", [(seed, True) for seed in seeds])
    yield f"the median steps in real units are {real / plain:.2f} times as many"


def random_markets(args: Namespace) -> Iterator[str]:
    seeds = range(args.first_seed, args.first_seed + MARKETS)
    yield from _judged("random_markets", "real units", [(seed,) for seed in seeds])
