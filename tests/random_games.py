"""Seeded monotone games without a potential, and their best responses from CVXPY."""

import cvxpy as cp
import numpy as np
import torch

import torchrisk as tr


class Player(tr.Agent):
    def forward(self, x, others, xi):
        pull = sum(block @ others[name] for name, block in self.coupling.items())
        cost = self.curve / 2 * (x @ x) + x @ (self.linear + pull) + xi @ x
        return cost + self.penalty * (x - xi).relu().sum(-1) if self.penalty else cost


class RandomGame:
    """The coupling is skew, so the game is monotone, and only just when `curve` is 0."""

    def __init__(self, seed, kinks=False, limits=False):
        rng = np.random.default_rng(seed)
        sizes = rng.integers(1, 6, rng.integers(2, 5))
        self.names = [f"p{i}" for i in range(len(sizes))]
        spans = np.split(np.arange(sizes.sum()), sizes.cumsum()[:-1])
        skew = rng.normal(size=(sizes.sum(),) * 2)
        skew = (skew - skew.T) / 2
        agents, self.kinds = {}, {}
        for name, d, span in zip(self.names, sizes, spans, strict=True):
            n = rng.choice([5, 40, 300])
            values = rng.standard_t(4, (n, d))
            values = values.round() if rng.random() < 0.3 else values
            p = rng.dirichlet(np.ones(n)) if rng.random() < 0.3 else None
            self.kinds[name] = kind = rng.choice(["box", "ball", "simplex", "budget"])
            domain = {
                "box": tr.Box(-1, 2),
                "ball": tr.Ball(1.5),
                "simplex": tr.Simplex(),
                "budget": tr.Budget(2, high=1.5),
            }[kind]
            alpha = rng.choice([0.01, 0.05, 0.2, 0.5, 1.0])
            risk = tr.MeanCVaR(alpha, 0.6) if rng.random() < 0.25 else tr.CVaR(alpha)
            agent = agents[name] = Player(np.full(d, 1 / d), domain, tr.Scenarios(values, p), risk)
            agent.curve = rng.choice([0, 0.1, 1.0])
            agent.penalty = float(rng.uniform(0.5, 2)) if kinks else 0.0
            agent.linear = torch.tensor(2 * rng.normal(size=d))
            agent.coupling = {
                rival: torch.tensor(skew[np.ix_(span, other)])
                for rival, other in zip(self.names, spans, strict=True)
                if rival != name
            }
        start = np.concatenate([np.full(d, 1 / d) for d in sizes])
        self.matrix = rng.normal(size=(2 * limits, len(start)))
        self.caps = self.matrix @ start + 0.2

        def constraints(actions):
            return torch.tensor(self.matrix) @ torch.cat([*actions.values()]) - torch.tensor(
                self.caps
            )

        self.game = tr.Game(agents, constraints if limits else None)

    def gain(self, name, actions):
        """What the agent gains by its best response."""
        agent, own = self.game[name], actions[name].numpy()
        xi, p = agent.noise.values.numpy(), agent.noise.probabilities
        p = np.full(len(xi), 1 / len(xi)) if p is None else p.numpy()
        y, nu = cp.Variable(len(own)), cp.Variable()
        pull = sum(block @ actions[rival] for rival, block in agent.coupling.items())
        noise = xi @ y
        if agent.penalty:
            noise += agent.penalty * sum(cp.pos(y[j] - xi[:, j]) for j in range(len(own)))
        share = getattr(agent.risk, "weight", 1.0)
        risk = share * (nu + p @ cp.pos(noise - nu) / agent.risk.alpha) + (1 - share) * (p @ noise)
        risk += agent.curve / 2 * cp.sum_squares(y) + (agent.linear + pull).numpy() @ y
        rules = {
            "box": [y >= -1, y <= 2],
            "ball": [cp.norm(y) <= 1.5],
            "simplex": [y >= 0, cp.sum(y) == 1],
            "budget": [y >= 0, y <= 1.5, cp.sum(y) <= 2],
        }[self.kinds[name]]
        if len(self.caps):
            joint = cp.hstack([y if n == name else actions[n].numpy() for n in self.names])
            now = self.matrix @ torch.cat([*actions.values()]).numpy()
            rules.append(self.matrix @ joint <= np.maximum(self.caps, now))
        tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
        best = cp.Problem(cp.Minimize(risk), rules).solve("CLARABEL", **tight)
        costs = agent(actions[name], actions, agent.noise.values)
        return float(agent.risk(costs, agent.noise.probabilities)) - best
