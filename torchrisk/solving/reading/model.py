"""A game on its sample, as expressions: each agent's objective, its risk, and all constraints."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from torch import Tensor

from torchrisk.engine import Costs, EngineOverRows, Sample, Tape, Unreadable, record
from torchrisk.risk.base import Evaluator
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.problem.recourse import require_no_limit_over_rows
from torchrisk.solving.reading import atoms, risks
from torchrisk.solving.reading.affine import Affine, Array
from torchrisk.solving.reading.composite import Composite
from torchrisk.solving.reading.domains import domain_rows
from torchrisk.solving.reading.expressions import largest_rule
from torchrisk.solving.reading.measures import RiskReader, risks_of
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.reading.sources import SourceReading, Sources
from torchrisk.solving.reading.variables import Variables

#: A row with less than this share of an even weight gets a tie-break, which decides its recourse.
_NO_WEIGHT = 1e-6
#: In that tie-break, a row of probability 0 counts with this share of an even weight.
_LEAST_PROBABILITY = 1e-3


class _GroupCosts(NamedTuple):
    """The terms that are the same in all rows, and the rest, unless there is only one row."""

    common: Affine
    rest: risks.RowCosts | None
    rows: int
    #: The reading of a measure that has a part of the user's own.
    measure: RiskReader | None = None


def _probabilities(about: Costs, n: int) -> Array:
    """`[agents or 1, n]`."""
    return np.full((1, n), 1 / n) if about.p is None else as_array(about.p)


class Model(Variables):
    """A constraint's owner is an agent's number, or for what the agents share, their count."""

    #: If screening has left out rows, the model that has them all.
    unscreened: "Model | None" = None

    def __init__(
        self, problem: Problem, tangent_points: Tensor | None = None, keeps_costs: bool = False
    ) -> None:
        """With `tangent_points`, `[count, entries]`, opaque functions become cutting planes.

        If it `keeps_costs`, it can be `reweighted` for another problem.
        """
        super().__init__(problem, tangent_points)
        engine = problem.engine
        self._sources = Sources(self)
        #: By `Costs.key`, or by the name of the game's function.
        self.sources: dict[Any, SourceReading] = self._sources.found
        #: False if the game's equalities could only be tested for that.
        self.has_affine_equalities = True
        #: The places among the constraints of each source's, and of the domains'.
        self.places: dict[Any, slice] = {}
        #: The keys of the groups whose measure and costs are read together, as one function.
        self.composed: set[int] = set()
        self._constraints: list[tuple[Affine, Array, Array]] = []
        self._begin_risks()
        self._kept_costs: list[_GroupCosts] = []
        for about in problem.cost_groups:
            self._add_risks(about, costs := self._read_group(about))
            if keeps_costs:
                self._kept_costs.append(costs)
        self._read_shared()
        rows, owners, kinds = zip(*self._constraints, strict=True)
        #: Each is at most 0, or equal to 0.
        self.constraints = Affine.joined(rows).merged()
        self.constraint_owner, self.is_equality = np.concatenate(owners), np.concatenate(kinds)
        del self._constraints, rows
        self._finish_risks()
        #: The relative rounding of the user's own code for each constraint.
        self.constraint_eps = np.full(len(self.constraints), engine.cost_eps)
        for key in self.sources.keys() & self.places.keys():
            self.constraint_eps[self.places[key]] = max(self.sources[key].eps, engine.cost_eps)
        #: By what share of its terms the user's own call may differ from the reading.
        self.rounding = self._sources.rounding
        del self._sources

    def reweighted(self, problem: Problem) -> "Model":
        """For a problem that differs in nothing but the probabilities of its rows."""
        model = copy.copy(self)
        model.problem, model.graph, model._kept_costs = problem, self.graph.copy(), []
        model._begin_risks()
        for about, costs in zip(problem.cost_groups, self._kept_costs, strict=True):
            model._add_risks(about, costs)
        model._finish_risks()
        return model

    def _constrain(self, key: Any, rows: Affine, owners: Any, is_equality: Any = False) -> None:
        """Each of the `owners` has as many consecutive rows. `is_equality` is a flag for all, or
        one for each of an owner's.
        """
        first, owners = sum(len(owner) for _, owner, _ in self._constraints), np.atleast_1d(owners)
        self.places[key] = slice(first, first + len(rows))
        owner = owners.repeat(len(rows) // len(owners))
        flags = np.broadcast_to(is_equality, (len(owners), len(rows) // len(owners)))
        self._constraints.append((rows, owner, flags.ravel()))

    def outputs(self, key: int, own: Tensor, rivals: Tensor, sample: Sample) -> Sequence[Tensor]:
        """A group's costs and own constraints; with its risks as the costs, if it is `composed`."""
        return self._with_measure(key, self.problem.engine.outputs(key, own, rivals, sample))

    def _with_measure(self, key: int, outputs: Sequence[Tensor]) -> Sequence[Tensor]:
        if key not in self.composed:
            return outputs
        (costs, limits), about = outputs, self.problem.cost_groups[key]
        return risks_of(Evaluator(), about.measures, costs, about.p)[:, None], limits

    def _read_outputs(self, key: int) -> list[Affine] | None:
        engine, sample = self.problem.engine, self.problem.sample

        def recorded(own: Tensor, rivals: Tensor, sample: Sample = sample) -> Tape:
            return engine.tape(key, partial(self.outputs, key, sample=sample), own, rivals)

        return self._sources.read(key, recorded, partial(self.outputs, key, sample=sample))

    def _read_measure(self, about: Costs) -> RiskReader | None:
        """None for a user's own measure that is better `composed` with the costs.

        A `Composite` has a dense Hessian over the rows for an opaque measure, and no cone for a
        norm. With recourse, or as a part of another measure, there is no choice.
        """
        engine, rows = self.problem.engine, self.problem.sample.parts[about.key].xi.shape[2]
        given = about.measures, len(about.members), _probabilities(about, rows), engine.start
        if engine.layout.has_recourse or not about.measures.is_custom:
            return RiskReader(*given)
        try:
            reader = RiskReader(*given, may_be_opaque=False)
        except Unreadable:
            return None
        return None if reader.has_norm else reader

    def _read_group(self, about: Costs) -> _GroupCosts:
        problem, engine, key = self.problem, self.problem.engine, about.key
        measure = self._read_measure(about) if about.measures.has_custom else None
        if about.measures.has_custom and measure is None:
            self.composed.add(key)
        outputs = self._read_outputs(key)
        if outputs is None:
            require_no_limit_over_rows(engine, key, self.sources[key].obstacle)
            grapher = engine.grapher(key, problem.sample)
            outputs = self._sources.opaque(key, grapher, partial(self._with_measure, key))
        costs, limits = outputs
        members = np.asarray(about.members)
        allowed = as_array(problem.limits.allowed_own[key]).ravel()
        limits = limits.with_constant(limits.constant - allowed)
        self._constrain(key, limits, members, problem.limits.is_equality(key).cpu().numpy())
        domains = domain_rows(problem, key, self.graph, self._sources.own)
        for j, (rows, is_equality) in enumerate(domains):
            self._constrain(("domain", key, j), rows, np.tile(members, self.tree.rows), is_equality)
        n = len(costs) // len(members)
        if n == 1 and measure is None:
            return _GroupCosts(costs, None, n)
        return _GroupCosts(*self._split(about, costs, measure), n, measure)

    def _begin_risks(self) -> None:
        #: The risks that are not linear in the costs.
        self.risks: list[risks.MeanAndTail | Composite] = []
        self.closed_tails: list[risks.ClosedTail] = []
        #: For a tail whose rows screening has merged: the matrix of those means.
        self.merged_rows: dict[int, sparse.csr_array] = {}
        self._objectives: list[tuple[Affine, Affine, Array]] = []
        #: `[agents, rows]` with recourse: the weights of the rows in `objective` and `tie_break`.
        self.row_weights = np.zeros((2, self.agents, self.tree.rows))

    def _add_risks(self, about: Costs, costs: _GroupCosts) -> None:
        (common, rest, n, measure), members = costs, np.asarray(about.members)
        count, nothing = len(members), Affine.of_constants(np.zeros(len(members)))
        if rest is None:
            self.row_weights[0, members] = 1
            self._objectives.append((common, nothing, members))
            return
        p = _probabilities(about, n)
        if about.measures.is_cvar:
            neutral, least = self._add_tail(about, members, rest, p)
        else:
            measure = measure or RiskReader(about.measures, count, p, self.problem.engine.start)
            neutral, least = self._add_composite(about, members, rest, p, measure)
        objective = common + rest.weighted(neutral, count) if neutral.any() else common
        tie_break = nothing
        if self.tree.has_recourse:
            has_recourse = np.bincount(self.owner, self.tree.node, self.agents)[members, None] > 0
            is_needed = has_recourse & (least.min(1, keepdims=True) < _NO_WEIGHT / n)
            weights = is_needed * np.maximum(p, _LEAST_PROBABILITY / n)
            tie_break = common.scaled(weights.sum(1)) + rest.weighted(weights, count)
            self.row_weights[0, members], self.row_weights[1, members] = neutral, weights
        self._objectives.append((objective, tie_break, members))

    def _split(
        self, about: Costs, costs: Affine, measure: RiskReader | None
    ) -> tuple[Affine, risks.RowCosts]:
        """The terms that all rows share are taken out of a translation-equivariant measure."""
        count = len(about.members)
        common, rest = risks.split(self.graph, costs, count, not self.tree.has_recourse)
        if rest.is_wide and not about.measures.is_cvar:
            common, rest = risks.split(self.graph, costs, count, False)
        if measure is None or measure.is_translation_equivariant:
            return common, rest
        return Affine.of_constants(np.zeros(count)), rest.plus(common)

    def _add_tail(
        self, about: Costs, members: Array, costs: risks.RowCosts, p: Array
    ) -> tuple[Array, Array]:
        """It returns the rows' weights for neutral agents, and a lower bound on each weight."""
        count, measures = len(members), about.measures
        alpha, share = (np.reshape(v, (-1, 1)) for v in (measures.alpha, measures.share))
        share = share * (alpha < 1)
        if len(averse := np.flatnonzero(np.broadcast_to(share[:, 0] > 0, count))):
            floor = risks.shared((1 - share) * p) if share.min() < 1 else np.zeros((1, 1))
            parts = (risks.of_agents(v, averse) for v in (floor, share / alpha, p))
            self.risks.append(risks.MeanAndTail(members[averse], costs.take(averse, count), *parts))
        return p * (share == 0), (1 - share) * p

    def _add_composite(
        self, about: Costs, members: Array, costs: risks.RowCosts, p: Array, reader: RiskReader
    ) -> tuple[Array, Array]:
        """As `_add_tail`. A nested risk needs no tie-break: each node minimises its own value."""
        graph = reader.graph()
        linear = [
            block.atom.matrix[:, 0] if isinstance(block.atom, atoms.Linear) else np.zeros((1, 1))
            for block in graph.blocks
        ]
        pairs = zip(linear, graph.blocks, strict=True)
        slopes = [np.broadcast_to(v, (block.count, block.atom.arity)) for v, block in pairs]
        least = graph.by_row(graph.adjoints(slopes))
        if len(graph.nodes):
            p, least = np.maximum(p, _LEAST_PROBABILITY / p.shape[1]), np.ones_like(p)
        proved, path = (reader.is_convex, reader.is_increasing), self.tree.risk_nodes.get(about.key)
        self.risks.append(Composite(members, costs, p, graph, *proved, path))
        return 0 * p, least

    def _read_shared(self) -> None:
        limits = self.problem.limits
        if limits.shared.count:
            rows = self._read_function("constraints", limits.shared.values)
            rows = rows or self._sources.opaque("constraints", limits.shared)[1]
            owners = self.agents if self.problem.rivals is None else np.arange(self.agents)
            self._constrain("constraints", rows, owners)
        if limits.equality_count:
            rows = self._read_function("equalities", limits.equality_values)
            if rows is None or not self._is_affine(rows):
                matrix, rhs = limits.equality_rows()
                rows = self._sources.own.times(sparse.csr_array(as_array(matrix)))
                rows = rows.with_constant(rows.constant - as_array(rhs))
                self.has_affine_equalities = False
            if limits.has_equalities:
                self._constrain("equalities", rows, self.agents, is_equality=True)

    def _read_function(self, name: str, function: Callable[[Tensor], Tensor]) -> Affine | None:
        def call(own: Tensor, rivals: Tensor) -> list[Tensor]:
            return [function(own)]

        outputs = self._sources.read(name, lambda *points: record(call, points), call)
        return None if outputs is None else outputs[0]

    def _is_affine(self, rows: Affine) -> bool:
        blocks = self.graph.blocks_under([rows.merged()])
        return all(isinstance(block.atom, atoms.Linear | atoms.RunningSum) for block in blocks)

    def _payments(self) -> Affine:
        """`[agents]`: what each pays for its entries at the given prices."""
        owner, own = self.problem.region.owner.cpu().numpy(), self._sources.own
        starts = np.searchsorted(owner, np.arange(self.agents + 1))
        return own.combined(as_array(self.problem.price_gradient), np.arange(len(own)), starts)

    def _finish_risks(self) -> None:
        objectives, tie_breaks, members = zip(*self._objectives, strict=True)
        order = np.concatenate(members).argsort()
        objective = Affine.joined(objectives).take(order)
        if self.problem.prices is not None:
            objective += self._payments()
        #: `[agents]`: the risk less its tail, plus what the agent pays at any given prices.
        self.objective = objective.merged()
        #: `[agents]`: the mean cost, for an agent whose risk gives some rows no weight.
        self.tie_break = Affine.joined(tie_breaks).take(order).merged()
        del self._objectives
        kept = [costs.rest.rows for costs in self._kept_costs if costs.rest is not None]
        self.graph.prune([*self.costs, *kept, self.constraints])

    @property
    def costs(self) -> list[Affine]:
        return [self.objective, self.tie_break, *(risk.costs.rows for risk in self.risks)]

    @property
    def cvars(self) -> list[risks.MeanAndTail]:
        """The `risks` that are each one CVaR. Screening needs all of them to be."""
        return [risk for risk in self.risks if isinstance(risk, risks.MeanAndTail)]

    def has_composite(self, about: Costs) -> bool:
        """Whether the risk of these agents is among the `risks`, as a `Composite`."""
        first = about.members[0]
        return any(isinstance(risk, Composite) and risk.agents[0] == first for risk in self.risks)

    def reads_rivals(self, rows: Affine) -> Array:
        is_rivals = np.repeat([0, 1], self.graph.variables)
        return rows.largest(self.graph.propagated(largest_rule, is_rivals)[0], 0) > 0

    @cached_property
    def is_once_for_all_rows(self) -> Array:
        """For each constraint, whether it is shared, on the first stage alone, or over the rows."""
        found, engine = np.zeros(len(self.constraints), bool), self.problem.engine
        for key, place in self.places.items():
            if isinstance(key, str):
                found[place] = True
            elif isinstance(key, int) and isinstance(engine, EngineOverRows):
                agents = len(self.problem.cost_groups[key].members)
                found[place] = np.tile(~engine.is_in_each_row(key), agents)
        return found

    @cached_property
    def scenario_of_constraints(self) -> Array:
        """For an own limit that holds in each row of a recourse, that row; and otherwise -1."""
        rows, engine = np.full(len(self.constraints), -1), self.problem.engine
        for about in self.problem.cost_groups if engine.layout.has_recourse else ():
            grapher = engine.grapher(about.key, self.problem.sample)
            rows[self.places[about.key]] = grapher.limit_rows().ravel()
        return rows
