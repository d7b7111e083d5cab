"""Newton's direction against a dense Jacobian of the KKT conditions, by finite differences."""

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests import trees
from tests.helpers import agent, limited, solver_of
from torchrisk.solving.form.scaling import equilibrate
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.form.weights import NodeWeights
from torchrisk.solving.ipm.conditions import Conditions
from torchrisk.solving.ipm.cones import Orthant
from torchrisk.solving.ipm.newton import Newton, NewtonPattern
from torchrisk.solving.ipm.tails import TailCone

TABLE = tr.Scenarios(np.random.default_rng(0).uniform(0.5, 2, (6, 2)))
TARGET = 0.3


def curved_with_limits():
    def cost(x, others, xi):
        return (xi @ x).exp() / 9 + (x - xi).abs().sum(1) + x @ others.sum() ** 2

    first = limited(
        cost, lambda x, o, xi: x @ x - 3 + o.sum()[0], [0.5, 0.5], noise=TABLE, risk=0.4
    )
    second = agent(lambda x, o, xi: -xi @ x + x @ o.sum(), [0.5, 0.5], tr.Simplex(), TABLE, 0.5)
    return tr.Game(
        [first, second],
        lambda x: x["0"][0] + x["1"][0] - 1,
        equalities=lambda x: x["0"][1] - x["1"][1] - 0.2,
    )


def market_with_recourse():
    def cost(x, others, xi):
        return x["size"] + (xi[:, 1] - others["price"]) * x["output"]

    plant = limited(
        cost,
        lambda x, o, xi: x["output"] - x["size"],
        {"size": 0.0, "output": tr.Recourse(0.0)},
        noise=TABLE,
        risk=0.4,
    )
    price = tr.Market(
        lambda o, xi: xi[:, 0] - o.sum()["output"], tr.Recourse(0.0), tr.Box(0, 20), TABLE
    )
    return tr.Game({"plant": plant, "price": price}, common_noise=True)


def store_on_a_tree():
    return trees.storage_game(*trees.price_tree(3, 2), tr.CVaR(0.3))


def packed(z, states):
    """A tail's third array is 1 less its first, and is left out."""
    kept = [v for state in states for k, v in enumerate(state) if k != 2]
    return np.concatenate([z, *kept], axis=None)


def conditions_at(first, unknowns):
    z, rest = np.split(unknowns, [len(first.z)])
    cones = []
    for cone in first.cones:
        count = min(len(cone.state), 3)
        mine, rest = np.split(rest, [count * cone.state[0].size])
        state = list(mine.reshape(count, *cone.state[0].shape))
        if isinstance(cone, TailCone):
            state.insert(2, 1 - state[0])
        cones.append(cone.with_state(*state))
    iterate = first.conditions.at(z, cones, first.epsilon, 0.0)
    equations = [iterate.gradient / iterate.barrier[first.conditions.weights.of_variables]]
    for cone in cones:
        g, product = iterate.point.rows[cone.rows], TARGET * cone.cost_unit
        if isinstance(cone, TailCone):
            q, below, other, above = cone.state
            equations += [cone.risk.excess(g) - above + below]
            equations += [q * below - product, other * above - product]
        elif isinstance(cone, Orthant):
            equations += [g + cone.state[1], cone.state[0] * cone.state[1] - product]
        else:
            equations += [g]
    return np.concatenate(equations, axis=None)


@pytest.mark.parametrize("game", [curved_with_limits, market_with_recourse, store_on_a_tree])
def test_the_direction_solves_the_dense_system(game):
    model = solver_of(game()).model
    x = model.variables_of(model.problem.engine.start)
    form = StandardForm(model, x)
    weights = NodeWeights(form)
    conditions = Conditions(form, weights, equilibrate(form, weights, x, False), True)
    first = conditions.start(x, 1.0)
    newton = Newton(NewtonPattern(form, weights, first.cones, conditions.is_risk_weighted), first)
    assert newton.factor(0.0)
    targets = [cone.target(TARGET, None, 0.0) for cone in first.cones]
    direction = newton.direction(targets, first.epsilon, 1e-14)

    unknowns = packed(first.z, [cone.state for cone in first.cones])
    sizes = np.where(unknowns == 0, 1, np.abs(unknowns))
    columns = [
        (conditions_at(first, unknowns + move) - conditions_at(first, unknowns - move)) / 2e-5
        for move in 1e-5 * np.diag(sizes)
    ]
    dense = np.linalg.solve(np.column_stack(columns), -conditions_at(first, unknowns))
    found = packed(direction.z, direction.cones) / sizes
    torch.testing.assert_close(found, dense, rtol=1e-4, atol=1e-5)
