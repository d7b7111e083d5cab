"""Every tuning number of the solver, with its reason. None of them can make a certificate false.

`tau` is the smoothing width. Lengths are relative to an action's size, and gaps to its cost scale.
A `_power` is an exponent of the dtype's rounding unit, so that float32 gets its own value.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scaling:
    #: Samples that are enough to measure a scale to a few per cent.
    rows: int = 1024
    #: The units are taken again when an action has grown by this factor, or has settled at a size
    #: that is smaller by the next; up to `restarts` times, which spans 1e17.
    growth: float = 30.0
    shrinkage: float = 1e-3
    restarts: int = 12
    #: A size has settled when it changes by less than this share from one width to the next.
    settled: float = 0.2
    #: A move that changes costs by less than this is lost in their rounding.
    visible_power: float = 0.4
    #: An entry this small against its unit counts as zero.
    zero: float = 1e-6
    #: The cost scale is at least this share of the costs, which is all that rounding leaves.
    least_scale: float = 1e-9


@dataclass(frozen=True)
class Smoothing:
    #: A softplus turns more sharply than the barrier does; this gives the two the same reach.
    tail_width: float = 4.0
    #: The first width, at which a Newton step from the start is nearly always accepted. If it is
    #: not, the width is multiplied by `widening`, up to `attempts` times.
    first: float = 0.3
    widening: float = 6.0
    attempts: int = 4
    #: The width shrinks by a ratio that begins here. It speeds up after a correction of at most
    #: `easy` Jacobians, and slows after one of more than `hard`, within these bounds.
    ratio: float = 0.25
    fastest: float = 0.03
    slowest: float = 0.5
    easy: int = 2
    hard: int = 8
    #: A failed width is retried nearer the last while the ratio is below `retry_ratio`, up to
    #: `retries` times. Then the path goes on from its best point, up to `failures` times in all.
    retry_ratio: float = 0.6
    retries: int = 6
    failures: int = 10
    ratio_after_failure: float = 0.1
    #: The path ends this many rounding units above zero, where sigmoids become noise.
    last: float = 200.0
    #: The pull toward the start is weaker by `price_pull * tau` on multipliers, where it lets a
    #: constraint be exceeded.
    price_pull: float = 0.1


@dataclass(frozen=True)
class Newton:
    #: Jacobians for one width; more are better spent on a nearer width.
    steps: int = 25
    #: A point is near the path once its residual is below `neighbourhood * tau`. When tau² is
    #: within `endgame` times the accuracy asked for, it must be below `final * tau²`.
    neighbourhood: float = 0.3
    endgame: float = 400.0
    final: float = 3.0
    #: A factorisation is used again while each step cuts the residual to this share.
    reuse: float = 0.15
    #: A step shorter than this share of tau changes nothing that the smoothing resolves.
    negligible: float = 1e-3
    #: No step is longer than this many times the point.
    longest: float = 10.0
    #: The line search: its trials, the factor between them, and Armijo's share of the decrease.
    backtracks: int = 10
    backtrack: float = 0.3
    armijo: float = 0.1
    #: The residual may grow by this factor if the next step is shorter (Deuflhard's test): a
    #: steep sigmoid makes the residual a poor measure of distance.
    overshoot: float = 10.0
    #: Rows of an agent's sample in a Jacobian: at least `rows`, and `rows_an_entry` for each entry
    #: of its action. A failure multiplies them by `more_rows`.
    rows: int = 1024
    rows_an_entry: int = 32
    more_rows: int = 4


@dataclass(frozen=True)
class Fallback:
    #: Projected subgradient steps when the path is lost; the last quarter is averaged.
    steps: int = 600
    #: About how well they resolve the answer, and the width at which the path starts again.
    resolution: float = 1e-5
    width: float = 0.01


@dataclass(frozen=True)
class Stopping:
    #: The residual that Newton's method aims at, and the gap that ends the search, as shares of
    #: `tol`. A little past `tol` costs little, and leaves actions well within what it implies.
    residual: float = 0.01
    gap: float = 0.2
    #: A gap is about tau², so wider points are not worth a certificate.
    widest: float = 0.01
    #: Below this width rounding matters, and `tol` itself is enough.
    fine_power: float = 0.55
    #: The most that a constraint may be exceeded by, as a share of its size.
    excess: float = 1e-9
    #: Searches in all, if an agent with a non-convex cost is seen to gain by a move.
    searches: int = 3
    #: `nash_gap` certifies from this width on, until its bound is within `gain` of the gain seen.
    widest_response: float = 0.03
    gain: float = 0.003


@dataclass(frozen=True)
class Bundle:
    #: Soft weights alone prove a smooth cost's gap down to rounding, and a kinked one's to this.
    kinked_width: float = 3e-4
    smooth_power: float = 0.45
    #: Planes are taken this far inside the domain, off any kink that lies on its boundary.
    inside_power: float = 0.8
    #: The first probes are this many widths away, beyond what was rounded.
    radius: float = 10.0
    #: Planes: some, and more for each entry of the action, up to a limit.
    planes: int = 40
    planes_an_entry: int = 20
    most_planes: int = 500
    #: It gives up after so many planes that each shorten the average slope by under 1 %.
    stalls: int = 25
    #: Slopes along an unbounded entry count this many times, so that they cancel exactly if they
    #: can. What is left must be rounding: this many units of it.
    unbounded_weight: float = 1e6
    rounding: float = 16.0


@dataclass(frozen=True)
class Probing:
    #: Rows of the sample, and about how many numbers to spend on them. The first tier's chords make
    #: a fine grid in two dimensions; the second meets a flaw that few samples have.
    tiers: tuple[tuple[int, int], ...] = ((16, 1 << 18), (1024, 1 << 16))
    most_points: int = 6000
    least_chords: int = 8
    #: Points on a chord, where they are cheap and where they are not.
    fine: int = 65
    coarse: int = 9
    #: Numbers in one call, which keeps its memory small.
    numbers_a_call: int = 1 << 21
    #: Lengths of rays from the answer. A jump matters only within the root of its height, where one
    #: of these has points close enough for curvature not to hide it.
    rays: tuple[float, ...] = (1, 1 / 16, 1 / 256, 16, 1 / 4096, 1024)
    #: An unbounded domain is swept within this many times the action's size.
    window: float = 4.0
    #: A tangent is tested at `rungs` distances that fall by `ladder`, down to the root of
    #: `harmless`; one is taken far from the answer, and one this `near` to it.
    ladder: float = 4.0
    rungs: int = 8
    near: float = 0.01
    #: The certificate's planes are tested at these shares of the way to their minimiser, and at
    #: these distances on both sides. The least finds a jump at the answer itself.
    toward: tuple[float, ...] = (1, 1 / 16, 1 / 1024)
    beside: tuple[float, ...] = (1, 1 / 32, 1e-3, 1e-9)
    #: Rounding units that a cost may be off by. If a chord this short shows more, the allowance is
    #: `noise_margin` times that, up to what float32 could explain.
    rounding: float = 4096.0
    noise_chord: float = 1e-4
    noise_margin: float = 32.0
    most_noise: float = 4e-6
    #: A smaller flaw is overlooked: PyTorch's own softplus jumps by 2e-9. The planes themselves
    #: are held to this share of `tol`, if that is less.
    harmless: float = 1e-8
    share_of_tol: float = 0.1
    #: Times that a chord is cut to an eighth, to tell a jump from a curve.
    zooms: int = 6
    #: After a flaw, a pattern search looks for the gain: its rounds, and the lengths that it polls.
    polls: int = 12
    poll: tuple[float, ...] = (0.3, 0.1, 0.03, 0.01, 1e-3, 1e-5)


PROBING = Probing()
SCALING, SMOOTHING, NEWTON = Scaling(), Smoothing(), Newton()
FALLBACK, STOPPING, BUNDLE = Fallback(), Stopping(), Bundle()
