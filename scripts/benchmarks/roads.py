"""Traffic assignment, beside Clarabel on Beckmann's program and AequilibraE's `bfw`."""

import logging
import os
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

import torchrisk as tr
from benchmarks.measure import apart, timed
from torchrisk.games.tntp import Network, Trips, read_network, read_trips

GAP = 1e-6
TIME_LIMIT = 900  # seconds for the city with incidents, which takes about a third of that


def _read(files: tuple[Path, Path]) -> tuple[Network, Trips]:
    roads = read_network(files[0])
    trips = read_trips(files[1], roads.nodes)
    return roads, {o: {d: n for d, n in row.items() if d != o} for o, row in trips.items()}


def relative_gap(files: tuple[Path, Path], flows: np.ndarray) -> float:
    """One less the cost of all trips on their cheapest routes, over their present cost."""
    (roads, trips), least = _read(files), 0.0
    times = roads.free_flow_time * (1 + roads.b * (flows / roads.capacity) ** roads.power)
    for origin, row in trips.items():
        usable = (roads.tail >= roads.first_thru_node) | (roads.tail == origin)
        ends = roads.tail[usable], roads.head[usable]
        graph = sparse.csr_array((times[usable], ends), (roads.nodes + 1,) * 2)
        least += dijkstra(graph, indices=origin)[list(row)] @ list(row.values())
    return 1 - least / (times @ flows)


def ours(files: tuple[Path, Path]) -> np.ndarray:
    solution = tr.solve(tr.games.routing(*files), tol=GAP)
    assert solution.certified, solution.message
    return np.sum([flows.numpy() for flows in solution.actions.values()], 0)


def clarabel(files: tuple[Path, Path]) -> np.ndarray:
    """Flows are in thousands, and the objective is near 1; in vehicles it does not converge."""
    import cvxpy as cp

    (roads, trips), unit = _read(files), 1000
    links = np.arange(len(roads.tail))
    ends = np.concatenate([roads.head, roads.tail]) - 1, np.tile(links, 2)
    arrivals = sparse.csr_array((np.repeat([1.0, -1.0], len(links)), ends))
    balance = np.zeros((roads.nodes, len(trips)))
    for k, (origin, row) in enumerate(trips.items()):
        balance[np.array(list(row)) - 1, k] = list(row.values())
        balance[origin - 1, k] = -sum(row.values())
    shut = (roads.tail < roads.first_thru_node)[:, None] & (roads.tail[:, None] != list(trips))
    flows = cp.Variable(shut.shape, nonneg=True)
    total, (power,) = cp.sum(flows, 1), set(roads.power + 1)
    weights = roads.free_flow_time * roads.b * roads.capacity / unit / power
    beckmann = roads.free_flow_time @ total + weights @ (total / (roads.capacity / unit)) ** power
    rules = [arrivals @ flows == balance / unit] + ([flows[shut] == 0] if shut.any() else [])
    cp.Problem(cp.Minimize(beckmann), rules).solve("CLARABEL")
    return total.value * unit


def aequilibrae(files: tuple[Path, Path]) -> np.ndarray:
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    import pandas as pd
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    logging.getLogger("aequilibrae").disabled = True
    roads, trips = _read(files)
    zones, ids = np.arange(1, max(trips) + 1), np.arange(1, len(roads.tail) + 1)
    columns = {"link_id": ids, "a_node": roads.tail, "b_node": roads.head, "direction": 1}
    # It refuses a power below 1, even on a link whose time is constant.
    roads = roads._replace(power=np.where(roads.b == 0, 1, roads.power))
    graph, demand = Graph(), AequilibraeMatrix()
    graph.network = pd.DataFrame(columns | {key: getattr(roads, key) for key in roads._fields[2:6]})
    graph.prepare_graph(zones)
    graph.set_graph("free_flow_time")
    graph.set_blocked_centroid_flows(bool(roads.first_thru_node > 1))
    demand.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    demand.index[:] = zones
    demand.matrix["trips"][:] = [
        [trips[o].get(d, 0) for d in zones.tolist()] for o in zones.tolist()
    ]
    demand.computational_view(["trips"])
    assignment = TrafficAssignment()
    assignment.set_classes([TrafficClass("cars", graph, demand)])
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("free_flow_time")
    assignment.set_algorithm("bfw")
    assignment.max_iter, assignment.rgap_target = 100_000, GAP
    assignment.execute()
    return assignment.results()["PCE_tot"].reindex(ids, fill_value=0).to_numpy()


def networks(args: Namespace) -> Iterator[str]:
    if not args.roads:
        yield "needs --roads FOLDER, with the TNTP files of SiouxFalls and Anaheim"
        return
    for name in ("SiouxFalls", "Anaheim"):
        files = Path(args.roads, f"{name}_net.tntp"), Path(args.roads, f"{name}_trips.tntp")
        solvers = ours, clarabel, aequilibrae
        # They take turns, so that a busy spell slows them alike, and no import is part of a time.
        rounds = [[_timed(solver, files) for solver in solvers] for _ in range(3)]
        for solver, runs in zip(solvers, zip(*rounds, strict=True), strict=True):
            seconds, flows = min(runs, key=lambda run: run[0])
            gap = f"relative gap {relative_gap(files, flows):.0e}"
            if solver is ours:
                mine, found = seconds, flows
                yield f"{name}: {seconds:.2f} s, {gap}"
            else:
                differ = np.abs(flows - found).max() / found.max()
                yield (
                    f"  {seconds / mine:.2f} times as fast as {solver.__name__} ({seconds:.2f} s, "
                    f"{gap}); flows differ by {differ:.0e} of the largest"
                )


def _with_incidents(files: tuple[Path, Path]) -> str:
    """In each of 20 scenarios, one link in fifty has half of its capacity."""
    links = len(read_network(files[0]).tail)
    factors = np.where(np.random.RandomState(0).uniform(size=(20, links)) < 0.02, 0.5, 1)
    game = tr.games.routing(*files, alphas=0.2, scenarios=factors)
    solution = tr.solve(game, progress=False, time_limit=TIME_LIMIT)
    return f"{solution.status} in {solution.iterations} steps"


def _timed(solver: Callable[[Any], Any], files: tuple[Path, Path]) -> tuple[float, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return timed(lambda: solver(files))


def city(args: Namespace) -> Iterator[str]:
    if not args.roads:
        yield "needs --roads FOLDER, with the TNTP files of Barcelona"
        return
    net, trips, known = (Path(args.roads, f"Barcelona_{k}.tntp") for k in ("net", "trips", "flow"))
    files, published = (net, trips), np.loadtxt(known, skiprows=1, usecols=2)
    # Where a link's time is constant, its flow is not unique.
    is_unique, times = read_network(net).b > 0, []
    for solver in (ours, aequilibrae):
        (seconds, flows), peak = apart(_timed, solver, files)
        times.append(seconds)
        yield (
            f"{solver.__name__}: {seconds:.1f} s, {peak:.2f} GB, relative gap "
            f"{relative_gap(files, flows):.0e}; off the published flows by "
            f"{np.abs(flows - published)[is_unique].max() / published.max():.0e} of the largest"
        )
    yield f"{times[1] / times[0]:.2f} times as fast"
    (seconds, words), peak = apart(_timed, _with_incidents, files)
    yield f"with incidents: {words}; {seconds:.0f} s, {peak:.2f} GB"
