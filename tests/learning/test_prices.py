"""Shared limits and equalities, learned through prices."""

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import assert_same_run, cournot, flat, replay, scalars

LEARNERS = [tr.FirstOrder(), tr.Optimistic(), tr.Streaming()]


def capped(cap=0.5, kind="constraints", scale=1.0, **options):
    """The paper's firms with a cap on their output. At 0.5 each cuts 7/60, at the price 0.35."""
    return tr.Game(dict(cournot(**options)), **{kind: lambda x: scale * (x["a"] + x["b"] - cap)})


@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
@pytest.mark.slow
def test_a_cap_and_its_price_in_closed_form(learner):
    run = tr.learn(capped(), learner, episodes=1500, trials=4)
    np.testing.assert_allclose(flat(run.actions, 1).mean(0), [0.15, 0.35], atol=0.01)
    assert (run.multipliers.shape, run.prices, run.settled) == ((4, 1), None, True)
    assert run.multipliers.mean() == pytest.approx(0.35, abs=0.015)
    assert run.curves["violation/constraint/0"][:, -1].max() < 2e-3


@pytest.mark.slow
def test_a_slack_limit_is_free_and_an_equality_has_either_sign():
    slack, forced = (tr.learn(capped(1, k), episodes=600) for k in ("constraints", "equalities"))
    assert slack.multipliers.item() == pytest.approx(0, abs=1e-6)
    assert forced.prices.item() == pytest.approx(-0.4, abs=0.03)
    assert flat(forced.actions).sum() == pytest.approx(1, abs=2e-3)


def test_no_unit_matters():
    plain = tr.learn(capped(), episodes=100)
    other = tr.learn(capped(512, scale=2**-20, money=2**14, unit=1024), episodes=100)
    np.testing.assert_allclose(flat(other.actions) / 1024, flat(plain.actions), rtol=1e-6)
    np.testing.assert_allclose(other.multipliers / 2**24, plain.multipliers, rtol=1e-6)


def test_a_constant_step_learns_prices_too():
    run = tr.learn(capped(), tr.FirstOrder(0.1), episodes=600)
    assert run.multipliers.item() == pytest.approx(0.35, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
def test_the_river_basin_of_the_literature(learner):
    run = tr.learn(tr.games.river_basin(), learner, episodes=2500)
    np.testing.assert_allclose(flat(run.actions), [21.145, 16.028, 2.726], rtol=0.01)
    np.testing.assert_allclose(run.multipliers[0], [0.574, 0], atol=0.005)


@pytest.mark.slow
def test_the_power_market():
    game = tr.games.power_market()
    run, solution = tr.learn(game, episodes=4000), tr.solve(game)
    for found, true in ((flat(run.actions), flat(solution.actions)), (run.prices, solution.prices)):
        assert np.linalg.norm(found - true) < 0.01 * np.linalg.norm(true)


def test_live_learns_the_same_prices():
    rows = replay(80)
    live = tr.Live(capped(noises=(None, None)))
    assert live.multipliers is None
    for xi in rows.values:
        live.observe(xi)
    run = tr.learn(capped(noises=(rows, rows)), episodes=80)
    np.testing.assert_allclose(flat(live.actions), flat(run.actions), atol=1e-12)
    np.testing.assert_allclose(live.multipliers, run.multipliers[0], atol=1e-12)


def test_limits_that_cannot_be_met_do_not_pass():
    assert "prices of the limits" in tr.learn(capped(-0.1), episodes=70).message
    with pytest.raises(tr.TorchriskError, match="price of shared constraint.*cannot all be met"):
        tr.learn(capped(-0.1), episodes=5000)


def test_an_equality_must_be_affine():
    game = tr.Game(dict(cournot()), equalities=lambda x: x["a"] * x["b"] - 0.1)
    with pytest.raises(tr.TorchriskError, match="affine"):
        tr.learn(game, episodes=10)


@pytest.mark.slow
def test_prices_are_logged_stored_and_resumed(tmp_path, no_pictures):
    def game(cap=0.5):
        return tr.Game(dict(cournot()), lambda x: x["a"] - cap, equalities=lambda x: x["b"] - 0.3)

    short = tr.learn(game(), episodes=40, trials=2, logdir=tmp_path)
    logged = scalars(tmp_path)
    for tag in ("multiplier/0", "price/0", "violation/constraint/0", "violation/equality/0"):
        assert logged[tag][-1] == (40, pytest.approx(short.curves[tag][:, -1].mean().item()))
    assert torch.equal(tr.load_run(tmp_path).prices, short.prices)
    for changed in (game(0.6), cournot()):
        with pytest.raises(tr.TorchriskError, match="shared limits have changed"):
            tr.resume(tmp_path, changed)
    assert_same_run(
        tr.resume(tmp_path, game(), episodes=70), tr.learn(game(), episodes=70, trials=2)
    )


@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_the_gap_of_an_answer_that_misses_a_limit(kind):
    run = tr.learn(capped(kind=kind), tr.FirstOrder(1e-3), episodes=2, gap=True)
    a, b = (run.actions[name].item() for name in "ab")
    assert a + b > 0.9
    price = 0 if run.prices is None else run.prices.item()
    best = max((1 - b - price) / 2, 0)  # the risk is 1 + (a + b - 1) a
    gain = (a + b - 1 + price) * a - (best + b - 1 + price) * best
    assert run.gap["a"] == pytest.approx(gain, rel=0.02)
