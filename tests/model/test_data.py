"""Data as users hold it: masked, in other libraries' tables, with labels and names of any kind."""

import enum
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from torch import nn
from torch.distributions import Uniform

import torchrisk as tr
from tests.helpers import agent, certified

VALUES = [[3.0, 1.0], [5.0, 2.0], [4.0, 7.0]]


@pytest.mark.parametrize(
    ("index", "order"),
    [
        (pd.Index([70, 11, 42], name="plant"), [0, 1, 2]),
        (pd.Index([0.5, 9.5, 2.5], name="weight"), [0, 1, 2]),
        (pd.PeriodIndex(["2024Q3", "2023Q4", "2024Q1"], freq="Q", name="quarter"), [1, 2, 0]),
        (pd.PeriodIndex(["2024-03-02", "1969-05-01", "2024-03-01"], freq="D"), [1, 2, 0]),
    ],
)
def test_a_parquet_index_is_no_value(tmp_path, index, order):
    pd.DataFrame(VALUES, index, ["a", "b"]).to_parquet(tmp_path / "data")
    found = tr.read_scenarios(tmp_path / "data")
    assert (found.columns, found.values.tolist()) == (["a", "b"], [VALUES[k] for k in order])


def test_cells_shown_as_percentages_are_divided_once(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["shown", "typed", "literal", "probability"],
        [0.05, 2, 3, 0.25],
        [0.1, 4, 6, 0.75],
    ):
        book.active.append(row)
    for column, style in {"A": "0.0%", "C": '0.0"%"', "D": "0%"}.items():
        for cell in book.active[column]:
            cell.number_format = style
    book.save(tmp_path / "data.xlsx")
    found = tr.read_scenarios(tmp_path / "data.xlsx", percent=True)
    np.testing.assert_allclose(found.values, [[0.05, 0.02, 0.03], [0.1, 0.04, 0.06]])
    assert found.probabilities.tolist() == [0.25, 0.75]


def test_reading_shows_its_progress(read, capsys):
    read("a,b\n1.5,2\n3.5,4\n", progress=True)
    assert "reading" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("tags", "share"), [("", 10), ("<TOLL FACTOR> 0.1", 7.5), ("<DISTANCE FACTOR> 2", 6)]
)
def test_a_networks_tolls_and_lengths_are_costs(tmp_path, tags, share):
    # Both roads take 10 + flow. The first has a toll of 50, and is longer by 4.
    (tmp_path / "net").write_text(
        f"<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 2\n{tags}\n<END OF METADATA>\n"
        "1 2 1 5 10 0.1 1 0 50 1 ;\n1 2 1 1 10 0.1 1 0 0 1 ;\n"
    )
    (tmp_path / "trips").write_text("<END OF METADATA>\nOrigin 1\n2 : 20;\n")
    flows = certified(tr.games.routing(tmp_path / "net", tmp_path / "trips")).actions["origin1"]
    np.testing.assert_allclose(flows, [share, 20 - share], atol=1e-4)


def test_a_masked_value_is_missing():
    masked = np.ma.masked_equal([1, -999, 3], -999)
    for values in (masked, [masked, masked]):
        with pytest.raises(tr.TorchriskError, match="missing value"):
            tr.Scenarios(values)
    with pytest.raises(tr.TorchriskError, match="NaN"):
        tr.Box(masked, 5)
    assert tr.Scenarios(np.ma.masked_equal([1, 3], -999)).values.tolist() == [1, 3]


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_polars_and_arrow_tables(table):
    data = {"day": ["Mon", "Tue"], "wind": [0.5, 0.25], "load": [7, 9], "gap": [1, None]}
    found = tr.Scenarios(table(data), columns=["load", "wind"])
    assert (found.columns, found.values.tolist()) == (["load", "wind"], [[7, 0.5], [9, 0.25]])
    with pytest.raises(tr.TorchriskError, match="'day' is not a column of scenario values"):
        tr.Scenarios(table(data))
    with pytest.raises(tr.TorchriskError, match="row 1 .*'gap'"):
        tr.Scenarios(table(data), columns=["gap"])


class Name(enum.StrEnum):
    north = "North"
    south = "South"


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("names", [list(Name), np.array(["North", "South"])], ids=["enum", "numpy"])
def test_names_of_any_class_of_text_are_stored(tmp_path, names):
    game = tr.Game(dict(zip(names, tr.games.cournot().values(), strict=True)))
    solution = tr.solve(game, samples=16, logdir=tmp_path)
    stored = torch.load(tmp_path / "solution.pt", weights_only=True)["solution"]
    assert stored["gap"] == solution.gap


@pytest.mark.parametrize("kind", ["enum", "numpy"])
def test_such_names_in_format_2_open(kind):
    solution = tr.load_solution(Path(__file__).parents[1] / f"promises/format-2/{kind}-names")
    assert list(solution.actions) == ["North", "South"]
    assert "South" in str(solution)


def test_a_start_keeps_labels_that_the_columns_lack():
    rows, start = (
        pd.DataFrame(VALUES, columns=["demand", "fuel"]),
        pd.Series({"size": 0, "price": 0}),
    )

    def seller(high):
        return agent(
            lambda x, o, xi: (x - xi).square().sum(-1),
            start,
            tr.Box(0, high),
            tr.Scenarios(rows),
            1,
        )

    solution = certified(tr.Game([seller(pd.Series({"price": 2, "size": 9}))]))
    assert solution.to_frame().loc["0"].to_dict() == pytest.approx(
        {"size": 4, "price": 2}, abs=1e-4
    )
    assert "share nothing with the scenarios' columns" in str(solution)
    with pytest.raises(tr.TorchriskError, match="those of the start"):
        seller(pd.Series({"demand": 2, "fuel": 9}))


def test_parameters_that_were_held_fixed_are_named():
    seller = agent(lambda x, o, xi: (x - xi) ** 2)
    assert "held fixed" not in str(tr.solve(tr.Game([seller]), samples=16))
    seller.price, seller.policy = nn.Parameter(torch.ones(())), nn.Linear(1, 1)
    for result in (
        tr.solve(tr.Game([seller]), samples=16),
        tr.learn(tr.Game([seller]), episodes=3),
    ):
        assert "price, policy.weight, policy.bias were held fixed" in str(result)


def test_prices_that_are_taken_as_returns(command):
    Path("prices.csv").write_text("A,B\n1990.5,20.5\n2010.5,21.5\n2000.5,20.0\n")
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert (
            "warning: these scenarios look like prices"
            in command("solve", "portfolio", "--data", "prices.csv")[2]
        )
        assert "warning" not in command("solve", "portfolio", "--data", "prices.csv", "--prices")[2]


def test_common_noise_that_joins_nobody():
    def game(*noises):
        return tr.Game([agent(lambda x, o, xi: x * xi, noise=n) for n in noises], common_noise=True)

    weather = Uniform(0.0, 1.0)
    for noises in ([weather, Uniform(0.0, 2.0)], [weather, weather, Uniform(0.0, 1.0)]):
        with pytest.warns(UserWarning, match="common_noise does not join"):
            game(*noises)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        game(weather, weather, Uniform(0.0, 2.0), None)
