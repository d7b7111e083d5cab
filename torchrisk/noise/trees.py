"""A scenario tree from sampled paths, by k-means within each node."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.errors import TorchriskError, whole_number
from torchrisk.noise.scenarios import Scenarios

_ROUNDS = 100  # of Lloyd's method, which almost always ends far sooner
_CONSTANT = 1e-12  # a column whose spread is below this share of its size is constant


def scenario_tree(paths: Any, branches: int | Sequence[int]) -> tuple[Scenarios, Tensor]:
    """From sampled `paths`, `[paths, T, ...]`, to `Scenarios` and their labels, `[rows, T]`.

    `branches` has the number of children at each time, and begins with 1 if the first time is
    known; or it is one number for all times. Each node's paths are clustered by their values at the
    next time, with each column in units of its own spread. So no label knows the future. A node's
    value is the mean of its paths, which keeps the mean of each time.

    A node has fewer children where its paths have too few distinct values. Give the labels to
    `Recourse` and `Nested`. `paths` may be `Scenarios`, whose probabilities then count.
    """
    table = paths if isinstance(paths, Scenarios) else Scenarios(paths)
    if table.values.ndim < 2:
        got = list(table.values.shape)
        raise TorchriskError(f"paths must have shape [paths, T, ...], got {got}")
    values = table.values.double().cpu().numpy().reshape(*table.values.shape[:2], -1)
    p = np.ones(len(values)) if table.probabilities is None else table.probabilities.cpu().numpy()
    values, p = values[p > 0], p[p > 0]
    counts = _counts(branches, values)
    labels, means = np.zeros(values.shape[:2], np.int64), np.empty_like(values)
    nodes = [np.arange(len(values))]
    for t, count in enumerate(counts):
        scores, least = _standard_scores(values[:, t], p), math.prod(counts[t + 1 :])
        clusters = [_clusters(scores[rows], p[rows], count, least) for rows in nodes]
        pairs = zip(nodes, clusters, strict=True)
        nodes = [rows[mine == k] for rows, mine in pairs for k in np.unique(mine)]
        for label, rows in enumerate(nodes):
            labels[rows, t], means[rows, t] = label, np.average(values[rows, t], 0, p[rows])
    firsts, odds = [rows[0] for rows in nodes], np.array([p[rows].sum() for rows in nodes])
    leaves = torch.from_numpy(means[firsts]).view(-1, *table.values.shape[1:]).to(table.values)
    scenarios = Scenarios(leaves, odds / odds.sum(), columns=table.columns)
    return scenarios, torch.from_numpy(labels[firsts])


def _counts(branches: Any, values: np.ndarray) -> list[int]:
    paths, times = values.shape[:2]
    if np.ndim(branches) == 0:
        is_known = (values == values[0]).all((0, 2))
        count = whole_number("branches", branches)
        counts = [1 if known else count for known in is_known]
    else:
        counts = [
            whole_number("each of branches", k) for k in np.asarray(branches, object).tolist()
        ]
    if len(counts) != times:
        raise TorchriskError(
            f"the paths have {times} times, so branches must have {times} numbers, of which the "
            f"first is 1 if the first time is known; got {len(counts)}"
        )
    if math.prod(counts) > paths:
        raise TorchriskError(
            f"branches of {counts} make {math.prod(counts):,} scenarios, and there are only "
            f"{paths:,} paths; use fewer branches, or more paths"
        )
    return counts


def _standard_scores(values: np.ndarray, p: np.ndarray) -> np.ndarray:
    mean = np.average(values, 0, p)
    spread = np.sqrt(np.average((values - mean) ** 2, 0, p))
    return (values - mean) / np.where(spread > _CONSTANT * np.abs(mean), spread, np.inf)


def _clusters(scores: np.ndarray, p: np.ndarray, count: int, least: int) -> np.ndarray:
    """Each row's cluster. Equal rows stay together, and each cluster has `least` where it can."""
    points, place, copies = np.unique(scores, axis=0, return_inverse=True, return_counts=True)
    if len(points) <= count:
        return place.ravel()
    mass = np.bincount(place.ravel(), p)
    cluster = _along_the_main_axis(points, mass, count)
    for _ in range(_ROUNDS):
        members = [cluster == k for k in range(count)]
        centres = np.stack([np.average(points[mine], 0, mass[mine]) for mine in members])
        distances = ((points[:, None] - centres) ** 2).sum(2)
        nearest = distances.argmin(1)
        if (nearest == cluster).all() or len(np.unique(nearest)) < count:
            break
        cluster = nearest
    return _filled(cluster, distances, copies, least)[place.ravel()]


def _along_the_main_axis(points: np.ndarray, mass: np.ndarray, count: int) -> np.ndarray:
    """Clusters with equally many points, numbered from the low values up."""
    centred = points - np.average(points, 0, mass)
    axis = np.linalg.eigh(centred.T * mass @ centred)[1][:, -1]
    axis *= np.sign(axis[np.flatnonzero(np.abs(axis) > np.abs(axis).max() / 2)[0]])
    return (centred @ axis).argsort().argsort() * count // len(points)


def _filled(cluster: np.ndarray, distances: np.ndarray, copies: np.ndarray, least: int) -> Any:
    """A cluster with too few paths for its own children takes the nearest that others can spare."""
    sizes = np.bincount(cluster, copies)
    for k in np.flatnonzero(sizes < least):
        detours = distances[:, k] - distances[np.arange(len(cluster)), cluster]
        for point in detours.argsort():
            if sizes[k] >= least:
                break
            if sizes[cluster[point]] - copies[point] >= least:
                sizes[[cluster[point], k]] += -copies[point], copies[point]
                cluster[point] = k
    return cluster
