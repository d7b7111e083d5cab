"""The one loop that drives every learner, and reports to observers."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchrisk.engine import Costs, Drawn, Engine, Transformed
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.drift import has_drifting_noise
from torchrisk.learning.gains import can_still_gain
from torchrisk.learning.metrics import Functions, Metrics
from torchrisk.learning.player import Player
from torchrisk.learning.recording import Recording, default_stride
from torchrisk.learning.run import Trace
from torchrisk.learning.settling import LEAST_POINTS
from torchrisk.learning.state import State
from torchrisk.learning.team import Team
from torchrisk.memory import require
from torchrisk.model.population import template
from torchrisk.noise.scenarios import Replay

T = TypeVar("T")

_REPORT_SECONDS = 0.25
_STRETCH_NUMBERS = 1 << 21  # the most that a stretch of episodes holds before it is reported


class Observer:
    """Hears from the loop on rank 0, a few times a second. Between calls it costs nothing."""

    #: Episodes between the calls that it must get, if it needs any at fixed episodes.
    every: int | None = None

    def needs_state(self, loop: "Loop") -> bool:
        """Whether its next call reads `loop.state`."""
        return False

    def update(self, loop: "Loop") -> None:
        """`loop.episode` episodes are done."""

    def close(self, loop: "Loop") -> None:
        """The loop has ended, for whatever reason. What it holds is whole up to `loop.episode`."""


class _Stretch(NamedTuple):
    """One rank's report on consecutive episodes."""

    episode: int
    trace: Trace
    state: State
    seconds: float


class Loop:
    def __init__(
        self,
        engine: Engine,
        learner: Algorithm,
        *,
        episodes: int,
        trials: int,
        seed: int,
        sampling: str,
        record_every: int | None = None,
        awake: float | Mapping[str, float] = 1.0,
        metrics: Functions | None = None,
        team: Team | None = None,
    ) -> None:
        self.engine, self.learner, self.team = engine, learner, team or Team()
        self.episodes = episodes = whole_number("episodes", episodes)
        self.trials = whole_number("trials", trials)
        seed = whole_number("seed", seed, 0)
        self._require_replays()
        self.metrics = Metrics(engine, metrics) if metrics else None
        #: With more ranks than trials, each rank plays all trials for its share of any populations.
        self._is_divided = self.team.size > trials and engine.is_divisible
        self._my_trials = range(trials) if self._is_divided else self.team.share(trials)
        engine = engine.divided(self.team) if self._is_divided else engine
        # A rank without trials plays trial 0 and reports none of it.
        played = self._my_trials or range(1)
        context = Context(engine, played, seed)
        self.prices, self.own_multipliers = context.prices, context.own_multipliers
        self.rules = context.rules
        limits = sum(map(len, context.multipliers))
        outputs = sum(rule["size"] for rule in self.rules.described)
        # The actions and the rules' outputs; three curves an agent, two a limit, and two errors.
        a_trial = engine.layout.size + outputs + 3 * engine.layout.count + 2 * limits + 2
        self._numbers_a_point = trials * a_trial
        stride = (
            default_stride(episodes, self._numbers_a_point)
            if record_every is None
            else record_every
        )
        self.recording = Recording(self.episodes, whole_number("record_every", stride))
        self.team.each(lambda: self._check_memory(learner.parts(context), seed, sampling))
        for its_learner, its_context in learner.parts(context):
            drawn = its_context.history = Drawn(
                its_context.engine, played, seed, sampling, its_learner.block
            )
            if its_context.engine.has_processes:
                its_context.history = Transformed(drawn, len(played), its_learner.samples)
        self._player = Player(context, learner, awake)
        learner.require_episodes(context, episodes)
        self.start = learner.answer(self._player.state)[0]
        self._output_start = self.rules.outputs(self.start) if self.rules else None
        #: The reference for the errors, `[D]`. If it moves, that of the latest episode.
        self.equilibrium: Tensor | None = None
        self.moving_equilibrium: Callable[[int], Tensor] | None = None
        #: `[trials]`: the sum of the squared distances from it, over the episodes so far.
        self._squared_errors = self.start.new_zeros(len(played))
        #: As of `episode`: all trials' state, and the costs that rank 0's trials saw last.
        self.episode = 0
        self.state: State = {}
        #: Whether `state` is whole. If the ranks divide the agents, it is only when asked for.
        self.has_whole_state = True
        self.costs: Sequence[Costs] = []
        #: What the verdict needs besides the curves. It is computed only when the run has finished.
        self._diagnostics: dict[str, Any] = {"is_unfinished": True}

    def _require_replays(self) -> None:
        entries = list(self.engine.game.items())
        for learner, positions in self.learner.assignments(len(entries)):
            for name, entry in (entries[k] for k in positions):
                noise, needed = template(entry).noise, self.episodes * learner.samples
                if isinstance(noise, Replay) and len(noise) < needed:
                    raise TorchriskError(
                        f"agent {name!r}: its Replay has {len(noise)} rows, and {self.episodes} "
                        f"episodes need {needed}; run fewer, or use Scenarios to resample"
                    )

    def _check_memory(
        self, parts: Sequence[tuple[Algorithm, Context]], seed: int, sampling: str
    ) -> None:
        engine, trials = self.engine, max(len(self._my_trials), 1)
        number = engine.start.element_size()
        needed = number * self._numbers_a_point * (self.episodes // self.recording.stride + 1)
        require(needed, engine.device, "the record of this run", "raise record_every")
        if delay := engine.longest_delay:
            needed += 3 * number * trials * engine.layout.size * delay
            require(needed, engine.device, f"a delay of {delay:,}", "use fewer trials")
        for learner, context in parts:
            rows, agents = learner.rows_held(self.episodes), context.history.count
            rows = max(rows, learner.limit_rows(self.episodes) if self.own_multipliers else 0)
            one_trial = Drawn(context.engine, range(1), seed, sampling, learner.block)
            # The samples, twice while they grow, and about six tensors of costs in a step.
            needed += 2 * (rows + one_trial.block) * one_trial.bytes_a_row(trials)
            needed += 6 * rows * trials * agents * number
            require(
                needed,
                engine.device,
                f"holding {rows:,} samples each for {agents:,} agents in {trials:,} trials",
                "use the Streaming learner, a short window, or fewer trials",
            )

    def is_whole(self) -> bool:
        """Whether there are results, and the record and the state end at the same episode."""
        return self.recording.steps[-1:] == [self.episode]

    def record(self) -> dict[str, Any]:
        """The results so far, as flat tensors."""
        record: dict[str, Any] = {
            "steps": list(self.recording.steps),
            "trace": self.recording.trace(),
            "start": self.start,
            "equilibrium": self.equilibrium,
            "move": self.state.get("move"),
            "averaging_by_name": self.learner.averaging_by_name(self._player.context, self.state),
            "flaw": self._player.flaw,
            **self._diagnostics,
        }
        if self.metrics is not None:
            record["metrics"] = self.metrics.tags
        if self.own_multipliers is not None:
            record["own_limits"] = self.own_multipliers.limits.labels
        if self.rules:
            record["rules"], record["output_start"] = self.rules.described, self._output_start
            record["output_move"] = self.state.get("output_move")
        return record

    def restore(self, record: dict[str, Any], state: State) -> None:
        """Go on from a stored `record` and `state`."""
        device, mine = self.engine.device, self._my_trials or range(1)
        self.recording.extend(
            record["steps"], {k: v.to(device) for k, v in record["trace"].items()}
        )
        self.state = {key: value.to(device) for key, value in state.items()}
        self._player.state = {k: v[mine.start : mine.stop] for k, v in self.state.items()}
        if self._is_divided:
            on_this_rank = self._player.engine.agent_mask(on_this_rank=True)
            for key, value in self._player.state.items():
                if (holders := self._player.holders(key)) is not None:
                    self._player.state[key] = value[:, on_this_rank[holders]]
            self.state = dict(self._player.state)
            self.has_whole_state = False
        self._squared_errors = self._player.state.pop("squares")
        self._player.state.pop("move", None)  # format 1 has none
        self._player.state.pop("output_move", None)
        self._player.flaw = record.get("flaw")
        if self.moving_equilibrium is not None:
            self.equilibrium = record["equilibrium"].to(device)
        self.episode = self._player.episode = record["steps"][-1]

    def run(self, observers: Sequence[Observer] = ()) -> None:
        """Play to the last episode. Ranks other than 0 pass no observers."""
        periods = self.team.lead(lambda: [o.every for o in observers if o.every])
        length = 1

        def update() -> None:
            for observer in observers:
                observer.update(self)

        def close() -> None:
            for observer in observers:
                observer.close(self)

        def needs_state() -> bool:
            return any(observer.needs_state(self) for observer in observers)

        try:
            with self.engine.randomness():
                while self.episode < self.episodes:
                    stops = [(self.episode // period + 1) * period for period in periods]
                    stop = min(self.episode + length, self.episodes, *stops)
                    seconds = self._advance(stop)
                    if self.episode in (1, self.episodes):
                        self._check_gradients()
                    if self._is_divided and self.team.lead(needs_state):
                        self._gather_state()
                    self.team.lead(update)
                    longest = max(_STRETCH_NUMBERS // self._numbers_a_point, 8)
                    length = max(1, min(4 * length, longest, int(_REPORT_SECONDS / seconds)))
                self._diagnostics = self._once(self._examine)
        except BaseException:
            for observer in observers:
                with suppress(TorchriskError):  # the first failure is the one to report
                    observer.close(self)
            raise
        self.team.lead(close)

    def _once(self, work: Callable[[], T]) -> T:
        """By rank 0; or if the ranks divide the agents, by all together."""
        if not self._is_divided:
            return self.team.lead(work)

        def together() -> T:
            with self.team.in_step():
                return work()

        return self.team.each(together)

    def _gather_state(self) -> None:
        """The ranks' parts of the state, each in the places of the agents that it reports."""
        player, division = self._player, self._player.engine.division
        assert division is not None
        on_this_rank, state = player.engine.agent_mask(on_this_rank=True), dict(self.state)
        for key, mine in sorted(self.state.items()):
            if (holders := player.holders(key)) is not None:
                whole = mine.new_zeros(len(mine), int(holders.sum()), *mine.shape[2:])
                whole[:, on_this_rank[holders]] = mine
                whole[:, ~division.reports[holders]] = 0
                state[key] = self.team.total(whole)
        self.state, self.has_whole_state = state, True

    def _check_gradients(self) -> None:
        """Around the start, so that a long run is not wasted, and then around the answer."""
        x = self.start if self.episode == 1 else self.learner.answer(self.state)[0]
        self._player.flaw = self._once(lambda: self._player.check_gradients(x))

    def _examine(self) -> dict[str, Any]:
        if len(self.recording.steps) < LEAST_POINTS:
            return {}
        player, x = self._player, self.learner.answer(self.state)
        return {
            "can_gain": can_still_gain(player.context, self.learner, self.state, self.episode),
            "noise_drifts": any(
                has_drifting_noise(its_context.engine, learner.samples, x[0], self.episode)
                for learner, its_context in player.parts
            ),
            "delay": self.engine.longest_delay,
            "awake": player.asynchrony.least_awake,
            "is_fixed": [bool(v.all()) for v in self.engine.layout.split(player.is_fixed).values()],
            "has_gradients": all(
                learner.gradients or not learner.moves for learner, _ in player.parts
            ),
        }

    def _advance(self, stop: int) -> float:
        """Play up to episode `stop`, and take in all reports. Returns seconds an episode."""
        first, failures = self.episode + 1, []

        def play() -> _Stretch:
            began = time.perf_counter()
            rows, failure = self._player.play(stop)
            self.costs = self._player.costs
            if failure is not None:
                # Alone, the episodes before a failure are kept. Ranks would disagree on them.
                if self.team.size > 1 or not rows:
                    raise failure
                failures.append(failure)
            trace = self._trace(rows, first)
            state = self._player.state
            state = state | {
                "squares": self._squared_errors,
                "move": state["x"] - self._player.previous,
            }
            if self.rules:
                ends = self.rules.outputs(torch.stack([state["x"], self._player.previous]))
                state["output_move"] = ends[0] - ends[1]
            count = len(self._my_trials)
            trace, state = ({k: v[:count] for k, v in part.items()} for part in (trace, state))
            return _Stretch(self._player.episode, trace, state, time.perf_counter() - began)

        if self._is_divided:  # then all have the same report, and only need to agree on the time
            reports = [self.team.each(play)]
            seconds = self.team.gather(lambda: reports[0].seconds)
        else:
            reports = self.team.gather(play)
            seconds = [report.seconds for report in reports]
        episode, device = reports[0].episode, self.engine.device

        def joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
            if len(parts) == 1:
                return dict(parts[0])
            return {k: torch.cat([part[k].to(device) for part in parts]) for k in parts[0]}

        state = joined([report.state for report in reports])
        steps = self.recording.among(range(first, episode + 1))
        trace = joined([report.trace for report in reports])
        if self.moving_equilibrium is not None:
            trace["equilibrium"] = trace["equilibrium"][:1]  # it is the same for all trials
            self.equilibrium = trace["equilibrium"][0, -1].clone()
        self.recording.extend(steps, trace)
        self.state, self.episode, self.has_whole_state = state, episode, not self._is_divided
        if failures:
            raise failures[0]
        return max(1e-9, *seconds) / (episode + 1 - first)

    def _trace(self, rows: Sequence[Trace], first: int) -> Trace:
        """Of the episodes from `first` on, those that are recorded."""
        places = [t - first for t in self.recording.among(range(first, first + len(rows)))]
        trace = {kind: torch.stack([rows[k][kind] for k in places], 1) for kind in rows[0]}
        action = trace["action"]
        trace["grad_norm"] = self.engine.region.norm(trace.pop("gradient"))
        if self.prices is not None:
            trace |= self.prices.trace(action, trace.pop("prices"))
        if self.rules:
            trace["output"] = self.rules.outputs(action)
        if self.metrics is not None:
            trace["metric"] = self.metrics(action)
        if (reference := self.equilibrium) is not None:
            if (at := self.moving_equilibrium) is not None:
                reference = torch.stack([at(t) for t in range(first, first + len(rows))])
                trace["equilibrium"] = reference[None, places]
            every = torch.stack([row["action"] for row in rows], 1)
            squares = (every - reference).square().sum(-1)
            trace["distance"] = squares.sqrt()[:, places]
            # Summed in order and in float64, so that where a stretch ends changes no digit.
            sums = torch.cat([self._squared_errors[:, None].double(), squares.double()], 1).cumsum(
                1
            )
            sums = sums[:, 1:]
            self._squared_errors = sums[:, -1]
            counts = torch.arange(first, first + len(rows), device=sums.device)
            trace["time_averaged"] = (sums / counts).to(action.dtype)[:, places]
        return trace
