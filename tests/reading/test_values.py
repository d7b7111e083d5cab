"""A reading has the values, the gradients and the Hessians that autograd finds."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import torchrisk as tr
from tests.reading.readings import (
    alone,
    assert_same,
    model_of,
    obstacles,
    read_derivatives,
    true_derivatives,
)
from torchrisk.engine import record
from torchrisk.solving.reading.affine import Affine
from torchrisk.solving.reading.expressions import Expressions
from torchrisk.solving.reading.reader import Reader

RANDOM = np.random.default_rng(0)
SQUARE, TABLE, WEIGHTS = (
    torch.from_numpy(RANDOM.normal(size=shape)) for shape in [(3, 3), (70, 3), (2, 3)]
)
INDEX, MASK = torch.tensor([2, 0, 2]), WEIGHTS > 0


def written(u, write):
    copy = u.clone()
    write(copy)
    return copy


def cubic_norm(u):
    """Autograd's second derivative of `norm` takes seconds to import."""
    return (u.abs() ** 3).sum() ** (1 / 3) if u.requires_grad else u.norm(3)


def into_constants(u, v):
    result = torch.ones(2, 3, dtype=u.dtype)
    before = result + v
    result[1] = u[0]
    result[:, 1:] += v[:, :2]
    return result + before


def into_a_view(u, v):
    copy = u.clone()
    row = copy[0]
    copy.T[1:].mul_(v.T[:2])
    return copy + row


def constant_changed_later(u, v):
    factor = WEIGHTS.clone()
    result = u + factor
    factor += 1
    return result + v * factor


#: Each maps two matrices `[2, 3]` to a third, and can be mapped over agents.
OPERATIONS = {
    "add": lambda u, v: torch.add(u, v, alpha=0.5) - 2,
    "rsub": lambda u, v: 1 - u - v[0],
    "mul": lambda u, v: u * v[:, :1],
    "square": lambda u, v: u * u,
    "div": lambda u, v: u / (v**2 + 1),
    "share": lambda u, v: u / (u + 40) + v / WEIGHTS.exp(),
    "powers": lambda u, v: (u**2 + 1) ** WEIGHTS + v ** torch.tensor([0, 1, 3]),
    "exponents": lambda u, v: 1.5**u + (v**2 + 1) ** u.tanh(),
    "logs": lambda u, v: (u**2).log1p() + (v**2 + 1).log2() + u.tanh().expm1(),
    "roots": lambda u, v: (u**2 + 1).sqrt() + (v**2 + 1).rsqrt(),
    "entropy": lambda u, v: torch.special.entr(u.sigmoid()) + torch.xlogy(MASK * 2.0, v**2 + 1),
    "other functions": lambda u, v: torch.atan2(u, v**2 + 1) + v.sin() + u.tanh().cosh(),
    "softplus": lambda u, v: functional.softplus(u.tanh(), 2) + functional.logsigmoid(v),
    "softmax": lambda u, v: u.softmax(1) + v.log_softmax(0) + torch.logaddexp(u, v),
    "huber": lambda u, v: (
        functional.huber_loss(u, WEIGHTS, reduction="none", delta=0.7)
        + functional.smooth_l1_loss(v, WEIGHTS, beta=0.4)
    ),
    "lerp": lambda u, v: torch.lerp(u, v, 0.3) + torch.addcmul(u, v, WEIGHTS, value=2),
    "transpose": lambda u, v: u.T.reshape(2, 3) + v.flatten()[1::2],
    "expand": lambda u, v: u[1, 2].expand(2, 3) * v + u.diagonal()[:, None],
    "unfold": lambda u, v: u.flatten().unfold(0, 3, 2),
    "index": lambda u, v: u[:, INDEX] + v.index_select(1, INDEX) * u.gather(1, INDEX.expand(2, 3)),
    "cat": lambda u, v: torch.cat([u[:, 1:], WEIGHTS[:, :1]], 1) + torch.stack([v[1], u[0]]),
    "flip": lambda u, v: u.flip(0, 1) + v.roll(1, 1) + u[:1].repeat(2, 1) + v.tril(),
    "pad": lambda u, v: functional.pad(u[:, 1:], (1, 0), value=0.3) + v.diff(dim=0),
    "mask": lambda u, v: torch.where(MASK, u, v) + u.masked_fill(MASK, 2.0),
    "index_add": lambda u, v: u.index_add(1, INDEX, v, alpha=2),
    "scatter_add": lambda u, v: u.scatter_add(1, INDEX.expand(2, 3), v),
    "sums": lambda u, v: u.sum(0) + v.mean(-1, keepdim=True) + u.T.sum((1, 0)),
    "moments": lambda u, v: u.var(1, keepdim=True) + (v + WEIGHTS).std(0),
    "cumsum": lambda u, v: u.cumsum(0) + v.cumsum(-1),
    "long cumsum": lambda u, v: (u.repeat(1, 7) / 7).cumsum(1)[:, 5::6],
    "long sum": lambda u, v: v * (u.repeat(1, 4) * TABLE[:12, 0]).sin().mean(),
    "matmul": lambda u, v: u @ SQUARE + SQUARE[:2, :2] @ v + SQUARE @ u[0],
    "bilinear": lambda u, v: (u @ v.T) @ u / 9 + u[0] @ v[1],
    "table": lambda u, v: (TABLE @ u.T)[3:6].T + (v @ TABLE.T).tanh().mean(),
    "solve": lambda u, v: torch.linalg.solve(SQUARE + 3 * torch.eye(3), u[0]) + v,
    "triangular": lambda u, v: torch.linalg.solve_triangular(SQUARE + 3, u.T, upper=False).T,
    "linear": lambda u, v: functional.linear(u, SQUARE, WEIGHTS[0]),
    "einsum": lambda u, v: torch.einsum("ij,jk,ik->ik", u, SQUARE, v) / 3,
    "convolution": lambda u, v: functional.conv1d(u[:, None], SQUARE[:1, None], padding=1)[:, 0],
    "relu": lambda u, v: (u - WEIGHTS).relu() + (v + WEIGHTS).abs(),
    "clamp": lambda u, v: u.clamp(-0.31, 0.43) + v.clamp(max=WEIGHTS),
    "maximum": lambda u, v: torch.maximum(u, v + WEIGHTS) + torch.fmin(u, WEIGHTS),
    "amax": lambda u, v: (u + WEIGHTS).amax(0) + (v + WEIGHTS).min(1, keepdim=True).values,
    "where": lambda u, v: torch.where(u > WEIGHTS, 2 * (u - WEIGHTS), WEIGHTS - u),
    "where not": lambda u, v: torch.where(~(u > WEIGHTS), u, WEIGHTS),
    "jump": lambda u, v: torch.where(u > WEIGHTS, v, u**2) + (v < WEIGHTS) * u,
    "times a mask": lambda u, v: (u > WEIGHTS).double() * (u - WEIGHTS) + u * (v > 0.3),
    "norms": lambda u, v: (
        u + (u + WEIGHTS).norm(dim=0) + cubic_norm(v + WEIGHTS) + (u - WEIGHTS).norm(1)
    ),
    "sort": lambda u, v: (u + WEIGHTS).sort(1).values + (v + WEIGHTS).topk(1, 0, False).values,
    "cvar": lambda u, v: tr.cvar(u + WEIGHTS, 0.5)[:, None] + tr.cvar(v + WEIGHTS, 0.8, dim=0),
    "in place": lambda u, v: written(u, lambda w: w[:, 1:].add_(1).mul_(WEIGHTS[:, :2]).sin_()),
    "assignment": lambda u, v: written(u, lambda w: w.__setitem__((0, INDEX[:2]), u[1, :2] ** 2)),
    "fill": lambda u, v: written(u, lambda w: w[1, ::2].zero_()),
}
#: These write one operand into another tensor, which `vmap` may refuse.
WRITES = {
    "into constants": into_constants,
    "into a view": into_a_view,
    "constant changed later": constant_changed_later,
    "masked write": lambda u, v: written(u, lambda w: w.__setitem__(w < 0.123, 0.123)),
    "sparse": lambda u, v: (SQUARE.to_sparse() @ u.T).T,
}
ALL = OPERATIONS | WRITES


def compositions(names):
    step = st.tuples(st.sampled_from(sorted(names)), st.integers(0, 5), st.integers(0, 5))
    return st.lists(step, min_size=2, max_size=4)


def composed(steps, u, v):
    """Each step takes the latest value and an earlier one, in either order."""
    values = [v, u]
    for name, earlier, order in steps:
        pair = values[-1], values[earlier % len(values)]
        values.append(ALL[name](*(pair if order else pair[::-1])) / 2)
    return values[-1]


def check_function(steps):
    def function(own, rivals):
        return composed(steps, own.view(2, 3), rivals.flip(0).view(2, 3) + own[0]).flatten()

    random = np.random.default_rng(1)
    graph = Expressions(np.full(6, -1.0), np.full(6, 1.0))
    tape = record(lambda *x: [function(*x)], [torch.tensor(random.random(6)) for _ in range(2)])
    with np.errstate(all="ignore"):
        (rows,) = Reader(graph, [Affine.of_symbols(k + np.arange(6)) for k in (0, 6)]).read(tape)
    x, weights = random.uniform(-1, 1, (2, 6))
    assert_same(read_derivatives(graph, rows, x, weights), true_derivatives(function, x, weights))


@pytest.mark.parametrize("name", ALL)
def test_each_operation(name):
    check_function([(name, 0, 1)])


@settings(max_examples=40)
@given(compositions(ALL))
def test_compositions(steps):
    check_function(steps)


class Player(tr.Agent):
    def forward(self, x, others, xi):
        return (self.value(x, others) + x).sum((-1, -2)) * xi

    def subject_to(self, x, others, xi):
        return self.value(x, others) - 100

    def value(self, x, others):
        rivals = others.sum() * self.weight
        if x.ndim == 2:
            return composed(self.steps, x, rivals)
        return torch.stack([composed(self.steps, *row) for row in zip(x, rivals, strict=True)])


def game_of(kind, steps):
    noise, box = tr.Scenarios(np.array([0.5, 2.0])), tr.Box(-1, 1)
    action = torch.full((2, 3), 0.1, dtype=torch.float64)

    def player(weight):
        made = Player(tr.Recourse(action) if kind == "recourse" else action, box, noise, tr.CVaR(1))
        made.steps, made.weight = tuple(steps), torch.tensor(weight, dtype=torch.float64)
        return made

    if kind == "population":
        weights = torch.tensor([0.2, 0.3, 0.4], dtype=torch.float64)
        return tr.Game({"all": tr.Population(player(0.2), 3, {"weight": weights})})
    return tr.Game([player(0.3), player(0.6)], common_noise=True)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", ["group", "population", "recourse"])
@settings(max_examples=5)
@given(compositions(OPERATIONS))
def test_games(kind, steps):
    model = model_of(game_of(kind, steps))
    assert not obstacles(model)
    problem, random = model.problem, np.random.default_rng(2)
    variable = torch.from_numpy(model.tree.variable)

    def function(own, rivals):
        given = own[variable], rivals[variable], problem.sample
        outputs = [problem.engine.outputs(about.key, *given) for about in problem.cost_groups]
        costs, limits = map(torch.cat, zip(*outputs, strict=True))
        return torch.cat([costs.mean(1), limits.flatten()])

    rows = Affine.joined([model.objective, model.constraints])
    x, weights = random.uniform(-1, 1, len(model.low)), random.normal(size=len(rows))
    read = read_derivatives(model.graph, rows, x, weights)
    assert_same(read, true_derivatives(function, x, weights))


HINGES = [
    lambda u, c: (u - c).relu(),
    lambda u, c: (3 * c - 3 * u).relu(),
    lambda u, c: (u - c).abs(),
    lambda u, c: u.clamp(max=c),
    lambda u, c: u.clamp(c - 0.3, c),
    lambda u, c: ((u - c).relu() - 0.3).clamp(0, 0.3),
]


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(st.sampled_from(HINGES), st.sampled_from([0, 0.3, 0.6]), st.integers(-3, 3)),
        min_size=2,
        max_size=5,
    )
)
def test_hinges_keep_their_values_when_they_are_added_up(terms):
    def function(x):
        return sum(weight * hinge(x[0] - x[1] / 3, at) for hinge, at, weight in terms) + x[1]

    model = model_of(alone(function, [-2, -2], [2, 2]))
    assert not obstacles(model)
    points = np.random.default_rng(0).uniform(-1, 1.5, (20, 2))
    read = [model.objective.at(model.graph.values(x))[0] for x in points]
    np.testing.assert_allclose(read, function(torch.from_numpy(points.T)), atol=1e-12)
