"""Checking each agent's cost, and finding which agents can share a call.

A shared call is kept only if it gives the costs and gradients of separate calls at two points.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from torchrisk.engine.derivatives import pull_back
from torchrisk.engine.group import Group
from torchrisk.engine.processes import Transform
from torchrisk.engine.standin import Split, architecture
from torchrisk.errors import TorchriskError, about
from torchrisk.model.agent import CUT_OFF, Agent, Method, action_tensors, cost
from torchrisk.model.game import Game
from torchrisk.model.others import Others, Profile
from torchrisk.model.population import Members, Population, template
from torchrisk.noise.members import CHUNK
from torchrisk.noise.scenarios import Noise, Rows
from torchrisk.risk.base import is_built_in
from torchrisk.risk.by_row import on_fixed_rows
from torchrisk.risk.stacked import kind
from torchrisk.terminal import no_warnings, warn

_COMPARED = 16  # members of a group whose shared call is compared with their own
_LOOPED = 1000  # members from which calling them one by one is worth a warning


def _noise_kind(noise: Noise) -> object:
    if isinstance(noise, Rows):
        return type(noise), noise.values.shape, getattr(noise, "probabilities", None) is None
    return None if noise is None else (type(noise), noise.batch_shape + noise.event_shape)


def _index_of_rows(agent: Agent) -> object:
    """A measure that holds something for each row is matched to the index of the scenarios."""
    return id(getattr(agent.noise, "_index", None)) if on_fixed_rows(agent.risk) else None


def _partition(members: Sequence[int], keys: Iterable[object]) -> list[list[int]]:
    parts: dict[object, list[int]] = {}
    for member, key in zip(members, keys, strict=True):
        parts.setdefault(key, []).append(member)
    return list(parts.values())


def _nodes(output: Tensor) -> set[Any]:
    """The operations that `output` was computed by."""
    seen, pending = set(), [output.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(following for following, _ in node.next_functions)
    return seen


class _Alone(NamedTuple):
    """An agent in a group of its own, and what its own calls showed."""

    group: Group
    results: list[Tensor]  # of each method, and then the gradient
    in_place: bool  # whether it writes to its arguments


class Role(NamedTuple):
    """How some agents are evaluated. Agents with different roles never share a call."""

    #: Their positions in the game; None for all.
    positions: Sequence[int] | None = None
    #: Whether their costs must be differentiable and repeatable.
    gradients: bool = True
    methods: Sequence[Method] = (cost,)
    #: The episodes by which they see their rivals late.
    delay: int = 0


@dataclass
class Grouping:
    game: Game
    points: Tensor  # [2, D]
    examples: Sequence[Tensor]  # [n, *event] for each name
    transforms: Sequence[Transform | None]  # for each name
    in_costs: Sequence[Callable[[Tensor, Profile], Tensor] | None]  # those that each call applies
    role: Role
    batched: bool
    solving: bool  # whether the agents' own measures, and tables' probabilities, are used

    def __post_init__(self) -> None:
        self.methods, self.gradients = self.role.methods, self.role.gradients
        self._layout, self._entries = self.game._layout, list(self.game.values())
        self.agents: list[Agent] = [template(entry) for entry in self._entries]
        self._decided = [action_tensors(agent) for agent in self.agents]
        self._actions = {id(tensor) for tensors in self._decided for tensor in tensors}
        self._alone: dict[int, _Alone] = {}

    def groups(self) -> list[Group]:
        firsts, groups = self._layout.firsts, list[Group]()
        positions = self.role.positions or range(len(self._entries))
        for members in _partition([firsts[k] for k in positions], map(self._key, positions)):
            k = self._layout.position_of(members[0])
            if isinstance(self._entries[k], Population):
                groups += self._of_population(range(firsts[k], firsts[k + 1]))
            else:
                groups += self._of_agents(members)
        for group in groups:
            group.delay = self.role.delay
        return groups

    def _key(self, k: int) -> object:
        """It is the same for the names that may share a call."""
        if isinstance(self._entries[k], Population):
            return k
        agent, xi = self.agents[k], self.examples[k]
        return (
            type(agent),
            architecture(agent.action, self._decided[k]),
            kind(agent.risk),
            # The solver reads a group's measures together, so one that is opaque makes all so.
            type(agent.risk) if self.solving and not is_built_in(agent.risk) else None,
            _index_of_rows(agent),
            _noise_kind(agent.noise),
            self.transforms[k],
            xi.shape,
            xi.dtype,
        )

    def _make(self, members: Sequence[int], mapped: bool, cast: bool, **options: bool) -> Group:
        layout, k = self._layout, self._layout.position_of(members[0])
        if isinstance(entry := self._entries[k], Population):
            first = members[0] - layout.firsts[k]
            agents: Sequence[Agent] = Members(entry, range(first, first + len(members)))
        else:
            agents = [self.agents[layout.position_of(i)] for i in members]
        options |= {"mapped": mapped, "cast": cast, "noisy": len(self.examples[k]) > 1}
        return Group(layout, members, agents, self.points, transform=self.in_costs[k], **options)

    def _of_population(self, members: range) -> Iterator[Group]:
        """In chunks. Together they compare about as many members as one group of agents does."""
        chunks = [members[k : k + CHUNK] for k in range(0, len(members), CHUNK)]
        first, compared = self._separately(members[0]), max(_COMPARED // len(chunks), 1)
        # The values of `keeps_integers` that have not failed yet, in the order to try them.
        ways = [False, True] if self.batched and not first.group.has_custom_function else []
        for chunk in chunks:
            while ways:
                group = self._make(chunk, True, first.group.cast, keeps_integers=ways[0])
                with suppress(Split):
                    if self._agrees(group, compared):
                        group.falls_back = True
                        break
                del ways[0]
            else:
                group = self._make(chunk, False, first.group.cast)
                group.has_custom_function = first.group.has_custom_function
                for method in self._methods(group):
                    self._call(group, method)  # which shows how each member reads its rivals
            yield group
        if self.batched and not ways and len(members) > _LOOPED:
            warn(
                f"the members of {first.group.names[0]!r} cannot share one call of their cost, so "
                "they are called one by one, which is slow. Use torch operations on what varies, "
                "such as torch.where in place of if, and tensors in place of NumPy arrays"
            )

    def _methods(self, group: Group) -> list[Method]:
        limits = [group.limits] if self.gradients and group.limits else []
        return [*self.methods, *limits]

    def _call(self, group: Group, method: Method, own: Tensor | None = None) -> Tensor:
        xi = torch.stack([self.examples[k] for k in group.positions])
        own = group.own(self.points) if own is None else own
        return group.call(method, own, self.points, torch.stack([xi, xi]))

    def _separately(self, i: int) -> _Alone:
        if i not in self._alone:
            name = self._layout.name_of(i)
            try:
                self._alone[i] = self._check(i, cast=True)
            except RuntimeError as error:
                try:  # a cost that feeds `x.float()` to its float32 network
                    self._alone[i] = self._check(i, cast=False)
                except RuntimeError:
                    error.add_note(f"raised by the cost of agent {name!r}")
                    raise error from None
            except Exception as error:
                if not isinstance(error, TorchriskError):
                    error.add_note(f"raised by the cost of agent {name!r}")
                raise
        return self._alone[i]

    def _check(self, i: int, cast: bool) -> _Alone:
        group, writes = self._make([i], False, cast), []

        def watched(method: Method, agent: Agent, x: Tensor, others: Others, xi: Tensor) -> Tensor:
            before = _versions(x, xi)
            result = method(agent, x, others, xi)
            writes.append(before is None or before != _versions(x, xi))
            return result

        with torch.no_grad():
            results = [
                self._call(group, partial(watched, method)) for method in self._methods(group)
            ]
            if self.solving and group.limits and group.limits.weighted:
                self._call(group, group.limits.check_weights)
        if not self.gradients:
            return _Alone(group, results, any(writes))
        with about(self._layout.name_of(i)), torch.enable_grad():
            gradient = self._check_gradient(group, results[0])
        return _Alone(group, [*results, gradient], any(writes))

    @torch.enable_grad()
    def _gradient(self, group: Group) -> tuple[Tensor, Tensor, Tensor]:
        """The own actions as a leaf, the costs, and uneven weights for them."""
        own = group.own(self.points).detach().requires_grad_()
        costs = self._call(group, cost, own)
        weights = torch.linspace(1, 2, costs.shape[-1], device="cpu").to(costs)
        return own, costs, weights.expand_as(costs)

    def _check_gradient(self, group: Group, expected: Tensor) -> Tensor:
        try:
            own, costs, weights = self._gradient(group)
        except RuntimeError as error:
            if "numpy()" in str(error):
                raise TorchriskError(CUT_OFF) from error
            raise
        nodes = _nodes(costs)
        sources = {id(node.variable) for node in nodes if hasattr(node, "variable")}
        if sources & self._actions:
            raise TorchriskError(
                "its cost reads an agent's .action directly, which does not move while a game is "
                "learned or solved; use x for its own action and others for its rivals'"
            )
        if id(own) not in sources:
            raise TorchriskError(CUT_OFF)
        if not _same(costs.detach(), expected):
            raise TorchriskError(
                "forward gives different costs for the same arguments; take all randomness from "
                "xi, and call .eval() on a network with dropout"
            )
        group.has_custom_function = any(isinstance(node, FunctionCtx) for node in nodes)
        return pull_back(costs, weights, own)

    def _of_agents(self, members: list[int]) -> list[Group]:
        """One group, if these agents can share a call; or else the groups of their parts."""
        first = self._separately(members[0])
        if not self.batched or first.group.has_custom_function:
            return [self._separately(i).group for i in members]
        group = self._make(members, True, first.group.cast)
        try:
            if self._agrees(group):
                group.falls_back = True
                return [group]
            ways = group.stand_in.ways_to_split()
        except Split as split:
            ways = [split.keys]
        for keys in ways:
            parts = _partition(members, keys)
            if len(parts) > 1:
                return [found for part in parts for found in self._of_agents(part)]
        return [first.group]

    def _agrees(self, group: Group, most: int = _COMPARED) -> bool:
        try:
            with torch.no_grad(), no_warnings():
                results = [self._call(group, method) for method in self._methods(group)]
                if self.gradients:
                    own, costs, weights = self._gradient(group)
                    results.append(pull_back(costs, weights, own))
        except Exception:  # if mapping is not the cause, the agent's own call raises it again
            return False
        compared = (
            torch.linspace(0, len(group) - 1, min(len(group), most), device="cpu").long().tolist()
        )
        each = {k: self._separately(group.members[k]) for k in compared}
        group.in_place = any(alone.in_place for alone in each.values())
        return not group.stand_in.written and all(
            _same(together[:, k], own[:, 0])
            for k, alone in each.items()
            for together, own in zip(results, alone.results, strict=True)
        )


def _versions(*tensors: Tensor) -> list[int] | None:
    """Counters of the writes to each, where PyTorch offers them."""
    try:
        return [tensor._version for tensor in tensors]
    except (AttributeError, RuntimeError):
        return None


def _same(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or not b.numel():
        return a.shape == b.shape
    rounding = 1e4 * torch.finfo(a.dtype).eps * float(b.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(a, b, rtol=0, atol=rounding, equal_nan=True)
