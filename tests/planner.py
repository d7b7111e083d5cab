"""The linear programs behind `games.capacity`, in CVXPY."""

import cvxpy as cp
import numpy as np

from tests.random_games import tail_mean


def availability(plant):
    days = plant.noise.values.numpy()
    return days[..., plant.weather] if plant.weather else np.ones(days.shape[:2])


def planner(game):
    """The program that minimises the mean cost of a day, and its capacities."""
    *plants, market = game.values()
    load = market.noise.values.numpy()[..., 0]
    built, shed = cp.Variable(len(plants), nonneg=True), cp.Variable(load.shape, nonneg=True)
    outputs = [cp.Variable(load.shape, nonneg=True) for _ in plants]
    cost = float(market.domain.high) * cp.sum(shed) / len(load)
    limits = [sum(outputs) + shed >= load]
    for k, (plant, output) in enumerate(zip(plants, outputs, strict=True)):
        cost += plant.fixed * built[k] + plant.fuel * cp.sum(output) / len(load)
        limits.append(output <= built[k] * availability(plant))
    return cp.Problem(cp.Minimize(cost), limits), built


def best_response(plant, prices, most):
    """An investor's least risk at these prices, with a capacity of at most `most`."""
    built, output = cp.Variable(nonneg=True), cp.Variable(prices.shape, nonneg=True)
    costs = plant.fixed * built + cp.sum(cp.multiply(plant.fuel - prices, output), 1)
    risk = tail_mean(costs, np.full(len(prices), 1 / len(prices)), plant.risk.alpha)
    limits = [output <= built * availability(plant), built <= most]
    return cp.Problem(cp.Minimize(risk), limits).solve("HIGHS")


def mean_cost(game, solution):
    """That of a day, to the planner, under a solution's capacities and outputs."""
    *names, _ = game
    plans, market = [solution.actions[name] for name in names], game["power"]
    shed = market.noise.values[..., 0] - sum(plan["output"] for plan in plans)
    cost = float(market.domain.high) * shed.clamp_min(0).sum(1).mean()
    for name, x in zip(names, plans, strict=True):
        cost += game[name].fixed * x["capacity"] + game[name].fuel * x["output"].sum(1).mean()
    return float(cost)
