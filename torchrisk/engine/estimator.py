"""What the learners ask of the engine in each episode, on the rows of a `History`."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrisk.engine.costs import Costs, Estimate
from torchrisk.engine.snapshot import Snapshot
from torchrisk.errors import TorchriskError, about
from torchrisk.model.agent import true_var
from torchrisk.risk.stacked import Weighed

_SHOWN = 64  # members of a population's chunk whose costs an estimate keeps, for histograms
_AUDITED = 6  # pairs of a trial and an agent in one audit; each costs about one traced episode


class Estimator(Snapshot):
    """Each group's `Stepper` evaluates it in all trials at once, and is audited."""

    def see(self, past: Tensor | None) -> None:
        """From now on, agents with a delay see their rivals as in these earlier joint actions,
        `[trials, longest delay, D]` with the latest last. None ends that.
        """
        for group in self._groups:
            group.seen = None if past is None or not group.delay else past[:, -group.delay]

    def transformed(self, rows: Sequence[Tensor], x: Tensor, t: int) -> list[Tensor]:
        """The samples of episode t, in which `x` is played, from draws for each `Costs.key`."""
        found = list(rows)
        for key, group in enumerate(self._groups):
            if (transform := self._transforms[group.positions[0]]) is not None:
                with about(group.names[0]):
                    found[key] = transform.of_trials(rows[key], self.layout, x, t)
        return found

    def at_start(self, k: int, draws: Tensor) -> Tensor:
        """Draws `[n, *event]` of the name at position k, as its cost takes them at the start."""
        if (transform := self._transforms[k]) is None or not self._learning:
            return draws
        xi = self.cast(draws)[None, None]
        return transform.of_trials(xi, self.layout, self.start[None], 1)[0, 0]

    def true_vars(self, x: Tensor, rows: Sequence[Tensor]) -> Tensor:
        """`[trials, N]`: each agent's `true_var` at `x`, given `rows` of a `History`."""
        with torch.no_grad():
            pairs = zip(self._groups, rows, strict=True)
            found = [g.call(true_var, g.own(x), g.rivals(x), xi[:, :, :1]) for g, xi in pairs]
        return self.by_agent([part[..., 0] for part in found])

    def estimate(
        self, x: Tensor, rows: Sequence[Tensor], rule: Callable[[Costs], Weighed] | None = None
    ) -> Estimate:
        """Each agent's risk and VaR-masked gradient at `x`, on `rows` of a `History`.

        `rule` weighs the costs, in place of the agents' own risk measures.
        """
        return self.joined([self.estimate_of(key, x, xi, rule) for key, xi in enumerate(rows)])

    def estimate_of(
        self,
        key: int,
        joint: Tensor,
        xi: Tensor,
        rule: Callable[[Costs], Weighed] | None = None,
        own: Tensor | None = None,
        growing: bool = True,
    ) -> Estimate:
        """The same for one `Costs.key`, whose agents play `own`, or else their part of `joint`.

        Its gradient is `[trials, agents, d]`. `growing` is as in `Measures`.
        """

        def weigh(values: Tensor) -> tuple:
            costs = self.labelled(key, values)
            return costs, *(self._weigh(costs, growing) if rule is None else rule(costs))

        self._groups[key].release_memory(key)
        slope, (costs, risk, var, _) = self._steppers[key](own, joint, xi, weigh)
        return Estimate(slope, risk, var, [self.shown(costs)])

    def shown(self, costs: Costs) -> Costs:
        """For an `Estimate`: of a population, with the values of only a few members."""
        if self._groups[costs.key].population is None or len(costs.members) <= _SHOWN:
            return costs
        return costs._replace(values=costs.values[:, :_SHOWN].clone())

    def joined(self, parts: Sequence[Estimate]) -> Estimate:
        """Those of each `Costs.key` in turn, as one of all agents."""
        if len(self._groups[0]) == self.layout.count:
            gradient, risk, var, costs = parts[0]
            return Estimate(gradient.flatten(1), risk, var, costs)
        slopes, risks, vars_, seen = zip(*parts, strict=True)
        every = [costs for some in seen for costs in some]
        return Estimate(self.by_entry(slopes), self.by_agent(risks), self.by_agent(vars_), every)

    def costs_at(self, key: int, own: Tensor, joint: Tensor, xi: Tensor) -> Tensor:
        """`[trials, agents, n]`, for one `Costs.key`."""
        return self._steppers[key].costs(own, joint, xi)

    def audit(self) -> bool:
        """Whether the latest estimate is the agents' own code's. If not, take a slower path."""
        pairs = -(-_AUDITED // len(self._steppers))
        wrong = [stepper for stepper in self._steppers if not stepper.agrees(pairs)]
        for stepper in wrong:
            stepper.slow_down()
        return not wrong

    def slow_down(self) -> bool:
        """After an error: take a slower path for the next estimate, if there is one."""
        return sum(stepper.slow_down() for stepper in self._steppers) > 0

    def _weigh(self, costs: Costs, growing: bool) -> Weighed:
        try:
            return costs.measures(costs.values, growing=growing)
        except TorchriskError:
            with about(self.layout.name_of(costs.members[costs.measures.culprit(costs.values)])):
                raise
