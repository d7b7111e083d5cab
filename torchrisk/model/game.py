"""A game: agents by name."""

import warnings
from collections.abc import Callable, ItemsView, Iterable, Iterator, KeysView, Mapping, ValuesView
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchrisk.actions.structure import Structure
from torchrisk.domains.layout import Layout
from torchrisk.domains.region import Region
from torchrisk.errors import TorchriskError, about
from torchrisk.model.action import factors
from torchrisk.model.agent import Agent, action_tensors, check_parts, structure_of
from torchrisk.model.others import Others, Profile
from torchrisk.noise.scenarios import Replay
from torchrisk.tensors import brief

Constraints = Callable[[dict[str, Any]], Any]


class Game(nn.Module):
    """A mapping from name to agent. A list of agents gets the names "0", "1", ...

    `constraints(actions)` takes the actions by name and returns values that must be at most 0:
    convex limits that the agents share. `equilibrium` gives the actions at the equilibrium, where
    it is known; `learn` then reports its distance from them.

    `equalities(actions)` returns affine values that must be 0, such as `demand - supply`. Each
    agent then minimises its risk plus `prices · values`, at the prices that make them 0. With
    `common_noise`, agents that hold the same noise object see the same draw.
    """

    def __init__(
        self,
        agents: Mapping[str, Agent] | Iterable[Agent],
        constraints: Constraints | None = None,
        *,
        equilibrium: Mapping[str, Any] | None = None,
        equalities: Constraints | None = None,
        common_noise: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(agents, Iterable):
            raise TorchriskError(f"a Game takes a dict or a list of agents, got {agents!r:.80}")
        if isinstance(agents, Mapping):
            named = dict(agents)
        else:
            named = {str(i): agent for i, agent in enumerate(agents)}
        if not named:
            raise TorchriskError("a Game needs at least one agent")
        seen: dict[int, str] = {}
        for name, agent in named.items():
            if not isinstance(name, str) or not name:
                raise TorchriskError(f"an agent's name must be a non-empty string, got {name!r}")
            with about(name):
                check_parts(agent)
                if seen.setdefault(id(agent), name) != name:
                    raise TorchriskError(f"it is the same object as {seen[id(agent)]!r}")
            agent._name = name
        for what, function in (("constraints", constraints), ("equalities", equalities)):
            if function is not None and not callable(function):
                raise TorchriskError(f"{what} must be a function of the actions by name")
        # A list, because a ModuleDict refuses names such as "train" or "a.b".
        self.agents = nn.ModuleList(named.values())
        self.constraints = constraints
        self.equalities, self.common_noise = equalities, bool(common_noise)
        self.equilibrium = equilibrium
        self._named = named
        _refuse_shared_parameters(named)
        if self.common_noise:
            _warn_of_separate_noise(named)
        start = joint_action(self).double()
        check_start(self, region_of(self, start), start)
        if equilibrium is not None:
            self._layout.pack(equilibrium, start, "equilibrium")

    @cached_property
    def _layout(self) -> Layout:
        return Layout({name: structure_of(agent) for name, agent in self.items()})

    def __getstate__(self) -> dict[str, Any]:
        """What is saved names no private class."""
        return {key: value for key, value in super().__getstate__().items() if key != "_layout"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        missing = {"common_noise": False} | (
            {} if "equalities" in state["_modules"] else {"equalities": None}
        )
        super().__setstate__(missing | state)
        vars(self).pop("_layout", None)  # games saved by 0.1.0 hold one

    def __getitem__(self, name: str) -> Agent:
        return self._named[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._named)

    def __len__(self) -> int:
        return len(self._named)

    def __contains__(self, name: object) -> bool:
        return name in self._named

    def get(self, name: str, default: Any = None) -> Any:
        return self._named.get(name, default)

    def keys(self) -> KeysView[str]:
        return self._named.keys()

    def values(self) -> ValuesView[Agent]:
        return self._named.values()

    def items(self) -> ItemsView[str, Agent]:
        return self._named.items()

    def others(self, name: str) -> Others:
        """A copy of the present actions of everyone but `name`."""
        if name not in self:
            raise TorchriskError(f"the game has no agent {name!r}")
        return Others(Profile(self._layout, joint_action(self)), self._layout.position[name])

    def param_groups(self) -> list[dict[str, Any]]:
        """An optimizer's groups: one for each action, or for each part with a domain of its own.

        They carry their domains, for `ProjectedSGD` and `projected`.
        """
        groups = []
        for name, agent in self.items():
            tensors = iter(action_tensors(agent))
            for domain, _, count in factors(structure_of(agent), agent.domain):
                group = {"params": list(islice(tensors, count)), "domain": domain, "name": name}
                groups.append(group | ({"jointly": True} if count > 1 else {}))
        return groups


Mapping.register(Game)


def _refuse_shared_parameters(agents: Mapping[str, Agent]) -> None:
    owners: dict[int, str] = {}
    for name, agent in agents.items():
        for tensor in action_tensors(agent) if isinstance(agent.action, nn.Module) else ():
            if (first := owners.setdefault(id(tensor), name)) != name:
                raise TorchriskError(
                    f"agents {first!r} and {name!r} have the same module in their actions, and "
                    "each must decide its own; give one of them copy.deepcopy(module)"
                )


def layout_of(game: Game) -> Layout:
    """For the actions as they are now: a module's layers may have been frozen or replaced."""
    if any(isinstance(agent.action, nn.Module) for agent in game.values()):
        vars(game).pop("_layout", None)
    return game._layout


def _warn_of_separate_noise(agents: Mapping[str, Agent]) -> None:
    """`common_noise` acts only on agents that hold the same object, which is easy to miss."""
    random = {n: a.noise for n, a in agents.items() if not isinstance(a.noise, Replay | None)}
    holders = list({id(noise): name for name, noise in random.items()}.values())
    # Either no two agents share an object, or two distributions look the same and are not.
    apart, seen = holders[:2] if len(holders) == len(random) else [], dict[str, str]()
    for name in holders if not apart else ():
        if (
            isinstance(random[name], Distribution)
            and seen.setdefault(repr(random[name]), name) != name
        ):
            apart = [seen[repr(random[name])], name]
    if len(apart) > 1:
        warnings.warn(
            f"common_noise does not join agents {apart[0]!r} and {apart[1]!r}: each holds a noise "
            "object of its own, and gets its own draws. Make one object, and give it to both",
            stacklevel=3,
        )


def joint_action(game: Game) -> Tensor:
    """A copy of the agents' present actions, `[D]`."""
    with torch.no_grad():
        pairs = zip(game._layout.structures, game.values(), strict=True)
        return torch.cat([s.joined(agent.action).flatten() for s, agent in pairs])


def write_actions(game: Game, actions: Mapping[str, Any]) -> None:
    """Set the agents' parameters. If the actions do not fit the game, none is changed."""
    if not isinstance(game, Game):
        raise TorchriskError(f"expected a torchrisk.Game, got {type(game).__name__}")
    layout = layout_of(game)
    if layout.has_recourse:
        layout = layout_with_rows(game, rows_in(layout, actions))
    flat = layout.pack(actions, joint_action(game).double(), "the result")
    leaves = [leaf for structure in layout.structures for leaf in structure.leaves()]
    tensors = (tensor for agent in game.values() for tensor in action_tensors(agent))
    pieces = flat.split([leaf.size for leaf in leaves])
    with torch.no_grad():
        for leaf, tensor, values in zip(leaves, tensors, pieces, strict=True):
            if not leaf.is_recourse:  # whose start is one row's, and stays
                tensor.copy_(values.view_as(tensor))


def layout_with_rows(game: Game, rows: int) -> Layout:
    """That of a solution, in which each `Recourse` has so many rows. The game's own has one."""
    return Layout({name: structure_of(agent, rows) for name, agent in game.items()})


def rows_in(layout: Layout, actions: Any) -> int:
    """Those of the first `Recourse` among these actions by name; 1 if they have none."""

    def search(parts: Iterable[tuple[str, Structure]], values: Any) -> Iterator[int]:
        for name, part in parts:
            if isinstance(values, Mapping) and name in values:
                if part.is_recourse:
                    yield from np.shape(values[name])[:1]
                yield from search(part.parts, values[name])

    return next(search(zip(layout.names, layout.structures, strict=True), actions), 1)


def region_of(game: Game, like: Tensor) -> Region:
    """The product of the agents' domains."""

    def product(names: Iterable[str]) -> Region:
        layout, found = game._layout, list[tuple[Any, ...]]()
        for i, name in enumerate(names):
            structure = layout.structures[layout.position[name]]
            found += [(*factor[:2], i) for factor in factors(structure, game[name].domain)]
        domains, shapes, owners = zip(*found, strict=True)
        return Region(domains, shapes, like, owners)

    try:
        return product(game)
    except TorchriskError:
        for name in game:  # once more, one at a time, to learn whose it is
            with about(name):
                product([name])
        raise


def check_start(game: Game, region: Region, start: Tensor) -> None:
    """A start outside a polytope is no error, since users cannot be asked for a point inside."""
    free = region.in_polytope.clone()
    free[list(region.tracked)] = True  # nor for one that stays inside while a bound is trained
    if game._layout.has_modules or game._layout.has_markets:  # nor a network's, or a price
        free[
            [structure.has_module or structure.is_market for structure in game._layout.structures]
        ] = True
    free = free[region.owner] & start.isfinite().all()
    check_inside(
        game, region, torch.where(free, region.project(start.nan_to_num(0, 0, 0)), start), "start"
    )


def drawers(game: Game) -> list[str]:
    """For each agent, the name under which its samples are drawn."""
    first: dict[object, str] = {}
    return [
        first.setdefault(id(agent.noise) if game.common_noise else name, name)
        for name, agent in game.items()
    ]


def check_inside(game: Game, region: Region, flat: Tensor, what: str) -> None:
    """Raise, naming the agent, if an action in `flat` is outside its domain."""
    for i in region.outside(flat).nonzero().flatten().tolist():
        name, span = game._layout.names[i], game._layout.span(i)
        shown = [brief(x[span]) for x in (flat, region.project(flat))]
        raise TorchriskError(
            f"agent {name!r}: its {what} {shown[0]} is outside its domain "
            f"{game[name].domain!r:.120}; the nearest point inside is {shown[1]}"
        )
