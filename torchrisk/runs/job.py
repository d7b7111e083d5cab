"""One run from its settings to its results: the loop, with its folder and observers around it."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchrisk.display.labels import Descriptions, as_tensors, descriptions, spread
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.learning.asynchrony import SYNCHRONOUS, checked_awake, checked_delay
from torchrisk.learning.by_agent import Learners, as_algorithm
from torchrisk.learning.loop import Loop, Observer
from torchrisk.learning.metrics import Functions
from torchrisk.learning.player import prepare
from torchrisk.learning.run import Run, make_run
from torchrisk.learning.team import Team
from torchrisk.model.game import Game
from torchrisk.runs import folder as folders
from torchrisk.runs.checkpoints import Checkpoints
from torchrisk.runs.csv_files import save_actions
from torchrisk.runs.fingerprint import (
    fingerprint,
    of_shared_limits,
    require_same,
    require_same_processes,
)
from torchrisk.runs.solve import solve
from torchrisk.runs.storage import save_json, save_tensors, versions, write
from torchrisk.runs.terminal import Progress, Signals
from torchrisk.solving.gap import learned_gap
from torchrisk.solving.report.solution import Solution

_QUICK_GAP = 500  # entries of all actions


class Job:
    """`settings` are the arguments of `learn` as plain data. Building a job checks them all."""

    def __init__(
        self,
        game: Game,
        given: Learners,
        settings: dict[str, Any],
        team: Team,
        metrics: Functions | None = None,
    ) -> None:
        self._game, learner = game, as_algorithm(given, game)
        settings = {key: v for key, v in (SYNCHRONOUS | settings).items() if key != "metrics"}
        settings["delay"] = checked_delay(game, settings["delay"])
        settings["awake"] = checked_awake(game, settings["awake"])
        options = {key: settings[key] for key in ("delay", "batched", "dtype", "device")}
        self.engine, self.team = prepare(game, learner, **options), team
        keys = ("episodes", "trials", "seed", "sampling", "record_every", "awake")
        options = {key: settings[key] for key in keys}
        self.loop = Loop(self.engine, learner, team=team, metrics=metrics, **options)
        if self.loop.metrics is not None:
            settings["metrics"] = self.loop.metrics.tags
        if settings["checkpoint_every"] is not None:
            whole_number("checkpoint_every", settings["checkpoint_every"])
        plain = {k: v.item() if hasattr(v, "item") else v for k, v in settings.items()}
        dtype = str(self.engine.dtype).removeprefix("torch.")
        self.settings: dict[str, Any] = plain | {"dtype": dtype, "device": str(self.engine.device)}
        self.folder: Path | None = None
        #: A picture takes longer than a short run, which adds up over a large grid.
        self.draws_picture = True

    @cached_property
    def _agents(self) -> Descriptions:
        return descriptions(self.engine.game)

    def set_equilibrium(self, equilibrium: Any) -> None:
        """Take the reference for the error curves."""
        if callable(equilibrium):
            self.set_moving_equilibrium(equilibrium)
            return
        if isinstance(equilibrium, str) and equilibrium == "solve":
            options = {"batched": self.settings["batched"], "device": self.engine.device}
            equilibrium = self.team.lead(lambda: solve(self._game, **options))
        equilibrium = self._game.equilibrium if equilibrium is None else equilibrium
        if equilibrium is not None:
            self.loop.equilibrium = self._packed(equilibrium, "equilibrium")

    def set_moving_equilibrium(self, equilibrium: Callable[[int], Any]) -> None:
        """Take a reference that moves with the episode."""

        def at(t: int) -> Tensor:
            return self._packed(equilibrium(t), f"equilibrium({t})")

        if not callable(equilibrium):
            raise TorchriskError(f"equilibrium must be a function of t, got {equilibrium!r:.80}")
        self.loop.equilibrium, self.loop.moving_equilibrium = at(1), at
        self.settings["equilibrium_moves"] = True

    def _packed(self, equilibrium: Any, what: str) -> Tensor:
        if isinstance(equilibrium, Solution):
            if not equilibrium.converged:
                raise TorchriskError(
                    f"there is no equilibrium to compare with. {equilibrium.message}"
                )
            equilibrium = equilibrium.actions
        return self.engine.layout.pack(equilibrium, self.engine.start, what).detach()

    def start(self, logdir: folders.Place | None, progress: bool | None, source: Any = None) -> Run:
        """Run from the first episode. `source` says how to build the game again."""
        with ExitStack() as held:

            def open_folder() -> Path | None:
                if logdir is None:
                    return None
                reference = self.loop.equilibrium
                stored = {
                    "settings": self.settings,
                    "source": source,
                    "versions": versions(),
                    "agents": self._agents,
                    "equilibrium": None if reference is None else reference.tolist(),
                    "fingerprint": fingerprint(self.engine),
                    "shared_limits": of_shared_limits(self.engine),
                }
                folder = folders.claim(logdir)
                held.enter_context(folders.locked(folder))
                save_json(folder / folders.SETTINGS, stored)
                return folder

            self.folder = self.team.lead(open_folder)
            return self._run(progress)

    def resume(self, folder: Path, stored: Mapping[str, Any], progress: bool | None) -> Run:
        """Go on from the folder's checkpoint."""
        require_same(self.engine, stored)
        if self.loop.moving_equilibrium is None and stored["equilibrium"] is not None:
            self.loop.equilibrium = self.engine.start.new_tensor(stored["equilibrium"])
        with ExitStack() as held:

            def open_folder() -> dict[str, Any] | None:
                held.enter_context(folders.locked(folder))
                checkpoint = folders.read_checkpoint(folder)
                if checkpoint and (done := folders.episodes_in(checkpoint)) > self.loop.episodes:
                    raise TorchriskError(f"the run has {done} episodes already, and cannot be cut")
                save_json(folder / folders.SETTINGS, {**stored, "settings": self.settings})
                return checkpoint

            if (checkpoint := self.team.lead(open_folder)) is not None:
                self._require_same_past(checkpoint)
                self.loop.restore(checkpoint["record"], checkpoint["state"])
            self.folder = folder
            return self._run(progress)

    def _require_same_past(self, checkpoint: Mapping[str, Any]) -> None:
        """A `Process` and a moving equilibrium may differ only in the episodes that are to come."""
        episode, at = folders.episodes_in(checkpoint), self.loop.moving_equilibrium
        require_same_processes(self.engine, checkpoint.get("processes", []), episode)
        stored = checkpoint["record"]["equilibrium"]
        if at is not None and not torch.allclose(at(episode).cpu(), stored):
            raise TorchriskError(
                f"equilibrium({episode}) is not what it was; give resume the run's own function"
            )

    def _run(self, progress: bool | None) -> Run:
        loop, folder, leads = self.loop, self.folder, self.team.rank == 0
        observers: list[Observer] = []
        board = None
        try:
            with ExitStack() as held:
                if leads and folder is not None:
                    from torchrisk.runs.board import Board

                    board = Board(folder, loop, self._agents, self.settings)
                    every = self.settings["checkpoint_every"]
                    observers = [Checkpoints(folder, every, loop.episode), board]
                    observers.append(held.enter_context(Signals()))
                loop.run([Progress(loop, progress), *observers] if leads else [])
            run = make_run(self._agents, loop.record(), self.settings)
            run.logdir, run.gap = folder, self.team.lead(lambda: self._gap(run))
            self.team.lead(lambda: self._finish(run, board))
        except BaseException as error:
            if folder is not None:
                error.add_note(f"The run is kept in {folder}.")
            raise
        return run

    def _gap(self, run: Run) -> dict[str, float] | None:
        """The setting "auto" asks for it only where it is quick and can be had."""
        wanted, engine = self.settings["gap"], self.engine
        is_slow = engine.layout.size > _QUICK_GAP and not run._has_networks
        if not wanted or (wanted == "auto" and is_slow):
            return None
        mean = run._over_trials(lambda x: x.double().mean(0))
        options = {"batched": self.settings["batched"], "device": engine.device}
        prices = None if run.prices is None else run.prices.mean(0)
        samples = 1024 if wanted == "auto" and engine.layout.count > 8 else None
        options |= {"episode": self.loop.episode} if engine.has_processes else {}
        try:
            return learned_gap(self._game, mean, prices, samples, **options)
        except TorchriskError:
            if wanted != "auto":
                raise
            return None

    def _finish(self, run: Run, board: Any) -> None:
        if self.folder is None:
            return
        from torchrisk.display.figures import with_cards

        if run.gap is not None:
            record = self.loop.record() | {"gap": run.gap}
            save_tensors(self.folder / folders.RESULTS, {"record": record})
        actions = as_tensors(self._agents, run.actions)
        columns = {"mean": {name: action.mean(0) for name, action in actions.items()}}
        columns["std"] = {name: spread(action) for name, action in actions.items()}
        save_actions(self.folder / folders.ACTIONS, self._agents, columns)
        cards: dict[str, bytes] = {}
        if self.draws_picture:
            picture, cards = with_cards(run.plot())
            write(self.folder / folders.PICTURE, picture)
        board.show(run, cards)
