import pytest

import torchrisk as tr
from tests.helpers import cournot, scalars


def first_card(folder):
    curves = scalars(folder)
    return [value for _, value in curves[min(tag for tag in curves if not tag.startswith("_"))]]


@pytest.mark.slow
def test_it_falls_as_a_run_converges_and_the_verdict_is_logged(tmp_path):
    run = tr.learn(cournot(), episodes=600, trials=4, logdir=tmp_path)
    curve, logged = first_card(tmp_path), scalars(tmp_path)
    assert curve[-1] < curve[0] / 3 and run.settled and logged["verdict/settled"] == [(600, 1)]
    assert {"verdict", "about/convergence", "about/actions", "about/risks"} <= logged.keys()


@pytest.mark.parametrize(
    ("game", "lr", "least"), [(lambda: tr.games.matrix(noise=0), 0.1, 0.8), (cournot, 1e-5, 0.4)]
)
def test_it_stays_high_in_a_cycle_and_in_a_drift(game, lr, least, tmp_path, no_pictures):
    tr.learn(game(), tr.FirstOrder(lr), episodes=300, logdir=tmp_path)
    assert min(first_card(tmp_path)[-5:]) > least
