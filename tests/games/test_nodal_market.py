"""The nodal market, and MATPOWER's files as people save them."""

import math
import re

import numpy as np
import pandas as pd
import pytest
import torch

import torchrisk as tr
from tests import published, studies
from tests.helpers import certified
from torchrisk.cli.main import main

#: A triangle of equal lines. Two thirds of what goes from 10 to 30 takes the line that is limited.
CASE = """function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
%% bus_i type Pd Qd Gs
mpc.bus = [
  10 3 0 0 0 0;
  20 2 0 0 0 0;
  30 1 140 0 10 0;
];
mpc.gen = [
  10 0 0 0 0 1 100 1 200 0;
  20 0 0 0 0 1 100 1 200 0;
];
mpc.branch = [
  10 20 0 0.1 0 0 0 0 0 0 1;
  20 30 0 0.1 0 0 0 0 0 0 1;
  10 30 0 0.1 0 80 0 0 0 0 1;
];
mpc.gencost = [
  2 0 0 2 10 0 0 0 0 0;
  2 0 0 2 30 0 0 0 0 0;
];
"""
PRICES, OUTPUTS = [10, 30, 50], [90, 60]


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "case.m").write_bytes(text.encode(encoding))
        return path

    return save


def results(solution, generators=(1, 2)):
    prices = [solution.dual(f"bus {bus}").item() for bus in (10, 20, 30)]
    return prices + [solution.actions[f"gen{k}"].item() for k in generators]


BUSES = "  10 3 0 0 0 0;\n  20 2 0 0 0 0;\n  30 1 140 0 10 0;\n"
SAME = {
    "as it is": CASE,
    "tabs": CASE.replace(" ", "\t"),
    "commas": re.sub(r"(?<=\d) (?=\d)", ", ", CASE),
    "Windows": CASE.replace("\n", "\r\n"),
    "old Mac": CASE.replace("\n", "\r"),
    "comments": CASE.replace("0;\n", "0; % it's ]; 5 = 6\n% 1 2 3;\n"),
    "a block of comments": CASE + "%{\nmpc.bus = [1 2 3];\n%}\n",
    "no semicolons": CASE.replace(";\n", "\n"),
    "one line for a table": re.sub(r"\n(?=  |\])", " ", CASE),
    "a continued row": CASE.replace("140 0", "140 ... MW\n 0"),
    "exponents": CASE.replace("140", "1.4E+2").replace("200", "Inf"),
    "extra columns": re.sub(r"(\d);\n(?=  |\])", r"\1 7 135/sqrt(3);\n", CASE),
    "buses in any order": CASE.replace(BUSES, "".join(BUSES.splitlines(True)[::-1])),
    "no reference bus": CASE.replace("10 3 0", "10 2 0"),
    "names": CASE + "mpc.bus_name = {\n 'A; gen = [ % ]';\n};\n",
    "version 1": CASE.replace("mpc = ", "[baseMVA, bus, gen, branch] = ").replace("mpc.", ""),
    "costs of reactive power": CASE[:-3] + "2 0 0 2 99 0 0 0 0 0;\n" * 2 + "];",
    "a line out of service": CASE.replace("branch = [", "branch = [10 30 0 0.1 0 0 0 0 0 0 0;"),
    "an isolated bus": CASE.replace(BUSES, BUSES + "40 4 500 0 0 0;\n"),
    "a bus with nothing": CASE.replace(BUSES, BUSES + "5 1 0 0 0 0;\n"),
    "piecewise-linear costs": CASE.replace("2 0 0 2 10 0 0 0 0 0", "1 0 0 3 0 0 50 200 200 1700"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it(name, saved):
    solution = certified(tr.games.nodal_market(saved(SAME[name])))
    assert results(solution) == pytest.approx(PRICES + OUTPUTS)
    assert set(solution.convexity.values()) == {"proved"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_encodings_and_the_command(encoding, saved, capsys):
    path = saved("% Liège\n" + CASE, encoding)
    assert main(["solve", "nodal_market", "--set", f"case={path}"]) == 0
    assert "'bus 30' = 50.0000" in capsys.readouterr().out


def test_a_unit_out_of_service_keeps_its_number(saved):
    text = CASE.replace("gen = [", "gen = [30 0 0 0 0 1 100 0 200 0;")
    game = tr.games.nodal_market(saved(text.replace("cost = [", "cost = [2 0 0 2 1 0 0 0 0 0;")))
    assert results(certified(game), (2, 3)) == pytest.approx(PRICES + OUTPUTS)


def test_each_island_has_its_own_price(saved):
    text = CASE.replace(BUSES, BUSES + "1 1 25 0 0 0;\n2 1 0 0 0 0;\n")
    text = text.replace("branch = [", "branch = [1 2 0 0.1 0 0 0 0 0 0 1;")
    alone = tr.solve(tr.games.nodal_market(saved(text)))
    assert alone.status == "infeasible" and "'bus 1'" in alone.message
    text = text.replace("gen = [", "gen = [2 0 0 0 0 1 100 1 200 0;")
    game = tr.games.nodal_market(saved(text.replace("cost = [", "cost = [2 0 0 3 1 2 0 0 0 0;")))
    solution = certified(game)
    assert results(solution, (2, 3)) == pytest.approx(PRICES + OUTPUTS)
    assert solution.dual("bus 1") == pytest.approx(2 * 25 + 2)


def test_both_rules_for_a_lines_flow(saved):
    path = saved(CASE.replace("10 30 0 0.1 0 80 0 0 0 0", "10 30 0.05 0.1 0 80 0 0 1.25 3"))
    rules = {"admittance": (0.1 / (0.05**2 + 0.1**2), 0), "reactance": (8, math.radians(3))}
    for flow, (susceptance, shift) in rules.items():
        solution = certified(tr.games.nodal_market(path, flow=flow))
        first, second, third = solution.actions["operator"].tolist()
        leaving = 100 * (susceptance * (first - third - shift) + 10 * (first - second))
        assert solution.actions["gen1"].item() == pytest.approx(leaving)


BROKEN = [
    (CASE.replace("140", "1x0"), "line 8: its Pd is '1x0'"),
    (CASE.replace("140 0 10", "140 10"), "line 8: the row has 5 columns, and others have 6"),
    (CASE.replace("20 2 0", "10 2 0"), "line 7: bus 10 is given twice"),
    (CASE.replace("20 30 0", "20 31 0"), "line 16: it names bus 31"),
    (CASE.replace("1 200 0;\n]", "1 200 300;\n]"), "line 12: its Pmin 300 is above"),
    (CASE.replace("20 30 0 0.1", "20 30 0 0"), "line 16: its reactance is 0"),
    (CASE.replace("2 0 0 2 30 0 0 0 0 0", "1 0 0 3 0 0 1 9 2 10"), "line 21: .* not convex"),
    (CASE.replace("2 0 0 2 30", "3 0 0 2 30"), "line 21: its model is 3"),
    (CASE.replace("  2 0 0 2 30 0 0 0 0 0;\n", ""), "1 costs for 2 generators"),
    (CASE + "mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;", "line 23: it computes bus"),
    (CASE.replace("0;\n];\nmpc.gen =", "0;\n] * 2;\nmpc.gen ="), "line 5: it computes bus"),
    (CASE.replace("];\nmpc.gen =", "mpc.gen ="), "line 5: bus has no ] before line 9"),
    (CASE + "mpc = scale_load(1.1, mpc);", "line 23: it computes the whole case"),
    (CASE + "if false\nmpc.baseMVA = 1;\nend", "line 24: it computes baseMVA"),
    (CASE[:-3], "line 19: gencost has no ], so the file is cut short"),
    (CASE.partition("mpc.gencost")[0], "has no mpc.gencost"),
    ("MATLAB 5.0 MAT-file", "is a MAT-file"),
]


@pytest.mark.parametrize("text, words", BROKEN, ids=[words for _, words in BROKEN])
def test_a_file_that_cannot_be_read(text, words, saved):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.games.nodal_market(saved(text))


def test_scenarios_scale_the_loads_by_bus(saved):
    factors = pd.DataFrame({"30": [1.0, 0.5], "10": [7.0, 7.0], "20": [1, 1]}, ["high", "low"])
    frame = certified(tr.games.nodal_market(saved(CASE), factors)).to_frame(by="scenario")
    prices = frame[[f"price/price/bus {bus}" for bus in (10, 20, 30)]]
    np.testing.assert_allclose(prices.loc[["high", "low"]], [PRICES, [10] * 3])
    for some in (["30", "10"], ["30"]):
        with pytest.raises(tr.TorchriskError, match="one for each bus"):
            tr.games.nodal_market(saved(CASE), factors[some])


def test_load_is_lost_only_where_there_is_load(saved):
    """Power at bus 20 would relieve the line, but it has neither a generator nor load to shed."""
    text = CASE.replace("20 0 0 0 0 1 100 1", "20 0 0 0 0 1 100 0").replace(
        "10 30 0 0.1 0 80", "10 30 0 0.1 0 0"
    )
    text = text.replace("10 20 0 0.1 0 0", "10 20 0 0.1 0 20")
    solution = certified(tr.games.nodal_market(saved(text), [1.0, 0.2], cap=1000))
    np.testing.assert_allclose(
        solution.actions["lost load"]["shed"], [[0, 0, 90], [0, 0, 0]], atol=1e-7
    )
    np.testing.assert_allclose(solution.actions["price"][:, 2], [1000, 10])


def as_file(network):
    tables = {
        "bus": [[k + 1, 3 if k == 0 else 1, load, 0, 0] for k, load in enumerate(network.load)],
        "gen": [
            [b + 1, *[0] * 6, 1, m, 0] for b, m in zip(network.sites, network.high, strict=True)
        ],
        "branch": [
            [*(ends + 1), 0, 100 / b, 0, rating, 0, 0, 0, 0, 1]
            for ends, b, rating in zip(
                network.ends, network.susceptance, network.rating, strict=True
            )
        ],
        "gencost": [[2, 0, 0, 3, *costs] for costs in network.costs],
    }
    return "mpc.baseMVA = 100;\n" + "".join(
        f"mpc.{name} = [{';'.join(' '.join(map(str, row)) for row in rows)}];\n"
        for name, rows in tables.items()
    )


def test_investment_on_a_network(saved):
    network, factors = published.lattice(3, 3), np.linspace(0.8, 2.2, 8)
    network = network._replace(costs=network.costs * [0, 1, 1])
    given, path = (network, factors, 5.0, 1000.0), saved(as_file(network))
    solution = certified(tr.games.nodal_market(path, factors, investment=5, cap=1000))
    best = studies.expansion_planner(*given).solve("HIGHS")
    assert studies.expansion_cost(*given, solution) == pytest.approx(best, rel=1e-8)
    solution = certified(tr.games.nodal_market(path, factors, alphas=0.5, investment=5, cap=1000))
    assert abs(studies.largest_gain(network, 0.5, 5.0, solution)) < 1e-8


def test_a_forward_is_priced_by_each_traders_weights():
    game = tr.games.nodal_market(None, np.linspace(0.7, 1.3, 9), alphas=0.4, forward=True)
    solution = certified(game)
    hub = solution.actions["price"] @ torch.tensor([0, 80, 120, 300.0]).double() / 500
    for name in ("gen1", "gen2", "gen3", "consumers"):
        assert solution.weights[name] @ hub == pytest.approx(solution.actions["forward"].item())
