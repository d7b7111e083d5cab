"""How a search ended, and the `Solution` and the message that say so."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.display.agents import PRICES
from torchrisk.display.labels import descriptions
from torchrisk.display.rules import with_outputs
from torchrisk.engine import EngineOverRows, Rules
from torchrisk.model.limits import label_of, labels, size_of
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.certify.convexity import Flaw
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.report.by_scenario import by_scenario
from torchrisk.solving.report.duals import shapes_of
from torchrisk.solving.report.histograms import histograms
from torchrisk.solving.report.solution import Solution
from torchrisk.solving.report.words import listed, listed_rows
from torchrisk.tensors import brief

_LABELLED = 20  # agents whose own limits' labels are kept, since no more are printed
_NAMED = 6  # constraints, or agents, in a message
#: The fields of a solution that hold the multipliers of the game's functions.
SHARED = {"multipliers": "constraints", "prices": "equalities"}


class Outcome(NamedTuple):
    """A `Solution.status`, with its evidence."""

    found: Any
    status: str
    #: `[N]`: whether the rules prove an agent's convexity.
    is_convex: Array | None = None
    flaw: Flaw | None = None
    #: The constraints that cannot be met together.
    conflict: Any = None
    ray: Tensor | None = None
    #: What to try after a stall.
    advice: str = ""
    #: "unique"; or where they are not, "smallest", or "any" if the smallest were not found.
    prices: str = "unique"

    @property
    def certificate(self) -> Certificate:
        return self.found.verdict

    @property
    def has_no_equilibrium(self) -> bool:
        return self.status in ("infeasible", "unbounded", "diverged")


def own_multipliers(certificate: Certificate, values: dict[int, Tensor]) -> dict[str, Tensor]:
    """By name, from a vector for each `Costs.key`."""
    groups = certificate.problem.cost_groups
    shaped = {
        g.key: values[g.key].reshape(len(g.members), len(values[g.key]) // len(g.members))
        for g in groups
    }
    return certificate.problem.engine.by_name(shaped)


def as_solution(outcome: Outcome, iterations: int) -> Solution:
    certificate, problem = outcome.certificate, outcome.certificate.problem
    engine, x, layout = problem.engine, certificate.x, problem.engine.layout
    gap, scale = (torch.from_numpy(v).to(x) for v in (certificate.gap, certificate.scale))
    rules = None if layout.has_recourse else Rules(engine)
    own = {}
    if engine.has_own_limits:
        own = own_multipliers(
            certificate, {g.key: certificate.multipliers(g.key) for g in problem.cost_groups}
        )
    if outcome.ray is not None:
        gap = torch.where(problem.region.norm(outcome.ray) > 0, torch.inf, gap)
    shared, prices = map(certificate.multipliers, ("constraints", "equalities"))
    return Solution(
        actions=layout.unpack(x),
        risk=layout.by_name(certificate.risks.risk),
        var=layout.by_name(certificate.risks.var),
        gap=layout.by_name(gap),
        scale=layout.by_name(scale),
        converged=certificate.converged and not outcome.has_no_equilibrium,
        certified=outcome.status == "solved",
        multipliers=shared if len(shared) else None,
        message=message(outcome),
        own_multipliers=own if any(map(torch.numel, own.values())) else None,
        prices=prices if len(prices) else None,
        status=outcome.status,
        iterations=iterations,
        ray=None if outcome.ray is None else layout.unpack(outcome.ray),
        convexity=_convexity(outcome),
        _agents=descriptions(engine.game, layout if layout.has_recourse else None),
        _costs=histograms(problem, x),
        _rules=with_outputs(rules.described, rules.outputs(x[None])) if rules else None,
        _labels=_labels(problem),
        _shapes=_shapes(problem),
        _scenarios=by_scenario(certificate),
        _probabilities=problem.sample.parts[0].p[0] if layout.has_recourse else None,  # type: ignore[index]
    )


def _shapes(problem: Problem) -> dict[str, Any]:
    limits, own = problem.limits, dict[str, Any]()
    for about in problem.cost_groups:
        own |= dict.fromkeys(problem.engine.names_in(about.key), shapes_of(limits.items(about.key)))
    return {what: shapes_of(limits.items(what)) for what in SHARED.values()} | {"own": own}


def _labels(problem: Problem) -> dict[str, Any]:
    """Those of the multipliers that are printed. With recourse, many that hold in each row would
    fill the screen, so `places` then has those of an agent's other limits.
    """
    engine, limits = problem.engine, problem.limits
    own, places = dict[str, list[str]](), dict[str, list[int]]()
    printed = set(engine.layout.names[:_LABELLED])
    for key in (about.key for about in problem.cost_groups):
        if names := [name for name in engine.names_in(key) if name in printed]:
            shown = np.arange(size_of(items := limits.items(key)))
            if isinstance(engine, EngineOverRows) and len(shown) > PRICES:
                shown = np.flatnonzero(~engine.is_in_each_row(key))
                places |= dict.fromkeys(names, shown.tolist())
            own |= {name: [label_of(items, k) for k in shown[:PRICES].tolist()] for name in names}
    shared = {name: labels(limits.items(what)) for name, what in SHARED.items()}
    return shared | {"own": own, "places": places}


def _convexity(outcome: Outcome) -> dict[str, str]:
    layout = outcome.certificate.problem.engine.layout
    is_convex = np.zeros(layout.count, bool) if outcome.is_convex is None else outcome.is_convex
    by_name = np.logical_and.reduceat(is_convex, layout.firsts[:-1])
    return {
        name: "proved" if v else "tested" for name, v in zip(layout.names, by_name, strict=True)
    }


def message(outcome: Outcome) -> str:
    certificate = outcome.certificate
    worst = f"{certificate.relative_gap.max():.1e}"
    if outcome.conflict is not None:
        return _infeasible(certificate, outcome.conflict.blamed)
    if outcome.ray is not None:
        return _without_bound(certificate, outcome.ray, outcome.status)
    if outcome.status in ("interrupted", "time_limit"):
        unmet = "" if certificate.is_feasible else ", and it does not meet all limits yet"
        when = " at the time limit" if outcome.status == "time_limit" else ""
        return (
            f"Stopped{when}: this is the best "
            f"point so far. Its largest gap is {worst} of the cost scale{unmet}. Not certified: "
            "the premises were not tested."
        )
    model = certificate.model
    first = f"Converged: no agent's gap is above {worst} of its cost scale"
    if model.tree.has_recourse:
        first += ", over its whole plan or in any one row or label"
    if model.is_market.any():
        first += ", and every market clears" + _at_bounds(certificate)
    if not certificate.converged:
        first = f"Not converged: {failure(certificate)}"
    sentences = [f"{first}."]
    if outcome.flaw is not None:
        sentences.append(
            f"Not certified: {outcome.flaw}. So a gap is no bound, but at least the gain that "
            "was seen."
        )
    else:
        if outcome.advice:
            sentences.append(outcome.advice)
        sentences += _open_domain(certificate)
    if outcome.status == "solved":
        sentences.append(_premises(outcome))
    if outcome.status == "solved" and _lacks_mean(outcome):
        sentences.append(
            "In a label that is wholly outside an agent's tail, its costlier rows count more than "
            "in the mean."
        )
    if outcome.prices != "unique":
        which = "the smallest in norm" if outcome.prices == "smallest" else "one valid choice"
        whose = "" if model.is_market.any() else " of the shared limits"
        sentences.append(f"The prices{whose} are not unique; these are {which}.")
    return " ".join(sentences)


def _at_bounds(certificate: Certificate) -> str:
    model, bound = certificate.model, certificate.bound
    has_excess = model.is_market[model.owner] & (certificate.excess > 0) & (bound.x == model.high)
    names = [
        repr(model.problem.engine.layout.name_of(i)) for i in np.unique(model.owner[has_excess])
    ]
    return f", except that {listed(names, len(names))} sheds demand at its cap" if names else ""


def _lacks_mean(outcome: Outcome) -> bool:
    """Whether a label has no weight, and its decision was found without the tie-break for that."""
    conditions, weights = outcome.found.iterate.conditions, outcome.certificate.bound.node_weights
    has_none = weights < outcome.certificate.tol * conditions.weights.nominal
    return not conditions.with_mean and bool((has_none & conditions.weights.is_label).any())


def _premises(outcome: Outcome) -> str:
    tested = [repr(name) for name, word in _convexity(outcome).items() if word == "tested"]
    if not tested:
        return "Convexity is proved."
    return f"Convexity is tested, and not proved, for {listed(tested[:_NAMED], len(tested))}."


def _worst_limit(certificate: Certificate, among: Array) -> str:
    violations = certificate.violations
    k = int(among[violations.excess[among].argmax()])
    name = violations.describe(k) + _in_rows(certificate, [k])
    return f"{name} is missed by {violations.missed_by[k]:.4g}"


def _in_rows(certificate: Certificate, constraints: Any) -> str:
    rows = np.unique(certificate.model.scenario_of_constraints[constraints])
    return f" in {listed_rows(rows[rows >= 0])}" if (rows >= 0).any() else ""


def _infeasible(certificate: Certificate, blamed: Array) -> str:
    names = listed([certificate.violations.describe(k) for k in blamed[:_NAMED]], len(blamed))
    if rows := _in_rows(certificate, blamed):
        names += f",{rows}"
    return (
        f"Infeasible: no actions in the agents' domains meet {names}. At "
        f"the point returned, {_worst_limit(certificate, blamed)}. Loosen the limits, or widen "
        "the domains."
    )


def _entries(direction: Tensor) -> str:
    """Of a long direction, only those that move."""
    if len(direction) <= _NAMED:
        return str(brief(direction, 4))
    moving = direction.nonzero()[:, 0].tolist()
    named = [f"{direction[k]:.4g} in entry {k}" for k in moving[:_NAMED]]
    return f"({listed(named, len(moving))})"


def _without_bound(certificate: Certificate, ray: Tensor, status: str) -> str:
    model, layout = certificate.model, certificate.problem.engine.layout
    moving = (certificate.problem.region.norm(ray) > 0).nonzero()[:5, 0].tolist()
    parts = [f"{_entries(ray[layout.span(i)])} for agent {layout.name_of(i)!r}" for i in moving[:4]]
    nodes = model.tree.node[model.variables_of(ray) != 0]
    along = ", ".join(parts if len(parts) == len(moving) else [*parts, "..."])
    if nodes.all():
        along += f", in {listed_rows(model.tree.rows_of(nodes))}"
    if status == "unbounded":
        return (
            f"Unbounded: the cost falls without end along the ray {along}, on which all limits "
            "hold. It is in `ray`. Give those entries a bound, or a cost that rises."
        )
    return (
        f"Diverged: the actions grew without bound along {along}, and no equilibrium was found. "
        "That direction is in `ray`. Give those entries a bound, or weaken the agents' responses "
        "to each other."
    )


def failure(certificate: Certificate) -> str:
    """The first test of the final check that fails."""
    model, domains = certificate.model, certificate.domain_excess
    name_of = certificate.problem.engine.layout.name_of
    if not certificate.is_finite:
        return "the risks or the multipliers are not finite at the best point"
    if not certificate.is_feasible:
        if certificate.violations.worst >= domains.max():
            worst = _worst_limit(certificate, np.arange(len(model.constraints)))
            return f"{worst} at the best point, though no conflict of the limits was found"
        name = name_of(int(domains.argmax()))
        return f"agent {name!r} misses a row of its domain by {domains.max():.1e} of its terms"
    k = int(certificate.relative_gap.argmax())
    if model.is_market[k]:
        nodes = model.tree.node[(model.owner == k) & (certificate.uncleared > certificate.tol)]
        where = f" in {listed_rows(model.tree.rows_of(nodes))}" if nodes.any() else ""
        return f"the market {name_of(k)!r} does not clear{where}"
    if certificate.scale[k] == 0:
        return f"agent {name_of(k)!r} has a gap of {certificate.gap[k]:.1e}, and a risk of 0"
    ratio, tol = float(certificate.relative_gap[k]), certificate.tol
    shown = f"{ratio:.1e}" if ratio > 1.1 * tol else f"{ratio:.6e}"  # the two must look apart
    return f"the gap of agent {name_of(k)!r} is {shown} of its cost scale, and tol is {tol:g}"


def _open_domain(certificate: Certificate) -> list[str]:
    """Why a gap that is within the tolerance does not cover its agent's whole domain."""
    problem = certificate.problem
    for i in np.flatnonzero(certificate.converged & ~certificate.covers_domain)[:1].tolist():
        lack = "has no diameter or linear_minimizer"
        if problem.region.known[i]:
            lack = "is unbounded or very wide, and its risk was not seen to rise in every direction"
        return [
            f"Not certified: the domain of agent {problem.engine.layout.name_of(i)!r} {lack}, so "
            "its gap covers only deviations as large as its action; give it a bounded domain for a "
            "certificate."
        ]
    return []
