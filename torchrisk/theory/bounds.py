"""The paper's step size and bounds.

D is `diameter`, that of one agent's domain. B is `gradient_bound`, on one sample's gradient. The
cost's density lies between p, `least_density`, and L0, `most_density`. m is the game's `modulus` of
strong monotonicity. A bound fails with a probability of at most `gamma`.
"""

import math
from collections.abc import Sequence

from torchrisk.errors import TorchriskError, positive_number, whole_number
from torchrisk.risk.cvar import check_alpha


def _check(gamma: float = 0.5, **positive: float) -> None:
    if not positive_number("gamma", gamma) < 1:
        raise TorchriskError(f"gamma is a probability of failure, and must be below 1, got {gamma}")
    for name, value in positive.items():
        positive_number(name, value)


def step_size(diameter: float, gradient_bound: float, episodes: int) -> float:
    """The theorem's constant step, `D / (B sqrt(T))`."""
    _check(diameter=diameter, gradient_bound=gradient_bound)
    return diameter / (gradient_bound * math.sqrt(whole_number("episodes", episodes)))


def var_bound(samples: int, least_density: float, gamma: float = 0.05) -> float:
    """Lemma 3: the VaR of t samples is within `sqrt(ln(2 / gamma) / (2 t)) / p` of the true one."""
    _check(gamma, least_density=least_density)
    return math.sqrt(math.log(2 / gamma) / (2 * whole_number("samples", samples))) / least_density


def bias_bound(
    episodes: int,
    alpha: float,
    *,
    gradient_bound: float,
    least_density: float,
    most_density: float,
    gamma: float = 0.05,
) -> float:
    """Lemma 4: the gradients' biases sum to at most `B L0 / (alpha p) sqrt(2 T ln(2 T / gamma))`.

    `alpha` is the tail's mass: 0.05 is the worst 5 %.
    """
    _check(
        gamma, gradient_bound=gradient_bound, least_density=least_density, most_density=most_density
    )
    if most_density < least_density:
        raise TorchriskError("most_density must be at least least_density")
    t = whole_number("episodes", episodes)
    factor = gradient_bound * most_density / (check_alpha(alpha) * least_density)
    return factor * math.sqrt(2 * t * math.log(2 * t / gamma))


def error_bound(
    episodes: int,
    alphas: Sequence[float],
    *,
    diameter: float,
    gradient_bound: float,
    modulus: float,
    least_density: float,
    most_density: float,
    gamma: float = 0.05,
    lr: float | None = None,
) -> float:
    """Theorem 1: a bound on the expected squared distance, averaged over T episodes.

    It is `N D² / (2 lr m T) + lr B² sum(1 / alpha²) / (2 m) + D sum(bias_bound) / (m T)`, where
    `lr` defaults to `step_size`. The paper has `D²` in the first term, where `N D²` is needed.
    """
    default = step_size(diameter, gradient_bound, episodes)
    rate = default if lr is None else lr
    _check(modulus=modulus, lr=rate)
    densities = {"least_density": least_density, "most_density": most_density, "gamma": gamma}
    bias = sum(bias_bound(episodes, a, gradient_bound=gradient_bound, **densities) for a in alphas)
    start = len(alphas) * diameter**2 / (2 * rate * episodes)
    noise = rate * gradient_bound**2 * sum(alpha**-2 for alpha in alphas) / 2
    return (start + noise + diameter * bias / episodes) / modulus
