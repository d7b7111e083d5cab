"""The tail of an endless stream, from a few samples that are kept and the one that is new.

The reservoir gathers an agent's worst samples until its tail has `_IN_TAIL` of them. Until then it
holds that whole tail, however thin. From then on it stays as it is, and serves as a model of how
the VaR and the gradient depend on the actions, which each fresh sample corrects.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.engine import Costs, Estimate
from torchrisk.learning.algorithm import Context
from torchrisk.learning.recent_costs import RECENT, has_worst_case, with_recent
from torchrisk.learning.state import State
from torchrisk.learning.steps import average
from torchrisk.memory import require
from torchrisk.risk.selection import descending
from torchrisk.risk.stacked import Weighed
from torchrisk.risk.tail import column

#: Samples in the reservoir. With 64, the catalogue's funds and cars have a third more error.
SIZE = 128
#: The keys in a state of the kept samples, and of the recent costs.
SAMPLE_KEYS = "kept", "recent"
_IN_TAIL = 32  # a quarter of them, which leaves room for the order to change with the actions
_FIRST = 16  # these are never dropped: a random sample, for the mean's share of a MeanCVaR
_LEAST_WINDOW = 4  # ranks on each side of the VaR over which it is smoothed, at the least
_VAR_DECAY = 0.7  # the VaR's step falls as samples to this power; below 1 it needs no exact slope
_FLAT = 1e-9  # a spread below this share of the usual deviation is rounding within one atom


def gathers_until(alpha: np.ndarray, size: int, m: int) -> np.ndarray:
    """After how many samples, m at a time, a reservoir of this size stays as it is."""
    return np.maximum(m * np.ceil(_IN_TAIL / (alpha * m)), size)


class OrderWeights(NamedTuple):
    """Weights on a reservoir's costs from the largest down, `[agents, size]`, and `[agents, 1]`.

    Agents with one alpha share one row.
    """

    tail: Tensor  # gives the CVaR
    edge: Tensor  # gives the VaR, smoothed over a window of ranks
    slope: Tensor  # gives the spread: how much the costs fall over half of that window
    window: Tensor  # the probability of that half
    alpha: Tensor
    gathering: Tensor  # whether the reservoir still takes in worse samples

    @classmethod
    def of(cls, costs: Costs, size: int, m: int, samples: int) -> "OrderWeights":
        """For these agents, once they have seen so many samples."""
        alpha = np.atleast_1d(costs.measures.alpha)[:, None]
        last = gathers_until(alpha, size, m)
        seen, rank = np.minimum(samples, last), np.arange(size)
        count = alpha * seen
        half = np.minimum(count, size - count).clip(_LEAST_WINDOW)
        edge = (1 - np.abs(rank + 0.5 - count) / half).clip(0)
        edge /= edge.sum(1, keepdims=True)
        offset = rank - (edge * rank).sum(1, keepdims=True)
        slope = -half * edge * offset / (edge * offset**2).sum(1, keepdims=True)
        arrays = (count - rank).clip(0, 1) / count, edge, slope, half / seen, alpha
        gathering = torch.from_numpy(samples < last).to(costs.values.device)
        return cls(*map(costs.values.new_tensor, arrays), gathering)  # type: ignore[call-arg]


def _weigh(
    costs: Costs, by_rank: OrderWeights, m: int, t: int, score: Tensor, usual: Tensor
) -> tuple[Weighed, Tensor, State]:
    """The model's weights, those of its error by the m fresh costs at the end, and the new state.

    The running VaR is `score` spreads above the reservoir's, so it moves at once with the costs
    and has no unit. Where the spread is 0, the `usual` deviation stands in.
    """
    kept, fresh, alpha = costs.values[..., :-m], costs.values[..., -m:], by_rank.alpha
    order, corrects = descending(kept), ~by_rank.gathering
    ordered = kept.gather(-1, order)
    top = ordered[..., :1]
    level, spread, modelled = (
        ((ordered - top) * weights).sum(-1, keepdim=True)  # exact zeros where the costs tie
        for weights in (by_rank.edge, by_rank.slope, by_rank.tail)
    )
    usual = average(usual, (fresh - top - level).abs().mean(-1, keepdim=True), t)
    var = top + level + score * torch.where(spread > _FLAT * usual, spread, usual)
    beyond = torch.where((fresh == var) | (alpha == 1), 1 / m, (fresh > var) / (alpha * m))
    missing = 1 - beyond.sum(-1, keepdim=True)
    # What the fresh weights lack of 1 goes to the samples at the VaR. An error in the VaR then
    # changes the gradient only in the second order, and an episode without a tail sample counts.
    model, error = torch.zeros_like(costs.values), torch.zeros_like(costs.values)
    model.scatter_(-1, order, by_rank.tail.expand_as(kept))
    error.scatter_(-1, order, corrects * (missing * by_rank.edge - by_rank.tail))
    error[..., -m:] = corrects * beyond
    # `alpha / window` is Newton's step on the paper's L(x, nu), in spreads.
    damping = (by_rank.window * m * (by_rank.window * m * t + 1) ** -_VAR_DECAY).clamp_max(0.5)
    score = score - corrects * damping * alpha / by_rank.window * missing
    risk = torch.where(corrects, var + (beyond * (fresh - var)).sum(-1, True), top + modelled)
    share = column(costs.measures.share, kept)
    if isinstance(share, Tensor) or share != 1:
        model, error = share * model, share * error
        model[..., :_FIRST] += (1 - share) / _FIRST
        error[..., :_FIRST] -= (1 - share) / _FIRST
        error[..., -m:] += (1 - share) / m
        risk = share * risk + (1 - share) * fresh.mean(-1, keepdim=True)
    return Weighed(risk[..., 0], var[..., 0], model), error, {"score": score, "usual": usual}


def _survivors(costs: Costs, gathering: Tensor, size: int, offered: int) -> Tensor:
    """`[trials, agents, size]`: the places of the samples to keep, among the kept and the fresh."""
    places = torch.arange(size, device=costs.values.device).repeat(*costs.values.shape[:2], 1)
    worst = _FIRST + descending(costs.values[..., _FIRST : size + offered])[..., : size - _FIRST]
    places[..., _FIRST:] = torch.where(gathering, worst, places[..., _FIRST:])
    return places


@dataclass(frozen=True)
class Reservoir:
    """For a learner that draws m `samples` an episode, of which the first are `offered` to it."""

    samples: int
    offered: int

    @property
    def size(self) -> int:
        """A whole number of episodes' offers."""
        return self.offered * math.ceil(SIZE / self.offered)

    def init(self, context: Context) -> State:
        engine = context.engine
        zeros = engine.start.new_zeros(len(context.trials), engine.layout.count)
        agents = context.history.count
        # For each agent in each trial, with about four copies alive during a step.
        numbers = (self.size + self.samples) * max(xi[0].numel() for xi in engine.examples)
        state = {"score": zeros, "usual": zeros}
        if engine.has_composites:
            numbers += RECENT
            state["recent"] = zeros.new_zeros(len(zeros), agents, 0)
        require(
            4 * len(zeros) * agents * numbers * zeros.element_size(),
            engine.device,
            f"keeping {self.size:,} samples for each of {agents:,} agents",
            "use fewer trials, or FirstOrder with a window",
        )
        return state

    def is_filling(self, t: int) -> bool:
        return t * self.offered <= self.size

    def fill(self, context: Context, state: State, t: int) -> tuple[State, Estimate]:
        """Algorithm 1's estimate, on all samples so far."""
        rows = context.history.rows(0, t * self.samples)
        estimate = context.estimate(state, rows)
        if not self.is_filling(t + 1):
            kept = [xi[:, :, : self.size] for xi in rows]
            state = state | {"kept": context.history.packed(kept, len(context.trials))}
        return state, estimate

    def observe(
        self, context: Context, state: State, t: int, corrected: bool
    ) -> tuple[State, Estimate, Tensor | None]:
        """The new state, and an estimate that is `corrected` by the fresh samples.

        If it is not, it is the model's, and the gradient of the model's error comes third.
        """
        engine, history, m = context.engine, context.history, self.samples
        new, found = State(), []
        for key, fresh in enumerate(history.rows((t - 1) * m, t * m)):
            found.append(self._of_batch(context, state, new, key, fresh, t, corrected))
        estimates, errors, running = zip(*found, strict=True)
        new |= {key: engine.by_agent([part[key][..., 0] for part in running]) for key in running[0]}
        estimate = context.with_charge(engine.joined(estimates))
        return state | new, estimate, None if corrected else engine.by_entry(errors)

    def _of_batch(
        self,
        context: Context,
        state: State,
        new: State,
        key: int,
        fresh: Tensor,
        t: int,
        corrected: bool,
    ) -> tuple[Estimate, Tensor | None, State]:
        """For the agents of one `Costs.key`, so that only their arrays are in memory at a time.

        Their samples and recent costs go into the `new` state, and their running VaR is returned.
        """
        engine, history, m = context.engine, context.history, self.samples
        kept = state["kept"][:, places := history.places[key]]
        every = torch.cat([kept, history.padded(fresh).expand(*kept.shape[:2], m, -1)], 2)
        running, errors = State(), list[Weighed]()

        def model(costs: Costs) -> Weighed:
            running.update({k: state[k][:, costs.agents, None] for k in ("score", "usual")})
            gathering, error = None, None
            if costs.noisy and costs.measures.is_cvar:
                by_rank = self._order_weights(context, costs, t)
                weighed, error, after = _weigh(costs, by_rank, m, t, **running)
                running.update(after)
                gathering = by_rank.gathering
            elif costs.noisy and costs.measures.is_other_built_in:
                gathering = torch.tensor(has_worst_case(costs), device=engine.device)
                n_random = _FIRST if gathering else self.size
                weighed, scores = with_recent(costs, m, n_random, state["recent"][:, places])
                if "recent" not in new:
                    new["recent"] = scores.new_zeros(len(scores), history.count, scores.shape[2])
                new["recent"][:, places] = scores
            else:
                weighed = _on_the_last(costs, m)
            if gathering is not None and bool(gathering.any()):
                if "kept" not in new:
                    new["kept"] = state["kept"].clone()
                chosen = _survivors(costs, gathering, self.size, self.offered)
                new["kept"][:, places] = every.gather(2, chosen[..., None].expand_as(kept))
            error = torch.zeros_like(costs.values) if error is None else error
            errors.append(weighed._replace(weights=error))
            return weighed._replace(weights=weighed.weights + error) if corrected else weighed

        given = key, state["x"], history.unpadded(key, every)
        estimate = engine.estimate_of(*given, model)
        error = None if corrected else engine.estimate_of(*given, lambda _: errors[0]).gradient
        return estimate, error, running

    def _order_weights(self, context: Context, costs: Costs, t: int) -> OrderWeights:
        """They are the same for good from the episode in which all have stopped gathering."""
        since, by_rank = context.cache.get(key := f"ranks {costs.key}", (math.inf, None))
        if t < since:
            by_rank = OrderWeights.of(costs, self.size, self.offered, (t - 1) * self.offered)
            context.cache[key] = math.inf if bool(by_rank.gathering.any()) else t, by_rank
        return by_rank


def _on_the_last(costs: Costs, m: int) -> Weighed:
    """The measure of the last m costs alone, for a user's own, of which nothing is known."""
    risk, var, weights = costs._replace(values=costs.values[..., -m:]).exact()
    padding = costs.values.shape[-1] - weights.shape[-1], 0
    return Weighed(risk, var, torch.nn.functional.pad(weights, padding))
