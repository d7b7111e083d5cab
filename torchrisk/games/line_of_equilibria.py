"""The paper's example of risk aversion destroying a unique equilibrium."""

from torch import Tensor
from torch.distributions import Uniform

import torchrisk as tr
from torchrisk.games.arguments import Numbers, named, number, numbers, risks, vector


class Player(tr.Agent):
    abcd: tuple[float, ...]
    risk: tr.CVaR

    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        (a, b, c, d), y = self.abcd, others.sum()
        return c + a * x * (x + y - b) + 4 * a / (3 * d) * x * y * xi

    def true_var(self, x: Tensor, others: tr.Others) -> Tensor:
        return self(x, others, (1 - self.risk.alpha) * self.abcd[3])


def line_of_equilibria(
    alpha: Numbers = 0.5,
    start: Numbers | None = None,
    a: float = 1.0,
    b: float = 1.0,
    c: float = 0.0,
    d: float = 1.0,
) -> tr.Game:
    """The paper's example: at alpha 0.5 (the worst half), every x1 + x2 = b / 2 is an equilibrium.

    The cost is `c + a x_i (x_i + x_j - b) + 4 a / (3 d) x_i x_j xi`, with xi ~ U(0, d), on [0, b].
    """
    abcd = tuple(number(key, value) for key, value in zip("abcd", (a, b, c, d), strict=True))
    if min(a, b, d) <= 0:
        raise tr.TorchriskError(f"a, b and d must be above 0, got {a}, {b} and {d}")
    names, players = named("player", 2), {}
    starts = numbers("start", (0.3 * b, 0.5 * b) if start is None else start, 2)
    noise = Uniform(*vector([0, d]))
    for name, risk, x in zip(names, risks(names, alpha), starts, strict=True):
        players[name] = Player(x, tr.Box(0, b), noise, risk)
        players[name].abcd = abcd
    return tr.Game(players)
