"""The linear solve of a Newton step."""

import torch
from torch import Tensor


class NewtonSystem:
    """`(J + diag(pull)) S + I - S`, factored. J is the field's Jacobian and S the softening's."""

    def __init__(self, jacobian: Tensor, pull: Tensor, softening: Tensor) -> None:
        jacobian.diagonal().add_(pull)
        matrix = (jacobian @ softening).sub_(softening)
        # Without the last digit's worth, a direction that nothing depends on is singular.
        matrix.diagonal().add_(1 + 4 * torch.finfo(matrix.dtype).eps)
        self._factors = torch.linalg.lu_factor_ex(matrix)[:2]

    def solve(self, right: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self._factors, right[:, None])[:, 0]
