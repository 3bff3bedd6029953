"""What a convergence map's C_ℓ should be, by Limber's integral, and where it cannot be."""

from collections.abc import Callable

import numpy as np

from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.halofit import non_linear_power
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.sky.lensing import Source, shell_weights
from coca_mpi.sky.shells import Shells

_DEPTHS = 2000
_MULTIPOLES = 48
_TIMES = 24
# Shares of C_ℓ, past which it is not trusted: from modes that the run does not get right, and in
# Poisson's shot noise.
_UNRESOLVED = 0.15
_NOISE = 0.05


class Limber:
    """For a `source` behind the `shells`. Arrays are at the multipoles `ell`."""

    def __init__(
        self, spectrum: LinearSpectrum, background: Background, source: Source, shells: Shells
    ) -> None:
        self.background = background
        self.source = source
        self.shells = shells
        self.ell = np.geomspace(2, max(3 * shells.nside, 100), _MULTIPOLES)
        depth = min(shells.farthest, background.comoving_distance(1 / (1 + source.redshifts[-1])))
        self._step = depth / _DEPTHS
        self._distances = np.arange(0.5, _DEPTHS) * self._step
        self._k = (self.ell + 0.5) / self._distances[:, None]
        nodes = depth * np.linspace(0.5 / _DEPTHS**0.5, 1, _TIMES) ** 2

        def table(values: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
            """Of k and a, by distance and multipole."""
            rows = np.log([values((self.ell + 0.5) / d, background.seen_at(d)) for d in nodes])
            columns = [np.interp(np.log(self._distances), np.log(nodes), own) for own in rows.T]
            return np.exp(np.transpose(columns))

        self._cold = table(lambda k, a: non_linear_power(spectrum, background, k, a))
        self._all = self._cold
        if spectrum.neutrinos:
            self._all = self._cold * table(spectrum.neutrinos.all_matter) ** 2
        self._efficiency = source.efficiency(background, self._distances)
        self.power = self._integral(self._all)

    def _integral(self, power: np.ndarray, efficiency: np.ndarray | None = None) -> np.ndarray:
        efficiency = self._efficiency if efficiency is None else efficiency
        return (efficiency / self._distances) ** 2 @ power * self._step

    def at(self, values: np.ndarray, ell: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log(np.maximum(ell, 1)), np.log(self.ell), np.log(values)))

    @property
    def all_over_cold(self) -> np.ndarray:
        """The factor in a_ℓm that adds the neutrinos to a map of the particles."""
        return np.sqrt(self.power / self._integral(self._cold))

    def shot_noise(self, cell: float) -> float:
        """Of as many particles at random. Those of a lattice have less."""
        edges = self.shells.edges
        weights = shell_weights(self.background, self.source, edges)
        return float(np.sum(weights**2 * 3 * cell**3 / np.diff(edges**3)))

    def share_below(self, k: float) -> np.ndarray:
        return self._integral(self._all * (self._k < k)) / self.power

    def share_behind(self, distance: float) -> np.ndarray:
        """The share of C_ℓ that comes from matter further away than `distance` Mpc/h."""
        behind = np.clip((self._distances - distance) / self._step + 0.5, 0, 1)
        return self._integral(self._all * behind[:, None]) / self.power

    def thickness_error(self, number: int) -> np.ndarray:
        """With so many shells, in each of which all mass counts alike: the error in C_ℓ, or the
        power of the map's own error if that is more. Both are shares of C_ℓ."""
        edges = self.shells._replace(number=number).edges
        weights = shell_weights(self.background, self.source, edges) * 3 / np.diff(edges**3)
        efficiency = weights[np.searchsorted(edges[1:-1], self._distances)] * self._distances**2
        power, misfit = (
            self._integral(self._all, w) for w in (efficiency, efficiency - self._efficiency)
        )
        return np.maximum(np.abs(power - self.power), misfit) / self.power

    def highest_ell(self, k_max: float, cell: float) -> int:
        """Up to which the map can be trusted, if the run's P(k) can up to `k_max`."""
        unresolved = (1 - self.share_below(k_max)) / _UNRESOLVED
        excess = np.maximum(unresolved, self.shot_noise(cell) / self.power / _NOISE)
        limit = np.interp(1, np.maximum.accumulate(excess), self.ell)
        return int(min(limit, self.shells.nside))
