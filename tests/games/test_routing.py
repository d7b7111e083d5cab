import json

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchrisk as tr
from tests.helpers import certified, flat

HEAD = (
    "<NUMBER OF NODES> {}\n<FIRST THRU NODE> {}\n<NUMBER OF LINKS> {}\n<END OF METADATA>\n~ links\n"
)


def write(folder, links, trips, first_thru=1):
    """A link is (tail, head, capacity, time), and `trips[origin][destination]` a number."""
    nodes, total = (
        max(max(link[:2]) for link in links),
        sum(sum(t.values()) for t in trips.values()),
    )
    rows = (f"\t{a}\t{b}\t{cap}\t1\t{time}\t0.15\t4\t0\t0\t1\t;\n" for a, b, cap, time in links)
    (folder / "net").write_text(HEAD.format(nodes, first_thru, len(links)) + "".join(rows))
    rows = (
        f"Origin {o}\n" + "".join(f"{d} : {n};  " for d, n in t.items()) + "\n"
        for o, t in trips.items()
    )
    (folder / "trips").write_text(f"<TOTAL OD FLOW> {total}\n<END OF METADATA>\n" + "".join(rows))
    return folder / "net", folder / "trips"


def grid(side, origins, seed=0):
    rng, nodes = np.random.default_rng(seed), np.arange(1, side * side + 1).reshape(side, side)
    pairs = [
        p for rows in (nodes, nodes.T) for p in zip(rows[:-1].flat, rows[1:].flat, strict=True)
    ]
    links = [
        (*p[::way], rng.uniform(500, 1500), rng.uniform(1, 5)) for p in pairs for way in (1, -1)
    ]
    zones = rng.permutation(nodes.ravel())[:origins]
    return links, {o: {d: round(rng.uniform(0, 3000 / origins)) for d in zones} for o in zones}


def least_risk(links, origin, row, times, alpha):
    """The origin's best reply to these `times`, `[scenarios, links]`."""
    n, m = times.shape
    balance = np.zeros((max(link[0] for link in links) + 1, m + 1 + n + 1))
    for k, (tail, head, *_) in enumerate(links):
        balance[[tail, head], k] = -1, 1
    for destination, count in row.items():
        balance[destination, -1] += count
        balance[origin, -1] -= count
    cost = np.r_[np.zeros(m), 1, np.full(n, 1 / (alpha * n))]
    excess, bounds = np.c_[times, -np.ones(n), -np.eye(n)], [(0, None)] * len(cost)
    return linprog(cost, excess, np.zeros(n), balance[:, :-1], balance[:, -1], bounds).fun


@pytest.mark.parametrize(("side", "origins", "scenarios"), [(4, 8, 12), (13, 3, 1)])
def test_each_origin_takes_its_best_reply(tmp_path, side, origins, scenarios):
    (links, trips), rng = grid(side, origins), np.random.default_rng(1)
    factors = np.where(rng.random((scenarios, len(links))) < 0.1, 0.4, 1)
    alphas = np.linspace(0.1, 1, origins)
    solution = certified(
        tr.games.routing(*write(tmp_path, links, trips), alphas=alphas, scenarios=factors)
    )
    total, (*_, capacity, empty) = sum(solution.actions.values()).numpy(), np.array(links).T
    times = empty * (1 + 0.15 * (total / capacity / factors) ** 4)
    for alpha, (origin, row) in zip(alphas, trips.items(), strict=True):
        risk = tr.cvar(times @ solution.actions[f"origin{origin}"].numpy(), alpha)
        assert risk == pytest.approx(least_risk(links, origin, row, times, alpha), rel=2e-6)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_start_that_overloads_steep_links(tmp_path, seed):
    """The quickest routes on empty roads then cost over 1e20 times as much as the answer."""
    links, trips = grid(4, 8, seed)
    *_, capacity, empty = np.array(links).T
    is_steep = np.arange(len(links)) % 7 == 0
    power, capacity = np.where(is_steep, 17.0, 4.0), np.where(is_steep, capacity / 20, capacity)
    game = tr.games.routing(*write(tmp_path, links, trips))
    for origin in game.values():
        origin.power, origin.capacity = torch.tensor(power), torch.tensor(capacity)
    solution = certified(game)
    times = empty * (1 + 0.15 * (sum(solution.actions.values()).numpy() / capacity) ** power)
    for origin, row in trips.items():
        least = least_risk(links, origin, row, times[None], 1)
        assert solution.risk[f"origin{origin}"] == pytest.approx(least, rel=2e-6)
    assert solution.iterations < 100


def test_an_answer_counts_as_inside_its_domain(tmp_path):
    game = tr.games.routing(*write(tmp_path, *grid(4, 8)))
    solution = certified(game)
    gaps = tr.nash_gap(game, solution.actions)
    assert all(gaps[name] <= 1e-6 * solution.scale[name] for name in game)


def test_braess_and_a_toll():
    solution = certified(tr.games.routing())
    np.testing.assert_allclose(flat(solution.actions), [4, 2, 2, 2, 4], atol=1e-4)
    assert solution.risk["origin1"] == pytest.approx(6 * 92)
    assert certified(tr.games.routing(tolls={"3-4": 20})).risk["origin1"] == pytest.approx(6 * 83)


@pytest.mark.parametrize("name", ["SiouxFalls", pytest.param("Anaheim", marks=pytest.mark.slow)])
def test_published_flows(real_data, name):
    files = [real_data / "roads" / f"{name}_{kind}.tntp" for kind in ("net", "trips", "flow")]
    solution, published = (
        certified(tr.games.routing(*files[:2]), tol=1e-8),
        np.loadtxt(files[2], skiprows=1),
    )
    total = sum(solution.actions.values())
    np.testing.assert_allclose(total, published[:, 2], atol=0.005 * published[:, 2].max())
    assert sum(solution.gap.values()) < 1e-6 * sum(solution.risk.values())


DETOUR = [(1, 2, 100, 1), (2, 3, 100, 1), (1, 4, 100, 5), (4, 3, 100, 5), (4, 3, 100, 9)]


def test_zones_are_not_passed_through(tmp_path, command):
    net, trips = write(tmp_path, DETOUR, {2: {2: 7}, 1: {1: 5, 3: 10}}, first_thru=4)
    status, out, _ = command(
        "solve", "routing", "--set", f"network={net}", "--set", f"trips={trips}", "--json"
    )
    assert (status, json.loads(out)["labels"]) == (
        0,
        {"origin1": ["1-2", "2-3", "1-4", "4-3", "4-3#2"]},
    )
    np.testing.assert_allclose(json.loads(out)["actions"]["origin1"], [0, 0, 10, 10, 0], atol=1e-5)


def test_a_file_that_is_cut_short_anywhere(tmp_path):
    files = write(tmp_path, DETOUR, {1: {2: 125, 3: 10}, 2: {3: 44}})
    for path in files:
        whole = path.read_text().rstrip()
        for end in range(len(whole)):
            path.write_text(whole[:end])
            with pytest.raises(tr.TorchriskError, match=f"{path.name}.*cut short"):
                tr.games.routing(*files)
        path.write_text(whole.replace("\n", "\r\n"), encoding="utf-8-sig")
    assert len(tr.games.routing(*files)) == 2


@pytest.mark.parametrize(
    ("links", "trips", "options", "words"),
    [
        (DETOUR, {3: {1: 2}}, {}, "from node 3 to node 1, which cannot be reached"),
        (DETOUR, {1: {9: 2}}, {}, "destination 9 is none of the nodes"),
        ([*DETOUR, (3, 1, 0, 1)], {1: {2: 2}}, {}, "line 11: the link from 3 to 1 has no capacity"),
        (DETOUR, {1: {2: 2}}, {"scenarios": [[1, 0, 1, 1, 1]]}, "link 2-3 no capacity"),
        (DETOUR, {1: {2: 2}}, {"scenarios": torch.ones(3, 4)}, "must have 5 numbers"),
        (DETOUR, {1: {2: 2}}, {"tolls": [1, 2]}, "tolls must have 5 numbers"),
    ],
)
def test_bad_networks(tmp_path, links, trips, options, words):
    with pytest.raises(tr.TorchriskError, match=words):
        tr.games.routing(*write(tmp_path, links, trips), **options)
