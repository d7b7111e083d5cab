"""A game prepared for evaluation at many points, or in many trials, at once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine.costs import Costs, Estimate
from torchrisk.engine.derivatives import jacobian_rows, pull_back
from torchrisk.engine.grouping import Grouping
from torchrisk.engine.program import eager
from torchrisk.engine.sample import Sample
from torchrisk.engine.stepper import Stepper
from torchrisk.errors import TorchriskError, about
from torchrisk.memory import keep_heap
from torchrisk.model.agent import Method, check_parts, cost, true_var
from torchrisk.model.game import Game, check_inside, joint_action, region_of
from torchrisk.noise.sampling import Stream
from torchrisk.noise.seeds import generator, private_randomness
from torchrisk.risk.stacked import Weighed
from torchrisk.tensors import assemble

#: Reduces costs to weights on them, `[points, agents, n]`, and any figures `[points, agents]`.
Rule = Callable[[Costs], Sequence[Tensor]]
#: What a method is given after `xi`, `[agents, ...]`, by `Costs.key`.
Extras = Mapping[int, Tensor]

_CALL = 128  # the work that is charged for a call of its own, so that none is made without end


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


class Engine:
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
            self._groups = grouping.groups()
        #: The relative rounding of costs: float32's where one is a float32 network inside.
        self.cost_eps = torch.finfo(
            self.dtype if all(g.cast for g in self._groups) else torch.float32
        ).eps
        self.has_custom_risk = any(group.measures.custom for group in self._groups)
        self._steppers = [Stepper(group, gradients, self.probes) for group in self._groups]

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
        for group in self._groups:
            if group.measures.custom:
                raise TorchriskError(
                    f"agent {group.names[0]!r}: {who} works with CVaR and MeanCVaR, and its risk "
                    f"measure is {type(group.agents[0].risk).__name__}; use FirstOrder"
                )

    def by_agent(self, parts: Sequence[Tensor]) -> Tensor:
        """`[..., agents]`, made of each `Costs` of one evaluation in turn, to `[..., N]`."""
        return assemble(parts, [group.index for group in self._groups], len(self.layout.names))

    def _by_entry(self, parts: Sequence[Tensor]) -> Tensor:
        """`[..., agents, d]` for each group to `[..., D]`."""
        columns = [group.columns for group in self._groups]
        return assemble([part.flatten(-2) for part in parts], columns, self.layout.size)

    def _costs(self, g: int, values: Tensor, p: Tensor | None = None) -> Costs:
        group = self._groups[g]
        return Costs(values, p, group.index, group.members, group.measures, group.noisy, g)

    def points_for(self, sample: Sample, numbers: int) -> int:
        """At how many points the costs can be had for the work of so many numbers; at least 1."""
        work = 0
        for group, (xi, _) in zip(self._groups, sample.parts, strict=True):
            work += len(group) * (xi.shape[2] * group.size + (0 if group.mapped else _CALL))
        return max(numbers // work, 1)

    def costs(self, own: Tensor, joint: Tensor, sample: Sample) -> Iterator[Costs]:
        """When each agent plays its part of `own` and its rivals `joint`, `[points, D]` each."""
        for g, (group, (xi, p)) in enumerate(zip(self._groups, sample.parts, strict=True)):
            with torch.no_grad():
                values = group.call(cost, group.own(own), joint, xi)
            yield self._costs(g, values, p)

    def _graph(
        self, g: int, own: Tensor, joint: Tensor, sample: Sample, method: Method, extras: Extras
    ) -> tuple[Tensor, Costs]:
        """The group's own actions as a leaf, and its costs in autograd's graph."""
        group, (xi, p) = self._groups[g], sample.parts[g]
        leaf = group.own(own).detach().requires_grad_()
        with torch.enable_grad():
            values = group.call(method, leaf, joint, xi, *([extras[g]] if g in extras else []))
        return leaf, self._costs(g, values, p)

    def inspect(self, method: Method, own: Tensor, joint: Tensor, sample: Sample) -> Extras:
        """What `method` returns for each agent, while autograd records. The point is `[D]`."""
        keys = range(len(self._groups))
        return {
            g: self._graph(g, own[None], joint[None], sample, method, {})[1][0][0] for g in keys
        }

    def gradient(
        self,
        rule: Rule,
        own: Tensor,
        joint: Tensor,
        sample: Sample,
        method: Method = cost,
        extras: Extras | None = None,
    ) -> tuple[Tensor, ...]:
        """`sum_k w_k grad J_k` as `[points, D]`, and then the rule's figures as `[points, N]`."""
        slopes, figures = [], []
        for g in range(len(self._groups)):
            leaf, costs = self._graph(g, own, joint, sample, method, extras or {})
            weights, *rest = rule(costs._replace(values=costs.values.detach()))
            slopes.append(pull_back(costs.values, weights, leaf))
            figures.append(rest)
        return self._by_entry(slopes), *map(self.by_agent, zip(*figures, strict=True))

    @torch.enable_grad()
    def jacobian(
        self,
        risk: Callable[[Costs], Tensor],
        own: Tensor,
        joint: Tensor,
        sample: Sample,
        method: Method = cost,
        extras: Extras | None = None,
    ) -> Tensor:
        """`[D, D]`: the derivative of each agent's gradient of `risk`, which sums over agents.

        The rivals move too if `joint` requires a gradient. Each agent has its own copy of their
        actions, so one backward pass gives a row for every agent of a group.
        """
        matrix, entries = own.new_zeros(len(own), len(own)), torch.arange(len(own)).to(own.device)
        for g, group in enumerate(self._groups):
            copies = joint[None]
            if joint.requires_grad:
                copies = joint.detach().repeat(1, len(group), 1).requires_grad_()
            leaf, costs = self._graph(g, own[None], copies, sample, method, extras or {})
            (gradient,) = torch.autograd.grad(risk(costs), leaf, create_graph=True)
            seeds = torch.eye(group.size).to(own)[:, None, None].expand(-1, *leaf.shape)
            inputs = [leaf, copies] if joint.requires_grad else [leaf]
            work = len(group) * sample.parts[g].xi[0, 0].numel() + copies.numel()
            found = [d[:, 0].transpose(0, 1) for d in jacobian_rows(gradient, inputs, seeds, work)]
            mine = entries[group.columns].reshape(len(group), group.size)
            if joint.requires_grad:
                matrix[mine.flatten()] = found[1].flatten(0, 1)
            matrix[mine[:, :, None], mine[:, None, :]] = found[0]
        return matrix

    def steepest(self, x: Tensor, sample: Sample) -> Tensor:
        """`[N]`: the longest gradient of one cost at `x`, among extreme samples and some others."""
        parts = []
        for group, part in zip(self._groups, sample.parts, strict=True):
            flat = part.xi[0].reshape(*part.xi.shape[1:3], -1).double()
            rows = torch.cat([flat.argmax(1), flat.argmin(1), flat.norm(dim=2).argmax(1, True)], 1)
            some = torch.arange(min(flat.shape[1], 256 if group.mapped else 16)).to(rows)
            # Each sample is a trial of its own, so one backward pass gives all their gradients.
            xi = part.take(torch.cat([rows, some.expand(len(rows), -1)], 1)).xi.transpose(0, 2)
            joint = x.expand(len(xi), -1)
            run = eager(group)(group.own(joint), joint, xi)
            lengths = run.send(torch.ones_like(next(run))).norm(dim=-1)
            parts.append(lengths.nan_to_num(torch.inf, torch.inf).amax(0))
        return self.by_agent(parts)

    def true_vars(self, x: Tensor, rows: Sequence[Tensor]) -> Tensor:
        """`[trials, N]`: each agent's `true_var` at `x`, given `rows` of a `History`."""
        with torch.no_grad():
            pairs = zip(self._groups, rows, strict=True)
            found = [group.call(true_var, group.own(x), x, xi[:, :, :1]) for group, xi in pairs]
        return self.by_agent([part[..., 0] for part in found])

    def estimate(
        self, x: Tensor, rows: Sequence[Tensor], rule: Callable[[Costs], Weighed] | None = None
    ) -> Estimate:
        """Each agent's risk and VaR-masked gradient at `x`, on `rows` of a `History`.

        `rule` weighs the costs, in place of the agents' own risk measures.
        """
        parts, rule = list[tuple](), rule or self._weigh

        def weigh(values: Tensor) -> tuple:
            costs = self._costs(len(parts), values)
            return costs, *rule(costs)

        for stepper, xi in zip(self._steppers, rows, strict=True):
            slope, (costs, risk, var, _) = stepper(x, xi, weigh)
            parts.append((slope, risk, var, costs))
        gradient, risks, vars_, seen = zip(*parts, strict=True)
        if len(parts) == 1:
            return Estimate(gradient[0].flatten(1), risks[0], vars_[0], seen)
        return Estimate(self._by_entry(gradient), self.by_agent(risks), self.by_agent(vars_), seen)

    def audit(self) -> bool:
        """Whether the latest estimate is the agents' own code's. If not, take a slower path."""
        return not [s.slow_down() for s in self._steppers if not s.agrees()]

    def slow_down(self) -> bool:
        """After an error: take a slower path for the next estimate, if there is one."""
        return sum(stepper.slow_down() for stepper in self._steppers) > 0

    def _weigh(self, costs: Costs) -> Weighed:
        try:
            return costs.measures(costs.values, growing=True)
        except TorchriskError:
            with about(self.layout.names[costs.members[costs.measures.culprit(costs.values)]]):
                raise
