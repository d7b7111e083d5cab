"""The back ends of the KKT system against a dense solve, the choice among them, and games
that need each.
"""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

import torchrisk as tr
from tests.games.test_routing import grid, write
from tests.helpers import agent, certified
from torchrisk.games.capacity import simulated_hours
from torchrisk.solving.kkt import sparse as sparse_lu
from torchrisk.solving.kkt.analysis import analyse
from torchrisk.solving.kkt.batched import BatchedSchur
from torchrisk.solving.kkt.dense import DenseLU
from torchrisk.solving.kkt.graph import Adjacency
from torchrisk.solving.kkt.iterative import KrylovSchur
from torchrisk.solving.kkt.krylov import Krylov
from torchrisk.solving.kkt.partition import with_border
from torchrisk.solving.kkt.sparse import SparseDirect
from torchrisk.solving.kkt.symmetric import SymmetricLDL
from torchrisk.solving.kkt.system import OffDiagonal, Pattern, TableValues, Values
from torchrisk.solving.kkt.wide import WideSchur, analyse_wide


def with_diagonal(rows, columns, owners, blocks=()):
    everyone = np.arange(len(owners))
    return Pattern(np.r_[everyone, rows], np.r_[everyone, columns], np.asarray(owners), blocks)


@st.composite
def systems(draw, reads_rivals):
    """Agents and a border in a random order, with repeated terms and units of all sizes."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    sizes = draw(st.lists(st.integers(1, 4), min_size=1, max_size=8))
    shared, filled = draw(st.integers(0, 3)), draw(st.sampled_from([0, 0.2, 1]))
    owners = random.permutation(np.r_[np.arange(len(sizes)).repeat(sizes), [-1] * shared])
    owners, size = owners.astype(int), len(owners)
    may_meet = (owners[:, None] == owners) | (owners[:, None] < 0) | (owners < 0) | reads_rivals
    rows, columns = np.nonzero(may_meet & (random.random((size, size)) < filled))
    blocks = [
        np.array([random.choice(np.flatnonzero(owners == a), k) for a in agents])
        for k in draw(st.lists(st.integers(1, 3), max_size=2))
        for agents in [random.integers(len(sizes), size=3)]
    ]
    pattern = with_diagonal(rows, columns, owners, blocks)
    left, right = 10.0 ** random.uniform(-8, 8, (2, size))
    terms = np.r_[random.choice([-8.0, 8.0], size), random.uniform(-0.5, 0.5, len(rows))]
    dense = [
        random.uniform(-0.3, 0.3, (*b.shape, b.shape[1])) / left[b][:, :, None] / right[b][:, None]
        for b in blocks
    ]
    return pattern, Values(terms / left[pattern.rows] / right[pattern.columns], left, right, dense)


def without_units(pattern, values):
    matrix, flat = np.zeros((pattern.size,) * 2), pattern.flat()
    np.add.at(matrix, (flat.rows, flat.columns), values.flat())
    return values.row_scale[:, None] * matrix * values.column_scale


def batched(pattern):
    found = with_border(pattern, Adjacency(pattern), pattern.owners < 0, most_batches=100)
    return BatchedSchur(pattern, found, analyse)


def iterative(pattern):
    return KrylovSchur(pattern, np.zeros(pattern.size, bool), analyse)


BACK_ENDS = [DenseLU, SparseDirect, batched, iterative]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("back_end", BACK_ENDS)
@given(data=st.data(), transposed=st.booleans(), threshold=st.sampled_from([0, 1]))
def test_each_back_end_agrees_with_a_dense_solve(back_end, data, transposed, threshold):
    pattern, values = data.draw(systems(reads_rivals=back_end is not batched))
    matrix, factors = without_units(pattern, values), back_end(pattern).factor(values, threshold)
    before, after = values.row_scale, values.column_scale
    if transposed:
        matrix, before, after = matrix.T, after, before
    for b in np.cos(np.arange(pattern.size)), np.ones(pattern.size), np.zeros(pattern.size):
        found = factors.solve(b / before, transposed)
        np.testing.assert_allclose(found / after, np.linalg.solve(matrix, b), atol=1e-8)
    assert factors.sign() == (0 if back_end is iterative else np.linalg.slogdet(matrix).sign)


def full(matrix):
    rows, columns = np.indices(np.shape(matrix)).reshape(2, -1)
    ones = np.ones(len(matrix))
    return Pattern(rows, columns, np.zeros(len(matrix), int)), Values(np.ravel(matrix), ones, ones)


@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize("matrix", [[[0.0]], [[1.0, 2], [2, 4]]])
def test_a_singular_matrix_has_no_factors(back_end, matrix):
    pattern, values = full(matrix)
    assert back_end(pattern).factor(values) is None


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_diagonal_below_the_threshold_is_no_pivot(back_end):
    pattern, values = full([[1e-12, 1], [1, -1e-12]])
    factors = back_end(pattern).factor(values, 1e-3)
    np.testing.assert_allclose(factors.solve(np.array([0.3, 0.7])), [0.7, 0.3], rtol=1e-10)
    assert factors.sign() <= 0


def test_krylov_steps_get_past_a_rotation_and_reuse_their_basis():
    rotation, products = np.roll(np.eye(20), 1, 0), []
    krylov = Krylov(20)
    for b in np.eye(20)[:3]:
        found = krylov.solve(lambda v: products.append(v) or rotation @ v, b, 1e-12)
        np.testing.assert_allclose(rotation @ found, b, atol=1e-12)
    assert len(products) == 20


def of_graph(ends, size):
    return with_diagonal(*ends, np.arange(size))


def lattice(height, width, wraps=False):
    places = np.arange(height * width).reshape(height, width)
    firsts = np.r_[places[:-1].ravel(), places[:, : width - (not wraps)].ravel()]
    seconds = np.r_[places[1:].ravel(), np.roll(places, -1, 1)[:, : width - (not wraps)].ravel()]
    shuffled = np.random.default_rng(0).permutation(places.size)
    return of_graph((shuffled[firsts], shuffled[seconds]), places.size)


def fleet(agents, k):
    blocks, totals = np.arange(agents * k).reshape(agents, k), agents * k + np.arange(k)
    owners, ends = np.r_[np.arange(agents).repeat(k), [-1] * k], np.tile(totals, agents)
    return with_diagonal(np.r_[blocks.ravel(), ends], np.r_[ends, blocks.ravel()], owners, [blocks])


@pytest.mark.parametrize(
    ("pattern", "back_end"),
    [
        (lambda: lattice(5, 5), DenseLU),
        (lambda: full(np.ones((300, 300)))[0], DenseLU),
        (lambda: lattice(1, 10_000), SparseDirect),
        (lambda: lattice(1, 10_000, wraps=True), SparseDirect),
        (lambda: lattice(100, 100), SparseDirect),
        (
            lambda: of_graph(np.random.default_rng(0).integers(10**4, size=(2, 40_000)), 10**4),
            KrylovSchur,
        ),
        (lambda: fleet(300, 24), BatchedSchur),
        (lambda: fleet(3000, 2), BatchedSchur),
    ],
    ids=["small", "full", "chain", "ring", "grid", "random", "cars", "sellers"],
)
def test_the_pattern_picks_the_back_end(pattern, back_end):
    assert isinstance(analyse(pattern()), back_end)


@pytest.fixture
def krylov_steps(monkeypatch):
    monkeypatch.setattr("torchrisk.solving.kkt.analysis.analyse", iterative)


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


@pytest.mark.parametrize("alpha", [1, 0.25])
def test_reservoirs_minimise_their_potential(alpha):
    inflows = np.random.default_rng(1).uniform(2, 12, (3, HOURS))
    found = torch.stack(list(certified(valley(inflows, alpha), tol=1e-8).actions.values()))
    x = cp.Variable((3, 2 * HOURS), nonneg=True)
    release = x[:, :HOURS]
    risks = sum(cp.cvar(-PRICES @ row, 1 - alpha) for row in release)
    potential = risks + 0.45 * cp.sum_squares(release) + 0.05 * cp.sum_squares(cp.sum(release, 0))
    cp.Problem(cp.Minimize(potential), [x @ BALANCE.T == inflows, x <= 30]).solve("CLARABEL")
    np.testing.assert_allclose(found[:, :HOURS], release.value, atol=0.01)


@pytest.mark.parametrize("is_iterative", [False, True])
def test_gradients_pass_through_sparse_factors_and_krylov_steps(request, is_iterative):
    if is_iterative:
        request.getfixturevalue("krylov_steps")
    inflows = torch.tensor(np.random.default_rng(1).uniform(2, 12, (2, HOURS)))

    def first_release(factor):
        solution = tr.solve(valley(inflows * factor, 0.25), differentiable=True, tol=1e-9)
        return solution.actions["0"][:HOURS].square().sum()

    factor = torch.ones((), dtype=torch.float64, requires_grad=True)
    first_release(factor).backward()
    difference = (first_release(1.0001) - first_release(0.9999)).item() / 2e-4
    assert factor.grad == pytest.approx(difference, rel=5e-3)


RETURNS = 0.01 * np.random.default_rng(0).standard_t(4, (70, 900)) + 0.001


def wide_fund(ridge):
    def cost(weights, others, returns):
        return -returns @ weights + ridge * weights.square().sum()

    return tr.Game([agent(cost, [1 / 900] * 900, tr.Simplex(), tr.Scenarios(RETURNS), 0.2)])


@pytest.mark.parametrize(("ridge", "held"), [(0, range(1, 72)), (3.0, range(500, 901))])
def test_a_wide_fund_is_right_whether_it_holds_few_assets_or_many(ridge, held):
    solution, x = certified(wide_fund(ridge), tol=1e-8), cp.Variable(900, nonneg=True)
    risk = cp.cvar(-RETURNS @ x, 0.8) + ridge * cp.sum_squares(x)
    least = cp.Problem(cp.Minimize(1e3 * risk), [cp.sum(x) == 1]).solve("CLARABEL") / 1e3
    assert solution.risk["0"] == pytest.approx(least, rel=1e-6)
    assert int((solution.actions["0"] > 1e-7).sum()) in held


def test_gradients_of_a_wide_fund_count_all_entries():
    def concentration(ridge):
        weights = tr.solve(wide_fund(ridge), differentiable=True, tol=1e-9).actions["0"]
        return weights.square().sum()

    ridge = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    concentration(ridge).backward()
    difference = (concentration(3.001) - concentration(2.999)).item() / 0.002
    assert ridge.grad == pytest.approx(difference, rel=5e-3)


class Dam(tr.Agent):
    def forward(self, x, others, prices):
        near = {"sum": others.sum, "total": others.total, "graph": others.neighbors}[self.reads]()
        release = x[:HOURS]
        return -prices @ (release * (1 - 0.002 * near[:HOURS])) + release @ release / 2


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("reads", "alpha", "is_limited"),
    [("sum", 1, True), ("total", 0.25, False), ("graph", 0.25, True)],
)
def test_krylov_steps_find_the_equilibrium_that_factors_do(request, reads, alpha, is_limited):
    dams = []
    for inflow in np.random.default_rng(1).uniform(2, 12, (4, HOURS)):
        domain = tr.Polytope(A_eq=BALANCE, b_eq=inflow, low=0, high=30)
        dams.append(Dam(np.zeros(2 * HOURS), domain, tr.Scenarios(PRICES), tr.CVaR(alpha)))
        dams[-1].reads = reads
    limit = (lambda x: sum(x.values())[:5] - 15) if is_limited else None
    game = tr.Game(dams, limit, graph=np.triu(np.arange(16.0).reshape(4, 4), 1) / 10)
    factored = certified(game).actions
    request.getfixturevalue("krylov_steps")
    found = certified(game, tol=1e-9).actions
    torch.testing.assert_close(dict(found), dict(factored), rtol=0, atol=1e-4)


@pytest.mark.slow
def test_krylov_steps_route_many_origins(request, tmp_path):
    game = tr.games.routing(*write(tmp_path, *grid(6, 18)))
    flows = sum(certified(game).actions.values())
    request.getfixturevalue("krylov_steps")
    torch.testing.assert_close(sum(certified(game).actions.values()), flows, rtol=0, atol=1)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("game", "words"),
    [
        (lambda: tr.games.charging(100, population=True), "100 dense blocks"),
        (lambda: tr.games.capacity(simulated_hours(100)), "2,400 dense blocks"),
    ],
    ids=["cars", "hours"],
)
def test_like_agents_and_hours_are_batched(capsys, game, words):
    certified(game(), verbose=True)
    assert words in "".join(capsys.readouterr())


@given(st.integers(0, 2**32), st.integers(1, 3), st.booleans())
def test_wide_tables_agree_with_a_dense_solve(seed, agents, transposed):
    """Each agent has 60 weights and 4 scenarios, and each asset ties the agents' weights."""
    random = np.random.default_rng(seed)
    weights = np.arange(agents * 60).reshape(agents, 60)
    scenarios = weights.size + np.arange(agents * 4).reshape(agents, 4)
    rows, columns = np.broadcast_arrays(weights[:, None], weights)
    owners = np.r_[np.arange(agents).repeat(60), np.arange(agents).repeat(4)]
    pattern = with_diagonal(rows.ravel(), columns.ravel(), owners)
    pattern = pattern._replace(tables=list(map(OffDiagonal, scenarios, weights)))
    terms = np.r_[random.uniform(3, 9, len(owners)), random.uniform(-0.5, 0.5, rows.size)]
    tables = [
        TableValues(random.normal(size=(4, 60)), -random.random(4), random.normal(size=60))
        for _ in range(agents)
    ]
    values = Values(terms, *np.ones((2, len(owners))), tables=tables)
    system, matrix = analyse_wide(pattern, analyse), without_units(pattern, values)
    factors, b = system.factor(values), random.normal(size=len(owners))
    assert isinstance(system, WideSchur) and factors.sign() == np.linalg.slogdet(matrix).sign
    expected = np.linalg.solve(matrix.T if transposed else matrix, b)
    np.testing.assert_allclose(factors.solve(b, transposed), expected, atol=1e-9)


@pytest.mark.parametrize("threshold", [0, 1])
def test_leaves_are_eliminated_without_changing_the_solution(monkeypatch, threshold):
    found, find = [], sparse_lu.find_leaves
    monkeypatch.setattr(sparse_lu, "find_leaves", lambda *a: found.append(find(*a)) or found[-1])
    monkeypatch.setattr(SymmetricLDL, "factor", lambda *_: None)  # any tree is symmetric, if scaled
    # A binary tree, in which each unknown but the first has a parent.
    children, random = np.arange(1, 1200), np.random.default_rng(0)
    parents = (children - 1) // 2
    pattern = of_graph((np.r_[children, parents], np.r_[parents, children]), 1200)
    terms = np.r_[random.choice([-4.0, 4.0], 1200), random.uniform(-1, 1, 2 * 1199)]
    values = Values(terms, *np.ones((2, 1200)))
    system, matrix, b = SparseDirect(pattern), without_units(pattern, values), random.random(1200)
    for _ in range(2):  # the first factorisation finds the leaves
        factors = system.factor(values, threshold)
        np.testing.assert_allclose(matrix @ factors.solve(b), b, atol=1e-10)
        np.testing.assert_allclose(matrix.T @ factors.solve(b, True), b, atol=1e-10)
        assert factors.sign() == np.linalg.slogdet(matrix).sign
    assert found[0].any()


@given(st.integers(0, 10**6), st.sampled_from([0, 0.2]), st.sampled_from([0, 0.2]))
def test_a_matrix_that_scales_make_symmetric_gets_ldl_factors(seed, lone_rows, lone_columns):
    random, size = np.random.default_rng(seed), 12
    links = np.triu(random.random((size, size)) < 0.3)
    rows, columns = np.nonzero(links | links.T | np.eye(size, dtype=bool))
    ldl, earlier = SymmetricLDL(rows, columns, size), []
    for _ in range(2):
        half = links * random.uniform(-1, 1, links.shape)
        matrix = (half + half.T) * (random.random((size, 1)) >= lone_rows)
        matrix *= random.random(size) >= lone_columns
        np.fill_diagonal(matrix, random.choice([-9, 9], size))
        matrix *= random.choice([-1, 1], (size, 1)) * 10 ** random.uniform(-3, 3, (size, 1))
        earlier.append((matrix, ldl.factor(matrix[rows, columns])))
    for matrix, factors in earlier:
        b = random.random(size)
        np.testing.assert_allclose(factors.solve(b), np.linalg.solve(matrix, b), 1e-8, 1e-10)
        np.testing.assert_allclose(
            factors.solve(b, True), np.linalg.solve(matrix.T, b), 1e-8, 1e-10
        )
        assert factors.sign() == np.linalg.slogdet(matrix).sign


def test_a_rotation_among_three_has_no_ldl_factors():
    matrix, (rows, columns) = np.array([4.0, 1, 2, 2, 4, 1, 1, 2, 4]), np.indices((3, 3))
    assert SymmetricLDL(rows.ravel(), columns.ravel(), 3).factor(matrix) is None


def test_a_solve_gives_the_blas_threads_back():
    with threadpool_limits(2):
        before = threadpool_info()
        certified(tr.games.cournot())
        assert threadpool_info() == before


def test_a_negative_diagonal_is_pivoted_unless_the_matrix_is_definite():
    pattern, terms = with_diagonal([0, 1], [1, 0], [0, 0]), np.array([-1e-17, -1e-17, 1, 1])
    factors = SparseDirect(pattern).factor(Values(terms, np.ones(2), np.ones(2)), threshold=0.1)
    np.testing.assert_allclose(factors.solve(np.array([1.0, 2])), [2, 1])
