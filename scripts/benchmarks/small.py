"""Small games, where the time is overhead: beside an earlier release, and beside CVXPY."""

import json
import os
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torchrisk as tr
from benchmarks.measure import race
from benchmarks.published import models
from benchmarks.reliability import ROOT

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
_BOOTSTRAP_TIMER = """
import json, sys, time, torch, torchrisk as tr
torch.set_num_threads(1)
game = getattr(tr.games, json.loads(sys.argv[2]))()
tr.solve(game, bootstrap=20)  # imports
began = time.perf_counter()
certified = tr.solve(game, bootstrap=200).certified
print(json.dumps([time.perf_counter() - began, certified]))
"""


def _times(folder: Path, cases: Any, timer: str = _TIMER) -> Any:
    """Each solve's time, and whether it was certified."""
    command = [sys.executable, "-c", timer, str(ROOT.resolve()), json.dumps(cases)]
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


def one_agent(args: Namespace) -> Iterator[str]:
    """The two-stage programs among the small games. CVXPY gets them in plain units, for HiGHS."""
    family, by_cvxpy = models("families.linear").TwoStage, models("families.program").Program
    cases = [family(args.first_seed + k) for k in range(SMALL_GAMES["two-stage"])]
    times = [
        race(partial(tr.solve, case.game), partial(by_cvxpy.best_plan, case), rounds=2)
        for case in cases
    ]
    ours, theirs = map(sum, zip(*times, strict=True))
    yield f"{len(cases)} programs: {theirs / ours:.2f} times CVXPY's speed ({ours:.2f} s)"


def bootstrap(args: Namespace) -> Iterator[str]:
    if not args.earlier:
        yield "needs --earlier FOLDER"
        return
    for name in ("cournot", "kelly", "portfolio"):
        pair = tuple(
            _times(folder, name, _BOOTSTRAP_TIMER) for folder in (ROOT, Path(args.earlier))
        )
        yield f"{name}: {_speed([pair])}"
