"""How a lattice of particles departs from the fluid that it stands for, and the correction.

Two things set the lattice apart. Its gravity is weaker than the fluid's near its Nyquist frequency
k_N, so those modes grow too slowly (Marcos et al. 2006, PRD 73, 103507). It also lacks the modes
beyond k_N, whose velocities smear redshift space.

A displacement along the linear modes is given the force that it lacks, a share S(k) of the fluid's.
That force drives an extra growth S(k) w(a). It fades as the lattice dissolves, since particles that
have left their sites feel Newton's force. Most of the extra growth is put into the linear modes,
as the factor 1 + S(k) w(1), so that 2LPT and the network see it. A frame field then takes back the
part that is not yet due at each time.

docs/method.md says how the constants were measured and fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.integrate import solve_ivp

from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum

# S / x² at x = k / k_N, in the mean over directions, as measured with our P³M force.
_FRACTIONS_OF_NYQUIST = (0.25, 0.5, 1.0)
_DEFICITS = (0.39, 0.35, 0.32)

# The rest are fitted to runs with twice the particles per side.
_RADIUS = 0.28  # cells; the missing force has halved when the linear rms in such spheres is 1
_DISPERSION = 4.15  # the added velocity over the linear one, in the modes beyond k_N
_DISPERSION_BY_RMS = 0.14  # its power of that rms
_DISPERSION_BY_RATE = -0.4  # and of the growth rate
_SHORTEST_MODES = (0.9, 1.2)  # in k_N; modes are phased into the added velocity between these

# Fits to the errors in P(k) against such runs. Without the correction, the error is linear theory's
# until nonlinear growth refills the small scales.
_ERROR_AT_NYQUIST = 0.025  # with the correction; it goes as k²
_REFILL_AMPLITUDE = 1.15
_REFILL_RMS = 1.3
_REFILL_POWER = 2.5


def force_deficit(x: np.ndarray) -> np.ndarray:
    """Return S, the share of the fluid's gravity that a lattice lacks at x = k / k_N."""
    return np.minimum(x, 1.0) ** 2 * np.interp(x, _FRACTIONS_OF_NYQUIST, _DEFICITS)


@dataclass(frozen=True)
class Lattice:
    """A lattice of spacing `cell` in Mpc/h, which evolves under its own gravity from `a_start`.

    `rms` is the linear density's today, in spheres of `_RADIUS` cells. Wavenumbers are in h/Mpc.
    """

    background: Background
    cell: float
    a_start: float
    rms: float

    @classmethod
    def of(
        cls, background: Background, spectrum: LinearSpectrum, cell: float, a_start: float
    ) -> "Lattice":
        return cls(background, cell, a_start, spectrum.sigma(_RADIUS * cell))

    @property
    def nyquist(self) -> float:
        return np.pi / self.cell

    @cached_property
    def _lost_growth(self) -> Callable[[float], np.ndarray]:
        """The function of ln a that gives w and its momentum."""
        background = self.background

        def rates(log_a: float, state: np.ndarray) -> list[float]:
            a = np.exp(log_a)
            displacement, momentum = state
            growth = background.growth(a)
            gravity = displacement + growth / (1 + self.rms * growth)
            return [a * background.drift_rate(a) * momentum, a * background.kick_rate(a) * gravity]

        # Gradients differentiate this by finite steps in the cosmology, hence the tolerances.
        span = np.log(self.a_start), 0.0
        found = solve_ivp(rates, span, [0, 0], "DOP853", dense_output=True, rtol=1e-9, atol=1e-12)
        return found.sol

    def lost_share(self, a: float) -> float:
        """Return w / D1: a linear mode has by then lost this times S(k) of its amplitude."""
        return float(self._lost_growth(np.log(a))[0] / self.background.growth(a))

    def power_error(self, k: np.ndarray, a: float, corrected: bool) -> np.ndarray:
        """Return the expected size of the relative error in P(k), up to the Nyquist frequency."""
        x = k / self.nyquist
        remaining = _ERROR_AT_NYQUIST * x**2
        if corrected:
            return remaining
        rms = self.rms * self.background.growth(a)
        unfilled = min(1, _REFILL_AMPLITUDE / (1 + (rms / _REFILL_RMS) ** _REFILL_POWER))
        lost = 1 - (1 + self.lost_share(a) * force_deficit(x)) ** (-2 * unfilled)
        return np.maximum(lost, remaining)

    def boost(self, k: np.ndarray) -> np.ndarray:
        """Return the factor on the linear modes."""
        return 1 + self.lost_share(1.0) * force_deficit(k / self.nyquist)

    def growth_shape(self, k: np.ndarray) -> np.ndarray:
        """Return the filter that turns the boosted modes into S(k) times the true ones."""
        return force_deficit(k / self.nyquist) / self.boost(k)

    def growth_weights(self, a: float) -> np.ndarray:
        """Return w(a) - w(1) D1(a) as a `FilteredField`'s growth: in x, in p, and in g."""
        linear = np.array([self.background.growth(a), self.background.growth_momentum(a)])
        displacement, momentum = self._lost_growth(np.log(a)) - self.lost_share(1.0) * linear
        return np.array([displacement, momentum, displacement])

    def dispersion_shape(self, k: np.ndarray) -> np.ndarray:
        """Return the filter that keeps the modes in the corners of the lattice's Fourier cube."""
        return np.interp(k / self.nyquist, _SHORTEST_MODES, (0.0, 1.0))

    def dispersion_weights(self, a: float) -> np.ndarray:
        """Return those modes' weights in x, p and g. They add to the outputs' velocities alone.

        They stand in for the velocities of the missing modes, and of haloes that are too light to
        be resolved. They nearly cancel in the mean velocity of a halo.
        """
        background = self.background
        growth = background.growth(a)
        momentum = background.growth_momentum(a)
        rate = momentum / (growth * a**2 * background.expansion(a))
        factor = _DISPERSION * (self.rms * growth) ** _DISPERSION_BY_RMS * rate**_DISPERSION_BY_RATE
        return np.array([0.0, factor * momentum, 0.0])
