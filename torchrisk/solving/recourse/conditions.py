"""The KKT conditions of a game with recourse.

In row r, agent i has the Lagrangian `L_ir = J_ir + multipliers_r · limits_r`, and its risk gives
that row the weight `w_ir`. For each of its unknowns,

    sum_r w_ir grad L_ir / sum_r w_ir = 0,    over the rows that share that unknown.

The division makes a row's own decision optimal whatever its weight is, also outside the tail. The
multipliers are those given that the row happens, and their complementarity has no weight in it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrisk.risk.tail import column
from torchrisk.solving.cones.cone import Cone, Tensors
from torchrisk.solving.cones.limits import Equality
from torchrisk.solving.cones.tail import Tail
from torchrisk.solving.ipm.conditions import Iterate, mean_mu
from torchrisk.solving.kinks.function import Kinks, LiftedFunction
from torchrisk.solving.kinks.sites import find_kinks
from torchrisk.solving.recourse.problem import RowProblem
from torchrisk.solving.recourse.scaling import nearby_points
from torchrisk.solving.terms.function import FunctionTerm, LimitsOf
from torchrisk.solving.terms.linear import Bounds, LinearRows
from torchrisk.solving.terms.term import Term, TermValue, Units
from torchrisk.tensors import decreasing_root, positive

#: An agent with labels gets the share `_MEAN_SHARE * mu` of the mean in its risk, but no more than
#: a tenth of the root of mu. That is about a hundred times what the barrier gives the rows outside
#: the tail, so a label that is wholly outside minimises its mean cost.
_MEAN_SHARE = 1e3
#: A row's odds of being in a tail stay within this factor of those on the central path. At 1 the
#: steps zigzag where rows tie at a VaR, and with no limit one row that crosses it blocks them all.
_ODDS = 100.0
_EQUALITY_POWER = 0.55  # of eps: the regularization of equalities, which are eliminated here


class RowFunction(FunctionTerm):
    """One group's costs and limits in every row. All kinks stay in autograd's graph."""

    def _split_risk(self, costs: Tensor, has_costs: bool) -> None:
        self._reads_little = False
        super()._split_risk(costs, has_costs)


class Risks:
    """The tails of the agents that are averse to risk. For `with_mean`, see `_MEAN_SHARE`."""

    def __init__(self, problem: RowProblem, units: Units, with_mean: bool) -> None:
        zeros, measures = problem.p.new_zeros(problem.region.count, 1), problem.measures
        alpha, share = (zeros + column(v, zeros) for v in (measures.alpha, measures.share))
        self.owners = ((alpha < 1) & (share > 0) & (problem.rows > 1))[:, 0].nonzero()[:, 0]
        self._share = share[self.owners]
        self._caps, self._p = (problem.p / alpha[self.owners])[:, None], problem.p
        is_labelled = (~problem.is_first & ~problem.is_private).to(zeros)
        self._has_labels = problem.region.total(is_labelled).sign()[self.owners, None]
        self.has_labels = bool(self._has_labels.any())
        self.with_mean = with_mean
        self._cost, self._count = units.cost[self.owners, None, None], len(zeros)

    def cones(self, costs: Tensor, mu: float, stepped: Sequence[Tensors]) -> list[Cone]:
        """The VaRs and the slacks are those of the central path at these costs.

        The duals are those of Newton's step, in the states `stepped`, as far as `_ODDS` allows. So
        a tail never shortens a step (as in the primal-dual method of Chan, Golub and Mulet).
        """
        if not len(self.owners):
            return []
        tail = Tail(costs[self.owners, None], self._cost, self._cost, self._caps, mu)
        if not stepped:
            return [tail]
        central, log_odds = ((state[0] / state[1]).log() for state in (tail.state, stepped[0]))
        off_centre = (log_odds - central).nan_to_num(0, 0, 0)
        log_odds = central + off_centre.clamp(-math.log(_ODDS), math.log(_ODDS))

        def surplus(shift: Tensor) -> tuple[Tensor, Tensor]:
            q, rest = (log_odds - shift).sigmoid(), (shift - log_odds).sigmoid()
            return (tail.caps * q).sum(-1, True) - 1, -(tail.caps * q * rest).sum(-1, True)

        most = torch.full_like(central[..., :1], math.log(_ODDS))
        shift = decreasing_root(surplus, -most, most, 0 * most, 64 * torch.finfo(most.dtype).eps)
        duals = (log_odds - shift).sigmoid(), (shift - log_odds).sigmoid()
        return [tail.with_state([*duals, *tail.state[2:]])]

    def tail_share(self, mu: float) -> Tensor:
        """`[averse agents, 1]`: how much of their weights is the tail's."""
        of_mean = min(_MEAN_SHARE * mu, mu**0.5 / 10) * self.with_mean
        return (1 - of_mean * self._has_labels) * self._share

    def weights(self, cones: Sequence[Cone], mu: float) -> Tensor:
        """`[N, n]`."""
        weights = self._p.repeat(self._count, 1)
        for tail in cones:
            weights[self.owners] = torch.lerp(self._p, tail.dual[:, 0], self.tail_share(mu))
        return weights


@dataclass
class RowIterate(Iterate):
    """`z` and `gradient` are by unknown, and `x` is by entry."""

    row_gradient: Tensor  # [n, D]
    costs: Tensor  # [N, n]
    weights: Tensor  # [N, n]
    #: As in `RowProblem.conditional`.
    conditional: tuple[Tensor, Tensor]
    #: That of the row terms. The tails' products are left out, since they may be far from it.
    mu: float = 0.0


class RowConditions:
    """`units` has the lengths of one row's entries. Kinks are found around `entries`, `[n, D]`."""

    def __init__(
        self, problem: RowProblem, units: Units, entries: Tensor, lifted: bool, with_mean: bool
    ) -> None:
        self.problem, self.region, self.owner = problem, problem.region, problem.owner
        #: `[D]`; and the units by unknown.
        self.length, self.units = units.length, units._replace(length=units.length[problem.entry])
        by_entry = units._replace(length=units.length.repeat(problem.rows))
        self.points, x = nearby_points(problem, entries, units.length), entries.flatten()
        self.functions, self.domains = [], {}
        for key, (source, rows) in enumerate(
            zip(problem.sources, problem.domain_rows, strict=True)
        ):
            kinks = find_kinks(source, self.points, problem.rivals) if lifted else Kinks()
            limits = LimitsOf(self._limit_sizes(source))
            function = LiftedFunction(source, kinks)
            self.functions.append(
                RowFunction(function, source.owners, limits, by_entry, x, problem.rivals)
            )
            if rows:
                self.domains[key] = LinearRows(source.columns, source.owners, rows, by_entry)
        low, high = (bound.flatten() for bound in problem.box)
        bounds = Bounds(low, high, self.region.owner.repeat(problem.rows), by_entry)
        self.bounds = bounds if len(bounds.columns) else None
        self.risks = Risks(problem, units, with_mean)
        self.row_terms: list[Term] = [*self.functions, *self.domains.values()]
        self.row_terms += [self.bounds] if self.bounds else []
        self.is_free = problem.total((low < high).to(x).view_as(entries)) > 0
        self.gradient_unit = units.product[self.owner] / self.units.length
        #: `[G]`: a gradient and a curvature that count as 1.
        self.curvature_unit = self.gradient_unit / self.units.length
        #: What `RowNewton` has found of the Jacobians' patterns.
        self.sparsity: Any = None

    def _limit_sizes(self, source: Any) -> Tensor:
        """How much each limit changes between the points, in the mean over the rows; or how far
        it is violated, if that is more.
        """
        plain, rivals = LiftedFunction(source, Kinks()), self.problem.rivals_at
        values = [plain(x, [], None, rivals(x)).limits.detach() for x in self.points]
        change = sum((other - values[0]).abs().nan_to_num(0, 0, 0) for other in values[1:])
        shape = source.rows, len(source.members), values[0].shape[1]
        usual = positive(2 * change.view(shape).mean(0))  # type: ignore[union-attr]
        return usual.repeat(source.rows, 1).maximum(values[0].nan_to_num(0, 0, 0))

    def start(self, x: Tensor, mu: float) -> RowIterate:
        """From entries `[n, D]`."""
        entries = x.flatten()
        cones = [term.start(entries, mu) for term in self.row_terms]
        for term, mine in zip(self.row_terms, cones, strict=True):
            for cone in (cone for cone in mine if isinstance(cone, Equality)):
                cost = self.units.product[term.owners, None]
                cone.weight = cost / cone.size**2 / self.problem.eps**_EQUALITY_POWER
        return self.at(self.problem.unknowns_at(x), cones, (), mu)

    def cones_of(self, iterate: RowIterate, term: Term) -> list[Any]:
        return iterate.cones[self.row_terms.index(term)]

    def at(
        self, z: Tensor, cones: list[list[Cone]], tails: Sequence[Tensors], mu: float
    ) -> RowIterate:
        """`cones` are those of the `row_terms`, whose mu the tails take, or else `mu`.

        `tails` is as for `Risks.cones`, which come last among the iterate's.
        """
        problem, values = self.problem, []
        x = z[problem.unknown].flatten()
        row_gradient, residuals = torch.zeros_like(x), torch.zeros_like(self.units.cost)
        for term, mine in zip(self.row_terms, cones, strict=True):
            values.append(term.at(x, mine))
            row_gradient.index_add_(0, term.columns.flatten(), values[-1].gradient.flatten())
            for cone, argument in zip(mine, values[-1].arguments, strict=True):
                residuals.scatter_reduce_(0, term.owners, cone.residual(argument), "amax")
        costs = problem.by_agent([v.tape.costs.detach() for v in values[: len(self.functions)]])
        mu = mean_mu([cone.mu for mine in cones for cone in mine if cone.pairs]) or mu * bool(
            len(self.risks.owners)
        )
        cones = [*cones, self.risks.cones(costs, mu, tails)]
        values.append(TermValue(x[:0], [costs[self.risks.owners, None]][: len(cones[-1])]))
        weights = self.risks.weights(cones[-1], mu)
        row_gradient = row_gradient.view(problem.rows, -1)
        conditional = problem.conditional(weights)
        gradient = torch.where(self.is_free, problem.total(conditional[0] * row_gradient), 0)
        residuals[:-1] += self.stationarity(gradient)
        return RowIterate(
            z,
            x,
            cones,
            values,
            gradient,
            residuals,
            row_gradient,
            costs,
            weights,
            conditional,
            mu,
        )

    def force_of_weights(self, iterate: RowIterate, change: Tensor) -> Tensor:
        """`[n, D]`: the change of the rows' gradients that acts as this one of the weights does."""
        deviations = iterate.row_gradient - iterate.gradient[self.problem.unknown]
        return deviations * (change / iterate.weights).T[:, self.region.owner]

    def stationarity(self, gradient: Tensor) -> Tensor:
        sizes = (gradient / self.gradient_unit).abs()
        return sizes.new_zeros(self.region.count).scatter_reduce_(0, self.owner, sizes, "amax")
