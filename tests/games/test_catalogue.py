"""Each game against a reference that shares no code with the library."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import fsolve

import torchrisk as tr
from tests.helpers import COURNOT, flat, funds_by_cvxpy


def solved(game, **options):
    solution = tr.solve(game, **options)
    assert solution.certified, solution.message
    return flat(solution.actions)


def test_the_papers_game():
    assert list(tr.games.cournot().equilibrium.values()) == pytest.approx(COURNOT, abs=1e-14)


@pytest.mark.parametrize("demand", [[2.0], [2.0, 1.4, 2.5]])
def test_cournot_with_markets_and_capacities(demand):
    alphas, caps, costs = np.array([0.01, 0.5, 1.0]), [1, 0.9, 0.3], np.array([0.9, 0.2, 0.1])
    game = tr.games.cournot(alphas, capacity=caps, demand=demand, unit_cost=costs)
    x = cp.Variable((3, len(demand)), nonneg=True)
    margins = np.array(demand) - (costs + 1 - alphas / 2)[:, None]
    potential = (cp.sum_squares(x) + cp.sum_squares(cp.sum(x, 0))) / 2 - cp.sum(
        cp.multiply(margins, x)
    )
    cp.Problem(cp.Minimize(potential), [cp.sum(x, 1) <= caps]).solve("CLARABEL")
    np.testing.assert_allclose(solved(game), x.value.ravel(), atol=1e-4)
    if len(demand) == 1:
        np.testing.assert_allclose(list(game.equilibrium.values()), x.value.ravel(), atol=1e-6)


def test_portfolio():
    game = tr.games.portfolio()
    expected = funds_by_cvxpy(game["fund1"].noise.values.numpy(), (0.05, 0.2, 0.5), 0.005)
    np.testing.assert_allclose(solved(game, tol=1e-8), expected, atol=1e-4)


def test_kelly():
    worth = 10 * np.array([0.6, 0.8, 1.0])  # the mean of the lowest alpha of U(0, 20)
    expected = fsolve(lambda b: worth * (b.sum() + 0.5 - b) - (b.sum() + 0.5) ** 2, [1, 2, 2])
    np.testing.assert_allclose(solved(tr.games.kelly()), expected, atol=1e-3)


def test_wind():
    alphas = np.array([0.1, 0.3, 1.0])

    def slopes(bids):
        short = np.minimum(1 - (1 - (bids / 100) ** 2) ** 3, alphas) / alphas
        return 0.1 * (bids + bids.sum()) - 60 + 80 * short + 20 * (1 - short)

    np.testing.assert_allclose(solved(tr.games.wind()), fsolve(slopes, [10, 20, 40]), atol=0.02)
    sure = tr.games.wind([[0.1, 0.2, 0.3]])
    np.testing.assert_allclose(solved(sure), [10, 20, 30], atol=1e-3)


def test_river_basin():
    solution = tr.solve(tr.games.river_basin())
    assert solution.certified
    np.testing.assert_allclose(flat(solution.actions), [21.14480, 16.02785, 2.72596], atol=1e-4)
    np.testing.assert_allclose(solution.multipliers, [0.57436, 0], atol=1e-5)


def test_different_starts_end_at_different_points_of_the_line():
    games = [tr.games.line_of_equilibria(start=start, b=2) for start in [(0.3, 0.9), (0.8, 0.5)]]
    ends = [
        flat(tr.learn(g, tr.FirstOrder(0.02), episodes=500, sampling="sobol").actions)
        for g in games
    ]
    np.testing.assert_allclose(np.sum(ends, 1), 1, atol=0.01)
    assert ends[1][0] - ends[0][0] > 0.2
    assert solved(games[0]).sum() == pytest.approx(1, abs=1e-3)
