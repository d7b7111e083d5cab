import pytest

import torchrisk as tr
from tests.helpers import certified
from tests.random_games import RandomGame
from tests.random_programs import FAMILIES, outcome

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SEEDS = [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 48))]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("real", [False, True], ids=["plain", "real"])
@pytest.mark.parametrize("seed", SEEDS)
def test_cvxpy_confirms_the_certificate(seed, real):
    made = RandomGame(seed, real)
    assert not made.fault(certified(made.game, tol=1e-6 if real or seed % 3 else 1e-8))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_gap_at_a_point_that_is_no_equilibrium(seed):
    made = RandomGame(seed, real=seed % 2)
    actions = made.inner_actions()
    prices = made.market_factors**-1 * made.players["p0"].money if len(made.market) else None
    for name, gap in tr.nash_gap(made.game, actions, prices=prices).items():
        gain = made.gain(name, actions, prices)[0]
        assert gain - 1e-7 <= gap / made.players[name].money <= 1.01 * gain + 1e-7


FEW = [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 12))]


@pytest.mark.quick_cases(7)
@pytest.mark.parametrize("seed", FEW)
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_gets_its_true_verdict(family, seed):
    found = outcome(family, seed)
    assert found.verdict == "right", found.detail


def test_a_program_whose_constraints_leave_no_interior():
    assert outcome("two-stage", 28).verdict == "right"


def scaled(values, factor):
    if isinstance(values, dict):
        return {name: scaled(value, factor) for name, value in values.items()}
    return factor * values


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("seed", FEW[2:6])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_judge_accepts_the_reference_and_no_other_answer(family, seed):
    made = FAMILIES[family](seed)
    answer = made.reference()
    assert not made.fault(answer)
    if hasattr(answer, "ray"):
        answer.ray = scaled(answer.ray, -1)
    elif made.expected == "solved":
        # A zero objective may have a wide set of answers.
        answer.actions = scaled(answer.actions, -1 if family == "zero-objectives" else 0.99)
    else:
        return
    assert made.fault(answer)
