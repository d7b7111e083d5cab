"""Algorithm 1 as a plain PyTorch loop. Copy it, and put in your own game."""

import argparse

import torch
from torch import Tensor
from torch.distributions import Uniform
from torch.utils.tensorboard import SummaryWriter

import torchrisk as tr


class Firm(tr.Agent):
    def forward(self, x: Tensor, others: tr.Others, xi: Tensor) -> Tensor:
        price = 2 - x - others.sum()
        return 1 - price * x + 0.2 * x + xi * x


def train(episodes: int, lr: float, logdir: str | None) -> None:
    torch.manual_seed(0)
    noise = Uniform(0.0, 1.0)
    alphas = {"cautious": 0.4, "bold": 0.8}  # the worst 40 % and the worst 80 %
    game = tr.Game({name: Firm(0.5, tr.Box(0, 1), noise, tr.CVaR(a)) for name, a in alphas.items()})
    samples = {name: noise.sample((episodes,)) for name in game}

    optimizer = tr.ProjectedSGD(game.param_groups(), lr=lr)
    losses = {name: tr.TailLoss(agent) for name, agent in game.items()}
    with SummaryWriter(logdir, comment="-by-hand") as writer:
        for t in range(1, episodes + 1):
            optimizer.zero_grad()
            for name, loss in losses.items():
                risk = loss(game.others(name), samples[name][:t])
                risk.backward()
                writer.add_scalar(f"cvar/{name}", risk.item(), t)
            optimizer.step()
            for name, agent in game.items():
                writer.add_scalar(f"action/{name}", agent.action.item(), t)

    for name, agent in game.items():
        print(f"{name}: {agent.action.item():.4f}")
    print(f"tensorboard --logdir {logdir or 'runs'}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=2000)
    parser.add_argument("--lr", type=float, default=0.1)
    parser.add_argument("--logdir", help="default: a new folder in runs/")
    train(**vars(parser.parse_args()))
