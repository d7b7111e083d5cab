"""A game's `Process` noise, split into the noise that is drawn and the transform of a draw.

A learner's history transforms each sample once, in its episode. For the solver the transform is a
part of the cost, in which all actions count as given, just as the rivals' do. An equilibrium of
those costs is the performatively stable point.
"""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torchrisk.domains.layout import Layout
from torchrisk.engine.mapping import MapOrLoop
from torchrisk.errors import MissingKey, TorchriskError
from torchrisk.model.game import Game
from torchrisk.model.others import Profile
from torchrisk.model.paths import replaced
from torchrisk.model.population import Population, template
from torchrisk.model.reads import EACH
from torchrisk.noise.process import Process
from torchrisk.noise.seeds import private_randomness
from torchrisk.tensors import as_float


class _Actions(Mapping[str, Any]):
    """By name. A transform that reads none of them does not couple the agents."""

    def __init__(self, profile: Profile) -> None:
        self._profile, self._layout = profile, profile.layout

    def __getitem__(self, name: str) -> Any:
        if name not in self._layout.position:
            raise MissingKey(f"its Process reads {name!r}, which is not an agent of the game")
        self._profile.note(EACH)
        return self._profile.action(self._layout.position[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.names)

    def __len__(self) -> int:
        return len(self._layout.names)


class _NoEpisode:
    """Stands for `t` where none is given. Any use of it raises."""

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("there is no episode")

    __eq__ = __ne__ = __bool__ = __hash__ = __str__ = _refuse


class Transform:
    """That of a `Process`, for many draws. Floating results are in the dtype of the actions."""

    def __init__(self, process: Process) -> None:
        self._function = process.transform
        self._over_rows, self._over_trials = MapOrLoop(), MapOrLoop()

    def of_rows(self, xi: Tensor, profile: Profile, t: int | None) -> Tensor:
        """For `[n, *event]`, in episode t."""
        actions, episode = _Actions(profile), _NoEpisode() if t is None else t

        def of_row(row: Tensor) -> Tensor:
            result = self._function(row.clone(), episode, actions)  # type: ignore[arg-type]
            if not isinstance(result, Tensor):
                result = as_float("the result of its Process", result)
            return result.to(profile.flat) if result.is_floating_point() else result

        return self._over_rows(of_row, xi)

    @torch.no_grad()
    def of_trials(self, xi: Tensor, layout: Layout, x: Tensor, t: int) -> Tensor:
        """For `[trials or 1, agents, n, *event]`, where the actions are `[trials, D]`."""

        def of_trial(flat: Tensor, rows: Tensor) -> Tensor:
            return self.of_rows(rows, Profile(layout, flat), t)

        found = self._over_trials(of_trial, x, xi.flatten(1, 2).expand(len(x), -1, *xi.shape[3:]))
        return found.unflatten(1, xi.shape[1:3]).contiguous()

    @torch.no_grad()
    def check(self, xi: Tensor, profile: Profile, t: int | None) -> Tensor:
        """`of_rows`, with the cause named if it fails or draws random numbers."""
        try:
            with private_randomness():
                first, second = (self.of_rows(xi, profile, t) for _ in range(2))
        except Exception as error:
            if t is None:
                self.check(xi, profile, 1)  # which raises if the episode was not the cause
                raise TorchriskError(
                    "its Process uses t, so each episode may have its own equilibrium. Give solve "
                    "an episode (--episode), or learn equilibrium=lambda t: solve(game, episode=t)"
                ) from None
            if not isinstance(error, TorchriskError):
                error.add_note(
                    "raised by the transform of a Process, which gets one draw of shape "
                    f"{list(xi.shape[1:])}, the episode as an int, and the actions by name"
                )
            raise
        if not torch.equal(first.nan_to_num(), second.nan_to_num()):
            raise TorchriskError(
                "its Process gives different samples for the same arguments; take all randomness "
                "from xi"
            )
        return first


def split_processes(game: Game) -> tuple[Game, list[Transform | None]]:
    """A copy of the game with the noise that is drawn, and each name's transform if it has one."""
    noises = [template(entry).noise for entry in game.values()]
    shared = {id(n.transform): Transform(n) for n in noises if isinstance(n, Process)}
    transforms = [shared[id(n.transform)] if isinstance(n, Process) else None for n in noises]
    if not shared:
        return game, transforms
    drawn = copy.copy(game)
    drawn._named = {name: _with_drawn_noise(entry) for name, entry in game.items()}
    drawn._modules = game._modules | {"agents": nn.ModuleList(drawn._named.values())}
    return drawn, transforms


def _with_drawn_noise(entry: Any) -> Any:
    if not isinstance(process := template(entry).noise, Process):
        return entry
    if not isinstance(entry, Population):
        return replaced(entry, {("noise",): process.noise})
    vary = {
        key.removeprefix("noise.") if key.startswith("noise.noise.") else key: values
        for key, values in entry.vary.items()
    }
    return replaced(entry, {("agent", "noise"): process.noise, ("vary",): vary})
