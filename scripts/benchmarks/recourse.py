"""Markets with recourse, beside a planner's program in Clarabel and ADMM written by hand."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import torchrisk as tr
from benchmarks.measure import apart, race, timed
from torchrisk.games.capacity import simulated_hours

ALPHAS = [0.9, 0.5, 0.2, 0.7, 0.3], [0.6, 0.95, 0.9, 0.4, 0.8], [0.99, 0.97, 1.0, 0.8, 0.9]
PENALTIES = 0.03, 0.1, 0.01, 0.3  # that ADMM is tuned among, in dollars for each MWh and MW


def _reference(name: str) -> Any:
    sys.path.append(str(Path(__file__).parents[2]))
    return import_module(f"tests.{name}")


def _hours(args: Namespace) -> Any:
    return tr.read_scenarios(args.hours) if args.hours else simulated_hours(366)


def _days_of(game: Any) -> Any:
    return game["power"].noise.values


def _certified(game: tr.Game) -> tr.Solution:
    solution = tr.solve(game)
    assert solution.certified, solution.message
    return solution


def year(args: Namespace) -> Iterator[str]:
    reference, hours = _reference("planner"), _hours(args)
    game = tr.games.capacity(hours)
    solution, plants = _certified(game), list(game)[:-1]
    ours, theirs = race(
        lambda: tr.solve(game), lambda: reference.planner(game)[0].solve("CLARABEL")
    )
    error = reference.mean_cost(game, solution) / reference.planner(game)[0].solve("HIGHS") - 1
    yield f"neutral: {ours:.2f} s in {solution.iterations} steps"
    yield f"  that is {theirs / ours:.2f} times Clarabel's speed"
    yield f"  the mean cost is off the planner's by {error:.0e}"
    for alphas in ALPHAS:
        averse = tr.games.capacity(hours, alphas=alphas)
        seconds, solution = timed(lambda: _certified(averse))  # noqa: B023
        prices = solution.actions["power"].numpy()
        gains = [solution.risk[n] - reference.best_response(averse[n], prices, 1e4) for n in plants]
        turnover = (prices * _days_of(game)[..., 0].numpy()).sum(1).mean()
        yield (
            f"alphas {alphas}: {seconds / ours:.1f} times that time, in {solution.iterations} "
            f"steps; HiGHS finds a gain of {max(gains) / turnover:.0e} of the turnover"
        )


def _days(count: int, path: str | None) -> tuple[float, int]:
    """From a file, its days in turn, each with a few per cent of noise on the load."""
    days = simulated_hours(count).values.view(-1, 24, 3).numpy()
    if path:
        real = _days_of(tr.games.capacity(tr.read_scenarios(path))).numpy()
        days = real[np.arange(count) % len(real)]
        days[..., 0] *= np.random.default_rng(0).lognormal(0, 0.03, (count, 1))
    tr.solve(tr.games.capacity(days[:5]))
    seconds, solution = timed(lambda: _certified(tr.games.capacity(days)))
    return seconds, solution.iterations


def decade(args: Namespace) -> Iterator[str]:
    ((short, few), _), ((long, many), peak) = (apart(_days, n, args.hours) for n in (366, 3660))
    yield f"3,660 days over 366: {long / short:.1f} times the time"
    yield f"  {many} and {few} steps; {peak:.1f} GB at the peak"


def _admm(game: tr.Game, rho: float, answer: np.ndarray, most: int) -> int | None:
    """The rounds until the capacities and the imbalance are within 1e-4, by exchange ADMM.

    It is told the answer, so it needs no stopping rule of its own. Power is in GW.
    """
    import cvxpy as cp

    reference, (*plants, market) = _reference("planner"), game.values()
    load, rho = _days_of(game)[..., 0].numpy() / 1000, 1000 * rho
    price, p, problems = cp.Parameter(load.shape), np.full(len(load), 1 / len(load)), []
    for plant in plants:
        built, output = cp.Variable(nonneg=True), cp.Variable(load.shape, nonneg=True)
        centre, costs = (
            cp.Parameter(load.shape),
            plant.fixed * built + plant.fuel * cp.sum(output, 1),
        )
        risk = reference.tail_mean(
            costs - cp.sum(cp.multiply(price, output), 1), p, plant.risk.alpha
        )
        objective = risk + rho / 2 / len(load) * cp.sum_squares(output - centre)
        limits = [output <= built * reference.availability(plant)]
        problems.append((cp.Problem(cp.Minimize(objective / 100), limits), built, output, centre))
    price.value, supplies = np.zeros(load.shape), np.zeros((len(plants) + 1, *load.shape))
    for rounds in range(1, most + 1):
        centres = supplies + (load - supplies.sum(0)) / len(supplies)
        for k, (problem, _, output, centre) in enumerate(problems):
            centre.value = centres[k]
            try:
                problem.solve("CLARABEL", warm_start=False)
            except cp.SolverError:
                problem.solve("OSQP", eps_abs=1e-7, eps_rel=1e-7)
            supplies[k] = output.value
        supplies[-1] = (centres[-1] + (price.value - float(market.domain.high)) / rho).clip(0)
        imbalance = load - supplies.sum(0)
        price.value = price.value + rho * imbalance / len(supplies)
        error = np.abs([1000 * built.value for _, built, _, _ in problems] - answer).max()
        if max(error / answer.max(), np.abs(imbalance).max() / load.max()) < 1e-4:
            return rounds
    return None


def admm(args: Namespace) -> Iterator[str]:
    days = _days_of(tr.games.capacity(_hours(args)))
    for some in days[::18, 1::4], days[::9]:
        yield f"{len(some)} days of {some.shape[1]} hours:"
        yield from _against_admm(some)


def _against_admm(days: Any) -> Iterator[str]:
    fixed = np.array([25, 6.3, 7]) * days.shape[1]
    plants = {"plants": ["base", "peak", "wind"], "fixed": fixed, "fuel": [10, 90, 0]}
    game = tr.games.capacity(days, alphas=[0.9, 0.8, 0.95], cap=500, **plants)
    solution, most, best = _certified(game), 2000, None
    answer = np.array([float(solution.actions[name]["capacity"]) for name in plants["plants"]])
    for rho in PENALTIES:
        seconds, rounds = timed(lambda: _admm(game, rho, answer, most))  # noqa: B023
        yield f"  rho {rho:g}: {rounds or f'more than {most}'} rounds"
        most, best = (rounds, seconds) if rounds else (most, best)
    if best:
        yield f"  over the best: {best / race(lambda: tr.solve(game))[0]:.0f} times the speed"


def tree(args: Namespace) -> Iterator[str]:
    trees = _reference("trees")
    prices, labels = trees.price_tree(6, 4)
    for alpha, weight in (1.0, 1.0), (0.2, 1.0), (0.1, 0.5):
        game = trees.storage_game(prices, labels, tr.MeanCVaR(alpha, weight))
        ours, solution = timed(lambda: _certified(game))  # noqa: B023
        program = trees.storage_program(prices, labels, alpha, weight)
        theirs, best = timed(lambda: program.solve("CLARABEL"))  # noqa: B023
        yield (
            f"alpha {alpha:g}, weight {weight:g}: off CVXPY's value by "
            f"{solution.risk['owner'] / best - 1:.0e}, at {theirs / ours:.2f} times its speed"
        )
