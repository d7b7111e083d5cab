"""Games on graphs, and rivals that are read by name."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve

import torchrisk as tr
from torchrisk.engine import Engine

SHOCKS = tr.Scenarios([-3.0, -1, 1, 3])  # whose CVaR at 0.5 is 2


class Node(tr.Agent):
    """Its best response is `wish - 2 + 0.2 * neighbours`."""

    def __init__(self, wish=0.0):
        super().__init__(0.0, tr.Box(0, 1e4), SHOCKS, tr.CVaR(0.5))
        self.wish = wish

    def near(self, others):
        return others.neighbors()

    def forward(self, x, others, xi):
        return x**2 / 2 - (self.wish + 0.2 * self.near(others) - xi) * x


def random_graph(size, links=4):
    random = np.random.RandomState(0)
    rows = np.repeat(np.arange(size), links)
    columns = (rows + random.randint(1, size, len(rows))) % size
    return sparse.csr_array((random.uniform(0, 1, len(rows)), (rows, columns)), (size, size))


def wishes(size):
    return np.random.RandomState(1).uniform(100, 900, size)


def closed_form(graph):
    size = graph.shape[0]
    return spsolve(sparse.csc_array(sparse.eye_array(size) - 0.2 * graph), wishes(size) - 2)


def joint(result):
    return torch.cat([x.flatten() for x in result.actions.values()])


def on(graph, size, singles=0):
    values = wishes(size)
    rest = (
        tr.Population(Node(), size - singles, {"wish": values[singles:]})
        if singles < size
        else None
    )
    return tr.Game([*map(Node, values[:singles].tolist()), *[rest] * bool(rest)], graph=graph)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("size", "singles"), [(6, 6), (200, 3), (3000, 0)])
def test_solve_gives_the_closed_form(size, singles, monkeypatch):
    monkeypatch.setattr("torchrisk.engine.grouping.CHUNK", 1024)
    graph = random_graph(size)
    solution = tr.solve(on(graph, size, singles), tol=1e-9)
    assert solution.certified and np.allclose(joint(solution), closed_form(graph), rtol=1e-6)


@pytest.mark.parametrize(
    "form",
    [
        lambda g: g.toarray().tolist(),
        lambda g: torch.tensor(g.toarray()).to_sparse(),
        lambda g: nx.from_scipy_sparse_array(g, create_using=nx.DiGraph),
        lambda g: pd.DataFrame(g.toarray()).iloc[::-1, ::-1],
    ],
)
def test_every_form_of_a_graph_has_the_same_direction(form):
    graph = random_graph(5, 2)
    assert np.allclose(joint(tr.solve(on(form(graph), 5, 5))), closed_form(graph), rtol=1e-4)


def test_networkx_nodes_are_matched_to_names():
    agents = {"b": Node(12), "a": Node(102)}
    solution = tr.solve(tr.Game(agents, graph=nx.DiGraph([("a", "b")])))
    assert np.allclose(joint(solution), [10, 102], rtol=1e-4)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("batched", [True, False])
def test_learning_gives_the_closed_form(batched):
    graph = random_graph(size := 100 if batched else 4, 2)
    run = tr.learn(on(graph, size, 2), episodes=400, batched=batched)
    assert np.allclose(joint(run), closed_form(graph), atol=1)


def test_a_loop_of_ones_own_reads_the_neighbours_too():
    game = tr.Game([Node(), Node(), Node()], graph=[[0, 2, 3], [0, 0, 0], [0, 0, 0]])
    tr.solve(on(np.zeros((3, 3)), 3, 3)).copy_to(game)
    assert game.others("0").neighbors() == pytest.approx((wishes(3) - 2) @ [0, 2, 3], rel=1e-4)


@pytest.mark.parametrize(("size", "is_sparse"), [(7, False), (1500, True)])
def test_gradients_follow_the_links(size, is_sparse):
    graph, wish = random_graph(size), torch.tensor(wishes(size), requires_grad=True)
    links, factor = torch.tensor(graph.toarray()), torch.ones((), dtype=float, requires_grad=True)
    weights = factor * (links.to_sparse() if is_sparse else links)
    game = tr.Game([tr.Population(Node(), size, {"wish": wish})], graph=weights)
    tr.solve(game, differentiable=True).actions["0"].sum().backward()
    influence = np.linalg.solve(np.eye(size) - 0.2 * graph.toarray().T, np.ones(size))
    assert np.allclose(wish.grad, influence, rtol=1e-4)
    assert factor.grad == pytest.approx(0.2 * influence @ graph @ closed_form(graph), rel=1e-4)


@pytest.mark.slow
def test_neighbours_and_the_mean_together():
    class Both(Node):
        def near(self, others):
            return others.neighbors() - others.mean()

    graph = random_graph(size := 1200)
    game = tr.Game([tr.Population(Both(), size, {"wish": wishes(size) + 500})], graph=graph)
    matrix = np.eye(size) - 0.2 * (graph.toarray() - (1 - np.eye(size)) / (size - 1))
    assert np.allclose(
        joint(tr.solve(game)), np.linalg.solve(matrix, wishes(size) + 498), rtol=1e-4
    )


WAYS = {
    "list": lambda a, others: sum(others[name] for name in a.names),
    "dict": lambda a, others: sum(a.weights[name] * others[name] for name in a.weights),
    "number": lambda a, others: others[str((a.index + 1) % 30)] + others[f"{(a.index + 3) % 30}"],
}


def ring(read):
    kind = type("OnRing", (Node,), {"near": read})
    agents = [kind(wish) for wish in wishes(30).tolist()]
    for k, agent in enumerate(agents):
        agent.index, agent.names = k, [str((k + step) % 30) for step in (1, 3)]
        agent.weights = dict.fromkeys(agent.names, 1.0)
    return tr.Game(agents), sum(np.roll(np.eye(30), step, 1) for step in (1, 3))


@pytest.mark.parametrize("way", WAYS)
def test_agents_that_read_different_names_share_one_call(way):
    game, graph = ring(WAYS[way])
    assert len(Engine(game)._groups) == 1
    assert np.allclose(joint(tr.solve(game)), closed_form(graph), rtol=1e-4)
    assert np.allclose(joint(tr.learn(game, episodes=300)), closed_form(graph), atol=1)


@pytest.mark.parametrize(
    "is_seven", [lambda n: n == "7", lambda n: n in {"7"}, lambda n: n.startswith("7")]
)
@pytest.mark.slow
def test_a_cost_that_looks_at_a_name_gets_each_agents_own(is_seven):
    game, graph = ring(lambda a, others: sum(others[n] for n in a.names if not is_seven(n)))
    graph[:, 7] = 0
    assert np.allclose(joint(tr.solve(game)), closed_form(graph), rtol=1e-4)


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        (np.zeros((2, 2)), "each of the 3 agents, each member of a population included"),
        ([[0, 1, 0], [0, 0, np.nan], [0, 0, 0]], r"nan at \[1, 2\], .* '1\[0\]' gives to '1\[1\]'"),
        (sparse.eye_array(3), "links agent '0' to itself"),
        (None, "needs a graph"),
    ],
)
def test_a_bad_graph_is_named(graph, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.solve(on(graph, 3, 1))


def chain(size, is_closed=False):
    return sparse.eye_array(size, k=-1) + is_closed * sparse.eye_array(size, k=size - 1)


@pytest.mark.parametrize("graph", [5 * chain(1200), 4.95 * chain(1200, True)], ids=["all", "99 %"])
def test_a_change_that_is_passed_on_along_a_thousand_agents(graph):
    wish = torch.tensor(wishes(1200), requires_grad=True)
    node = Node()
    node.domain = tr.Box(0, 1e9)
    game = tr.Game([tr.Population(node, 1200, {"wish": wish})], graph=graph)
    solution = tr.solve(game, differentiable=True, tol=1e-9)
    assert solution.certified and solution.iterations < 60
    np.testing.assert_allclose(joint(solution).detach(), closed_form(graph), rtol=1e-4)
    joint(solution).sum().backward()
    influence = spsolve(sparse.csc_array(sparse.eye_array(1200) - 0.2 * graph.T), np.ones(1200))
    np.testing.assert_allclose(wish.grad, influence, rtol=1e-3)


class ByName(Node):
    def near(self, others):
        return sum(weight * others[name] for name, weight in self.weights.items())


@pytest.mark.parametrize("is_by_name", [False, True])
@pytest.mark.parametrize("strength", [1, 3])
def test_check_finds_the_monotonicity_of_a_graph(is_by_name, strength):
    graph = strength * random_graph(13).toarray()
    game = on(graph, 13)
    if is_by_name:
        game = tr.Game([ByName(wish) for wish in wishes(13)])
        for node, row in zip(game.values(), graph, strict=True):
            node.weights = {str(j): row[j] for j in row.nonzero()[0]}
    least = np.linalg.eigvalsh(np.eye(13) - 0.1 * (graph + graph.T))[0]
    found = tr.check(game, points=2).monotonicity
    assert found.value == pytest.approx(least, abs=0.02) and found.passed == (least > 0)
