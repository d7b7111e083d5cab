"""What a nearby game keeps of the last one, and when it must not."""

import numpy as np
import pytest
import torch
from torch.distributed import TCPStore

import torchrisk as tr
from tests.helpers import agent
from torchrisk.solving import bootstrap
from torchrisk.solving.kkt import analysis
from torchrisk.solving.reading.model import Model

ROWS = np.random.default_rng(0).random(30)


class Limited(tr.Agent):
    def forward(self, x, others, xi):
        return (x - 2 - xi) ** 2

    def subject_to(self, x, others, xi):
        return x - self.limit(xi)


def limited(limit, rows):
    one = Limited(0.0, None, tr.Scenarios(rows), tr.CVaR(0.5))
    one.limit = limit
    return tr.Game([one])


class Buyer(tr.Agent):
    def forward(self, x, others, xi):
        return x["early"] ** 2 + 3 * x["late"]

    def subject_to(self, x, others, xi):
        return [xi - x["early"] - x["late"], *self.more(x)]


def buyer(more):
    one = Buyer({"early": 0.0, "late": tr.Recourse(0.0)}, tr.Box(0, 9), tr.Scenarios(ROWS))
    one.more, one.risk = more, tr.MeanCVaR(0.3, 0.5)
    return tr.Game([one])


def alone(cost, rows, high):
    return tr.Game(
        [agent(lambda x, _, xi: cost(x, xi), 0.1, tr.Box(0, high), tr.Scenarios(rows), 1)]
    )


@pytest.mark.parametrize(
    ("more", "keeps_reading"),
    [(lambda x: [], True), (lambda x: [tr.cvar(x["late"], 1) - 0.01], False)],
)
def test_a_bootstrap_with_recourse_reads_again_only_where_it_must(more, keeps_reading, monkeypatch):
    kept, reweighted = [], Model.reweighted
    monkeypatch.setattr(Model, "reweighted", lambda *a: kept.append(1) or reweighted(*a))
    found = tr.solve(buyer(more), bootstrap=3)
    assert len(kept) == 3 * keeps_reading
    monkeypatch.setattr(bootstrap, "_keeps_its_reading", lambda *_: False)
    wanted = tr.solve(buyer(more), bootstrap=3)
    assert found.message == wanted.message
    torch.testing.assert_close(found.intervals, wanted.intervals, rtol=0, atol=1e-6)


def test_a_row_that_a_resample_lacks_does_not_restrict_it():
    """Without the one loss, a bettor stakes all that is allowed."""
    returns = np.r_[np.linspace(0.1, 0.3, 7), -0.9]
    solution = tr.solve(alone(lambda x, xi: -torch.log(1 + x * xi), returns, 4), bootstrap=12)
    assert solution.intervals["0"][1] == pytest.approx(4)
    assert "did not converge" not in solution.message


def test_a_limit_sees_the_resample():
    game = limited(lambda xi: xi.amin(), [1.0, *[2.0] * 8, 1.0])
    assert tr.solve(game, bootstrap=40).intervals["0"].tolist() == pytest.approx([1, 2])


def test_ranks_share_the_resamples_of_one_game_and_of_no_other(monkeypatch):
    def solve(scale):  # all these games have the answer 0
        rows = scale * (ROWS - ROWS.mean()) - 0.01
        return tr.solve(alone(lambda x, xi: (x - xi) ** 2, rows, 50), bootstrap=5).intervals

    wanted, store = {1: solve(1), 10: solve(10)}, TCPStore("127.0.0.1", 0, is_master=True)
    launch = {"WORLD_SIZE": 2, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": store.port}
    for key, value in (launch | {"TORCHELASTIC_USE_AGENT_STORE": True}).items():
        monkeypatch.setenv(key, str(value))
    solved, solve_one = [], bootstrap.Bootstrap._solve
    monkeypatch.setattr(
        bootstrap.Bootstrap, "_solve", lambda self, k: solved.append(k) or solve_one(self, k)
    )
    for rank, scale, numbers in (1, 1, [2, 3, 4, 1, 0]), (0, 1, []), (0, 10, [0, 1, 4, 3, 2]):
        monkeypatch.setenv("RANK", str(rank))
        solved.clear()
        torch.testing.assert_close(solve(scale), wanted[scale], rtol=0, atol=0)
        assert solved == numbers


def test_a_start_keeps_the_analysis_unless_the_pattern_has_changed(monkeypatch):
    def chain(step, wish):
        def cost(x, others, xi):
            return ((x - wish).square().sum() + (x[step:] - x[:-step]).square().sum()).expand(1)

        return tr.Game([agent(cost, np.zeros(200), tr.Box(0, 9), None)])

    analysed, analyse = [], analysis.analyse
    monkeypatch.setattr(analysis, "analyse", lambda p: analysed.append(p) or analyse(p))
    first = tr.solve(chain(1, 1.0))
    for step, count in ((1, 1), (2, 2)):
        solution = tr.solve(chain(step, 1.1), start=first)
        assert len(analysed) == count
        assert (solution.actions["0"] - 1.1).abs().max() < 1e-9
