"""A user's `Learner` as an `Algorithm`: it is called for each batch of agents, and checked."""

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from torchrisk.engine import Estimate
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.learner import Learner
from torchrisk.learning.me import Me
from torchrisk.learning.state import State, part, prefixed
from torchrisk.tensors import brief, is_finite
from torchrisk.terminal import warn

#: The entries of a user's state that are actions, and their keys in the loop's.
_ACTIONS = {"x": "x", "answer": "mean"}


def adapted(learner: Any) -> Algorithm:
    if isinstance(learner, Learner):
        return Adapter(learner)
    if not isinstance(learner, Algorithm):
        raise TorchriskError(
            f"expected a learner such as FirstOrder(), or an instance of your own subclass of "
            f"Learner; got {learner!r:.80}"
        )
    return learner


class Adapter(Algorithm):
    """Within a stretch of episodes, the rest of the user's state is held by batch. What is stored
    is held by name, so that it does not depend on which agents share a batch.
    """

    def __init__(self, learner: Learner) -> None:
        self.learner, self.samples = learner, whole_number("samples", learner.samples)
        vars(self).update(name=type(learner).__name__, gradients=bool(learner.gradients))

    def init(self, context: Context) -> State:
        keys = range(context.engine.group_count)
        batches = context.cache["me"] = [
            Me(context, key, self.samples, self.gradients) for key in keys
        ]
        states = [self._checked(me, self.learner.init(me), "init") for me in batches]
        if len({"answer" in state for state in states}) > 1:
            raise TorchriskError(f"{self.name}.init must give all agents an answer, or none")
        context.cache["keys"] = [state.keys() for state in states]
        return _joined(context, states)

    def step(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        state, states, seen = _by_batch(context, state), [], []
        before = torch.get_rng_state() if t == 1 and self.gradients else None
        for me, keys in zip(context.cache["me"], context.cache["keys"], strict=True):
            me._begin(state["x"], context.charge, t)
            # Copies, which the learner is free to change in place.
            mine = {key: _of_batch(me, state, key).clone() for key in keys}
            states.append(new := self._checked(me, self.learner.step(me, mine, t), "step"))
            if new.keys() != keys:
                raise self._error(me, 0, f"step must return the keys {[*keys]}, got {[*new]}")
            seen.append(me._estimate_for_record())
        if before is not None and not torch.equal(before, torch.get_rng_state()):
            warn(
                f"{self.name}.step draws from PyTorch's global generator, so the seed does not fix "
                "its runs, and a resumed run differs. Use me.randn_like or me.rand_like."
            )
        return state | _joined(context, states), context.engine.joined(seen)

    def with_sleepers(
        self, context: Context, before: State, after: State, is_asleep: Tensor
    ) -> State:
        before = _by_batch(context, before)
        after = super().with_sleepers(context, before, after, is_asleep)
        for me in context.cache["me"]:
            stays, prefix = is_asleep[:, me._group.index], f"batch/{me._key}/"
            for key in (key for key in before if key.startswith(prefix)):
                old, new = before[key], after[key]
                if old.shape != new.shape:
                    raise self._error(
                        me,
                        0,
                        f"step changes the shape of {key.removeprefix(prefix)!r}, which an agent "
                        "that is not awake must keep; give it a fixed size",
                    )
                mask = stays.reshape(*stays.shape, *[1] * (new.ndim - 2))
                after[key] = torch.where(mask, old, new)
        return after

    def holders(self, context: Context, key: str) -> Tensor | None:
        if not key.startswith("agent/"):
            return None
        k, found = int(key.split("/")[1]), torch.zeros_like(context.engine.agent_mask())
        found[slice(*context.engine.layout.firsts[k : k + 2])] = True
        return found

    def completed(self, context: Context, state: State, episode: int) -> State:
        found = {key: value for key, value in state.items() if not key.startswith("batch/")}
        pieces: dict[str, list[Tensor]] = {}
        for me in context.cache["me"]:
            for key, value in part(f"batch/{me._key}", state).items():
                parts = [value] if me._group.population else value.split(1, 1)
                for position, piece in zip(me._group.positions, parts, strict=True):
                    pieces.setdefault(f"agent/{position}/{key}", []).append(piece)
        return found | {key: torch.cat(some, 1) for key, some in pieces.items()}

    def _error(self, me: Me, a: int, text: str) -> TorchriskError:
        name = me._engine.layout.name_of(me._group.members[a])
        return TorchriskError(f"agent {name!r}: {self.name}.{text}")

    def _checked(self, me: Me, state: Any, method: str) -> State:
        if not isinstance(state, dict) or "x" not in state:
            got = f"the keys {[*state]}" if isinstance(state, dict) else type(state).__name__
            raise self._error(me, 0, f'{method} must return a dict with "x", got {got}')
        if me._has_changed_samples():
            raise self._error(me, 0, f"{method} changed its samples in place; clone them first")
        checked = {}
        for key, value in state.items():
            is_action, lead = key in _ACTIONS, me._shape[:2]
            if not isinstance(value, Tensor) or (
                value.shape != me._shape if is_action else value.shape[:2] != lead
            ):
                wanted = list(me._shape) if is_action else f"[{lead[0]}, {lead[1]}, ...]"
                got = str([*value.shape]) if isinstance(value, Tensor) else type(value).__name__
                raise self._error(
                    me,
                    0,
                    f"{method} must return {key!r} as a tensor of shape {wanted}, with trials and "
                    f"agents first; got {got}",
                )
            checked[key] = value.detach().to(me._joint) if is_action else value.detach()
            if is_action:
                self._require_feasible(me, checked[key], f"{method} returned {key!r}")
        return checked

    def _require_feasible(self, me: Me, x: Tensor, subject: str) -> None:
        if not is_finite(x):
            if me._gradient is not None and not is_finite(me._gradient):
                return  # the player then names the cost as the cause
            is_wrong, fault = ~x.isfinite().all(2), "with NaN or infinity"
        elif torch.equal(x, me._projected):
            return
        else:
            is_wrong = me._region.outside(x.flatten(1))
            fault = "outside its domain, which me.project prevents"
        for trial, a in is_wrong.nonzero()[:1].tolist():
            where = f"in trial {me._context.trials[trial]} it is {brief(x[trial, a])}"
            raise self._error(me, a, f"{subject} {fault}: {where}")


def _of_batch(me: Me, state: State, key: str) -> Tensor:
    if key in _ACTIONS:
        return me._group.own(state[_ACTIONS[key]])
    return state[f"batch/{me._key}/{key}"]


def _joined(context: Context, states: list[State]) -> State:
    """The loop's state, from those of the batches."""
    found = {
        flat: context.engine.by_entry([state[key] for state in states])
        for key, flat in _ACTIONS.items()
        if key in states[0]
    }
    for k, state in enumerate(states):
        found |= prefixed(f"batch/{k}", {key: v for key, v in state.items() if key not in _ACTIONS})
    return found


def _by_batch(context: Context, state: State) -> State:
    """The inverse of `Adapter.completed`."""
    found = {key: value for key, value in state.items() if not key.startswith("agent/")}
    if len(found) == len(state):
        return state
    taken = Counter[int]()  # of each population, the members in its earlier chunks
    for me, keys in zip(context.cache["me"], context.cache["keys"], strict=True):
        group = me._group
        first = taken[group.positions[0]]
        taken[group.positions[0]] += len(group)
        for key in (key for key in keys if key not in _ACTIONS):
            if f"agent/{group.positions[0]}/{key}" not in state:
                raise TorchriskError(f"the stored state has no {key!r}; its learner was another")
            by_name = torch.cat([state[f"agent/{k}/{key}"] for k in group.positions], 1)
            found[f"batch/{me._key}/{key}"] = by_name[:, first : first + len(group)]
    return found
