"""`solve` beside other solvers, set-up included on both sides."""

import subprocess
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

import torchrisk as tr
from benchmarks.learning import crowd
from benchmarks.measure import apart, race, timed
from torchrisk.games.portfolio import simulated_returns


def clarabel(returns: np.ndarray, alphas: Sequence[float], crowding: float) -> list[np.ndarray]:
    """The funds' weights, from the least value of the game's potential."""
    import cvxpy as cp

    weights = [cp.Variable(returns.shape[1], nonneg=True) for _ in alphas]
    potential = cp.Constant(0)
    for w, alpha in zip(weights, alphas, strict=True):
        var = cp.Variable()
        potential += var + cp.sum(cp.pos(-returns @ w - var)) / (alpha * len(returns))
    if crowding:
        potential += crowding / 2 * sum(map(cp.sum_squares, [*weights, sum(weights)]))
    cp.Problem(cp.Minimize(potential), [cp.sum(w) == 1 for w in weights]).solve("CLARABEL")
    return [w.value for w in weights]


def _ours(returns: np.ndarray, alphas: Sequence[float], crowding: float) -> list[np.ndarray]:
    solution = _certified(tr.games.portfolio(returns, alphas, crowding))
    return [w.numpy() for w in solution.actions.values()]


def _compare(returns: np.ndarray, alphas: Sequence[float], crowding: float) -> str:
    for solver in (_ours, clarabel):  # imports are no part of either time
        solver(returns[:3000, :3], alphas, crowding)
    ours, theirs = (partial(solver, returns, alphas, crowding) for solver in (_ours, clarabel))
    speed, (found, reference) = _race(ours, theirs, rounds=3 if len(returns) < 10_000 else 1)
    risks = np.array(
        [
            [
                tr.cvar(crowding * w @ sum(ws) - returns @ w, a)
                for w, a in zip(ws, alphas, strict=True)
            ]
            for ws in (found, reference)
        ]
    )
    apart_by = np.abs(risks[0] / risks[1] - 1).max()
    return f"{speed}; CVaRs differ by {apart_by:.0e}"


_SMALL = """
import sys, timeit, torchrisk as tr
print(min(timeit.repeat(lambda: tr.solve(getattr(tr.games, sys.argv[1])()), number=1, repeat=12)))
"""


def small(args: Namespace) -> Iterator[str]:
    """Each checkout runs in its own folder, where Python finds its package first."""
    if not args.earlier:
        yield "needs --earlier FOLDER"
        return

    def seconds(folder: Path, name: str) -> float:
        return float(subprocess.check_output([sys.executable, "-c", _SMALL, name], cwd=folder))

    folders = Path(__file__).parents[2], Path(args.earlier)
    for name in ("cournot", "kelly"):
        runs = [[seconds(folder, name) for folder in folders] for _ in range(3)]
        now, before = map(min, zip(*runs, strict=True))
        yield f"{name}: {before / now:.2f} times as fast ({now:.3f} s)"


def one_fund(_: Namespace) -> Iterator[str]:
    for days in (40_000, 100_000):
        returns = simulated_returns(days, 50).values.numpy()
        yield f"{days:,} scenarios: {_compare(returns, [0.05], 0)}"


def three_funds(args: Namespace) -> Iterator[str]:
    table = tr.read_scenarios(args.data, prices=True) if args.data else simulated_returns(8000, 20)
    yield _compare(table.values.numpy(), [0.05, 0.2, 0.5], 0.005)


def _race(ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int = 3) -> tuple[str, list]:
    """The best times' ratio in words, and both results."""
    runs = [[timed(work) for work in (ours, theirs)] for _ in range(rounds)]
    mine, peer = (min(run[k][0] for run in runs) for k in (0, 1))
    return f"{peer / mine:.2f} times as fast ({mine:.2f} s)", [result for _, result in runs[-1]]


def _certified(game: tr.Game, **options: Any) -> tr.Solution:
    solution = tr.solve(game, **options)
    assert solution.certified, solution.message
    return solution


class MeanVariance(tr.Agent):
    limit: float

    def __init__(self, returns: tr.Scenarios) -> None:
        assets = returns.values.shape[1]
        super().__init__([1 / assets] * assets, tr.Simplex(), returns)
        self.mean, self.covariance = returns.values.mean(0), returns.values.T.cov()

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        return (x @ self.covariance @ x - self.mean @ x).expand(len(xi))

    def subject_to(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        return tr.cvar(-xi @ x, 0.05) - self.limit


def cvar_limit(_: Namespace) -> Iterator[str]:
    import cvqp

    table, limit = simulated_returns(100_000, 50), 0.0135
    returns = table.values.numpy()

    def ours() -> np.ndarray:
        fund = MeanVariance(table)
        fund.limit = limit
        return _certified(tr.Game([fund])).actions["0"].numpy()

    def theirs(**settings: float) -> np.ndarray:
        rows, low = np.vstack([np.ones(50), np.eye(50)]), np.eye(51)[0]
        given = 2 * np.cov(returns.T), -returns.mean(0), -returns, rows, low, np.ones(51)
        return cvqp.solve(*given, 0.95, limit, settings=cvqp.Settings(**settings)).x

    for name, settings in (("its defaults", {}), ("1e-7", {"abstol": 1e-7, "reltol": 1e-7})):
        speed, found = _race(ours, partial(theirs, **settings), 1 if settings else 3)
        excess = ", and ".join(f"{float(tr.cvar(-returns @ x, 0.05)) - limit:+.0e}" for x in found)
        yield f"{speed} as CVQP at {name}; the CVaR is off its limit by {excess}"


class LongShort(tr.Agent):
    def forward(self, w: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        return -xi @ w


def kinked_limits(args: Namespace) -> Iterator[str]:
    table = tr.read_scenarios(args.data, prices=True) if args.data else simulated_returns(1000, 20)
    start = np.full(table.values.shape[1], 1 / table.values.shape[1])
    parts = tr.Scenarios(table.values[-1000:]), tr.CVaR(0.05)
    for name, domain, limit in (
        ("turnover", tr.Simplex(), lambda w: (w - start[0]).abs().sum() - 0.01),
        ("no leverage", tr.Simplex(1, -1, 1), lambda w: w.abs().sum() - 1),
    ):
        kind = type("Limited", (LongShort,), {"subject_to": lambda _, w, *rest, f=limit: f(w)})
        free = [LongShort(start, domain, *parts)]
        games = tr.Game([kind(start, domain, *parts)]), tr.Game(free, lambda a, f=limit: f(a["0"]))  # type: ignore[misc]
        plain, *times = race(*(partial(_certified, g) for g in (tr.Game(free), *games)), rounds=5)
        own, shared = (f"{seconds / plain:.1f}" for seconds in times)
        yield f"{name}: {own} times the time with no limit as its own, and {shared} as a shared one"


def _cars_by_clarabel(game: tr.Game) -> np.ndarray:
    import cvxpy as cp

    cars: list[Any] = list(game.values())
    prices, alphas = cars[0].noise.values.numpy(), np.array([car.risk.alpha for car in cars])
    x, var = cp.Variable((len(cars), prices.shape[1]), nonneg=True), cp.Variable((len(cars), 1))
    potential = cp.sum(var) + cp.sum(cp.pos(x @ prices.T - var), 1) @ (1 / alphas / len(prices))
    potential += (
        cars[0].congestion / len(cars) / 2 * (cp.sum_squares(x) + cp.sum_squares(cp.sum(x, 0)))
    )
    needs, rates = np.array([(car.domain.total, car.domain.high) for car in cars]).T
    cp.Problem(cp.Minimize(potential), [cp.sum(x, 1) == needs, x <= rates[:, None]]).solve(
        "CLARABEL"
    )
    return x.value


def cars(_: Namespace) -> Iterator[str]:
    speed, (found, reference) = _race(
        lambda: _certified(tr.games.charging(300, population=True)),
        lambda: _cars_by_clarabel(tr.games.charging(300)),
    )
    load = found.actions["cars"].sum(0).numpy()
    apart_by = np.abs(load - reference.sum(0)).max() / load.max()
    yield f"300 cars: {speed}; the loads differ by {apart_by:.0e} of the largest"


def _least_cvar(returns: np.ndarray, method: str) -> float:
    from scipy import sparse
    from scipy.optimize import linprog

    days, assets = returns.shape
    cost = np.concatenate([np.zeros(assets), [1], np.full(days, 1 / (0.05 * days))])
    rows = sparse.hstack([-returns, -np.ones((days, 1)), -sparse.eye_array(days)])
    total, bounds = [np.arange(len(cost)) < assets], [(0.0, np.inf)] * len(cost)
    bounds[assets] = -np.inf, np.inf
    return linprog(cost, rows, np.zeros(days), total, [1], bounds, method).fun


def _fund(returns: np.ndarray) -> tr.Solution:
    return _certified(tr.games.portfolio(returns, 0.05, 0))


def wide(_: Namespace) -> Iterator[str]:
    """Beside the faster of HiGHS's simplex and interior-point methods."""
    rng, days, assets = np.random.default_rng(0), 250, 6000
    own, market = rng.normal(size=(days, assets)), rng.normal(size=(days, 1))
    sectors = rng.normal(size=(days, 10))[:, rng.integers(10, size=assets)]
    kinds = {
        "heavy tails": simulated_returns(days, assets).values.numpy(),
        "one strong factor": 3e-4 + 0.02 * market * rng.uniform(0.8, 1.2, assets) + 0.005 * own,
        "ten sectors": 3e-4 + 0.01 * (market + sectors + own),
        "no factor": 3e-4 + 0.01 * own,
    }
    for kind, returns in kinds.items():
        peers = (partial(_least_cvar, returns, method) for method in ("highs", "highs-ipm"))
        mine, *theirs = race(partial(_fund, returns), *peers, rounds=2)
        apart_by = abs(_fund(returns).risk["fund1"] / _least_cvar(returns, "highs-ipm") - 1)
        speed = f"{min(theirs) / mine:.2f} times as fast ({mine:.2f} s)"
        yield f"{kind}: {speed}; CVaRs differ by {apart_by:.0e}"


def _solve_days(days: int) -> float:
    returns = simulated_returns(days, 50).values.numpy()
    _ours(returns[:3000, :3], [0.05], 0)
    return timed(lambda: _ours(returns, [0.05], 0))[0]


def _solve_crowd(size: int) -> float:
    game = crowd(size)
    return timed(lambda: _certified(game))[0]


def scale(_: Namespace) -> Iterator[str]:
    (small, _peak), (large, peak) = apart(_solve_days, 100_000), apart(_solve_days, 1_000_000)
    yield f"a million scenarios: {large / small:.1f} times the time of 100,000, in {peak:.2f} GB"
    seconds, peak = apart(_solve_crowd, 1000)
    yield f"1,000 agents: {seconds:.1f} s, in {peak:.2f} GB"
