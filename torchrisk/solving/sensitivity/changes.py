"""What a change of the user's parameters does to the KKT conditions at the answer.

The conditions are evaluated once more, in the graph of every tensor that requires a gradient. Only
the derivatives of the results matter, and not their values.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Costs, Sample, pull_backs
from torchrisk.solving.certify.check import Certificate
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.sensitivity import constraints
from torchrisk.solving.sensitivity.composite import CompositeChanges
from torchrisk.solving.sensitivity.kinks import Kink, KinkRules
from torchrisk.solving.sensitivity.replay import replay
from torchrisk.solving.sensitivity.response import Adjoint, Change, Response
from torchrisk.solving.sensitivity.risks import Weights, risk_weights
from torchrisk.solving.sensitivity.smoothing import Smoothing


class ParameterChanges:
    """The engine must be `attached` meanwhile, and the `sample` in autograd's graph."""

    def __init__(self, response: Response, certificate: Certificate, sample: Sample) -> None:
        self._response, self._model, self._sample = response, certificate.model, sample
        model, self._smoothing = self._model, Smoothing(response)
        constraints.require_built_in_domains(model, certificate.x)
        self.stated = constraints.Stated(certificate, response.iterate.adjoint)
        self.changes: list[Change] = []
        #: By the group's key.
        self.weights: dict[int, Weights] = {}
        #: By that too, for a composite risk: zeros with its derivatives at fixed costs.
        self.of_measures: dict[int, Tensor] = {}
        #: Why the gradient may be wrong, if it may.
        self.doubt = ""
        self._x = model.entries_of(response.iterate.z[: len(model.low)].clip(model.low, model.high))
        self._own = self._x.clone().requires_grad_()
        #: Tensors and their coefficients in the Lagrangians.
        self._terms: list[tuple[Tensor, Tensor]] = []
        self._kinks: list[Kink] = []
        for about in model.problem.cost_groups:
            self._add_group(about)
        self._add_shared()
        for place, rows in constraints.domain_changes(model, self._own):
            self._add_constraints(place, rows)
        self._add_bounds()
        self._add_gradient()

    def _outputs(self, key: Any, call: Callable[[], Sequence[Tensor]]) -> Sequence[Tensor]:
        """Those of one of the user's functions. If it has no epigraph, its own `call` serves."""
        source, is_group = self._model.sources[key], isinstance(key, int)
        symbols = source.nonsmooth or []
        if source.has_merged_kinks:
            self.doubt = (
                "A convex and a concave kink meet in one function; write their sum as one maximum."
            )
        if all(some is None for some in symbols):
            return call()
        call()  # the first call may start again midway, which a tape would record
        record = partial(source.record, sample=self._sample) if is_group else source.record
        tape = record(self._x.clone(), self._x.clone())
        sampled = self._smoothing.sampled[key if is_group else None]
        prepare = partial(self._smoothing.prepare, sampled)
        kinks = KinkRules(self._response, tape.nonsmooth_steps, symbols, prepare)
        outputs = replay(tape, [self._own, self._x], kinks)
        self._kinks += kinks.found
        return outputs

    def _add_group(self, about: Costs) -> None:
        model, key = self._model, about.key
        call = partial(model.outputs, key, self._own, self._x, self._sample)
        costs, limits = self._outputs(key, call)
        if not model.has_composite(about):
            weights = risk_weights(self._response, about, costs)
        else:
            found = CompositeChanges(self._response, about, costs)
            weights, self.of_measures[key] = found.weights, found.of_measure
            self.changes += found.changes
        self.weights[key] = weights
        tie_break = self._response.iterate.epsilon * model.row_weights[1, np.asarray(about.members)]
        self._terms.append((costs, weights.values + torch.from_numpy(tie_break).to(costs)))
        if (k := weights.tail) is not None:
            self.changes.append(Change(costs[weights.averse], lambda adjoint: adjoint.tails[k]))
        self._add_constraints(model.places[key], limits)

    def _add_shared(self) -> None:
        limits, places = self._model.problem.limits, self._model.places
        if "constraints" in places:
            (values,) = self._outputs("constraints", lambda: [limits.shared.values(self._own)])
            self._add_constraints(places["constraints"], values)
        if "equalities" in places:
            self._add_constraints(places["equalities"], limits.equality_values(self._own))

    def _add_constraints(self, place: slice, values: Tensor) -> None:
        stated, values = self.stated, values.flatten()
        multipliers = stated.of(self._response.iterate.adjoint, place)
        self._terms.append((values, torch.from_numpy(multipliers).to(values)))
        self.changes.append(Change(values, lambda adjoint: stated.of(adjoint.rows, place)))

    def _add_bounds(self) -> None:
        model, form = self._model, self._response.form
        low, high, is_moved = constraints.bound_changes(model)
        for i in model.owner[is_moved & (model.low == model.high)][-1:].tolist():
            name = model.problem.engine.layout.name_of(i)
            self.doubt = f"Where the low of agent {name!r} equals its high, they get none."
        rows = np.r_[form.bounds]
        # A constraint that repeats a bound has taken over its multiplier.
        is_left = ~np.isin(rows, self.stated.rows[self.stated.counts])
        for changes, sign in ((-high, 1), (low, -1)):
            is_side = is_left & (form.bound_signs == sign) & (form.bound_variables < len(low))
            seed = partial(_of_rows, rows[is_side])
            self.changes.append(Change(changes[form.bound_variables[is_side]], seed))

    def _add_gradient(self) -> None:
        """Each agent's Lagrangian reads the others' actions as constants, so their sum serves."""
        ends, weights = zip(*self._terms, strict=True)
        inputs = [kink for kink in self._kinks if kink.result.requires_grad]
        leaves = [self._own, *(kink.result for kink in inputs)]
        gradient, *slopes = pull_backs(ends, weights, leaves, create_graph=True)
        variable = self._model.tree.variable
        self.changes.append(Change(gradient, lambda adjoint: adjoint.gradient[variable]))
        for kink, slope in zip(inputs, slopes, strict=True):
            self.changes.append(Change(kink.arguments, partial(kink.seed, as_array(slope))))


def _of_rows(rows: Array, adjoint: Adjoint) -> Array:
    return adjoint.rows[rows]
