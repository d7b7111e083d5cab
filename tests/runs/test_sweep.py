import csv

import pytest

import torchrisk as tr
from tests.helpers import agent, cournot, scalars


def test_how_the_equilibrium_moves_with_alpha(tmp_path):
    game = cournot()
    result = tr.sweep(game, {"alpha.a": [0.1, 1.0]}, logdir=tmp_path, samples=1024)
    assert [row["action/a"] for row in result.rows] == pytest.approx([1 / 6, 7 / 15], abs=1e-3)
    assert game["a"].risk.alpha == 0.4
    with (tmp_path / "sweep.csv").open() as file:
        assert [float(row["action/a"]) for row in csv.DictReader(file)] == [
            r["action/a"] for r in result.rows
        ]
    assert {"_hparams_/session_start_info", "action/a"} <= scalars(tmp_path / "point-2").keys()
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_a_learners_settings_and_a_games_arguments():
    grid = {"lr": [1e-4, 0.1], "demand": [2.0, 2.3]}
    result = tr.sweep(tr.games.cournot, grid, episodes=60, trials=2)
    run = tr.learn(tr.games.cournot(demand=2.3), tr.FirstOrder(0.1), episodes=60, trials=2)
    assert result.rows[3]["squared_error"] == run.curves["error/distance"][:, -1].square().mean()
    assert result.best()["lr"] == 0.1


def test_a_point_that_diverges_is_a_row_with_a_note():
    game = tr.Game([agent(lambda x, o, xi: x**4 + (x - xi) ** 2, 1, tr.Box(None, None))])
    good, bad = tr.sweep(game, {"lr": [0.05, 50]}, episodes=30).rows
    assert good["squared_error"] < 0.1
    assert "NaN or infinite" in bad["note"]


@pytest.mark.parametrize(
    ("grid", "words"),
    [({"speed": [1]}, "cannot sweep"), ({"alpha": [0.5, 5]}, "write 0.05"), ({"alpha": 1}, "list")],
)
def test_bad_grids(grid, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.sweep(cournot(), grid)


@pytest.mark.parametrize("caps", [[4, 20], [20, 4]])
def test_a_limit_keeps_its_column_where_another_is_absent(caps):
    def make(cap):
        def limits(x):
            return ({"carbon": x["0"][0] - cap} if cap < 20 else {}) | {"water": x["0"][1] - 50}

        def cost(x, others, xi):
            return ((x - x.new_tensor([10, 100])) ** 2).sum() / 2 + 0 * xi

        return tr.Game([agent(cost, [0.0, 0.0], tr.Box(0, 200), None)], limits)

    result = tr.sweep(make, {"cap": caps})
    lines = {line.get_label(): line.get_ydata() for line in result.plot().axes[0].lines}
    assert lines["'water'"] == pytest.approx([50, 50])
    assert lines["'carbon'"] == pytest.approx([6, float("nan")], nan_ok=True)
