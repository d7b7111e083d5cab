"""What each agent could still gain at a learner's answer, by a few projected gradient steps.

An answer at rest need not be an equilibrium: a step size can die out, and a far start makes all
later movement look small. The steps are chosen on a fresh training sample, and their gain must also
show on a test sample. So it is a lower bound on the agent's Nash gap, up to sampling error.
"""

import math
from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor

from torchrisk.engine import Costs, Drawn, Engine, GroupSample, Sample, pull_back
from torchrisk.learning.algorithm import Algorithm, Context
from torchrisk.learning.state import State
from torchrisk.learning.steps import natural_sizes, projection
from torchrisk.noise.scenarios import Replay
from torchrisk.noise.seeds import seed_of
from torchrisk.tensors import uneven

#: The gain that is allowed, in standard deviations of the cost. A gain of 0.1 should be reported,
#: and the steps may find only half of it.
_ALLOWED = 0.04
#: A cost has no spread at the answer if it has no noise, or is hedged perfectly. A gain is then
#: allowed if this error in the actions would double it: a share of their size, plus a share of
#: their distance from the start.
_ERROR, _ERROR_OF_THE_TRAVEL = 0.01, 1e-4
#: An agent that pays prices, or that sets one, may be indifferent over its whole domain at the
#: equilibrium. A small error in a price is then a large gain, so it moves only by this share.
_PRICED_MOVE = 0.1
_MOST_ROWS, _LEAST_ROWS = 1024, 32  # in the training sample, and in the test sample
_NUMBERS = 1 << 19  # costs at one step length in all trials, unless that leaves too few rows
_RATIO = 4.0  # between the step lengths that are tried; one of them gets 64 % of a parabola's gain
_SHORTEST, _LONGEST = 1e-15, 1e5  # in sizes of the action
_STEPS = 4  # at most; they end once one gains less than a tenth of what is allowed
#: Without gradients a cost is often a slow simulator. Each sample then has at most one in so many
#: of the rows that the learner drew, which keeps this test about as long as the run.
_SIMULATOR_SHARE = 32
_DIFFERENCE = 1e-3  # the step of finite differences, in sizes of the action
_MOST_DIRECTIONS = 32  # in which they are taken
_ROUNDINGS = 1e3  # a gain within so many rounding errors of the risk counts as zero


def can_still_gain(context: Context, learner: Algorithm, state: State, episode: int) -> Tensor:
    """`[trials, names]`: whether the agents of that name could gain more than is allowed."""
    engine, x = context.engine, learner.answer(state)
    parts = learner.parts(context)
    rows = [xi for part in parts for xi in _fresh_rows(*part, x, episode)]
    # The even rows and the odd rows. An agent without noise has its one row in both.
    training, test = (
        Sample([GroupSample(xi[:, :, k % xi.shape[2] :: 2], None) for xi in rows]) for k in (0, 1)
    )
    risk, spread = _risks(engine, x, x, training, with_spread=True)
    error = _ERROR * engine.region.magnitude(x) + _ERROR_OF_THE_TRAVEL * (x - engine.start).abs()
    shortest = error * (spread == 0)[:, engine.region.owner]
    search = _BestResponses(context, parts, state, training, test, shortest)
    allowed = _ALLOWED * spread + _ROUNDINGS * engine.cost_eps * risk.abs()
    gains = search.gains(x, allowed)
    if bool((is_large := gains > allowed).any()):
        # A hedge is perfect if an error in the actions, of mixed signs, doubles the spread.
        error = error * (2 * uneven(x[:1]) - 3).sign()
        nearby = [projection(engine.region, x + e) for e in (error, -error)]
        spreads = (_risks(engine, y, y, training, with_spread=True)[1] for y in nearby)
        if bool((has_no_spread := is_large & (2 * spread <= torch.maximum(*spreads))).any()):
            sought = torch.where(has_no_spread, allowed, torch.inf)
            explained = torch.maximum(*(search.gains(y, sought) for y in nearby)) / 2
            allowed = torch.where(has_no_spread, allowed.maximum(explained), allowed)
    by_name = engine.layout.split(gains - allowed).values()
    return torch.stack([excess.reshape(len(x), -1).mean(1) > 0 for excess in by_name], 1)


def _fresh_rows(learner: Algorithm, context: Context, x: Tensor, episode: int) -> list[Tensor]:
    """Of a `Replay`, the latest rows that the learner saw are taken, since its noise may drift. A
    `Process` is taken as in the last episode, at the answer `x`.
    """
    engine = context.engine
    each = min(_NUMBERS // (len(x) * engine.layout.count), _MOST_ROWS)
    if not learner.gradients:
        each = min(each, episode * learner.samples // _SIMULATOR_SHARE)
    stop = count = 2 * max(each, _LEAST_ROWS)
    if any(isinstance(engine.noise_of(key), Replay) for key in range(engine.group_count)):
        stop, count = episode * learner.samples, min(count, learner.limit_rows(episode))
    seed = seed_of(context.seed, "gains")
    rows = Drawn(engine, range(1), seed, "iid", learner.block).rows(stop - count, stop)
    return engine.transformed(rows, x, episode)


def _risks(
    engine: Engine, own: Tensor, joint: Tensor, sample: Sample, with_spread: bool = False
) -> list[Tensor]:
    """`[trials, N]`: the risks, and perhaps the costs' standard deviations."""
    figures = [
        [costs.exact().risk, *([costs.values.std(-1, correction=0)] if with_spread else [])]
        for costs in engine.costs(own, joint, sample)
    ]
    return [engine.by_agent(parts) for parts in zip(*figures, strict=True)]


def _differences(engine: Engine, x: Tensor, y: Tensor, sizes: Tensor, sample: Sample) -> Tensor:
    """The risks' gradients at y, from their values. Each agent moves one entry at a time, or if it
    has many, some at a time.
    """
    region, slope = engine.region, torch.zeros_like(y)
    places = torch.arange(y.shape[1], device=y.device)
    places = places - torch.searchsorted(region.owner, region.owner)
    for k in range(min(int(places.max()) + 1, _MOST_DIRECTIONS)):
        move = _DIFFERENCE * sizes * (places % _MOST_DIRECTIONS == k)
        one, other = projection(region, y + move), projection(region, y - move)
        change = _risks(engine, one, x, sample)[0] - _risks(engine, other, x, sample)[0]
        chord = one - other
        slope += (change / region.total(chord**2)).nan_to_num(0, 0, 0)[:, region.owner] * chord
    return slope


class _BestResponses:
    """Each agent moves by itself, against its rivals' actions in the same trial.

    No entry's step length is below `shortest`, `[trials, D]`.
    """

    def __init__(
        self,
        context: Context,
        parts: Sequence[tuple[Algorithm, Context]],
        state: State,
        training: Sample,
        test: Sample,
        shortest: Tensor,
    ) -> None:
        self._parts, self._shortest = parts, shortest
        self._context, self._state, self._training, self._test = context, state, training, test
        self._engine, self._region = context.engine, context.engine.region
        layout = context.engine.layout
        is_priced = [s.is_market or bool(context.multipliers) for s in layout.structures]
        lengths = torch.as_tensor(layout.lengths, device="cpu")
        self._is_priced = torch.tensor(is_priced, device="cpu").repeat_interleave(lengths)
        self._is_priced = self._is_priced.to(context.engine.device)

    def gains(self, x: Tensor, allowed: Tensor) -> Tensor:
        """`[trials, N]`, in the risk plus what the agent pays at the learned prices.

        Gains far below `allowed` are not sought.
        """
        engine, region, charge = self._engine, self._region, self._charge(x)
        sizes = region.magnitude(x).maximum((x - engine.start).abs())
        free_sizes = sizes.maximum(natural_sizes(region, engine.start)).minimum(region.widths)
        sizes = torch.where(self._is_priced, sizes, free_sizes)
        longest = torch.where(self._is_priced, _PRICED_MOVE / _STEPS, _LONGEST) * sizes
        longest = longest.minimum(region.widths)
        y, gained = x, torch.zeros_like(allowed)
        for _ in range(_STEPS):
            y, gain = self._step(x, y, charge, sizes, longest, allowed / 10)
            gained = gained + gain
            if not bool(((gain > allowed / 10) & (gained < 10 * allowed)).any()):
                break
        if not bool((gained > allowed).any()):
            return gained
        before, after = (_risks(engine, own, x, self._test)[0] for own in (x, y))
        return gained.minimum((before - after - region.total(charge * (y - x))).nan_to_num(0))

    def _step(
        self,
        x: Tensor,
        y: Tensor,
        charge: Tensor,
        sizes: Tensor,
        longest: Tensor,
        least_gain: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The best point on the projected gradient's arc from y, and its gain."""
        engine, region, sample = self._engine, self._region, self._training
        slope, risk = self._slopes_and_risks(x, y, charge, sizes)
        slope = (slope * sizes).nan_to_num(0, 0, 0)
        steepness = region.norm(slope)
        direction = -(slope / steepness[:, region.owner]).nan_to_num(0, 0, 0)
        # Along a convex risk, no shorter step could gain `least_gain`.
        length = (least_gain / steepness).nan_to_num(0).clamp(_SHORTEST, 1)[:, region.owner] * sizes
        best, last, gain = y, y, torch.zeros_like(risk)
        rounding = _ROUNDINGS * engine.cost_eps * risk.abs()
        length = length.maximum(self._shortest).maximum(_ROUNDINGS * engine.cost_eps * y.abs())
        for _ in range(math.ceil(math.log(_LONGEST / _SHORTEST, _RATIO))):
            try:
                with engine.in_step():
                    point = projection(region, y + length.minimum(longest) * direction)
                    found = risk - _risks(engine, point, x, sample)[0]
            except (ArithmeticError, RuntimeError, ValueError):
                break  # a cost may be defined only where the agents go
            found = (found - region.total(charge * (point - y))).nan_to_num(-torch.inf, 0)
            best = torch.where((found > gain)[:, region.owner], point, best)
            # Along a convex risk, once a longer step gains less, so do all that are longer still.
            may_gain_more = (found >= gain - rounding) & (region.norm(point - last) > 0)
            last, gain, length = point, gain.maximum(found), _RATIO * length
            if not bool((may_gain_more & least_gain.isfinite()).any()):
                break
        return best, gain

    def _slopes_and_risks(
        self, x: Tensor, y: Tensor, charge: Tensor, sizes: Tensor
    ) -> tuple[Tensor, Tensor]:
        """At y, against rivals at x. The slope is zero for an agent that is not to move."""
        slopes, risks, parts = [], [], iter(self._training.parts)
        for learner, context in self._parts:
            engine = context.engine
            sample = Sample(list(islice(parts, engine.group_count)))
            if learner.gradients:
                slope, risk = engine.gradient(Costs.weights_and_risk, y, x, sample)
                slope = slope + charge * engine.agent_mask()[self._region.owner]
            else:
                risk, again = (_risks(engine, y, x, sample)[0] for _ in range(2))
                # A simulator that draws numbers of its own would show gains by chance.
                is_searched = ((risk == again) & learner.moves)[:, self._region.owner]
                slope = torch.zeros_like(y)
                if bool(is_searched.any()):
                    slope = torch.where(is_searched, _differences(engine, x, y, sizes, sample), 0)
            slopes.append(slope)
            risks.append(risk)
        return torch.stack(slopes).sum(0), torch.stack(risks).sum(0)

    def _charge(self, x: Tensor) -> Tensor:
        """`[trials, D]`: the gradient of what the agents pay for limits."""
        prices, own, charge = (
            self._context.prices,
            self._context.own_multipliers,
            torch.zeros_like(x),
        )
        if prices is not None:
            charge += prices.charge_at(x, prices.answer(self._state))
        if own is not None:
            with torch.enable_grad():
                leaf = x.detach().requires_grad_()
                values = own.limits(leaf, [part.xi for part in self._training.parts])
            mine = pull_back(values, own.answer(self._state), leaf)
            charge += self._engine.of_all_ranks(mine, self._region.owner)
        return charge
