"""Random games of many families, judged by CVXPY or by closed forms."""

import json
import multiprocessing
import os
import subprocess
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


#: The first has no recourse, and the others have.
SMALL_GAMES = {"games": 50, "two-stage": 25, "markets": 25}
#: It runs in a checkout's folder, where Python finds that package first. The games are this one's.
_TIMER = """
import json, sys, time, torch, torchrisk as tr
sys.path[0] = sys.argv[1]
from tests.random_programs import ALL_FAMILIES
torch.set_num_threads(1)
tr.solve(tr.games.cournot(), samples=64), tr.solve(ALL_FAMILIES["markets"](2).game)  # imports
found = []
for family, seed in json.loads(sys.argv[2]):
    game = ALL_FAMILIES[family](seed).game
    began = time.perf_counter()
    try:
        certified = tr.solve(game, time_limit=60).certified
    except tr.TorchriskError:
        certified = False
    found.append([time.perf_counter() - began, certified])
print(json.dumps(found))
"""


def _times(folder: Path, cases: list[tuple[str, int]]) -> list[tuple[float, bool]]:
    """Each solve's time, and whether it was certified."""
    command = [sys.executable, "-c", _TIMER, str(ROOT.resolve()), json.dumps(cases)]
    alone = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, cwd=folder, env=alone))


def _speed(pairs: list[tuple]) -> str:
    now, before = (sum(pair[k][0] for pair in pairs) for k in (0, 1))
    return f"{before / now:.2f} times as fast ({now:.1f} s against {before:.1f} s)"


def small_games(args: Namespace) -> Iterator[str]:
    """The checkouts take turns by family, so that a busy spell slows them alike."""
    if not args.earlier:
        yield "needs --earlier FOLDER"
        return
    everything = []
    for family, count in SMALL_GAMES.items():
        cases = [(family, args.first_seed + k) for k in range(count)]
        pairs = list(zip(_times(ROOT, cases), _times(Path(args.earlier), cases), strict=True))
        everything += pairs
        now, before = (sum(pair[k][1] for pair in pairs) for k in (0, 1))
        yield f"{count} of {family}: {_speed(pairs)}; {now} certified against {before}"
    yield f"all {len(everything)}: {_speed(everything)}"
    if both := [(now, before) for now, before in everything if now[1] and before[1]]:
        yield f"the {len(both)} that both certify: {_speed(both)}"
