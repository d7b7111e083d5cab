"""Market studies: traded risk, households with batteries, and investment on a network."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchrisk as tr
from benchmarks.measure import apart, timed
from benchmarks.published import NEEDS_DATA, beside_clarabel, models, warm_up

#: An alpha and a weight for each of five investors, and for the consumers.
MEASURES = {
    "CVaR": [(0.2, 1), (0.3, 1), (0.1, 1), (0.4, 1), (0.25, 1), (0.15, 1)],
    "MeanCVaR": [(0.2, 0.5), (0.3, 0.8), (0.1, 0.3), (0.4, 0.6), (0.25, 0.5), (0.1, 0.7)],
}
INVESTMENT, CAP = 5.0, 1000.0  # dollars an hour for a MW, and for a MWh of lost load


def _steps(solution: tr.Solution) -> str:
    return f"{solution.status} in {solution.iterations} steps"


def philpott(args: Namespace) -> Iterator[str]:
    published = models("published")
    for (store, trading), (price, _) in published.PHILPOTT.items():
        solution = tr.solve(published.philpott(store, trading))
        error = float(solution.actions["first price"]) - price
        yield f"a store of {store}, trading {trading}: {_steps(solution)}; price off by {error:.0e}"


def risk_markets(args: Namespace) -> Iterator[str]:
    studies = models("studies")
    days = studies.some_days(30, args.hours)
    for title, measures in MEASURES.items():
        for contracts in ("securities", "forward", "option"):
            game = studies.risk_market(days, contracts, measures)
            seconds, solution = timed(partial(tr.solve, game, time_limit=120))
            yield f"{title}, {contracts}: {_steps(solution)} and {seconds:.1f} s"
            yield f"  the weights misprice by {studies.worst_mispricing(game, solution):.0e}"
            if contracts == "securities":
                total = sum(solution.risk[name] for name in solution.costs)
                error = total / studies.averse_planner(days, measures) - 1
                yield f"  off the planner by {error:.0e}"


def _households(count: int, hours: Any) -> tuple[float, str]:
    studies = models("studies")
    warm_up(models("published"))
    days, data = studies.some_days(30, hours), studies.household_data(count)
    seconds, solution = timed(lambda: tr.solve(studies.households(days, data)))
    game, prices = studies.households(days, data), solution.actions["price"].numpy()
    best = [studies.household_response(game, data, prices, k) for k in range(5)]
    gain = (solution.risk["homes"][:5].numpy() - best).max()
    return seconds, f"{_steps(solution)}; Clarabel finds five of them to gain at most {gain:.0e}"


def households(args: Namespace) -> Iterator[str]:
    times = []
    for count in (200, 2000):
        (seconds, line), peak = apart(_households, count, args.hours)
        times.append(seconds)
        yield f"{count:,} households: {seconds:.1f} s and {peak:.2f} GB; {line}"
    yield f"{times[1] / times[0]:.1f} times the time"


def expansion(args: Namespace) -> Iterator[str]:
    if not args.shared:
        yield NEEDS_DATA
        return
    published, studies = models("published"), models("studies")
    warm_up(published)
    (case,) = Path(args.shared, "networks").glob("*case118_*.m")
    factors = np.random.default_rng(args.first_seed).uniform(0.8, 1.3, 100)
    market = partial(tr.games.nodal_market, case, factors, investment=INVESTMENT, cap=CAP)
    network = published.read_network(args.shared, 118)
    given = network, factors, INVESTMENT, CAP
    solution, value, line = beside_clarabel(market, partial(studies.expansion_planner, *given), 3)
    error = studies.expansion_cost(*given, solution) / value - 1
    yield f"alpha 1: {line}; the cost is off by {error:.0e}"
    for alpha in (0.5, 0.2):
        seconds, solution = timed(partial(tr.solve, market(alphas=alpha)))
        gain = studies.largest_gain(network, alpha, INVESTMENT, solution)
        yield f"alpha {alpha}: {_steps(solution)} and {seconds:.1f} s; HiGHS gains {gain:.0e}"
