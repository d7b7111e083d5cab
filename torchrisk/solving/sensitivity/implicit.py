"""Gradients through the equilibrium, by the implicit function theorem.

A change of the parameters changes the Lagrangian's gradient and the limits' values, and the KKT
system turns that into the change of the actions and the multipliers. The backward pass is the
transpose of that one solve.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import attached_sample
from torchrisk.errors import TorchriskError
from torchrisk.solving.cones.cone import Cone
from torchrisk.solving.ipm.candidate import Candidate
from torchrisk.solving.ipm.conditions import Conditions, Iterate
from torchrisk.solving.ipm.newton import Newton, Place
from torchrisk.solving.report.outcome import Outcome
from torchrisk.solving.report.solution import Solution
from torchrisk.solving.sensitivity.changes import ParameterChanges
from torchrisk.solving.sensitivity.smoothing import smoothed
from torchrisk.solving.settings import GRADIENTS
from torchrisk.solving.terms.function import FunctionTerm
from torchrisk.tensors import change_of

_NOT_ISOLATED = (
    "this gradient has no meaning: the equilibrium is not isolated, and what is being "
    "differentiated differs between the equilibria nearby. Use a quantity that is unique, such as "
    "a total, or add a little curvature to the costs"
)


class _Response:
    """From the changes of the gradient and of explicit rows, to those of the actions and duals.

    `doubt` is why every gradient may be wrong. Those of the `ambiguous` duals have no meaning.
    """

    def __init__(
        self,
        conditions: Conditions,
        iterate: Iterate,
        places: Sequence[Place],
        doubt: str,
        ambiguous: Sequence[Place],
    ) -> None:
        self._conditions, self._iterate, self._places = conditions, iterate, places
        self._doubt, self._ambiguous = doubt, ambiguous

    def zeros(self) -> list[Tensor]:
        duals = (self._iterate.cones[k][j].dual.flatten(1) for k, j in self._places)
        return [torch.zeros_like(v) for v in (self._iterate.x, *duals)]

    @cached_property
    def _newton(self) -> Newton:
        regularization = self._conditions.problem.eps**GRADIENTS.regularization_power
        return Newton(self._conditions, self._iterate, regularization, is_exact=True)

    def transposed(self, dx_seed: Tensor, *dual_seeds: Tensor) -> list[Tensor]:
        conditions = self._conditions
        newton = self._newton
        seeds = dict(zip(self._places, dual_seeds, strict=True))
        b, offsets = newton.system.solve_transposed(
            dx_seed * conditions.is_free, newton.by_rows(seeds)
        )
        (length, cost, _), by_place = conditions.units, newton.by_place(offsets)
        asked = [dx_seed * length]
        for (k, j), seed in seeds.items():
            asked.append(
                seed
                * cost[conditions.terms[k].owners, None]
                / self._iterate.cones[k][j].size.flatten(1)
            )
        amplification = (b * conditions.gradient_unit).abs().max() / max(
            v.abs().max() for v in asked
        )
        if self._doubt:
            warnings.warn(
                f"this gradient may be wrong. {self._doubt}", RuntimeWarning, stacklevel=2
            )
        elif any(bool(seeds[place].any()) for place in self._ambiguous):
            warnings.warn(
                "this gradient has no meaning: the prices are not unique",
                RuntimeWarning,
                stacklevel=2,
            )
        elif amplification * conditions.problem.eps**GRADIENTS.isolated_power > 1 or not bool(
            b.isfinite().all()
        ):
            warnings.warn(_NOT_ISOLATED, RuntimeWarning, stacklevel=2)
        return [-b, *(by_place[place] for place in self._places)]


class _Implicit(torch.autograd.Function):
    """Its values are zeros: they carry only the derivatives."""

    @staticmethod
    def forward(ctx: Any, response: _Response, *changes: Tensor) -> tuple[Tensor, ...]:
        ctx.response = response
        return tuple(response.zeros())

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise TorchriskError(
                "solve has no second derivative, so create_graph=True cannot pass through it; take "
                "differences of its first derivatives instead"
            )
        return None, *ctx.response.transposed(*seeds)


def _smoothed_iterate(candidate: Candidate) -> Iterate:
    conditions, iterate = candidate.conditions, candidate.iterate

    def cones(k: int) -> list[Cone]:
        if not isinstance(term := conditions.terms[k], FunctionTerm):
            return iterate.cones[k]
        about, value = term.source.about, conditions.value_with_tape(iterate, k)
        is_table = about is None or conditions.problem.engine.has_table(about.key)
        least = GRADIENTS.least_table if is_table else GRADIENTS.least_sample
        return smoothed(term, iterate.cones[k], value, least)

    return conditions.at(iterate.z, conditions.by_term(cones))


def attach(solution: Solution, outcome: Outcome, held_out: bool) -> None:
    """Put the solution's actions, risks, multipliers and prices in autograd's graph."""
    conditions, problem = outcome.candidate.conditions, outcome.candidate.problem
    layout, iterate = problem.engine.layout, _smoothed_iterate(outcome.candidate)
    changes = ParameterChanges(
        conditions, iterate, attached_sample(problem.engine, problem.sample, held_out)
    )
    limits_of = partial(conditions.place_of_limits, iterate)
    shared = {"multipliers": conditions.shared, "prices": conditions.equalities}
    ambiguous = [limits_of(term) for term in conditions.shared_terms if outcome.prices != "unique"]
    doubt = changes.doubt if solution.certified else solution.message
    response = _Response(conditions, iterate, list(changes.rows), doubt, ambiguous)
    # The zero lets a backward pass come here, and warn, even where nothing else leads to it.
    anchor = torch.zeros_like(iterate.x, requires_grad=True)
    dx, *dual_changes = _Implicit.apply(response, changes.gradient + anchor, *changes.rows.values())
    duals = dict(zip(changes.rows, dual_changes, strict=True))
    solution.actions = layout.unpack(outcome.certificate.x + dx)
    risks = problem.engine.by_agent([change_of(risk.with_actions(dx)) for risk in changes.risks])
    solution.risk = layout.split(outcome.certificate.risks.risk + risks)
    for name, term in shared.items():
        if term is not None:
            setattr(solution, name, getattr(solution, name) + duals[limits_of(term)][0])
    if solution.own_multipliers is not None:
        own = dict(outcome.certificate.answer.multipliers.own)
        for key, term in enumerate(conditions.functions):
            own[key] = own[key] + duals[limits_of(term)] if term.has_limits else own[key]
        solution.own_multipliers = problem.engine.by_name(own)
