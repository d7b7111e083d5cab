"""The numbers that the tests of convexity share, each with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Probing:
    #: Samples that are enough to measure a size to a few per cent.
    rows: int = 1024
    #: One size counts as far larger than another from this ratio.
    ratio: float = 1e3
    #: Rows of the sample, and about how many numbers to spend on them. The first tier's chords make
    #: a fine grid in two dimensions; the second meets a flaw that few samples have.
    tiers: tuple[tuple[int, int], ...] = ((16, 1 << 18), (1024, 1 << 16))
    most_points: int = 6000
    least_chords: int = 8
    #: Points on a chord, where they are cheap and where they are not.
    fine: int = 65
    coarse: int = 9
    #: Limits are tested on so many rows, at up to so many points.
    limit_rows: int = 64
    limit_points: int = 1024
    #: Numbers in one call, which keeps its memory small.
    numbers_a_call: int = 1 << 23
    #: Lengths of rays from the answer. A jump matters only within the root of its height, where one
    #: of these has points close enough for curvature not to hide it.
    rays: tuple[float, ...] = (1, 1 / 16, 1 / 256, 16, 1 / 4096, 1024)
    #: More rays, in an unbounded domain. An answer of zero says nothing of the model's units.
    far_rays: tuple[float, ...] = (3e4, 1e6, 3e7, 1e9, 3e10, 1e12)
    #: An unbounded domain is swept within this many times the action's size.
    window: float = 4.0
    #: Units of eps that a cost may be off by; or more where that is seen, up to float32's rounding.
    rounding: float = 4096.0
    most_noise: float = 4e-6
    #: A smaller flaw is overlooked: PyTorch's own softplus jumps by 2e-9.
    harmless: float = 1e-8


PROBING = Probing()

#: A solution leaves out the costs and weights of a population with more members times rows. They
#: would add much to the memory of a solve, and take seconds to write as a table.
MOST_BY_SCENARIO = 1_000_000
