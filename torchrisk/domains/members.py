"""The domains of a population's members: one domain, some of whose arguments differ."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrisk.domains.base import Builtin, Domain, Linear
from torchrisk.domains.polytope import Polytope
from torchrisk.errors import TorchriskError, member_error
from torchrisk.tensors import change_of, is_tracked


class MemberDomains(NamedTuple):
    domain: Any
    members: int
    #: By the name of an argument, `[members, ...]`.
    values: Mapping[str, Tensor]

    @property
    def tracks(self) -> bool:
        """Whether an argument requires a gradient."""
        is_shared = isinstance(self.domain, Builtin) and self.domain._tracks
        return is_shared or is_tracked(list(self.values.values()))

    def of_member(self, k: int) -> Domain:
        """Made by its constructor, which says what is wrong with it."""
        arguments = self.domain._given or self.domain._arguments()
        return type(self.domain)(**arguments | {name: v[k] for name, v in self.values.items()})

    def stack(self, shape: Sequence[int]) -> Builtin:
        domain = self.domain._now()
        if isinstance(domain, Polytope):  # each is a linear program of its own
            each = [self._checked(k, shape) for k in range(self.members)] if self.values else []
            one = domain._stack(each or [domain], shape)
            return one if each else type(one)(one.systems * self.members)
        one, arrays = domain._stack([domain], shape), {}
        for name in domain._entries + domain._numbers:
            shared = getattr(one, name)
            own = self.values[name].detach().to(shared) if name in self.values else shared
            arrays[name] = own.reshape(len(own), -1).expand(self.members, shared.shape[1])

        def is_valid(first: int, stop: int) -> bool:
            some = one._with(**{name: v[first:stop] for name, v in arrays.items()})
            try:
                some._check()
            except TorchriskError:
                return False
            low, high = some._hull()
            return bool((high - low >= 0).all())

        first, stop = 0, self.members
        if not is_valid(first, stop):
            while (middle := (first + stop) // 2) > first:
                first, stop = (middle, stop) if is_valid(first, middle) else (first, middle)
            self._checked(first, shape)
        return one._with(**arrays)

    def _checked(self, k: int, shape: Sequence[int]) -> Any:
        try:
            domain: Any = self.of_member(k)
            domain._stack([domain], shape)
        except TorchriskError as error:
            raise member_error(k, error) from None
        return domain

    def _change(self, name: str, shape: Sequence[int]) -> Tensor:
        """`[members, entries]`: zeros with the derivatives of an argument."""
        if name in self.values:
            change = change_of(self.values[name]).reshape(self.members, -1)
        else:
            is_given = self.domain._given is not None
            change = self.domain._change(name, shape) if is_given else torch.zeros((), device="cpu")
        return change.expand(self.members, math.prod(shape))

    def box_changes(self, shape: Sequence[int]) -> tuple[Tensor, ...]:
        """As a domain's `_box_changes`, `[members, entries]` each."""
        changes = [
            self._change(name, shape) for name in ("low", "high") if hasattr(self.domain, name)
        ]
        return tuple(changes) if any(change.requires_grad for change in changes) else ()

    def row_changes(self, shape: Sequence[int], places: slice) -> list[Linear]:
        """As a domain's `_row_changes`, for the members at these places."""
        domain = self.domain._now()
        if isinstance(domain, Polytope):
            each = (self.of_member(k) for k in range(self.members)[places])
            by_member = [member._row_changes(shape) for member in each]  # type: ignore[attr-defined]
            return [
                Linear(rows[0].kind, *(torch.cat([r[j] for r in rows]) for j in (1, 2)))
                for rows in zip(*by_member, strict=True)
            ]
        if not domain._numbers:
            return []
        rhs = self._change(domain._numbers[0], ())[places]
        kind = domain._stack([domain], shape)._rows()[0].kind
        zeros = rhs.new_zeros(len(rhs), math.prod(shape))
        matrix = self._change("center", shape)[places] if kind == "ball" else zeros
        return [Linear(kind, matrix[:, None], rhs)]
