"""The solver's tuning numbers, each with its reason.

mu is the barrier parameter. It and the residuals are relative to the `Units` of a path, and their
sum is an iterate's KKT error. A `_power` is an exponent of the dtype's eps, so that float32 gets a
value of its own.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Scaling:
    #: Samples that are enough to measure a size to a few per cent.
    rows: int = 1024
    #: A distance from which a bound is taken for a modeller's stand-in for infinity.
    far: float = 1e8
    #: One size counts as far larger than another from this ratio, such as an entry's room than its
    #: start.
    ratio: float = 1e3
    #: An entry counts as far dearer than the others from this ratio. Below it, the few more Newton
    #: steps cost less than a wrong guess that it is unused.
    dear: float = 1e4
    #: The problem is equilibrated again when an entry has moved by so many of its units.
    growth: float = 30.0


@dataclass(frozen=True)
class Start:
    #: The first mu. From a third of it, games with many scenarios take half as many steps again.
    mu: float = 3.0
    #: The first mu from an earlier answer whose path is not known; a smaller one is often blocked.
    warm_mu: float = 0.3
    #: The first point is this share of its units inside the bounds, or mu if that is less. A limit
    #: that is violated gets this share of `mu * size` as its slack.
    inside: float = 0.3
    #: A bound weighs as much as one row of the CVaR, up to this many rows: more slows the path.
    most_pairs: int = 1000
    #: An agent's limits together weigh this share of its costs. At 1, a slack one doubles the
    #: steps.
    limits_weight: float = 0.2
    #: The regularization of equalities, which lets dependent ones be factored.
    equalities_power: float = 0.75


@dataclass(frozen=True)
class Step:
    #: A step stops short of the boundary by the root of mu, as a share of the way, within these.
    margins: tuple[float, float] = (0.001, 0.01)
    #: It moves no entry by more than so many times its size, since the costs are not linear.
    longest: float = 10.0
    #: After a step shorter than this, the corrector is dropped and the regularization is raised.
    short: float = 0.05
    #: The centring parameter is at most this, since the predictor is often blocked by one row.
    most_centring: float = 0.3
    #: mu is kept above this share of the residual, or the iterates of a nonlinear game are blocked
    #: at the boundary before the residual has fallen.
    lag: float = 0.01
    #: The line search accepts a residual below so many times mu, or else one that has fallen.
    neighbourhood: float = 10.0
    #: Its trials, and the factor between their lengths.
    backtracks: int = 7
    backtrack: float = 0.35
    #: A proximal term of this share of the KKT error keeps a merely monotone game's matrix regular.
    regularization: float = 1e-3
    #: Among more agents than this, one that is blocked does not hold the rest back. Among fewer,
    #: unequal steps cost more than they save, where the agents are tightly coupled.
    few_agents: int = 64
    #: The same for price takers, whose own curvature lacks their effect on the total. Unequal steps
    #: of a hundred of them upset that total.
    few_price_takers: int = 1000
    #: What concerns a smaller share of so many agents is taken for chance, such as outgrowing
    #: one's units or lying very near a bound.
    rare: float = 0.001
    #: This share of a kink's undecided rows may cross it in one step. It saves a third of the steps
    #: on 100,000 rows; from twice as much, recentring them undoes the gain.
    crossing: float = 0.1
    #: So may every row whose adjoint is below this share of the largest, as outside a tail.
    negligible: float = 0.4
    #: From so many entries in a factored matrix, it is used for one more of Gondzio's correctors.
    correctors: tuple[int, ...] = (200, 500)


@dataclass(frozen=True)
class Kkt:
    #: Up to this many unknowns, one dense factorisation takes less than the calls of any other way.
    small: int = 200
    #: From this many entries, a block with a diagonal Hessian is solved through its rows.
    wide: int = 48
    #: The largest Schur complement that is factored. A larger one is solved by Krylov steps.
    largest_complement: int = 1000
    #: The relative residual at which those steps end. Iterative refinement takes out the rest.
    krylov_tol: float = 1e-7
    #: The same for a step along the path, which cuts the error about a hundredfold at best. Below
    #: this KKT error, the system is so ill-conditioned that such a residual can stall the path.
    rough_krylov_tol: float = 1e-3
    rough_error: float = 1e-4
    #: The relative error of factors that leave out unused entries is at most this, and at most the
    #: root of the KKT error. From about 1 on, their steps would overshoot by as much as they gain.
    roughest_factors: float = 0.3


@dataclass(frozen=True)
class Screening:
    #: The band is this many standard errors of the pilot wide, on each side of the VaR.
    margin: float = 2.5
    #: The least rows in the pilot's tail, and in the band for each entry of the action.
    least_rows: int = 16
    #: It pays if it leaves one row in `gain`, of a sample with at least `work` numbers.
    gain: int = 4
    work: int = 1_000_000
    #: A band that misplaces rows is widened by this factor.
    widening: float = 1.5


@dataclass(frozen=True)
class Termination:
    #: The search aims at this share of `tol`. That costs little, and leaves the actions well within
    #: what `tol` implies. For gradients it aims lower: where a cost is flat, the barrier's
    #: curvature would count in them.
    aim: float = 0.2
    aim_for_gradients: float = 0.005
    #: A path has stalled after so many steps in all, or `patience` steps that have not cut its KKT
    #: error by a fifth.
    steps: int = 200
    patience: int = 24
    #: Below this KKT error, rounding begins to show: a path gets a quarter of the patience, and
    #: its answers are rounded and examined more closely.
    accurate_power: float = 0.65
    #: Times that the problem is equilibrated again as the iterates grow. Each gains 100-fold
    #: or more, and the last path may grow as it likes.
    rescalings: int = 8


@dataclass(frozen=True)
class Certify:
    #: The most that a limit may be missed by, as a share of its own terms.
    excess: float = 1e-9
    #: The same for actions that a user gives, which may be rounded.
    given_excess: float = 1e-5
    #: A sum below this share of its terms counts as zero. In float64 it is 3e-13, which a Newton
    #: step on an ill-conditioned KKT system can still reach.
    rounding_power: float = 0.8
    #: `nash_gap` tightens its bound until that is within this share of the gain that it has seen.
    gain: float = 0.003
    #: A bundle gets some planes, and more for each entry of the action, up to a limit.
    planes: tuple[int, int, int] = (40, 20, 500)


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
    #: Numbers in one call, which keeps its memory small.
    numbers_a_call: int = 1 << 23
    #: Lengths of rays from the answer. A jump matters only within the root of its height, where one
    #: of these has points close enough for curvature not to hide it.
    rays: tuple[float, ...] = (1, 1 / 16, 1 / 256, 16, 1 / 4096, 1024)
    #: An unbounded domain is swept within this many times the action's size.
    window: float = 4.0
    #: Units of eps that a cost may be off by; or more where that is seen, up to float32's rounding.
    rounding: float = 4096.0
    most_noise: float = 4e-6
    #: A smaller flaw is overlooked: PyTorch's own softplus jumps by 2e-9.
    harmless: float = 1e-8


@dataclass(frozen=True)
class Gradients:
    #: Kinks are smoothed from so many rows of a distribution, and of a table. A short table is
    #: the whole truth, and its pieces are long.
    least_sample: int = 32
    least_table: int = 512
    #: Of n rows, the kernel spans `rows * sqrt(n)`, which leaves a bias below 1e-3 on 16,384. A
    #: CVaR over d entries needs `sqrt(rows_an_entry * d * n)` for its curvature, if that is more.
    #: With the `fewest` rows, or a width of `atom` times the kink's size, it stays exact.
    rows: float = 2.0
    rows_an_entry: float = 0.5
    fewest: int = 4
    atom: float = 1e-5
    #: The proximal term that keeps the matrix regular; and the least curvature, relative to the
    #: units, of an equilibrium that counts as isolated.
    regularization_power: float = 0.6
    isolated_power: float = 0.38


SCALING, START, STEP, KKT, SCREENING = Scaling(), Start(), Step(), Kkt(), Screening()
TERMINATION = Termination()
CERTIFY = Certify()
PROBING = Probing()
GRADIENTS = Gradients()
