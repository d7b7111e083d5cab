"""The final check against wrong answers, with and without recourse."""

import math
from dataclasses import replace

import numpy as np
import pytest

import torchrisk as tr
from tests.helpers import agent, limited, solver_of
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.form.weights import NodeWeights

ROWS = tr.Scenarios([0.0, 1.0, 2.0, 3.0])


def with_an_equality():
    """The answer is (1, 2), at a price of 4."""
    first = limited(
        lambda x, o, xi: (x - xi).abs() + x * x, lambda x, o, xi: x - 1, noise=ROWS, risk=0.5
    )
    second = agent(lambda x, o, xi: x * x, 0, tr.Box(0, 9), None)
    return tr.Game([first, second], equalities=lambda x: 3 - x["0"] - x["1"])


def with_a_market():
    """Each row's output and price are its load. The first two rows are in the tail."""
    plant = agent(
        lambda x, o, xi: x * x / 2 - o["price"] * x, tr.Recourse(0.0), tr.Box(0, 9), ROWS, 0.5
    )
    price = tr.Market(lambda o, xi: 1 + xi - o.sum(), tr.Recourse(0.0), tr.Box(0, 9), ROWS)
    return tr.Game({"plant": plant, "price": price}, common_noise=True)


def checker(game):
    """The search's answer, and whether the check passes that with some fields replaced."""
    right = solver_of(game).best(None).verdict

    def passes(**changes):
        answer = right.answer._replace(**changes)
        with np.errstate(all="ignore"):
            return Certificate(right.form, NodeWeights(right.form), answer, 1e-6).converged

    assert passes()
    return right.answer, passes


@pytest.mark.parametrize("x", [[math.nan, 2], [0.9, 2.1], [1.001, 1.999], [1, 2.001], [-0.1, 3.1]])
def test_wrong_actions(x):
    answer, passes = checker(with_an_equality())
    assert answer.z[:2] == pytest.approx([1, 2])
    assert not passes(z=np.r_[x, answer.z[2:]])


@pytest.mark.parametrize("factor", [math.nan, 1.01, -1, 0])
def test_wrong_multipliers(factor):
    answer, passes = checker(with_an_equality())
    assert not passes(multipliers=factor * answer.multipliers)


@pytest.mark.parametrize("shares", [[0, 0, 0, 0], [1, 1, 0, 0], [1, 1, 1, 1]])
def test_wrong_weights_of_a_tail(shares):
    def cost(x, others, xi):
        return (x - xi) ** 2 + xi

    _, passes = checker(tr.Game([agent(cost, 0.0, tr.Box(-9, 9), ROWS, 0.5)]))
    assert not passes(shares=[np.array([shares], float)])


@pytest.mark.parametrize("row", range(4))
@pytest.mark.parametrize("moved", ["output", "price", "both"])
def test_one_wrong_row_whatever_its_weight(row, moved):
    answer, passes = checker(with_a_market())
    assert np.sort(answer.z[:8].reshape(2, 4)).ravel() == pytest.approx([1, 2, 3, 4] * 2)
    z = answer.z.copy()
    z[row] += 0.01 * (moved != "price")
    z[4 + row] += 0.01 * (moved != "output")
    assert not passes(z=z)


@pytest.mark.parametrize("missed_by", [1e-8, 1e-7, 1e-5])
def test_an_iterate_that_just_misses_its_polytope_is_projected(missed_by):
    domain = tr.Polytope(A_eq=[[1.0, 1.0]], b_eq=[1.0], low=0, high=1)
    game = tr.Game([agent(lambda x, o, xi: x[0] ** 2 + 3 * x[1] ** 2, [0.5, 0.5], domain, None)])
    solver = solver_of(game)
    right = solver.best(None).iterate
    iterate = replace(right, z=right.z + missed_by)
    assert not solver.search.checked(iterate).verdict.is_feasible
    verdict = solver.search.checked(iterate, may_project=True).verdict
    assert verdict.is_complete
    assert verdict.x.tolist() == pytest.approx([0.75, 0.25], abs=1e-9)
