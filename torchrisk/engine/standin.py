"""One object that stands in for several agents of a class, without touching them.

The stand-in looks at an attribute only when the agent's code reads it. If the agents agree on it,
it is shared. If they differ in its numbers, those are stacked, to be mapped over by `vmap`. If they
differ in any other way, the agents cannot share a call, and the stand-in says how to split them.
So no difference that the cost can see goes unnoticed, and none that it cannot see costs speed.
"""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchrisk.domains.base import Builtin
from torchrisk.engine.names import ByName, Name, marked
from torchrisk.model.agent import Agent
from torchrisk.model.paths import below, replaced, shallow_copy, value_at
from torchrisk.model.population import Members
from torchrisk.tensors import is_tracked

_MISSING = object()
_NO_NAMES: Mapping[str, object] = MappingProxyType({})


# These derive from BaseException so that an `except Exception` in a user's cost lets them by.
class Retry(BaseException):
    """More attributes are stacked now: call again."""


class Split(BaseException):
    """The agents cannot share a call; those with equal `keys` may."""

    def __init__(self, keys: Sequence[object]) -> None:
        self.keys = keys


def _is_leaf(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "fiu"
    return isinstance(value, Tensor) or type(value) in (int, float)


def _children(value: Any) -> dict | None:
    """The parts of a container that we know how to copy, or None for anything else."""
    if type(value) in (list, tuple):
        return dict(enumerate(value))
    if type(value) in (dict, OrderedDict):
        return value
    known = isinstance(value, nn.Module | Distribution | Builtin | SimpleNamespace)
    if isinstance(value, Agent | type | torch.jit.ScriptModule) or not hasattr(value, "__dict__"):
        return None
    return vars(value) if known or dataclasses.is_dataclass(value) else None


def _has_names_as_keys(value: Any, names: Mapping[str, object]) -> bool:
    return type(value) is dict and bool(value) and all(key in names for key in value)


def _structure(
    value: Any, leaves: list, names: Mapping[str, object] = _NO_NAMES, path: tuple[int, ...] = ()
) -> object:
    """Collect the numbers in `value`, and return everything else about it as a key.

    The `names` count as numbers do, and each has its own key there.
    """
    if type(value) is str and value in names:
        leaves.append(value)
        return str, names[value]
    if _is_leaf(value):
        leaves.append(value)
        if isinstance(value, Tensor):
            return Tensor, value.shape, value.dtype
        return (np.ndarray, value.shape, value.dtype) if isinstance(value, np.ndarray) else float
    children = None if id(value) in path else _children(value)
    if children is not None:
        path = (*path, id(value))
        if _has_names_as_keys(value, names):
            return ByName, *(_structure(pair, leaves, names, path) for pair in value.items())
        return type(value), *((k, _structure(v, leaves, names, path)) for k, v in children.items())
    if isinstance(value, str | bytes | bool | torch.Size | range):
        return type(value), value
    return (set, frozenset(value)) if isinstance(value, set | frozenset) else id(value)


def _rebuild(
    value: Any,
    replace: Callable[[Any], Any],
    names: Mapping[str, object] = _NO_NAMES,
    path: tuple[int, ...] = (),
) -> Any:
    """`value` with each number replaced, in the order of `_structure`; copied only if need be."""
    if _is_leaf(value) or (type(value) is str and value in names):
        return replace(value)
    children = None if id(value) in path else _children(value)
    if children is None:
        return value
    path = (*path, id(value))
    if _has_names_as_keys(value, names):
        return ByName([_rebuild(pair, replace, names, path) for pair in value.items()])
    new = {k: _rebuild(v, replace, names, path) for k, v in children.items()}
    if all(new[k] is v for k, v in children.items()):
        return value
    if isinstance(value, list | tuple):
        return type(value)(new.values())
    if isinstance(value, dict):
        return type(value)(new)
    rebuilt = shallow_copy(value)
    vars(rebuilt).update(new)
    return rebuilt


def tensors_in(value: Any) -> list[Any]:
    """The numbers in a module, a distribution or a container."""
    leaves: list[Any] = []
    _structure(value, leaves)
    return leaves


def architecture(action: Any, decided: Sequence[Tensor]) -> object:
    """A key that is equal for actions that differ in nothing but their `decided` parameters."""
    if isinstance(action, Tensor):
        return action.shape
    leaves: list[Any] = []
    key, skipped = _structure(action, leaves), set(map(id, decided))

    def value(leaf: Any) -> object:
        if id(leaf) in skipped:
            return None
        if is_tracked(leaf):  # each is to get its own gradient
            return id(leaf)
        return np.asarray(leaf.cpu().double() if isinstance(leaf, Tensor) else leaf).tobytes()

    return key, *map(value, leaves)


def _all_equal(column: Sequence, attached: bool) -> bool:
    first = column[0]
    if attached and is_tracked(column):  # each is to get its own gradient
        return all(v is first for v in column)
    if isinstance(first, Tensor):
        return all(v is first or torch.equal(v, first) for v in column)
    if isinstance(first, np.ndarray):
        return all(v is first or np.array_equal(v, first) for v in column)
    return all(v == first for v in column)


def _stacked(column: Sequence, like: Tensor) -> Tensor:
    if isinstance(column[0], Tensor):
        return torch.stack(list(column))
    # Integers too: as integer tensors they would divide to float32.
    return torch.from_numpy(np.array(column, dtype=np.float64)).to(like)


def stacked_numbers(objects: Sequence[Any], like: Tensor) -> tuple[list[Tensor], Callable]:
    """The numbers in which these objects differ, `[objects, ...]` each, and a function that makes
    one object from its own. It raises `Split` if they differ in anything else.
    """
    leaves: list[list] = [[] for _ in objects]
    keys = [_structure(value, some) for value, some in zip(objects, leaves, strict=True)]
    if any(key != keys[0] for key in keys):
        raise Split(keys)
    columns = enumerate(zip(*leaves, strict=True))
    differing = {k: _stacked(c, like) for k, c in columns if not _all_equal(c, attached=True)}

    def rebuilt(*numbers: Tensor) -> Any:
        own = iter(
            (dict(enumerate(leaves[0])) | dict(zip(differing, numbers, strict=True))).values()
        )
        return _rebuild(objects[0], lambda _: next(own))

    return list(differing.values()), rebuilt


@functools.lru_cache(maxsize=256)
def _proxy_class(base: type) -> type:
    def read(self: Any, name: str) -> Any:
        owner: StandIn = object.__getattribute__(self, "_stand_in")
        if name in owner.values:
            return owner.values[name]
        return owner.resolve(name) if name in owner.state else object.__getattribute__(self, name)

    def write(self: Any, name: str, value: Any) -> None:
        owner: StandIn = object.__getattribute__(self, "_stand_in")
        owner.values[name] = value
        owner.written = True

    namespace = {"__getattribute__": read, "__setattr__": write, "__module__": base.__module__}
    return type(base.__name__, (base,), namespace)


class StandIn:
    """Stands in for `agents`, with floating tensors in `dtype` (or their own, if it is None).

    Its tensors are cut from autograd's graph, unless it is `attached`. Attributes may differ in
    the rivals' `names` too, where those have equal values there.
    """

    def __init__(
        self,
        agents: Sequence[Agent],
        like: Tensor,
        dtype: torch.dtype | None,
        attached: bool = False,
        names: Mapping[str, object] = _NO_NAMES,
    ) -> None:
        self._names = names
        self.agents, self._like, self._dtype, self._attached = agents, like, dtype, attached
        self.values: dict[str, Any] = {}
        self.written = False
        self._action: Callable[[], Any] = lambda: None
        self.state = {"__dict__"}
        for agent in agents:
            self.state.update(vars(agent), agent._parameters, agent._buffers, agent._modules)
        #: `[agents, ...]` for each number that differs, and those numbers as the agents hold them.
        self.stacked: list[Tensor] = []
        self.columns: list[Sequence] = []
        self._templates: dict[str, tuple[Any, list[Any], dict[int, int], Any]] = {}
        self._proxy: Any = object.__new__(_proxy_class(type(agents[0])))  # type: ignore[arg-type]
        object.__setattr__(self._proxy, "_stand_in", self)

    def _own(self, leaf: Any) -> Any:
        """A private copy of an array or a tensor."""
        if not isinstance(leaf, Tensor):
            return leaf.copy() if isinstance(leaf, np.ndarray) else leaf
        dtype = self._dtype if leaf.is_floating_point() else None
        return (leaf if self._attached else leaf.detach()).to(self._like.device, dtype, copy=True)

    def resolve(self, name: str) -> Any:
        """The value of an attribute on its first read. It may raise `Retry` or `Split`."""
        if name == "action":
            return self.values.setdefault(name, self._action())
        values = [getattr(agent, name, _MISSING) for agent in self.agents]
        if any(value is not values[0] for value in values):
            for names in (_NO_NAMES, self._names):
                leaves: list[list] = [[] for _ in values]
                keys = [_structure(v, some, names) for v, some in zip(values, leaves, strict=True)]
                if all(key == keys[0] for key in keys):
                    break
            else:
                raise Split(keys)
            shared, places = [self._own(v) for v in leaves[0]], {}
            for k, column in enumerate(zip(*leaves, strict=True)):
                if _all_equal(column, self._attached):
                    continue
                self.columns.append(column)
                if isinstance(column[0], str):
                    shared[k] = Name(marked(column))
                else:
                    places[k] = len(self.stacked)
                    stacked = _stacked(column, self._like)
                    self.stacked.append(
                        self._own(stacked) if torch.is_tensor(column[0]) else stacked
                    )
            if places or names is not _NO_NAMES:
                self._templates[name] = values[0], shared, places, names
                raise Retry
        if values[0] is _MISSING:
            raise AttributeError(name)
        self.values[name] = _rebuild(values[0], self._own)
        return self.values[name]

    def bind(self, action: Callable[[], Any], stacked: Sequence[Tensor]) -> Agent:
        """The agent whose differing numbers are `stacked`. `action` is called if it reads that."""
        self._action = action
        self.values.pop("action", None)
        for name, (template, leaves, places, names) in self._templates.items():
            own = (stacked[places[k]] if k in places else v for k, v in enumerate(leaves))
            self.values[name] = _rebuild(template, lambda _, own=own: next(own), names)  # type: ignore[misc]
        return self._proxy

    def ways_to_split(self) -> Iterable[Sequence[object]]:
        """Keys for splitting agents whose shared call failed, from the coarsest to the finest."""
        for kinds in ((str,), (int, np.integer), (int, float, np.generic)):
            columns = [c for c in self.columns if isinstance(c[0], kinds)]
            if columns:
                yield list(zip(*columns, strict=True))
        yield range(len(self.agents))


class MembersStandIn(StandIn):
    """For members of a population, whose differences are stacked already.

    A number that the agent holds as an `int` is passed as a float, unless `keeps_integers`.
    """

    def __init__(
        self,
        members: Members,
        like: Tensor,
        dtype: torch.dtype | None,
        attached: bool = False,
        keeps_integers: bool = False,
    ) -> None:
        super().__init__([members.template], like, dtype, attached)
        self._varied = members.values
        self.state |= {path[0] for path in self._varied}
        self._keeps_integers, self._paths = keeps_integers, list[tuple[str, ...]]()
        self._shared: dict[str, Any] = {}

    def resolve(self, name: str) -> Any:
        if not (varied := below(self._varied, [name])):
            return super().resolve(name)
        self._shared[name] = _rebuild(getattr(self.agents[0], name), self._own)
        for rest, values in varied.items():
            self._paths.append(path := (name, *rest))
            self.stacked.append(self._as_held(value_at(self.agents[0], path), values))
        raise Retry

    def _as_held(self, held: Any, values: Tensor) -> Tensor:
        values = values if self._attached else values.detach()
        if isinstance(held, Tensor):
            dtype = (self._dtype if held.is_floating_point() else None) or held.dtype
        else:
            is_whole = np.asarray(held).dtype.kind in "iub" and bool((values % 1 == 0).all())
            dtype = torch.int64 if is_whole and self._keeps_integers else self._like.dtype
        return values.to(self._like.device, dtype, copy=True)

    def bind(self, action: Callable[[], Any], stacked: Sequence[Tensor]) -> Agent:
        own = dict(zip(self._paths, stacked, strict=True))
        for name, shared in self._shared.items():
            self.values[name] = replaced(shared, below(own, [name]))
        return super().bind(action, ())
