"""The expansion history and the exact growth factors."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from coca_mpi.config.schema import Cosmology
from coca_mpi.cosmology.units import FloatOrArray
from coca_mpi.errors import InputError

HUBBLE_DISTANCE = 2997.92458  # c/H0 in Mpc/h
CRITICAL_DENSITY = 27.7536627  # 1e10 Msun/h per (Mpc/h)³
CMB_TEMPERATURE = 2.7255  # K
_PHOTON_DENSITY = 2.47298e-5  # Ω_γ h² at that temperature
_NEUTRINO_TEMPERATURE = 8.617333e-5 * CMB_TEMPERATURE * (4 / 11) ** (1 / 3)  # eV, for N_eff = 3
_STANDARD_N_EFF = 3.044  # of the three known species; any more are massless
_MOMENTA, _WEIGHTS = np.polynomial.laguerre.laggauss(32)  # in units of the temperature


def radiation_density(h: float, n_eff: float) -> float:
    """Return Ω today of the CMB and `n_eff` massless neutrinos."""
    return _PHOTON_DENSITY * (1 + n_eff * 7 / 8 * (4 / 11) ** (4 / 3)) / h**2


def _fermi_energy(mass: FloatOrArray) -> FloatOrArray:
    """Return the energy density of relic neutrinos, up to a factor, given mass over temperature."""
    energies = np.hypot.outer(mass, _MOMENTA)
    return energies @ (_WEIGHTS * _MOMENTA**2 / (1 + np.exp(-_MOMENTA)))


@dataclass(frozen=True)
class Background:
    """An expansion history, from the densities today and the dark energy's w = w0 + wa (1 - a).

    Methods take one scale factor or an array of them.

    Time is measured so that H0 = 1: the momentum is p = a² dx/dt, and obeys
    dx/da = p / (a³ E) and dp/da = (3/2) Ωm g / (a² E), with g = -∇Δ⁻¹δ and E = H/H0.

    `omega_m` includes `omega_nu`, that of neutrinos whose mass is `nu_mass` times their temperature
    today. Ωm and δ above are then the cold matter's, and growth is that of small scales.
    """

    omega_m: float
    omega_k: float = 0.0
    omega_r: float = 0.0
    w0: float = -1.0
    wa: float = 0.0
    omega_nu: float = 0.0
    nu_mass: float = 0.0

    @property
    def omega_cb(self) -> float:
        """The density today of cold dark matter and baryons, which the particles represent."""
        return self.omega_m - self.omega_nu

    @property
    def omega_de(self) -> float:
        return 1 - self.omega_m - self.omega_k - self.omega_r

    def scaled_radiation(self, a: FloatOrArray) -> FloatOrArray | float:
        """Return a⁴ ρ / ρ_crit(today) of radiation and massive neutrinos."""
        if not self.omega_nu:
            return self.omega_r
        energy = _fermi_energy(a * self.nu_mass) / _fermi_energy(self.nu_mass)
        return self.omega_r + self.omega_nu * energy

    def expansion_squared(self, a: FloatOrArray) -> FloatOrArray:
        """Return E² = (H/H0)²."""
        dark = a ** (-3 * (1 + self.w0 + self.wa)) * np.exp(-3 * self.wa * (1 - a))
        matter = self.scaled_radiation(a) / a**4 + self.omega_cb / a**3
        return matter + self.omega_k / a**2 + self.omega_de * dark

    def expansion(self, a: FloatOrArray) -> FloatOrArray:
        """Return E = H/H0."""
        return np.sqrt(self.expansion_squared(a))

    def drift_rate(self, a: FloatOrArray) -> FloatOrArray:
        """Return dx/da for unit momentum."""
        return 1 / (a**3 * self.expansion(a))

    def kick_rate(self, a: FloatOrArray) -> FloatOrArray:
        """Return dp/da for unit g."""
        return 1.5 * self.omega_cb / (a**2 * self.expansion(a))

    def growth(self, a: FloatOrArray) -> FloatOrArray:
        """Return the linear growth factor D1, which is 1 today."""
        return _tables(self)["d1"](np.log(a))

    def second_growth(self, a: FloatOrArray) -> FloatOrArray:
        """Return the second-order growth factor D2, which is close to -(3/7) D1²."""
        return _tables(self)["d2"](np.log(a))

    def growth_momentum(self, a: FloatOrArray) -> FloatOrArray:
        """Return a³ E dD1/da, the momentum of a particle displaced by D1."""
        return _tables(self)["p1"](np.log(a))

    def second_growth_momentum(self, a: FloatOrArray) -> FloatOrArray:
        """Return a³ E dD2/da, the momentum of a particle displaced by D2."""
        return _tables(self)["p2"](np.log(a))

    def scale_factor(self, growth: FloatOrArray) -> FloatOrArray:
        """Return the scale factor at which D1 equals `growth`."""
        return np.exp(_tables(self)["log_a"](np.log(growth)))

    def comoving_distance(self, a: FloatOrArray) -> FloatOrArray:
        """Return the comoving distance along the line of sight, in Mpc/h."""
        return _tables(self)["distance"](np.log(a))

    def scale_factor_at_distance(self, distance: FloatOrArray) -> FloatOrArray:
        """Return the scale factor that is seen at a comoving distance in Mpc/h."""
        return np.exp(_tables(self)["seen"](distance))


def _with_massive_neutrinos(background: Background, c: Cosmology) -> Background:
    """Return the background with three neutrinos of equal mass in place of massless ones."""
    species = min(c.n_eff, _STANDARD_N_EFF)
    massless = radiation_density(c.h, species) - radiation_density(c.h, 0)
    mass = c.m_nu / 3 / (_NEUTRINO_TEMPERATURE * (species / 3) ** 0.25)
    omega_nu = float(massless * _fermi_energy(mass) / _fermi_energy(0.0))
    if c.omega_b + omega_nu >= c.omega_m:
        raise InputError(
            f"cosmology.omega_m ({c.omega_m:g}) must exceed the baryons and neutrinos that it "
            f"includes: cosmology.omega_b is {c.omega_b:g}, and cosmology.m_nu adds {omega_nu:.3g}"
        )
    omega_r = background.omega_r - massless if c.radiation else 0.0
    return replace(background, omega_r=omega_r, omega_nu=omega_nu, nu_mass=mass)


@lru_cache(maxsize=64)
def background_for(c: Cosmology) -> Background:
    """Build a cosmology's background, and refuse one that a run cannot follow."""
    omega_r = radiation_density(c.h, c.n_eff) if c.radiation else 0.0
    background = Background(c.omega_m, c.omega_k, omega_r, c.w0, c.wa)
    if c.m_nu:
        background = _with_massive_neutrinos(background, c)
    if c.w0 + c.wa > -0.1 and abs(background.omega_de) > 1e-12:
        raise InputError(
            f"cosmology.w0 + cosmology.wa is {c.w0 + c.wa:g}; it must be below -0.1, or dark "
            "energy would matter in the early universe"
        )
    if np.any(background.expansion_squared(np.geomspace(1e-5, 1.02, 2000)) <= 1e-3):
        raise InputError("with this cosmology.omega_k and omega_m, the universe stops expanding")
    return background


@lru_cache(maxsize=64)
def _tables(background: Background) -> dict[str, CubicSpline]:
    """Solve for the growing modes and the distance, and return splines in ln a and inverses."""

    def rates(log_a: float, state: np.ndarray) -> list[float]:
        a = np.exp(log_a)
        d1, p1, d2, p2 = state
        drift = a * background.drift_rate(a)
        kick = a * background.kick_rate(a)
        return [drift * p1, kick * d1, drift * p2, kick * (d2 - d1**2)]

    log_a = np.linspace(np.log(1e-5), np.log(1.02), 3000)
    a = np.exp(log_a)
    # With matter and radiation alone, the growing mode is a + (2/3) a_eq (Mészáros 1974).
    d1 = a[0] + 2 / 3 * background.scaled_radiation(0.0) / background.omega_cb
    p1 = 1 / background.drift_rate(a[0])
    start = [d1, p1, -3 / 7 * a[0] ** 2, -6 / 7 * a[0] * p1]
    span = (log_a[0], log_a[-1])
    solved = solve_ivp(rates, span, start, "DOP853", log_a, rtol=1e-10, atol=1e-30).y
    today = CubicSpline(log_a, solved[0])(0.0)
    solved /= today ** np.array([1, 1, 2, 2])[:, None]

    names = ("d1", "p1", "d2", "p2")
    tables = {name: CubicSpline(log_a, row) for name, row in zip(names, solved, strict=True)}
    tables["log_a"] = CubicSpline(np.log(solved[0]), log_a)
    conformal = CubicSpline(log_a, HUBBLE_DISTANCE / (a * background.expansion(a))).antiderivative()
    distances = conformal(0.0) - conformal(log_a)
    tables["distance"] = CubicSpline(log_a, distances)
    tables["seen"] = CubicSpline(distances[::-1], log_a[::-1])
    return tables
