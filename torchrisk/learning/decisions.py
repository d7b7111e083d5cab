"""What the agents have decided in a run, and how much that still moves."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.domains.layout import Layout
from torchrisk.tensors import late_shares

PRICE_CURVES = ("multiplier", "price", "own_multiplier")
_POINTS = 16  # recorded points from which a range is taken, in the later half and before it
_MOST_NUMBERS = 4096  # of one recorded point, over all trials, that the movement is taken from
_FIRST = 4  # the fewest recorded points after which the movement is shown
_GEOMETRIC, _EVEN = 32, 32  # points of the curve, which falls fastest at first


class Decisions(NamedTuple):
    """The actions, with each rule's outputs in place of its weights. A part begins at each of
    `starts`, and has one unit.
    """

    path: Tensor  # [trials, points, entries]
    first: Tensor  # [entries], before the first episode
    move: Tensor | None  # [trials, entries], in the last episode; format 1 has none
    starts: Sequence[int]
    #: For each entry, the position of its agent's name.
    positions: np.ndarray

    @classmethod
    def of(cls, record: Mapping[str, Any], layout: Layout) -> "Decisions":
        sizes = [torch.Size(s).numel() for s in layout.tensor_shapes()]
        path, first, move = record["trace"]["action"], record["start"], record.get("move")
        positions = np.repeat(np.arange(len(layout.names)), layout.lengths)
        if "rules" not in record:
            return cls(path, first, move, [0, *accumulate(sizes)][:-1], positions)
        is_kept = torch.ones(layout.size, dtype=torch.bool, device=path.device)
        for rule in record["rules"]:
            is_kept[slice(*rule["columns"])] = False
        sizes = [n for n, end in zip(sizes, accumulate(sizes), strict=True) if is_kept[end - 1]]
        sizes += [rule["size"] for rule in record["rules"]]
        outputs = record["trace"]["output"], record["output_start"], record["output_move"]
        pairs = zip((path, first, record["move"]), outputs, strict=True)
        path, first, move = (torch.cat([x[..., is_kept], y], -1) for x, y in pairs)
        of_rules = [
            np.full(rule["size"], positions[rule["columns"][0]]) for rule in record["rules"]
        ]
        positions = np.concatenate([positions[is_kept.cpu().numpy()], *of_rules])
        return cls(path, first, move, [0, *accumulate(sizes)][:-1], positions)


def curve_points(count: int) -> list[int]:
    """The places, in a record of so many points, at which the movement is shown."""
    first = min(_FIRST, count)
    places = [np.geomspace(first, count, _GEOMETRIC), np.linspace(first, count, _EVEN)]
    return [k for k in np.unique(np.concatenate(places).round()).astype(int).tolist() if k > 1]


def movement(record: Mapping[str, Any], layout: Layout, counts: Sequence[int]) -> Tensor:
    """`[trials, counts]`: after so many recorded points, the range that the decisions covered in
    the later half of those, over the range that they covered in all.

    It is the root mean square over the parts that have moved, and the prices of any limits. It
    falls to 0 as a run converges, and stays near 0.5 in a drift and near 1 in a cycle.
    """
    trace, ends = record["trace"], np.array(counts)[:, None]
    earlier = ends ** np.linspace(0, 1, _POINTS) - 1
    later = (ends - 1) * late_shares(_POINTS)
    places = np.concatenate([earlier, later], 1).astype(int)
    places, where = np.unique(places, return_inverse=True)
    sampled = {
        kind: trace[kind][:, places]
        for kind in ("action", "output", *PRICE_CURVES)
        if kind in trace
    }
    path, first, _, starts, _ = Decisions.of({**record, "trace": sampled}, layout)
    for prices in (sampled[kind] for kind in PRICE_CURVES if kind in sampled):
        starts = [*starts, len(first)]
        path, first = torch.cat([path, prices], -1), torch.cat([first, 0 * prices[0, 0]])
    most_columns = max(_MOST_NUMBERS // len(path), _POINTS)
    columns = np.arange(0, len(first), math.ceil(len(first) / most_columns))
    parts = np.unique(np.searchsorted(starts, columns, "right"), return_index=True)[1]
    x = path[..., columns].cpu().numpy()[:, where.reshape(len(ends), -1)].astype(float)
    origin = first[columns].cpu().numpy()
    high, low = np.maximum(x.max(2), origin), np.minimum(x.min(2), origin)
    rounding = torch.finfo(path.dtype).eps ** 0.7 * np.maximum(high, -low)
    whole, recent = (
        np.add.reduceat((span * (span > rounding)) ** 2, parts, -1)
        for span in (high - low, np.ptp(x[:, :, _POINTS:], axis=2))
    )
    squares = (recent / np.where(whole > 0, whole, 1)).sum(-1)
    return torch.from_numpy(np.sqrt(squares / (whole > 0).sum(-1).clip(1)))
