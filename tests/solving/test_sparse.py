"""Sparse polytopes, against dense algebra and against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import torchrisk as tr
from tests.helpers import certified
from torchrisk.solving.kkt.cholesky import Cholesky, Pattern


@given(st.integers(1, 40), st.floats(0, 0.3), st.integers(0, 99))
def test_the_shared_factorisation_solves_each_matrix(size, filled, seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(3, size, size)) * (random.random((size, size)) < filled)
    matrices = rows @ rows.mT + np.eye(size)
    pattern = Pattern(sparse.csr_array(np.abs(matrices).sum(0)), 3)
    values, (i, j) = np.zeros((pattern.nonzeros, 3)), np.tril(matrices[0]).nonzero()
    values[pattern.where(pattern.place[i], pattern.place[j])] = matrices[:, i, j].T
    right = random.normal(size=(3, size))
    found = Cholesky(pattern, values).solve(right.T[pattern.place.argsort()])[pattern.place].T
    np.testing.assert_allclose(
        found, np.linalg.solve(matrices, right[..., None])[..., 0], atol=1e-9
    )


HOURS = 160
PRICES = np.random.default_rng(0).lognormal(3, 0.3, (8, HOURS))
#: The action is each hour's release, and then the level after it.
BALANCE = sparse.hstack(
    [sparse.eye_array(HOURS), sparse.eye_array(HOURS) - sparse.eye_array(HOURS, k=-1)]
)


class Reservoir(tr.Agent):
    def forward(self, x, others, prices):
        release = x[:HOURS]
        return -prices @ release + (release / 2 + 0.1 * others.sum()[:HOURS]) @ release


def valley(inflows, alpha):
    domains = [tr.Polytope(A_eq=BALANCE, b_eq=inflow, low=0, high=30) for inflow in inflows]
    prices = tr.Scenarios(PRICES)
    return tr.Game([Reservoir(np.zeros(2 * HOURS), d, prices, tr.CVaR(alpha)) for d in domains])


@pytest.fixture(params=[0, 10**9], ids=["shared", "superlu"])
def either_factorisation(request, monkeypatch):
    monkeypatch.setattr("torchrisk.solving.kkt.sparse_leaf._LEAST_A_LEVEL", request.param)
    monkeypatch.setattr("torchrisk.solving.kkt.blocks.dense", None)  # the rows must stay sparse


@pytest.mark.parametrize("alpha", [1, 0.25])
def test_reservoirs_minimise_their_potential(either_factorisation, alpha):
    inflows = np.random.default_rng(1).uniform(2, 12, (3, HOURS))
    found = torch.stack(list(certified(valley(inflows, alpha), tol=1e-8).actions.values()))
    x = cp.Variable((3, 2 * HOURS), nonneg=True)
    release = x[:, :HOURS]
    risks = sum(cp.cvar(-PRICES @ row, 1 - alpha) for row in release)
    potential = risks + 0.45 * cp.sum_squares(release) + 0.05 * cp.sum_squares(cp.sum(release, 0))
    cp.Problem(cp.Minimize(potential), [x @ BALANCE.T == inflows, x <= 30]).solve("CLARABEL")
    np.testing.assert_allclose(found[:, :HOURS], release.value, atol=0.01)


def test_gradients_pass_through_the_sparse_factors(either_factorisation):
    inflows = torch.tensor(np.random.default_rng(1).uniform(2, 12, (2, HOURS)))

    def first_release(factor):
        solution = tr.solve(valley(inflows * factor, 0.25), differentiable=True, tol=1e-9)
        return solution.actions["0"][:HOURS].square().sum()

    factor = torch.ones((), dtype=torch.float64, requires_grad=True)
    first_release(factor).backward()
    difference = (first_release(1.0001) - first_release(0.9999)).item() / 2e-4
    assert factor.grad == pytest.approx(difference, rel=5e-3)
