"""Published models, beside their programs in Clarabel. Both times include stating the model."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import torchrisk as tr
from benchmarks.measure import apart, timed

TIME_LIMIT = 300
NEEDS_DATA = "needs --shared FOLDER"


def models(name: str) -> Any:
    sys.path.append(str(Path(__file__).parents[2]))
    return import_module(f"tests.{name}")


def _solved(game: Callable[[], tr.Game]) -> tr.Solution:
    return tr.solve(game(), time_limit=TIME_LIMIT)


def beside_clarabel(
    game: Callable[[], tr.Game], program: Callable[[], Any], rounds: int
) -> tuple[tr.Solution, float, str]:
    """Our solution, Clarabel's value, and a line on the best time of each."""
    ours, theirs = [], []
    for _ in range(rounds):
        seconds, solution = timed(lambda: _solved(game))
        ours.append(seconds)
        seconds, value = timed(lambda: program().solve("CLARABEL"))
        theirs.append(seconds)
    line = f"{solution.status} in {solution.iterations} steps and {min(ours):.2f} s"
    return solution, value, f"{line}, at {min(theirs) / min(ours):.2f} times Clarabel's speed"


def warm_up(published: Any) -> None:
    """Imports are no part of either time."""
    tr.solve(published.three_equilibria())
    published.three_equilibria_program(0.5).solve("CLARABEL")


def nodal(args: Namespace) -> Iterator[str]:
    if not args.shared:
        yield NEEDS_DATA
        return
    published = models("published")
    warm_up(published)
    for buses, known in published.NODAL_COSTS.items():
        solution, _, line = beside_clarabel(
            partial(published.nodal_market, args.shared, buses),
            partial(published.nodal_program, args.shared, buses),
            rounds=2,
        )
        cost = published.dispatch_cost(args.shared, buses, solution)
        yield f"{buses} buses: {line}"
        yield f"  the cost is {cost:,.2f}, off the published one by {cost / known - 1:.0e}"


def _year(data: str, weight: float) -> str:
    return _solved(partial(models("published").storage_year, data, weight)).status


def storage_year(args: Namespace) -> Iterator[str]:
    if not args.shared:
        yield NEEDS_DATA
        return
    published = models("published")
    warm_up(published)
    for weight, known in published.STORAGE_CAPACITIES.items():
        solution, millions, line = beside_clarabel(
            partial(published.storage_year, args.shared, weight),
            partial(published.storage_program, args.shared, weight),
            rounds=1,
        )
        built, risk = solution.actions["planner"]["capacity"].numpy(), solution.risk["planner"]
        yield f"{f'MeanCVaR(0.2, {weight:g})' if weight else 'the mean'}: {line}"
        yield (
            f"  MW: {'; '.join(f'{size:,.1f}' for size in built)}, "
            f"off the published ones by at most {np.abs(built - known).max():.1f}"
        )
        yield f"  the risk is {risk:.6e}, off Clarabel's by {risk / millions / 1e6 - 1:.0e}"
        yield f"  {apart(_year, args.shared, weight)[1]:.2f} GB at the peak, in a fresh process"


def brazil(args: Namespace) -> Iterator[str]:
    if not args.shared:
        yield NEEDS_DATA
        return
    published = models("published")
    warm_up(published)
    for years in (10, 20):
        solution, value, line = beside_clarabel(
            partial(published.brazil, args.shared, years),
            partial(published.brazil_program, args.shared, years),
            rounds=1,
        )
        cost = solution.risk["planner"]
        whose = "the known one" if years in published.BRAZIL_COSTS else "Clarabel's"
        error = cost / published.BRAZIL_COSTS.get(years, value) - 1
        yield f"{years} years, {years**2} paths: {line}"
        yield f"  the mean cost is {cost:,.2f}, off {whose} by {error:.0e}"


def _all_years(data: str, is_ours: bool) -> tuple[float, float, str]:
    """The time, the cost and the status. CVXPY's default backend runs out of memory here."""
    published = models("published")
    warm_up(published)
    arguments = data, 82, published.BRAZIL_JANUARY
    if is_ours:
        seconds, solution = timed(lambda: _solved(partial(published.brazil, *arguments)))
        return (
            seconds,
            solution.risk["planner"],
            f"{solution.status} in {solution.iterations} steps",
        )
    stating, program = timed(partial(published.brazil_program, *arguments))
    solving, cost = timed(partial(program.solve, "CLARABEL", canon_backend="SCIPY"))
    return stating + solving, cost, program.status


def brazil_all(args: Namespace) -> Iterator[str]:
    if not args.shared:
        yield NEEDS_DATA
        return
    known, times = models("published").BRAZIL_COSTS[82], []
    for name, is_ours in (("ours", True), ("Clarabel", False)):
        (seconds, cost, status), peak = apart(_all_years, args.shared, is_ours)
        times.append(seconds)
        yield f"{name}: {status}, {seconds:.0f} s, {peak:.1f} GB"
        yield f"  the mean cost is {cost:,.2f}, off the published one by {cost / known - 1:.0e}"
    yield f"{times[1] / times[0]:.2f} times Clarabel's speed"
