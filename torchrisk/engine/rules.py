"""What the modules among the actions decide, on fixed inputs.

A network's weights drift while its decisions rest, so those are what is judged and drawn.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.actions.structure import Structure
from torchrisk.engine.engine import Engine
from torchrisk.engine.group import Group
from torchrisk.model.agent import Agent
from torchrisk.model.others import Others
from torchrisk.noise.sampling import Stream
from torchrisk.terminal import no_warnings

_ROWS = 1024  # samples that show the range of a signal
_INPUTS = 33  # on which a rule is followed
_MOST_OUTPUTS = 8 * _INPUTS  # of one rule, evenly picked; so eight curves can be drawn
_RARE = 0.002  # of a signal's values at each end are left out, or one outlier would set its range
_BATCH = 256  # sets of weights in one call, which bounds its memory
_AFFINE = 1e-5  # outputs that bend by less than this share of their change are affine


class DecisionRule(NamedTuple):
    agent: int
    path: tuple[str, ...]  # of its part; empty if it is the whole action
    structure: Structure
    columns: slice
    inputs: tuple[Any, ...]
    #: Its inputs, if it takes one number for each sample.
    signal: list[float] | None = None

    def outputs(self, weights: Tensor) -> Tensor:
        """`[points, size]` to `[points, outputs]`."""

        def one(flat: Tensor) -> Tensor:
            inputs = (v.clone() if isinstance(v, Tensor) else v for v in self.inputs)
            values = torch.cat([y.flatten() for y in _tensors(self.structure.bind(flat)(*inputs))])
            return values[:: -(-len(values) // _MOST_OUTPUTS)].to(flat)

        with torch.no_grad():
            with suppress(RuntimeError), no_warnings():  # the loop raises it again if it is real
                return torch.func.vmap(one, chunk_size=_BATCH)(weights)
            return torch.stack([one(flat) for flat in weights])

    def is_usable(self, weights: Tensor) -> bool:
        """Whether it has finite outputs on these inputs; given a signal, a few for each point."""
        try:
            with torch.no_grad():
                inputs = (v.clone() if isinstance(v, Tensor) else v for v in self.inputs)
                outputs = _tensors(self.structure.bind(weights)(*inputs))
        except (TypeError, ValueError, RuntimeError):  # as when it needs keyword arguments too
            return False
        count, points = sum(y.numel() for y in outputs), len(self.signal or ())
        fits = self.signal is None or (points > 1 and count <= _MOST_OUTPUTS and not count % points)
        return bool(count) and fits and all(bool(y.isfinite().all()) for y in outputs)

    def is_affine(self, chord: Tensor) -> bool:
        """In its weights, as far as the line through two sets of them shows."""
        low, middle, high = self.outputs(torch.stack([*chord, 2 * chord[1] - chord[0]]))
        return bool(((low + high - 2 * middle).abs() <= _AFFINE * (high - low).abs().max()).all())


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return [tensor for part in parts for tensor in _tensors(part)]
    return [value] if isinstance(value, Tensor) else []


def _modules(
    structure: Structure, first: int, path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Structure, slice]]:
    if structure.is_module:
        yield path, structure, slice(first, first + structure.size)
        return
    for name, part, span in structure.spans():
        yield from _modules(part, first + span.start, (*path, name))


class Rules:
    """Each module that its own agent's `forward` calls, with inputs like those of that call."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._rules, self._sizes = engine, list[DecisionRule](), list[int]()
        for group in engine._groups if engine.layout.has_modules else ():
            for a, i in enumerate(group.positions):
                if engine.layout.structures[i].has_module:
                    self._rules += self._of_agent(group, a)
        self._rules.sort(key=lambda rule: rule.columns.start)
        self._sizes = [r.outputs(engine.start[None, r.columns]).shape[1] for r in self._rules]

    def __len__(self) -> int:
        return len(self._rules)

    def _of_agent(self, group: Group, a: int) -> Iterator[DecisionRule]:
        engine, i = self._engine, group.positions[a]
        xi = engine.examples[i]
        if group.agents[a].noise is not None:
            draws = Stream(group.agents[a].noise, ("signals",)).rows(0, _ROWS)
            xi = engine.cast(engine.at_start(i, draws))
        many, few = (self._inputs(group, a, rows) for rows in (xi, xi[:_INPUTS]))
        for path, structure, columns in _modules(
            engine.layout.structures[i], engine.layout.starts[i]
        ):
            if path not in few or path not in many:
                continue
            plain = DecisionRule(i, path, structure, columns, few[path])
            candidates = [*_on_grids(plain, many[path], len(xi)), plain]
            yield from islice(
                (rule for rule in candidates if rule.is_usable(engine.start[columns])), 1
            )

    def _inputs(self, group: Group, a: int, xi: Tensor) -> dict[tuple[str, ...], tuple]:
        """By each module's path, the arguments of its first call."""
        seen: dict[tuple[str, ...], tuple] = {}

        def watched(agent: Agent, x: Tensor, others: Others, xi: Tensor) -> None:
            action = others._own.bind(x)
            for path, _, _ in _modules(others._own, 0):
                module = action
                for name in path:
                    module = module[name]

                def note(_: Any, inputs: tuple, path: tuple[str, ...] = path) -> None:
                    seen.setdefault(
                        path, tuple(v.clone() if isinstance(v, Tensor) else v for v in inputs)
                    )

                module.register_forward_pre_hook(note)
            agent.action = action
            agent(action, others, xi)

        start = self._engine.start
        with torch.no_grad(), self._engine.randomness():
            group.alone(watched, a, group.own(start[None])[0, a], start, xi)
        return seen

    def outputs(self, x: Tensor) -> Tensor:
        """`[..., D]` to `[..., outputs]`, for all rules in turn."""
        flat = x.reshape(-1, x.shape[-1])
        values = torch.cat([rule.outputs(flat[:, rule.columns]) for rule in self._rules], 1)
        return values.reshape(*x.shape[:-1], -1)

    @property
    def has_networks(self) -> bool:
        """Whether a rule is not affine in its weights, so that no cost is convex in those."""
        return not all(rule["is_affine"] for rule in self.described)

    @cached_property
    def described(self) -> list[dict[str, Any]]:
        """As plain data. `columns` are a rule's among the actions; `size` counts its outputs."""
        return [
            {
                "name": "/".join([self._engine.layout.names[rule.agent], *rule.path]),
                "part": "/".join(rule.path),
                "columns": [rule.columns.start, rule.columns.stop],
                "signal": rule.signal,
                "size": size,
                "is_affine": rule.is_affine(self._engine.probes[:, rule.columns]),
            }
            for rule, size in zip(self._rules, self._sizes, strict=True)
        ]


def _on_grids(rule: DecisionRule, inputs: tuple, rows: int) -> list[DecisionRule]:
    """If it takes one number for each sample, the rule on grids over that signal's range.

    The first has round ends, so that rivals share it; the rule may not be defined there.
    """
    signal = inputs[0] if len(inputs) == 1 else None
    if not (isinstance(signal, Tensor) and signal.numel() == rows > 1 and len(signal) == rows):
        return []
    grids = [signal.unique()]
    if len(grids[0]) > _INPUTS and signal.is_floating_point():
        ends = signal.quantile(signal.new_tensor([_RARE, 1 - _RARE]))
        unit = 10 ** ((ends[1] - ends[0]) / 20).log10().floor()
        shares = torch.linspace(0, 1, _INPUTS, dtype=signal.dtype, device=signal.device)
        grids = [
            torch.lerp(low, high, shares) for low, high in ((ends / unit).round() * unit, ends)
        ]
    return [
        rule._replace(inputs=(grid.view(-1, *signal.shape[1:]),), signal=grid.tolist())
        for grid in grids
    ]
