"""The worked examples run at a small size, on generated data and on a user's file."""

import re
import runpy
import sys

import numpy as np
import pytest

from tests.helpers import ROOT

SIZES = {"fund": 200, "auction": 100, "power_market": 20, "charging": 9, "routing": 2}
SIZES |= {"fitted_cost": 400, "bidders": 500, "capacity": 15, "storage": 200, "protection": 40}
SIZES |= {"risk_markets": 8, "hydro": 200, "measures": 16, "feedback": 500, "hedging": 400}
SIZES |= {"delays": 800}
RANDOM = np.random.default_rng(0)
RECORD = RANDOM.random((300, 3))
FILES = {
    "fund": 50 * RANDOM.lognormal(0, 0.01, (150, 5)).cumprod(0),
    "auction": RANDOM.uniform(1, 9, (40, 3)),
    "power_market": RANDOM.random((10, 24)),
    "charging": RANDOM.uniform(0.1, 0.4, (30, 12)),
    "hydro": RANDOM.uniform(50, 200, (60, 3)),
    "storage": RANDOM.uniform(50, 200, (60, 4)),
    "fitted_cost": np.c_[RECORD, (RECORD.sum(1) - 1.8) * RECORD[:, 0]],
}


@pytest.fixture
def example(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, "--size", str(SIZES[name]), *arguments])
        found = runpy.run_path(str(ROOT / f"scripts/examples/{name}.py"))
        assert "solution" not in found or found["solution"].certified
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return found

    return run


def test_the_manual_shows_them_all():
    page = (ROOT / "docs/examples.md").read_text(encoding="utf-8")
    scripts = {path.stem for path in (ROOT / "scripts/examples").glob("*.py")}
    assert scripts == set(re.findall(r"images/(\w+)\.png", page)) == set(SIZES)


@pytest.mark.slow
def test_risk_is_traded_at_the_traders_weights(example):
    found = example("risk_markets")
    assert all(solution.certified for solution in found["solutions"].values())
    solution = found["solutions"]["a forward"]
    pays, price = solution.actions["power"].mean(1), solution.actions["contracts"].item()
    assert [float(q @ pays) for q in solution.weights.values()] == pytest.approx([price] * 6)


@pytest.mark.slow
def test_a_long_delay_unsettles_momentum_and_not_algorithm_1(example):
    *_, built_in, own = example("delays")["result"].rows
    assert not own["settled"]
    assert built_in["squared_error"] < own["squared_error"] / 10


@pytest.mark.slow
def test_feedback_gains_are_riccatis_and_rise_with_aversion(example):
    found = example("feedback")
    assert np.abs(found["learned"][1] - found["known"]).max() < 0.01
    assert (found["learned"][0.05] > found["learned"][1]).all()


@pytest.mark.slow
def test_the_learned_hedge_has_a_thinner_tail_than_black_scholes(example):
    risks = example("hedging")["risks"]
    assert risks["network"] < risks["Black-Scholes"]


@pytest.mark.slow
def test_the_funds_keep_their_mandate(example):
    for w in example("fund")["solution"].actions.values():
        assert (w - 1 / 12).abs().sum() < 0.4 + 1e-8
        assert w[:4].sum() < 0.4 + 1e-8


def test_the_cautious_advertiser_prefers_sure_keywords(example):
    cautious = example("auction")["shares"][0]
    assert cautious[0] > 2 * cautious[-1]


@pytest.mark.slow
def test_bidders_learn_the_known_rule_and_bid_more_when_averse(example):
    bids = example("bidders")["bids"]
    for count in (2, 5):
        known = (count - 1) / count * np.linspace(0, 1000, 101)
        assert np.abs(bids[count, 1.0].numpy() - known).max() < 30
    assert bids[2, 0.7][:, 90].min() > bids[2, 1.0][:, 90].max() + 100


@pytest.mark.slow
def test_a_payment_restores_the_lost_load(example):
    found = example("capacity")
    assert found["trail"][0][1] > 1.1 * found["target"]
    assert found["trail"][-1][1] == pytest.approx(float(found["target"]), rel=0.01, abs=1)


def test_the_cautious_owner_keeps_more_water(example):
    sold = {
        name: x["sold"][0, 0]
        for name, x in example("storage")["solution"].actions.items()
        if name != "power"
    }
    assert sold["cautious"] < sold["neutral"]


@pytest.mark.slow
def test_every_kind_of_caution_keeps_more_water(example):
    solutions = example("hydro")["solutions"]
    assert all(solution.certified for solution in solutions.values())
    neutral, *cautious = (
        solution.actions["hydro"]["sold"][0, 0] for solution in solutions.values()
    )
    assert max(cautious) < neutral


def test_nesting_compounds_the_aversion(example):
    found = example("measures")
    *flat, nested = (risk(found["costs"]) for risk in found["measures"].values())
    assert nested > flat[2] > flat[0]


def test_the_market_clears(example):
    assert example("power_market")["sold"].sum(0)[0] == pytest.approx(450.2, abs=0.1)


def test_cautious_owners_shun_the_noon(example):
    loads = example("charging")["loads"]
    assert loads[0, 11:15].sum() < 0.1 * loads[2, 11:15].sum()


@pytest.mark.slow
def test_the_gradient_picks_the_best_firms_to_subsidise(example):
    saved = example("protection")["saved"]
    assert max(saved, key=saved.get) == "by the gradient"


@pytest.mark.slow
def test_tolls_save_time(example):
    first, second = example("routing")["totals"]
    assert second < first


@pytest.mark.slow
def test_the_fitted_cost_gives_the_true_equilibrium(example):
    actions = example("fitted_cost")["solution"].actions
    np.testing.assert_allclose(list(actions.values()), [4 / 15, 7 / 15], atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_a_users_file(name, example, tmp_path):
    header = ",".join(f"${k}^{{$" for k in range(FILES[name].shape[1]))
    np.savetxt(tmp_path / "mine.csv", FILES[name], "%.5f", ",", header=header, comments="")
    assert example(name, "--data", "mine.csv")["args"].data == "mine.csv"
