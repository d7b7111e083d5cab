"""The values and weights of the measures beyond the CVaR, and what they refuse."""

import copy
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal

import torchrisk as tr
from tests import measures
from tests.helpers import agent

LABELS = np.array([[0, 0], [0, 0], [0, 1], [0, 1]])
COSTS = torch.tensor([1.0, 5.0, 2.0, 3.0], dtype=torch.float64)


@given(st.integers(0, 10**6), st.sampled_from(measures.KINDS), st.booleans())
def test_each_measure_has_its_references_value_and_gives_a_plane_below_it(seed, kind, is_nested):
    random = np.random.default_rng(seed)
    labels = measures.random_tree(random, 3)
    described = measures.drawn(kind, random, len(labels))
    described = ("nested", described, labels) if is_nested else described
    p, (costs, others) = (
        random.dirichlet(np.ones(len(labels))),
        random.normal(size=(2, len(labels))),
    )
    p[0] *= seed % 3 > 0
    p, money = p / p.sum(), 10 ** random.uniform(-6, 9)
    risk, given = measures.measure(described, money), (torch.tensor(money * costs), torch.tensor(p))
    value, weights = risk(*given) / money, risk.weights(*given).numpy()
    assert value == pytest.approx(measures.value(described, costs, p), abs=1e-8)
    assert weights.sum() == pytest.approx(1) and weights.min() > -1e-12
    assert measures.value(described, others, p) >= value + weights @ (others - costs) - 1e-8


def test_a_batch_is_each_of_its_rows():
    costs = torch.tensor(np.random.default_rng(0).normal(size=(2, 3, 4)))
    risk = tr.Nested([tr.EVaR(0.7), 0.5 * tr.Entropic(2) + 0.5 * tr.CVaR(0.6)], LABELS)
    expected = torch.stack([risk(row) for row in costs.flatten(0, 1)]).view(2, 3)
    torch.testing.assert_close(risk(costs), expected)
    torch.testing.assert_close(torch.func.vmap(risk)(costs), expected)


def test_item_t_of_a_list_is_used_at_time_t():
    assert tr.Nested([tr.WorstCase(), tr.Mean()], LABELS)(COSTS) == 3
    assert tr.Nested([tr.Mean(), tr.WorstCase()], LABELS)(COSTS) == 4
    assert tr.Nested([tr.WorstCase()], LABELS[:, 1])(COSTS) == 5
    assert tr.Nested(tr.Mean(), ["a", "b", "b", "b"])(COSTS) == COSTS.mean()


def test_the_entropic_measures_keep_their_digits():
    assert tr.Entropic(1.0)([1e9, 0]) == pytest.approx(1e9 - math.log(2), rel=1e-15)
    assert tr.Entropic(1e-12)([-1, 1]) == pytest.approx(0.5e-12, abs=1e-15)
    assert tr.Entropic(1.0)([0, 1e300], [1, 0]) == 0 == tr.WorstCase()([0, 9], [1, 0])
    assert [tr.EVaR(alpha)(COSTS) for alpha in (1, 0.25, 0.01)] == [2.75, 5, 5]
    assert tr.EVaR(0.1)([2, 2]) == 2 and tr.EVaR(0.5)(COSTS.float()).dtype == torch.float32
    sample = Normal(0.0, 1.0).icdf((torch.arange(200_000).double() + 0.5) / 200_000)
    assert tr.EVaR(0.3)(sample) == pytest.approx(math.sqrt(-2 * math.log(0.3)), rel=1e-3)


def test_gradients_reach_every_parameter():
    def value(costs, share, alpha, theta, level):
        rest = (tr.CVaR(alpha) + tr.Entropic(theta) + tr.EVaR(level)) / 3
        return tr.Nested(share * tr.Mean() + (1 - share) * rest, LABELS)(costs)

    numbers = [COSTS, *(torch.tensor(v).double() for v in (0.3, 0.7, 0.8, 0.9))]
    assert torch.autograd.gradcheck(value, [v.clone().requires_grad_() for v in numbers])


def test_a_robust_model_that_never_reaches_a_node_has_no_say_there():
    risk = tr.Nested(tr.Robust(tr.Mean(), [[0.9, 0.1, 0, 0], [0, 0, 0.5, 0.5]]), LABELS)
    assert risk(COSTS) == 2.5 and risk(COSTS * torch.tensor([9, 1, 1, 1])) == pytest.approx(8.6)


def test_measures_are_copied_and_pickled():
    risk = tr.Nested(
        tr.Robust(np.float64(0.5) * tr.Mean() + tr.EVaR(0.9) * 0.5, [[0.25] * 4]), LABELS
    )
    assert copy.deepcopy(risk)(COSTS) == pickle.loads(pickle.dumps(risk))(COSTS) == risk(COSTS)


def solved(risk, noise=None, **options):
    noise = tr.Scenarios(COSTS) if noise is None else noise
    return tr.solve(
        tr.Game({"a": agent(lambda x, _, xi: (x - xi) ** 2, 0.0, tr.Box(0, 9), noise, risk)}),
        **options,
    )


ROBUST = tr.Robust(tr.Mean(), [[0.25] * 4, [0.1, 0.2, 0.3, 0.4]])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: -0.5 * tr.Mean(), "at least 0"),
        (lambda: 2 * tr.Mean() - tr.CVaR(0.5), "at least 0"),
        (lambda: solved(0.5 * tr.Mean() + 0.4 * tr.CVaR(0.5)), r"'a'.*shares \(summed\) is 0.9"),
        (lambda: (tr.Mean() + tr.WorstCase())(COSTS), r"shares \(summed\) is 2"),
        (lambda: 0.5 * tr.CVaR(0.5, "mask"), "estimator"),
        (lambda: tr.Entropic(0), "theta must be above 0"),
        (lambda: tr.Entropic(math.inf), "theta must be a finite"),
        (lambda: tr.EVaR(95), "write 0.05"),
        (lambda: tr.Robust(0.05, [[1.0]]), "takes a RiskMeasure"),
        (lambda: tr.Robust(tr.Mean(), [0.5, 0.5]), r"shape \[k, rows\]"),
        (lambda: tr.Robust(tr.Mean(), [[0.5, 0.6]]), "sum to 1"),
        (lambda: tr.Robust(ROBUST, [[0.25] * 4]), "inside a Robust"),
        (lambda: solved(tr.Robust(tr.Mean(), [[0.5, 0.5]])), "for 2 rows, and there are 4"),
        (lambda: solved(ROBUST, Normal(0.0, 1.0)), "noise is a distribution"),
        (lambda: solved(ROBUST, bootstrap=5), "bootstrap takes other rows"),
        (lambda: solved(tr.Nested(tr.Mean(), LABELS), holdout=0.5), "holdout takes other rows"),
        (lambda: solved(tr.Nested(tr.Mean(), LABELS[:3])), "labels for 3 rows"),
        (lambda: tr.Nested([tr.Mean()] * 3, LABELS), "2 times.*list of 2; got 3"),
        (lambda: tr.Nested(tr.Nested(tr.Mean(), LABELS), LABELS), "cannot hold another"),
        (lambda: tr.Nested(tr.Mean(), LABELS[:, ::-1]), "forgets"),
    ],
)
def test_bad_input(make, cause):
    with pytest.raises(tr.TorchriskError, match=cause):
        make()


def test_labelled_rows_are_matched_to_the_scenarios():
    index, order = list("wxyz"), [2, 0, 3, 1]
    noise = tr.Scenarios(pd.Series(COSTS.numpy(), index))
    models = pd.DataFrame(ROBUST.probabilities.numpy(), columns=index)
    expected = solved(tr.Nested(tr.Robust(tr.CVaR(0.7), models.to_numpy()), LABELS), noise)
    shuffled = tr.Robust(tr.CVaR(0.7), models.iloc[:, order])
    found = solved(tr.Nested(shuffled, pd.DataFrame(LABELS, index).iloc[order]), noise)
    assert found.certified and found.risk == pytest.approx(expected.risk)
