"""Solving a game again on resampled scenarios."""

import torch
from torch import Tensor

from torchrisk.engine import EngineOverRows, Sample
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.problem.samples import Samples
from torchrisk.solving.reading.model import Model
from torchrisk.solving.reading.operands import as_array
from torchrisk.solving.report.progress import Monitor
from torchrisk.solving.verdict import Solver, Warm
from torchrisk.tensors import uneven

_MOVE = 0.01  # of each entry's size, from the answer
_ROUNDING_POWER = 0.75  # two calls agree if they share this part of their digits


class Bootstrap:
    """Drawing the rows of a table again only changes their probabilities. Unless the user's code
    depends on those, the game is then read once, and that reading is weighed anew.
    """

    def __init__(
        self, samples: Samples, problem: Problem, warm: Warm, tol: float, monitor: Monitor
    ) -> None:
        self._samples, self._warm, self._tol, self._monitor = samples, warm, tol, monitor
        self._reading = (
            Model(problem, keeps_costs=True) if _can_be_weighed(problem, warm.x) else None
        )

    def __call__(self, number: int) -> Tensor | None:
        """The answer of the game with this number, as `add_intervals` takes it."""
        problem = Problem(*self._samples.replicate(number, as_weights=self._reading is not None))
        model = self._reading and self._reading.weighed_as(problem)
        solver = Solver(problem, self._tol, self._monitor, model=model)
        found = solver.best(self._warm).verdict
        if (ray := solver.ray) is not None:
            return torch.where(ray.direction == 0, found.x, ray.direction * torch.inf)
        return found.x if found.converged else None


@torch.no_grad()
def _can_be_weighed(problem: Problem, answer: Tensor) -> bool:
    """Whether the costs of a row, and all limits, stay the same if that row is the only one."""
    engine, sample = problem.engine, problem.sample
    has_recourse = isinstance(engine, EngineOverRows)
    for about in problem.cost_groups:
        is_drawn = about.noisy and not (has_recourse or engine.has_table(about.key))
        if is_drawn or about.measures.has_custom:
            return False
    # A term may vanish at the answer or on a bound, and so at one of these points but not both.
    sizes = answer.abs() + (engine.probes[1] - engine.probes[0]).abs()
    move = _MOVE * uneven(answer[None])[0] * torch.where(sizes > 0, sizes, 1)
    move = torch.from_numpy(engine.tree.means(as_array(move))[engine.tree.variable]).to(answer)
    points = engine.region.tidy(torch.stack([answer + move, answer - move]))

    def values(some: Problem) -> tuple[list[Tensor], list[Tensor]]:
        costs = [found.values for found in some.engine.costs(points, points, some.sample)]
        return costs, [
            v for x in points if some.limits.exist for v in some.limits.values(x).values()
        ]

    costs, limits = values(problem)
    for row in (0, -1):
        if isinstance(engine, EngineOverRows):
            p = torch.zeros_like(engine.table.p)
            p[row] = 1
            other = EngineOverRows(engine.of_row, engine.table._replace(p=p))
            alone, wanted = Problem(other, other.sample), costs
        else:
            parts = [
                part._replace(xi=part.xi[:, :, [row]].expand_as(part.xi)) for part in sample.parts
            ]
            alone, wanted = Problem(engine, Sample(parts)), [v[..., [row]] for v in costs]
        its_costs, its_limits = values(alone)
        for found, expected in zip([*its_costs, *its_limits], [*wanted, *limits], strict=True):
            rounding = engine.cost_eps**_ROUNDING_POWER * (expected.abs() + expected.abs().mean())
            if not bool(((found - expected).abs() <= rounding).all()):
                return False
    return True
