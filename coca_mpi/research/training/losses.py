"""How far a rollout is from the reference: particle by particle, and in its fields."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coca_mpi.analysis.power import shell_of
from coca_mpi.mesh.fft import frequencies
from coca_mpi.research.training.autograd import Paint
from coca_mpi.research.training.samples import Sample

_POWER_WEIGHT = 15.0  # a 1% error in P(k) then costs about as much as 1 - r² = 0.0015


class LossTerms(NamedTuple):
    """Mean squares. Those of fields are relative, and averaged over shells in k."""

    density: Tensor
    displacement: Tensor
    momentum: Tensor


@lru_cache(maxsize=256)
def shells(side: int, count: int) -> tuple[Tensor, Tensor]:
    """The flat indices of the modes in the first `count` shells, and the shell of each.

    Every stored mode counts once, so the plane k_z = 0 weighs twice what it does in `spectra`.
    """
    n = frequencies(side)
    radius = np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n[: side // 2 + 1] ** 2).ravel()
    shell = shell_of(radius) - 1
    kept = np.flatnonzero((shell >= 0) & (shell < count))
    return torch.from_numpy(kept), torch.from_numpy(shell[kept])


def density_errors(x: Tensor, truth: Tensor, side: int, size: float) -> tuple[Tensor, Tensor]:
    """In each shell that accuracy is judged on: |δ - δ_true|² / P_true, and P / P_true - 1."""
    # A little past the judged k of 1 h/Mpc, but between 0.44 and 0.7 of the Nyquist.
    count = int(np.clip(1.1 * size / (2 * np.pi), 0.22 * side, 0.35 * side))
    kept, shell = shells(side, count)

    def modes(displacement: Tensor) -> Tensor:
        counts = Paint.apply(displacement, side, side)
        return torch.view_as_real(torch.fft.rfftn(counts).flatten()[kept])

    def power(values: Tensor) -> Tensor:
        return torch.zeros(count).index_add(0, shell, values.square().sum(1))

    ours = modes(x)
    theirs = modes(truth)
    reference = power(theirs)
    return power(ours - theirs) / reference, power(ours) / reference - 1


def errors(sample: Sample, index: int, x: Tensor, p: Tensor, tilt: float = 0.0) -> LossTerms:
    """Of the state (x, p) at the sample's time number `index`. Shells weigh as 1 / k^tilt."""
    true_x, true_p = (torch.from_numpy(v[index]).view(3, -1) for v in (sample.x, sample.p))
    box = sample.box.config.box
    scatter, bias = density_errors(x, true_x, box.particles, box.size)
    mean_square = torch.nn.functional.mse_loss
    weights = torch.arange(1, len(bias) + 1) ** -float(tilt)
    density = (scatter + _POWER_WEIGHT * bias.square()) @ weights / weights.sum()
    return LossTerms(density, mean_square(x, true_x), mean_square(p, true_p))
