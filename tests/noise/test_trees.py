import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchrisk as tr


def walks(seed=0, paths=60):
    return np.random.default_rng(seed).standard_t(2, (paths, 3, 2)).cumsum(1)


@given(st.integers(0, 10**6), st.lists(st.integers(1, 3), min_size=3, max_size=3))
def test_a_tree_has_its_branches_and_keeps_the_means_in_any_units(seed, branches):
    paths = walks(seed, 30)
    scenarios, labels = tr.scenario_tree(paths, branches)
    assert [len(column.unique()) for column in labels.T] == np.cumprod(branches).tolist()
    np.testing.assert_allclose(
        np.average(scenarios.values, 0, scenarios.probabilities), paths.mean(0)
    )
    for t, column in enumerate(labels.T):
        for label in column.unique():
            assert len(scenarios.values[column == label, : t + 1].unique(dim=0)) == 1
    in_other_units = tr.scenario_tree(paths[::-1] * [1e6, 1e-3], branches)[0]
    np.testing.assert_allclose(
        in_other_units.values / torch.tensor([1e6, 1e-3]), scenarios.values, 1e-6
    )


def test_no_label_knows_the_future():
    paths = walks()
    changed = np.concatenate([paths[:, :2], walks(1)[:, 2:]], 1)
    first, second = (tr.scenario_tree(some, [2, 2, 2])[0].values for some in (paths, changed))
    torch.testing.assert_close(first[:, :2], second[:, :2])


def test_it_finds_clusters_of_unequal_size():
    paths = np.c_[np.ones(100), np.r_[np.linspace(0, 1, 90), np.linspace(9, 10, 10)]]
    scenarios, labels = tr.scenario_tree(paths, 2)
    assert labels.tolist() == [[0, 0], [0, 1]]
    np.testing.assert_allclose(scenarios.probabilities, [0.9, 0.1])
    np.testing.assert_allclose(scenarios.values, [[1, 0.5], [1, 9.5]])


def test_equal_paths_stay_together_and_probabilities_count():
    paths = tr.Scenarios([[1, 5], [1, 5], [1, 7], [1, 9]], [0.1, 0.2, 0.7, 0])
    scenarios, _ = tr.scenario_tree(paths, [1, 3])
    np.testing.assert_allclose(scenarios.probabilities, [0.3, 0.7])


@pytest.mark.parametrize(
    ("paths", "branches", "cause"),
    [
        (walks(), [4, 4, 4], "64 scenarios, and there are only 60 paths"),
        (walks(), [2, 2], "must have 3 numbers"),
        (walks(), [1, 0, 2], "whole number of at least 1"),
        (walks(), [1, 2.5, 2], "whole number"),
        (np.ones(9), 2, "shape"),
        (walks() * np.nan, 2, "nan|NaN"),
    ],
)
def test_bad_input(paths, branches, cause):
    with pytest.raises(tr.TorchriskError, match=cause):
        tr.scenario_tree(paths, branches)
