"""The one loop that drives every learner, and reports to observers."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Costs, Drawn, Engine
from torchrisk.errors import TorchriskError, about, whole_number
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.drift import has_drifting_noise
from torchrisk.learning.gains import excess_gains
from torchrisk.learning.player import Player
from torchrisk.learning.recording import Recording, default_stride
from torchrisk.learning.run import Trace
from torchrisk.learning.settling import LEAST_POINTS
from torchrisk.learning.state import State
from torchrisk.learning.team import Team
from torchrisk.memory import require
from torchrisk.model.population import template
from torchrisk.noise.scenarios import Replay

_REPORT_SECONDS = 0.25
_STRETCH_NUMBERS = 1 << 21  # the most that a stretch of episodes holds before it is reported


class Observer:
    """Hears from the loop on rank 0, a few times a second. Between calls it costs nothing."""

    #: Episodes between the calls that it must get, if it needs any at fixed episodes.
    every: int | None = None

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
        team: Team | None = None,
    ) -> None:
        self.engine, self.learner, self.team = engine, learner, team or Team()
        self.episodes = episodes = whole_number("episodes", episodes)
        self.trials = whole_number("trials", trials)
        seed = whole_number("seed", seed, 0)
        for name, entry in engine.game.items():
            agent = template(entry)
            if isinstance(agent.noise, Replay) and len(agent.noise) < episodes * learner.samples:
                with about(name):
                    raise TorchriskError(
                        f"its Replay has {len(agent.noise)} rows, and {episodes} episodes need "
                        f"{episodes * learner.samples}; run fewer, or use Scenarios to resample"
                    )
        self._mine = self.team.share(trials)
        # A rank without trials plays trial 0 and reports none of it.
        played = self._mine or range(1)
        context = Context(
            engine, Drawn(engine, range(1), seed, sampling, learner.block), played, seed
        )
        self.prices, self.own = context.prices, context.own
        self.rules = context.rules
        limits = sum(map(len, context.multipliers))
        outputs = sum(rule["size"] for rule in self.rules.described)
        self._width = trials * (
            engine.layout.size + outputs + 3 * engine.layout.count + 2 * limits + 2
        )
        stride = default_stride(episodes, self._width) if record_every is None else record_every
        self.recording = Recording(self.episodes, whole_number("record_every", stride))
        self._check_memory(context.history)  # type: ignore[arg-type]
        context.history = Drawn(engine, played, seed, sampling, learner.block)
        self._player = Player(context, learner)
        learner.require_episodes(context, episodes)
        self.start = learner.answer(self._player.state)[0]
        self._output_start = self.rules.outputs(self.start) if self.rules else None
        self.equilibrium: Tensor | None = None
        self._squares = self.start.new_zeros(len(played))
        #: As of `episode`: all trials' state, and the costs that rank 0's trials saw last.
        self.episode = 0
        self.state: State = {}
        self.costs: Sequence[Costs] = []
        #: After the last episode, `[trials, names]`: whether those agents could still gain much.
        self._can_gain: Tensor | None = None

    def _check_memory(self, one_trial: Drawn) -> None:
        engine, rows = self.engine, self.learner.rows_held(self.episodes)
        rows = max(rows, self.learner.limit_rows(self.episodes) if self.own else 0)
        number, trials = engine.start.element_size(), max(len(self._mine), 1)
        agents = engine.layout.count
        record = number * self._width * (self.episodes // self.recording.stride + 1)
        require(record, engine.device, "the record of this run", "raise record_every")
        # The samples, twice while they grow, and about six tensors of costs in a step.
        samples = 2 * (rows + one_trial.block) * one_trial.bytes_a_row(trials)
        require(
            record + samples + 6 * rows * trials * agents * number,
            engine.device,
            f"holding {rows:,} samples each for {agents:,} agents in {trials:,} trials",
            "use the Streaming learner, FirstOrder with a window, or fewer trials",
        )

    def is_whole(self) -> bool:
        """Whether there are results, and an interrupt did not come between record and state."""
        return self.recording.steps[-1:] == [self.episode]

    def record(self) -> dict[str, Any]:
        """The results so far, as flat tensors."""
        record: dict[str, Any] = {
            "steps": list(self.recording.steps),
            "trace": self.recording.trace(),
            "start": self.start,
            "equilibrium": self.equilibrium,
            "move": self.state.get("move"),
            "averaged": "mean" in self.state,
            "averaging": self.learner.averaging,
            "flaw": self._player.flaw,
        }
        if has_drifting_noise(self.engine.game, self.episode * self.learner.samples):
            record["noise_drifts"] = True
        if self._can_gain is not None:
            record["can_gain"] = self._can_gain
        if self.own is not None:
            record["own_limits"] = self.own.limits.labels
        if self.rules:
            record["rules"], record["output_start"] = self.rules.described, self._output_start
            record["output_move"] = self.state.get("output_move")
        return record

    def restore(self, record: dict[str, Any], state: State) -> None:
        """Go on from a stored `record` and `state`."""
        device, mine = self.engine.device, self._mine or range(1)
        self.recording.extend(
            record["steps"], {k: v.to(device) for k, v in record["trace"].items()}
        )
        self.state = {key: value.to(device) for key, value in state.items()}
        self._player.state = {k: v[mine.start : mine.stop] for k, v in self.state.items()}
        self._squares = self._player.state.pop("squares")
        self._player.state.pop("move", None)  # format 1 has none
        self._player.state.pop("output_move", None)
        self._player.flaw = record.get("flaw")
        self.episode = self._player.episode = record["steps"][-1]

    def run(self, observers: Sequence[Observer] = ()) -> None:
        """Play to the last episode. Ranks other than 0 pass no observers."""
        periods = self.team.lead(lambda: [o.every for o in observers if o.every])
        length = 1

        def tell(event: str) -> None:
            for observer in observers:
                getattr(observer, event)(self)

        try:
            with self.engine.randomness():
                while self.episode < self.episodes:
                    stops = [(self.episode // period + 1) * period for period in periods]
                    stop = min(self.episode + length, self.episodes, *stops)
                    seconds = self._advance(stop)
                    if self.episode in (1, self.episodes):
                        self._check_gradients()
                    self.team.lead(lambda: tell("update"))
                    longest = max(_STRETCH_NUMBERS // self._width, 8)
                    length = max(1, min(4 * length, longest, int(_REPORT_SECONDS / seconds)))
                self._can_gain = self.team.lead(self._check_gains)
        except BaseException:
            for observer in observers:
                with suppress(TorchriskError):  # the first failure is the one to report
                    observer.close(self)
            raise
        self.team.lead(lambda: tell("close"))

    def _check_gradients(self) -> None:
        """Around the start, so that a long run is not wasted, and then around the answer."""
        x = self.start if self.episode == 1 else self.learner.answer(self.state)[0]
        self._player.flaw = self.team.lead(lambda: self._player.check_gradients(x))

    def _check_gains(self) -> Tensor | None:
        if not self.learner.gradients or len(self.recording.steps) < LEAST_POINTS:
            return None
        return excess_gains(self._player.context, self.learner, self.state, self.episode)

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
            state = state | {"squares": self._squares, "move": state["x"] - self._player.earlier}
            if self.rules:
                ends = self.rules.outputs(torch.stack([state["x"], self._player.earlier]))
                state["output_move"] = ends[0] - ends[1]
            count = len(self._mine)
            trace, state = ({k: v[:count] for k, v in part.items()} for part in (trace, state))
            return _Stretch(self._player.episode, trace, state, time.perf_counter() - began)

        reports = self.team.gather(play)
        episode, device = reports[0].episode, self.engine.device

        def joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
            return {k: torch.cat([part[k].to(device) for part in parts]) for k in parts[0]}

        state = joined([report.state for report in reports])
        steps = self.recording.among(range(first, episode + 1))
        self.recording.extend(steps, joined([r.trace for r in reports]))
        self.state, self.episode = state, episode
        if failures:
            raise failures[0]
        return max(1e-9, *(report.seconds for report in reports)) / (episode + 1 - first)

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
        if self.equilibrium is not None:
            every = torch.stack([row["action"] for row in rows], 1)
            squares = (every - self.equilibrium).square().sum(-1)
            trace["distance"] = squares.sqrt()[:, places]
            # Summed in order and in float64, so that where a stretch ends changes no digit.
            sums = torch.cat([self._squares[:, None].double(), squares.double()], 1).cumsum(1)[
                :, 1:
            ]
            self._squares = sums[:, -1]
            counts = torch.arange(first, first + len(rows), device=sums.device)
            trace["time_averaged"] = (sums / counts).to(action.dtype)[:, places]
        return trace
