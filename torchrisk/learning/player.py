"""A learner at play: its state, advanced one checked episode at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchrisk.engine import Costs, Engine, Estimate, History
from torchrisk.errors import TorchriskError
from torchrisk.learning.learner import Context, Learner
from torchrisk.model.agent import has_limits
from torchrisk.model.game import Game
from torchrisk.tensors import brief, is_finite


def prepare(game: Game, learner: Learner, **options: Any) -> Engine:
    """The game as this learner needs it; `options` are those of `Engine`."""
    if not isinstance(learner, Learner):
        raise TorchriskError(f"expected a learner such as FirstOrder(), got {learner!r}")
    shared = [n for n in ("constraints", "equalities") if getattr(game, n, None) is not None]
    limits = [f"the game has shared {what}" for what in shared]
    for name, agent in game.items() if isinstance(game, Game) else ():
        limits += [f"agent {name!r} has limits of its own"] * has_limits(agent)
    if limits:
        raise TorchriskError(
            f"{limits[0]}, which {type(learner).__name__} cannot honour: each agent projects onto "
            "its own domain alone; use solve, or state linear limits as a Polytope"
        )
    return Engine(game, gradients=learner.gradients, methods=learner.methods, **options)


class Player:
    def __init__(
        self, engine: Engine, learner: Learner, history: History, trials: Sequence[int], seed: int
    ) -> None:
        self.engine, self.learner = engine, learner
        self.context = Context(engine, history, trials, seed)
        self.state = learner.init(self.context)
        self.episode = 0
        #: What the latest episode weighed.
        self.costs: Sequence[Costs] = []

    def play(self, stop: int) -> tuple[list[tuple[Tensor, ...]], Exception | None]:
        """Play up to episode `stop`, or to a failure, which is returned.

        For each episode it gives the answer, the gradient, the risk and the VaR. If the engine's
        fast path is then found to have gone wrong, they are all played again on a slower one.
        """
        before = self.state, self.episode
        while True:
            rows, failure = list[tuple[Tensor, ...]](), None
            try:
                while self.episode < stop:
                    estimate = self._step()
                    rows.append((self.learner.answer(self.state), *estimate[:3]))
                    self.costs = estimate.costs
            except Exception as error:
                failure = error
            ours = isinstance(failure, TorchriskError | None)
            if self.engine.audit() if ours else not self.engine.slow_down():
                return rows, failure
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
        except TorchriskError as error:
            error.args = (f"{error} (episode {t})",)
            raise
        self.state, self.episode = state, t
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
