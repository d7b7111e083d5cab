"""The terms of the equilibrium conditions that come from users' functions: costs and limits.

One backward pass gives the gradient of the Lagrangian. A kink that acts entry by entry keeps its
curvature inside the graph. A CVaR and the limits become explicit rows of Newton's system.
"""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.engine import Graph, pull_backs
from torchrisk.errors import TorchriskError
from torchrisk.risk.tail import column
from torchrisk.solving import screening
from torchrisk.solving.derivatives import Coefficients, Known, Pushes, by_rows, diagonals, uneven
from torchrisk.solving.in_graph import InGraph, Taped, by_leaf, nonzero
from torchrisk.solving.kink_duals import Hinge, Kink, Tail
from torchrisk.solving.kinks import Changed, Lifting, Site
from torchrisk.solving.linear import Block, Rows, require_blocks
from torchrisk.solving.pairs import Inequality, Pairs, Tensors
from torchrisk.solving.settings import LINEAR, NEWTON, START
from torchrisk.solving.sites import Found, find_kinks
from torchrisk.solving.terms import Linearised, Local, Term, Units
from torchrisk.tensors import as_float, change_of, is_tracked


class Minorant(NamedTuple):
    """A plane below each agent's Lagrangian, from replacing each kink by `dual · z`."""

    height: Tensor  # [agents]
    slope: Tensor  # [agents, d]
    #: `[agents]`: whether every kink enters with the sign that makes it convex, which it needs.
    regular: Tensor


class Function(Term):
    """Some agents' risks and own limits, or the shared limits. Its families are the kinks in the
    users' code, then the CVaR of the costs if there is one, then the limits if there are any.

    `source` is an engine's `Grapher`, or like one. If `elastic`, the costs are left out and the
    limits may be exceeded at a quadratic cost.
    """

    def __init__(
        self,
        source: Any,
        owners: Tensor,
        rivals: Tensor | None,
        sizes: Tensor,
        allowed: Tensor | float,
    ) -> None:
        self.source, self.columns, self.owners, self._rivals = (
            source,
            source.columns,
            owners,
            rivals,
        )
        self._sizes, self._allowed = sizes, allowed
        self.elastic, self._is_diagonal = False, self.columns.shape[1] > 2
        self._sites: list[Site] | None = None
        self._kinks: list[Found] = []
        self._moved, self._is_attached = list[bool](), False
        self._known: dict[int, Known] = {}
        self.tail: int | None = None  # the place of the costs' own CVaR among the families

    def _call(
        self, around: Any, x: Tensor, extras: Sequence[Tensor] = (), rivals: Tensor | None = None
    ) -> Graph:
        against = self._rivals if self._rivals is not None else x if rivals is None else rivals
        return self.source(around, x, against, self._rivals is None, extras)

    def find_kinks(self, points: Tensor) -> None:
        """Lift the kinks that are met at each of these points alike."""
        self._sites, self._kinks = find_kinks(self._call, points)

    def _around(self, run: Any, *given: Tensor) -> tuple[Tensor, ...]:
        if not self._kinks:
            return run()
        with Lifting(self._sites, given, self._moved if self._is_attached else None) as mode:
            found = run()
        self._moved = mode.moved
        if len(mode.seen) != 2 * len(self._kinks):
            raise Changed
        return *found, *mode.seen

    def is_explicit(self, family: Pairs) -> bool:
        """Explicit rows hold a derivative in all that is read, which must not be everything."""
        if not isinstance(family, Tail):
            return isinstance(family, Inequality)
        return family.dual.shape[1] == 1 and self._reads <= LINEAR.reads * self.columns.shape[1]

    def begin(self, x: Tensor, units: Units, mu: float) -> list[Pairs]:
        def finding(run: Any) -> tuple[Tensor, ...]:
            with Lifting() as mode:
                return *run(), *mode.seen[::2]

        graph = self._call(finding if self._kinks else self._around, x)
        costs, limits, *seen = (output.detach() for output in graph.outputs)
        if [z.shape[1:] for z in seen] != [site.shape for site in self._sites or ()]:
            raise Changed
        self._reads, self._known = 0 if graph.read is None else graph.read.shape[1], {}
        self._lifted = [k for k, kink in enumerate(self._kinks) if kink.site.sign]
        self._priced, self._coefficients = list[int](), Coefficients(limits, {})
        cost = units.cost[self.owners, None]
        given = [
            (kink.site.kind, kink.site.sign * z, kink.size, kink.caps)
            for kink, z in zip(self._kinks, seen, strict=True)
            if kink.site.sign
        ]
        given += self._own_tail(costs, cost, len(given))
        if not limits.shape[1]:
            return [self._kink(*parts, mu) for parts in given]
        return self._with_limits(x, given, self._allowed - limits, units, mu)

    def _with_limits(
        self, x: Tensor, kinks: Sequence[tuple], slack: Tensor, units: Units, mu: float
    ) -> list[Pairs]:
        """Kinks that the limits add up with fixed, positive coefficients are priced."""
        ones = [torch.ones_like(z) for _, z, _, _ in kinks[: len(self._lifted)]]
        graph, zeros = self._lifted_call(x, ones, ones)
        reached = pull_backs(graph.outputs[1:2], None, zeros, missing=None) if zeros else []
        inside = [j for j, found in enumerate(reached) if found is not None]
        hinges = {j: zeros[j] for j in inside if issubclass(kinks[j][0], Hinge)}
        coefficients, cost = (
            Coefficients.linear(graph.outputs[1], hinges),
            units.cost[self.owners, None],
        )
        self._priced, self._coefficients = coefficients.places, coefficients
        sizes = self._sizes.maximum(
            coefficients.push([kinks[j][2][..., 0].expand_as(zeros[j]) for j in self._priced])
        )
        unit = units.pair[self.owners, None].maximum(START.limits_weight * cost / slack.shape[1])
        slack = slack.maximum(START.slack * mu * sizes)
        limits = Inequality(slack, sizes, unit, mu, self.elastic * sizes**2 / cost)
        prices, references = map(coefficients.pull, (limits.dual, unit / sizes))
        families: list[Pairs] = []
        for j, (kind, z, size, caps) in enumerate(kinks):
            if j in prices:
                price, usual = (torch.where(prices[j] > 0, v[j], 1) for v in (prices, references))
                family = self._kink(kind, z, size, caps, mu * usual / price).priced(price, usual)
            else:
                family = self._kink(kind, z, size * (START.nested if j in inside else 1), caps, mu)
            families.append(family)
        return [*families, limits]

    def _lifted_call(
        self, x: Tensor, slopes: Tensors, curvatures: Tensors, rivals: Tensor | None = None
    ) -> tuple[Graph, list[Tensor]]:
        """With these for the kinks; also the zeros that were added to their values."""
        zeros = [x.new_zeros(slope.shape[:2], requires_grad=True) for slope in slopes]
        given, nothing = (
            zip(slopes, curvatures, zeros, strict=True),
            x.new_zeros(len(self.columns), 0),
        )
        extras = [v for k in self._kinks for v in (next(given) if k.site.sign else [nothing] * 3)]
        return self._call(self._around, x, extras, rivals), zeros

    def _own_tail(self, costs: Tensor, scale: Tensor, place: int) -> list[tuple]:
        """Share each agent's weights between the mean and a CVaR, which is one more kink."""
        about, n, self.tail = self.source.about, costs.shape[1], None
        self._mass = costs.new_full((1, n), (not self.elastic) / max(n, 1))
        if about is None or about.measures.custom or self.elastic:
            return []
        self._mass = p = self._mass if about.p is None else about.p.to(costs)
        alpha, share = (
            costs.new_zeros(len(costs), 1) + column(v, costs)
            for v in (about.measures.alpha, about.measures.share)
        )
        self._share = share * (alpha < 1) * (n > 1)
        if not bool(self._share.any()):
            return []
        self._mass, self.tail = (1 - self._share) * p, place
        caps = p / torch.where(alpha < 1, alpha, 0.5)
        return [(Tail, costs[:, None], scale[:, None], caps[:, None])]

    def _kink(self, kind: type[Kink], z: Tensor, size: Tensor, caps: Tensor, mu: Any) -> Any:
        d = self.columns.shape[1]
        # Kinks in each sample would cost as much as the rows that screening saves.
        inner = sum(kink.site.shape[0] for kink in self._kinks) >= z.shape[-1]
        if kind is Tail and not inner and z.shape[1] == 1 and self._reads <= LINEAR.reads * d:
            return screening.begin(z, size, caps, mu, d)
        return kind(z, size, caps, mu)

    def attached(self, x: Tensor, families: Sequence[Any], source: Any) -> tuple[Taped, Tensor]:
        """At `x`, from a `source` whose graph reaches the parameters. Also the agents' risks."""
        twin = copy.copy(self)
        twin.source, twin._is_attached = source, True
        if source.about is not None and not source.about.measures.custom:
            twin._mass = self._mass + self._by_alpha(x, families)
        taped = twin.at(x, families).graph
        weights = twin.weights(families)
        return taped, (taped.graph.outputs[0] * (1 if weights is None else weights[0])).sum(1)

    def _by_alpha(self, x: Tensor, families: Sequence[Any]) -> Tensor | float:
        """Zeros with the weights' derivatives in alpha: weight goes from the tail to the VaR."""
        about = self.source.about
        if any(hasattr(risk, "_tracked_weight") for risk in about.measures.risks):
            raise TorchriskError("gradients do not reach the weight of a MeanCVaR; detach it")
        if not is_tracked(given := [risk.alpha for risk in about.measures.risks]):
            return 0.0
        alpha = as_float("alpha", given).to(x)[:, None]
        costs = self.at(x, families).graph.graph.outputs[0].detach()
        p = torch.ones_like(costs) / costs.shape[1] if about.p is None else about.p.to(x)
        # At an alpha of 1 the tail is everything, and the VaR is the least cost.
        least = torch.where(p > 0, costs, torch.inf).argmin(1, keepdim=True)
        moved = torch.zeros_like(costs).scatter_(1, least, 1.0) - p
        if self.tail is not None:
            family = families[self.tail]
            shares = family.weight / family.weight.sum(-1, keepdim=True)
            found = screening.spread(family, shares) - screening.spread(family, 0 * shares)
            moved = torch.where(alpha < 1, (found - screening.spread(family))[:, 0], moved)
        return column(about.measures.share, costs) * moved * change_of(alpha) / alpha.detach()

    def at(self, x: Tensor, families: Sequence[Any], rivals: Tensor | None = None) -> Local:
        kinks = families[: len(self._lifted)]
        graph, zeros = self._lifted_call(
            x,
            [
                screening.spread(f, f.slope if j in self._priced else None)
                for j, f in enumerate(kinks)
            ],
            [f.weight[..., :0] if self.is_explicit(f) else f.weight for f in kinks],
            rivals,
        )
        costs, limits, *seen = graph.outputs
        with torch.enable_grad():
            arguments, weights = [seen[2 * k] for k in self._lifted], self._mass
            lagrangian, more = x.new_zeros(()), []
            if self.tail is not None:
                family = families[self.tail]
                arguments.append(costs[:, None])
                weights = torch.addcmul(weights, self._share, screening.spread(family)[:, 0])
                if not self.is_explicit(family):
                    change = arguments[-1] - arguments[-1].detach()
                    bend = Tail.model(change, torch.zeros_like(change), family.weight)
                    lagrangian = (self._share * bend)[:, 0]
                more = [self._share]
            lagrangian = lagrangian + torch.linalg.vecdot(costs, weights)
            if limits.shape[1]:
                arguments.append(limits - self._allowed)
                lagrangian = lagrangian + torch.linalg.vecdot(arguments[-1], families[-1].dual)
            priced = self._coefficients
            prices = priced.pull(families[-1].dual) if self._priced else {}
            for j in self._priced:  # the limits' rows have its `slope`, and the gradient its dual
                family, z = families[j], screening.pick(families[j], arguments[j])
                force = prices[j] * (family.dual - family.slope)
                lagrangian = lagrangian + (force * (z - z.detach())).sum((1, 2))
            gradient, *adjoints = pull_backs(
                [lagrangian], None, [graph.own, *zeros], create_graph=True
            )
        adjoints = [a.detach() for a in adjoints] + more
        for family, adjoint in zip(kinks, adjoints, strict=False):
            if isinstance(family, Hinge) and family.price is None:
                slight = adjoint.abs() < NEWTON.slight * adjoint.abs().amax(1, True)
                family.slight = slight[..., None] if bool(slight.any()) else None
        picked = [screening.pick(f, z.detach()) for f, z in zip(families, arguments, strict=True)]
        if self._priced:
            rounding = [
                families[j].value(picked[j])
                + screening.settled(families[j], arguments[j].detach())
                - seen[2 * self._lifted[j] + 1]
                for j in self._priced
            ]
            picked[-1] = picked[-1] + priced.push(rounding)
        taped = Taped(graph, gradient, arguments, adjoints, lagrangian, priced)
        return Local(gradient.detach(), picked, taped)

    def _above(self, graph: Graph, families: Sequence[Pairs]) -> list[Tensor]:
        """How far each kink in the users' code is above `dual · z`."""
        found = []
        for k, family in zip(self._lifted, families, strict=False):
            z, value = (part.detach() for part in graph.outputs[2 + 2 * k :][:2])
            found.append(value - torch.linalg.vecdot(screening.spread(family), z))
        return found

    def minorant(self, x: Tensor, families: Sequence[Pairs], rivals: Tensor) -> Minorant:
        taped = self.at(x, families, rivals).graph
        height, graph = taped.lagrangian.detach().clone(), taped.graph
        regular = torch.ones_like(height, dtype=torch.bool)
        for j, above in enumerate(self._above(graph, families)):
            if self._kinks[self._lifted[j]].is_own:
                terms = families[j].size[..., 0] + taped.arguments[j].detach().abs().amax(-1)
                rounding = 1e3 * torch.finfo(x.dtype).eps * terms
                regular &= ((taped.adjoints[j] >= 0) & (above >= -rounding)).all(1)
                height -= torch.linalg.vecdot(taped.adjoints[j], above)
        return Minorant(height, taped.gradient.detach(), regular)

    def weights(self, families: Sequence[Pairs]) -> Tensor | None:
        """`[1, agents, n]`: the costs' weights, unless the measure is a user's own."""
        if self.source.about is None or self.source.about.measures.custom:
            return None
        tail = 0 if self.tail is None else self._share * screening.spread(families[self.tail])[:, 0]
        return (self._mass + tail).expand(len(self.columns), -1)[None]

    @torch.enable_grad()
    def linearised(self, local: Local, families: Sequence[Any]) -> Linearised:
        taped: Taped = local.graph
        leaves = [leaf for leaf in taped.graph[:3] if leaf is not None]
        found = diagonals(taped.gradient, leaves) if self._is_diagonal else None
        self._is_diagonal = found is not None
        if found is None:
            require_blocks(self.columns, sum(leaf.shape[1] for leaf in leaves), taped.gradient)
        _, own, cross = by_leaf(
            found or by_rows(taped.gradient, leaves, self.source.work), taped.graph
        )
        block = Block(self.columns, own, cross if cross is not None and bool(cross.any()) else None)
        explicit = [k for k, family in enumerate(families) if self.is_explicit(family)]
        for k in explicit:
            family = families[k]
            if isinstance(family, Tail):
                block.rows.append(self._tail_rows(k, family, taped, leaves))
            else:
                left, right, cross = by_leaf(
                    self._jacobians(taped.arguments[k], leaves), taped.graph
                )
                weight = family.weight
                if self._priced:  # exact, unless limits share a kink
                    gives = [(families[j].give * families[j].price)[..., 0] for j in self._priced]
                    weight = 1 / (1 / weight + taped.priced.push(gives) / family.dual)
                block.rows.append(Rows(left, right, cross, weight, left.shape[1] <= left.shape[2]))
        return InGraph(block, explicit, local=local, families=families, leaves=leaves)

    def _jacobians(self, z: Tensor, leaves: list[Tensor], centred: bool = False) -> list[Any]:
        """In each leaf, by the fewer passes. If `centred`, None where all rows move alike."""

        def matters(matrix: Tensor) -> bool:
            spread = (matrix - matrix[:, :1]).abs().amax() if centred else matrix.abs().amax()
            return bool(spread > 256 * torch.finfo(z.dtype).eps * matrix.abs().amax())

        require_blocks(z, sum(leaf.shape[1] for leaf in leaves), z, "rows")
        if z.shape[1] <= leaves[0].shape[1]:
            found: list[Any] = by_rows(z, leaves, self.source.work)
            return [found[0], *(matrix if matters(matrix) else None for matrix in found[1:])]
        pushes, found = Pushes([z], leaves), []
        for k in range(len(leaves)):
            probe = [uneven(leaf) * (j == k) for j, leaf in enumerate(leaves)]
            needed = k == 0 or matters(pushes(probe)[0])
            found.append(pushes.by_columns(k, self.source.work) if needed else None)
        return found

    def _tail_rows(self, k: int, family: Tail, taped: Taped, leaves: list[Tensor]) -> Rows:
        """The Jacobian of a CVaR's argument is kept for as long as it predicts that argument."""
        whole, x = taped.arguments[k], taped.graph.own.detach()
        rows, known = getattr(family, "rows", None), self._known.get(k)
        if known is None or not known.predicts(x, whole.detach(), rows):
            # The first is taken on all rows, so that a later band needs none of its own.
            all_rows = known is None and whole.numel() * x.shape[1] <= LINEAR.kept
            z = whole if all_rows else screening.pick(family, whole)
            parts = by_leaf(self._jacobians(z[:, 0], leaves, centred=True), taped.graph)
            known = self._known[k] = Known(x, whole.detach(), parts, None if all_rows else rows)
        shares = family.weight[:, 0] / family.weight.sum(-1)
        weight = nonzero(taped.adjoints[k]) * family.weight[:, 0]
        left, right, cross = known.on(rows)
        found = Rows(left, right, cross, weight, False, shares, known.squares)
        return found if family.trend is None else found.centred(family.trend[:, 0])
