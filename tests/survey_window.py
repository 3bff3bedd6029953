"""What the survey of docs/covariance.md should measure, given the multipoles of a periodic box.

It uses no estimator and no randoms. After that page's suite, this prints its table:

    python tests/survey_window.py output/suite.hdf5
"""

import sys
from pathlib import Path

import h5py
import healpy
import numpy as np
from astropy.cosmology import FlatLambdaCDM
from scipy.special import eval_legendre, spherical_jn

CONFIGS = Path(__file__).parents[1] / "configs"
RANDOMS = 20  # for each galaxy
ELLS = (0, 2)
BOX_ELLS = (0, 2, 4)
STEP = 3.0  # Mpc/h
SEPARATIONS = np.arange(STEP / 2, 300, STEP)
SHELLS = 4 * np.pi * SEPARATIONS**2 * STEP


def unit_vectors(random, count):
    vectors = random.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def mean_squares(monopole, quadrupole):
    """Return the mean over directions of [(2ℓ + 1) L_ℓ(μ) P(k, μ)]², for ℓ = 0 and 2."""
    mu = np.linspace(0, 1, 41)[1::2, None]
    power = monopole + quadrupole * eval_legendre(2, mu)
    terms = [(2 * ell + 1) * eval_legendre(ell, mu) * power for ell in ELLS]
    return np.mean(np.square(terms), axis=1)


class Window:
    """A constant `density` in the `volume` of the footprint and n(z), with bins of k at `edges`."""

    def __init__(self, edges, points=8000):
        self.mask = healpy.read_map(CONFIGS / "survey_patch.fits.gz") > 0
        redshifts, (self.density, _) = np.loadtxt(CONFIGS / "two_tracers_nz.txt", unpack=True)
        self.near, self.far = FlatLambdaCDM(100, 0.3111).comoving_distance(redshifts).value
        self.volume = self.mask.mean() * 4 * np.pi / 3 * (self.far**3 - self.near**3)
        self.overlaps = self._overlaps(points)
        k = np.linspace(edges[:-1], edges[1:], 33)[1::2, :, None]
        self.bessels = {
            ell: np.sum(k**2 * spherical_jn(ell, k * SEPARATIONS), 0) / np.sum(k**2, 0)
            for ell in ELLS
        }

    def holds(self, points):
        distances = np.linalg.norm(points, axis=1)
        seen = self.mask[healpy.vec2pix(healpy.get_nside(self.mask), *points.T)]
        return seen & (self.near < distances) & (distances < self.far)

    def _overlaps(self, count):
        """Return the mean of L_ℓ L_ℓ' over pairs, which is 0 if a pair leaves the survey."""
        random = np.random.default_rng(1)
        pixels = random.choice(np.flatnonzero(self.mask), count)
        sight = np.transpose(healpy.pix2vec(healpy.get_nside(self.mask), pixels))
        points = sight * np.cbrt(random.uniform(self.near**3, self.far**3, (count, 1)))
        # Evenly spaced cosines keep the monopole out of the quadrupole.
        mu = np.linspace(-1, 1, 2 * count + 1)[1::2, None]
        across = np.cross(sight, unit_vectors(random, count))
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        directions = mu * sight + np.sqrt(1 - mu**2) * across
        inside = np.array([self.holds(points + s * directions) for s in SEPARATIONS])
        legendre = {ell: eval_legendre(ell, mu[:, 0]) for ell in BOX_ELLS}
        return {
            (ell, other): inside @ (legendre[ell] * legendre[other]) / count
            for ell in ELLS
            for other in BOX_ELLS
        }

    def mean(self, k, modes_per_volume, multipoles):
        """Return the survey's P0 and P2, (2, bins), for true P0, P2 and P4 in shells at `k`.

        Neither has shot noise. The integral constraint takes the variance of the survey's mean
        density from ξ at every separation.
        """
        xi = {
            ell: (-1) ** (ell // 2)
            * (modes_per_volume * power)
            @ spherical_jn(ell, np.outer(k, SEPARATIONS))
            for ell, power in zip(BOX_ELLS, multipoles, strict=True)
        }
        paired = {ell: sum(self.overlaps[ell, other] * xi[other] for other in xi) for ell in ELLS}
        variance = (SHELLS @ paired[0] + 1 / self.density) / (SHELLS @ self.overlaps[0, 0])
        found = []
        for ell in ELLS:
            constrained = paired[ell] - variance * self.overlaps[ell, 0]
            factor = (-1) ** (ell // 2) * (2 * ell + 1)
            found.append(factor * self.bessels[ell] @ (SHELLS * constrained))
        return np.array(found)

    def gaussian_variance(self, mean):
        """Return the variance of P0 and P2, (2, bins), for a Gaussian field with this `mean`."""
        shot_noise = (1 + 1 / RANDOMS) / self.density
        pairs = SHELLS * self.overlaps[0, 0]
        modes = [self.volume / (self.bessels[ell] ** 2 @ pairs) for ell in ELLS]
        return 2 * mean_squares(mean[0] + shot_noise, mean[1]) / modes


def box_variances(k, modes, true, shot_noise, edges):
    """Return the variance of a box's P0 and P2, (2, bins), over the Gaussian one."""
    weights = modes * (np.digitize(k, edges) == np.arange(1, len(edges))[:, None])
    counts = weights.sum(1)
    binned = true[:, :2] @ weights.T / counts
    shells = true.mean(0)
    squares = mean_squares(shells[0] + shot_noise, shells[1])
    return binned.var(0, ddof=1) / (squares @ weights.T / counts**2)


def compare(path, edges, volume):
    """Print each tracer's mean over its boxes', and the variances over the Gaussian ones."""
    window = Window(edges, points=100_000)
    np.set_printoptions(precision=2, suppress=True)
    with h5py.File(path) as file:
        for name in ("red", "blue"):
            found = file[f"summaries/{name}"][:]
            box = file[f"galaxy_multipoles_{name}"]
            k = box["k"][0, 0]
            modes = box["modes"][0, 0]  # one of each pair, k and -k
            shot_noise = volume / file[f"summaries/{name}_in_box"][:]
            true = np.stack([box[f"P{ell}"][:, 0] for ell in BOX_ELLS], axis=1)
            true[:, 0] -= shot_noise[:, None]
            expected = np.array([window.mean(k, 2 * modes / volume, each) for each in true])
            mean = found.mean(0)
            error = np.std(found - expected, axis=0, ddof=1) / np.sqrt(len(found))
            rows = {
                "mean over the box's": mean / expected.mean(0),
                "its error": error / expected.mean(0),
                "variance": found.var(0, ddof=1) / window.gaussian_variance(mean),
                "the box's variance": box_variances(k, modes, true, shot_noise.mean(), edges),
            }
            for title, (monopole, quadrupole) in rows.items():
                print(f"{name}, {title}: P0 {monopole}, P2 {quadrupole}")


if __name__ == "__main__":
    compare(sys.argv[1], np.linspace(0.02, 0.26, 5), 256.0**3)
