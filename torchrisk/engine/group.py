"""Agents that share one call of their cost."""

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.engine.constants import LARGE, Constants
from torchrisk.engine.limits import OwnLimits
from torchrisk.engine.mapping import faithfully, mapped
from torchrisk.engine.measures import stacked_measure
from torchrisk.engine.names import each_of
from torchrisk.engine.standin import MembersStandIn, Retry, Split, StandIn
from torchrisk.errors import about
from torchrisk.memory import return_free_pages
from torchrisk.model.agent import Agent, Method, has_limits
from torchrisk.model.links import Neighbors
from torchrisk.model.others import Others, Profile
from torchrisk.model.paths import below
from torchrisk.model.population import Members
from torchrisk.model.reads import Named, Reads
from torchrisk.noise.scenarios import Rows
from torchrisk.risk.base import RiskMeasure, is_built_in
from torchrisk.risk.stacked import Measures
from torchrisk.row_index import RowIndex
from torchrisk.tensors import as_index

_CHUNKS_UNTIL_RELEASE = 32  # each leaves up to 20 MB of freed memory behind


class Group:
    """Agents of one class, action shape and kind of noise. Unless `mapped`, calls are looped.

    `members` are their numbers. They are single agents, or some `Members` of one population.
    """

    def __init__(
        self,
        layout: Layout,
        members: Sequence[int],
        agents: Sequence[Agent],
        like: Tensor,
        *,
        mapped: bool,
        cast: bool,
        noisy: bool,
        keeps_integers: bool = False,
        transform: Callable[[Tensor, Profile], Tensor] | None = None,
    ) -> None:
        self.layout, self.members, self.agents, self.mapped = layout, members, agents, mapped
        self.noisy = noisy  # if not, its one sample is a zero that means nothing
        self.cast = cast  # whether the agents' tensors could be cast to the working dtype
        #: Whether a mapped call that fails is replaced by a loop. Otherwise it raises.
        self.falls_back = False
        self.in_place = True  # whether the cost may write to its arguments, and so needs copies
        self.has_custom_function = False  # whether its backward pass runs the user's Python
        self.constants: Constants | None = None  # for a sample that stays the same
        self._each: dict[int, tuple[StandIn, Neighbors | None]] = {}
        self.keeps_integers = keeps_integers
        #: That of a `Process`, if each call must apply it to the samples first.
        self.transform = transform
        #: The episodes by which the agents see their rivals late, and during a learner's step, the
        #: joint actions `[trials, D]` that they then see.
        self.delay = 0
        self.seen: Tensor | None = None
        self.population = agents if isinstance(agents, Members) else None
        #: One for each agent, or one for all members: the layout's position, and the agent there.
        self.positions = [
            layout.position_of(i) for i in (members[:1] if self.population else members)
        ]
        self.templates = [self.population.template] if self.population else agents
        self.names = [layout.names[k] for k in self.positions]
        k = self.positions[0]
        self.shape, self.size = layout.shapes[k], layout.sizes[k]
        self.index = as_index(members, like.device)
        self.columns = layout.columns(members, like.device)
        self.has_table = isinstance(self.noise, Rows)
        self.measures = self.measures_on(getattr(self.noise, "_index", None))
        self.attach(False, like)
        #: The noise's parameters that differ between a population's members, `[agents, ...]`.
        self.varied_noise = self.varied("noise")
        is_one_object = all(agent.noise is self.noise for agent in self.templates)
        self.shares_noise = is_one_object and not self.varied_noise
        self.shares_a_table = self.shares_noise and self.has_table
        #: How its costs and limits were seen to read the rivals.
        self.reads: Reads = {}
        weighted = getattr(self.noise, "probabilities", None) is not None
        self.limits = OwnLimits(weighted) if has_limits(self.templates[0]) else None
        self._places = torch.arange(len(members), device=like.device)
        if self.population:
            self._slots = self._places + (layout.slot[k] + members[0] - layout.firsts[k])
        else:
            self._slots = self._places.new_tensor([layout.slot[k] for k in self.positions])
        self._named: dict[str, tuple[Named, Tensor]] = {}

    @property
    def noise(self) -> Any:
        """That of the first agent. The others' is of the same kind."""
        return self.templates[0].noise

    def varied(self, attribute: str) -> dict[str, Tensor]:
        """What differs within it between a population's members, as the user's tensors are now."""
        values = below(self.population.values, [attribute]) if self.population else {}
        return {".".join(path): value for path, value in values.items()}

    def measures_on(self, index: RowIndex | None) -> Measures:
        """The agents' measures, for scenarios with this pandas index."""
        risks = [agent.risk for agent in self.templates]
        if not is_built_in(risks[0]) and self.varied("risk"):

            def of_members() -> list[RiskMeasure]:
                return [agent.risk for agent in self.agents]

            return Measures(of_members(), stacked=lambda: stacked_measure(of_members(), {}, None))

        def stacked() -> RiskMeasure:
            members = below(self.population.values, ["risk"]) if self.population else {}
            with about(self.names[0]):
                return stacked_measure(risks, members, index)

        return Measures(risks, partial(self.varied, "risk"), stacked)

    def attach(self, attached: bool, like: Tensor) -> None:
        """Whether calls from now on keep the agents' tensors in autograd's graph."""
        self._attached, self._each = attached, {}
        given = like, like.dtype if self.cast else None, attached
        if self.population:
            self.stand_in: StandIn = MembersStandIn(self.population, *given, self.keeps_integers)
        else:
            self.stand_in = StandIn(self.agents, *given, self.layout.single_agents)
        self.neighbors = self._neighbors_of(self.members, like)

    def _neighbors_of(self, agents: Sequence[int], like: Tensor) -> Neighbors | None:
        links = self.layout.links
        can_be_added = links is not None and links.can_be_added
        return Neighbors(links, agents, like, self._attached) if can_be_added else None

    def __len__(self) -> int:
        return len(self.members)

    @contextmanager
    def without_fallback(self) -> Iterator[None]:
        """For a recording, whose failure is no reason to stop mapping."""
        before, self.falls_back = self.falls_back, False
        try:
            yield
        finally:
            self.falls_back = before

    def release_memory(self, key: int) -> None:
        """Before a call, given its `Costs.key`: now and then, free what a population left."""
        if self.population is not None and (key + 1) % _CHUNKS_UNTIL_RELEASE == 0:
            return_free_pages()

    def own(self, x: Tensor) -> Tensor:
        """The members' part of the joint actions: `[trials, D]` to `[trials, agents, d]`."""
        mine = x if len(self) == self.layout.count else x[:, self.columns]
        return mine.reshape(-1, len(self), self.size)

    def rivals(self, joint: Tensor) -> Tensor:
        """The joint actions as the members see them."""
        return joint if self.seen is None else self.seen

    def notice(self, name: str | None) -> None:
        if len(self.names) > 1 and name is None:
            raise Split(self.members)
        if len(self.names) > 1 and name in self.names:
            raise Split([member == name for member in self.names])

    def named(self, key: Any) -> tuple[Named, Tensor] | None:
        if not isinstance(key, str) or (text := str.__str__(key)) not in self._named:
            if (names := each_of(key, len(self))) is None:
                return None
            layout, kinds = self.layout, [self.layout.single_agents.get(name) for name in names]
            if None in kinds or any(map(operator.eq, names, self.names)):
                raise Split(self.members)  # an agent's own call then says what is wrong
            if len(set(kinds)) > 1:
                raise Split(kinds)
            positions = tuple(layout.position[name] for name in names)
            slots = self._slots.new_tensor([layout.slot[k] for k in positions])
            self._named[text] = Named(positions), slots
        return self._named[text]

    def call(
        self,
        method: Method,
        own: Tensor,
        joint: Tensor,
        xi: Tensor,
        *extras: Tensor,
    ) -> Any:
        """`method` for each trial and member, as `[trials, agents, ...]`.

        `own` is `[trials, agents, d]`. `joint` holds the rivals' actions: `[trials, D]`, or
        `[trials, agents, D]` for a derivative of each member's own. `xi` is `[trials, agents, n,
        *event]`, where a length of 1 is shared. So it is in `extras`, each `[trials, agents, ...]`.
        """

        if len(joint) > 1 and joint.stride(0) == 0:  # so the rivals are added up only once
            joint = joint[:1]

        # One agent at one point is not mapped, and needs no watching unless it is being recorded.
        call = operator.call if self.falls_back and own.shape[:2] == (1, 1) else faithfully

        # `near` has the sum over its neighbours, and `a` is its place in the group.
        def member(
            x: Tensor,
            flat: Tensor,
            xi: Tensor,
            near: Tensor,
            slot: Tensor,
            a: Tensor,
            *rest: Tensor,
        ) -> Any:
            x, profile = x.reshape(self.shape), Profile(self.layout, flat, self.reads)
            neighbors = near if self.neighbors else None
            others = Others(profile, self.positions[0], slot, self, neighbors, a)
            agent = self.stand_in.bind(partial(others._own.bind, x), rest[len(extras) :])
            if self.transform is not None:
                xi = self.transform(xi, profile)
            if self.in_place:
                x, xi = x.clone(), xi.clone()
            with self.constants if self.constants and xi.numel() >= LARGE else nullcontext():
                return call(method, agent, x, others, xi, *rest[: len(extras)])

        def trial(x: Tensor, flat: Tensor, xi: Tensor, near: Tensor, *mine: Tensor) -> Any:
            flat = flat[None] if flat.ndim == 1 else flat
            given = self._slots, self._places, *mine, *self.stand_in.stacked
            return mapped(member, len(self), x, flat, xi, near, *given)

        while self.mapped:
            try:
                near = self.neighbors(joint) if self.neighbors else self._places[None, :1]
                return mapped(trial, len(own), own, joint, xi, near, *extras)
            except Retry:
                continue
            except (Split, Exception):
                if not self.falls_back:
                    raise
                self.mapped = False  # the loop raises it again if mapping was not the cause
        joint = joint[:, None] if joint.ndim == 2 else joint
        inputs = [v.expand(*own.shape[:2], *v.shape[2:]) for v in (own, joint, xi, *extras)]

        def looped(*of_trial: Tensor) -> Any:
            by_agent = enumerate(zip(*of_trial, strict=True))
            return _stacked([self.alone(method, a, *given) for a, given in by_agent])

        return _stacked([looped(*of_trial) for of_trial in zip(*inputs, strict=True)])

    def alone(
        self,
        method: Callable[..., Any],
        a: int,
        x: Tensor,
        flat: Tensor,
        xi: Tensor,
        *extras: Tensor,
    ) -> Any:
        """`method` for one member in one trial, with no mapping. It is given copies."""
        if a not in self._each:
            stand_in = StandIn([self.agents[a]], x, x.dtype if self.cast else None, self._attached)
            self._each[a] = stand_in, self._neighbors_of([self.members[a]], x)
        (stand_in, neighbors), x = self._each[a], x.reshape(self.shape)
        profile, k = Profile(self.layout, flat, self.reads), self.positions[a % len(self.positions)]
        slot = self.layout.slot[k] + self.members[a] - self.layout.firsts[k]
        near = neighbors(flat[None])[0, 0] if neighbors else None
        others = Others(profile, k, slot, None, near, a)
        with about(self.layout.name_of(self.members[a])):
            agent = stand_in.bind(partial(others._own.bind, x), ())
            if self.transform is not None:
                xi = self.transform(xi, profile)
            return method(agent, x.clone(), others, xi.clone(), *extras)


def _stacked(results: Sequence[Any]) -> Any:
    if isinstance(results[0], Tensor):
        return torch.stack(list(results))
    return tuple(torch.stack(column) for column in zip(*results, strict=True))
