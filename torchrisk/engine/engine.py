"""A game prepared for evaluation in many trials at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine.group import Method, cost
from torchrisk.engine.grouping import Grouping
from torchrisk.engine.program import JointProgram
from torchrisk.engine.tracing import traced
from torchrisk.errors import TorchriskError, about
from torchrisk.memory import keep_heap
from torchrisk.model.agent import check_parts
from torchrisk.model.game import Game, check_inside, joint_action, region_of
from torchrisk.noise.sampling import Stream, generator, private_randomness
from torchrisk.tensors import assemble


class Estimate(NamedTuple):
    """What the agents made of one episode."""

    gradient: Tensor  # [trials, D]
    risk: Tensor  # [trials, N]
    var: Tensor  # [trials, N]
    costs: Sequence[Tensor]  # [trials, agents, n] for each group


def resolve_dtype(dtype: Any) -> torch.dtype:
    known = {"float64": torch.float64, "float32": torch.float32}
    if dtype is None:
        return torch.float64
    if known.get(dtype, dtype) not in known.values():
        raise TorchriskError(f"dtype must be float64 or float32, got {dtype}")
    return known.get(dtype, dtype)


def resolve_device(device: Any) -> torch.device:
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise TorchriskError(f"device {device!r} cannot be used here: {reason:.160}") from None
    return torch.device(device)


class Batch:
    """A snapshot of a game, with its actions as one flat vector and its agents in groups.

    Building it checks every cost, so that a mistake shows before a long run starts. `examples`
    gives a sample `[n, *event]` for each agent, in place of one from its noise.
    """

    def __init__(
        self,
        game: Game,
        *,
        dtype: Any = None,
        device: Any = None,
        gradients: bool = True,
        methods: Sequence[Method] = (cost,),
        batched: bool = True,
        examples: Sequence[Tensor | None] | None = None,
    ) -> None:
        if not isinstance(game, Game):
            raise TorchriskError(f"expected a torchrisk.Game, got {type(game).__name__}")
        for name, agent in game.items():
            with about(name):
                check_parts(agent)
        if gradients and torch.is_inference_mode_enabled():
            raise TorchriskError(
                "autograd is needed here; call this outside torch.inference_mode()"
            )
        keep_heap()
        self.game, self.layout = game, game._layout
        start = joint_action(game)
        self.device = start.device if device is None else resolve_device(device)
        self.dtype = resolve_dtype(dtype)
        start = start.to(self.device, self.dtype)
        self.region = region_of(game, start)
        check_inside(game, self.region, start, "start")
        self.start = self.region.project(start)
        with private_randomness():
            #: Two feasible points and a few samples, at which the costs were checked.
            self.probes = torch.stack([self.start, self._nearby()])
            self.examples = self._examples(examples or [None] * len(game))
            grouping = Grouping(game, self.probes, self.examples, methods, gradients, batched)
            self.groups = grouping.groups()
        self._gradients = gradients
        self._programs: dict[tuple, JointProgram] = {}

    def cast(self, samples: Tensor) -> Tensor:
        """Samples on the device, in the working dtype unless they are integers."""
        return samples.to(self.device, self.dtype if samples.is_floating_point() else None)

    def _examples(self, given: Sequence[Tensor | None]) -> list[Tensor]:
        drawn: dict[int, Tensor] = {}
        examples = []
        for agent, rows in zip(self.game.values(), given, strict=True):
            if rows is None and agent.noise is None:
                examples.append(self.start.new_zeros(1))
                continue
            if rows is None:
                if id(agent.noise) not in drawn:
                    drawn[id(agent.noise)] = Stream(agent.noise, ("probe",)).rows(0, 7).clone()
                rows = drawn[id(agent.noise)]
            # A size that no other dimension has, so that a broadcasting slip shows.
            n = next(n for n in range(7, 99) if n not in (*rows.shape[1:], *agent.action.shape))
            examples.append(
                self.cast(rows if len(rows) == n else rows[torch.arange(n) % len(rows)])
            )
        return examples

    def _nearby(self) -> Tensor:
        size = self.region.magnitude(self.start)
        reach = torch.where(size > 0, size, 1).minimum(self.region.widths)
        shift = torch.rand(self.layout.size, generator=generator("probe"), dtype=torch.float64)
        return self.region.project(self.start + 0.2 * reach * (shift.to(reach) - 0.3))

    def require_cvar(self, who: str) -> None:
        """Raise if an agent has a risk measure of the user's own."""
        for group in self.groups:
            if group.measures.custom:
                raise TorchriskError(
                    f"agent {group.names[0]!r}: {who} works with CVaR and MeanCVaR, and its risk "
                    f"measure is {type(group.agents[0].risk).__name__}; use FirstOrder"
                )

    def by_agent(self, parts: Sequence[Tensor]) -> Tensor:
        """`[..., agents]` for each group to `[..., N]`."""
        return assemble(parts, [group.index for group in self.groups], len(self.layout.names))

    def by_entry(self, parts: Sequence[Tensor]) -> Tensor:
        """`[..., agents, d]` for each group to `[..., D]`."""
        columns = [group.columns for group in self.groups]
        return assemble([part.flatten(-2) for part in parts], columns, self.layout.size)

    def begin(self, g: int, x: Tensor, xi: Tensor) -> Any:
        """Start a `Program` of group `g` at the joint actions `x`, `[trials, D]`."""
        key = g, x.shape[0], xi.shape[:2]
        if key not in self._programs:
            self._programs[key] = traced(self.groups[g], x, xi, self._gradients)
        return self._programs[key](x, xi)

    def combine(self, parts: Sequence[Sequence[Tensor]]) -> Estimate:
        """The estimate from each group's gradient, risk, VaR and costs."""
        gradient, risk, var, costs = zip(*parts, strict=True)
        if len(parts) == 1:
            return Estimate(gradient[0].flatten(1), risk[0], var[0], costs)
        return Estimate(self.by_entry(gradient), self.by_agent(risk), self.by_agent(var), costs)

    def estimate(self, x: Tensor, samples: Sequence[Tensor]) -> Estimate:
        """Each agent's risk and VaR-masked gradient at `x`, on each group's samples."""
        parts = []
        for g, (group, xi) in enumerate(zip(self.groups, samples, strict=True)):
            run = self.begin(g, x, xi)
            costs = next(run)
            try:
                risk, var, weights = group.measures(costs, growing=True)
            except TorchriskError:
                with about(group.names[group.measures.culprit(costs)]):
                    raise
            parts.append((run.send(weights), risk, var, costs))
        return self.combine(parts)
