"""Random games of many families, judged by CVXPY or by closed forms."""

import multiprocessing
import os
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from statistics import mean, median
from typing import Any

import torch

ROOT = Path(__file__).parents[2]
GAMES, MARKETS, RISKS, OF_ALL_FAMILIES = 500, 200, 300, 1000
VERDICTS = ("right", "false", "not certified", "exception")


def _outcome(module: str, arguments: tuple) -> Any:
    torch.set_num_threads(1)
    return tuple(import_module(f"tests.{module}").outcome(*arguments))


def _outcomes(module: str, cases: list[tuple]) -> list[tuple]:
    sys.path.append(str(ROOT))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each process has one core
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(_outcome, [module] * len(cases), cases))


def _counts(outcomes: list[tuple]) -> str:
    counts = Counter(verdict for verdict, _, _ in outcomes)
    return ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS)


def _report(name: str, seeds: Sequence[int], outcomes: list[tuple]) -> Generator[str, None, float]:
    """It returns the median steps."""
    steps = [n for _, n, _ in outcomes]
    yield f"{name}: {_counts(outcomes)}"
    yield f"  steps: median {median(steps):g}, mean {mean(steps):.1f}, most {max(steps)}"
    for seed, (verdict, _, detail) in zip(seeds, outcomes, strict=True):
        if verdict != "right":
            yield f"  seed {seed}, {verdict}: {detail:.200}"
    return median(steps)


def _judged(module: str, name: str, cases: list[tuple]) -> Generator[str, None, float]:
    """Each case begins with its seed."""
    return _report(name, [seed for seed, *_ in cases], _outcomes(module, cases))


def random_games(args: Namespace) -> Iterator[str]:
    seeds = range(args.first_seed, args.first_seed + GAMES)
    plain = yield from _judged("random_games", "numbers near 1", [(seed, False) for seed in seeds])
    real = yield from _judged("random_games", "real units", [(seed, True) for seed in seeds])
    yield f"the median steps in real units are {real / plain:.2f} times as many"


def random_markets(args: Namespace) -> Iterator[str]:
    seeds = range(args.first_seed, args.first_seed + MARKETS)
    yield from _judged("random_markets", "real units", [(seed,) for seed in seeds])


def random_risks(args: Namespace) -> Iterator[str]:
    seeds = range(args.first_seed, args.first_seed + RISKS)
    yield from _judged("random_risks", "real units", [(seed,) for seed in seeds])


def all_families(args: Namespace) -> Iterator[str]:
    """Each family's seeds run from the first seed, and all games are in real units."""
    sys.path.append(str(ROOT))
    families = list(import_module("tests.random_programs").ALL_FAMILIES)
    count = len(families)
    cases = [(families[k % count], args.first_seed + k // count) for k in range(OF_ALL_FAMILIES)]
    outcomes = _outcomes("random_programs", cases)
    for k, family in enumerate(families):
        yield from _report(family, [seed for _, seed in cases[k::count]], outcomes[k::count])
    yield f"all {len(outcomes):,}: {_counts(outcomes)}"
