"""Drivers who choose routes on congested roads."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

import torchrisk as tr
from torchrisk.games.arguments import Numbers, as_table, by_label, on_rows_of, risks
from torchrisk.games.tntp import Network, read_network, read_trips

#: Six drivers go from 1 to 2. Link times are 10 x, 50 + x, 50 + x, 10 + x and 10 x.
_BRAESS = Network(
    tail=np.array([1, 1, 3, 3, 4]),
    head=np.array([3, 4, 2, 4, 2]),
    capacity=np.ones(5),
    free_flow_time=np.array([1e-8, 50, 50, 10, 1e-8]),
    b=np.array([1e9, 0.02, 0.02, 0.1, 1e9]),
    power=np.ones(5),
    nodes=4,
    first_thru_node=1,
    surcharge=np.zeros(5),
)


class Origin(tr.Agent):
    capacity: Tensor
    free_flow_time: Tensor
    b: Tensor
    power: Tensor
    tolls: Tensor
    surcharge: Tensor | float = 0.0

    def forward(self, flows: Tensor, others: tr.Others, factors: Tensor) -> Tensor:
        # This is (total / (capacity * factors)) ** power, with no product for each origin and row.
        delays = self.free_flow_time * self.b * (others.total() / self.capacity) ** self.power
        fixed = self.free_flow_time + self.surcharge + self.tolls
        return fixed @ flows + factors**-self.power @ (delays * flows)


def routing(
    network: Any = None,
    trips: Any = None,
    *,
    alphas: Numbers = 1.0,
    scenarios: Any = None,
    tolls: Any = None,
) -> tr.Game:
    """The drivers from each origin choose routes, and take the links' times as given.

    `network` and `trips` are TNTP files; without them it is Braess's network. An origin's action is
    its flow on each link, in the file's order, and its cost is `(times + tolls) · flows`. A link's
    time is `free_flow_time * (1 + b * (total flow / (capacity * factor)) ** power)`, where
    `scenarios` holds the factors, `[rows, links]`. The file's own tolls and lengths add to the
    cost, times its `TOLL FACTOR` and `DISTANCE FACTOR`. Nodes below `FIRST THRU NODE` are not
    passed through. At alpha 1 with no scenarios, this is Wardrop's user equilibrium.
    """
    if (network is None) != (trips is None):
        raise tr.TorchriskError("routing needs both files, network and trips, or neither")
    roads = _BRAESS if network is None else read_network(network)
    demand = {1: {2: 6.0}} if trips is None else read_trips(trips, roads.nodes)
    demand = {o: {d: n for d, n in row.items() if n and d != o} for o, row in demand.items()}
    demand = {origin: row for origin, row in demand.items() if row}
    if not demand:
        raise tr.TorchriskError(f"the trips file {trips} has no trip from one zone to another")
    labels, links = _labels(roads), np.arange(len(roads.tail))
    factors, charges = _factors(scenarios, labels), by_label("tolls", tolls, labels, 0.0)
    ends = np.concatenate([roads.head, roads.tail]) - 1, np.tile(links, 2)
    arrivals = sparse.csr_array(
        (np.repeat([1.0, -1.0], len(links)), ends), (roads.nodes, len(links))
    )
    shared = {
        key: torch.tensor(getattr(roads, key), device="cpu")
        for key in ("capacity", "free_flow_time", "b", "power", "surcharge")
    }
    names, origins = [f"origin{origin}" for origin in demand], {}
    for name, risk, (origin, row) in zip(names, risks(names, alphas), demand.items(), strict=True):
        balance = np.zeros(roads.nodes)
        balance[np.array(list(row)) - 1] = list(row.values())
        balance[origin - 1] = -balance.sum()
        usable = (roads.tail >= roads.first_thru_node) | (roads.tail == origin)
        start = _shortest_routes(roads, usable, origin, row)
        # No route uses a link twice, so this bound never binds.
        high = np.where(usable, -2 * balance[origin - 1], 0)
        domain = tr.Polytope(A_eq=arrivals, b_eq=balance, low=0, high=high)
        origins[name] = Origin(start, domain, factors, risk)
        for key, value in (shared | {"tolls": charges}).items():
            setattr(origins[name], key, value)
    return tr.Game(origins, common_noise=True)


def _labels(roads: Network) -> list[str]:
    """Such as 3-4; a second link between the same nodes is 3-4#2."""
    seen, labels = Counter[str](), []
    for label in map("{}-{}".format, roads.tail, roads.head):
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label}#{seen[label]}")
    return labels


def _factors(scenarios: Any, labels: list[str]) -> tr.Scenarios:
    """Columns that are named as the links are get matched to them."""
    table = as_table(np.ones((1, len(labels))) if scenarios is None else scenarios, "[rows, links]")
    values = by_label("the scenarios", table, labels, 1.0)
    for row, link in (values <= 0).nonzero()[:1].tolist():
        raise tr.TorchriskError(
            f"scenario {row} leaves the link {labels[link]} no capacity: its factor is "
            f"{values[row, link]:g}; for a road that is shut, use a small one such as 0.01"
        )
    return on_rows_of(table, values, labels)


def _shortest_routes(
    roads: Network, usable: np.ndarray, origin: int, trips: dict[int, float]
) -> np.ndarray:
    """The flows if all trips take the routes that are quickest on empty roads."""
    links = np.flatnonzero(usable)
    links = links[roads.free_flow_time[links].argsort(kind="stable")]
    # Of the links between the same nodes, the first is the quickest.
    size = roads.nodes + 1
    pairs, firsts = np.unique(roads.tail[links] * size + roads.head[links], return_index=True)
    links, ends = links[firsts], np.array(np.divmod(pairs, size), np.int32)
    times = roads.free_flow_time[links] + 1e-12  # a zero would be no link
    graph = sparse.csr_array((times, tuple(ends)), (size, size))
    before = dijkstra(graph, indices=origin, return_predecessors=True)[1].astype(int)
    nodes, counts = np.array(list(trips)), np.array(list(trips.values()))
    for k in np.flatnonzero(before[nodes] < 0)[:1]:
        raise tr.TorchriskError(
            f"{counts[k]:g} trips go from node {origin} to node {nodes[k]}, which cannot be "
            "reached from there"
        )
    flows = np.zeros(len(usable))
    while len(nodes):  # all routes are followed back, a link at a time
        np.add.at(flows, links[pairs.searchsorted(before[nodes] * size + nodes)], counts)
        is_open = before[nodes] != origin
        nodes, counts = before[nodes][is_open], counts[is_open]
    return flows
