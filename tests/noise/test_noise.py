import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as dist

import torchrisk as tr
from torchrisk.noise.sampling import Stream
from torchrisk.noise.seeds import private_randomness


@pytest.mark.parametrize("sobol", [False, True])
def test_scenarios_are_drawn_with_their_probabilities(sobol):
    with private_randomness():
        rows = Stream(tr.Scenarios([0, 1, 2], [0.7, 0, 0.3]), (0,), sobol).rows(0, 8192)
    np.testing.assert_allclose(np.bincount(rows.long()) / 8192, [0.7, 0, 0.3], atol=0.015)


@pytest.mark.parametrize("sobol", [False, True])
def test_a_row_does_not_depend_on_which_others_are_drawn(sobol):
    noise = dist.MultivariateNormal(torch.ones(2), torch.tensor([[1, 0.8], [0.8, 1]]))
    with private_randomness():
        whole = Stream(noise, (0,), sobol).rows(0, 4096)
        assert torch.equal(Stream(noise, (0,), sobol).rows(300, 600), whole[300:600])
    np.testing.assert_allclose(whole.T.cov(), noise.covariance_matrix, atol=0.07)


def test_a_dataframe_keeps_its_names():
    frame = pd.DataFrame({"a": [1, 2], "b": [0.5, 3]}, index=pd.date_range("2024-01-01", periods=2))
    scenarios = tr.Scenarios(frame)
    assert (scenarios.columns, scenarios.values.tolist()) == (["a", "b"], [[1, 0.5], [2, 3]])
    with pytest.raises(tr.TorchriskError, match="'index'"):
        tr.Scenarios(frame.reset_index())


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([1, np.nan],), "row 1"),
        (([],), "one row"),
        (([1, 2], [1, 1]), "sum to 1"),
        (([1, 2], [1]), "shape"),
    ],
)
def test_bad_scenarios(arguments, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.Scenarios(*arguments)


def test_the_random_state_of_an_accelerator_that_is_not_cuda_is_kept(monkeypatch):
    states = ["before"]
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda *_: torch.device("mps"))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 1)
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda device: states[-1])
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state, device: states.append(state))
    with private_randomness():
        states.append("changed")
    assert states[-1] == "before"


class Producer(tr.Agent):
    def forward(self, x, others, price):
        return x * x / 2 - price * x


def test_scenarios_that_are_changed_are_checked_again():
    noise = tr.Scenarios([1.0, 2.0], [0.5, 0.5])
    game = tr.Game([Producer(0.0, tr.Box(-9, 9), noise, tr.MeanCVaR(0.5, 0))])
    noise.values = [1, 2, 6]
    with pytest.raises(tr.TorchriskError, match=r"must have shape \[3\]"):
        tr.solve(game)
    with pytest.raises(tr.TorchriskError, match="must sum to 1"):
        noise.probabilities = torch.ones(3)
    noise.probabilities = [0.25, 0.25, 0.5]
    assert tr.solve(game).actions["0"].item() == pytest.approx(3.75)
    noise.values = prices = torch.tensor([1.0, 2.0, 6.0], requires_grad=True)
    tr.solve(game, differentiable=True).actions["0"].backward()
    assert prices.grad.tolist() == pytest.approx([0.25, 0.25, 0.5], abs=1e-4)
    noise.probabilities[2] = 0
    with pytest.raises(tr.TorchriskError, match="must sum to 1"):
        tr.learn(game, episodes=2)
    with pytest.raises(tr.TorchriskError, match="weight is the CVaR's share"):
        game["0"].risk.weight = 3
