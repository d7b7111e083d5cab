"""Checking each agent's cost, and finding which agents can share a call.

A shared call is kept only if it gives the costs of separate calls at two probe points.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk.engine.group import Group
from torchrisk.engine.standin import Split
from torchrisk.errors import TorchriskError, about
from torchrisk.model.agent import CUT_OFF, Agent, Method, cost
from torchrisk.model.game import Game
from torchrisk.noise.scenarios import Noise, Rows
from torchrisk.risk.stacked import kind

_COMPARED = 16  # members of a group whose shared call is compared with their own


def _noise_kind(noise: Noise) -> object:
    if isinstance(noise, Rows):
        return type(noise), noise.values.shape, getattr(noise, "probabilities", None) is None
    return None if noise is None else (type(noise), noise.batch_shape + noise.event_shape)


def _partition(members: Sequence[int], keys: Iterable[object]) -> list[list[int]]:
    parts: dict[object, list[int]] = {}
    for member, key in zip(members, keys, strict=True):
        parts.setdefault(key, []).append(member)
    return list(parts.values())


def _leaves(output: Tensor) -> set[int]:
    """The ids of the tensors that `output` was computed from."""
    seen, pending = set(), [output.grad_fn]
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            pending.extend(following for following, _ in node.next_functions)
    return {id(node.variable) for node in seen if hasattr(node, "variable")} | {id(output)}


@dataclass
class Grouping:
    game: Game
    points: Tensor  # [2, D]
    examples: Sequence[Tensor]  # [n, *event] for each agent
    methods: Sequence[Method]
    gradients: bool  # whether the costs must be differentiable and repeatable
    batched: bool

    def __post_init__(self) -> None:
        self.agents: list[Agent] = list(self.game.values())
        self._actions = {id(agent.action) for agent in self.agents}
        self._alone: dict[int, tuple[Group, list[Tensor], bool]] = {}

    def groups(self) -> list[Group]:
        keys = [
            (type(a), a.action.shape, kind(a.risk), _noise_kind(a.noise), xi.shape, xi.dtype)
            for a, xi in zip(self.agents, self.examples, strict=True)
        ]
        parts = _partition(range(len(keys)), keys)
        return [group for members in parts for group in self._settle(members)]

    def _make(self, members: Sequence[int], mapped: bool, cast: bool) -> Group:
        agents = [self.agents[i] for i in members]
        noisy = len(self.examples[members[0]]) > 1
        layout = self.game._layout
        return Group(layout, members, agents, self.points, mapped=mapped, cast=cast, noisy=noisy)

    def _call(self, group: Group, method: Method, own: Tensor | None = None) -> Tensor:
        xi = torch.stack([self.examples[i] for i in group.members])
        own = group.own(self.points) if own is None else own
        return group.call(method, own, self.points, torch.stack([xi, xi]))

    def _separately(self, i: int) -> tuple[Group, list[Tensor], bool]:
        """The agent in a group of its own, its results, and whether its tensors were cast."""
        if i not in self._alone:
            name = self.game._layout.names[i]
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

    def _check(self, i: int, cast: bool) -> tuple[Group, list[Tensor], bool]:
        group = self._make([i], False, cast)
        with torch.no_grad():
            results = [self._call(group, method) for method in self.methods]
        if self.gradients:
            with about(group.names[0]), torch.enable_grad():
                self._check_gradient(group, results[0])
        return group, results, cast

    def _check_gradient(self, group: Group, expected: Tensor) -> None:
        own = group.own(self.points).detach().requires_grad_()
        try:
            costs = self._call(group, cost, own)
        except RuntimeError as error:
            if "numpy()" in str(error):
                raise TorchriskError(CUT_OFF) from error
            raise
        sources = _leaves(costs)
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

    def _settle(self, members: list[int]) -> list[Group]:
        _, _, cast = self._separately(members[0])
        if not self.batched:
            return [self._separately(i)[0] for i in members]
        group = self._make(members, True, cast)
        try:
            if self._agrees(group):
                group.settled = True
                return [group]
            ways = group.stand_in.ways_to_split()
        except Split as split:
            ways = [split.keys]
        for keys in ways:
            parts = _partition(members, keys)
            if len(parts) > 1:
                return [found for part in parts for found in self._settle(part)]
        return [self._separately(members[0])[0]]

    def _agrees(self, group: Group) -> bool:
        try:
            with torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                results = [self._call(group, method) for method in self.methods]
        except Exception:  # if mapping is not the cause, the agent's own call raises it again
            return False
        compared = torch.linspace(0, len(group) - 1, min(len(group), _COMPARED)).long().tolist()
        return not group.stand_in.written and all(
            _same(together[:, k], alone[:, 0])
            for k in compared
            for together, alone in zip(results, self._separately(group.members[k])[1], strict=True)
        )


def _same(a: Tensor, b: Tensor) -> bool:
    rounding = 1e4 * torch.finfo(a.dtype).eps * float(b.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(a, b, rtol=0, atol=rounding, equal_nan=True)
