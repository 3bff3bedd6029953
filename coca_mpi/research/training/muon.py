"""The Muon optimiser, in float32.

Torch's own works in bfloat16. On a CPU without that type, it takes as long as the rest of an
iteration together.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_QUINTIC = (3.4445, -4.775, 2.0315)  # Keller Jordan's; five rounds take singular values near 1
_MOMENTUM = 0.9
_WEIGHT_DECAY = 0.01


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Take the singular values near 1 by Newton-Schulz iteration, and keep the vectors."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    linear, cubic, quintic = _QUINTIC
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        square = matrix @ matrix.T
        matrix = linear * matrix + (cubic * square + quintic * square @ square) @ matrix
    return matrix


class Muon(torch.optim.Optimizer):
    """Nesterov momentum for matrices, with each step's singular values levelled."""

    def __init__(self, matrices: Iterable[Tensor], rate: float) -> None:
        super().__init__(matrices, {"lr": rate})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for matrix in group["params"]:
            if matrix.grad is None:
                continue
            mean = self.state[matrix].setdefault("momentum", torch.zeros_like(matrix))
            mean.lerp_(matrix.grad, 1 - _MOMENTUM)
            direction = _orthogonalised(matrix.grad.lerp(mean, _MOMENTUM))
            tallness = max(1, len(matrix) / matrix.shape[1])
            matrix -= group["lr"] * (_WEIGHT_DECAY * matrix + tallness**0.5 * direction)
