"""Newton's equations of a game with recourse: from its terms to the nonzeros of each row's K_r."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrisk.solving.cones.cone import Cone
from torchrisk.solving.cones.limits import Inequality
from torchrisk.solving.ipm.conditions import Direction
from torchrisk.solving.ipm.newton import Changes
from torchrisk.solving.kkt.blocks import Block
from torchrisk.solving.kkt.scenarios import Elimination, ScenarioSystem, Tails
from torchrisk.solving.recourse.conditions import RowConditions, RowIterate
from torchrisk.solving.recourse.sparsity import SparseJacobian
from torchrisk.solving.terms.linearization import ThroughGraph, limits_weight
from torchrisk.solving.terms.term import Linearization

#: Limits are relaxed by this share of `mu * size`. One without an interior, such as a solar plant's
#: at night, then has a central path.
_RELAXED = 0.003
#: Nonzeros of K_r: their rows and columns `[members, k]`, and their values `[n * members, k]`.
Nonzeros = tuple[Tensor, Tensor, Tensor]


@dataclass(kw_only=True)
class _RowKinks(ThroughGraph):
    def leaf_changes(self, dx: Tensor) -> list[Tensor]:
        own, read = dx[self.block.columns], self.tape.graph.read
        if read is None:
            return [own]
        rows = dx.view(-1, read.shape[1])
        return [own, rows.repeat_interleave(len(read) // len(rows), 0)]


class _Pattern:
    """The nonzeros of some limits of each member. Their `columns` count its d own entries, and
    then the D that it reads.
    """

    def __init__(self, rows: Tensor, columns: Tensor, entries: Tensor) -> None:
        self.rows, self.columns, d = rows, columns, entries.shape[1]
        self.is_own = columns < d
        #: `[members, nonzeros]`: each one's entry in a row.
        self.entries = torch.where(self.is_own, entries[:, columns.clamp(max=d - 1)], columns - d)
        self.own = self.is_own.nonzero()[:, 0]

    def pairs(self) -> tuple[Tensor, Tensor]:
        """Of an own nonzero and any in the same limit: those that make up `left' W right`."""
        if not hasattr(self, "_pairs"):
            counts = torch.bincount(self.rows)
            sizes, starts = (
                counts[self.rows[self.own]],
                (counts.cumsum(0) - counts)[self.rows[self.own]],
            )
            which = torch.repeat_interleave(sizes)
            within = (
                torch.arange(len(which), device=which.device) - (sizes.cumsum(0) - sizes)[which]
            )
            self._pairs = self.own[which], starts[which] + within
        return self._pairs


@dataclass
class _Limits:
    """One cone's equations `dy = weight * (right dx + offset)`, which are eliminated."""

    pattern: _Pattern
    values: Tensor  # [n * members, nonzeros]
    weight: Tensor  # [n * members, m]

    def nonzeros(self) -> Nonzeros:
        pattern, (left, right) = self.pattern, self.pattern.pairs()
        products = (self.values * self.weight[:, pattern.rows])[:, left] * self.values[:, right]
        return pattern.entries[:, left], pattern.entries[:, right], products

    def add_force(self, b: Tensor, offset: Tensor) -> Tensor:
        """`b - left' W offset`, as `[n, D]`."""
        own = self.pattern.own
        force = self.values[:, own] * (self.weight * offset)[:, self.pattern.rows[own]]
        return b.index_add(
            1, self.pattern.entries[:, own].flatten(), force.view(len(b), -1), alpha=-1
        )

    def duals(self, dx: Tensor, offset: Tensor) -> Tensor:
        terms = self.values * dx[:, self.pattern.entries.flatten()].view_as(self.values)
        return self.weight * offset.index_add(1, self.pattern.rows, terms)


class _Sparsity:
    """The patterns of all Jacobians, found once at a point in general position."""

    def __init__(self, conditions: RowConditions, iterate: RowIterate) -> None:
        self.jacobians: list[dict[str, tuple[SparseJacobian, _Pattern]]] = []
        #: For each function, those of its cones' arguments.
        self.arguments: list[list[_Pattern]] = []
        averse = set(conditions.risks.owners.tolist())
        for term, cones in zip(conditions.functions, iterate.cones, strict=False):
            tape = term.at(conditions.points[1], cones).tape
            outputs = {"gradient": tape.gradient}
            outputs |= {"limits": tape.arguments[-1]} if term.has_limits else {}
            outputs |= {"costs": tape.costs} if averse & set(term.source.members) else {}
            found = {name: SparseJacobian(y, tape.leaves) for name, y in outputs.items()}
            entries = term.source.entries
            self.jacobians.append(
                {k: (j, _Pattern(j.rows, j.columns, entries)) for k, j in found.items()}
            )
            kinks = [
                SparseJacobian(z.flatten(1), tape.leaves) for z in tape.arguments[: len(term.kinks)]
            ]
            kinks += [found["limits"]] if term.has_limits else []
            self.arguments.append([_Pattern(j.rows, j.columns, entries) for j in kinks])
        self.domains: dict[int, list[_Pattern]] = {}
        for key, rows in conditions.domains.items():
            masks = [
                (limit.matrix != 0 if limit.kind != "ball" else torch.ones_like(limit.matrix) > 0)
                for limit in rows.limits
            ]
            entries = conditions.functions[key].source.entries
            self.domains[key] = [
                _Pattern(at[:, 0], at[:, 1], entries) for at in (m.any(0).nonzero() for m in masks)
            ]
        #: Set by the first Newton step: the plan, and each listed nonzero's place in it.
        self.plan: Any = None
        self.places: Any = None


class RowNewton:
    """`regularization` weighs a proximal term: one number, or one for each entry of a row."""

    def __init__(self, conditions: RowConditions, iterate: RowIterate, regularization: Any) -> None:
        self.conditions, self.iterate, problem = conditions, iterate, conditions.problem
        conditions.sparsity = conditions.sparsity or _Sparsity(conditions, iterate)
        self._length = conditions.length
        self._gradient_unit = conditions.units.product[problem.region.owner] / self._length
        self._cost_unit = conditions.units.cost[conditions.risks.owners]
        # A fixed entry is held by a curvature so large that its step is lost in rounding.
        diagonal = torch.where(problem.box[0] < problem.box[1], regularization, problem.eps**-2)
        self._diagonal = (diagonal.to(iterate.x) * self._gradient_unit / self._length).flatten()
        self._slopes = iterate.x.new_zeros(problem.rows, problem.region.count * problem.size)
        self._parts: list[Linearization] = []
        self._limits: list[list[_Limits]] = []
        nonzeros = list(self._of_functions())
        self._linearize_domains()
        nonzeros += [limits.nonzeros() for mine in self._limits for limits in mine]
        everyone = torch.arange(problem.size, device=iterate.x.device)[None]
        nonzeros.append((everyone, everyone, self._diagonal))
        self.system = self._system(nonzeros)

    def _of_functions(self) -> Iterator[Nonzeros]:
        conditions, iterate = self.conditions, self.iterate
        for k, (term, jacobians) in enumerate(
            zip(conditions.functions, conditions.sparsity.jacobians, strict=True)
        ):
            tape, cones, source = iterate.values[k].tape, iterate.cones[k], term.source
            jacobian, pattern = jacobians["gradient"]
            yield (
                source.entries[:, pattern.rows],
                pattern.entries,
                jacobian(tape.gradient, tape.leaves),
            )
            self._limits.append([])
            if term.has_limits:
                jacobian, pattern = jacobians["limits"]
                values = jacobian(tape.arguments[-1], tape.leaves)
                self._limits[-1].append(_Limits(pattern, values, limits_weight(cones, tape)))
            if "costs" in jacobians:
                jacobian, pattern = jacobians["costs"]
                owners = source.owners[: len(source.members), None]
                places = (owners * conditions.problem.size + pattern.entries).flatten()
                values = jacobian(tape.costs, tape.leaves).view(source.rows, -1)
                self._slopes.index_add_(1, places, values)
            explicit = [len(cones) - 1] * term.has_limits
            with torch.enable_grad():
                block = Block(term.columns, tape.gradient)
                self._parts.append(_RowKinks(block, explicit, tape=tape, cones=cones))

    def _linearize_domains(self) -> None:
        """These and the bounds add only to the diagonal, and to the limits."""
        conditions, first = self.conditions, len(self.conditions.functions)
        patterns: list[list[_Pattern]] = [*conditions.sparsity.domains.values(), []]
        for k, term in enumerate(conditions.row_terms[first:], first):
            part = term.linearize(self.iterate.values[k], self.iterate.cones[k])
            self._diagonal.index_add_(0, term.columns.flatten(), part.block.hessian.flatten())
            self._parts.append(part)
            self._limits.append(
                [
                    _Limits(
                        p, rows.left[:, p.rows, p.columns].expand(len(rows.weight), -1), rows.weight
                    )
                    for p, rows in zip(patterns[k - first], part.block.rows, strict=True)
                ]
            )

    def _system(self, nonzeros: Sequence[Nonzeros]) -> ScenarioSystem:
        conditions, iterate, problem = self.conditions, self.iterate, self.conditions.problem
        sparsity, averse, n, size = (
            conditions.sparsity,
            conditions.risks.owners,
            problem.rows,
            problem.size,
        )
        if sparsity.plan is None:
            keys = torch.cat([(rows * size + columns).flatten() for rows, columns, _ in nonzeros])
            keys, sparsity.places = keys.unique(return_inverse=True)
            tail = torch.full_like(problem.is_market, -1, dtype=torch.long)
            tail[averse] = torch.arange(len(averse), device=tail.device)
            sparsity.plan = Elimination(
                keys // size,
                keys % size,
                problem.is_private,
                problem.unknown,
                tail[problem.region.owner],
            )
        plan, listed = sparsity.plan, torch.cat([v.reshape(n, -1) for _, _, v in nonzeros], 1)
        values = listed.new_zeros(n, len(plan.rows)).index_add_(1, sparsity.places, listed)
        values *= self._length[plan.columns] / self._gradient_unit[plan.rows]
        conditional, totals = iterate.conditional
        leverage = (iterate.row_gradient - iterate.gradient[problem.unknown]) / totals
        leverage *= conditions.is_free[problem.unknown] / self._gradient_unit
        weights = [
            conditions.risks.tail_share(iterate.mu) * tail.weight[:, 0]
            for tail in iterate.cones[-1]
        ]
        weight = weights[0].T * self._cost_unit if weights else values[:, :0]
        slopes = self._slopes.view(n, -1, size)[:, averse] * self._length / self._cost_unit[:, None]
        return ScenarioSystem(plan, values, conditional, Tails(slopes, weight, leverage))

    def explicit_cones(self) -> list[tuple[list[Cone], list[int]]]:
        """Each term's cones, and the places of those that `solve` takes offsets for."""
        return [
            (cones, part.explicit)
            for cones, part in zip(self.iterate.cones, self._parts, strict=False)
        ]

    def direction(self, changes: Changes, mu: float, accuracy: float | None = None) -> Direction:
        """It changes each complementarity product by `changes`, and removes all residuals, for a
        step to this mu.
        """
        iterate, offsets, relaxed = self.iterate, [], _RELAXED * mu
        for term, cones, value, mine in zip(
            [*self.conditions.row_terms, None], iterate.cones, iterate.values, changes, strict=True
        ):
            is_limit = [
                isinstance(cone, Inequality) and term is not self.conditions.bounds
                for cone in cones
            ]
            offsets.append(
                [
                    cone.offset(z - relaxed * cone.size if relaxes else z, change, 1.0)
                    for cone, z, change, relaxes in zip(
                        cones, value.arguments, mine, is_limit, strict=True
                    )
                ]
            )
        b = -iterate.row_gradient.flatten()
        if (risks := self.conditions.risks).has_labels and risks.with_mean:
            moved = risks.weights(iterate.cones[-1], mu) - iterate.weights
            b -= self.conditions.force_of_weights(iterate, moved).flatten()
        for k, part in enumerate(self._parts):
            offsets[k] = part.offsets(offsets[k], changes[k])
            if (force := part.force(offsets[k])) is not None:
                b.index_add_(0, part.block.columns.flatten(), force.flatten(), alpha=-1)
        explicit = [
            [mine[j] for j in part.explicit]
            for part, mine in zip(self._parts, offsets, strict=False)
        ]
        dx, solved, tails = self.solve(b, explicit, offsets[-1], accuracy)
        states = []
        for k, part in enumerate(self._parts):
            duals = part.duals(dx.flatten(), offsets[k], solved[k])
            prices = {j: [change] for j, change in part.price_changes(duals).items()}
            own: Sequence[Any] = iterate.cones[k]
            states.append(
                [
                    c.direction(duals[j], changes[k][j], *prices.get(j, ()))
                    for j, c in enumerate(own)
                ]
            )
        last: Sequence[Cone] = iterate.cones[-1]
        states.append(
            [c.direction(c.response(v), changes[-1][0]) for c, v in zip(last, tails, strict=True)]
        )
        dz = dx.new_empty(len(iterate.z)).scatter_(
            0, self.conditions.problem.unknown.flatten(), dx.flatten()
        )
        return Direction(dz, states)

    def solve(
        self,
        b: Tensor,
        offsets: Sequence[Sequence[Tensor]],
        tail_offsets: Sequence[Tensor],
        accuracy: float | None,
    ) -> tuple[Tensor, list[list[Tensor]], list[Tensor]]:
        """dx as `[n, D]`, the changes of the limits' duals, and the tails' arguments' plus their
        offsets. `offsets` are those of each term's limits. It is linear, so autograd follows it.
        """
        problem = self.conditions.problem
        b = b.view(problem.rows, -1)
        for limits, mine in zip(self._limits, offsets, strict=True):
            for some, offset in zip(limits, mine, strict=True):
                b = some.add_force(b, offset)
        given = tail_offsets[0][:, 0].T / self._cost_unit if tail_offsets else b[:, :0]
        is_free = problem.box[0] < problem.box[1]
        scaled = self.system.solve(b * is_free / self._gradient_unit, given, accuracy) * is_free
        dx = scaled * self._length
        duals = [
            [some.duals(dx, offset) for some, offset in zip(limits, mine, strict=True)]
            for limits, mine in zip(self._limits, offsets, strict=True)
        ]
        changes = ((self.system.cost_changes(scaled) + given) * self._cost_unit).T[:, None]
        return dx, duals, [changes][: len(tail_offsets)]
