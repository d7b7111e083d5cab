"""Learning from observations as they arrive."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from types import MappingProxyType
from typing import Any

import torch
from torch import Tensor

from torchrisk.errors import TorchriskError, about
from torchrisk.labels import Axes, aligned, axes_of
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.by_agent import Learners, as_algorithm
from torchrisk.learning.first_order import FirstOrder
from torchrisk.learning.player import Player, prepare
from torchrisk.learning.registry import described
from torchrisk.model.agent import entry_axes
from torchrisk.model.game import Game, joint_action
from torchrisk.model.population import Population, template
from torchrisk.noise.process import Process
from torchrisk.noise.scenarios import Rows
from torchrisk.tensors import as_float

_FORMAT = 1  # of a state dict
_CHECKED_AT = (1, 8, 64, 512)  # observations after which the costs are tested for jumps


class Live:
    """A learner that is fed its samples, with no `noise` source and no horizon.

    Each `observe` is one episode, and `actions` is the answer so far. The game is read at the
    first observation, and is never changed.
    """

    #: By name, the labels of the first observation that had any.
    _seen: Mapping[str, Axes] = MappingProxyType({})

    def __init__(
        self,
        game: Game,
        learner: Learners | None = None,
        *,
        dtype: Any = None,
        device: Any = None,
    ) -> None:
        self._game, self._given = game, FirstOrder() if learner is None else learner
        self._options = {"dtype": dtype, "device": device}
        self._player: Player | None = None
        self._examples: list[Tensor | None] = []

    @cached_property
    def _learner(self) -> Algorithm:
        return as_algorithm(self._given, self._game)

    @cached_property
    def _samples(self) -> int:
        """Those in one observation."""
        counts = {learner.samples for learner, _ in self._learner.assignments(len(self._game))}
        if len(counts) > 1:
            raise TorchriskError(
                f"all learners see the same observations, so they must have the same samples; got "
                f"{sorted(counts)}"
            )
        return counts.pop()

    @property
    def _sample_dims(self) -> int:
        """An observation has a dimension for its samples only if it has several."""
        return 1 if self._samples > 1 else 0

    @property
    def episode(self) -> int:
        """How many observations have been taken in."""
        return 0 if self._player is None else self._player.episode

    @property
    def actions(self) -> dict[str, Any]:
        """The present answer by name, `[*action]`."""
        if self._player is None:
            return self._game._layout.unpack(joint_action(self._game))
        return self._game._layout.unpack(self._learner.answer(self._player.state)[0].clone())

    @property
    def multipliers(self) -> Tensor | None:
        """The shared constraints' prices, `[m]`; None without any, and before an observation."""
        return self._posted().get("multiplier")

    @property
    def prices(self) -> Tensor | None:
        """Those of the equalities, likewise."""
        return self._posted().get("price")

    @property
    def own_multipliers(self) -> dict[str, Tensor] | None:
        """Those of each agent's own limits, `[m]` by name, likewise."""
        if self._player is None or (own := self._player.own_multipliers) is None:
            return None
        return own.limits.by_name(own.answer(self._player.state)[0].clone())

    def _posted(self) -> dict[str, Tensor]:
        if self._player is None or (prices := self._player.prices) is None:
            return {}
        return prices.split(prices.answer(self._player.state)[0].clone())

    def _labels(self, name: str, given: Axes) -> Axes:
        """The order of a sample's entries: its noise's, its action's, or else the first seen."""
        columns = getattr(template(self._game[name]).noise, "columns", None)
        own = entry_axes(template(self._game[name]))
        if columns:
            return (tuple(columns),)
        if len(own) == 1 and set(own[0] or ()) == set(given[0] or ()):
            return own
        self._seen = {name: given, **self._seen}
        return self._seen[name]

    def _is_by_member(self, name: str, rows: Tensor) -> bool:
        """Whether what a mapping gives to this name has a first dimension of members."""
        if not isinstance(entry := self._game[name], Population):
            return False
        if not isinstance(noise := entry.agent.noise, Process | None):
            event = noise.values.shape[1:] if isinstance(noise, Rows) else noise._extended_shape()
            if rows.shape[self._sample_dims :] == event:
                return False
        if rows.shape[:1] != (entry.size,):
            raise TorchriskError(
                f"its observation must have a first dimension of {entry.size:,}, one for each "
                f"member, and has shape {list(rows.shape)}"
            )
        return True

    def _rows(self, name: str, xi: Any) -> Tensor | None:
        """`[members or 1, samples, *event]`."""
        is_own = isinstance(xi, Mapping)
        with about(name):
            if isinstance(xi, Mapping):
                if name not in xi:
                    raise TorchriskError(
                        "it has no observation; pass None for a cost without noise"
                    )
                xi = xi[name]
            if xi is None:
                return None
            rows = xi.detach() if isinstance(xi, Tensor) else as_float("an observation", xi)
            if not (is_own and self._is_by_member(name, rows)):
                rows = rows[None]
            elif (labels := self._game[name]._labels) and len(axes_of(xi)) == rows.ndim:
                wanted = (labels, *[None] * (rows.ndim - 1))
                rows = aligned("the observation", rows, axes_of(xi), wanted, "the members'")
            if rows.ndim > 1 + self._sample_dims and (have := axes_of(xi)[-1:]):
                rows = aligned(
                    "the observation", rows, have, self._labels(name, have), "its columns"
                )
            m = self._samples
            if m > 1 and rows.shape[1:2] != (m,):
                raise TorchriskError(
                    f"the learner takes {m} samples an episode, so an observation must have shape "
                    f"[{m}, *event], got {list(rows.shape[1:])}"
                )
            if not bool(rows.isfinite().all()):
                raise TorchriskError("the observation holds NaN or infinity, and was not used")
            return rows if m > 1 else rows[:, None]

    def _first_player(self, examples: list[Tensor | None]) -> Player:
        """`examples` has each name's first observation, `[samples, *event]`."""
        engine = prepare(self._game, self._learner, examples=examples, **self._options)
        self._examples = examples
        return Player(Context(engine, [0], 0), self._learner)

    def _about(self) -> dict[str, Any]:
        """What must be the same where a state is loaded."""
        layout = self._game._layout
        return {
            "agents": [
                [name, int(n)] for name, n in zip(layout.names, layout.lengths, strict=True)
            ],
            "learner": described(self._given, self._game),
        }

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that has been learned, as tensors and plain data, for `torch.save`."""
        state = {"format": _FORMAT, "episode": self.episode, **self._about()}
        if (player := self._player) is None:
            return state
        return state | {
            "state": {key: value.clone() for key, value in player.state.items()},
            "histories": [mine.history.state_dict() for _, mine in player.parts],
            "examples": self._examples,
            "labels": dict(self._seen),
            "flaw": player.flaw,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of a `Live` with the same game and learner."""
        if not isinstance(state, Mapping) or not {"format", "episode"} <= state.keys():
            raise TorchriskError("expected the result of Live.state_dict()")
        if state["format"] > _FORMAT:
            raise TorchriskError(f"the state has format {state['format']}; upgrade torchrisk")
        for key, mine in self._about().items():
            if state[key] != mine:
                raise TorchriskError(f"the state's {key} must be {mine}, got {state[key]}")
        if not state["episode"]:
            self._player, self._seen = None, {}
            return
        other = self._blank()
        player = other._first_player(state["examples"])
        for (_, mine), stored in zip(player.parts, state["histories"], strict=True):
            mine.history.load_state_dict(stored)
        player.state = {k: v.to(player.engine.device, copy=True) for k, v in state["state"].items()}
        if player.state["x"].dtype != player.engine.dtype:
            raise TorchriskError(f"the state was learned with dtype={player.state['x'].dtype}")
        player.episode, player.flaw = state["episode"], state["flaw"]
        vars(self).update(vars(other), _player=player, _seen=state["labels"])

    def __getstate__(self) -> dict[str, Any]:
        """The player holds traced code, which cannot be pickled, and is built again."""
        return vars(self._blank()) | {"_stored": self.state_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).setdefault("_given", state.get("_learner"))  # earlier releases had only that
        if (stored := vars(self).pop("_stored", None)) is not None:
            self.load_state_dict(stored)

    def _blank(self) -> "Live":
        return Live(self._game, self._given, **self._options)

    def observe(self, xi: Any) -> dict[str, Any]:
        """Take one step on a new sample, and return the new `actions`.

        `xi` is one sample `[*event]` that all agents see, or a mapping from each name to its own.
        For a learner with `samples=m`, it is `[m, *event]`. A mapping gives a population
        one for each member, `[size, ...]`. An observation that raises an error
        leaves the learner as it was.
        """
        labels = self._seen
        try:
            player = self._play(xi)
        except BaseException:
            self._seen = labels
            raise
        self._player = player
        if player.episode in _CHECKED_AT:
            player.check_gradients(player.state["x"][0])
        return self.actions

    def _play(self, xi: Any) -> Player:
        """Check the observation, and play one episode on it."""
        for name in xi if isinstance(xi, Mapping) else ():
            if name not in self._game:
                raise TorchriskError(f"the observation names {name!r}, which is not an agent")
        rows = [self._rows(name, xi) for name in self._game]
        shapes = [None if r is None else list(r.shape[2:]) for r in rows]
        player = self._player
        if player is None:
            player = self._first_player([None if r is None else r[0].clone() for r in rows])
        for name, given, first in zip(self._game, shapes, self._examples, strict=True):
            expected = None if first is None else list(first.shape[1:])
            is_missing = given is None and template(self._game[name]).noise is not None
            if given != expected or is_missing:
                raise TorchriskError(
                    f"agent {name!r}: expected a sample of shape {expected or '[*event]'}, "
                    f"got {given}"
                )
        blank = torch.zeros(1, self._samples, device="cpu")
        fresh = [blank if r is None else r for r in rows]
        with ExitStack() as until_played:
            for _, mine in player.parts:
                until_played.enter_context(mine.history.extended(fresh))
            _, failure = player.play(player.episode + 1)
            if failure is not None:
                raise failure
        return player
