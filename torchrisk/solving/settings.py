"""Every tuning number of the solver, with its reason.

mu is the barrier parameter. It and all gaps are relative to an agent's cost scale, and lengths to
its action's size. A `_power` is an exponent of the dtype's rounding unit, so that float32 gets its
own value.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scaling:
    #: Samples that are enough to measure a scale to a few per cent.
    rows: int = 1024
    #: The units are taken again when an action has grown by this factor, up to `restarts` times,
    #: which spans 1e17; or when the path has ended at a size that is smaller by `shrinkage`.
    growth: float = 30.0
    restarts: int = 12
    shrinkage: float = 1e-3
    #: A move that changes costs by less than this is lost in their rounding.
    visible_power: float = 0.4
    #: An entry this small against its unit counts as zero.
    zero: float = 1e-6
    #: The cost scale is at least this share of the costs, which is all that rounding leaves.
    least_scale: float = 1e-9


@dataclass(frozen=True)
class Start:
    #: From a third of this, games with many scenarios take half as many steps again. From earlier
    #: actions alone the path begins at `warm_mu`; a smaller one often jams.
    mu: float = 3.0
    warm_mu: float = 0.3
    #: Iterates are kept for a nearby game, at mus this far `apart` and down to the `finest`. One
    #: serves if the change of the game adds a residual of at most `reach` times its mu. A kink
    #: whose argument has moved by `misfit` of its size begins afresh. The start is given up after
    #: so many steps without progress.
    apart: float = 4.0
    finest: float = 1e-5
    reach: float = 4.0
    misfit: float = 0.2
    patience: int = 8
    #: The first point is this share of the way to the domain's middle, or mu if that is less.
    inside: float = 0.3
    #: A limit that is exceeded, or nearer than `touching * mu`, gets the slack `slack * mu`.
    touching: float = 1e-6
    slack: float = 0.3
    #: A bound weighs as much as one row of the CVaR, up to this many rows: more slows the path.
    most_pairs: int = 1000
    #: With limits, costs without much noise count in so many times what a move of `far` times the
    #: action could gain.
    limits: float = 1.5
    far: float = 10.0
    #: An agent's limits together weigh this share of its costs. At 1, a loose one doubles the
    #: steps.
    limits_weight: float = 0.2
    #: A kink inside a limit that cannot be priced is made this much sharper, for a tight limit.
    nested: float = 0.3
    #: What keeps redundant equalities regular.
    ridge_power: float = 0.75
    #: Putting entries onto their bounds may exceed a limit by this share of its size.
    snapped: float = 1e-9


@dataclass(frozen=True)
class Newton:
    #: Steps in all. The path ends sooner after `patience` steps that have not cut the error to
    #: `progress` of its least, where one that fails counts `failure` times; or at rounding.
    steps: int = 200
    patience: int = 24
    progress: float = 0.8
    failure: int = 6
    last_power: float = 1.3
    #: A step stops short of the boundary by the root of mu, as a share of the way, within these
    #: `margins`. It is at most `longest` times the point.
    margins: tuple[float, float] = (0.01, 0.001)
    longest: float = 10.0
    #: Mehrotra's corrector can mislead. If its step is `short`, or is refused, a plain step aims at
    #: `cautious * mu`.
    short: float = 0.05
    cautious: float = 0.5
    #: mu is kept above `lag` times the residual, and any residual below `near * mu` is accepted.
    lag: float = 0.01
    near: float = 10.0
    #: The line search: its trials, the factor between them, and Armijo's share of the decrease. A
    #: step that is still going downhill may raise the residual by the factor `plateau`.
    backtracks: int = 7
    backtrack: float = 0.35
    armijo: float = 0.01
    plateau: float = 1.01
    #: A proximal term of this share of the error keeps a merely monotone game's matrix regular. It
    #: is multiplied by `more` after a step that was cut twice (Levenberg and Marquardt's rule).
    damping: float = 1e-3
    damping_power: float = 0.9
    #: It is, too, after one that is `jammed`, as where a game is not monotone; else it gets `less`.
    more: float = 10.0
    jammed: float = 0.05
    less: float = 3.0
    #: Below this mu, a step that leaves too large a residual is refined once.
    fine_power: float = 0.38
    #: Among more agents than this, one that is blocked does not hold the rest back. Among fewer,
    #: unequal steps cost more than they save, where the agents are tightly coupled.
    few: int = 64
    #: This share of a kink's undecided rows may cross it in one step. It saves a third of the steps
    #: on 100,000 rows; from four times as much, the rows that are put right undo the gain.
    crossing: float = 0.05
    #: The corrector's second-order term counts in full after a predictor of `1 / trust`.
    trust: float = 2.0
    #: So may every row that counts for less than this share of the weightiest, as outside a tail.
    slight: float = 0.4
    #: It aims at this share of mu at most, since the predictor is often blocked by one row.
    most: float = 0.3
    #: A step shorter than `long` gets Gondzio's correctors, which pull products into a `band`.
    long: float = 0.8
    band: float = 10.0


@dataclass(frozen=True)
class Linear:
    #: Up to this many unknowns, one dense factorisation takes less than the calls of any other way.
    dense: int = 200
    #: From this many entries, a block with a diagonal of its own is solved through its rows.
    wide: int = 48
    #: Rounding units that are added to the diagonal of those rows' matrix.
    ridge: float = 64.0
    #: A CVaR gets explicit rows unless its agents read this many times their own entries.
    reads: int = 8
    #: The most numbers in a Jacobian that is kept for rows that are not in play yet.
    kept: int = 1 << 24
    #: From actions of so many entries, each factorisation is used for one more corrector.
    correctors: tuple[int, ...] = (200, 500)
    #: From so many rows, of which at most this share of the entries is filled, a block is sparse.
    sparse_rows: int = 150
    sparse: float = 0.15
    #: The largest Schur complement that is factored. Beyond it, a Newton step takes up to so many
    #: Krylov steps, to these tolerances in a solve and in its refinement. One that leaves more than
    #: `stalled` of the residual changes the next one's direction.
    schur: int = 1000
    krylov_steps: int = 1000
    krylov_tols: tuple[float, float] = (1e-7, 1e-2)
    stalled: float = 0.9


@dataclass(frozen=True)
class Screening:
    #: The band is this many standard errors of the pilot wide, on each side of the VaR, and has at
    #: least so many rows for each entry of the action. The pilot has `tail_rows` in its tail.
    margin: float = 2.5
    band_an_entry: int = 16
    tail_rows: int = 16
    #: It pays if it leaves one row in `gain`, of a sample whose work is at least `work`. A row's
    #: work is its entries, and `row_work` for its duals.
    gain: int = 4
    work: int = 2_000_000
    row_work: int = 40
    #: The pilot ends when mu is this many times its own sampling error.
    switch: float = 1.2
    #: A band is judged once mu has fallen to this share of that, and is then widened by a factor.
    trusted: float = 0.5
    widening: float = 1.5
    #: A row's distance from the VaR counts in units of its change under a few random `moves`. Those
    #: can miss, so the mean square gets this share of all rows' mean.
    moves: int = 3
    floor: float = 0.3
    #: Misplaced rows that add less than this share of mu are left, since they often come back.
    harmless: float = 0.01
    #: Gondzio's correctors see the few rows in play, and a new point needs all of them.
    correctors: int = 2


@dataclass(frozen=True)
class Fallback:
    #: A path that ends below this error went as far as the arithmetic allows.
    finished_power: float = 0.7
    #: Otherwise, with at most so many `entries`, projected subgradient steps take over, of which
    #: the last quarter is averaged. The path then starts again from there, at each of these `mus`.
    steps: int = 600
    entries: int = 5000
    mus: tuple[float, ...] = (1e-6, 1e-2)
    #: With limits it starts again from its own best point instead, in the units that it has there.
    limited_mus: tuple[float, ...] = (1.0, 0.1, 1e-2)


@dataclass(frozen=True)
class Stopping:
    #: The search ends at this share of `tol`. A little past `tol` costs little, and leaves the
    #: actions well within what it implies. Below `fine_power`, `tol` itself is enough.
    gap: float = 0.2
    fine_power: float = 0.75
    #: A candidate is judged when its error promises the gap, and has fallen to this share at most.
    again: float = 0.5
    #: The most that a limit may be exceeded by, as a share of its size.
    excess: float = 1e-9
    #: The same for actions that a user gives, which may be rounded.
    given_excess: float = 1e-5
    #: Searches in all, if an agent with a non-convex cost is seen to gain by a move.
    searches: int = 3
    #: `nash_gap` certifies from this error on, until its bound is within `gain` of the gain seen.
    first_response: float = 1e-3
    gain: float = 0.003
    #: A multiplier this many times its natural size suggests that the limits cannot be met. One
    #: with this share of the largest weight in the proof of that is named.
    diverged: float = 1e7
    named: float = 1e-3


@dataclass(frozen=True)
class Bundle:
    #: Planes are taken this far inside the domain, off any kink that lies on its boundary.
    inside_power: float = 0.8
    #: The first probes are this many times the candidate's error away, which is taken to lie
    #: between these two.
    radius: float = 10.0
    least_power: float = 0.5
    widest: float = 1e-5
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
    #: Limits are tested on so many rows, at up to so many points.
    limit_rows: int = 64
    limit_points: int = 1024
    #: The largest action whose direction of least curvature is worked out.
    most_entries: int = 300
    #: Numbers in one call, which keeps its memory small.
    numbers_a_call: int = 1 << 23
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
    #: Shares of the way inside, from an answer that has not converged. A jump stays as they fall.
    hairs: tuple[float, ...] = (0, 1e-8, 1e-12)
    #: Times that a chord is cut to an eighth, to tell a jump from a curve.
    zooms: int = 6
    #: After a flaw, a pattern search looks for the gain: its rounds, and the lengths that it polls.
    polls: int = 12
    poll: tuple[float, ...] = (0.3, 0.1, 0.03, 0.01, 1e-3, 1e-5)


@dataclass(frozen=True)
class Gradients:
    #: Kinks are smoothed from so many rows of a distribution, and of a table. A short table is
    #: the whole truth, and its pieces are long.
    least_rows: tuple[int, int] = (32, 512)
    #: Of n rows, the kernel spans `rows * sqrt(n)`, which leaves a bias below 1e-3 on 16,384. A
    #: CVaR over d entries needs `sqrt(rows_an_entry * d * n)` for its curvature, if that is more.
    #: With the `fewest` rows, or a width of `atom` times the kink's size, it stays exact.
    rows: float = 2.0
    rows_an_entry: float = 0.5
    fewest: int = 4
    atom: float = 1e-5
    #: The search aims at this share of `tol`: where a cost is flat, the barrier's curvature counts.
    gap: float = 0.005
    #: The proximal term that keeps the matrix regular; and the least curvature, relative to the
    #: cost scale, of an equilibrium that counts as isolated.
    damping_power: float = 0.7
    isolated_power: float = 0.38


GRADIENTS = Gradients()
SCALING, START, NEWTON, LINEAR, SCREENING = Scaling(), Start(), Newton(), Linear(), Screening()
FALLBACK, STOPPING, BUNDLE, PROBING = Fallback(), Stopping(), Bundle(), Probing()
