"""Nonsmooth functions as sums of their arguments, weighted by the multipliers of their epigraphs.

On a kink, autograd's subgradient is arbitrary, and the equilibrium has one of its own. The weights
are constants in autograd's graph. How they respond to a parameter comes from the multipliers.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Operation
from torchrisk.solving.form.epigraphs import LONGEST_CONE
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.reading.operands import argument, as_array
from torchrisk.solving.sensitivity.response import Adjoint, Response
from torchrisk.solving.sensitivity.risks import at_the_var, weights_by_caps

#: Within this share of a row's size, an epigraph is tight. An answer that was not polished leaves
#: slacks of about mu, and one without weight is slack by about its whole size.
TIGHT = 1e-4
_TINY = 1e-200  # below any weight that counts; it splits a sum of zeros evenly


def _cone_rows(form: StandardForm, variables: Array, k: int) -> tuple[Array, Array]:
    """For the variables of norms of length k: their own rows, and `[count, k]` their arguments'."""
    jacobian, head_of = form.program.jacobian, np.full(form.size, -1)
    for length, rows in form.cones.items():
        heads = np.arange(rows.start, rows.stop, length)
        head_of[jacobian.columns[jacobian.indptr[heads]] % form.size] = heads

    def arguments(k: int) -> Array:
        if k <= LONGEST_CONE:
            return head_of[variables, None] + 1 + np.arange(k)
        parts = jacobian.columns[jacobian.indptr[arguments(-(-k // LONGEST_CONE))]] % form.size
        rows = head_of[parts][:, :, None] + 1 + np.arange(LONGEST_CONE)
        return rows.reshape(len(variables), -1)[:, :k]

    return head_of[variables], arguments(k)


class Kink:
    """Instances of one nonsmooth `atom`, with the `arguments` `[*shape, k]`.

    `symbols` has the symbol of each, or -1. Those that have an epigraph are at the places `lifted`,
    and all arrays but `values` and `weights` are over those alone.
    """

    def __init__(
        self, response: Response, atom: atoms.Nonsmooth, arguments: Tensor, symbols: Array
    ) -> None:
        self.atom, self.arguments, self._response = atom, arguments, response
        self.values = as_array(arguments).reshape(-1, atom.arity)
        self.weights = atom.slopes(self.values)
        self.lifted = np.zeros(0, np.int64)
        for block in response.form.lifted:
            if len(places := np.flatnonzero(np.isin(symbols, block.symbols))):
                self.lifted, self._block = places, block
                self._instances = np.searchsorted(block.symbols, symbols[places])
                self._find_rows()
                self._weigh()
                break

    def _find_rows(self) -> None:
        form, block, k = self._response.form, self._block, self.atom.arity
        variables = block.variables[self._instances]
        self.owner = form.variables.owner[variables]
        if isinstance(self.atom, atoms.Norm):
            self.heads, self.rows = _cone_rows(form, variables, k)
            self._factors = np.ones(self.rows.shape)
            return
        places = block.first_row + self._instances[:, None] * k + np.arange(k)
        self.rows, factors = form.origin(places)
        self._factors = factors * (self._response.iterate.adjoint[self.rows] * factors >= 0)
        if isinstance(self.atom, atoms.CVaR):
            assert block.helpers is not None
            count, lower = block.block.count, np.full(form.size, -1)
            self.heads = form.origin(block.first_row + count * k + self._instances)[0]
            is_lower = form.bound_signs < 0
            lower[form.bound_variables[is_lower]] = form.bounds.start + np.flatnonzero(is_lower)
            #: The rows that keep each excess over the VaR from being negative.
            self.floors = lower[block.helpers[count:].reshape(count, k)[self._instances]]
        elif k > 2:
            # An argument that is never the largest was read as a copy of one that may be.
            keys = np.arange(len(self.rows))[:, None] * (self.rows.max() + 2) + self.rows
            copies = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
            values, most = self.values[self.lifted], np.full(copies.max() + 1, -np.inf)
            np.maximum.at(most, copies, values)
            is_held = values == most[copies]
            self._factors *= is_held / np.bincount(copies.ravel(), is_held.ravel())[copies]
            self.rows = np.where(is_held, self.rows, -1)

    def _of_rows(self, values: Array) -> tuple[Array, Array]:
        """From one number for each row, those of the arguments, and `[count, 1]` of the result."""
        mine = values[self.rows] * self._factors
        is_norm = isinstance(self.atom, atoms.Norm)
        return mine, values[self.heads, None] if is_norm else mine.sum(1, keepdims=True)

    def _weigh(self) -> None:
        duals, price = self._of_rows(self._response.iterate.adjoint)
        values, plain = self.values[self.lifted], self.weights[self.lifted]
        self.size = np.append(self._response.units.size, 0)[self.rows].max(1)
        weights = duals / price
        #: Whether it has no weight in its owner's Lagrangian, so no multiplier tells its slope.
        self.is_idle = ~(
            (price[:, 0] > 0) & (np.vecdot(plain - weights, values) < TIGHT * self.size)
        )
        self.weights[self.lifted] = np.where(self.is_idle[:, None], plain, weights)
        #: Its weight in that Lagrangian. Instances with the same arguments share one.
        self.price = price[:, 0] * ~self.is_idle / np.bincount(self._instances)[self._instances]

    def at_the_var(self) -> Array:
        """Of a CVaR, `[instances, k]`: the weights whose sum of the arguments is the VaR."""
        stiffness = np.zeros(self.values.shape)
        if len(self.lifted):
            sides = (self._response.stiffness[rows] for rows in (self.rows, self.floors))
            stiffness[self.lifted] = 1 / sum(1 / side for side in sides)
        return at_the_var(self.values, self.weights, stiffness)

    def _weighted(self, weights: Array) -> Tensor:
        return self.arguments * torch.from_numpy(weights).to(self.arguments).view_as(self.arguments)

    @cached_property
    def result(self) -> Tensor:
        """`[*shape]`."""
        terms = self._weighted(self.weights)
        result = torch.where(self.arguments.isinf(), 0, terms).sum(-1)
        if not isinstance(self.atom, atoms.Norm):
            return result
        # A norm without an epigraph has its curvature from autograd.
        is_smooth = np.count_nonzero(self.values, axis=1) > 0
        is_smooth[self.lifted] = False
        mask = torch.from_numpy(is_smooth).to(result.device).view(result.shape)
        return torch.where(
            mask, torch.where(mask[..., None], self.arguments, 1).norm(dim=-1), result
        )

    def seed(self, slopes: Array, adjoint: Adjoint) -> Array:
        """The gradient in the arguments, through the weights. `slopes` are the Lagrangians'."""
        duals, price = self._of_rows(adjoint.rows)
        slopes = slopes.ravel()[self.lifted]
        share = np.abs(slopes) + _TINY
        share /= np.bincount(self._instances, share)[self._instances]
        # An epigraph's slope is positive, unless a `where` whose branches tie got the wrong sign.
        share[(slopes < 0) & ~self.is_idle] *= -1
        seed = np.zeros(self.values.shape)
        seed[self.lifted] = share[:, None] * (duals - self.weights[self.lifted] * price)
        return seed


class KinkRules:
    """Overrides the nonsmooth `steps` of a replay, whose atoms have these `symbols`.

    `prepare` sees each kink that has epigraphs, before its result is made.
    """

    def __init__(
        self,
        response: Response,
        steps: Sequence[Operation],
        symbols: Sequence[Array | None],
        prepare: Callable[[Kink], None],
    ) -> None:
        self._response, self._prepare = response, prepare
        self._symbols = {s.result.buffer: v for s, v in zip(steps, symbols, strict=True)}
        #: Those that have epigraphs.
        self.found: list[Kink] = []

    def __call__(self, step: Operation) -> Tensor | None:
        if (symbols := self._symbols.get(step.result.buffer)) is None:
            return None
        return getattr(self, f"_{step.name}")(step, symbols).reshape(step.result.shape)

    def _kink(self, atom: atoms.Nonsmooth, arguments: Tensor, symbols: Array) -> Kink:
        kink = Kink(self._response, atom, arguments, symbols.astype(np.int64))
        if len(kink.lifted):
            self._prepare(kink)
            self.found.append(kink)
        return kink

    def _maximum(self, step: Operation, symbols: Array) -> Tensor:
        return self._kink(atoms.Max(2), _pairs(step, *step.args), symbols).result

    def _where(self, step: Operation, symbols: Array) -> Tensor:
        """It was read as a maximum, or as minus one if it picks the smaller branch."""
        pairs = _pairs(step, *step.args[1:])
        first, second = pairs.unbind(-1)
        signs = torch.where(torch.where(step.args[0], first < second, second < first), -1, 1)
        return signs * self._kink(atoms.Max(2), signs[..., None] * pairs, symbols).result

    def _amax(self, step: Operation, symbols: Array) -> Tensor:
        arguments = _reduced(step.args[0], argument(step, 1, "dim"))
        return self._kink(atoms.Max(arguments.shape[-1]), arguments, symbols).result

    def _linalg_vector_norm(self, step: Operation, symbols: Array) -> Tensor:
        arguments = _reduced(step.args[0], argument(step, 2, "dim"))
        return self._kink(atoms.Norm(arguments.shape[-1]), arguments, symbols).result

    def _cvar(self, step: Operation, symbols: Array) -> Tensor:
        """As in the reading, the first of its terms has its value, and the others are zeros."""
        costs, caps = (value.expand(step.result.shape) for value in step.args)
        flat = caps.reshape(-1, caps.shape[-1])
        kink = self._kink(atoms.CVaR(as_array(flat)), costs, symbols)
        value = kink.result
        if caps.requires_grad:
            shares = np.nan_to_num(kink.weights / as_array(flat))
            moved = weights_by_caps(flat, shares, kink.at_the_var())
            value = value + torch.linalg.vecdot(moved.view_as(costs).to(costs), costs)
        return torch.constant_pad_nd(value[..., None], (0, costs.shape[-1] - 1))

    def _topk(self, step: Operation, symbols: Array) -> Tensor:
        """The k-th largest is the sum of the first k less that of the first k - 1."""
        ranks, dim = step.args[1], argument(step, 2, "dim", -1)
        values = _reduced(step.args[0], dim)
        count, sums = values.shape[-1], [values.new_zeros(values.shape[:-1])]
        for k, mine in enumerate(symbols.reshape(-1, sums[0].numel()), 1):
            atom = atoms.CVaR(np.full((len(mine), count), 1 / k)) if k > 1 else atoms.Max(count)
            sums.append(k * self._kink(atom, values, mine).result)
        return torch.stack([*sums, values.sum(-1)], -1).diff()[..., :ranks].movedim(-1, dim)


def _pairs(step: Operation, first: Tensor, second: Tensor) -> Tensor:
    """`[*shape, 2]`. A constant of one entry may be of another type, and on the CPU."""
    device = (first if first.ndim else second).device
    both = (v.to(device, step.result.dtype).expand(step.result.shape) for v in (first, second))
    return torch.stack(list(both), -1)


def _reduced(values: Tensor, dims: int | Sequence[int] | None) -> Tensor:
    """With the entries that a reduction over these dimensions combines in one last dimension."""
    if not values.ndim:
        return values[None]
    dims = [dims] if isinstance(dims, int) else list(dims or range(values.ndim))
    return values.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))
