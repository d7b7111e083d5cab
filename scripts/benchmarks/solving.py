"""`solve` against CVXPY with Clarabel, set-up included on both sides."""

from argparse import Namespace
from collections.abc import Iterator, Sequence

import numpy as np

import torchrisk as tr
from benchmarks.learning import crowd
from benchmarks.measure import apart, timed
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
    solution = tr.solve(tr.games.portfolio(returns, alphas, crowding))
    assert solution.certified, solution.message
    return [w.numpy() for w in solution.actions.values()]


def _compare(returns: np.ndarray, alphas: Sequence[float], crowding: float) -> str:
    for solver in (_ours, clarabel):  # imports are no part of either time
        solver(returns[:3000, :3], alphas, crowding)
    ours, found = timed(lambda: _ours(returns, alphas, crowding))
    theirs, reference = timed(lambda: clarabel(returns, alphas, crowding))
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
    return f"{theirs / ours:.1f} times as fast ({ours:.2f} s); CVaRs differ by {apart_by:.0e}"


def one_fund(_: Namespace) -> Iterator[str]:
    for days in (40_000, 100_000):
        returns = simulated_returns(days, 50).values.numpy()
        yield f"{days:,} scenarios: {_compare(returns, [0.05], 0)}"


def three_funds(args: Namespace) -> Iterator[str]:
    table = tr.read_scenarios(args.data, prices=True) if args.data else simulated_returns(8000, 20)
    yield _compare(table.values.numpy(), [0.05, 0.2, 0.5], 0.005)


def _solve_days(days: int) -> float:
    returns = simulated_returns(days, 50).values.numpy()
    _ours(returns[:3000, :3], [0.05], 0)
    return timed(lambda: _ours(returns, [0.05], 0))[0]


def _solve_crowd(size: int) -> float:
    game = crowd(size)
    seconds, solution = timed(lambda: tr.solve(game))
    assert solution.certified, solution.message
    return seconds


def scale(_: Namespace) -> Iterator[str]:
    (small, _peak), (large, peak) = apart(_solve_days, 100_000), apart(_solve_days, 1_000_000)
    yield f"a million scenarios: {large / small:.1f} times the time of 100,000, in {peak:.2f} GB"
    seconds, peak = apart(_solve_crowd, 1000)
    yield f"1,000 agents: {seconds:.1f} s, in {peak:.2f} GB"
