"""A learner with its state, which advances one episode at a time and checks each step."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Costs, Engine, Estimate, Role, Sample
from torchrisk.errors import TorchriskError
from torchrisk.learning import gradient_check
from torchrisk.learning.adapter import Adapter
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.asynchrony import Asynchrony, for_each_name
from torchrisk.learning.run import Trace
from torchrisk.learning.state import State, part, prefixed
from torchrisk.model.agent import action_tensors, has_limits
from torchrisk.model.game import Game
from torchrisk.model.population import template
from torchrisk.tensors import brief, is_finite
from torchrisk.terminal import warn


def prepare(game: Game, learner: Algorithm, delay: Any = 0, **options: Any) -> Engine:
    """The game as this learner needs it; `options` are those of `Engine`."""
    names, delays, roles = list(game), for_each_name(game, delay), []
    for its_learner, positions in learner.assignments(len(game)):
        if its_learner.moves:
            _require_movable(game, its_learner, [names[k] for k in positions])
        for late in dict.fromkeys(delays[k] for k in positions):
            mine = [k for k in positions if delays[k] == late]
            roles.append(Role(mine, its_learner.gradients, its_learner.methods, late))
    engine = Engine(game, roles=roles, learning=True, **options)
    engine.require_drawn_rows()
    return engine


def _require_movable(game: Game, learner: Algorithm, names: Sequence[str]) -> None:
    who = learner.name if isinstance(learner, Adapter) else type(learner).__name__
    for name in names:
        if has_limits(template(game[name])) and not learner.gradients:
            raise TorchriskError(
                f"agent {name!r} has limits of its own, which {who} cannot honour, since their "
                "multipliers act through gradients; use FirstOrder or solve, or state linear "
                "limits as a Polytope"
            )
        if not all(tensor.requires_grad for tensor in action_tensors(game[name])):
            warn(
                f"The action of agent {name!r} has requires_grad=False, and is learned all the "
                f"same. To hold it still, give it the learner Fixed(), as in learn(game, "
                f"{{{name!r}: Fixed(), ...}}); or hold one part by a Box with equal bounds."
            )
    for what in ("constraints", "equalities"):
        if getattr(game, what) is not None and not learner.gradients:
            raise TorchriskError(
                f"the game has shared {what}, which {who} cannot honour, since their prices act "
                "through gradients; use FirstOrder or solve"
            )


def _limit_rows(learner: Algorithm, context: Context, t: int) -> list[Tensor]:
    history, count, stop = context.history, learner.limit_rows(t), t * learner.samples
    history.least_kept = max(history.least_kept, count)
    return history.rows(stop - count, stop)


class Player:
    def __init__(self, context: Context, learner: Algorithm, awake: Any = 1.0) -> None:
        self.context, self.learner, self.parts = context, learner, learner.parts(context)
        self.engine = context.engine
        self.prices, self.own_multipliers = context.prices, context.own_multipliers
        with self.engine.in_step():
            self.state = learner.init(self.context)
        for multipliers in context.multipliers:
            self.state |= multipliers.init(self.state["x"])
        self.asynchrony = Asynchrony(context, awake)
        self.state |= self.asynchrony.init(self.state["x"])
        #: `[N]`: whether an agent never moves.
        self.is_fixed = torch.zeros_like(self.engine.agent_mask())
        for its_learner, its_context in self.parts:
            if not its_learner.moves:
                self.is_fixed |= its_context.engine.agent_mask()
        self.episode = 0
        #: The actions before the latest episode.
        self.previous = self.state["x"]
        #: The samples' costs in the latest episode.
        self.costs: Sequence[Costs] = []
        #: Why the gradients are not to be trusted, if `check_gradients` has seen a reason.
        self.flaw: str | None = None
        self._checked_on: dict[int, Sample] = {}

    def play(self, stop: int) -> tuple[list[Trace], Exception | None]:
        """Play up to episode `stop`, or to a failure, which is returned.

        For each episode it gives what is to be recorded, `[trials, ...]` by kind. If the engine's
        fast path is then found to have gone wrong, all are played again on a slower one.
        """
        before, earlier_failure = (self.state, self.episode), None
        while True:
            rows, failure = self._try_to_play(stop)
            if isinstance(failure, TorchriskError | None):
                must_replay = not self.engine.audit()
            else:  # the fast path may be what has raised
                must_replay = self.engine.slow_down()
            if (division := self.engine.division) is not None:
                must_replay = division.ranks.is_true_on_any(must_replay)
                if failure is not None and not must_replay:
                    return [], failure
            if not must_replay:
                state = self.learner.completed(self.context, self.state, self.episode)
                if state is not None or not rows:
                    self.state = (state or self.state) | self._histories()
                    return rows, failure or earlier_failure
                # The failed step has changed the learner's cache. Play again, and stop before it.
                stop, earlier_failure = self.episode, failure
            self.state, self.episode = before

    def _try_to_play(self, stop: int) -> tuple[list[Trace], Exception | None]:
        rows = list[Trace]()
        for k, (_, its_context) in enumerate(self.parts):
            its_context.history.restore(part(f"history/{k}", self.state), self.episode)
        try:
            # `_step` looks for what NumPy would warn of.
            with self.engine.in_step(), np.errstate(all="ignore"):
                np.setbufsize(256)  # until the block ends; more makes NumPy copy short rows
                while self.episode < stop:
                    estimate = self._step()
                    rows.append(self._row(estimate))
                    self.costs = estimate.costs
        except Exception as error:
            return rows, error
        return rows, None

    def _histories(self) -> State:
        """The samples that cannot be drawn again from the seed, as a part of the state."""
        state = State()
        for k, (_, its_context) in enumerate(self.parts):
            state |= prefixed(f"history/{k}", its_context.history.stored(self.episode))
        return state

    def holders(self, key: str) -> Tensor | None:
        """As `Algorithm.holders`, for the whole state."""
        if key.startswith("history/") and key.endswith("/rows"):
            return self.parts[int(key.split("/")[1])][1].engine.agent_mask()
        return self.learner.holders(self.context, key)

    def check_gradients(self, x: Tensor) -> str | None:
        """Warn, once, if a cost jumps or hides a term around these actions. Returns `flaw`."""
        for k, (learner, its_context) in enumerate(self.parts):
            if self.flaw is None and learner.gradients:
                rows = gradient_check.rows_needed(self.engine)
                if k not in self._checked_on or self._checked_on[k].rows < rows:
                    self._checked_on[k] = its_context.history.sample(rows)
                self.flaw = gradient_check.flaw(its_context.engine, x, self._checked_on[k])
                if self.flaw is not None:
                    warn(self.flaw)
        return self.flaw

    def _row(self, estimate: Estimate) -> Trace:
        row = {"action": self.learner.answer(self.state), "gradient": estimate.gradient}
        row["cvar"], row["var"] = estimate.risk, estimate.var
        if self.prices is not None:
            row["prices"] = self.prices.answer(self.state)
        if self.own_multipliers is not None:
            row["own_multiplier"] = self.own_multipliers.answer(self.state)
            row["violation/own"] = self.own_multipliers.violation(self.state)
        return row

    def _step(self) -> Estimate:
        """Play one episode. If it fails, the state is that of the episode before."""
        t, is_late = self.episode + 1, "earlier" in self.state
        is_asleep = self.asynchrony.is_asleep(t)
        try:
            if is_late:
                self.engine.see(self.state["earlier"])
            self._begin(t, is_asleep)
            state, estimate = self.learner.step(self.context, self.state, t)
            if not (is_finite(estimate.risk) and is_finite(estimate.gradient)):
                self._raise_for_non_finite(estimate)
            if is_asleep is not None:
                state = self.learner.with_sleepers(self.context, self.state, state, is_asleep)
            for multipliers in self.context.multipliers:
                state = multipliers.step(state, estimate, t, self.learner.age(t))
        except TorchriskError as error:
            error.args = (f"{error} (episode {t})",)
            raise
        finally:
            if is_late:
                self.engine.see(None)
        state = self.asynchrony.step(self.state, state)
        self.previous, self.state, self.episode = self.state["x"], state, t
        return estimate

    def _begin(self, t: int, is_asleep: Tensor | None) -> None:
        """The samples of episode t arrive, and the prices are posted."""
        for _, its_context in self.parts:
            its_context.history.begin(t, self.state["x"])
        if self.own_multipliers is not None:
            rows = [
                xi
                for learner, its_context in self.parts
                for xi in _limit_rows(learner, its_context, t)
            ]
            stop = t * min(learner.samples for learner, _ in self.parts)
            is_resting = self.is_fixed if is_asleep is None else self.is_fixed | is_asleep
            self.own_multipliers.begin(rows, stop, is_resting)
        if self.context.multipliers:
            charge = sum((some.charge(self.state) for some in self.context.multipliers), 0.0)
            for _, its_context in self.parts:
                its_context.charge = charge

    def _raise_for_non_finite(self, estimate: Estimate) -> None:
        region, layout = self.engine.region, self.engine.layout
        sizes = {"cost": estimate.risk, "gradient": region.total(estimate.gradient.abs())}
        for what, values in sizes.items():
            for trial, i in (~values.isfinite()).nonzero()[:1].tolist():
                action = brief(self.state["x"][trial, layout.span(i)])
                raise TorchriskError(
                    f"agent {layout.name_of(i)!r}: its {what} is NaN or infinite in trial "
                    f"{self.context.trials[trial]}, near the action {action}"
                )
