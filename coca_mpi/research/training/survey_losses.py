"""The `halo_losses` of a centred model: also on what surveys measure, at tighter tolerances.

It adds the quadrupole, counts haloes in place of their mass, and judges their dispersions.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from coca_mpi.analysis.accuracy import REDSHIFT_SPACE_K, REFINEMENT, highest_n_body_k
from coca_mpi.analysis.redshift_space import shift_per_momentum
from coca_mpi.catalogues.linking import link
from coca_mpi.research.training.halo_losses import compare, membership, membership_error, path_error
from coca_mpi.research.training.samples import Sample

_UNITS = 5 << 12  # of a lattice cell, in which particles are linked
_LEAST = 10  # particles in a group that counts at all
_LENGTHS = torch.tensor([20.0, 40.0, 100.0, 400.0])[:, None]  # haloes above each are judged
_FEW = 3  # haloes; a sum over fewer is mostly noise


class SurveyLoss(NamedTuple):
    decorrelation: Tensor
    power: Tensor
    redshift_space: Tensor
    paths: Tensor
    haloes: Tensor
    dispersions: Tensor


def _groups(x: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """The particles that are in friends-of-friends groups, and the group of each."""
    positions = (x.detach().numpy() + np.indices((side,) * 3).reshape(3, -1)).T % side
    points = (positions * _UNITS).astype(np.uint32)
    owners = np.arange(side**3)
    reach = _UNITS // 5
    for step in np.eye(3, dtype=np.uint32):  # those at a lower face are also beyond the upper one
        near = np.flatnonzero(points @ step <= reach)
        points = np.vstack([points, points[near] + step * np.uint32(side * _UNITS)])
        owners = np.append(owners, owners[near])
    parts, count = link(points, reach)
    copies = parts[side**3 :], parts[owners[side**3 :]]
    joined = coo_array((np.ones(len(copies[0])), copies), (count, count))
    groups = connected_components(joined, directed=False)[1][parts[: side**3]]
    members = np.flatnonzero(np.bincount(groups)[groups] >= _LEAST)
    return torch.tensor(members), torch.tensor(np.unique(groups[members], return_inverse=True)[1])


def _haloes(x: Tensor, p: Tensor, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each particle's `membership`; the number of haloes above each of `_LENGTHS`, with a soft
    edge; and their mean ln(σ / length^⅓).

    The finder has no gradient, so the lengths borrow that of the membership.
    """
    smooth = membership(x, side)
    members, groups = _groups(x, side)
    lengths = groups.bincount().float()

    def mean(values: Tensor) -> Tensor:
        sums = torch.zeros(*values.shape[:-1], len(lengths))
        return sums.index_add(-1, groups, values) / lengths

    linked = mean(smooth[members])
    inside = p[:, members]
    above = 1 / (1 + (_LENGTHS / (lengths * (1 + 2 * (linked - linked.detach())))) ** 4)
    variance = mean((inside - mean(inside)[:, groups]).square().sum(0)) + 1e-12
    weights = above.detach() / (above.detach().sum(1, keepdim=True) + 1e-6)
    return smooth, above.sum(1), weights @ (variance.log() / 2 - lengths.log() / 3)


def _halo_errors(x: Tensor, p: Tensor, true_x: Tensor, true_p: Tensor, side: int) -> list[Tensor]:
    """The squares of the errors in which particles are in haloes and how many there are, and of
    those in their dispersions."""
    ours, number, dispersion = _haloes(x, p, side)
    theirs, true_number, true_dispersion = _haloes(true_x, true_p, side)
    surplus = (number - true_number) / (true_number + _FEW)
    both = torch.minimum(number.detach(), true_number)
    heat = (dispersion - true_dispersion) * both / (both + _FEW)
    counts = (surplus / 0.02).square().mean() + membership_error(ours, theirs)
    return [counts, (heat / 0.015).square().mean()]


def survey_loss(sample: Sample, index: int, x: Tensor, p: Tensor) -> SurveyLoss:
    """Of the state (x, p) at the sample's time number `index`."""
    box, background, a = sample.box.config.box, sample.box.background, sample.times[index]
    side = box.particles
    fundamental = 2 * np.pi / box.size
    true_x, true_p = (torch.from_numpy(v[index]).view(3, -1) for v in (sample.x, sample.p))
    judged = max(round(highest_n_body_k(box.cell) / fundamental), 2)
    scatter, bias, _ = compare(x, true_x, side, REFINEMENT, max(side // 2, judged + 1))
    decorrelation = (scatter[:judged].mean() + 0.02 * scatter[judged:].mean()) / 0.001
    power = (bias[:judged] / 0.007).square().mean() + (bias[judged:] / 0.1).square().mean()

    judged = min(max(round(REDSHIFT_SPACE_K / fundamental), 1), side // 2 - 1)
    count = min(2 * judged + 1, side // 2 - 1)
    redshift_space = torch.zeros(())
    tolerance = 0.007 * (torch.arange(1, count + 1) / judged).clamp(min=1) ** 2
    for axis, along in enumerate(torch.eye(3)[..., None] * shift_per_momentum(background, a)):
        errors = compare(x + along * p, true_x + along * true_p, side, 1, count, axis)
        squares = errors[0] / 0.004 + (errors[1] ** 2 + errors[2] ** 2 / 4) / tolerance**2
        redshift_space = redshift_space + squares.mean() / 3

    paths = path_error(x - true_x, p - true_p, float(background.growth_momentum(a)))
    haloes, dispersions = _halo_errors(x, p, true_x, true_p, side)
    return SurveyLoss(
        decorrelation.sqrt(),
        (1 + power).sqrt(),
        (0.5 + redshift_space).sqrt(),
        paths,
        (0.1 + haloes).sqrt(),
        (1 + dispersions).sqrt(),
    )
