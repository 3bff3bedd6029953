"""How far a rollout with pair forces is from N-body.

Orbits in haloes are chaotic, and a mean square would pay the network to shrink them to points. So
the terms are on fields, on the mass that is in haloes, and on particles only as far as they are
near their true paths. Each error is in units of one that would be acceptable.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from coca_mpi.analysis.accuracy import REFINEMENT, highest_n_body_k
from coca_mpi.catalogues.friends import find_haloes
from coca_mpi.mesh.fft import frequencies
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.autograd import Neighbours, Paint
from coca_mpi.research.training.losses import shells
from coca_mpi.research.training.samples import Sample

_BEYOND = 1.6
_REDSHIFT_SPACE = 0.6  # how far those terms go, over the highest judged k
_FINE = 3  # a grid this much finer than the lattice is about as sharp as friends-of-friends
_LINKED = 2.5  # neighbours on it, at the edge of a halo
_LENGTHS = np.array([25, 80, 400])  # particles; the mass in haloes above each is judged
_HOSTS = torch.tensor([4.0, 16.0, 55.0])  # neighbours on the lattice, in haloes of those lengths
_FEW = 500  # particles in haloes; a sum with fewer is mostly noise


class HaloLoss(NamedTuple):
    decorrelation: Tensor
    power: Tensor
    redshift_space: Tensor
    paths: Tensor
    haloes: Tensor


def compare(
    x: Tensor, truth: Tensor, side: int, refinement: int, count: int, axis: int = 2
) -> list[Tensor]:
    """In the first `count` shells: 1 - r², and as shares of the true P, the errors in P and in
    its quadrupole about an `axis`."""
    mesh = side * refinement
    kept, shell = shells(mesh, count)
    squares = (
        frequencies(mesh)[np.array(np.unravel_index(kept.numpy(), (mesh, mesh, mesh // 2 + 1)))]
        ** 2
    )
    legendre = torch.tensor(7.5 * squares[axis] / squares.sum(0) - 2.5, dtype=torch.float32)

    def modes(displacement: Tensor) -> Tensor:
        counts = Paint.apply(displacement, side, mesh)
        return torch.view_as_real(torch.fft.rfftn(counts).flatten()[kept])

    ours = modes(x)
    theirs = modes(truth)
    products = ours**2, theirs**2, ours * theirs, (ours**2 - theirs**2) * legendre[:, None]
    own, true, cross, quadrupole = (
        torch.zeros(count).index_add(0, shell, product.sum(1)) for product in products
    )
    return [(1 - cross / own * cross / true).clamp(min=1e-7), own / true - 1, quadrupole / true]


def membership(x: Tensor, side: int) -> Tensor:
    """A smooth measure of each particle's being in a halo, from 0 to 1."""
    count = Neighbours.apply(x, side, side * _FINE)
    return count**3 / (count**3 + _LINKED**3)


def membership_error(ours: Tensor, theirs: Tensor) -> Tensor:
    return (ours - theirs).square().mean() / theirs.mean().clamp(min=0.01) / 0.1


def path_error(x_error: Tensor, p_error: Tensor, growth_momentum: float) -> Tensor:
    slips = x_error / 0.1, p_error / (0.5 * growth_momentum)
    return torch.stack([slip.square().sum(0).log1p().mean() for slip in slips]).sum()


def _halo_masses(x: Tensor, side: int) -> Tensor:
    """The particles in friends-of-friends haloes above each of `_LENGTHS`, with a soft edge."""
    positions = (x.detach().numpy() + np.indices((side,) * 3, np.float32).reshape(3, -1)).T
    batch = np.arange(1, side**3 + 1, dtype=np.uint64), positions, np.zeros_like(positions)
    lengths = find_haloes(Communicator(), [batch], side, side**3, 1.0, min_particles=10).lengths
    return torch.tensor(1 / (1 + np.divide.outer(_LENGTHS, lengths) ** 3) @ lengths).float()


def _haloes(x: Tensor, truth: Tensor, side: int) -> Tensor:
    """The error in the mass in haloes, and in which particles are theirs.

    The finder has no gradient, so its error borrows that of a smooth measure of membership.
    """
    ours = membership(x, side)
    theirs = membership(truth, side)
    hosted = (Neighbours.apply(truth, side, side) > _HOSTS[:, None]).float()
    smooth = 2 * hosted @ ours
    true = _halo_masses(truth, side)
    bias = (_halo_masses(x, side) - true + smooth - smooth.detach()) / (true + _FEW)
    return (bias.square().mean() / 0.025**2 + membership_error(ours, theirs)).sqrt()


def halo_loss(sample: Sample, index: int, x: Tensor, p: Tensor) -> HaloLoss:
    """Of the state (x, p) at the sample's time number `index`."""
    box, background, a = sample.box.config.box, sample.box.background, sample.times[index]
    side = box.particles
    true_x, true_p = (torch.from_numpy(v[index]).view(3, -1) for v in (sample.x, sample.p))
    judged = max(round(highest_n_body_k(box.cell) * box.size / (2 * np.pi)), 2)
    count = min(max(int(_BEYOND * judged), int(0.3 * side), judged + 1), side - 1)
    scatter, bias, _ = compare(x, true_x, side, REFINEMENT, count)
    decorrelation = (scatter[:judged].mean() + 0.03 * scatter[judged:].mean()) / 0.001
    power = (bias[:judged] / 0.01).square().mean() + (bias[judged:] / 0.05).square().mean()

    along_z = torch.tensor([[0], [0], [float(a * background.drift_rate(a))]])
    count = min(max(int(_REDSHIFT_SPACE * judged), 4), side // 2 - 1)
    scatter, bias, _ = compare(x + along_z * p, true_x + along_z * true_p, side, 1, count)
    redshift_space = scatter.mean() / 0.004 + (bias / 0.04).square().mean()

    paths = path_error(x - true_x, p - true_p, float(background.growth_momentum(a)))
    # Square roots let rare, massive haloes count without letting them take over.
    haloes = _haloes(x, true_x, side)
    return HaloLoss(decorrelation.sqrt(), (1 + power).sqrt(), redshift_space.sqrt(), paths, haloes)
