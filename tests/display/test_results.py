"""Printing, frames and pictures of solutions and runs."""

import dataclasses
import json
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm
from torch.distributions import Normal

import torchrisk as tr
from tests.helpers import agent
from torchrisk.display.figures import png

NAMES = ["<script>alert(1)</script>", r"$\frac{1$ and $x$", "_hidden", "=1+1", "a\x1b[2Jb"]


def seeker(target, noise=None):
    target = torch.tensor(target, dtype=torch.float64)

    def cost(x, others, xi):
        return (x - target).square().sum().expand(len(xi))

    return agent(cost, 0 * target, tr.Box(-9, 99), noise)


def texts(figure):
    return [text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text"))]


def parsed(result):
    tags, words, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), words.append
    parser.feed(result._repr_html_())
    return tags, words


@pytest.mark.parametrize("kind", [name for name in tr.games.__all__ if name != "capacity"])
@pytest.mark.slow
def test_every_catalogue_game_is_shown(kind):
    game = getattr(tr.games, kind)()
    solution, run = tr.solve(game, samples=64), tr.learn(game, episodes=3, trials=2)
    first, frame = next(iter(game)), solution.to_frame()
    for name, action in solution.actions.items():
        np.testing.assert_array_equal(frame.loc[name].dropna(), action.flatten())
    in_second_trial = run.to_frame().loc[first, 1].dropna()
    np.testing.assert_array_equal(in_second_trial, run.actions[first][1].flatten())
    for result in (solution, run):
        assert result.message in " ".join(str(result).split())
        assert max(map(len, str(result).splitlines())) <= 100
        assert {first, result.message} <= set(parsed(result)[1])
        assert any(first in text for text in texts(result.plot()))


def test_the_command_prints_the_same_table(command):
    assert command("solve", "portfolio")[1] == f"{tr.solve(tr.games.portfolio())}\n"
    assert not any(key[0] == "_" for key in json.loads(command("solve", "kelly", "--json")[1]))


def test_actions_of_any_shape_keep_their_places_and_labels():
    table = tr.Scenarios(pd.DataFrame([[0.0, 0.0]], columns=["Oil", "Gold"]))
    agents = {"number": seeker(1), "named": seeker([2, 3], table), "vector": seeker([4, 5, 6])}
    agents["matrix"] = seeker([[7, 8], [9, 10]])
    start = pd.DataFrame(0.0, ["north", "south"], ["gas"])
    agents["frame"] = agent(lambda x, *_: (x - 11).square().sum(), start, tr.Box(0, 99), None)
    solution = tr.solve(tr.Game(agents), tol=1e-8)
    found = solution.to_frame().stack().dropna().round(2)
    assert found.tolist() == [*range(1, 12), 11]
    labels = [
        "action",
        "Oil",
        "Gold",
        0,
        1,
        2,
        "0,0",
        "0,1",
        "1,0",
        "1,1",
        "north,gas",
        "south,gas",
    ]
    assert found.index.get_level_values(1).tolist() == labels
    assert "Gold    3.0000" in str(solution)
    assert "south,gas  11.0000" in str(solution)
    assert {"Oil", "south,gas"} <= set(texts(solution.plot()))


@pytest.mark.slow
def test_long_tables_are_cut_and_say_so():
    crowd = tr.solve(tr.games.cournot([0.5] * 300), samples=16)
    assert "and 280 more agents; to_frame() gives them all" in str(crowd)
    assert len(str(crowd).splitlines()) < 30
    assert len(crowd.to_frame()) == 300
    assert "Each agent's costs (the first 8 of 300)" in texts(crowd.plot())
    assert "and the actions of 10 more agents" in str(tr.solve(tr.games.charging()))
    long = tr.solve(tr.Game([seeker([1] * 499 + [50])]))
    assert "the 30 largest of 500 entries" in str(long)
    assert {"499", "... the 30 largest of 500 entries; to_frame() gives them all"} <= set(
        parsed(long)[1]
    )


@pytest.mark.slow
def test_names_stay_text():
    table = tr.Scenarios(np.zeros((1, 5)), columns=NAMES)
    game = tr.Game({name: seeker([1] * 5, table) for name in NAMES})
    for result in (tr.solve(game), tr.learn(game, episodes=2)):
        tags, words = parsed(result)
        assert tags == {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
        assert set(NAMES[:4]) <= set(words)
        assert "\x1b" not in str(result)
        assert list(result.to_frame().columns) == NAMES
        figure = result.plot()
        assert png(figure) and any(" _hidden" in text for text in texts(figure))


def test_the_picture_has_the_costs_and_marks_their_tail():
    one = agent(lambda x, _, xi: (x - 0.5) ** 2 + xi, noise=Normal(3.0, 2.0), risk=0.1)
    axes = tr.solve(tr.Game([one])).plot().axes[1]
    marks = {line.get_label().split()[0]: line.get_xdata()[0] for line in axes.lines}
    z = norm.ppf(0.9)
    assert marks == pytest.approx({"VaR": 3 + 2 * z, "CVaR": 3 + 20 * norm.pdf(z)}, abs=0.01)
    mass, edges, _ = axes.patches[0].get_data()
    np.testing.assert_allclose(mass, np.diff(norm.cdf(edges, 3, 2)), atol=1e-3)


def test_the_picture_honours_probabilities_and_other_measures():
    table = tr.Scenarios([0.0, 1.0, 1e9], [0.75, 0.25, 0])
    one = agent(lambda x, _, xi: (x - 0.5) ** 2 + xi, noise=table, risk=tr.MeanCVaR(0.5, 0.5))
    solution = tr.solve(tr.Game([one]))
    axes = solution.plot().axes[1]
    assert axes.patches[0].get_data()[0][[0, -1]].tolist() == [0.75, 0.25]
    assert axes.lines[1].get_label() == "risk 0.3750"
    assert "CVaR" not in str(solution)


@pytest.mark.filterwarnings("error")
def test_a_solution_in_the_graph_is_shown():
    alphas = torch.tensor([0.4, 0.8], dtype=torch.float64, requires_grad=True)
    solution = tr.solve(tr.games.cournot(alphas), samples=1024, differentiable=True)
    assert "0.2666" in str(solution)
    assert solution.to_frame().shape == (2, 1)
    assert solution.plot()._repr_png_()


def test_a_picture_says_what_is_not_proved():
    solution = dataclasses.replace(tr.solve(tr.games.river_basin()), certified=False)
    assert "Not certified" in texts(solution.plot())
    assert "Not settled." in texts(tr.learn(tr.games.river_basin(), episodes=1).plot())


def test_pandas_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    solution = tr.solve(tr.games.river_basin())
    assert "mill3" in str(solution)
    with pytest.raises(tr.TorchriskError, match="pip install pandas"):
        solution.to_frame()
