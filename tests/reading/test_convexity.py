"""All that CVXPY proves is proved, and nothing is proved that is not so."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import torchrisk as tr
from tests.helpers import agent
from tests.reading.readings import alone, is_proved, model_of
from torchrisk.engine import record
from torchrisk.solving.reading.affine import Affine
from torchrisk.solving.reading.curvature import Curvature
from torchrisk.solving.reading.expressions import Expressions
from torchrisk.solving.reading.reader import Reader

INF = math.inf
MATRIX = torch.tensor([[1.0, -2.0], [0.5, 1.0]], dtype=torch.float64)
TABLE = torch.from_numpy(np.random.default_rng(0).random((70, 2)))
#: Each maps two vectors of two entries to a third, in PyTorch and in CVXPY.
SHARED = {
    "add": (lambda u, v: u + v, lambda u, v: u + v),
    "sub": (lambda u, v: u - 2 * v, lambda u, v: u - 2 * v),
    "neg": (lambda u, v: -u, lambda u, v: -u),
    "up": (lambda u, v: u + 1, lambda u, v: u + 1),
    "down": (lambda u, v: u - 1, lambda u, v: u - 1),
    "matrix": (lambda u, v: MATRIX @ u, lambda u, v: MATRIX.numpy() @ u),
    "table": (lambda u, v: (TABLE @ u)[:2], lambda u, v: TABLE[:2].numpy() @ u),
    "cumsum": (lambda u, v: u.cumsum(0), lambda u, v: cp.cumsum(u)),
    "square": (lambda u, v: u**2, lambda u, v: u**2),
    "times itself": (lambda u, v: u * u, lambda u, v: u**2),
    "fourth": (lambda u, v: u**4, lambda u, v: u**4),
    "sqrt": (lambda u, v: u.sqrt(), lambda u, v: cp.sqrt(u)),
    "three halves": (lambda u, v: u.abs() ** 1.5, lambda u, v: cp.abs(u) ** 1.5),
    "rsqrt": (lambda u, v: u.rsqrt(), lambda u, v: u**-0.5),
    "exp": (lambda u, v: u.exp(), lambda u, v: cp.exp(u)),
    "log": (lambda u, v: u.log(), lambda u, v: cp.log(u)),
    "entr": (lambda u, v: torch.special.entr(u), lambda u, v: cp.entr(u)),
    "softplus": (lambda u, v: functional.softplus(u), lambda u, v: cp.logistic(u)),
    "huber": (
        lambda u, v: functional.huber_loss(u, u.new_zeros(2), reduction="none"),
        lambda u, v: cp.huber(u) / 2,
    ),
    "abs": (lambda u, v: u.abs(), lambda u, v: cp.abs(u)),
    "relu": (lambda u, v: u.relu(), lambda u, v: cp.pos(u)),
    "maximum": (torch.maximum, cp.maximum),
    "minimum": (torch.minimum, cp.minimum),
    "max": (lambda u, v: u.max().expand(2), lambda u, v: cp.max(u) * np.ones(2)),
    "norm": (lambda u, v: u.norm().expand(2), lambda u, v: cp.norm(u) * np.ones(2)),
    "3-norm": (lambda u, v: u.norm(3).expand(2), lambda u, v: cp.norm(u, 3) * np.ones(2)),
    "logsumexp": (
        lambda u, v: u.logsumexp(0).expand(2),
        lambda u, v: cp.log_sum_exp(u) * np.ones(2),
    ),
    "largest": (
        lambda u, v: torch.cat([u, v]).topk(3).values.sum().expand(2),
        lambda u, v: cp.sum_largest(cp.hstack([u, v]), 3) * np.ones(2),
    ),
}
#: In PyTorch these have a wider domain than in CVXPY, or CVXPY does not have them.
OTHERS = {
    "product": lambda u, v: u * v,
    "crossed": lambda u, v: u * v.flip(0),
    "dot": lambda u, v: (u @ (MATRIX @ v)).expand(2),
    "quotient": lambda u, v: u / v,
    "share": lambda u, v: u / (u + v.flip(0)),
    "reciprocal": lambda u, v: 1 / u,
    "inverse square": lambda u, v: u**-2,
    "inverse cube": lambda u, v: u**-3,
    "cube": lambda u, v: u**3,
    "power": lambda u, v: u**1.5,
    "two thirds": lambda u, v: u ** (2 / 3),
    "x log x": lambda u, v: u * u.log(),
    "xlogy": torch.xlogy,
    "exp2": lambda u, v: 0.5**u,
    "where": lambda u, v: torch.where(u > v, u, v),
    "where positive": lambda u, v: torch.where(u > 0, v, 0.0),
    "fmax": torch.fmax,
    "clamp": lambda u, v: u.clamp(-0.5, 0.5),
    "sort": lambda u, v: u.sort().values,
    "cvar": lambda u, v: tr.cvar(torch.cat([u, v]), 0.4).expand(2),
    "long sum": lambda u, v: v * u.repeat(9).mean(),
    "whole": lambda u, v: u.long().double(),
}
IN_TORCH = {name: pair[0] for name, pair in SHARED.items()} | OTHERS
BOXES = [(-2, 2), (0, 2), (-2, 0), (0.5, 3), (-3, -0.5), (0, INF), (-INF, 0), (-INF, INF)]


def expressions(names):
    step = st.tuples(st.sampled_from(sorted(names)), st.integers(0, 5))
    return st.lists(step, min_size=1, max_size=4)


def composed(table, steps, x, y):
    values = [y, x]
    for name, earlier in steps:
        values.append(table[name](values[-1], values[earlier % len(values)]))
    return values[-1]


def curvature(function, low, high, rivals):
    """For each output of `function(own, rivals)`, whether it is proved convex, and concave."""
    hull, size = (np.full(len(rivals), float(low)), np.full(len(rivals), float(high))), len(rivals)
    graph, inputs = Expressions(*hull), [torch.tensor(rivals) for _ in range(2)]
    with np.errstate(all="ignore"):
        reader = Reader(graph, [Affine.of_symbols(k + np.arange(size)) for k in (0, size)])
        (rows,) = reader.read(record(lambda *x: [function(*x)], inputs))
        return Curvature(graph, hull, rivals).of_rows(rows.merged())


@settings(max_examples=80)
@given(expressions(SHARED), st.sampled_from([(0, INF), (-INF, 0), (-INF, INF)]))
def test_all_that_cvxpy_proves(steps, box):
    x = cp.Variable(2, nonneg=box[0] == 0, nonpos=box[1] == 0)
    theirs = composed({name: pair[1] for name, pair in SHARED.items()}, steps, x, x[::-1])
    ours = curvature(lambda x, _: composed(IN_TORCH, steps, x, x.flip(0)), *box, np.zeros(2))
    assert ours[0].all() or not theirs.is_convex()
    assert ours[1].all() or not theirs.is_concave()


def assert_nothing_false(steps, box, has_rivals):
    """Where a chord's ends are numbers, so is its middle, and on the side that was proved."""
    random, (low, high) = np.random.default_rng(0), np.clip(box, -4, 4)
    rivals = random.uniform(low, high, 2)

    def function(x, rivals):
        return composed(IN_TORCH, steps, x, (rivals if has_rivals else x).flip(0))

    convex, concave = curvature(function, *box, rivals)
    if not (convex | concave).any():
        return
    ends = torch.from_numpy(random.uniform(low, high, (2, 200, 2)))
    points = torch.cat([*ends, ends.mean(0)])
    values = torch.func.vmap(function, (0, None))(points, torch.from_numpy(rivals))
    first, second, middle = values.view(3, -1, 2).numpy()
    with np.errstate(all="ignore"):
        bulge = middle - (first + second) / 2
        rounding = 1e-8 * (1 + np.abs(first) + np.abs(second))
    is_tested = np.isfinite(first) & np.isfinite(second)
    assert (bulge <= rounding)[is_tested & convex].all()
    assert (bulge >= -rounding)[is_tested & concave].all()


@settings(max_examples=150)
@given(expressions(IN_TORCH), st.sampled_from(BOXES), st.booleans())
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_nothing_false_is_proved(steps, box, has_rivals):
    assert_nothing_false(steps, box, has_rivals)


COVARIANCE = torch.from_numpy(np.cov(np.random.default_rng(1).normal(size=(70, 99))))
CONVEX = {
    "an indefinite-looking quadratic": (lambda x: x @ x - x[0] * x[1], -1, 2),
    "a singular quadratic": (lambda x: x @ x - 2 * x[0] * x[1], -1, 2),
    "a large covariance": (lambda x: x @ COVARIANCE @ x, -1, 70),
    "a long sum": (lambda x: (x * (x + x.sum())).sum(), -1, 30),
    "a root of squares": (lambda x: (x @ x + 1).sqrt(), -1, 2),
    "a square over a line": (lambda x: x[0] ** 2 / (x[1] + 2), -1, 2),
    "a geometric mean": (lambda x: -(x[0] * x[1]).sqrt(), 0.1, 2),
    "Cobb and Douglas": (lambda x: -(x[0] ** 0.3) * x[1] ** 0.7, 0.1, 2),
    "an entropy": (lambda x: (x * x.log()).sum(), 0.1, 2),
    "a reciprocal": (lambda x: (1 / x).sum(), 0.1, 2),
    "single precision": (lambda x: x.float().exp().sum().double(), -1, 2),
}
NOT_PROVED = {
    "a slight saddle": (lambda x: x @ x - (2 + 1e-9) * x[0] * x[1], -1),
    "a saddle in small units": (lambda x: 1e12 * x[0] ** 2 - 1e-12 * x[1] ** 2, -1),
    "a weak coupling": (lambda x: x[0] ** 2 + 1e-20 * x[0] * x[1], -1),
    "a root of squares less one": (lambda x: (x @ x - 1e-3).sqrt(), 0.1),
    "increasing returns": (lambda x: -(x[0] ** 0.4) * x[1] ** 0.7, 0.1),
    "a pole": (lambda x: 1 / x[0] + x[1], -1),
    "a zero with a sign": (lambda x: (1 / x[0] - 5).relu().neg() + x[1], -0.0),
    "a NaN that fmax hides": (lambda x: torch.fmax(-x.log(), x.new_zeros(2)).sum(), -1),
    "a NaN that where hides": (lambda x: (lambda y: y.where(y > 0, 0))(-x.log()).sum(), -1),
    "a low threshold": (lambda x: functional.softplus(x, threshold=1.9).sum(), -1),
    "half precision": (lambda x: x.bfloat16().double().square().sum(), -1),
    "whole numbers": (lambda x: x @ x + x.long().sum(), -1),
    "a mask that is empty at first": (lambda x: x @ x - x[x > 1.9].sum(), -1),
    "a count": (lambda x: x @ x - len((x > 1.9).nonzero()), -1),
    "a test of equality": (lambda x: x @ x - int(torch.equal(x > 1.9, x > -9)), -1),
    "a list of values": (lambda x: x @ x - (torch.tensor([x[0]]) > 1.9).sum(), -1),
    "a branch": (lambda x: x @ x - (1 if x[0] > 1.9 else 0), -1),
    "an infinite exponent": (lambda x: x @ x + (x.abs() / 3).pow(INF).sum(), -1),
}


@pytest.mark.parametrize("name", CONVEX)
def test_beyond_the_rules(name):
    function, low, size = CONVEX[name]
    assert is_proved(model_of(alone(function, [low] * size, [2] * size)))


@pytest.mark.parametrize("name", NOT_PROVED)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_traps(name):
    function, low = NOT_PROVED[name]
    assert not is_proved(model_of(alone(function, [low] * 2, [2] * 2)))


def test_a_proof_holds_for_the_rivals_actions_that_it_is_given():
    players = [agent(lambda x, o, xi: o.sum() * x * x, 0.5, tr.Box(-1, 1), None) for _ in "ab"]
    model = model_of(tr.Game(players))
    assert is_proved(model, np.array([0.5, 0.1]))
    assert not is_proved(model, np.array([0.5, -0.1]))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_table_keeps_a_convex_term_only_if_it_has_one_sign(sign):
    noise = tr.Scenarios(np.r_[sign, np.arange(1.0, 99)])
    game = tr.Game([agent(lambda x, o, xi: xi * x.exp(), noise=noise)])
    assert is_proved(model_of(game)) == (sign > 0)


def test_equalities_that_only_test_as_affine():
    players = [agent(lambda x, o, xi: x * x, noise=None) for _ in "ab"]
    game = tr.Game(players, equalities=lambda a: a["0"].sin().asin() + a["1"] - 1)
    assert not is_proved(model_of(game))


@pytest.mark.parametrize("name", tr.games.__all__)
def test_the_catalogue(name):
    assert is_proved(model_of(getattr(tr.games, name)()))
