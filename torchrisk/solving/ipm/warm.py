"""Starting from an earlier game's central path.

An answer itself is a poor start, since it lies on the boundary. So a few iterates are kept, and a
nearby game begins at the last one that is still near its own path (Yildirim and Wright's rule).
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Cone
from torchrisk.solving.cones.tail import Tail
from torchrisk.solving.ipm.conditions import Conditions, Iterate
from torchrisk.solving.settings import START
from torchrisk.solving.terms.term import Units

_APART, _LEAST_MU = 4.0, 1e-5  # iterates are kept at mus this far apart, and down to the least
_MISFIT = 0.2  # a kink whose argument has moved by this share of its size starts afresh


class Saved(NamedTuple):
    """An iterate, without its graphs."""

    z: Tensor
    cones: list[list[Cone]]
    mu: float
    residual: float


class History(NamedTuple):
    """Some iterates of a path, in the order of falling mu."""

    units: Units
    saved: list[Saved]

    def keep(self, iterate: Iterate) -> None:
        if not self.saved or iterate.mu < self.saved[-1].mu / _APART >= _LEAST_MU:
            cones = [[cone.with_state(cone.state) for cone in mine] for mine in iterate.cones]
            self.saved.append(Saved(iterate.z, cones, iterate.mu, iterate.residual))

    def before(self, mu: float) -> list[Saved]:
        return [saved for saved in self.saved if saved.mu > _APART * mu]

    def fits(self, x: Tensor, agents: int) -> bool:
        length, cost, _ = self.units
        return (length.shape, length.dtype, length.device, len(cost)) == (
            x.shape,
            x.dtype,
            x.device,
            agents + 1,
        )


class Warm(NamedTuple):
    """An earlier answer, and the path to it if that is known."""

    x: Tensor
    history: History | None = None


def _alike(new: Cone, old: Cone) -> bool:
    priced = [getattr(cone, "price", None) is None for cone in (new, old)]
    if type(new) is not type(old) or new.dual.shape != old.dual.shape or priced[0] != priced[1]:
        return False
    return not isinstance(new, Tail) or (type(new) is Tail and torch.equal(new.caps, old.caps))  # type: ignore[attr-defined]


def _restored(
    conditions: Conditions, saved: Saved, like: Sequence[Sequence[Cone]] | None
) -> Iterate:
    """Cones that do not fit the game any more, as after resampling, are put on its central path.

    Where the saved ones are all `like` these, no new ones are made to compare them with.
    """
    z = saved.z if conditions.has_normal_map else conditions.region.clip(saved.z)
    cones, made = [], dict[int, list[Cone]]()

    def fresh(k: int) -> list[Cone]:
        if k not in made:
            made[k] = conditions.terms[k].start(z, saved.mu)
        return made[k]

    for k in range(len(conditions.terms)):
        old = saved.cones[k] if k < len(saved.cones) else []
        if like is None or len(old) != len(like[k]) or not all(map(_alike, like[k], old)):
            old = [
                old[j] if j < len(old) and _alike(new, old[j]) else new
                for j, new in enumerate(fresh(k))
            ]
        cones.append(list(old))
    iterate, has_changed = conditions.at(z, cones), False
    for k, value in enumerate(iterate.values[: len(conditions.functions)]):
        for j, (cone, argument) in enumerate(zip(cones[k], value.arguments, strict=True)):
            if cone.dual.ndim > 2 and cone.residual(argument).mean() > _MISFIT:
                cones[k][j], has_changed = fresh(k)[j], True
    return conditions.at(z, cones) if has_changed else iterate


def resume(conditions: Conditions, history: History) -> Iterate | None:
    """The last saved iterate whose residual has grown by at most a few mu, or None."""
    left = [saved for saved in history.saved if saved.mu < START.warm_mu]
    chosen = None
    like = None
    while left:
        iterate = _restored(conditions, left[middle := len(left) // 2], like)
        if iterate.residual - left[middle].residual <= _APART * iterate.mu:
            left, chosen = left[middle + 1 :], iterate
        else:
            left = left[:middle]
        like = iterate.cones
    return chosen
