"""The curvature of kinks on average, for the slope of an equilibrium in a parameter.

On a sample the equilibrium is smooth only in many small pieces: a kink's curvature is infinite on
it and zero beside it. Over many rows it averages to the density of rows there, and a kernel
estimates that. Duals, bounds and limits stay as they are.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Cone
from torchrisk.solving.cones.hinge import Hinge
from torchrisk.solving.cones.tail import Tail
from torchrisk.solving.settings import GRADIENTS
from torchrisk.solving.terms.function import FunctionTerm
from torchrisk.solving.terms.term import TermValue


def _density(z: Tensor, count: Tensor, size: Tensor) -> Tensor:
    """The biweight kernel at each of z, as wide as the `count` that are nearest to 0.

    It is NaN where those are all at 0: that is an atom, whose curvature is infinite.
    """
    nearest = z.abs().topk(int(count.max()), largest=False).values
    width = nearest.gather(-1, count.expand(*z.shape[:-1], 1) - 1)
    width = torch.where(width > GRADIENTS.atom * size, width, torch.nan)
    return 15 / 16 * (1 - (z / width).square()).clamp_min(0).square() / width


def _tail(cone: Tail, z: Tensor, entries: int) -> tuple[Tail, Tensor]:
    """Also whether each VaR is at an atom."""
    caps = getattr(cone, "all_caps", cone.caps)
    n, alpha, excess = caps.shape[-1], 1 / caps.sum(-1, keepdim=True), cone.above_var(z)
    most = math.sqrt(n * max(GRADIENTS.rows**2, GRADIENTS.rows_an_entry * entries))
    count = (n * torch.minimum(alpha, 1 - alpha)).clamp(max=most)
    weight = cone.caps * _density(excess, count.long().clamp(1, z.shape[-1]), cone.size)
    usable = (weight > 0).sum(-1, keepdim=True) > GRADIENTS.fewest
    changed = cone.with_weight(torch.where(usable, weight, cone.weight))
    changed.trend = changed.centred(excess) * usable
    return changed, weight.isnan().any(-1, keepdim=True)


def _hinge(cone: Hinge, z: Tensor, rows: int, adjoint: Tensor, atom: Tensor) -> Hinge:
    """Where the VaR is at an `atom`, as a newsvendor's is, the tail's weights jump at this kink.

    The rows that a move takes across it then have the greater of the two sides' weights.
    """
    z, adjoint, q = (v.reshape(len(z), rows, -1).mT for v in (z, adjoint.abs(), cone.dual))
    count = torch.tensor(min(int(GRADIENTS.rows * rows**0.5), rows), device=z.device)
    density = _density(z, count, cone.size.mean(1, keepdim=True))
    decided = q * (1 - q) < GRADIENTS.atom**0.5
    sides = [density * decided * (sign * z > 0) for sign in (1, -1)]
    means = [((side * adjoint).sum(-1, True) / side.sum(-1, True)).nan_to_num(0) for side in sides]
    ratio = (torch.maximum(*means) / adjoint).nan_to_num(0, 0, 0)
    density = torch.where(atom, density * ratio, density).mT.reshape(cone.weight.shape)
    return cone.with_weight(torch.where(density.isnan(), cone.weight, density))


def _without_prices(
    function: FunctionTerm, cones: Sequence[Any], value: TermValue
) -> tuple[list[Cone], list[Tensor]]:
    """The cones and their arguments, with the kinks in the CVaR's rows out of their epigraph form.

    A row below the VaR has no weight, so that form leaves its kinks undecided and its cost too
    high. The kernel gives such rows weight, and needs their true slopes and costs.
    """
    plain, arguments, k = list(cones), list(value.arguments), len(function.kinks)
    for j in function.in_rows.places(cones):
        cone, kink = cones[j], function.kinks[j]
        mu = cone.mu[:, None, None]
        unit = getattr(cone, "row_unit", cone.unit / cone.reference_price)
        central = kink.site.kind(arguments[j], cone.size, unit, kink.caps, mu)
        has_weight = cone.price > mu.sqrt() * cone.reference_price
        state = cone.state[0] / cone.price, cone.state[1] / cone.price, *cone.state[2:]
        pairs = zip(state, central.state, strict=True)
        plain[j] = central.with_state([torch.where(has_weight, *pair) for pair in pairs])
    costs, (q, rest, above, below) = value.tape.costs.detach()[:, None], cones[k].state
    excess = above - below - (arguments[k] - costs)
    slack = torch.minimum(above, below)
    state = q, rest, slack + excess.clamp_min(0), slack - excess.clamp_max(0)
    plain[k], arguments[k] = cones[k].relaxed(None).with_state(state), costs
    return plain, arguments


def smoothed(
    function: FunctionTerm, cones: Sequence[Cone], value: TermValue, least: int
) -> list[Cone]:
    """A function's cones. Those over fewer than `least` rows stay exact."""
    arguments, rows = value.arguments, getattr(function.source, "rows", 0)
    if rows >= least and function.in_rows.places(cones):
        cones, arguments = _without_prices(function, cones, value)
    smooth = list(cones)
    atom = torch.zeros(len(function.columns), 1, 1, dtype=torch.bool, device=value.gradient.device)
    for j, (cone, z) in enumerate(zip(cones, arguments, strict=True)):
        if isinstance(cone, Tail) and getattr(cone, "all_caps", z).shape[-1] >= least:
            smooth[j], tied = _tail(cone, z, function.columns.shape[1])
            atom = tied if j == function.tail else atom
    for j, (cone, z) in enumerate(zip(cones, arguments, strict=True)):
        if type(cone) is Hinge and rows >= least and z.shape[1] % rows == 0:
            smooth[j] = _hinge(cone, z, rows, value.tape.adjoints[j], atom)
            tail: Any = None if function.tail is None else smooth[function.tail]
            if bool(atom.any()) and tail.weight.shape[-1] == rows:
                # A row on this kink ties with the atom by chance, and must not hold the action.
                near = (smooth[j].weight != cone.weight) & (
                    cone.dual * (1 - cone.dual) > GRADIENTS.atom
                )
                near = near.view(len(z), 1, rows, -1).any(-1)
                smooth[function.tail] = tail.with_weight(tail.weight * ~(near & atom))  # type: ignore[index]
    return smooth
