import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import UNIFORM, agent, assert_same_run, limited, scalars

LEARNERS = [tr.FirstOrder(), tr.Optimistic(), tr.Streaming(), tr.Minibatch()]


def capped(cap=0.6):
    """The first agent's limit reads its rival, who has none. Its multiplier is 2 (2 - 0.3)."""
    first = limited(
        lambda x, o, xi: (x - 2) ** 2, lambda x, o, xi: {"room": x + o.sum() - cap, "slack": x - 9}
    )
    return tr.Game([first, agent(lambda x, o, xi: (x - 0.3) ** 2, noise=None)])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
def test_only_the_owner_pays(learner):
    run = tr.learn(capped(), learner, episodes=200)
    assert [float(x) for x in run.actions.values()] == pytest.approx([0.3, 0.3], abs=0.01)
    np.testing.assert_allclose(run.own_multipliers["0"], [[3.4, 0]], atol=0.05)
    assert run.own_multipliers["1"].shape == (1, 0) and "'room' = 3." in str(run)


def lender(limits, noise=UNIFORM):
    return tr.Game([limited(lambda x, o, xi: -1e3 * x + 0 * xi, limits, 0, tr.Box(0, 1e4), noise)])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("learner", [tr.FirstOrder(samples=8), tr.Minibatch(samples=32)], ids=repr)
def test_a_limit_on_cvar_in_real_units(learner):
    run = tr.learn(lender(lambda x, o, xi: tr.cvar(x * xi, 0.2) - 900), learner, episodes=300)
    assert float(run.actions["0"]) == pytest.approx(1000, rel=0.02)
    assert float(run.own_multipliers["0"]) == pytest.approx(1e3 / 0.9, rel=0.05)


def test_a_limit_in_every_row_has_one_multiplier():
    run = tr.learn(
        lender(lambda x, o, xi: x * xi - 900, tr.Scenarios([0.1, 0.5, 0.9])), episodes=300
    )
    assert float(run.actions["0"]) == pytest.approx(1000, rel=0.01)
    assert run.own_multipliers["0"].shape == (1, 1)


def test_a_limit_with_the_tables_own_probabilities_or_a_spread():
    odds = torch.tensor([0.25, 0.25, 0.5])
    limits = lambda x, o, xi: tr.cvar(x * xi, 1, probabilities=odds) - 600  # noqa: E731
    run = tr.learn(lender(limits, tr.Scenarios([0.1, 0.5, 0.9])), episodes=250)
    assert float(run.actions["0"]) == pytest.approx(1000, rel=0.01)
    run = tr.learn(lender(lambda x, o, xi: x * xi.std() - 300), episodes=250)
    assert float(run.actions["0"]) == pytest.approx(300 * 12**0.5, rel=0.1)


def test_early_samples_that_no_action_can_meet():
    rows = np.r_[50.0, np.random.default_rng(0).random(599)]
    game = tr.Game(
        [
            limited(
                lambda x, o, xi: -x + 0 * xi,
                lambda x, o, xi: (x * xi).mean() - 1,
                1,
                tr.Box(1, 9),
                tr.Replay(rows),
            )
        ]
    )
    assert float(tr.learn(game, episodes=600).actions["0"]) == pytest.approx(
        1 / rows.mean(), rel=0.02
    )


def test_limits_that_cannot_be_met_do_not_settle():
    assert not tr.learn(lender(lambda x, o, xi: x * xi.mean() + 1), episodes=100).settled
    with pytest.raises(tr.TorchriskError, match="limit 'room' of agent '0' grows without bound"):
        tr.learn(capped(-1), episodes=2000)


@pytest.mark.parametrize("learner", [tr.Streaming(), tr.Minibatch("Adam", samples=2048)], ids=repr)
def test_resuming(learner, tmp_path, no_pictures):
    def game(cap=900):
        return lender(lambda x, o, xi: tr.cvar(x * xi, 0.2) - 1e-6 * cap)

    tr.learn(game(), learner, episodes=5, trials=2, logdir=tmp_path)
    with pytest.raises(tr.TorchriskError, match="subject_to has changed"):
        tr.resume(tmp_path, game(800))
    whole = tr.learn(game(), learner, episodes=9, trials=2)
    assert_same_run(tr.resume(tmp_path, game(), episodes=9), whole)
    assert {"own_multiplier/0/0", "violation/own/0/0"} <= scalars(tmp_path).keys()


def test_live():
    live = tr.Live(capped())
    for _ in range(150):
        live.observe(None)
    assert live.own_multipliers["0"][0] == pytest.approx(3.4, abs=0.05)
