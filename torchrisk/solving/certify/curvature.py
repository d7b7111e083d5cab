"""The direction in which each agent's cost is least curved. Random chords would miss a saddle."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchrisk.solving.certify.bound import Bound
from torchrisk.solving.form.derivatives import finite_or_zero
from torchrisk.solving.form.standard import StandardForm
from torchrisk.solving.problem.problem import Problem
from torchrisk.solving.reading.operands import as_array

_MOST_VARIABLES = 300  # of an agent, for which the eigenvectors are worked out
_MOST_AGENTS = 200  # likewise


def _hessian(form: StandardForm, z: np.ndarray, multipliers: np.ndarray) -> sparse.csr_array:
    """The Jacobian of the agents' gradients in the actions."""
    program, count = form.program, len(form.model.low)
    point = program.at(z)
    terms = program.derivatives(point, program.adjoints(point, multipliers)).hessian
    terms = finite_or_zero(terms)
    return sparse.csr_array((terms, program.hessian), (form.size,) * 2)[:count, :count]


def least_curved(problem: Problem, hessian: sparse.csr_array, reach: Tensor) -> Tensor:
    """`[D]`, in units of `reach`. For a long action it is along the axes."""
    region, tree = problem.region, problem.engine.tree
    length, owner = tree.means(as_array(reach)), region.owner.cpu().numpy()[tree.entry]
    diagonal, least = hessian.diagonal() * length**2, np.full(region.count, np.inf)
    np.minimum.at(least, owner, diagonal)
    direction, sizes = (diagonal == least[owner]) * 1.0, np.bincount(owner)
    is_short = (sizes > 1) & (sizes <= _MOST_VARIABLES) & (not tree.has_recourse)
    chosen, starts = np.flatnonzero(is_short)[:_MOST_AGENTS], sizes.cumsum() - sizes
    axes = np.zeros((sizes[chosen].max(initial=0), len(length)))
    for i in chosen:
        axes[np.arange(sizes[i]), starts[i] + np.arange(sizes[i])] = 1
    if len(chosen):
        axes = region.along(torch.from_numpy(axes).to(reach) * reach).cpu().double().numpy()
    for i in chosen:
        mine = slice(starts[i], starts[i] + sizes[i])
        onto = axes[: sizes[i], mine]
        block = onto @ hessian[mine, mine].toarray() @ onto.T
        direction[mine] = np.linalg.eigh(block + block.T)[1][:, 0]
    return torch.from_numpy(direction[tree.variable]).to(reach)


def least_curved_direction(form: StandardForm, bound: Bound, reach: Tensor) -> Tensor:
    return least_curved(form.model.problem, _hessian(form, bound.z, bound.multipliers), reach)
