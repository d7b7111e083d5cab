"""What a user's learner may know and do."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Estimate
from torchrisk.errors import TorchriskError, whole_number
from torchrisk.learning.algorithm import Context
from torchrisk.learning.steps import projection
from torchrisk.model.agent import cost
from torchrisk.model.game import region_of_some
from torchrisk.noise import counters


class Me:
    """A batch of like agents in all trials. Actions are `[trials, agents, entries]`.

    An action's entries are flattened, part after part.
    """

    def __init__(self, context: Context, key: int, samples: int, gradients: bool) -> None:
        self._context, self._engine, self._key = context, context.engine, key
        self._each_episode, self._gradients = samples, gradients
        self._group = context.engine.group(key)
        engine, group = self._engine, self._group
        self._region = engine.region
        if len(group) < engine.layout.count:
            self._region = region_of_some(engine.game, engine.start, group.names, group.population)
        self._shape = torch.Size([len(context.trials), len(self._group), self._group.size])
        self._begin(context.engine.start.expand(len(context.trials), -1), 0.0, 0)

    def _begin(self, joint: Tensor, charge: Tensor | float, t: int) -> None:
        """Episode t begins, at these actions of all agents, which pay this for limits."""
        self._joint, self._t, self._draws = joint, t, 0
        self._charge = self._group.own(charge) if isinstance(charge, Tensor) else None
        self._played = self._group.own(joint)
        #: The latest result of `project`, which needs no test for whether it is feasible.
        self._projected = self._played
        #: The samples that it has handed out, with their versions, which a change in place raises.
        self._versions: list[tuple[Tensor, int]] = []
        self._whole_history: Tensor | None = None
        #: The latest estimate at the played action, and the latest gradient at any.
        self._estimate: Estimate | None = None
        self._gradient: Tensor | None = None

    def _has_changed_samples(self) -> bool:
        return any(xi._version != version for xi, version in self._versions if version >= 0)

    @property
    def start(self) -> Tensor:
        """The starting actions."""
        return self._group.own(self._engine.start[None]).repeat(self._shape[0], 1, 1)

    def project(self, x: Tensor) -> Tensor:
        """The nearest actions in the agents' domains."""
        nearest = projection(self._region, self._action("project", x).flatten(1))
        self._projected = nearest.reshape(self._shape)
        return self._projected.clone()

    def samples(self, last: int | None = None) -> Tensor:
        """The samples so far, or the latest `last` of them, as `[trials, agents, n, *event]`."""
        history, stop = self._context.history, self._t * self._each_episode
        if not stop:
            raise TorchriskError("there are no samples before the first episode; use them in step")
        count = stop if last is None else min(whole_number("last", last), stop)
        # A learner that takes the whole history will want all of it in the next episode too.
        kept = count + self._each_episode if count == stop else count
        history.least_kept = max(history.least_kept, kept)
        xi = history.rows(stop - count, stop)[self._key]
        xi = xi.expand(*self._shape[:2], *xi.shape[2:])
        self._versions.append((xi, -1 if xi.is_inference() else xi._version))
        if count == stop:
            self._whole_history = xi
        return xi

    def costs(self, x: Tensor, samples: Tensor) -> Tensor:
        """`[trials, agents, n]`: at these actions of their own, against the rivals as last seen.

        If `x` requires a gradient, the costs are in autograd's graph.
        """
        own, xi = self._action("costs", x), self._samples("costs", samples)
        if x.requires_grad and torch.is_grad_enabled():
            return self._group.call(cost, x.to(own), self._group.rivals(self._joint), xi)
        return self._engine.costs_at(self._key, own, self._joint, xi).clone()

    def risk(self, costs: Tensor) -> Tensor:
        """`[trials, agents]`: each agent's own risk measure, of costs `[trials, agents, n]`."""
        if not isinstance(costs, Tensor) or costs.ndim != 3 or costs.shape[:2] != self._shape[:2]:
            self._refuse("risk", "costs", "n", costs)
        risk, _, weights = self._group.measures(costs.detach().contiguous())
        return risk + (weights * (costs - costs.detach())).sum(-1) if costs.requires_grad else risk

    def gradient(self, x: Tensor, samples: Tensor) -> Tensor:
        """The VaR-masked gradient at these actions, plus that of what the agents pay for limits."""
        if not self._gradients:
            raise TorchriskError("me.gradient needs a learner whose gradients is True")
        x, xi = self._action("gradient", x), self._samples("gradient", samples)
        own = None if torch.equal(x, self._played) else x
        is_history = samples is self._whole_history
        found = self._engine.estimate_of(self._key, self._joint, xi, own=own, growing=is_history)
        if self._charge is not None:
            found = found._replace(gradient=found.gradient + self._charge)
        if own is None:
            self._estimate = found
        self._gradient = found.gradient
        return found.gradient.clone()

    def rand_like(self, x: Tensor) -> Tensor:
        """Uniform numbers that depend only on the seed, the trial, the agent and the episode."""
        return torch.from_numpy(self._uniform("rand_like", x)).to(self._joint)

    def randn_like(self, x: Tensor) -> Tensor:
        """Standard normal numbers, likewise."""
        return torch.special.ndtri(torch.from_numpy(self._uniform("randn_like", x))).to(self._joint)

    def _uniform(self, who: str, x: Tensor) -> np.ndarray:
        if not isinstance(x, Tensor) or x.shape[:2] != self._shape[:2]:
            self._refuse(who, "a tensor", "...", x)
        keys = counters.mixed(counters.mixed(self._keys, self._t), self._draws)
        self._draws += 1
        return counters.uniform(keys, math.prod(x.shape[2:])).reshape(x.shape)

    @cached_property
    def _keys(self) -> np.ndarray:
        """`[trials, agents]`."""
        if "random keys" not in self._context.cache:
            self._context.cache["random keys"] = self._context.random_keys("me")
        return self._context.cache["random keys"][:, self._group.members]

    def _action(self, who: str, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or x.shape != self._shape:
            self._refuse(who, "actions", str(self._shape[2]), x)
        return x.detach().to(self._joint)

    def _samples(self, who: str, samples: Tensor) -> Tensor:
        event = self._engine.examples[self._group.positions[0]].shape[1:]
        shape = samples.shape if isinstance(samples, Tensor) else ()
        if len(shape) < 3 or not shape[2] or (shape[:2], shape[3:]) != (self._shape[:2], event):
            self._refuse(who, "samples", ", ".join(["n", *map(str, event)]), samples)
        for dim in (0, 1):  # what all trials or all agents share is evaluated once
            if samples.stride(dim) == 0:
                samples = samples.narrow(dim, 0, 1)
        return self._engine.cast(samples.detach())

    def _refuse(self, who: str, what: str, rest: str, given: object) -> None:
        got = list(given.shape) if isinstance(given, Tensor) else type(given).__name__
        raise TorchriskError(
            f"agent {self._group.names[0]!r}: me.{who} takes {what} of shape "
            f"[{self._shape[0]}, {self._shape[1]}, {rest}], with trials and agents first; got {got}"
        )

    def _estimate_for_record(self) -> Estimate:
        """At the played action, on the most samples that the learner took in this episode."""
        if self._estimate is not None:
            return self._estimate
        taken = [xi for xi, _ in self._versions] or [self.samples(self._each_episode)]
        xi = max(taken, key=lambda xi: xi.shape[2])
        if self._gradients and self._gradient is None:
            self.gradient(self._played, xi)
            return self._estimate_for_record()
        given = self._played, self._joint, self._samples("costs", xi)
        costs = self._engine.labelled(self._key, self._engine.costs_at(self._key, *given))
        risk, var, _ = costs.measures(costs.values, growing=xi is self._whole_history)
        gradient = self._joint.new_zeros(self._shape) if self._gradient is None else self._gradient
        return Estimate(gradient, risk, var, [self._engine.shown(costs)])
