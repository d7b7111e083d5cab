"""What users save whole with `torch.save`. At a release, run this file with a new folder's name."""

import copy
import sys
from pathlib import Path

import torch
from scipy import sparse
from torch.distributions import Uniform

import torchrisk as tr

#: Load, wind and sun in two hours of three days.
DAYS = [[[500, 0.2, 0], [700, 0.5, 0.6]], [[550, 0.7, 0], [900, 0.1, 0.4]], [[600, 0.4, 0.1]] * 2]


class Saver(tr.Agent):
    def forward(self, x, others, xi):
        return (x - xi[:, None] + 0.1 * others.mean()).square().sum(-1)


class Taker(tr.Agent):
    def forward(self, x, others, xi):
        return (x.square() + 0.1 * others.total() * x).sum() + xi * x[0]

    def subject_to(self, x, others, xi):
        return {"risk": tr.cvar(xi * x[1], 0.5) - 0.3}


def cap(actions):
    return sum(action[0] for action in actions.values()) - 1


def unmet(actions):
    return 2 - sum(action.sum() for action in actions.values())


def market():
    """Price takers on a polytope, with limits of their own, one noise and an equality."""
    rows, domain = tr.Scenarios([0.1, 0.4, 0.9]), tr.Polytope([[1, 2]], [3], low=0)
    takers = [Taker([0.2, 0.1], domain, rows, tr.CVaR(alpha)) for alpha in (0.5, 1)]
    return tr.Game(takers, equalities=unmet, common_noise=True)


def own_game():
    """Every built-in domain, measure and kind of noise, with a shared limit."""
    rows, history = tr.Scenarios([0.1, 0.4, 0.9], [0.5, 0.3, 0.2]), tr.Replay([0.2, 0.3, 0.8])
    agents = {
        "box": Saver([0.2, 0.1], tr.Box(0, [1, 2]), Uniform(0.0, 1.0), tr.CVaR(0.3, "mask", 50)),
        "ball": Saver([0.2, 0.1], tr.Ball(2), rows, tr.MeanCVaR(0.4, 0.5)),
        "simplex": Saver([0.5, 0.5], tr.Simplex(high=0.9), history),
        "budget": Saver([0.2, 0.1], tr.Budget(1), rows, tr.CVaR(0.5)),
    }
    return tr.Game(agents, cap)


class Neighbor(tr.Agent):
    wish = 1.0

    def forward(self, x, others, xi):
        return (x - self.wish - 0.1 * others.neighbors()) ** 2 + xi * x


def on_a_graph():
    """A population beside a single agent."""
    one = Neighbor(0.0, tr.Box(0, 5), tr.Scenarios([0.1, 0.4, 0.9]), tr.CVaR(0.5))
    vary = {"wish": [1.0, 2, 3], "risk.alpha": [0.4, 0.7, 1], "domain.high": [5, 5, 2]}
    ring = sparse.eye_array(4, k=1) + sparse.eye_array(4, k=-3)
    return tr.Game({"many": tr.Population(copy.deepcopy(one), 3, vary), "one": one}, graph=ring)


class Planner(tr.Agent):
    def forward(self, x, others, xi):
        return (x["rule"](xi[:, None])[:, 0] + x["level"] - xi**2) ** 2 + x["level"] ** 2


def with_a_rule():
    """An action with named parts, one of which is a module."""
    rule = torch.nn.Linear(1, 1, dtype=torch.float64)
    torch.nn.init.ones_(rule.weight), torch.nn.init.zeros_(rule.bias)
    parts, rows = {"rule": rule, "level": 0.5}, tr.Scenarios([0.1, 0.4, 0.9, 1.3])
    return tr.Game([Planner(parts, {"level": tr.Box(-1, 1)}, rows, tr.CVaR(0.75))])


class Producer(tr.Agent):
    def forward(self, x, others, xi):
        return x["plant"] + (x["sold"] / 2 - others["price"]) * x["sold"] + xi * x["spare"]

    def subject_to(self, x, others, xi):
        return {"balance": tr.Equal(x["sold"] + x["spare"], x["plant"])}


def unserved(others, xi):
    return 2 + 4 * xi - others.sum()["sold"]


def on_a_tree():
    """A population with recourse, an equality of its own and a nested risk, in a market."""
    rows, given = tr.Scenarios([0.1, 0.4, 0.9, 1.3]), [0, 0, 1, 1]
    action = {"plant": 0.0, "sold": tr.Recourse(0.0), "spare": tr.Recourse(0.0)}
    one = Producer(action, tr.Box(0, 9), rows, tr.Nested(tr.MeanCVaR(0.5, 0.5), given))
    price = tr.Market(unserved, tr.Recourse(0.0), tr.Box(0, 20), rows)
    return tr.Game({"firms": tr.Population(one, 2), "price": price}, common_noise=True)


def under_each_measure():
    rows = tr.Scenarios([0.1, 0.4, 0.9])
    measures = {
        "sum": 0.5 * tr.Mean() + 0.3 * tr.CVaR(0.5) + 0.2 * tr.WorstCase(),
        "entropic": tr.Entropic(2),
        "evar": tr.EVaR(0.6),
        "robust": tr.Robust(tr.CVaR(0.8), [[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]]),
    }
    return tr.Game({k: Saver([0.2, 0.1], tr.Box(0, 2), rows, v) for k, v in measures.items()})


def crowded(xi, t, actions):
    return xi + 0.1 * actions["a"].sum()


def with_noise_that_reacts():
    noise = tr.Process(Uniform(0.0, 1.0), crowded)
    return tr.Game({k: Saver([0.2, 0.1], tr.Box(0, 2), noise, tr.CVaR(0.5)) for k in "ab"})


def games():
    catalogue = ("cournot", "kelly", "line_of_equilibria", "wind", "matrix", "river_basin")
    returns = tr.Scenarios([[0.1, -0.1], [-0.05, 0.2]], columns=["A", "B"])
    hours = torch.linspace(0.1, 0.9, 72, dtype=torch.float64).reshape(3, 24)
    return {name: getattr(tr.games, name)() for name in catalogue} | {
        "portfolio": tr.games.portfolio(returns),
        "limited": tr.games.portfolio(returns, cap=0.9, turnover=0.1),
        "power_market": tr.games.power_market(hours),
        "charging": tr.games.charging(2, hours),
        "routing": tr.games.routing(tolls={"3-4": 5}),
        "own": own_game(),
        "market": market(),
        "graph": on_a_graph(),
        "rule": with_a_rule(),
        "fleet": tr.games.charging(3, hours, population=True),
        "capacity": tr.games.capacity(DAYS, alphas=0.5),
        "nodal_market": tr.games.nodal_market(),
        "tree": on_a_tree(),
        "measures": under_each_measure(),
        "process": with_noise_that_reacts(),
    }


def after_three_samples():
    live = tr.Live(tr.games.cournot())
    for xi in (0.2, 0.9, 0.5):
        live.observe(xi)
    return live


def everything():
    game, played = tr.games.cournot(), games()
    optimizer = tr.ProjectedSGD(game.param_groups(), lr=0.25)
    learners = [tr.FirstOrder(window=9), tr.UnbiasedFirstOrder(0.1), tr.Streaming(samples=2)]
    return {
        "games": played,
        "solutions": {name: tr.solve(each, samples=64) for name, each in played.items()},
        "solution": tr.solve(own_game(), samples=64, bootstrap=2, holdout=0.4),
        "run": tr.learn(game, episodes=5, trials=2, gap=True),
        "parts": {
            "learners": [*learners, tr.ZerothOrderMomentum(beta=0.25)],
            "live": tr.Live(game),
            "priced": tr.Live(tr.games.river_basin(), tr.Optimistic(window=9)),
            "minibatch": tr.Minibatch(samples=8),
            "by agent": {"firm1": tr.TwoPoint(samples=4), "firm2": tr.Fixed()},
            "equilibria": tr.equilibria(game, starts=2, samples=64),
            "loss": tr.TailLoss(game["firm1"]),
            "optimizer": optimizer,
            "report": tr.check(game, points=2, samples=64),
            "sweep": tr.sweep(game, {"alpha": [0.5, 1]}, samples=64),
            "error": tr.TorchriskError("kept"),
        },
        "state-dicts": {
            "game": own_game().state_dict(),
            "optimizer": optimizer.state_dict(),
            "live": after_three_samples().state_dict(),
        },
    }


if __name__ == "__main__":
    from tests.promises import objects  # so that the files name this module, and not `__main__`

    Path(sys.argv[1]).mkdir()
    for name, value in objects.everything().items():
        torch.save(value, Path(sys.argv[1], f"{name}.pt"))
