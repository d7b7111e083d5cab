"""Models as people write them: in real units, from zeros, with big numbers that are not in play."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchrisk as tr
from tests.helpers import agent, certified, flat, limited

INF = math.inf


def vector(*values):
    return torch.tensor(values, dtype=torch.float64)


def one(cost, start, domain, limits=None, noise=None):
    if limits is None:
        return tr.Game([agent(lambda x, o, xi: cost(x), start, domain, noise, 1)])
    return tr.Game([limited(lambda x, o, xi: cost(x), lambda x, o, xi: limits(x), start, domain)])


U = vector(1e6, 1e-3)
#: A game, its answer, and the least cost.
MODELS = {
    "unused lost load": (
        lambda: one(
            lambda x: vector(20, 50, 1e9) @ x, [65, 65, 0], tr.Simplex(130, high=[100, 100, 130])
        ),
        [100, 30, 0],
        3500,
    ),
    "lost load in use": (
        lambda: one(
            lambda x: vector(20, 50, 1e9) @ x,
            [0, 0, 0],
            tr.Box(0, [100, 100, INF]),
            lambda x: 230 - x.sum(),
        ),
        [100, 100, 30],
        3e10 + 7000,
    ),
    "a steep penalty": (
        lambda: one(
            lambda x: vector(20, 50) @ x + 1e7 * (130 - x.sum()) ** 2, [0, 0], tr.Box(0, 100)
        ),
        [100, 30],
        3500,
    ),
    "a steep hinge": (
        lambda: one(
            lambda x: vector(20, 50) @ x + 1e9 * (130 - x.sum()).relu(), [0, 0], tr.Box(0, 100)
        ),
        [100, 30],
        3500,
    ),
    "an exponential": (
        lambda: one(lambda x: 20 * x + (130 - x).exp(), 0, tr.Box(0, 200)),
        [130 - math.log(20)],
        20 * (131 - math.log(20)),
    ),
    "a large constant": (lambda: one(lambda x: 1e9 + (x - 3).abs(), 0, tr.Box(0, 1e9)), [3], 1e9),
    "an infinite cap": (
        lambda: one(
            lambda x: x.sum() / 2 - torch.minimum(vector(0.5, INF), x).sum(), [0, 0], tr.Box(0, 2)
        ),
        [0.5, 2],
        -1.25,
    ),
    "a masked maximum": (
        lambda: one(
            lambda x: (
                x.masked_fill(torch.tensor([False, True, False]), -INF).amax() - x.sum() * 0.4
            ),
            [1, 1, 1],
            tr.Box([0, 0, 0.5], 2),
        ),
        [0.5, 2, 0.5],
        -0.7,
    ),
    "a big M in a maximum": (
        lambda: one(
            lambda x: (x - vector(0, 1e9, 0)).amax() - x.sum() * 0.4,
            [1, 1, 1],
            tr.Box([0, 0, 0.5], 2),
        ),
        [0.5, 2, 0.5],
        -0.7,
    ),
    "a tiny coefficient": (
        lambda: one(lambda x: -x[1], [0, 0], tr.Polytope([[1, 1e-10]], [1], low=0)),
        [0, 1e10],
        -1e10,
    ),
    "an equality in two units": (
        lambda: one(
            lambda x: vector(1e-6, 2e3) @ x,
            [5e5, 5e-4],
            tr.Polytope(A_eq=[[1e-6, 1e3]], b_eq=[1], low=0),
        ),
        [1e6, 0],
        1,
    ),
    "a capacity from zero": (
        lambda: one(
            lambda x: x, 0, tr.Box(0, INF), lambda x: 1000 - torch.linspace(0.1, 1, 24).double() * x
        ),
        [10_000],
        10_000,
    ),
    "an entropy from a corner": (
        lambda: one(
            lambda x: (x * x.log()).sum(),
            [2, -1, 0],
            tr.Polytope(A_eq=[[1, 1, 1]], b_eq=[1], low=0),
        ),
        [1 / 3] * 3,
        -math.log(3),
    ),
    "convex where the limit holds": (
        lambda: one(lambda x: (x - 0.5) ** 2 - x**4 / 100, 0, tr.Box(0, INF), lambda x: x - 1),
        [0.502538],
        -6.31346e-4,
    ),
    "a ball in two units": (
        lambda: one(
            lambda x: (x / U).sum(), [0, 0], tr.Box(0, 2 * U), lambda x: (x / U - 1).norm() - 0.5
        ),
        (1 - 8**-0.5) * U.numpy(),
        2 - 0.5**0.5,
    ),
    "a hinge out of reach": (
        lambda: one(lambda x: -x[0] + 1e9 * (x.sum() - 100).relu(), [0, 0], tr.Ball(1)),
        [1, 0],
        -1,
    ),
    "rows in two units": (
        lambda: one(
            lambda x: vector(1e-6, 3e3) @ x,
            [0, 0],
            tr.Polytope([[1e-6, 1e3], [-2e-6, 1e3], [-1e-6, -1e3]], [3, 0, -1], low=0, high=1e9),
        ),
        [1e6, 0],
        1,
    ),
    "a cost of zero": (
        lambda: one(lambda x: 2 * x[1], [0, 0], tr.Polytope([[1e3, 1]], [3], low=0, high=1e9)),
        None,
        0,
    ),
    "a row that hardly sees an entry": (
        lambda: one(
            lambda x: x[1], [0, 0], tr.Polytope(A_eq=[[1e9, 100]], b_eq=[1e9 + 50], low=0, high=1)
        ),
        [1, 0.5],
        0.5,
    ),
    "an exact fit": (
        lambda: one(
            lambda x: (x - vector(1, 2e5, -3e-3)).square().sum(), [0] * 3, tr.Box(-1e9, 1e9)
        ),
        [1, 2e5, -3e-3],
        0,
    ),
    "zero inside": (
        lambda: one(lambda x: x @ x + 0.3 * x[0] + x[0].abs(), [1, 1], tr.Box(-1, 2)),
        [0, 0],
        0,
    ),
    "zero on a bound that only touches": (lambda: one(lambda x: x**2, 1, tr.Box(0, 2)), [0], 0),
    "a flat minimum": (
        lambda: one(lambda x: (x - 1) ** 4 + x.sub(1.5).relu(), 0, tr.Box(0, 3)),
        [1],
        0,
    ),
}


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("name", MODELS)
def test_one_agent(name):
    make, action, least = MODELS[name]
    solution = certified(make())
    assert solution.risk["0"] == pytest.approx(least, rel=2e-6, abs=1e-12)
    assert solution.scale["0"] <= max(abs(least) * 1.001, 1e4 * (least == 0))
    if action is not None:
        np.testing.assert_allclose(flat(solution.actions), action, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize("name", ["unused lost load", "a steep penalty", "a steep hinge"])
def test_the_gap_of_a_dear_dispatch(name):
    wrong = [81.0, 49.0, 0.0][: len(MODELS[name][1])]
    assert tr.nash_gap(MODELS[name][0](), {"0": wrong})["0"] == pytest.approx(570, rel=0.01)


@pytest.mark.parametrize("weight", [1e10, 1e13, 1e16])
def test_a_penalty_beyond_rounding_is_right_or_not_certified(weight):
    game = one(lambda x: vector(20, 50) @ x + weight * (130 - x.sum()) ** 2, [0, 0], tr.Box(0, 100))
    solution = tr.solve(game)
    assert not solution.certified or solution.risk["0"] == pytest.approx(3500, rel=1e-6)


def test_a_rivals_start():
    first = agent(lambda x, o, xi: (x - 1) ** 2 + x * (o["1"].exp() - 1), 50, tr.Box(0, 100), None)
    second = agent(lambda x, o, xi: x + x**2, 50, tr.Box(0, 100), None)
    np.testing.assert_allclose(flat(certified(tr.Game([first, second])).actions), [1, 0], atol=1e-5)


def test_a_nearly_closed_road(tmp_path):
    capacities, times = np.array([1000, 1000, 1]), np.array([10, 15, 12])
    links = "".join(f"1 2 {c} 1 {t} 0.15 4 ;\n" for c, t in zip(capacities, times, strict=True))
    (tmp_path / "net").write_text(
        f"<NUMBER OF NODES> 2\n<NUMBER OF LINKS> 3\n<END OF METADATA>\n{links}"
    )
    (tmp_path / "trips").write_text("<END OF METADATA>\nOrigin 1\n2 : 2000;\n")

    def flows(time):
        return capacities * ((time / times - 1).clip(0) / 0.15) ** 0.25

    solution = certified(tr.games.routing(tmp_path / "net", tmp_path / "trips"))
    expected = flows(brentq(lambda time: flows(time).sum() - 2000, 10, 99))
    np.testing.assert_allclose(solution.actions["origin1"], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_nearly_closed_road_in_sioux_falls(real_data, tmp_path):
    from benchmarks.roads import relative_gap

    lines = (real_data / "roads/SiouxFalls_net.tntp").read_text().splitlines()
    k = [k for k, line in enumerate(lines) if line.strip()[:1].isdigit()][27]
    cells = lines[k].split()
    lines[k] = " ".join([*cells[:2], str(float(cells[2]) / 1000), *cells[3:]])
    (tmp_path / "net").write_text("\n".join(lines))
    files = tmp_path / "net", real_data / "roads/SiouxFalls_trips.tntp"
    assert (
        relative_gap(files, sum(certified(tr.games.routing(*files)).actions.values()).numpy())
        < 1e-6
    )


def test_a_limit_keeps_its_own_probabilities():
    def game(own):
        def limit(x, others, xi):
            return tr.cvar(xi * x, 1, probabilities=own) - 1

        noise = tr.Scenarios([1, 1, 1, 4], [0.3, 0.3, 0.3, 0.1])
        return tr.Game([limited(lambda x, o, xi: -x + 0 * xi, limit, noise=noise)])

    assert certified(game([0.1, 0.1, 0.1, 0.7])).actions["0"] == pytest.approx(1 / 3.1, rel=1e-6)
    with pytest.raises(tr.TorchriskError, match="2 probabilities, and xi has 4 rows"):
        tr.solve(game([0.5, 0.5]))
    with pytest.raises(tr.TorchriskError, match="bootstrap takes other rows"):
        tr.solve(game([0.1, 0.1, 0.1, 0.7]), bootstrap=2)


def sellers(costs, capacities, demand, kind="equalities"):
    demand = torch.as_tensor(demand, dtype=torch.float64)
    plants = [
        agent(lambda x, o, xi, c=c: c * x.sum(), torch.zeros_like(demand), tr.Box(0, most), None)
        for c, most in zip(costs, capacities, strict=True)
    ]
    return tr.Game(plants, **{kind: lambda x: {"energy": demand - sum(x.values())}})


@pytest.mark.parametrize("kind", ["constraints", "equalities"])
@pytest.mark.parametrize("size", [1, 5000, 50_000, 1e7])
def test_a_market_of_any_size(size, kind):
    solution = certified(
        sellers([20, 35], [0.6 * size, size], size * (1 + 0.3 * np.sin(np.arange(24))), kind)
    )
    np.testing.assert_allclose(
        solution.multipliers if kind == "constraints" else solution.prices, 35, rtol=1e-6
    )
    assert "not unique" not in solution.message
    assert "energy' = 35" in str(solution)


def test_a_price_of_zero():
    solution = certified(sellers([0, 50], [100, 100], 60))
    np.testing.assert_allclose([*flat(solution.actions), *solution.prices], [60, 0, 0], atol=1e-7)


@pytest.mark.parametrize("kind", ["constraints", "equalities"])
@pytest.mark.parametrize(("demand", "price"), [(200, 50), (100, 20), (0, 0)])
def test_prices_that_are_not_unique_are_the_smallest(demand, price, kind):
    solution = certified(sellers([20, 50], [100, 100], demand, kind))
    found = solution.multipliers if kind == "constraints" else solution.prices
    assert found == pytest.approx(price, rel=1e-5, abs=1e-5)
    assert "not unique; these are the smallest" in solution.message


def test_the_gradient_of_such_a_price_warns():
    cost = torch.tensor(50.0, dtype=torch.float64, requires_grad=True)
    solution = certified(sellers([20, cost], [100, 100], 200), differentiable=True)
    with pytest.warns(RuntimeWarning, match="not unique"):
        solution.prices.sum().backward()


@pytest.mark.parametrize("lost", [1e4, 1e6, 1e9])
def test_load_that_is_lost_in_some_hours(lost):
    demand = np.linspace(50, 260, 24)
    solution = certified(sellers([20, 50, lost], [100, 100, INF], demand))
    np.testing.assert_allclose(
        solution.prices, np.select([demand < 100, demand < 200], [20, 50], lost), rtol=1e-4
    )
