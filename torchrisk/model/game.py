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
from torchrisk.domains.members import MemberDomains
from torchrisk.domains.region import Region
from torchrisk.errors import TorchriskError, about
from torchrisk.model.action import factors
from torchrisk.model.agent import Agent, action_tensors, check_parts, structure_of
from torchrisk.model.links import Links, Neighbors, as_graph
from torchrisk.model.others import Others, Profile
from torchrisk.model.paths import below
from torchrisk.model.population import Members, Population, template
from torchrisk.noise.process import source_of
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

    A name may stand for a `Population`. `graph` gives the weights of `others.neighbors()`:
    `[agents, agents]` in the game's order, with a row and a column for each member too. It is
    dense, sparse, or a NetworkX graph, in which an edge from i to j has i read j.
    """

    def __init__(
        self,
        agents: Mapping[str, Agent | Population] | Iterable[Agent | Population],
        constraints: Constraints | None = None,
        *,
        equilibrium: Mapping[str, Any] | None = None,
        equalities: Constraints | None = None,
        common_noise: bool = False,
        graph: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(agents, Iterable):
            raise TorchriskError(f"a Game takes a dict or a list of agents, got {agents!r:.80}")
        if isinstance(agents, Mapping):
            named: dict[str, Any] = dict(agents)
        else:
            named = {str(i): agent for i, agent in enumerate(agents)}
        if not named:
            raise TorchriskError("a Game needs at least one agent")
        seen: dict[int, str] = {}
        for name, agent in named.items():
            if not isinstance(name, str) or not name:
                raise TorchriskError(f"an agent's name must be a non-empty string, got {name!r}")
            with about(name):
                check_entry(agent)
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
        self.graph = None if graph is None else as_graph(graph, _without_links(self, 1))
        _refuse_shared_parameters(named)
        if self.common_noise:
            _warn_of_separate_noise(named)
        start = joint_action(self).double()
        check_start(self, region_of(self, start), start)
        if equilibrium is not None:
            self._layout.pack(equilibrium, start, "equilibrium")

    @cached_property
    def _layout(self) -> Layout:
        return layout_with_rows(self, 1)

    def __getstate__(self) -> dict[str, Any]:
        """What is saved names no private class."""
        return {key: value for key, value in super().__getstate__().items() if key != "_layout"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        missing: dict[str, Any] = {"common_noise": False}  # what earlier releases did not save
        if "equalities" not in state["_modules"]:
            missing["equalities"] = None
        if "graph" not in state["_parameters"]:
            missing["graph"] = None
        super().__setstate__(missing | state)
        vars(self).pop("_layout", None)  # games saved by 0.1.0 hold one

    def __getitem__(self, name: str) -> Any:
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

    def values(self) -> ValuesView[Any]:
        return self._named.values()

    def items(self) -> ItemsView[str, Any]:
        return self._named.items()

    def others(self, name: str) -> Others:
        """A copy of the present actions of everyone but `name`."""
        if name not in self:
            raise TorchriskError(f"the game has no agent {name!r}")
        _refuse_populations(self, [name], "others")
        layout = layout_of(self) if self.graph is not None else self._layout
        flat = joint_action(self)
        k, near = layout.position[name], None
        if layout.links is not None and layout.links.can_be_added:
            near = Neighbors(layout.links, [layout.firsts[k]], flat)(flat[None])[0, 0]
        return Others(Profile(layout, flat), k, neighbors=near)

    def param_groups(self) -> list[dict[str, Any]]:
        """An optimizer's groups: one for each action, or for each part with a domain of its own.

        They carry their domains, for `ProjectedSGD` and `projected`.
        """
        _refuse_populations(self, self, "param_groups")
        groups = []
        for name, agent in self.items():
            tensors = iter(action_tensors(agent))
            for domain, _, count, _ in factors(structure_of(agent), agent.domain):
                group = {"params": list(islice(tensors, count)), "domain": domain, "name": name}
                groups.append(group | ({"jointly": True} if count > 1 else {}))
        return groups


Mapping.register(Game)


def require_game(game: Any) -> None:
    if not isinstance(game, Game):
        raise TorchriskError(f"expected a torchrisk.Game, got {type(game).__name__}")


def require_names(game: Game, names: Iterable[Any], where: str) -> None:
    for name in (name for name in names if name not in game):
        raise TorchriskError(
            f"there is {name!r} in {where}, and the game has no such agent; its names include "
            f"{list(islice(game, 8))}"
        )


def _refuse_populations(game: Game, names: Iterable[str], method: str) -> None:
    for name in (name for name in names if isinstance(game[name], Population)):
        raise TorchriskError(
            f"{method} is for a loop of your own over single agents, and {name!r} is a "
            "Population; train it with learn or Live"
        )


def check_entry(entry: Any) -> None:
    """Raise unless it is an agent or a population whose parts and values are fit for use."""
    check_parts(template(entry))
    if isinstance(entry, Population):
        entry._checked()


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
    """For the game as it is now: a module's layers may have been frozen, or the graph changed."""
    if game.graph is not None or any(isinstance(a.action, nn.Module) for a in game.values()):
        vars(game).pop("_layout", None)
    return game._layout


def _warn_of_separate_noise(agents: Mapping[str, Agent]) -> None:
    """`common_noise` acts only on agents that hold the same object, which is easy to miss."""
    noises = {name: source_of(template(agent).noise) for name, agent in agents.items()}
    random = {name: n for name, n in noises.items() if not isinstance(n, Replay | None)}
    is_joined = any(isinstance(agents[name], Population) for name in random)
    holders = list({id(noise): name for name, noise in random.items()}.values())
    if len(holders) == len(random) and not is_joined:  # no two agents share an object
        apart = holders[:2]
    else:  # two distributions may look the same, and be different objects
        apart, seen = [], dict[str, str]()
        for name in holders:
            if isinstance(random[name], Distribution):
                first = seen.setdefault(repr(random[name]), name)
                apart = apart if first == name else [first, name]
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
    require_game(game)
    layout = layout_of(game)
    if layout.has_recourse:
        layout = layout_with_rows(game, rows_in(layout, actions))
    flat = layout.pack(actions, joint_action(game).double(), "the result")
    unpacked = layout.unpack(flat).values()
    with torch.no_grad():
        for structure, agent, action in zip(
            layout.structures, game.values(), unpacked, strict=True
        ):
            tensors = structure.leaves(), structure.tensors(agent.action), structure.tensors(action)
            for leaf, tensor, values in zip(*tensors, strict=True):
                if not leaf.is_recourse:  # whose start is one row's, and stays
                    tensor.copy_(values)


def layout_with_rows(game: Game, rows: int) -> Layout:
    """That of a solution, in which each `Recourse` has so many rows. The game's own has one."""
    layout = _without_links(game, rows)
    if game.graph is not None:
        layout.links = Links(as_graph(game.graph, layout), layout)
    return layout


def _without_links(game: Game, rows: int) -> Layout:
    return Layout(
        {
            name: a._structure(rows) if isinstance(a, Population) else structure_of(a, rows)
            for name, a in game.items()
        }
    )


def rows_in(layout: Layout, actions: Any) -> int:
    """Those of the first `Recourse` among these actions by name; 1 if they have none."""

    def search(parts: Iterable[tuple[str, Structure]], values: Any, dim: int) -> Iterator[int]:
        for name, part in parts:
            if isinstance(values, Mapping) and name in values:
                inner = dim + (part.members is not None)
                if part.is_recourse:
                    yield from np.shape(values[name])[inner : inner + 1]
                yield from search(part.parts, values[name], inner)

    return next(search(zip(layout.names, layout.structures, strict=True), actions, 0), 1)


def region_of(game: Game, like: Tensor) -> Region:
    """The product of the agents' domains."""
    try:
        return region_of_some(game, like, game)
    except TorchriskError:
        for name in game:  # once more, one at a time, to learn whose it is
            with about(name):
                region_of_some(game, like, [name])
        raise


def region_of_some(
    game: Game, like: Tensor, names: Iterable[str], members: Members | None = None
) -> Region:
    """That of these names alone; and of a population, perhaps of some `members` alone."""
    layout, found, counts = game._layout, list[tuple[Any, ...]](), []
    for i, name in enumerate(names):
        structure, entry, varied = layout.structures[layout.position[name]], game[name], None
        counts.append(len(members) if members else structure.members or 1)
        if isinstance(entry, Population):
            varied = below(members.values if members else entry._values(), ["domain"])
        for domain, shape, _, path in factors(structure, template(entry).domain):
            values = {key: v for (key,), v in below(varied or {}, path).items()}
            given = domain if varied is None else MemberDomains(domain, counts[-1], values)
            found.append((given, shape, i))
    domains, shapes, owners = zip(*found, strict=True)
    return Region(domains, shapes, like, owners, counts)


def check_start(game: Game, region: Region, start: Tensor) -> None:
    """Raise if a start is outside its domain, unless users cannot be asked for one inside.

    They cannot for a polytope, a bound that is being trained, a network, a price, or one start for
    all members of a population. A start of zeros stands for no guess at all.
    """
    by_name = [
        structure.has_module
        or structure.is_market
        or (isinstance(entry, Population) and entry._start_may_be_outside)
        for structure, entry in zip(game._layout.structures, game.values(), strict=True)
    ]
    is_excused = torch.from_numpy(np.repeat(by_name, game._layout.counts)).to(start.device)
    is_excused |= region.in_polytope | region.is_tracked | (region.norm(start) == 0)
    is_projected = is_excused[region.owner] & start.isfinite().all()
    projected = region.project(start.nan_to_num(0, 0, 0))
    check_inside(game, region, torch.where(is_projected, projected, start), "start")


def drawers(game: Game) -> list[str]:
    """For each agent, the name under which its samples are drawn."""
    first: dict[object, str] = {}
    return [
        first.setdefault(id(template(agent).noise) if game.common_noise else name, name)
        for name, agent in game.items()
    ]


def check_inside(game: Game, region: Region, flat: Tensor, what: str) -> None:
    """Raise, naming the agent, if an action in `flat` is outside its domain."""
    layout = game._layout
    for i in region.outside(flat).nonzero()[:1, 0].tolist():
        name, span, k = layout.name_of(i), layout.span(i), layout.position_of(i)
        agent = game[layout.names[k]]
        if isinstance(agent, Population):
            agent = Members(agent, range(agent.size))[i - layout.firsts[k]]
        shown = [brief(x[span]) for x in (flat, region.project(flat))]
        raise TorchriskError(
            f"agent {name!r}: its {what} {shown[0]} is outside its domain "
            f"{agent.domain!r:.120}; the nearest point inside is {shown[1]}"
        )
