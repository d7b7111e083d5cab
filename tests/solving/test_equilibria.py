import json
import pickle

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests import published
from tests.helpers import ROOT, agent, cournot


@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_all_three_equilibria_of_the_market_are_found(seed):
    found = tr.equilibria(published.three_equilibria(), seed=seed)
    assert isinstance(found, list) and all(solution.certified for solution in found)
    prices = sorted(solution.actions["price"].tolist() for solution in found)
    np.testing.assert_allclose(prices, list(published.THREE_EQUILIBRIA.values()), atol=1e-6)
    assert "producer, row 0" in str(found) and "0.488454" in str(found)
    assert found.to_frame("scenario").index.names[0] == "equilibrium"
    assert pickle.loads(pickle.dumps(found)).message == found.message


def test_a_coordination_game_has_its_corners_and_its_middle():
    def cost(x, others, xi):
        return (x - 2 * others.sum() + 0.5) ** 2

    found = tr.equilibria(tr.Game([agent(cost, start, None, None, 1.0) for start in (0.9, 0.8)]))
    assert sorted(round(float(solution.actions["0"]), 6) for solution in found) == [0, 0.5, 1]
    assert len(found.plot().axes) == 2


def test_a_unique_equilibrium_is_found_once_and_is_solves():
    (found,) = tr.equilibria(cournot(), starts=4, samples=64)
    torch.testing.assert_close(found.actions, tr.solve(cournot(), samples=64).actions)


def test_an_empty_list_says_why():
    found = tr.equilibria(
        tr.Game([agent(lambda x, _, xi: x * xi)], lambda x: 2 - x["0"]), samples=8
    )
    assert found == [] and "Infeasible" in str(found)
    with pytest.raises(tr.TorchriskError, match="starts"):
        tr.equilibria(cournot(), starts=0)


@pytest.mark.slow
def test_the_command(command, tmp_path):
    game = f"{ROOT / 'tests/published.py'}:three_equilibria"
    status, output, _ = command("solve", game, "--all", "--logdir", "all", "--json")
    assert status == 0 and len(json.loads(output)["equilibria"]) == 3
    assert tr.load_solution(tmp_path / "all/equilibrium-2").certified
    assert (tmp_path / "all/equilibria.png").read_bytes().startswith(b"\x89PNG")
    assert "equilibrium 1" in command("solve", game, "--all", "8")[1]
    assert command("solve", game, "--all", "--bootstrap", "5")[0] == 2
