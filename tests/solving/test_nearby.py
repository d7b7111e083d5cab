"""What a nearby game keeps of the last one, and when it must not."""

import numpy as np
import pytest
import torch

import torchrisk as tr
from tests.helpers import agent, cournot
from torchrisk.solving import bootstrap
from torchrisk.solving.kkt import analysis
from torchrisk.solving.reading.model import Model

ROWS = np.random.default_rng(0).random(30)
ODDS = np.linspace(1, 2, 30) / 45


class Limited(tr.Agent):
    def forward(self, x, others, xi):
        return (x - 2 - xi) ** 2

    def subject_to(self, x, others, xi):
        return x - self.limit(xi)


def limited(limit):
    one = Limited(0.0, None, tr.Scenarios(ROWS), tr.CVaR(0.5))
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


def alone(cost, risk=0.5):
    return tr.Game([agent(lambda x, _, xi: cost(x, xi), noise=tr.Scenarios(ROWS), risk=risk)])


GAMES = {
    "table": (lambda: cournot(noises=[tr.Scenarios(ROWS)] * 2), True),
    "probabilities": (lambda: cournot(noises=[tr.Scenarios(ROWS, ODDS)] * 2), True),
    "mean of kinks": (lambda: alone(lambda x, xi: (x - xi).abs() + x**2, 1), True),
    "worst case": (lambda: alone(lambda x, xi: (x - xi) ** 2, tr.WorstCase()), True),
    "entropic": (lambda: alone(lambda x, xi: (x - xi) ** 2, tr.Entropic(3)), True),
    "a sure limit": (lambda: limited(lambda xi: 2.5), True),
    "recourse": (lambda: buyer(lambda x: []), True),
    "a limit on the mean": (lambda: limited(lambda xi: xi.mean()), False),
    "a limit on the least": (lambda: limited(lambda xi: xi.min()), False),
    "a cost of the mean": (lambda: alone(lambda x, xi: (x - xi.mean()) ** 2 + xi), False),
    "recourse on average": (lambda: buyer(lambda x: [tr.cvar(x["late"], 1) - 0.01]), False),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", GAMES)
def test_a_bootstrap_reads_again_only_where_it_must(name, monkeypatch):
    make, keeps_reading = GAMES[name]
    weighed, weighed_as = [], Model.weighed_as
    monkeypatch.setattr(Model, "weighed_as", lambda *a: weighed.append(1) or weighed_as(*a))
    found = tr.solve(make(), bootstrap=3)
    assert len(weighed) == 3 * keeps_reading
    monkeypatch.setattr(bootstrap, "_can_be_weighed", lambda *_: False)
    wanted = tr.solve(make(), bootstrap=3)
    assert found.message == wanted.message
    torch.testing.assert_close(found.intervals, wanted.intervals, rtol=0, atol=1e-6)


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
