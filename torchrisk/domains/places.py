"""Where the entries of each domain lie in a `Region`."""

from collections.abc import Sequence

import numpy as np


def _firsts(counts: np.ndarray) -> np.ndarray:
    """Where each of consecutive runs of these lengths begins, and last where they all end."""
    return np.concatenate([[0], counts.cumsum()])


def _counting(lengths: np.ndarray) -> np.ndarray:
    """0 to n - 1 for each length n in turn."""
    return np.arange(lengths.sum()) - np.repeat(_firsts(lengths)[:-1], lengths)


class Places:
    """The k-th given domain has `sizes[k]` entries, and belongs to `owners[k]`.

    An owner stands for `counts[owner]` consecutive actions, each of which has one part for each
    of the owner's domains.
    """

    def __init__(
        self, sizes: Sequence[int], owners: Sequence[int] | None, counts: Sequence[int] | None
    ) -> None:
        self._sizes = np.array(sizes)
        self._owners = np.arange(len(sizes)) if owners is None else np.array(owners)
        self._widths = np.bincount(self._owners)  # the parts of one action
        self._counts = np.ones_like(self._widths) if counts is None else np.array(counts)
        self._first_given, before = _firsts(self._widths), _firsts(self._sizes)
        #: The entries of one action of each owner, and each domain's first entry within those.
        self.action_sizes = np.diff(before[self._first_given])
        self.offsets = before[:-1] - before[self._first_given[self._owners]]
        self._first_action, self._first_part, self._first_entry = (
            _firsts(self._counts * each) for each in (1, self._widths, self.action_sizes)
        )
        self.actions, self.parts = int(self._first_action[-1]), int(self._first_part[-1])
        self.entries = int(self._first_entry[-1])

    def parts_and_owners(self) -> tuple[np.ndarray, np.ndarray]:
        """The part that each entry is in, and the action that each part is in."""
        widths = np.repeat(self._widths, self._counts)
        action = np.repeat(np.arange(self.actions), widths)
        given = np.repeat(self._first_given[:-1], self._counts)[action] + _counting(widths)
        return np.repeat(np.arange(self.parts), self._sizes[given]), action

    def parts_and_entries(self, given: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of all parts and entries in these domains, which have one size."""
        counts = self._counts[self._owners[given]]
        k, member = np.repeat(given, counts), _counting(counts)
        owner = self._owners[k]
        parts = (
            self._first_part[owner] + member * self._widths[owner] + k - self._first_given[owner]
        )
        firsts = self._first_entry[owner] + member * self.action_sizes[owner] + self.offsets[k]
        return parts, (firsts[:, None] + np.arange(self._sizes[given[0]])).ravel()

    def actions_of(self, k: int) -> slice:
        return slice(*self._first_action[self._owners[k] :][:2].tolist())

    def given_of(self, owner: int) -> range:
        return range(*self._first_given[owner : owner + 2].tolist())

    def within_one_owner(self, actions: Sequence[int]) -> tuple[int, slice] | None:
        """If these consecutive actions have one owner: that, and their places among its own."""
        first, last = np.searchsorted(self._first_action, [actions[0], actions[-1]], "right") - 1
        start = actions[0] - int(self._first_action[first])
        return (int(first), slice(start, start + len(actions))) if first == last else None
