"""The curvature of kinks on average, for the slope of an equilibrium in a parameter.

On a sample the equilibrium is smooth only in many small pieces: a kink's curvature is infinite on
it and zero beside it. Over many rows it averages to the density of rows there, and a kernel
estimates that. Only W changes. Multipliers, bounds and constraints stay as they are.
"""

from typing import NamedTuple

import numpy as np

from torchrisk.engine import Costs
from torchrisk.solving.ipm.cones import DUAL_REGULARIZATION
from torchrisk.solving.ipm.layers import CVaRLayer
from torchrisk.solving.ipm.tails import TailState
from torchrisk.solving.reading import atoms
from torchrisk.solving.reading.affine import Array
from torchrisk.solving.sensitivity.kinks import TIGHT, Kink
from torchrisk.solving.sensitivity.response import Response

#: Kinks are smoothed from so many rows of a distribution, and of a table. A short table is the
#: whole truth, and its pieces are long.
_LEAST_SAMPLE, _LEAST_TABLE = 32, 512
#: Of n rows, the kernel spans this many times `sqrt(n)`. On 16,384 that leaves a bias below 1e-3.
_ROWS = 2.0
#: A CVaR over d entries needs `sqrt(this * d * n)` rows to see its curvature in all directions.
_ROWS_AN_ENTRY = 0.5
_FEWEST = 4  # with no more rows under it, a kernel is noise, and the kink stays exact
#: Values within this share of their size are equal. Many rows that are equal form an atom.
_ATOM = 1e-5


class Sampled(NamedTuple):
    """How one of the user's functions is sampled."""

    rows: int
    #: The fewest rows that are smoothed.
    least: int
    agents: int
    entries: int


def _density(z: Array, count: Array, size: Array) -> Array:
    """`[sites, n]`: the biweight kernel at each of z, as wide as the `count` that are nearest to 0.

    It is NaN where those are all at 0: that is an atom, whose curvature is infinite.
    """
    ranks = np.broadcast_to(count, (len(z), 1)).astype(np.int64).clip(1, z.shape[1]) - 1
    width = np.take_along_axis(np.sort(np.abs(z)), ranks, 1)
    width = np.where(width > _ATOM * size, width, np.nan)
    return 15 / 16 * (1 - (z / width) ** 2).clip(0) ** 2 / width


def _density_at_var(excess: Array, alpha: Array, entries: int, size: Array) -> tuple[Array, Array]:
    """Also `[count, 1]`: whether it can be used. It spans no more rows than the tail has."""
    n = excess.shape[1]
    most = np.sqrt(n * max(_ROWS**2, _ROWS_AN_ENTRY * entries))
    density = _density(excess, (n * np.minimum(alpha, 1 - alpha)).clip(max=most), size)
    return density, (density > 0).sum(1, keepdims=True) > _FEWEST


def _softened(
    cone: TailState, excess: Array, stiffness: Array, entries: int
) -> tuple[Array, Array]:
    """A tail's W over its rows, and for each agent, whether its VaR is at an atom."""
    floor, caps = (np.broadcast_to(v, excess.shape) for v in (cone.risk.floor, cone.risk.caps))
    alpha = (1 - floor.sum(1, keepdims=True)) / caps.sum(1, keepdims=True)
    density, is_usable = _density_at_var(excess, alpha, entries, cone.size)
    exact = stiffness * (excess > -TIGHT * cone.size)
    return np.where(is_usable, caps * density, exact), np.isnan(density).any(1)


def _axis_of_rows(shape: tuple[int, ...], sampled: Sampled) -> int | None:
    """The dimension that runs over the sample, unless the agents or entries may be all there is."""
    axes = [axis for axis, length in enumerate(shape) if length == sampled.rows]
    skipped = int(sampled.agents == sampled.rows)
    return axes[skipped] if len(axes) > skipped + (sampled.entries == sampled.rows) else None


class Smoothing:
    """Changes the W of a `Response`. A game with recourse stays exact.

    There a row outside the tail has decisions of its own, which its weight does not move.
    """

    def __init__(self, response: Response) -> None:
        self._response, model = response, response.form.model
        self._is_on = not model.tree.has_recourse
        #: For each owner, whether its VaR is at an atom.
        self._is_at_atom = np.zeros(model.agents + 2, bool)
        #: By the group's key; and for None, that of the game's own functions.
        self.sampled: dict[int | None, Sampled] = {
            None: Sampled(1, _LEAST_TABLE, 1, len(model.low))
        }
        self.sampled |= {about.key: self._sampled(about) for about in model.problem.cost_groups}
        if not (self._is_on and any(s.rows >= s.least for s in self.sampled.values())):
            return
        response.stiffness[:-1][response.moved < -TIGHT] = 0  # it held only an idle epigraph
        self._settle_norms()
        group_of = np.zeros(model.agents, np.int64)
        for about in model.problem.cost_groups:
            group_of[np.asarray(about.members)] = about.key
        for k, cone in enumerate(response.tails):
            sampled = self.sampled[int(group_of[cone.risk.agents[0]])]
            if sampled.rows >= sampled.least:
                excess = cone.risk.excess(response.iterate.point.rows[cone.rows])
                given = cone, excess, response.tail_stiffness[k], sampled.entries
                response.tail_stiffness[k], self._is_at_atom[cone.risk.agents] = _softened(*given)
        for composite in response.composites:
            sampled = self.sampled[int(group_of[composite.risk.agents[0]])]
            for layer in composite.layers:
                if isinstance(layer, CVaRLayer) and layer.atom.arity >= sampled.least:
                    given = layer.cone, layer.excess, layer.cone.stiffness, sampled.entries
                    layer.soften(_softened(*given)[0])

    def _sampled(self, about: Costs) -> Sampled:
        problem = self._response.form.model.problem
        least = _LEAST_TABLE if problem.engine.has_table(about.key) else _LEAST_SAMPLE
        rows = problem.sample.parts[about.key].xi.shape[2]
        return Sampled(rows, least, *problem.engine.columns(about.key).shape)

    def _penalty(self, rows: Array) -> Array:
        """The W that holds these rows at zero."""
        units, duals = self._response.units, self._response.iterate.adjoint
        unit = np.maximum(units.row_cost_unit[rows] / units.size[rows], np.abs(duals[rows]))
        return unit / (DUAL_REGULARIZATION * units.size[rows])

    def _settle_norms(self) -> None:
        """Tie each idle norm's variable to its value, since the kernel may give its row weight."""
        response = self._response
        for k, rows in response.form.cones.items():
            g, heads = response.iterate.point.rows[rows].reshape(-1, k), np.r_[rows][::k]
            is_idle = (response.iterate.adjoint[heads] <= 0) | (response.moved[heads] > TIGHT)
            normal = np.column_stack([np.ones(len(g)), atoms.Norm(k - 1).slopes(g[:, 1:])])
            held = self._penalty(heads)[:, None, None] * normal[:, :, None] * normal[:, None]
            scaling = response.scalings[rows.start]
            response.scalings[rows.start] = np.where(is_idle[:, None, None], held, scaling)

    def prepare(self, sampled: Sampled, kink: Kink) -> None:
        """Smooth a kink over the rows. If it is idle, tie its variable to its value."""
        has_many_rows = sampled.rows >= sampled.least
        if self._is_on and isinstance(kink.atom, atoms.Max) and has_many_rows:
            self._maximum(kink, sampled)
        elif self._is_on and isinstance(kink.atom, atoms.CVaR):
            self._cvar(kink, kink.atom.take(kink.lifted), sampled)

    def _cvar(self, kink: Kink, atom: atoms.CVaR, sampled: Sampled) -> None:
        values, stiffness = kink.values[kink.lifted], self._response.stiffness
        excess = values - atom.tail(values)[0]
        is_changed = kink.is_idle & (sampled.rows >= sampled.least)
        weak = np.where(excess == 0, self._penalty(kink.rows), 0)
        if atom.arity >= sampled.least:
            alpha = 1 / atom.caps.sum(1, keepdims=True)
            density, is_usable = _density_at_var(excess, alpha, sampled.entries, kink.size[:, None])
            is_usable &= ~kink.is_idle[:, None]
            weak = np.where(is_usable, kink.price[:, None] * atom.caps * density, weak)
            is_changed |= is_usable[:, 0]
        for rows, is_active in ((kink.rows, excess > 0), (kink.floors, excess <= 0)):
            held = np.where(is_active, self._penalty(kink.rows), weak)
            stiffness[rows[is_changed]] = held[is_changed]
        stiffness[kink.heads[is_changed]] = self._penalty(kink.heads[is_changed])
        stiffness[-1] = 0

    def _maximum(self, kink: Kink, sampled: Sampled) -> None:
        """The largest argument is held, and the next one gets the kernel's curvature."""
        order = np.argsort(-kink.values, 1)[:, :2]
        first, second = np.take_along_axis(kink.rows, order[kink.lifted], 1).T
        curvature = np.full(len(first), np.nan)
        if (axis := _axis_of_rows(kink.arguments.shape[:-1], sampled)) is not None:
            curvature = self._curvature(kink, order, axis)
        is_changed = kink.is_idle | ~np.isnan(curvature)
        stiffness = self._response.stiffness
        stiffness[kink.rows[is_changed]] = 0
        np.add.at(stiffness, second[is_changed], np.nan_to_num(curvature[is_changed]))
        stiffness[first[is_changed]] = self._penalty(first[is_changed])
        stiffness[-1] = 0

    def _curvature(self, kink: Kink, order: Array, axis: int) -> Array:
        """That of each lifted instance of a maximum, or NaN where it stays exact.

        Where the VaR is at an atom, as a newsvendor's is, the tail's weights jump at this kink. The
        rows that a move takes across it then have the greatest of the sides' weights.
        """
        shape, lifted = kink.arguments.shape[:-1], kink.lifted
        places = np.moveaxis(np.arange(len(order)).reshape(shape), axis, -1).reshape(
            -1, shape[axis]
        )
        price, size, density = np.zeros((3, len(order)))
        price[lifted], size[lifted] = kink.price, kink.size
        gap = -np.diff(np.take_along_axis(kink.values, order, 1))[:, 0]
        size[places] = size[places].max(1, keepdims=True)
        count = np.array(_ROWS * shape[axis] ** 0.5)
        density[places] = _density(gap[places], count, size[places[:, :1]])
        if (is_at_atom := self._is_at_atom[kink.owner]).any():
            is_on, greatest = gap <= _ATOM * size, np.zeros(len(order))
            for side in np.unique(order[:, 0]):
                near = (density * (~is_on & (order[:, 0] == side)))[places]
                mean = np.vecdot(near, price[places]) / near.sum(1)
                greatest[places] = np.fmax(greatest[places], mean[:, None])
            price[lifted] = np.where(is_at_atom, greatest[lifted], kink.price)
            by_chance = is_at_atom & (is_on & ~np.isnan(density))[lifted]
            self._untie(kink.owner[by_chance], np.unravel_index(lifted[by_chance], shape)[axis])
        return (price * density)[lifted]

    def _untie(self, agents: Array, rows: Array) -> None:
        """A row on a kink ties with an atom by chance, and must not hold the action there."""
        response = self._response
        for cone, stiffness in zip(response.tails, response.tail_stiffness, strict=True):
            place = np.full(len(self._is_at_atom), -1)
            place[cone.risk.agents] = np.arange(len(stiffness))
            is_mine = place[agents] >= 0
            stiffness[place[agents[is_mine]], rows[is_mine]] = 0
