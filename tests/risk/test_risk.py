import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrisk as tr
from torchrisk.risk import selection
from torchrisk.risk.running import RunningTail
from torchrisk.risk.tail import tail, tail_mean

alphas = st.one_of(st.sampled_from([0.01, 0.25, 0.5, 1.0]), st.floats(0.001, 1))
samples = st.lists(
    st.one_of(st.integers(-3, 3).map(float), st.floats(-50, 50)), min_size=1, max_size=25
)


def minimum(costs, alpha, p=None):
    """Rockafellar and Uryasev's function is least at one of the costs."""
    costs = np.asarray(costs)
    return min(nu + np.average(np.maximum(costs - nu, 0), weights=p) / alpha for nu in costs)


def test_the_tail_may_cut_a_sample():
    assert tr.cvar([0, 1, 2, 3, 4], 0.25) == pytest.approx(3.8)


@given(samples, alphas)
def test_cvar_is_the_minimum(costs, alpha):
    assert tr.cvar(costs, alpha) == pytest.approx(minimum(costs, alpha), abs=1e-9)
    assert tr.CVaR(alpha, "mask")(costs) == pytest.approx(minimum(costs, alpha), abs=1e-9)


@given(samples, alphas, st.integers(0, 99))
def test_weighted_cvar_is_the_minimum(costs, alpha, seed):
    p = np.random.default_rng(seed).integers(0, 4, len(costs)) + np.eye(len(costs))[0]
    p /= p.sum()
    assert tr.cvar(costs, alpha, probabilities=p) == pytest.approx(
        minimum(costs, alpha, p), abs=1e-9
    )


@given(samples, alphas, st.integers(0, 99))
def test_exact_weights_are_a_subgradient(costs, alpha, seed):
    costs = torch.tensor(costs, dtype=torch.float64, requires_grad=True)
    weights, value = tr.CVaR(alpha).weights(costs), tr.cvar(costs, alpha)
    torch.testing.assert_close(torch.autograd.grad(value, costs)[0], weights)
    move = torch.tensor(np.random.default_rng(seed).normal(size=len(costs)))
    assert weights.sum() == pytest.approx(1)
    assert tr.cvar(costs + move, alpha) >= value + weights @ move - 1e-9


def test_var_is_the_stated_order_statistic_despite_rounding():
    for percent in range(1, 101):
        rank = max(math.ceil((1 - Fraction(percent, 100)) * 100), 1)
        for p in (None, torch.full((100,), 0.01)):
            assert tr.value_at_risk(np.arange(100.0, 0, -1), percent / 100, -1, p) == rank


@pytest.mark.parametrize("dim", [0, 1, 2, -2])
def test_any_dim(dim):
    costs = np.random.default_rng(0).normal(size=(4, 7, 5))
    np.testing.assert_allclose(
        tr.cvar(costs, 0.3, dim), np.apply_along_axis(minimum, dim, costs, 0.3)
    )


@pytest.mark.parametrize("alpha", [1e-7, 0.013, 0.6])
@pytest.mark.parametrize("kind", ["smooth", "tied", "sorted", "periodic"])
def test_long_rows_against_a_sort(alpha, kind):
    costs = np.random.default_rng(0).standard_t(3, 200_003)
    costs = {"tied": costs.round(), "sorted": np.sort(costs)}.get(kind, costs)
    costs[::25] += 50 * (kind == "periodic")  # fools the subsample
    share = np.clip(alpha * len(costs) - np.arange(len(costs)), 0, 1)
    row = torch.tensor(costs, requires_grad=True)
    value = tr.cvar(row, alpha)
    assert value.item() == pytest.approx(share @ np.sort(costs)[::-1] / share.sum(), rel=1e-11)
    (gradient,) = torch.autograd.grad(value**2 / 2, row, create_graph=True)
    torch.testing.assert_close(gradient, value * tr.CVaR(alpha).weights(row))
    torch.testing.assert_close(torch.autograd.grad(3 * value, row)[0], 3 * gradient / value)


@pytest.mark.slow
def test_twenty_million_costs():
    n = 20_000_000
    costs = torch.arange(n, dtype=torch.float64) * 7 % n
    assert tr.cvar(costs, 0.05) == pytest.approx(n - (n * 0.05 + 1) / 2, rel=1e-12)


@pytest.mark.parametrize("n", [9, 100_000])
def test_nan_and_infinity_are_not_hidden(n):
    for bad, expected in [(math.nan, math.nan), (math.inf, math.inf), (-math.inf, 1)]:
        costs = torch.ones(n, dtype=torch.float64)
        costs[3] = bad
        assert tr.cvar(costs, 0.15).item() == pytest.approx(expected, nan_ok=True)


def test_the_pure_torch_path_agrees(monkeypatch):
    costs = torch.tensor(np.random.default_rng(0).integers(0, 9, (3, 4, 50)) / 3)
    levels = np.array([0.01, 0.3, 0.5, 1.0])
    expected = tr.cvar(costs, 0.3), tail(costs, levels)
    torch.testing.assert_close(torch.func.vmap(lambda c: tr.cvar(c, 0.3))(costs), expected[0])
    gradient = torch.func.grad(lambda c: tr.cvar(c, 0.3).sum())(costs)
    torch.testing.assert_close(gradient, tr.CVaR(0.3).weights(costs))
    monkeypatch.setattr(selection, "uses_numpy", lambda values: False)
    torch.testing.assert_close((tr.cvar(costs, 0.3), tail(costs, levels)), expected)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("estimator", ["exact", "mask"])
@pytest.mark.parametrize(("drift", "digits"), [(0, 9), (1e-4, 9), (0.1, 9), (0, 2)])
def test_a_running_tail_is_the_tail_whatever_it_remembers(estimator, drift, digits):
    rng, levels = np.random.default_rng(0), np.array([0.02, 0.37, 1.0])
    running, base = RunningTail(levels, estimator == "exact"), rng.random((4, 3, 400)).round(digits)
    for n in [*range(1, 250), *range(250, 400, 7)]:
        costs = torch.tensor(base[..., :n] + drift * rng.random((4, 3, n)))
        found, (var, weights) = running(costs), tail(costs, levels, None, estimator)
        afresh = RunningTail(levels, estimator == "exact")(costs)
        assert all(map(torch.equal, found, afresh))
        expected = tail_mean(costs, var, weights), var[..., 0], weights
        assert all(map(torch.allclose, found, expected))


def test_the_mask_is_the_papers_formula():
    assert tr.CVaR(0.5, "mask").weights([1, 2, 2, 3]).tolist() == [0, 0.5, 0.5, 0.5]
    assert tr.CVaR(0.5).weights([1, 2, 2, 3]).tolist() == [0, 0.25, 0.25, 0.5]


def test_bins_take_the_var_from_a_histogram():
    costs = np.random.default_rng(0).random(500)
    counts, edges = np.histogram(costs, 10, (0, 2))
    var = edges[np.argmax(counts.cumsum() / 500 >= 0.7)]
    measure = tr.CVaR(0.3, "mask", 10, span=(0, 2))
    np.testing.assert_allclose(measure.weights(costs), (costs >= var) / 150)
    with pytest.raises(tr.TorchriskError, match="outside the histogram"):
        measure(costs + 1.5)
    assert tr.CVaR(0.3, "mask", 1000)(costs - 1e3) == pytest.approx(
        minimum(costs, 0.3) - 1e3, abs=1e-4
    )


def test_mean_cvar():
    costs = torch.arange(5.0)
    assert tr.MeanCVaR(0.25, 0.3)(costs) == pytest.approx(0.7 * 2 + 0.3 * 3.8)
    assert tr.MeanCVaR(0.25, 0.3).weights(costs) @ costs == pytest.approx(0.7 * 2 + 0.3 * 3.8)


@pytest.mark.parametrize(
    ("alpha", "words"), [(5, "write 0.05"), (95, "write 0.05"), (0, "tail's mass"), ("x", "number")]
)
def test_bad_alpha(alpha, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.CVaR(alpha)
