import copy
import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

import torchrisk as tr
from tests.helpers import agent, flat


def random_rows(seed):
    """With a repeated equality, and two inequalities that together are one more."""
    rng = np.random.default_rng(seed)
    d = rng.integers(3, 8)
    inside, a, e = rng.normal(size=d), rng.normal(size=(d + 2, d)), rng.normal(size=(1, d))
    a, slack = np.vstack([a, -a[:1]]), np.r_[0, rng.random(d + 1), 0]
    e = np.vstack([e, 2 * e])
    return a, a @ inside + slack, e, e @ inside, inside.min() - 1, inside.max() + 1


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1e-5, 1, 1e6]))
def test_against_other_solvers(seed, unit):
    a, b, e, f, low, high = random_rows(seed)
    domain = tr.Polytope(a, unit * b, sparse.csr_array(e), unit * f, unit * low, unit * high)
    z, y = 3 * np.random.default_rng(seed).normal(size=a.shape[1]), cp.Variable(a.shape[1])
    rules = [a @ y <= b, e @ y == f, y >= low, y <= high]
    cp.Problem(cp.Minimize(cp.sum_squares(y - z)), rules).solve("HIGHS")
    np.testing.assert_allclose(domain.project(unit * z) / unit, y.value, atol=1e-5)
    least = linprog(z, a, b, e, f, (low, high)).fun
    assert z @ domain.linear_minimizer(z).numpy() / unit == pytest.approx(least, abs=1e-7)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bounded", [True, False])
def test_solving_in_one(seed, bounded):
    a, b, e, f, *ends = random_rows(seed)
    rows = np.random.default_rng(seed).normal(size=(30, a.shape[1]))
    domain = tr.Polytope(a, b, e, f, *ends[: 2 * bounded])
    game = tr.Game(
        [agent(lambda x, o, xi: xi @ x + x @ x / 4, 0 * rows[0], domain, tr.Scenarios(rows))]
    )
    solution, y = tr.solve(game), cp.Variable(a.shape[1])
    rules = [a @ y <= b, e @ y == f] + [y >= ends[0], y <= ends[1]] * bounded
    risk = cp.sum_largest(rows @ y, 15) / 15 + cp.sum_squares(y) / 4
    least = cp.Problem(cp.Minimize(risk), rules).solve("CLARABEL")
    assert solution.certified, solution.message
    assert solution.risk["0"] == pytest.approx(least, abs=1e-5)
    y.value = game["0"].action.detach().numpy()
    gap = tr.nash_gap(game, {"0": y.value})["0"]
    assert gap == pytest.approx(risk.value - least, rel=0.01, abs=1e-6)


def triangle():
    domain, noise = tr.Polytope([[1, 2]], [2], low=0), tr.Scenarios([[1.9, 2.1], [2.1, 1.9]])
    return tr.Game([agent(lambda x, o, xi: (x - xi).square().sum(-1), [5, -5], domain, noise, 1)])


@pytest.mark.parametrize(
    "learner", [tr.FirstOrder(), tr.Streaming(), tr.ZerothOrderMomentum(0.05, 0.02)], ids=repr
)
def test_learning_in_one(learner):
    run = tr.learn(triangle(), learner, episodes=150)
    if not isinstance(learner, tr.ZerothOrderMomentum):
        np.testing.assert_allclose(run.actions["0"][0], [1.2, 0.4], atol=0.05)
    assert (run.trajectory["0"].numpy() @ [1, 2]).max() <= 2 + 1e-12


@pytest.mark.slow
def test_a_plain_loop_and_copies():
    game = triangle()
    np.testing.assert_allclose(game["0"].action.detach(), [2, 0], atol=1e-9)
    optimizer = tr.ProjectedSGD(game.param_groups(), lr=0.3)
    for _ in range(30):
        optimizer.zero_grad()
        tr.TailLoss(game["0"])(game.others("0"), game["0"].noise.values).backward()
        optimizer.step()
    np.testing.assert_allclose(game["0"].action.detach(), [1.2, 0.4], atol=1e-8)
    for again in (copy.deepcopy(game["0"].domain), pickle.loads(pickle.dumps(game["0"].domain))):
        np.testing.assert_allclose(again.project([2, 2]), [1.2, 0.4], atol=1e-9)
    assert tr.check(game, points=2).convexity.passed


def test_agents_in_different_kinds_of_domain():
    domains = tr.Polytope([[1, 1]], [1]), tr.Polytope(A_eq=[[1, -1]], b_eq=[1]), tr.Ball(1)
    kind = type(agent(lambda x, o, xi: (x - 1).square().sum()))
    solution = tr.solve(tr.Game([kind([0, 0], domain) for domain in domains]))
    assert solution.certified, solution.message
    np.testing.assert_allclose(
        flat(solution.actions), [0.5, 0.5, 1.5, 0.5, 0.5**0.5, 0.5**0.5], atol=1e-5
    )


def test_labels_and_sparse_tensors():
    rows = pd.DataFrame({"b": [1.0], "a": [0.0]})
    noise = tr.Scenarios(pd.DataFrame({"a": [3.0], "b": [3.0]}))
    for domain in (tr.Polytope(rows, [1]), tr.Polytope(torch.tensor([[0.0, 1]]).to_sparse(), [1])):
        game = tr.Game([agent(lambda x, o, xi: (x - xi).square().sum(-1), [0, 0], domain, noise)])
        np.testing.assert_allclose(tr.solve(game).actions["0"], [3, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[1, 0], [0, 1], [-1, 0]], [0, 5, -1]), r"empty.*A_ub\[0\], A_ub\[2\]$"),
        ((None, None, [[1, 1]], [3], 0, 1), r"empty.*A_eq\[0\] within low and high"),
        (([[0, 0]], [-1]), r"empty.*A_ub\[0\]"),
        (([[1, 1]], [1, 2]), "shape"),
        (([[1, 1]],), "together"),
        (([[1, np.nan]], [1]), "row 0.*NaN"),
        (([[1, 1]], [np.nan]), "row 0.*NaN"),
        (([[1, 1]], [1], [[1, 1, 1]], [1]), "2 columns and A_eq 3"),
        (([[1, 1]], [1], None, None, [0, 0, 0]), "shape"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.Polytope(*arguments)


def test_an_action_of_another_size():
    with pytest.raises(tr.TorchriskError, match="agent '0'.*2 columns.*3 entries"):
        tr.Game([agent(lambda x, o, xi: x.sum(), [0, 0, 0], tr.Polytope([[1, 1]], [1]), None)])


@pytest.mark.parametrize("high", [1e5, 1e12])
def test_a_far_bound_does_not_change_the_projection(high):
    x = torch.tensor(np.random.default_rng(0).normal(size=300)) / 10
    found = tr.Polytope(A_eq=np.ones((1, 300)), b_eq=[1], low=0, high=high).project(x)
    np.testing.assert_allclose(found, tr.Simplex().project(x), atol=1e-9)


def test_a_far_bound_does_not_hide_that_it_is_empty():
    with pytest.raises(tr.TorchriskError, match=r"empty.*A_ub\[0\], A_ub\[1\]"):
        tr.Polytope([[1, 1, 0], [-1, -1, 0]], [1, -1.1], low=0, high=1e9)


@given(st.integers(0, 10**6))
@example(141)
@example(457)
def test_projections_meet_the_rows_in_any_units(seed):
    rng = np.random.default_rng(seed)
    rows, inner = rng.normal(size=(5, 4)), rng.random(4)
    ends, unit = rows @ inner + [0, *rng.random(4)], 10 ** rng.uniform(-3, 6, 4)
    factors = 10 ** rng.uniform(-6, 6, 5)
    a, b = rows / unit * factors[:, None], ends * factors
    domain = tr.Polytope(a[1:], b[1:], a[:1], b[:1], 0, 1e9)
    for x in (np.zeros(4), unit * rng.normal(size=4)):
        y = domain.project(torch.tensor(x)).numpy()
        missed = rows @ (y / unit) - ends
        assert max(abs(missed[0]), *missed) < 1e-9 * (1 + np.abs(y / unit).max())
        assert np.linalg.norm(y - x) <= np.linalg.norm(unit * inner - x) + 1e-4 * unit.max()


@pytest.mark.parametrize("seed", range(4))
def test_remembered_active_sets_change_no_digit(seed):
    from torchrisk.domains.active_sets import ActiveSets

    rng = np.random.default_rng(seed)
    rows = np.round(rng.normal(size=(6, 4)))  # whole numbers make some vertices degenerate
    domain = tr.Polytope(rows, np.ones(6), *[[[1, 1, 0, 0]], [0.5]] * (seed % 2), low=-1, high=1)
    systems = [domain._system((4,))]
    remembering = ActiveSets(systems)
    for points in rng.normal(0, 0.3, (25, 3, 1, 4)).cumsum(0):
        projected = remembering.project(points)
        assert np.array_equal(projected, ActiveSets(systems).project(points))
        np.testing.assert_allclose(projected, domain.project(torch.from_numpy(points)), atol=1e-10)
