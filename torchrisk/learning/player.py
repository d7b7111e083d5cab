"""A learner at play: its state, advanced one checked episode at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchrisk.engine import Costs, Engine, Estimate
from torchrisk.errors import TorchriskError
from torchrisk.learning.learner import Context, Learner
from torchrisk.model.agent import has_limits
from torchrisk.model.game import Game
from torchrisk.tensors import brief, is_finite


def prepare(game: Game, learner: Learner, **options: Any) -> Engine:
    """The game as this learner needs it; `options` are those of `Engine`."""
    if not isinstance(learner, Learner):
        raise TorchriskError(f"expected a learner such as FirstOrder(), got {learner!r}")
    who = type(learner).__name__
    for name, agent in game.items() if isinstance(game, Game) else ():
        if has_limits(agent):
            raise TorchriskError(
                f"agent {name!r} has limits of its own, which {who} cannot honour: each agent "
                "projects onto its domain alone; use solve, or state linear limits as a Polytope"
            )
    for what in () if learner.gradients else ("constraints", "equalities"):
        if getattr(game, what, None) is not None:
            raise TorchriskError(
                f"the game has shared {what}, which {who} cannot honour, since their prices act "
                "through gradients; use FirstOrder or solve"
            )
    return Engine(game, gradients=learner.gradients, methods=learner.methods, **options)


class Player:
    def __init__(self, context: Context, learner: Learner) -> None:
        self.context, self.learner = context, learner
        self.engine, self.prices = context.engine, context.prices
        self.state = learner.init(self.context)
        if self.prices is not None:
            self.state |= self.prices.init(self.state["x"])
        self.episode = 0
        #: The actions before the latest episode.
        self.earlier = self.state["x"]
        #: What the latest episode weighed.
        self.costs: Sequence[Costs] = []

    def play(self, stop: int) -> tuple[list[tuple[Tensor, ...]], Exception | None]:
        """Play up to episode `stop`, or to a failure, which is returned.

        For each episode it gives the answer, the gradient, the risk, the VaR and any prices. If the
        engine's fast path is then found to have gone wrong, all are played again on a slower one.
        """
        before, failed = (self.state, self.episode), None
        while True:
            rows, failure = list[tuple[Tensor, ...]](), None
            try:
                while self.episode < stop:
                    estimate = self._step()
                    posted = () if self.prices is None else (self.prices.answer(self.state),)
                    rows.append((self.learner.answer(self.state), *estimate[:3], *posted))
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

    def _step(self) -> Estimate:
        """Play one episode. If it fails, the state is that of the episode before."""
        t = self.episode + 1
        try:
            with np.errstate(all="ignore"):  # the next lines look for what it would warn of
                np.setbufsize(256)  # until the block ends; more makes NumPy copy short rows
                state, estimate = self.learner.step(self.context, self.state, t)
            if not (is_finite(estimate.risk) and is_finite(estimate.gradient)):
                self._blame(estimate)
            if self.prices is not None:
                state = self.prices.step(state, estimate, t, self.learner.age(t))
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
                    f"agent {layout.names[i]!r}: its {what} is NaN or infinite in trial "
                    f"{self.context.trials[trial]}, near the action {action}"
                )
