"""Learning, and sweeping, under the measures beyond the CVaR."""

import numpy as np
import pytest
from torch.distributions import Beta

import torchrisk as tr
from tests.helpers import assert_same_run, cournot, flat, plain_loop, replay, scalars

MEASURES = {
    "spectral": 0.5 * tr.Mean() + 0.3 * tr.CVaR(0.2) + 0.2 * tr.CVaR(0.02),
    "entropic": tr.Entropic(8),
    "evar": tr.EVaR(0.2),
    "with the worst case": 0.5 * tr.WorstCase() + 0.5 * tr.Entropic(3),
}


def firms(risk, noises=None):
    game = cournot(noises=noises or [Beta(2.0, 3.0)] * 2)
    game["a"].risk = risk
    return game


@pytest.mark.parametrize("risk", MEASURES.values(), ids=MEASURES)
def test_algorithm_1_is_the_plain_loop_with_the_tail_loss(risk):
    game = firms(risk, [replay(20), replay(20, seed=1)])
    run = tr.learn(game, tr.FirstOrder(0.1), episodes=20)
    np.testing.assert_allclose(flat(run.actions), plain_loop(game, 20, 0.1)[-1])


@pytest.mark.slow
@pytest.mark.parametrize("risk", MEASURES.values(), ids=MEASURES)
def test_small_batches_have_no_bias(risk):
    game = firms(risk, [tr.Scenarios([0, 0.2, 0.5, 0.9], [0.3, 0.3, 0.35, 0.05])] * 2)
    found = tr.learn(game, tr.Minibatch(samples=8), episodes=1200, trials=6).actions["a"].mean()
    assert found == pytest.approx(tr.solve(game).actions["a"].item(), abs=0.008)


def test_minibatch_resumes_exactly(tmp_path, no_pictures):
    game, learner = firms(MEASURES["with the worst case"]), tr.Minibatch(samples=64)
    tr.learn(game, learner, episodes=8, logdir=tmp_path)
    assert_same_run(tr.resume(tmp_path, game, episodes=16), tr.learn(game, learner, episodes=16))
    tags = scalars(tmp_path)
    assert tags["risk/a/0.5 worst case + 0.5 entropic 3"] == tags["cvar/a"]
    assert not any(tag.startswith("risk/b") for tag in tags)


@pytest.mark.parametrize(
    "learner", [tr.Streaming(), tr.UnbiasedFirstOrder(), tr.ZerothOrderMomentum()]
)
def test_other_learners_say_what_to_use(learner):
    game = tr.games.cournot()
    game["firm1"].risk = tr.EVaR(0.2)
    with pytest.raises(tr.TorchriskError, match="is EVaR 20 %, and .*use FirstOrder or Minibatch"):
        tr.learn(game, learner, episodes=3)


def test_a_measure_on_fixed_rows_is_left_to_solve():
    game = firms(tr.Robust(tr.Mean(), [[0.5, 0.5], [0.1, 0.9]]), [tr.Scenarios([0, 1])] * 2)
    with pytest.raises(tr.TorchriskError, match="'a'.*needs all rows.*use solve"):
        tr.learn(game, episodes=3)
    loss = tr.TailLoss(game["a"])(game.others("a"), [0, 1])
    assert loss.item() == pytest.approx(0.6 + 0.9 * 0.5)


def test_a_sweep_over_a_parameter_or_over_whole_measures():
    rows = tr.sweep(firms(tr.Entropic(1)), {"theta": [2, 8]}, samples=64).rows
    again = tr.sweep(
        firms(tr.Mean()), {"risk.a": [tr.Entropic(2), tr.Entropic(8)]}, samples=64
    ).rows
    expected = tr.solve(firms(tr.Entropic(8)), samples=64).actions["a"]
    assert rows[1]["action/a"] == pytest.approx(expected) == again[1]["action/a"]
    assert again[0]["risk.a"] == "entropic 2"
    with pytest.raises(tr.TorchriskError, match="several values of alpha"):
        tr.sweep(firms(MEASURES["spectral"]), {"alpha": [0.1]})
    with pytest.raises(tr.TorchriskError, match="no agent with a theta"):
        tr.sweep(cournot(), {"theta": [0.1]})


def test_a_sweep_of_alpha_leaves_a_market_clearing_its_mean():
    noise = tr.Scenarios([1.0, 3.0])
    kind = type(
        "Seller", (tr.Agent,), {"forward": lambda _, x, o, xi: x * (x / 2 - o["price"]) + xi}
    )
    market = tr.Market(lambda others, xi: xi - others["seller"], 0.0, noise=noise)
    (row,) = tr.sweep(
        tr.Game({"seller": kind(0.0, None, noise), "price": market}), {"alpha": [0.5]}
    ).rows
    assert row["action/price"] == pytest.approx(2)
