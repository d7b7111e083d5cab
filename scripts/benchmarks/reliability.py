"""Random convex games, with numbers near 1 and in real units, judged by CVXPY."""

import multiprocessing
import os
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from pathlib import Path
from statistics import mean, median
from typing import Any

import torch

GAMES = 500
VERDICTS = ("right", "false", "not certified", "exception")


def _outcome(seed: int, real: bool) -> Any:
    torch.set_num_threads(1)
    return tuple(import_module("tests.random_games").outcome(seed, real))


def random_games(args: Namespace) -> Iterator[str]:
    sys.path.append(str(Path(__file__).parents[2]))
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each process has one core
    seeds, steps = range(args.first_seed, args.first_seed + GAMES), []
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, real in (("numbers near 1", False), ("real units", True)):
            outcomes = list(pool.map(_outcome, seeds, [real] * GAMES))
            counts = Counter(verdict for verdict, _, _ in outcomes)
            steps.append([count for _, count, _ in outcomes])
            yield f"{name}: " + ", ".join(f"{counts[verdict]} {verdict}" for verdict in VERDICTS)
            taken = steps[-1]
            yield f"  steps: median {median(taken):g}, mean {mean(taken):.1f}, most {max(taken)}"
            for seed, (verdict, _, detail) in zip(seeds, outcomes, strict=True):
                if verdict != "right":
                    yield f"  seed {seed}, {verdict}: {detail:.200}"
    ratio = median(steps[1]) / median(steps[0])
    yield f"the median steps in real units are {ratio:.2f} times as many"
