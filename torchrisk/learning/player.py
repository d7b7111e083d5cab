"""A learner at play: its state, advanced one checked episode at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchrisk.engine import Costs, Engine, Estimate, Sample
from torchrisk.errors import TorchriskError
from torchrisk.learning import gradient_check
from torchrisk.learning.adapter import Adapter
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.run import Trace
from torchrisk.model.agent import has_limits
from torchrisk.model.game import Game
from torchrisk.model.population import template
from torchrisk.tensors import brief, is_finite
from torchrisk.terminal import warn


def prepare(game: Game, learner: Algorithm, **options: Any) -> Engine:
    """The game as this learner needs it; `options` are those of `Engine`."""
    who = learner.name if isinstance(learner, Adapter) else type(learner).__name__
    for name, agent in game.items() if isinstance(game, Game) else ():
        if has_limits(template(agent)) and not learner.gradients:
            raise TorchriskError(
                f"agent {name!r} has limits of its own, which {who} cannot honour, since their "
                "multipliers act through gradients; use FirstOrder or solve, or state linear "
                "limits as a Polytope"
            )
    for what in () if learner.gradients else ("constraints", "equalities"):
        if getattr(game, what, None) is not None:
            raise TorchriskError(
                f"the game has shared {what}, which {who} cannot honour, since their prices act "
                "through gradients; use FirstOrder or solve"
            )
    engine = Engine(game, gradients=learner.gradients, methods=learner.methods, **options)
    engine.require_drawn_rows()
    return engine


class Player:
    def __init__(self, context: Context, learner: Algorithm) -> None:
        self.context, self.learner = context, learner
        self.engine, self.prices, self.own = context.engine, context.prices, context.own
        self.state = learner.init(self.context)
        for multipliers in context.multipliers:
            self.state |= multipliers.init(self.state["x"])
        self.episode = 0
        #: The actions before the latest episode.
        self.earlier = self.state["x"]
        #: What the latest episode weighed.
        self.costs: Sequence[Costs] = []
        #: Why the gradients are not to be trusted, if `check_gradients` has seen a reason.
        self.flaw: str | None = None
        self._sample: Sample | None = None

    def play(self, stop: int) -> tuple[list[Trace], Exception | None]:
        """Play up to episode `stop`, or to a failure, which is returned.

        For each episode it gives what is to be recorded, `[trials, ...]` by kind. If the engine's
        fast path is then found to have gone wrong, all are played again on a slower one.
        """
        before, failed = (self.state, self.episode), None
        while True:
            rows, failure = list[Trace](), None
            try:
                while self.episode < stop:
                    estimate = self._step()
                    rows.append(self._row(estimate))
                    self.costs = estimate.costs
            except Exception as error:
                failure = error
            ours = isinstance(failure, TorchriskError | None)
            if self.engine.audit() if ours else not self.engine.slow_down():
                state = self.learner.completed(self.context, self.state, self.episode)
                if state is not None or not rows:
                    self.state = state or self.state
                    return rows, failure or failed
                stop, failed = self.episode, failure  # play again, and stop before the failure
            self.state, self.episode = before

    def check_gradients(self, x: Tensor) -> str | None:
        """Warn, once, if a cost jumps or hides a term around these actions. Returns `flaw`."""
        if self.flaw is None and self.learner.gradients:
            if self._sample is None or self._sample.rows < gradient_check.ROWS:
                self._sample = self.context.history.sample(gradient_check.ROWS)
            self.flaw = gradient_check.flaw(self.engine, x, self._sample)
            if self.flaw is not None:
                warn(self.flaw)
        return self.flaw

    def _row(self, estimate: Estimate) -> Trace:
        row = {"action": self.learner.answer(self.state), "gradient": estimate.gradient}
        row["cvar"], row["var"] = estimate.risk, estimate.var
        if self.prices is not None:
            row["prices"] = self.prices.answer(self.state)
        if self.own is not None:
            row["own_multiplier"] = self.own.answer(self.state)
            row["violation/own"] = self.own.violation(self.state)
        return row

    def _step(self) -> Estimate:
        """Play one episode. If it fails, the state is that of the episode before."""
        t = self.episode + 1
        try:
            if self.own is not None:
                stop = t * self.learner.samples
                self.own.begin(self.context.history, self.learner.limit_rows(t), stop)
            with np.errstate(all="ignore"):  # the next lines look for what it would warn of
                np.setbufsize(256)  # until the block ends; more makes NumPy copy short rows
                state, estimate = self.learner.step(self.context, self.state, t)
            if not (is_finite(estimate.risk) and is_finite(estimate.gradient)):
                self._blame(estimate)
            for multipliers in self.context.multipliers:
                state = multipliers.step(state, estimate, t, self.learner.age(t))
        except TorchriskError as error:
            error.args = (f"{error} (episode {t})",)
            raise
        self.earlier, self.state, self.episode = self.state["x"], state, t
        return estimate

    def _blame(self, estimate: Estimate) -> None:
        region, layout = self.engine.region, self.engine.layout
        sizes = {"cost": estimate.risk, "gradient": region.total(estimate.gradient.abs())}
        for what, values in sizes.items():
            for trial, i in (~values.isfinite()).nonzero()[:1].tolist():
                action = brief(self.state["x"][trial, layout.span(i)])
                raise TorchriskError(
                    f"agent {layout.name_of(i)!r}: its {what} is NaN or infinite in trial "
                    f"{self.context.trials[trial]}, near the action {action}"
                )
