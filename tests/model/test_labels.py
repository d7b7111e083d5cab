"""Labelled data are matched by their labels, or refused."""

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from torch import distributions as d

import torchrisk as tr
from tests.helpers import agent, certified, cournot
from torchrisk.model.population import Members

FRAME = pd.DataFrame({"forecast": list("hlhl"), "demand": [9.0, 1.0, 7.0, 3.0]})


def planned(given, table, start=0.0):
    def cost(x, _, xi):
        return (x.reshape(len(xi), -1) - xi[:, None]).square().sum(1)

    player = agent(cost, tr.Recourse(start, given), tr.Box(0, 10), tr.Scenarios(table), 1.0)
    return certified(tr.Game([player])).actions["0"].numpy()


@pytest.mark.parametrize("index", [None, list("wxyz"), pd.date_range("2020", periods=4)])
def test_a_recourses_labels_follow_the_index(index):
    frame = FRAME if index is None else FRAME.set_axis(index)
    np.testing.assert_allclose(planned(frame.forecast.sort_values(), frame.demand), [8, 2, 8, 2])
    np.testing.assert_allclose(planned(frame.forecast, frame.demand.sort_values()), [2, 2, 8, 8])


def test_labels_of_other_rows_are_refused():
    with pytest.raises(tr.TorchriskError, match="labels of given do not match"):
        planned(FRAME.forecast.set_axis(list("abcd")), FRAME.demand.set_axis(list("abce")))


MISSING = [
    ["lo", np.nan, "hi", np.nan],
    np.ma.array([1, 2, 1, 2], mask=[0, 1, 0, 1]),
    pd.Series(["lo", None, "hi", None], dtype="category"),
    pd.Series([1, None, 2, None], dtype="Int64"),
    pd.to_datetime(["2020", None, "2021", None]),
    [["a", "b"], ["a", np.nan]],
]


@pytest.mark.parametrize("given", MISSING)
def test_a_missing_label_is_refused(given):
    with pytest.raises(tr.TorchriskError, match="no label for row 1"):
        tr.Recourse(np.zeros(2), given)


def test_histories_are_labels():
    histories = [[(), (a,), (a, b)] for a in "ud" for b in "ud"]
    expected = [[5, 2, 1], [5, 2, 3], [5, 8, 7], [5, 8, 9]]
    np.testing.assert_allclose(planned(histories, [1.0, 3, 7, 9], np.zeros(3)), expected)


def test_a_tuple_is_one_label():
    pairs = [("w", "a"), ("w", "b"), ("w", "a"), ("s", "d")]
    for given, start in [(pairs, 0.0), (pd.Series(pairs), [0, 0]), (pd.Index(pairs), 0.0)]:
        found = planned(given, FRAME.demand.to_numpy(), start).reshape(4, -1)
        np.testing.assert_allclose(found[:, 0], [8, 1, 8, 3])


def test_each_of_two_tables_keeps_its_order_and_its_index():
    tables = FRAME.demand, FRAME.demand.sort_values()
    players = [
        agent(lambda x, _, xi: (x - xi) ** 2, tr.Recourse(0.0), tr.Box(0, 10), tr.Scenarios(table))
        for table in tables
    ]
    frame = certified(tr.Game(players)).to_frame(by="scenario")
    for k, table in enumerate(tables):
        pd.testing.assert_series_equal(frame[f"action/{k}"].dropna(), table, check_names=False)


def weights(graph, names=None):
    one = lambda: agent(lambda x, others, _: x * others.neighbors())  # noqa: E731
    agents = {name: one() for name in names} if names else {"all": tr.Population(one(), 3)}
    return tr.Game(agents, graph=graph).graph.to_dense().numpy()


LINKS = np.array([[0, 0, 2.0], [3, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize("nodes", [[0.0, 1.0, 2.0], [1, 2, 3], ["1", "2", "3"], np.arange(3)])
def test_a_graphs_nodes_go_by_their_numbers(nodes):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from(
        (nodes[i], nodes[j], LINKS[i, j]) for i, j in [(2, 1), (0, 2), (1, 0)]
    )
    np.testing.assert_array_equal(weights(graph), LINKS)
    np.testing.assert_array_equal(weights(nx.to_pandas_adjacency(graph)), LINKS)


def test_numbers_in_no_clear_order_are_refused():
    with pytest.raises(tr.TorchriskError, match="unclear which agent"):
        weights(nx.Graph([(30, 10), (10, 20)]))


def test_an_adjacency_tables_rows_follow_its_columns():
    shuffled, names = LINKS[[1, 0, 2]][:, [1, 0, 2]], list("bac")
    for table in (
        pd.DataFrame(shuffled, columns=names),
        pd.DataFrame(shuffled, index=names),
        pa.table(dict(zip(names, shuffled.T, strict=True))),
    ):
        np.testing.assert_array_equal(weights(table, "abc"), LINKS)


def test_a_distribution_keeps_the_arguments_that_do_not_vary():
    counts = d.Multinomial(100, torch.tensor([0.5, 0.5]))
    player = agent(lambda x, _, xi: (x - xi[:, 0]) ** 2, 0.0, tr.Box(0, 100), counts, 1.0)
    crowd = tr.Population(player, 2, {"noise.probs": [[0.2, 0.8], [0.7, 0.3]]})
    assert Members(crowd, range(2))[1].noise.total_count == 100
    found = certified(tr.Game({"all": crowd}), samples=512).actions["all"]
    np.testing.assert_allclose(found, [20, 70], atol=1)


class Clipped(d.Normal):
    def __init__(self, loc, scale, most=3, validate_args=None):
        super().__init__(loc, scale, validate_args)
        self._most = most


def test_an_argument_that_cannot_be_kept_is_refused_unless_it_is_the_default():
    def crowd(noise):
        return tr.Population(agent(lambda x, _, xi: x * xi, noise=noise), 2, {"noise.loc": [1, 2]})

    assert Members(crowd(Clipped(0.0, 1.0)), range(2))[1].noise.loc == 2
    with pytest.raises(tr.TorchriskError, match="cannot vary"):
        crowd(Clipped(0.0, 1.0, most=5))


def test_a_float32_distribution_may_vary():
    noise = d.LowRankMultivariateNormal(torch.zeros(2), torch.ones(2, 1), torch.ones(2))
    player = agent(lambda x, _, xi: (x - xi[:, 0]) ** 2, 0.0, tr.Box(0, 9), noise, 1.0)
    crowd = tr.Population(player, 2, {"noise.loc": [[3.0, 0], [6, 0]]})
    found = certified(tr.Game({"all": crowd}), samples=1024).actions["all"]
    np.testing.assert_allclose(found, [3, 6], atol=0.2)


WAITS = pd.Series(pd.to_timedelta(["1h", None]))


@pytest.mark.parametrize(
    "values",
    [WAITS, WAITS.to_numpy(), list(WAITS), pd.Series(pd.date_range("2020", periods=2, tz="UTC"))],
)
def test_dates_and_durations_are_refused(values):
    player = agent(lambda x, _, xi: x * xi)
    player.wait = 1.0
    for use in (tr.Scenarios, lambda v: tr.Population(player, 2, {"wait": v})):
        with pytest.raises(tr.TorchriskError, match="dates or durations"):
            use(values)


def test_an_arrow_table_keeps_the_index_that_pandas_left():
    frame = pd.DataFrame({"action": [0.1, 0.2, 0.3]}, list("xyz")).iloc[[2, 0, 1]]
    crowd = tr.Population(agent(lambda x, _, xi: x * xi), 3, pa.Table.from_pandas(frame))
    assert crowd.action.tolist() == [0.3, 0.1, 0.2] and crowd._labels == ("z", "x", "y")


@pytest.mark.slow
def test_numpy_integers_count_episodes(tmp_path):
    run = tr.learn(cournot(), episodes=np.int64(5), trials=np.int32(2), logdir=tmp_path)
    assert (
        run.steps[-1] == 5 and tr.resume(tmp_path, cournot(), episodes=np.int64(7)).steps[-1] == 7
    )
