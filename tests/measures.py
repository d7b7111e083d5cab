"""Risk measures as plain descriptions, with references that share no code with the library.

A description is a tuple that begins with its kind. Each reference is written for one agent, with
a loop over the nodes: `value` in NumPy and SciPy, and `bound` as CVXPY's epigraph.
"""

import cvxpy as cp
import numpy as np
import torch
from scipy import optimize, special

import torchrisk as tr

KINDS = "mean", "worst", "cvar", "blend", "sum", "entropic", "evar", "robust", "own"


class SemiDeviation(tr.RiskMeasure):
    """A user's own measure: the mean plus a share of the mean excess over it."""

    def __init__(self, share):
        super().__init__()
        self.share = share

    def forward(self, costs, probabilities=None):
        p = torch.ones_like(costs) / len(costs) if probabilities is None else probabilities
        mean = (p * costs).sum()
        return mean + self.share * (p * (costs - mean).relu()).sum()


def drawn(kind, random, rows):
    """A theta suits costs whose spread is about 1."""
    alpha = float(random.choice([0.02, 0.1, 0.25, 0.5, 0.8]) * random.choice([1, 1.1]))
    if kind in ("sum", "robust"):
        simple = ["mean", "cvar", "cvar", "entropic", "evar", "worst"]
        parts = [drawn(k, random, rows) for k in random.choice(simple, random.integers(2, 4))]
        if kind == "robust":
            return kind, parts[0], random.dirichlet(np.full(rows, 1.5), random.integers(2, 5))
        return kind, random.dirichlet(np.ones(len(parts))), parts
    numbers = {"entropic": 10 ** random.uniform(-2, 1.3), "own": random.uniform(0.1, 1)}
    return kind, numbers.get(kind, alpha), random.uniform(0.1, 0.9)


def measure(described, money=1.0):
    """For costs that are `money` times as large."""
    kind, first, second = described
    if kind == "sum":
        return sum(share * measure(part, money) for share, part in zip(first, second, strict=True))
    if kind == "robust":
        return tr.Robust(measure(first, money), second)
    if kind == "nested":
        is_list = isinstance(first, list)
        risk = [measure(part, money) for part in first] if is_list else measure(first, money)
        return tr.Nested(risk, second)
    return {
        "mean": tr.Mean,
        "worst": tr.WorstCase,
        "cvar": lambda: tr.CVaR(first),
        "blend": lambda: tr.MeanCVaR(first, second),
        "entropic": lambda: tr.Entropic(first / money),
        "evar": lambda: tr.EVaR(first),
        "own": lambda: SemiDeviation(first),
    }[kind]()


def _evar(costs, p, alpha):
    top, width = costs.max(), np.ptp(costs) + 1e-300

    def at(log_t):
        t = width * np.exp(log_t)
        return top + t * (special.logsumexp((costs - top) / t, b=p) - np.log(alpha))

    options = {"xatol": 1e-10}
    return min(optimize.minimize_scalar(at, bounds=(-40, 15), options=options).fun, top)


class Numbers:
    """Each method takes costs whose probabilities p are all above 0."""

    stack, worst = staticmethod(np.array), staticmethod(lambda costs, p: costs.max())
    evar = staticmethod(_evar)

    def cvar(self, costs, p, alpha):
        return (costs + (costs[None] - costs[:, None]).clip(0) @ p / alpha).min()

    def entropic(self, costs, p, theta):
        return special.logsumexp(theta * costs, b=p) / theta

    def own(self, costs, p, share):
        return p @ costs + share * p @ (costs - p @ costs).clip(0)


class Epigraphs:
    """`rules` gathers the constraints."""

    worst = staticmethod(lambda costs, p: cp.max(costs))

    def __init__(self):
        self.rules = []

    def above(self, values):
        above = cp.Variable(values.size)
        self.rules.append(above >= values)
        return above

    def stack(self, values):
        return self.above(cp.hstack(values))

    def cvar(self, costs, p, alpha):
        var = cp.Variable()
        return var + p @ cp.pos(costs - var) / alpha

    def entropic(self, costs, p, theta):
        return cp.log_sum_exp(theta * costs + np.log(p)) / theta

    def evar(self, costs, p, alpha):
        level, t, terms = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(len(p))
        self.rules += [cp.ExpCone(costs - level, t * np.ones(len(p)), terms), p @ terms <= t]
        return level - t * np.log(alpha)

    def own(self, costs, p, share):
        return p @ costs + share * p @ cp.pos(costs - p @ costs)


def risk(described, costs, p, ops, sets=None):
    """`costs` has a value for each of the `sets` of rows, and p is over all rows."""
    kind, first, second = described
    sets = [[row] for row in range(len(p))] if sets is None else sets
    if kind == "nested":
        return node_value(described, costs, p, ops, np.arange(len(p)), -1)
    if kind == "sum":
        return sum(w * risk(m, costs, p, ops, sets) for w, m in zip(first, second, strict=True))
    if kind == "robust":
        return ops.worst(ops.stack([risk(first, costs, q, ops, sets) for q in second]), None)
    mass = np.array([p[rows].sum() for rows in sets])
    mass = mass / mass.sum() if mass.any() else np.full(len(sets), 1 / len(sets))
    costs, mass = costs[np.flatnonzero(mass)], mass[mass > 0]
    if kind in ("mean", "worst"):
        return mass @ costs if kind == "mean" else ops.worst(costs, mass)
    if kind == "blend":
        return (1 - second) * mass @ costs + second * ops.cvar(costs, mass, first)
    return getattr(ops, kind)(costs, mass, first)


def node_value(described, costs, p, ops, rows, t):
    """That of the node with these rows at time t of a nested risk. The root's time is -1."""
    _, by_time, labels = described
    if len(rows) == 1:
        return costs[rows[0]]
    following = labels[rows, t + 1] if t + 1 < labels.shape[1] else rows
    sets = [rows[following == label] for label in np.unique(following)]
    values = [node_value(described, costs, p, ops, some, t + 1) for some in sets]
    mine = by_time[max(t, 0)] if isinstance(by_time, list) else by_time
    return values[0] if len(sets) == 1 else risk(mine, ops.stack(values), p, ops, sets)


def value(described, costs, p):
    return float(risk(described, np.asarray(costs), p, Numbers()))


def bound(described, costs, p):
    """An expression whose least value is the risk of these costs, and its constraints."""
    ops = Epigraphs()
    return risk(described, ops.above(costs), p, ops), ops.rules


def random_tree(random, times, most=3):
    """Labels `[rows, times]`, whose nodes have 1 to `most` children. Time 0 has one or several."""
    paths = [(k,) for k in range(1 if random.random() < 0.7 else 2)]
    for _ in range(times - 1):
        even = random.integers(2, most + 1) if random.random() < 0.5 or len(paths) == 1 else 0
        paths = [(*p, k) for p in paths for k in range(even or random.integers(1, most + 1))]
    columns = [[path[: t + 1] for path in paths] for t in range(times)]
    return np.array([[sorted(set(c)).index(label) for label in c] for c in columns]).T
