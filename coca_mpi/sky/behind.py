"""The matter behind a light-cone, as Gaussian fields with the spectra of Limber's integral.

It is cut into slabs whose edges depend on the cone alone. Each slab is one random field on the sky,
which every source weighs by its own efficiency. So the sources are correlated as they should be,
and no source's map depends on which others there are.
"""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.halofit import power_along_the_cone
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.initial.noise import stream_keys, uniform_by_id

# The next three are part of what a seed means, and must never change.
_BEHIND = 7  # a stream of random numbers
_RATIO = 1.05  # of a slab's far distance to its near one
_EARLIEST = 1e-3  # scale factor, where the neutrinos' tables end; earlier matter hardly lenses
_SAMPLES = 16  # of a slab's depth
_CHUNK = 1 << 15  # modes that are drawn at once


class SkySeeds(NamedTuple):
    """What the Gaussian fields are drawn from. Another box or another sky gives other fields."""

    box: int
    sky: int
    inverted: bool  # for the other universe of a pair


def _unit_modes(key: np.ndarray, ell: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Draw a real field's a_ℓm with C_ℓ = 1. Each depends only on the `key`, ℓ and m."""
    draws = key + (ell * (ell + 1) + 2 * m).astype(np.uint64)
    amplitude = np.sqrt(-np.log(1 - uniform_by_id(draws)))
    angle = (2 * np.pi * uniform_by_id(draws + np.uint64(1))).astype(np.float32)
    modes = amplitude * (np.cos(angle) + 1j * np.sin(angle))
    modes[m == 0] = math.sqrt(2) * modes[m == 0].real
    return modes


class MatterBehind:
    """All matter further away than `nearest` Mpc/h, as it appears at the multipoles `ell`.

    A source is given to the methods as its efficiency dκ/dχ at the `distances`, (slabs, samples).
    """

    def __init__(
        self,
        spectrum: LinearSpectrum,
        background: Background,
        nearest: float,
        ell: np.ndarray,
        seeds: SkySeeds,
    ) -> None:
        self.spectrum = spectrum
        self.background = background
        self.ell = ell
        self._seeds = seeds
        farthest = max(float(background.comoving_distance(_EARLIEST)), nearest + 1)
        slabs = math.ceil(math.log(farthest / nearest, _RATIO))
        edges = np.append(nearest * _RATIO ** np.arange(slabs), farthest)
        steps = np.diff(edges)[:, None] / _SAMPLES
        self.distances = edges[:-1, None] + steps * np.arange(0.5, _SAMPLES)
        nodes = np.union1d(edges, (edges[:-1] + edges[1:]) / 2)
        _, power = power_along_the_cone(spectrum, background, ell, nodes, self.distances.ravel())
        # Each sample's C_ℓ for a unit efficiency, (slabs, samples, ℓ).
        self._terms = power.reshape(slabs, _SAMPLES, -1) * (steps / self.distances**2)[..., None]

    def power(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the C_ℓ of the κ that this matter causes, between two sources."""
        return np.tensordot(first * second, self._terms)

    def modes(self, efficiency: np.ndarray, highest: int) -> np.ndarray:
        """Draw the a_ℓm of a source's κ from ℓ = 2 to the `highest`, in healpy's order."""
        import healpy

        seeds = self._seeds
        power = self._terms.sum(axis=1)
        # A slab's efficiency is the mean over its depth, weighted by the power.
        weights = np.einsum("sd,sdl->sl", efficiency, self._terms) / power
        log_nodes = np.log(self.ell)
        log_ell = np.log(np.arange(2, highest + 1))
        ell, m = healpy.Alm.getlm(highest)
        modes = np.zeros(len(ell), complex)
        for slab in np.flatnonzero(efficiency.any(axis=1)):
            rms = np.exp(np.interp(log_ell, log_nodes, np.log(power[slab])) / 2)
            amplitudes = np.append([0, 0], rms * np.interp(log_ell, log_nodes, weights[slab]))
            key = stream_keys(seeds.box, _BEHIND, seeds.sky, slab)
            for first in range(0, len(modes), _CHUNK):
                part = slice(first, first + _CHUNK)
                modes[part] += amplitudes[ell[part]] * _unit_modes(key, ell[part], m[part])
        return -modes if seeds.inverted else modes
