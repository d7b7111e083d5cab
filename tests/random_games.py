"""Seeded convex, monotone games without a potential, and CVXPY's verdict on their answers.

Each game is stated twice. The plain statement has numbers near 1. The real one has what real
models have, each with probability 0.6: entries in their own units, costs and rows times large or
small factors, a slack bound of 1e9, an unused option at a very high price, and a start of zeros.
The judge always works in the plain units.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch

import torchrisk as tr

FAR = 1e9
TIME_LIMIT = 60
DOMAINS = ["box", "nonnegative", "free", "ball", "simplex", "budget", "polytope"]


def tail_mean(values, p, alpha):
    var = cp.Variable()
    return var + p @ cp.pos(values - var) / alpha


#: Convex terms of a cost in PyTorch and in CVXPY, of the action y, the rows xi, and a matrix m.
ATOMS = {
    "hinge": (
        lambda y, xi, m: (y - xi).relu().sum(-1),
        lambda y, xi, m: sum(cp.pos(y[j] - xi[:, j]) for j in range(y.size)),
    ),
    "newsvendor": (
        lambda y, xi, m: -torch.minimum(y[0], xi[:, 0]),
        lambda y, xi, m: -cp.minimum(y[0], xi[:, 0]),
    ),
    "abs": (lambda y, xi, m: (y - m[0]).abs().sum(), lambda y, xi, m: cp.norm1(y - m[0])),
    "norm": (lambda y, xi, m: (m @ y - 0.3).norm(), lambda y, xi, m: cp.norm(m @ y - 0.3)),
    "max": (lambda y, xi, m: (m @ y).max(), lambda y, xi, m: cp.max(m @ y)),
    "exp": (lambda y, xi, m: (m[0] @ y).exp(), lambda y, xi, m: cp.exp(m[0] @ y)),
    "logsumexp": (lambda y, xi, m: (m @ y).logsumexp(0), lambda y, xi, m: cp.log_sum_exp(m @ y)),
    "fourth power": (lambda y, xi, m: (y**4).sum() / 4, lambda y, xi, m: cp.sum(y**4) / 4),
    "squared error": (
        lambda y, xi, m: (xi @ y - 1).square() / 8,
        lambda y, xi, m: cp.square(xi @ y - 1) / 8,
    ),
}
#: Convex limits in the same way, of a move v from a point that meets them. `p` is for CVXPY alone.
LIMITS = {
    "linear": (lambda v, xi, m: m @ v, lambda v, xi, m, p: m @ v),
    "turnover": (lambda v, xi, m: v.abs().sum(), lambda v, xi, m, p: cp.norm1(v)),
    "length": (lambda v, xi, m: v.norm(), lambda v, xi, m, p: cp.norm(v)),
    "squares": (lambda v, xi, m: (m @ v).square().sum(), lambda v, xi, m, p: cp.sum_squares(m @ v)),
    "cvar": (lambda v, xi, m: tr.cvar(xi @ v, 0.2), lambda v, xi, m, p: tail_mean(xi @ v, p, 0.2)),
}


class Units:
    """How one statement differs from the plain one."""

    def __init__(self, rng, real):
        self._rng = rng
        changes = real & (rng.random(6) < 0.6)
        self._entries, self._costs, self._rows, self.far, self.option, self.zeros = changes

    def _factors(self, wanted, low, high, size=None):
        return 10 ** (self._rng.uniform(low, high, size) * wanted)

    def entries(self, size):
        return self._factors(self._entries, -3, 6, size)

    def money(self):
        return float(self._factors(self._costs, -4, 9))

    def rows(self, size):
        return self._factors(self._rows, -6, 6, size)

    def price(self):
        return float(self._factors(True, 6, 9))


class Plain:
    """One agent's problem, with numbers near 1. `inner` is a point that meets all its limits."""

    def __init__(self, rng, size):
        self.size, self.kind, count = size, rng.choice(DOMAINS), rng.choice([5, 40, 300])
        values = rng.standard_t(4, (count, size)).clip(-8, 8)
        self.xi = values.round() if rng.random() < 0.3 else values
        self.p = rng.dirichlet(np.ones(count)) if rng.random() < 0.3 else None
        self.alpha = rng.choice([0.01, 0.05, 0.2, 0.5, 1.0])
        self.share = 0.6 if rng.random() < 0.25 else 1.0
        unbounded = self.kind in ("nonnegative", "free")
        self.curve = rng.choice([0.1, 1.0] if unbounded else [0, 0.1, 1.0])
        self.linear, self.matrix = 2 * rng.normal(size=size), rng.normal(size=(3, size)) / 2
        chosen = rng.choice(list(ATOMS), rng.integers(3), replace=False)
        self.atoms = {name: rng.uniform(0.5, 2) for name in chosen}
        chosen = rng.choice(list(LIMITS), rng.choice([0, 0, 1, 2]), replace=False)
        self.limits = {name: rng.uniform(0.1, 0.6) for name in chosen}
        self.inner = rng.dirichlet(np.full(size, 8.0))
        self.low = {"box": -1, "free": -np.inf, "ball": -np.inf}.get(self.kind, 0)
        self.high = {"box": 2, "budget": 1.5}.get(self.kind, np.inf)
        ones, none = np.ones((1, size)), (np.zeros((0, size)), np.zeros(0))
        self.at_most = (ones, np.array([2.0])) if self.kind == "budget" else none
        self.equal = (ones, np.array([1.0])) if self.kind == "simplex" else none
        if self.kind == "polytope":
            rows, flat = np.vstack([ones, rng.normal(size=(3, size))]), rng.normal(size=(1, size))
            self.at_most = rows, rows @ self.inner + rng.uniform(0.1, 1, 4)
            self.equal = (flat, flat @ self.inner) if size > 1 and rng.random() < 0.5 else none

    def risk(self, y, pull):
        """In CVXPY. `pull` is what the rivals add to the linear term."""
        costs = self.xi @ y + self.curve / 2 * cp.sum_squares(y) + (self.linear + pull) @ y
        for name, weight in self.atoms.items():
            costs = costs + weight * ATOMS[name][1](y, self.xi, self.matrix)
        mean = self.chances @ costs
        return self.share * tail_mean(costs, self.chances, self.alpha) + (1 - self.share) * mean

    @property
    def chances(self):
        return np.full(len(self.xi), 1 / len(self.xi)) if self.p is None else self.p

    def rules(self, y):
        found = [y >= self.low] * (self.low > -np.inf) + [y <= self.high] * (self.high < np.inf)
        found += [cp.norm(y) <= 1.5] * (self.kind == "ball")
        found += [self.at_most[0] @ y <= self.at_most[1]] if len(self.at_most[1]) else []
        found += [self.equal[0] @ y == self.equal[1]] if len(self.equal[1]) else []
        given = y - self.inner, self.xi, self.matrix, self.chances
        return found + [LIMITS[name][1](*given) <= most for name, most in self.limits.items()]


class Player(tr.Agent):
    """A `Plain` problem as a user would state it. An option is one more entry, which comes last."""

    def __init__(self, plain, units, money, rng):
        self.plain, self.money, size = plain, money, plain.size
        self.has_option = bool(units.option and rng.random() < 0.7)
        self.price, unit = units.price(), units.entries(size + self.has_option)
        # A ball or a sum keeps its own class only if its entries share one unit.
        if plain.kind in ("ball", "simplex", "budget") and rng.random() < 0.5:
            unit[:] = unit[0]
        alike = bool((unit == unit[0]).all())
        self.ball_as_limit = plain.kind == "ball" and (self.has_option or not alike)
        domain = self._domain(unit, units, alike)
        start = np.append(plain.inner, [0] * self.has_option) * unit
        if units.zeros:
            start = domain.project(0 * start) if isinstance(domain, tr.Simplex) else 0 * start
        risk = tr.CVaR(plain.alpha) if plain.share == 1 else tr.MeanCVaR(plain.alpha, plain.share)
        super().__init__(start, domain, tr.Scenarios(plain.xi, plain.p), risk)
        self.unit, self.factors = torch.tensor(unit), units.rows(len(plain.limits) + 1)

    def _domain(self, unit, units, alike):
        plain, extra = self.plain, self.has_option
        low = np.append(np.full(plain.size, plain.low), [0] * extra) * unit
        high = np.append(np.full(plain.size, plain.high), [1] * extra) * unit
        if units.far:
            low, high = low.clip(-FAR), high.clip(None, FAR)
        if plain.kind == "ball" and not self.ball_as_limit:
            return tr.Ball(1.5 * unit[0])
        if plain.kind == "simplex" and alike:
            return tr.Simplex(unit[0], high=high)
        if plain.kind == "budget" and alike:
            return tr.Budget(2 * unit[0], high=high)
        parts = []
        for rows, ends in (plain.at_most, plain.equal):
            factors = units.rows(len(ends))
            rows = np.c_[rows, np.ones((len(ends), int(extra)))] / unit * factors[:, None]
            parts += [rows, ends * factors] if len(ends) else [None, None]
        if all(part is None for part in parts):
            return tr.Box(low, high)
        return tr.Polytope(*parts, low, high)

    def in_plain_units(self, x):
        return (x / self.unit)[: self.plain.size]

    def forward(self, x, others, xi):
        plain, y = self.plain, self.in_plain_units(x)
        pull = sum(block @ others[name] for name, block in self.coupling.items())
        cost = plain.curve / 2 * (y @ y) + y @ (torch.tensor(plain.linear) + pull) + xi @ y
        for name, weight in plain.atoms.items():
            cost = cost + weight * ATOMS[name][0](y, xi, torch.tensor(plain.matrix))
        return self.money * (cost + self.price * x[-1] / self.unit[-1] if self.has_option else cost)


def limits_of(player, x, others, xi):
    plain, y = player.plain, player.in_plain_units(x)
    given = y - torch.tensor(plain.inner), xi, torch.tensor(plain.matrix)
    found = [LIMITS[name][0](*given) - most for name, most in plain.limits.items()]
    found += [y.norm() - 1.5] if player.ball_as_limit else []
    return [factor * value for factor, value in zip(player.factors.tolist(), found, strict=False)]


class Outcome(NamedTuple):
    verdict: str  # "right", "false", "not certified" or "exception"
    steps: int
    detail: str


class RandomGame:
    """The coupling is skew, so the game is monotone, and only just where a `curve` is 0."""

    expected = "solved"

    def __init__(self, seed, real=False):
        rng, restating = (np.random.default_rng([seed, k]) for k in (0, 1))
        sizes = rng.integers(1, 6, rng.integers(1, 5))
        self.names = [f"p{i}" for i in range(len(sizes))]
        self.plain = {name: Plain(rng, size) for name, size in zip(self.names, sizes, strict=True)}
        spans = np.split(np.arange(sizes.sum()), sizes.cumsum()[:-1])
        self.spans, skew = (
            dict(zip(self.names, spans, strict=True)),
            rng.normal(size=(sizes.sum(),) * 2),
        )
        self.inner = np.concatenate([plain.inner for plain in self.plain.values()])
        self.skew = (skew - skew.T) / 2
        for span in spans:
            self.skew[np.ix_(span, span)] = 0
        self.shared = rng.normal(size=(rng.choice([0, 0, 2]), sizes.sum()))
        self.curved = len(self.shared) > 0 and rng.random() < 0.3
        self.market = rng.normal(size=(rng.choice([0, 0, min(2, sizes.sum() // 3)]), sizes.sum()))
        units = Units(restating, real)
        money, players = units.money(), {}
        for name, plain in self.plain.items():
            # Agents that face the same multipliers must count in the same money.
            money = money if len(self.shared) + len(self.market) else units.money()
            player = players[name] = Player(plain, units, money, restating)
            limited = {"subject_to": limits_of} if plain.limits or player.ball_as_limit else {}
            player.__class__ = type(name, (Player,), limited)
        for name, player in players.items():
            player.coupling = {
                rival: self._over_entries(self.skew[self.spans[name]], rival, other)
                for rival, other in players.items()
                if rival != name
            }
        self.players, self.market_factors = players, torch.tensor(units.rows(len(self.market)))
        self._shared_factors = torch.tensor(units.rows(len(self.shared)))
        self.game = tr.Game(
            players,
            self._constraints if len(self.shared) else None,
            equalities=self._equalities if len(self.market) else None,
        )

    def _over_entries(self, rows, name, player):
        block = np.c_[rows[:, self.spans[name]], np.zeros((len(rows), int(player.has_option)))]
        return torch.tensor(block) / player.unit

    def _joint(self, actions):
        return torch.cat([self.players[name].in_plain_units(actions[name]) for name in self.names])

    def _options(self, actions):
        """An option relieves the shared rows, as lost load does."""
        used = [actions[n][-1] / p.unit[-1] for n, p in self.players.items() if p.has_option]
        return sum(used)

    def _constraints(self, actions):
        values = torch.tensor(self.shared) @ (self._joint(actions) - torch.tensor(self.inner))
        values = values + values.square() / 2 if self.curved else values
        return self._shared_factors * (values - 0.2 - self._options(actions))

    def _equalities(self, actions):
        values = torch.tensor(self.market) @ (self._joint(actions) - torch.tensor(self.inner))
        return self.market_factors * (values - self._options(actions))

    def inner_actions(self):
        """Actions that meet all limits, in the units of this statement."""
        return {
            name: torch.tensor(np.append(player.plain.inner, [0] * player.has_option)) * player.unit
            for name, player in self.players.items()
        }

    def gain(self, name, actions, prices=None):
        """In plain units: what the agent gains by its best response, and its objective there."""
        plain, player, span = self.plain[name], self.players[name], self.spans[name]
        joint, y = self._joint(actions).numpy(), cp.Variable(plain.size)
        objective, rules, paid = plain.risk(y, self.skew[span] @ joint), plain.rules(y), 0.0
        if prices is not None:
            prices = (prices * self.market_factors).numpy() / player.money
            objective = objective + prices @ self.market[:, span] @ y
            paid = prices @ self.market[:, span] @ joint[span]
            paid -= prices.sum() * float(actions[name][-1] / player.unit[-1]) * player.has_option
        if len(self.shared):
            now = self.shared @ (joint - self.inner)
            values = now + self.shared[:, span] @ (y - joint[span])
            now, values = (v + v**2 / 2 if self.curved else v for v in (now, values))
            rules.append(values <= np.maximum(now, 0.2) + 1e-10)
        best = least(objective, rules)
        costs = player(actions[name], actions, player.noise.values)
        risk = float(player.risk(costs, player.noise.probabilities)) / player.money
        return risk + paid - best, best

    def excess(self, actions):
        """The most by which the actions miss a domain, a limit or an equality, in plain units."""
        joint, found = self._joint(actions), [0.0]
        for name, plain in self.plain.items():
            player, y = self.players[name], joint[self.spans[name]]
            option = float(actions[name][-1] / player.unit[-1]) * player.has_option
            found += [-option, *(plain.low - y.numpy()), *(y.numpy() - plain.high)]
            found += list(plain.at_most[0] @ y.numpy() + option - plain.at_most[1])
            found += list(abs(plain.equal[0] @ y.numpy() + option - plain.equal[1]))
            found += [float(y.norm()) - 1.5] * (plain.kind == "ball")
            values = y - torch.tensor(plain.inner), player.noise.values, torch.tensor(plain.matrix)
            for limit, most in plain.limits.items():
                if limit == "cvar":
                    found.append(float(tr.cvar(values[1] @ values[0], 0.2, -1, plain.p)) - most)
                else:
                    found.append(float(LIMITS[limit][0](*values).max()) - most)
        if len(self.shared):
            found += (self._constraints(actions) / self._shared_factors).tolist()
        if len(self.market):
            found += (self._equalities(actions) / self.market_factors).abs().tolist()
        return np.max(found)

    def fault(self, solution):
        """What is wrong with an answer; nothing if CVXPY confirms it and its gaps."""
        if not (excess := self.excess(solution.actions)) <= 1e-7:
            return f"a limit is missed by {excess:.1e}"
        for name, player in self.players.items():
            gain, best = self.gain(name, solution.actions, solution.prices)
            size = max(abs(best), 1)
            if not gain <= min(solution.gap[name] / player.money + 1e-6 * size, 1e-5 * size):
                return (
                    f"{name} gains {gain:.1e}; its gap is {solution.gap[name] / player.money:.1e}"
                )
        return ""


def least(objective, rules):
    """Clarabel's value, to as tight a tolerance as it can reach."""
    problem = cp.Problem(cp.Minimize(objective), rules)
    for tol in (1e-10, 1e-8, 1e-7):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
        if problem.status == "optimal":
            return problem.value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem.solve("SCS", eps=1e-9, max_iters=20_000)


def outcome(seed, real):
    return judged(lambda: RandomGame(seed, real))


def judged(make, time_limit=TIME_LIMIT):
    """State a game, solve it, and judge the answer. Any status that is not true of it is false."""
    try:
        made = make()
        solution = tr.solve(made.game, time_limit=time_limit)
    except tr.TorchriskError as error:
        return Outcome("not certified", 0, str(error))
    except Exception as error:
        return Outcome("exception", 0, repr(error))
    steps, status = solution.iterations, solution.status
    if status == made.expected:
        fault = made.fault(solution)
        return Outcome("false" if fault else "right", steps, fault)
    # It is true that an unbounded game diverges, but that is no proof.
    is_open = status in ("stalled", "time_limit") or (status, made.expected) == (
        "diverged",
        "unbounded",
    )
    return Outcome("not certified" if is_open else "false", steps, f"{status}: {solution.message}")
