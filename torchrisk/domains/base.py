"""What a domain is, and what the built-in ones share."""

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchrisk.errors import TorchriskError
from torchrisk.labels import Axes, aligned, axes_of, merged
from torchrisk.tensors import as_float, change_of, is_tracked


class Linear(NamedTuple):
    """Limits on several agents' actions: `matrix @ x` is "equal" to `rhs` or "at most" it.

    For a "ball", each row of `matrix` is a centre, and `rhs` has the radii.
    """

    kind: str
    matrix: Any  # [agents or 1, m, d], as a tensor or as `SparseRows`
    rhs: Tensor  # [agents, m]
    #: For balls that each hold one part of an action: 1 at that part's entries, `[agents, m, d]`.
    support: Tensor | None = None


class Domain:
    """A closed convex set of actions.

    A subclass must define `project`. `diameter` and `linear_minimizer` let `solve` certify its
    answer, and `shrink` lets the zeroth-order learner use the set.
    """

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the set to each action in `x`, `[..., *action]`."""
        raise TorchriskError(f"{type(self).__name__} must define project(x)")

    def linear_minimizer(self, g: Tensor) -> Tensor:
        """A point y of the set with the least `<g, y>`, for each `g` in `[..., *action]`."""
        raise NotImplementedError(f"{type(self).__name__} defines no linear_minimizer(g)")

    def diameter(self, shape: Sequence[int] = ()) -> float:
        """The greatest distance between two actions of this shape, or a bound on it."""
        return math.inf

    def shrink(self, delta: float) -> "Domain":
        """The points that stay in the set after any move of length `delta`."""
        raise TorchriskError(
            f"the zeroth-order learner needs {type(self).__name__}.shrink(delta), which returns "
            "the domain of the points that are at least delta inside this one"
        )


class Builtin(Domain):
    """A domain whose parameters can be stacked, so that many agents share one call.

    The private methods work on such a stack: actions are `[..., agents, d]`, parameters named in
    `_entries` are `[agents, d]`, and those in `_numbers` are `[agents, 1]`.
    """

    _entries: ClassVar[tuple[str, ...]]
    _numbers: ClassVar[tuple[str, ...]] = ()
    #: The constructor's other arguments, which are not stacked.
    _unstacked: ClassVar[tuple[str, ...]] = ()
    #: The labels of the action's entries, where a parameter was a pandas object.
    _axes: Axes = ()
    #: Its arguments, if one of them requires a gradient or was set later. See `_now`.
    _given: dict[str, Any] | None = None

    def _track(self, **arguments: Any) -> None:
        if any(map(is_tracked, arguments.values())):
            if any(map(axes_of, arguments.values())):
                raise TorchriskError(
                    f"a {type(self).__name__} cannot have both pandas objects and tensors that "
                    "require a gradient; pass .to_numpy() to go by position"
                )
            self._given = arguments

    @property
    def _tracks(self) -> bool:
        return any(map(is_tracked, (self._given or {}).values()))

    def __setattr__(self, name: str, value: Any) -> None:
        """An argument that is set again counts as one that was given to the constructor."""
        if name in vars(self) and name in self._entries + self._numbers + self._unstacked:
            if axes_of(value) or (self._axes and is_tracked(value)):
                raise TorchriskError(
                    f"labels are matched when a {type(self).__name__} is made; make a new one "
                    f"with this {name}, and a new agent with it"
                )
            self._given = (self._given or self._arguments()) | {name: value}
        vars(self)[name] = value.detach() if isinstance(value, Tensor) else value

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._entries + self._numbers}

    def _now(self) -> Self:
        """Made anew from the present values of those arguments, and so checked again."""
        if self._given is None or not type(self).__module__.startswith("torchrisk."):
            return self
        made = type(self)(**self._given)
        made._axes = self._axes
        return made

    def _change(self, name: str, shape: Sequence[int]) -> Tensor:
        """Zeros with the derivatives of an argument, flattened from this shape."""
        value = (self._given or {})[name]
        change = (
            change_of(as_float(name, value)) if is_tracked(value) else torch.zeros((), device="cpu")
        )
        return change.expand(tuple(shape)).flatten()

    def _box_changes(self, shape: Sequence[int]) -> tuple[Tensor, ...]:
        """As `_change`, for the bounds in `_box`; nothing if they need no gradient."""
        return ()

    def _row_changes(self, shape: Sequence[int]) -> list[Linear]:
        """The same for `_rows`."""
        return []

    @classmethod
    def _stack(cls, domains: Sequence["Builtin"], shape: Sequence[int]) -> Self:
        stacked = cls.__new__(cls)
        for name in cls._entries:
            rows = []
            for domain in domains:
                value = getattr(domain, name)
                try:
                    rows.append(value if value.shape == shape else value.expand(tuple(shape)))
                except RuntimeError:
                    raise TorchriskError(
                        f"the {cls.__name__}'s {name} has shape {list(value.shape)}, which does "
                        f"not fit an action of shape {list(shape)}"
                    ) from None
            setattr(stacked, name, torch.stack(rows).reshape(len(domains), -1))
        for name in cls._numbers:
            numbers = [[getattr(domain, name)] for domain in domains]
            setattr(stacked, name, torch.tensor(numbers, dtype=torch.float64, device="cpu"))
        stacked._check()
        return stacked

    def _with(self, **parameters: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(parameters)
        return changed

    def _in_order(self, axes: Axes, whose: str) -> Self:
        """The same set, for actions whose entries have these labels."""
        if self._axes in ((), axes):
            return self
        changed = self._now()._with(_axes=merged(axes, self._axes))
        for name in self._entries:
            value, kind = getattr(changed, name), type(self).__name__
            sizes = reversed(list(zip(reversed(self._axes), reversed(value.shape), strict=False)))
            have = tuple(labels if size > 1 else None for labels, size in sizes)
            vars(changed)[name] = aligned(f"the {kind}'s {name}", value, have, axes, whose)
        return changed

    def _to(self, like: Tensor) -> Self:
        return self._with(**{n: getattr(self, n).to(like) for n in self._entries + self._numbers})

    def _call(self, method: str, x: Any) -> Tensor:
        """Apply a stack's method to a batch of actions: vectors, unless the bounds say more."""
        if axes := axes_of(x)[-max(len(self._axes), 1) :]:
            return self._in_order(axes, "those of the point")._call(method, as_float("x", x))
        x, now = as_float("x", x), self._now()
        shape = x.shape[-max(len(now._shape(())), 1) :]
        stacked = self._stack([now], shape)._to(x)
        return getattr(stacked, method)(x.reshape(-1, 1, math.prod(shape))).reshape(x.shape)

    def project(self, x: Tensor) -> Tensor:
        return self._call("_project", x)

    def linear_minimizer(self, g: Tensor) -> Tensor:
        return self._call("_vertex", g)

    def diameter(self, shape: Sequence[int] = ()) -> float:
        now = self._now()
        return float(self._stack([now], now._shape(shape))._diameter())

    def _shape(self, given: Sequence[int]) -> Sequence[int]:
        """The action's shape: as given, or else as far as the parameters show it."""
        return tuple(given) or max((getattr(self, name).shape for name in self._entries), key=len)

    def __repr__(self) -> str:
        names = self._numbers + self._entries
        values = {
            n: torch.as_tensor(getattr(self, n), dtype=torch.float64, device="cpu") for n in names
        }
        shown = ", ".join(f"{name}={value.tolist()}" for name, value in values.items())
        return f"{type(self).__name__}({shown})"

    def _check(self) -> None:
        """Raise if the set is empty."""

    def _project(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _vertex(self, g: Tensor) -> Tensor:
        raise NotImplementedError

    def _diameter(self) -> Tensor:
        """`[agents]`."""
        raise NotImplementedError

    def _hull(self) -> tuple[Tensor, ...]:
        """The least and the most of each entry, or nothing where that is not known."""
        return ()

    def _units(self) -> Tensor | None:
        """`[agents, d]`: the size that the set's rows suggest for each entry, if they do."""
        return None

    def _excess(self, x: Tensor) -> Tensor:
        """`[..., agents]`: how far each action is outside the set, as a share of its own size."""
        distance = (x - self._project(x)).norm(dim=-1)
        return torch.where(distance == 0, 0, distance / x.norm(dim=-1))

    def _box(self) -> tuple[Tensor, ...]:
        """The bounds that, with `_rows`, make up the set; or nothing if there are none."""
        return ()

    def _rows(self) -> list[Linear]:
        return []

    def _centre(self, x: Tensor, size: Tensor) -> Tensor:
        """A point well inside the set. Where it has no middle, that is within `size` of x."""
        return x

    def _tidy(self, x: Tensor) -> Tensor:
        """See `Region.tidy`. `x` is within `_box`."""
        return self._project(x)

    def _retract(self, x: Tensor) -> Tensor:
        """A point of the set near x, where that is far cheaper than the nearest."""
        return self._project(x)

    def _room(self) -> Tensor:
        """`[agents]`: the radius of a ball that fits inside, among the directions of `_along`."""
        raise NotImplementedError

    def _shrink(self, delta: Tensor) -> Self:
        raise NotImplementedError

    def _along(self, v: Tensor) -> Tensor:
        """The part of `v` along which the set has width."""
        return v

    def _dimension(self) -> Tensor:
        """`[agents]`: how many such directions there are."""
        raise NotImplementedError


def as_parameter(name: str, value: Any) -> Tensor:
    tensor = as_float(name, value).detach().to("cpu", torch.float64, copy=True)
    if bool(tensor.isnan().any()):
        raise TorchriskError(f"{name} must not be NaN")
    return tensor
