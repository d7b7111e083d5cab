"""Gradients through the equilibrium, by the implicit function theorem.

A change of the parameters changes the Lagrangians' gradient and the rows of the standard form, and
the KKT system turns that into the change of the actions and the multipliers. The backward pass is
the transpose of that one solve.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Sample
from torchrisk.errors import TorchriskError
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.report.by_scenario import of_players
from torchrisk.solving.report.outcome import SHARED, Outcome, own_multipliers
from torchrisk.solving.report.solution import Solution
from torchrisk.solving.sensitivity.changes import ParameterChanges
from torchrisk.solving.sensitivity.response import Change, Response
from torchrisk.tensors import change_of
from torchrisk.terminal import warn

_NOT_ISOLATED = (
    "this gradient has no meaning: the equilibrium is not isolated, and what is being "
    "differentiated differs between the equilibria nearby. Use a quantity that is unique, such as "
    "a total, or add a little curvature to the costs"
)


class _Backward:
    """From the seeds of the variables and of the rows' multipliers, to those of the `changes`.

    `doubt` is why every gradient may be wrong. Those of the `ambiguous` rows have no meaning.
    """

    def __init__(
        self, response: Response, changes: Sequence[Change], doubt: str, ambiguous: Array
    ) -> None:
        self.response, self._changes = response, changes
        self._doubt, self._ambiguous = doubt, ambiguous

    def __call__(self, seed: Tensor, dual_seed: Tensor) -> list[Tensor]:
        duals = as_array(dual_seed)
        with np.errstate(all="ignore"):
            adjoint = self.response.transposed(as_array(seed), duals)
            seeds = [torch.from_numpy(of(adjoint)).to(v).view(v.shape) for v, of in self._changes]
        if self._doubt:
            warn(f"this gradient may be wrong. {self._doubt}")
        elif duals[self._ambiguous].any():
            warn("this gradient has no meaning: the prices are not unique")
        elif not adjoint.is_unique:
            warn(_NOT_ISOLATED)
        return seeds


class _Implicit(torch.autograd.Function):
    """Its values are zeros: they carry only the derivatives."""

    @staticmethod
    def forward(ctx: Any, backward: _Backward, anchor: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        ctx.transposed, form = backward, backward.response.form
        return anchor.new_zeros(len(form.model.low)), anchor.new_zeros(len(form.rows.owner))

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise TorchriskError(
                "solve has no second derivative, so create_graph=True cannot pass through it; take "
                "differences of its first derivatives instead"
            )
        return None, None, *ctx.transposed(*seeds)


class _Refused(torch.autograd.Function):
    """The weights move with the equilibrium, so a gradient that held them fixed would be wrong."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, anchor: Tensor) -> Tensor:
        return weights.clone()

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> Any:
        raise TorchriskError(
            "gradients do not pass through solution.weights; use solution.risk or a Market's "
            "price, or detach the weights to hold them fixed"
        )


def attach(solution: Solution, outcome: Outcome, sample: Sample) -> None:
    """Put the solution's actions, risks, costs, multipliers and prices in the graph of this
    `sample`, and of every other tensor that the game reads.
    """
    certificate, response = outcome.certificate, Response(outcome.found)
    model, engine = certificate.model, certificate.problem.engine
    with engine.attached():
        found = ParameterChanges(response, certificate, sample)
        is_shared = found.stated.counts & (model.constraint_owner == model.agents)
        ambiguous = found.stated.rows[is_shared & (outcome.prices != "unique")]
        changes = [change for change in found.changes if change.values.requires_grad]
        doubt = found.doubt if solution.certified else solution.message
        # The anchor lets a backward pass come here, and warn, even where nothing else leads to it.
        anchor = certificate.x.new_zeros((), requires_grad=True)
        backward = _Backward(response, changes, doubt, ambiguous)
        dx, dy = _Implicit.apply(backward, anchor, *(change.values for change in changes))
        x = certificate.x + dx[model.tree.variable]
        risks = [
            torch.linalg.vecdot(model.outputs(key, x, x, sample)[0], weights.values)
            + found.of_measures.get(key, 0)
            for key, weights in found.weights.items()
        ]
        costs = {key: engine.costs_of(key, x, sample).values[0] for key in model.problem.reported}
    assert solution._scenarios is not None
    solution._scenarios["costs"] = of_players(engine, costs)
    for name, weights in solution._scenarios["weights"].items():
        solution._scenarios["weights"][name] = _Refused.apply(weights, anchor)
    solution.actions = engine.layout.unpack(x)
    solution.risk = engine.layout.split(certificate.risks.risk + change_of(engine.by_agent(risks)))
    _attach_multipliers(solution, certificate, found, dy)


def _attach_multipliers(
    solution: Solution, certificate: Certificate, found: ParameterChanges, dy: Tensor
) -> None:
    model, row_weights = certificate.model, None
    if model.tree.has_recourse and solution.own_multipliers is not None:
        row_weights = dy.new_zeros(model.agents, model.tree.rows)
        for about in model.problem.cost_groups:
            row_weights[about.agents] = change_of(found.weights[about.key].values).to(dy)
        for risk, rows, _ in certificate.form.risks:
            row_weights[risk.agents] += dy[rows].view(len(risk.agents), -1)
    changes = found.stated.changes(dy, row_weights)

    def attached(key: Any) -> Tensor:
        return certificate.multipliers(key) + changes[model.places[key]]

    for name, key in SHARED.items():
        if key in model.places:
            setattr(solution, name, attached(key))
    if solution.own_multipliers is not None:
        by_key = {key: attached(key) for key in found.weights}
        solution.own_multipliers = own_multipliers(certificate, by_key)
