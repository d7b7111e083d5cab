import math

import numpy as np
import pytest
import torch
from torch.distributions import Bernoulli

import torchrisk as tr
from tests.helpers import agent, flat
from torchrisk import theory

CONSTANTS = {"gradient_bound": 2.2, "least_density": 2.0, "most_density": 4.0}


def test_the_bounds_are_the_papers_formulas():
    assert theory.step_size(1, 2, 100) == 0.05
    assert 2 * math.exp(-2 * 50 * theory.var_bound(50, 3, 0.1) ** 2 * 3**2) == pytest.approx(0.1)
    bias = math.sqrt(2) * 2.2 * 4 / (0.4 * 2) * math.sqrt(math.log(2 / (0.05 / 100))) * 10
    assert theory.bias_bound(100, 0.4, **CONSTANTS) == pytest.approx(bias)
    bound = theory.error_bound(100, [0.4, 0.8], diameter=1, modulus=2, **CONSTANTS)
    assert bound == pytest.approx((2.2 / 10 * (2 + 6.25 + 1.5625) / 2 + 1.5 * bias / 100) / 2)


def test_the_var_bound_covers():
    xi = np.random.default_rng(0).random((2000, 100))
    assert (
        (tr.value_at_risk(xi, 0.4) - 0.6).abs() <= theory.var_bound(100, 1)
    ).double().mean() > 0.95


def test_the_error_falls_as_the_theorem_says():
    errors = []
    for horizon in (64, 1024):
        learner = tr.FirstOrder(theory.step_size(1, 2.2, horizon))
        run = tr.learn(tr.games.cournot(estimator="mask"), learner, episodes=horizon, trials=20)
        errors.append(run.curves["error/time_averaged"][:, -1].mean())
        torch.testing.assert_close(errors[-1], run.curves["error/distance"].square().mean())
        assert errors[-1] < theory.error_bound(
            horizon, [0.4, 0.8], diameter=1, modulus=1, **CONSTANTS
        )
    assert math.log(errors[1] / errors[0], 16) < -0.45


def test_regret_in_closed_form():
    game = tr.games.cournot()
    run = tr.learn(game, tr.FirstOrder(0.02), episodes=100)
    x = np.vstack([[0.5, 0.5], flat(run.trajectory, 2)[0, :-1]])
    margin = np.array([1.0, 1.2]) - x[:, ::-1]
    expected = (x * x - margin * x).sum(0) + 100 * (margin.mean(0) / 2) ** 2
    np.testing.assert_allclose(flat(theory.regret(game, run)), expected, rtol=0.02)
    with pytest.raises(tr.TorchriskError, match="record_every=1"):
        theory.regret(game, tr.learn(game, episodes=10, record_every=5))


def test_check_passes_the_cournot_game():
    report = tr.check(tr.games.cournot(), points=4, samples=2048)
    assert report.passed
    assert report.monotonicity.value == pytest.approx(1, abs=0.01)
    assert report.gradient_bound.value == pytest.approx(2.2, abs=0.01)
    assert "no proof" in str(report)


@pytest.mark.parametrize(("alpha", "modulus"), [(1, 2 / 3), (0.5, 0)])
def test_check_on_the_papers_example(alpha, modulus):
    report = tr.check(tr.games.line_of_equilibria(alpha, a=2), points=4, samples=2048)
    assert report.monotonicity.value == pytest.approx(modulus, abs=0.01)
    assert report.monotonicity.passed == (alpha == 1)
    assert not report.split.passed


def test_one_agents_small_sample_is_no_atom_of_anothers_table():
    table = tr.Scenarios(np.linspace(0, 1, 1000))
    agents = [agent(lambda x, o, xi: x * x + xi), agent(lambda x, o, xi: x * x - xi, noise=table)]
    atoms = tr.check(tr.Game(agents), points=2, samples=64).atoms
    assert (atoms.passed, atoms.value) == (True, pytest.approx(1 / 64))


def test_check_gives_witnesses():
    report = tr.check(
        tr.Game([agent(lambda x, o, xi: xi * x - x * x, noise=Bernoulli(0.3))]), points=4
    )
    (a,), (b,) = report.convexity.witness["between"]
    assert report.convexity.value == pytest.approx((a - b) ** 2 / 4)
    assert (report.atoms.passed, report.atoms.value) == (False, pytest.approx(0.7, abs=0.02))
    assert report.monotonicity.value == pytest.approx(-2)
    steep = tr.check(tr.Game([agent(lambda x, o, xi: xi - x.sqrt())]), points=2, samples=64)
    assert steep.gradient_bound.witness["actions"] == {"0": 0}


@pytest.mark.parametrize("is_shared", [False, True])
def test_regret_is_taken_within_the_limits(is_shared):
    class Capped(tr.Agent):
        def forward(self, x, others, xi):
            return (x - 3 + 0 * xi) ** 2

        def subject_to(self, x, others, xi):
            return x - (9 if is_shared else 1)

    shared = (lambda actions: actions["0"] - 1) if is_shared else None
    game = tr.Game([Capped(0.0, tr.Box(0, 5), tr.Scenarios([0, 1], [0.3, 0.7]))], shared)
    run = tr.learn(game, episodes=150)
    played = torch.cat([torch.zeros(1), run.trajectory["0"][0, :-1]])
    # At the multiplier 4 the Lagrangian is (x - 1)² plus a constant. Without it, 4 is lost each
    # time.
    assert tr.theory.regret(game, run)["0"] == pytest.approx(
        float(((played - 1) ** 2).sum()), rel=0.03
    )
