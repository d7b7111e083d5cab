"""Long actions, whose Newton steps work on the entries in use."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse

import torchrisk as tr
from tests.games.test_routing import grid, write
from tests.helpers import agent, certified
from tests.solving.test_sparse import BALANCE, HOURS, PRICES
from torchrisk.solving.kkt import sparse_leaf, used_entries
from torchrisk.solving.kkt.schur import SchurComplement
from torchrisk.solving.kkt.wide_leaf import WideLeaf

RETURNS = 0.01 * np.random.default_rng(0).standard_t(4, (70, 900)) + 0.001


def wide_fund(ridge):
    def cost(weights, others, returns):
        return -returns @ weights + ridge * weights.square().sum()

    return tr.Game([agent(cost, [1 / 900] * 900, tr.Simplex(), tr.Scenarios(RETURNS), 0.2)])


@pytest.mark.parametrize(("ridge", "held"), [(0, range(1, 72)), (3.0, range(500, 901))])
def test_a_wide_fund_is_right_whether_it_holds_few_assets_or_many(monkeypatch, ridge, held):
    errors, restrict = [], WideLeaf._from_used_entries

    def noted(*args):
        factors, error = restrict(*args)
        errors.append(error)
        return factors, error

    monkeypatch.setattr(WideLeaf, "_from_used_entries", noted)
    solution, x = certified(wide_fund(ridge), tol=1e-8), cp.Variable(900, nonneg=True)
    risk = cp.cvar(-RETURNS @ x, 0.8) + ridge * cp.sum_squares(x)
    least = cp.Problem(cp.Minimize(1e3 * risk), [cp.sum(x) == 1]).solve("CLARABEL") / 1e3
    assert solution.risk["0"] == pytest.approx(least, rel=1e-6)
    assert int((solution.actions["0"] > 1e-7).sum()) in held
    assert (errors[-1] < 1e-4) == (ridge == 0)


def test_gradients_of_a_wide_fund_count_all_entries():
    def concentration(ridge):
        weights = tr.solve(wide_fund(ridge), differentiable=True, tol=1e-9).actions["0"]
        return weights.square().sum()

    ridge = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    concentration(ridge).backward()
    difference = (concentration(3.001) - concentration(2.999)).item() / 0.002
    assert ridge.grad == pytest.approx(difference, rel=5e-3)


def test_only_the_links_of_parallel_routes_can_move():
    # From node 0, a road leads to 1, two routes go on to 3, and a spur to 4. The rest is unused.
    links = [(0, 1), (1, 2), (2, 3), (1, 3), (3, 4), (0, 4), *[(4, 0)] * 14]
    arrivals = np.zeros((5, len(links)))
    for k, ends in enumerate(links):
        arrivals[ends, k] = -1, 1
    rows, curvatures = sparse.csc_array(arrivals), np.where(np.arange(20) < 5, 1e-6, 1e6)
    equalities = np.full(5, 1e12)
    assert used_entries.movable_entries(rows, curvatures, equalities).tolist() == [1, 2, 3]
    curvatures[3] = 1e6
    assert used_entries.movable_entries(rows, curvatures, equalities) is None
    # With slack at both of its ends, the one route left can carry more or less.
    equalities[[0, 4]] = 1e-6
    assert used_entries.movable_entries(rows, curvatures, equalities).tolist() == [0, 1, 2, 4]


class Dam(tr.Agent):
    def forward(self, x, others, prices):
        near = {"sum": others.sum, "total": others.total, "graph": others.neighbors}[self.reads]()
        release = x[:HOURS]
        return -prices @ (release * (1 - 0.002 * near[:HOURS])) + release @ release / 2


@pytest.mark.parametrize(
    ("reads", "alpha", "is_limited"),
    [("sum", 1, True), ("total", 0.25, False), ("graph", 0.25, True)],
)
def test_with_all_entries_the_restricted_complement_is_the_whole(
    monkeypatch, reads, alpha, is_limited
):
    dams = []
    for inflow in np.random.default_rng(1).uniform(2, 12, (4, HOURS)):
        domain = tr.Polytope(A_eq=BALANCE, b_eq=inflow, low=0, high=30)
        dams.append(Dam(np.zeros(2 * HOURS), domain, tr.Scenarios(PRICES), tr.CVaR(alpha)))
        dams[-1].reads = reads
    limit = (lambda x: sum(x.values())[:5] - 25) if is_limited else None
    game = tr.Game(dams, limit, graph=np.triu(np.arange(16.0).reshape(4, 4), 1) / 10)
    monkeypatch.setattr(sparse_leaf, "movable_entries", lambda rows, *_: np.arange(rows.shape[1]))
    monkeypatch.setattr(used_entries, "_NEGLIGIBLE", 0)
    products = []

    def compare(self, right, tol):
        restricted = self._preconditioner.__self__
        products.extend(
            [restricted._product(right / self._sizes), self._scaled(right / self._sizes)]
        )
        raise KeyboardInterrupt

    monkeypatch.setattr(SchurComplement, "_solve_complement", compare)
    with pytest.raises(KeyboardInterrupt):
        tr.solve(game)
    torch.testing.assert_close(*products, rtol=0, atol=1e-8 * float(products[1].abs().max()))


@pytest.mark.slow
def test_the_used_links_save_products_with_all_links(monkeypatch, tmp_path):
    game = tr.games.routing(*write(tmp_path, *grid(13, 12)))
    products, scaled = [], SchurComplement._scaled
    monkeypatch.setattr(SchurComplement, "_scaled", lambda *a: products.append(0) or scaled(*a))
    flows, with_used = sum(certified(game).actions.values()), len(products)
    monkeypatch.setattr(SchurComplement, "_preconditioner", staticmethod(lambda _: None))
    torch.testing.assert_close(flows, sum(certified(game).actions.values()), rtol=0, atol=1)
    assert with_used < (len(products) - with_used) / 2
