import itertools
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import torchrisk as tr

LOW, HIGH = np.array([-0.2, 0.0, 0.1, 0.3]), np.array([0.5, 0.4, 2.0, 0.3])
DOMAINS = [
    tr.Box(LOW, HIGH),
    tr.Ball(1.5, LOW),
    tr.Simplex(),
    tr.Simplex(1.2, LOW, HIGH),
    tr.Budget(2.0),
    tr.Budget(1.2, LOW, HIGH),
]
each = pytest.mark.parametrize("domain", DOMAINS, ids=repr)
entries = st.one_of(st.floats(-3, 3), st.floats(-1e4, 1e4), st.sampled_from([0.0, 0.5]))
points = st.lists(entries, min_size=4, max_size=4).map(
    lambda v: torch.tensor(v, dtype=torch.float64)
)


def inside(domain, x):
    if isinstance(domain, tr.Ball):
        return (x - domain.center).norm() <= domain.radius + 1e-9
    excess = x.sum() - getattr(domain, "total", np.inf)
    excess = excess.abs() if isinstance(domain, tr.Simplex) else excess
    return excess <= 1e-9 and (x >= domain.low).all() and (x <= domain.high).all()


@pytest.mark.quick_cases(1)
@each
@given(x=points, y=points)
def test_projection(domain, x, y):
    p, q = domain.project(torch.stack([x, y]))
    assert inside(domain, p)
    assert torch.allclose(domain.project(p), p, atol=1e-9)
    assert (p - q).norm() <= (x - y).norm() + 1e-9
    assert (x - p) @ (domain.linear_minimizer(p - x) - p) <= 1e-8 * (1 + x.norm())
    assert (p - q).norm() <= domain.diameter((4,)) + 1e-9


@pytest.mark.parametrize("domain", [d for d in DOMAINS if not isinstance(d, tr.Ball)], ids=repr)
def test_linear_minimizer_against_a_linear_program(domain):
    rule = {}
    if not isinstance(domain, tr.Box):
        kind = "eq" if isinstance(domain, tr.Simplex) else "ub"
        rule = {f"A_{kind}": np.ones((1, 4)), f"b_{kind}": [domain.total]}
    bounds = np.stack([domain.low.expand(4), domain.high.expand(4)], 1)
    for g in np.random.default_rng(0).normal(size=(10, 4)):
        y = domain.linear_minimizer(g)
        assert inside(domain, y)
        assert g @ y.numpy() == pytest.approx(linprog(g, bounds=bounds, **rule).fun)


def test_diameters_are_exact_for_plain_domains():
    for domain in (tr.Simplex(2), tr.Budget(2), tr.Simplex(high=0.4), tr.Box(-1, 2)):
        orders = torch.tensor(list(itertools.permutations([-2.0, -1, 1, 2])))
        corners = domain.linear_minimizer(
            torch.cat([orders, torch.ones(1, 4), -torch.ones(1, 4)]).double()
        )
        assert domain.diameter((4,)) == pytest.approx(torch.cdist(corners, corners).max().item())
    assert tr.Simplex().diameter() == pytest.approx(2**0.5)
    assert tr.Box(0, np.inf).diameter() == np.inf


@pytest.mark.parametrize(
    "make",
    [
        lambda: tr.Box(1, 0),
        lambda: tr.Ball(-1),
        lambda: tr.Simplex(1, [0.6, 0.6]),
        lambda: tr.Simplex(high=0.2).project(torch.zeros(3)),
        lambda: tr.Budget(-1).project(torch.zeros(3)),
    ],
)
def test_empty_domains(make):
    with pytest.raises(tr.TorchriskError, match="empty"):
        make()


def exact_projection(x, low, high, total):
    """In fractions: the sum is linear in the shift between its bends."""
    x, low, high, total = ([Fraction(v) for v in x], *map(Fraction, (low, high, total)))

    def at(shift):
        return [min(max(v - shift, low), high) for v in x]

    bends = sorted(v - bound for v in x for bound in (low, high))
    a, b = next(pair for pair in pairwise(bends) if sum(at(pair[1])) < total)
    return [float(v) for v in at(a + (b - a) * (sum(at(a)) - total) / (sum(at(a)) - sum(at(b))))]


@given(
    st.lists(
        st.tuples(st.floats(-1, 1), st.sampled_from([0, 0, 3, 7, 17, 30])), min_size=3, max_size=6
    ),
    st.sampled_from([0, -0.5, -1e7]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_projections_at_any_magnitude(entries, low, dtype):
    x = torch.tensor([v * 10.0**power for v, power in entries], dtype=dtype)
    expected = exact_projection(x.tolist(), low, 0.6, 1)
    found = tr.Simplex(1, low, 0.6).project(x)
    np.testing.assert_allclose(found, expected, atol=300 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(("size", "dtype"), [(1e7, torch.float32), (1e17, torch.float64)])
def test_one_huge_entry(size, dtype):
    x = torch.tensor([size, 0.5, 0.3], dtype=dtype)
    for domain in (tr.Simplex(high=0.6), tr.Budget(1, high=0.6)):
        np.testing.assert_allclose(domain.project(x), [0.6, 0.3, 0.1], atol=1e-6)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_a_ball_at_any_magnitude(size):
    np.testing.assert_allclose(tr.Ball(size).project([3e99 * size, 4e99 * size]) / size, [0.6, 0.8])


class Greedy(tr.Agent):
    def forward(self, x, others, xi):
        return -2 * x[0] - x[1]


def capped():
    return tr.Polytope([[1, 1]], [1], low=0, high=0.8)


@pytest.mark.parametrize(
    ("make", "change", "expected"),
    [
        (capped, lambda d: d.b_ub.__setitem__(0, 0.5), [0.5, 0]),
        (capped, lambda d: d.A_ub.data.__imul__(2), [0.5, 0]),
        (capped, lambda d: d.high.fill_(0.3), [0.3, 0.3]),
        (capped, lambda d: setattr(d, "b_ub", [0.5]), [0.5, 0]),
        (capped, lambda d: setattr(d, "A_ub", [[2, 0]]), [0.5, 0.8]),
        (capped, lambda d: setattr(d, "high", 0.3), [0.3, 0.3]),
        (lambda: tr.Box(0, 1), lambda d: setattr(d, "high", [0.3, 2]), [0.3, 2]),
        (lambda: tr.Budget(1), lambda d: setattr(d, "high", 0.7), [0.7, 0.3]),
        (lambda: tr.Ball(1), lambda d: setattr(d, "radius", 5**0.5), [2, 1]),
    ],
)
def test_a_domain_that_is_changed_is_solved_as_it_is_now(make, change, expected):
    game = tr.Game([Greedy([0.1, 0.1], make())])
    tr.solve(game)
    change(domain := game["0"].domain)
    np.testing.assert_allclose(tr.solve(game).actions["0"], expected, atol=1e-5)
    np.testing.assert_allclose(domain.project([2e4, 1e4]), expected, atol=1e-3)


def test_a_domain_that_is_changed_is_checked_again():
    box, ball, polytope = tr.Box(0, 1), tr.Ball(1), capped()
    box.low, ball.radius, polytope.b_ub[0] = 2, -1, -1
    for domain in (box, ball, polytope):
        with pytest.raises(tr.TorchriskError, match="is empty"):
            domain.project([0.0, 0.0])
    box.high = 3
    assert box.project([0.0]).item() == 2
    assert box.diameter() == 1


def test_a_limit_that_is_set_later_gets_its_gradient():
    game, limit = tr.Game([Greedy([0.1, 0.1], capped())]), torch.ones(1, requires_grad=True)
    game["0"].domain.b_ub = limit
    tr.solve(game, differentiable=True).actions["0"][1].backward()
    assert limit.grad.item() == pytest.approx(1, abs=1e-3)


def test_a_changed_domain_keeps_its_labels():
    box = tr.Box(0, pd.Series({"a": 1.0, "b": 2.0}))
    box.low = [0.5, 0.0]
    assert box.project(pd.Series({"b": -1.0, "a": -1.0})).tolist() == [0, 0.5]
    with pytest.raises(tr.TorchriskError, match="make a new one"):
        box.high = pd.Series({"b": 1.0, "a": 2.0})
