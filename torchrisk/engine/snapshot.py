"""A game as it is now: checked, with its actions as one flat vector and its agents in groups."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchrisk.actions.rules import require_pure
from torchrisk.engine.constants import Constants
from torchrisk.engine.costs import Costs
from torchrisk.engine.division import Division, Ranks
from torchrisk.engine.group import Group
from torchrisk.engine.grouping import Grouping, Role
from torchrisk.engine.processes import split_processes
from torchrisk.engine.sample import Sample
from torchrisk.engine.stepper import Stepper
from torchrisk.errors import TorchriskError, about, whole_number
from torchrisk.model.agent import NO_RECOURSE, has_limits
from torchrisk.model.game import (
    Game,
    check_entry,
    check_start,
    joint_action,
    layout_of,
    region_of,
    require_game,
)
from torchrisk.model.limits import CVaRCalls
from torchrisk.model.others import Profile
from torchrisk.model.population import template
from torchrisk.noise.sampling import Stream
from torchrisk.noise.scenarios import Rows
from torchrisk.noise.seeds import generator, private_randomness
from torchrisk.risk.base import describe
from torchrisk.risk.by_row import on_fixed_rows
from torchrisk.risk.nested import Nested
from torchrisk.risk.stacked import Measures
from torchrisk.tensors import assemble

_ALL = slice(None)


def resolve_dtype(dtype: Any) -> torch.dtype:
    known = {"float64": torch.float64, "float32": torch.float32}
    if dtype is None:
        return torch.float64
    if known.get(dtype, dtype) not in known.values():
        raise TorchriskError(f"dtype must be float64 or float32, got {dtype}")
    return known.get(dtype, dtype)


def resolve_device(device: Any) -> torch.device:
    """Probabilities are kept in float64 whatever the dtype is, so the device must have that."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise TorchriskError(
            f'device {device!r} cannot be used here: {reason:.160}; pass device="cpu"'
        ) from None
    return torch.device(device)


class Snapshot:
    """What an `Engine` knows of a game before it evaluates anything.

    Building it checks every cost, so that a mistake shows before a long run starts. `examples`
    gives a sample `[n, *event]` for each name, in place of one from its noise. When `solving`, the
    constraints' use of probabilities is checked too. A game with recourse must be evaluated
    `by_row`: each call then gets one sample, and that row's decisions.

    `game` has, in place of each `Process`, the noise that it draws from. Unless the engine is for
    `learning`, each call of a cost applies the transform, as in this `episode`.
    """

    def __init__(
        self,
        game: Game,
        *,
        dtype: Any = None,
        device: Any = None,
        roles: Sequence[Role] = (Role(),),
        batched: bool = True,
        solving: bool = False,
        examples: Sequence[Tensor | None] | None = None,
        by_row: bool = False,
        learning: bool = False,
        episode: int | None = None,
    ) -> None:
        require_game(game)
        for name, agent in game.items():
            with about(name):
                check_entry(agent)
                if isinstance(agent.action, nn.Module):
                    require_pure(agent.action)
        game, self._transforms = split_processes(game)
        if episode is not None and not any(self._transforms):
            raise TorchriskError("episode is for a game whose noise is a Process; leave it out")
        episode = None if episode is None else whole_number("episode", episode)
        if any(role.gradients for role in roles) and torch.is_inference_mode_enabled():
            raise TorchriskError(
                "autograd is needed here; call this outside torch.inference_mode()"
            )
        #: A context for calls of the costs. Only a cost without gradients may draw random numbers.
        self.randomness: Callable[[], Any] = (
            nullcontext if all(role.gradients for role in roles) else private_randomness
        )
        self.game, self.layout = game, layout_of(game)
        for name, structure in zip(game, self.layout.structures, strict=True):
            if self.layout.has_recourse and structure.has_recourse and not by_row:
                raise TorchriskError(f"agent {name!r}: {NO_RECOURSE}")
        start = joint_action(game)
        self.device = resolve_device(start.device if device is None else device)
        self.dtype = resolve_dtype(dtype)
        start = start.to(self.device).to(self.dtype)
        self.region = region_of(game, start)
        check_start(game, self.region, start)
        self.start = self.region.project(start)
        with self.randomness():
            #: Two feasible points and a few samples, at which the costs were checked.
            self.probes = torch.stack([self.start, self._nearby()])
            self._learning = learning
            self.examples = self._examples(examples or [None] * len(game), episode)
            if by_row:
                self.examples = [xi[:1] for xi in self.examples]
            in_costs = [
                None if learning or some is None else partial(some.of_rows, t=episode)
                for some in self._transforms
            ]
            given = game, self.probes, self.examples, self._transforms, in_costs
            self._groups, self._steppers = list[Group](), list[Stepper]()
            for role in roles:
                groups = Grouping(*given, role, batched, solving).groups()
                self._groups += groups
                self._steppers += [Stepper(g, role.gradients, self.probes) for g in groups]
        #: The relative rounding of costs: float32's where one is a float32 network inside.
        self.cost_eps = torch.finfo(
            self.dtype if all(g.cast for g in self._groups) else torch.float32
        ).eps
        #: A context for calls of users' functions that meet the same data again and again.
        self.constants = Constants()
        for group in self._groups if solving else ():
            group.constants = self.constants
        #: With recourse, those of the rows. The shared limits' calls of `cvar` then get them.
        self.probabilities = self.start.new_ones(1) if by_row else None
        self.shared_cvars = {"constraints": CVaRCalls(), "equalities": CVaRCalls()}
        self._of_all_ranks = self._groups
        self.division: Division | None = None
        self._note_kinds()

    def _note_kinds(self) -> None:
        groups = self._of_all_ranks
        self.has_own_limits = any(group.limits for group in groups)
        self.longest_delay = max(group.delay for group in groups)
        self.has_processes = any(self._transforms[g.positions[0]] for g in groups)
        #: Whether any agent's risk is a CVaR or a blend with one, and not the plain mean.
        self.has_tails = any(
            g.noisy and g.measures.is_cvar and np.min(g.measures.alpha) < 1 for g in groups
        )
        #: Whether any is another built-in measure.
        self.has_composites = any(g.noisy and g.measures.is_other_built_in for g in groups)

    def _examples(self, given: Sequence[Tensor | None], episode: int | None) -> list[Tensor]:
        drawn: dict[int, Tensor] = {}
        examples = []
        agents = zip(map(template, self.game.values()), self.layout.structures, given, strict=True)
        for k, (agent, structure, rows) in enumerate(agents):
            if rows is None and agent.noise is None:
                examples.append(self.start.new_zeros(1))
                continue
            if rows is None:
                if id(agent.noise) not in drawn:
                    drawn[id(agent.noise)] = Stream(agent.noise, ("probe",)).rows(0, 7).clone()
                rows = drawn[id(agent.noise)]
                if (transform := self._transforms[k]) is not None:
                    profile, t = Profile(self.layout, self.start), 1 if self._learning else episode
                    with about(self.layout.names[k]):
                        samples = transform.check(self.cast(rows), profile, t)
                    rows = samples if self._learning else rows
            # A size that no other dimension has, so that a broadcasting slip shows.
            taken = (
                *rows.shape[1:],
                *chain(*structure.tensor_shapes()),
                len(agent.noise) if has_limits(agent) and isinstance(agent.noise, Rows) else 0,
            )
            n = next(n for n in range(7, 99) if n not in taken)
            if len(rows) != n:
                rows = rows[torch.arange(n, device="cpu") % len(rows)]
            examples.append(self.cast(rows))
        return examples

    def _nearby(self) -> Tensor:
        size = self.region.magnitude(self.start)
        reach = torch.where(size > 0, size, 1).minimum(self.region.widths)
        shift = torch.rand(
            self.layout.size, generator=generator("probe"), dtype=torch.float64, device="cpu"
        )
        return self.region.toward(self.start, 0.2 * reach * (shift.to(reach) - 0.3))

    def cast(self, samples: Tensor) -> Tensor:
        """Samples on the device, in the working dtype unless they are integers."""
        return samples.to(self.device, self.dtype if samples.is_floating_point() else None)

    def _with_keys(self, keys: Sequence[int]) -> Self:
        part = copy.copy(self)
        part._groups = [self._groups[key] for key in keys]
        part._steppers = [self._steppers[key] for key in keys]
        return part

    def only(self, positions: Collection[int]) -> Self:
        """It evaluates just the names at these positions, which have their own roles.

        Its `Costs.key` count from 0, and its figures for all other agents are zero.
        """
        part = self._with_keys(
            [k for k, g in enumerate(self._groups) if g.positions[0] in positions]
        )
        part._of_all_ranks = [g for g in self._of_all_ranks if g.positions[0] in positions]
        part._note_kinds()
        return part

    @property
    def has_cvar_in_limits(self) -> bool:
        """Whether a limit was seen to call `cvar` over the rows, which gets their probabilities."""
        own = [group.limits.cvars for group in self._groups if group.limits]
        return any(any(calls.over_samples) for calls in (*own, *self.shared_cvars.values()))

    @property
    def is_divisible(self) -> bool:
        """Whether a population has several chunks."""
        return len({group.positions[0] for group in self._groups}) < len(self._groups)

    def divided(self, ranks: Ranks) -> Self:
        """It evaluates this rank's share of each population. `by_agent` and `by_entry` then wait
        for all ranks, and give each the figures of all agents.
        """
        division = Division.of(self._groups, ranks, self.start.new_empty(self.layout.count))
        part = self._with_keys(division.keys)
        part.division = division
        return part

    def in_step(self) -> AbstractContextManager[None]:
        """If the block raises on one rank, it raises on all, so that none waits for ever."""
        return nullcontext() if self.division is None else self.division.ranks.in_step()

    def of_all_ranks(self, values: Tensor, owners: Tensor | slice = _ALL) -> Tensor:
        """`[..., m]`, where each rank knows only its agents'. The m values have these owners."""
        return values if self.division is None else self.division.joined(values, owners)

    def agent_mask(self, on_this_rank: bool = False) -> Tensor:
        """`[N]`: whether it evaluates an agent."""
        found = torch.zeros(self.layout.count, dtype=torch.bool, device=self.device)
        for group in self._groups if on_this_rank else self._of_all_ranks:
            found[group.index] = True
        return found

    @property
    def group_count(self) -> int:
        return len(self._groups)

    def group(self, key: int) -> Group:
        """The agents with this `Costs.key`."""
        return self._groups[key]

    def noise_of(self, key: int) -> Any:
        """That of the first agent with this `Costs.key`. The others' is of the same kind."""
        return self._groups[key].noise

    def noises_of(self, key: int) -> list[Any]:
        return [agent.noise for agent in self._groups[key].templates]

    def has_table(self, key: int) -> bool:
        """Whether the noise of the agents with this `Costs.key` is a table of rows."""
        return self._groups[key].has_table

    def names_in(self, key: int) -> list[str]:
        """Those of the agents with this `Costs.key`, or the one of their population."""
        return self._groups[key].names

    def columns(self, key: int) -> np.ndarray:
        """`[agents, d]`: the entries of the agents with this `Costs.key`."""
        columns = self._groups[key].columns
        entries = np.r_[columns] if isinstance(columns, slice) else columns.cpu().numpy()
        return entries.reshape(len(self._groups[key]), -1)

    def readers(self, *ways: str) -> list[str]:
        """An agent of each kind that was seen to read its rivals in one of these ways."""
        return [group.names[0] for group in self._groups if group.reads.keys() & set(ways)]

    def labelled(self, g: int, values: Tensor, p: Tensor | None = None) -> Costs:
        """These values, as the costs of the agents with the `Costs.key` g."""
        group = self._groups[g]
        return Costs(values, p, group.index, group.members, group.measures, group.noisy, g)

    def by_agent(self, parts: Sequence[Tensor]) -> Tensor:
        """`[..., agents]`, made of each `Costs` of one evaluation in turn, to `[..., N]`."""
        indices = [group.index for group in self._groups]
        return self.of_all_ranks(assemble(parts, indices, self.layout.count))

    def by_name(self, by_key: Mapping[int, Tensor]) -> dict[str, Tensor]:
        """`[agents, m]` for some `Costs.key` to `[m]` by name, or to `[members, m]`."""
        chunks: dict[str, list[Tensor]] = {name: [] for name in self.layout.names}
        for key, group in ((key, self._groups[key]) for key in sorted(by_key)):
            parts = [by_key[key]] if group.population else by_key[key].unbind()
            for name, part in zip(group.names, parts, strict=True):
                chunks[name].append(part)
        return {name: torch.cat(parts) for name, parts in chunks.items() if parts}

    def by_entry(self, parts: Sequence[Tensor]) -> Tensor:
        """`[..., agents, d]` for each group to `[..., D]`."""
        columns = [group.columns for group in self._groups]
        values = assemble([part.flatten(-2) for part in parts], columns, self.layout.size)
        return self.of_all_ranks(values, self.region.owner)

    def require_measures(self, is_taken: Callable[[Measures], bool], cause: str) -> None:
        """Raise unless each agent's risk measure `is_taken`."""
        for group in self._groups:
            if not is_taken(group.measures):
                risk = describe(group.templates[0].risk)
                raise TorchriskError(
                    f"agent {group.names[0]!r}: its risk measure is {risk}, and {cause}"
                )

    def require_drawn_rows(self) -> None:
        """For a learner, whose samples are drawn one by one."""
        cause = (
            "that needs all rows of its scenarios at once, while a learner draws them; use solve"
        )
        self.require_measures(lambda measures: not measures.has_fixed_rows, cause)

    def require_cvar(self, who: str) -> None:
        """For a learner that rests on one VaR for each agent."""
        cause = f"{who} works with Mean, CVaR and MeanCVaR alone, since it follows one VaR"
        self.require_measures(lambda m: m.is_cvar, f"{cause}; use FirstOrder or Minibatch")

    def _own_probabilities(self) -> Iterator[tuple[int, str, int]]:
        """For each `cvar` that is given a probability for each row: a `Costs.key` with those rows,
        who gives them, and how many.
        """
        for key, group in enumerate(self._groups):
            for length in group.limits.cvars.own_lengths if group.limits else ():
                yield key, f"agent {group.names[0]!r}: its subject_to", length
        for what, cvars in self.shared_cvars.items():
            yield from ((0, what, length) for length in cvars.own_lengths)

    def has_own_probabilities(self, key: int | str) -> bool:
        """Whether the limits with this `Costs.key`, or the game's of this name, give any."""
        if isinstance(key, str):
            return bool(self.shared_cvars[key].own_lengths)
        limits = self._groups[key].limits
        return limits is not None and bool(limits.cvars.own_lengths)

    def require_rows_alike(self, who: str) -> None:
        """Raise if a limit or a measure holds something for each row, since `who` takes others.

        With recourse, the bootstrap keeps the rows and weighs them anew, which suits `Nested`.
        """
        keeps_rows = who == "bootstrap" and self.layout.has_recourse
        for group in self._groups:
            for _, measure in on_fixed_rows(group.templates[0].risk):
                if not (keeps_rows and isinstance(measure, Nested)):
                    raise TorchriskError(
                        f"agent {group.names[0]!r}: its {type(measure).__name__} has "
                        f"{measure._argument} for each row, and {who} takes other rows or "
                        "probabilities; solve the game again on other scenarios instead"
                    )
        for _, giver, _ in self._own_probabilities():
            raise TorchriskError(
                f"{giver} gives cvar a probability for each row of xi, and {who} takes other rows; "
                "compute them from xi instead"
            )

    def require_probabilities_fit(self, sample: Sample) -> None:
        """Raise unless such probabilities, and a measure's, are as many as the sample's rows."""
        for group, part in zip(self._groups, sample.parts, strict=True):
            with about(group.names[0]):
                for _, measure in on_fixed_rows(group.templates[0].risk):
                    measure._require_rows(part.xi.shape[2])
        for key, giver, length in self._own_probabilities():
            if length != (rows := sample.parts[key].xi.shape[2]):
                raise TorchriskError(
                    f"{giver} gives cvar {length} probabilities, and xi has {rows} rows"
                )
