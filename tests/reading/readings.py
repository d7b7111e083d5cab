"""Reading a game, and comparing the reading with autograd on the user's own code."""

import numpy as np
import torch
from scipy import sparse

import torchrisk as tr
from tests.helpers import agent
from torchrisk.solving.form.derivatives import Program
from torchrisk.solving.gap import engine_for
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.problem.samples import Samples
from torchrisk.solving.reading.convexity import proved_convex
from torchrisk.solving.reading.expressions import Block
from torchrisk.solving.reading.model import Model


def model_of(game):
    with np.errstate(all="ignore"):
        return Model(Problem(*Samples(engine_for(game), None, 0, None).seen))


def alone(function, low, high):
    """A game of one agent, whose sure cost is this function of a vector in a box."""
    low, high = (torch.as_tensor(end, dtype=torch.float64) for end in (low, high))
    start = torch.zeros_like(low).clamp(low, high)
    start = (start - 1).clamp(low, high).lerp((start + 1).clamp(low, high), 0.6)
    return tr.Game([agent(lambda x, o, xi: function(x), start, tr.Box(low, high), None, 1.0)])


def obstacles(model):
    return [source.obstacle for source in model.sources.values() if source.nonsmooth is None]


def is_proved(model, x=None):
    x = model.variables_of(model.problem.engine.start) if x is None else x
    with np.errstate(all="ignore"):
        return bool(np.all(proved_convex(model, x)))


def read_derivatives(graph, rows, x, weights):
    """The rows' values, the owners' gradient of `weights · rows`, and that gradient's Jacobian."""
    size, layers = len(x), []
    names, first = np.arange(graph.size), 2 * size
    for block in graph.blocks:  # they are numbered anew, without the gaps that pruning left
        names[block.results] = first + np.arange(block.count * block.atom.width)
        layers.append([Block(block.atom, block.arguments.renamed(names), first)])
        first = layers[-1][0].results.stop
    program = Program(size, layers, rows.renamed(names))
    with np.errstate(all="ignore"):
        point = program.at(x)
        adjoints = program.adjoints(point, weights)
        terms = program.derivatives(point, adjoints).hessian
    hessian = sparse.coo_array((terms, program.hessian), (size, size)).toarray()
    return point.rows, adjoints[:size], hessian


def true_derivatives(function, x, weights):
    """The same, by autograd, of `function(own, rivals)`."""
    x = torch.from_numpy(x).requires_grad_()
    own = x.clone()
    values = function(own, x.clone())
    total = values @ torch.from_numpy(weights) + 0 * (own**3).sum()
    gradient = torch.autograd.grad(total, own, create_graph=True)[0]
    hessian = torch.stack([torch.autograd.grad(g, x, retain_graph=True)[0] for g in gradient])
    return values.detach().numpy(), gradient.detach().numpy(), hessian.numpy()


def assert_same(read, true):
    for mine, wanted in zip(read, true, strict=True):
        np.testing.assert_allclose(mine, wanted, atol=1e-9 * (1 + np.abs(wanted).max()), rtol=0)
