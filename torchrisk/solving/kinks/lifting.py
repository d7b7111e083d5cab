"""Giving each kink in a user's function dual variables, as a conic solver would.

Autograd sees no curvature at a kink, such as a newsvendor's `minimum(x, demand)`, so Newton's
method cannot find an answer that sits on one. Every kink that is known here is a maximum of
`dual · z` over a set of duals. While a function runs under `Lifting`, a kink keeps its true value,
but takes its slope and its curvature from those duals. `table.py` reduces PyTorch's functions to
the four kinks below: the larger of two values, a `where`, a tail and a norm.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.modes import Mode
from torchrisk.solving.cones.cone import Kink
from torchrisk.solving.cones.hinge import Hinge
from torchrisk.solving.cones.norm import Norm
from torchrisk.solving.cones.tail import Tail
from torchrisk.tensors import change_of

#: A cap on a tail's duals that they never reach, since they sum to 1. The tail is then a maximum.
NO_CAP = 2.0


class KinksChanged(BaseException):
    """The function met other kinks than before, since it branches."""


class Site(NamedTuple):
    """One place in a function where a kink is met."""

    kind: type[Kink]
    shape: tuple[int, ...]  # of its argument, as [rows, entries]
    #: 1 for a maximum, -1 for a minimum, and 0 for a kink that is left to autograd.
    sign: int
    #: Whether some of its argument is infinite, as at a bound that is not there.
    has_infinities: bool = False


def in_graph(value: Any) -> bool:
    return isinstance(value, Tensor) and torch.func.debug_unwrap(value).requires_grad


class Lifting(Mode):
    """`apply(lifting, func, args, kwargs)` runs each PyTorch function, and calls back for kinks.

    Without `sites`, it finds them. `seen` then gets each one's argument, and its caps (of a tail)
    or the side that it took (of a `where`).

    With `sites`, `given` has three tensors for each that is lifted: its duals, their curvature, and
    a zero that is added to its value. `seen` then gets its argument and its value.

    Where parameters are in autograd's graph too, the graph cannot tell what depends on the actions.
    `earlier` then gives the `answers` of a call in which they were not.
    """

    def __init__(
        self,
        apply: Callable[..., Any],
        sites: Sequence[Site] | None = None,
        given: Sequence[Tensor] = (),
        earlier: Sequence[bool] | None = None,
    ) -> None:
        self._apply, self._is_finding, self._given = apply, sites is None, iter(given)
        self.sites, self.seen, self.count = list(sites or ()), list[Tensor](), 0
        self.answers: list[bool] = []
        self._earlier: Iterator[bool] | None = None if earlier is None else iter(earlier)
        #: The results of comparisons that depend on the actions, by their ids.
        self.comparisons: dict[int, Tensor] = {}
        #: The latest result of a relu or a clamp.
        self.shortfall: Tensor | None = None

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        return self._apply(self, func, args, kwargs)

    def depends_on_actions(self, value: Any) -> bool:
        self.answers.append(in_graph(value) if self._earlier is None else next(self._earlier))
        return self.answers[-1]

    def _site(self, kind: type[Kink], z: Tensor, sign: int, about: Tensor) -> Site | None:
        """The next site, or None if its kink is to be left as it is."""
        self.count += 1
        if self._is_finding:
            self.sites.append(Site(kind, tuple(z.shape), sign))
            self.seen += [z, about.to(z.dtype)]
            return None
        if self.count > len(self.sites) or self.sites[self.count - 1][:2] != (kind, z.shape):
            raise KinksChanged
        return self.sites[self.count - 1] if self.sites[self.count - 1].sign else None

    def _model(self, site: Site, z: Tensor, value: Tensor) -> Tensor:
        """`[rows]`: zeros whose first and second derivatives are those that the duals give."""
        z, value = (-z, -value.detach()) if site.sign < 0 else (z, value.detach())
        self.seen += [z, value]
        dual, weight, zero = (next(self._given) for _ in range(3))
        change = z - z.detach()
        if weight.shape[-1]:
            model = site.kind.quadratic_model(change, dual, weight) + zero
        else:  # its curvature is not wanted, or is added to the KKT system directly
            model = torch.linalg.vecdot(dual, change) + zero
        return -model if site.sign < 0 else model

    def _hinge(
        self, plain: Tensor, a: Any, b: Any, sign: int, side: Tensor | None = None
    ) -> Tensor:
        """`plain` is `b + max(a - b, 0)`, or the same with a minimum."""
        z = (a - b).expand_as(plain).reshape(-1, 1)
        about = z[:0] if side is None else side.expand_as(plain).reshape(-1, 1)
        if (site := self._site(Hinge, z, sign, about)) is None:
            return plain
        value = (plain - b).flatten()
        if site.has_infinities:  # there the choice is known, and autograd's slope is right
            is_finite = z.isfinite()
            z = torch.where(is_finite, z, 0)
            value = torch.where(is_finite[:, 0], value, 0)
        model = self._model(site, z, value).reshape(plain.shape).to(plain.dtype)
        lifted = plain.detach() + (model + change_of(b) if in_graph(b) else model)
        if site.has_infinities:
            return torch.where(is_finite.reshape(plain.shape), lifted, plain)
        return lifted

    def larger(self, a: Tensor, b: Any, sign: int = 1) -> Tensor:
        """`maximum(a, b)`, or for a sign of -1 the minimum. `b` may be a number, or None."""
        if not isinstance(b, Tensor):
            if b is None or sign * b == -torch.inf:
                return a
            return self._hinge(a.clamp_min(b) if sign > 0 else a.clamp_max(b), a, b, sign)
        return self._hinge((torch.maximum if sign > 0 else torch.minimum)(a, b), a, b, sign)

    def where(self, plain: Tensor, condition: Tensor, a: Any, b: Any) -> Tensor:
        """It is lifted if it is seen always to take the larger value, or always the smaller."""
        return self._hinge(plain, a, b, 0, condition)

    def tail(self, plain: Tensor, z: Tensor, caps: Tensor | float, sign: int = 1) -> Tensor:
        """`plain` is the most of `q · z` over `0 <= q <= caps` that sum to 1, in each row."""
        z = z.reshape(plain.numel(), -1)
        caps = (
            caps.reshape(-1, z.shape[1]) if isinstance(caps, Tensor) else z.new_full((1, 1), caps)
        )
        if (site := self._site(Tail, z, sign, caps)) is None:
            return plain
        if site.has_infinities:  # a maximum is the same with a finite entry in their place
            is_finite = z.isfinite()
            z = torch.where(is_finite, z, z.gather(-1, is_finite.int().argmax(-1, keepdim=True)))
        return plain.detach() + self._model(site, z, plain.flatten()).view_as(plain).to(plain.dtype)

    def norm(self, z: Tensor) -> Tensor:
        """The Euclidean norm along the last dimension."""
        plain = z.norm(dim=-1)
        z = z.reshape(plain.numel(), -1)
        if (site := self._site(Norm, z, 1, z[:0])) is None:
            return plain
        return plain.detach() + self._model(site, z, plain.flatten()).view_as(plain)
