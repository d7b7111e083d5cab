"""`solve` and `learn` see the user's data as it was given, and leave it so."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as dist

import torchrisk as tr
from tests.helpers import agent, flat


def shifted(x, others, xi):
    xi -= 0.5
    return (x - xi) ** 2


def shifted_in_numpy(x, others, xi):
    xi.numpy()[:] -= 0.5
    return (x - xi) ** 2


def shifted_action(x, others, xi):
    x += 0.5
    return (x - xi) ** 2


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("cost", [shifted, shifted_in_numpy, shifted_action])
@pytest.mark.parametrize("table", [tr.Scenarios, tr.Replay])
def test_a_cost_that_writes_to_its_arguments(cost, table):
    rows = np.tile([0.0, 1, 2, 3], 100)
    game = tr.Game([agent(cost, 0.0, tr.Box(-2, 2), table(rows))])
    assert tr.solve(game).actions["0"] == pytest.approx(1, abs=1e-5)
    assert tr.learn(game, episodes=400, trials=2).actions["0"].mean() == pytest.approx(1, abs=0.1)
    tr.TailLoss(game["0"])(game.others("0"), rows).backward()
    assert (rows.tolist(), game["0"].action.item()) == ([0, 1, 2, 3] * 100, 0)


class Clipped(dist.Normal):
    def sample(self, shape=()):
        return super().sample(shape).clamp_min(0)


class Squared(dist.Uniform):
    def rsample(self, shape=()):
        return super().rsample(shape) ** 2


class Misstated(Squared):
    def icdf(self, u):
        return u


@pytest.mark.parametrize(
    ("noise", "mean"),
    [
        (Clipped(0.0, 1.0), 0.399),
        (dist.Independent(Clipped(torch.zeros(2), 1.0), 1), 0.399),
        (dist.TransformedDistribution(Squared(0.0, 1.0), dist.AffineTransform(0.5, 1)), 5 / 6),
        (Misstated(0.0, 1.0), 1 / 3),
        (dist.LogisticNormal(0.0, 1.0), 0.5),
        (dist.LogisticNormal(torch.zeros(2), 1e-3), 1 / 3),
    ],
)
def test_solve_sees_what_sample_draws(noise, mean):
    def cost(x, others, xi):
        return (x - xi.reshape(len(xi), -1)[:, -1]) ** 2

    solution = tr.solve(tr.Game([agent(cost, noise=noise, risk=1)]))
    assert solution.actions["0"] == pytest.approx(mean, abs=0.015)


def test_noise_that_cannot_be_honoured_is_refused():
    class Jittered(tr.Scenarios):
        def sample(self, shape=()):
            return super().sample(shape) + 1

    with pytest.raises(tr.TorchriskError, match="does not draw its rows"):
        tr.solve(tr.Game([agent(shifted, noise=Jittered([0, 1]))]))
    with pytest.raises(tr.TorchriskError, match="fits its samples"):
        tr.learn(tr.Game([agent(shifted, noise=Clipped(0.0, 1.0))]), episodes=1, sampling="sobol")


RETURNS = pd.DataFrame({"A": [0.1, 0.1], "B": [0.2, 0.2], "C": [0.3, 0.3]}, index=["up", "down"])


def fund(start=(0.8, 0.1, 0.1), returns=RETURNS, **bounds):
    return agent(lambda x, o, r: -r @ x, start, tr.Simplex(**bounds), tr.Scenarios(returns))


def test_labels_are_matched():
    caps, start = (
        pd.Series({"C": 0.1, "B": 0.2, "A": 0.9}),
        pd.Series({"B": 0.15, "C": 0, "A": 0.85}),
    )
    game = tr.Game([fund(start, high=caps, low=pd.Series({"B": 0.1, "A": 0, "C": 0}))])
    assert game["0"].action.tolist() == [0.85, 0.15, 0]
    np.testing.assert_allclose(flat(tr.solve(game).actions), [0.7, 0.2, 0.1], atol=1e-6)
    assert tr.nash_gap(game, {"0": start})["0"] == pytest.approx(0.025, rel=0.01)
    odds = pd.Series({"down": 0.25, "up": 0.75})
    assert tr.Scenarios(RETURNS, odds).probabilities.tolist() == [0.75, 0.25]
    assert tr.cvar(pd.Series({"up": 0, "down": 4}), 1, probabilities=odds) == 1
    assert tr.Scenarios(RETURNS, columns=["C", "A"]).values[0].tolist() == [0.3, 0.1]
    assert tr.Box(0, caps).project(start).tolist() == [0.15, 0, 0.85]
    firms = tr.games.cournot(pd.Series({"firm2": 0.1, "firm1": 0.9}))
    assert firms["firm1"].risk.alpha == 0.9


def test_live_observations_are_matched():
    row = RETURNS.iloc[0]
    first, second = (tr.Live(tr.Game([fund()])).observe(xi)["0"] for xi in (row[::-1], row.values))
    assert torch.equal(first, second)


def test_labels_that_do_not_match_are_refused():
    with pytest.raises(tr.TorchriskError, match=r"lacks \['C'\].*has \['c'\].*to_numpy"):
        fund(high=pd.Series({"A": 1, "B": 1, "c": 1}))
    with pytest.raises(tr.TorchriskError, match="probabilities do not match the rows"):
        tr.Scenarios(RETURNS, pd.Series({"x": 0.5, "y": 0.5}))
    with pytest.raises(tr.TorchriskError, match="different orders"):
        tr.Game([fund(), fund(returns=RETURNS[["C", "B", "A"]])])
    late = fund()
    late.domain = tr.Simplex(high=pd.Series({"C": 1, "B": 1, "A": 0.9}))
    with pytest.raises(tr.TorchriskError, match="another order"):
        tr.Game([late])


def test_per_sample_gradients_of_an_operation_with_one_derivative():
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, z):
            ctx.save_for_backward(z)
            return z**3

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, grad):
            return 3 * ctx.saved_tensors[0] ** 2 * grad

    game = tr.Game([agent(lambda x, o, xi: Cube.apply(x * xi) + x * xi, 1.0)])
    assert tr.TailLoss(game["0"]).per_sample_gradients(game.others("0"), [1, 2]).tolist() == [4, 26]
