"""The mean density of a cone's galaxies from those galaxies, where the box's is not known."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import minimize
from scipy.special import xlogy

from coca_mpi.dynamics.lightcone import Cone

_BINS = 32  # in distance
_DEPTH_PER_DEGREE = 500.0  # Mpc/h
_HIGHEST_DEGREE = 4
_SIGNIFICANT = 9.0  # the fall in χ² that earns a further term


def _regression(
    places: np.ndarray, counts: np.ndarray, volumes: np.ndarray, degree: int
) -> tuple[np.ndarray, float]:
    """The Legendre series for ln n that fits Poisson `counts` best, and its deviance."""
    design = legendre.legvander(places, degree)
    total = counts.sum()

    def expected(terms: np.ndarray) -> np.ndarray:
        return volumes * np.exp(np.minimum(design @ terms, 10))

    def loss(terms: np.ndarray) -> tuple[float, np.ndarray]:
        means = expected(terms)
        return (means.sum() - counts @ design @ terms) / total, (means - counts) @ design / total

    start = np.append(np.log(total / volumes.sum()), np.zeros(degree))
    terms = minimize(loss, start, jac=True, method="BFGS", tol=1e-9).x
    means = np.maximum(expected(terms), 1e-300)
    return terms, 2 * float(np.sum(xlogy(counts, counts / means) - counts + means))


def fitted_density(cone: Cone, positions: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The density in (h/Mpc)³ as a function of redshift, from `positions` (n, 3) in Mpc/h.

    Its logarithm is a polynomial in redshift, with only the terms that stand out from the scatter
    between bins. Clustering along the line of sight is thus not taken for the mean.
    """
    near = cone.radius(cone.a_near)
    far = cone.radius(cone.a_far)
    edges = np.linspace(near, far, _BINS + 1)
    counts = np.histogram(np.linalg.norm(positions - cone.observer, axis=1), edges)[0]
    if not counts.any():
        return np.zeros_like
    volumes = 4 * np.pi / 3 * cone.sky_share * np.diff(edges**3)
    ends = [1 / cone.a_near - 1, 1 / cone.a_far - 1]
    middles = 1 / cone.background.seen_at((edges[:-1] + edges[1:]) / 2) - 1
    places = np.interp(middles, ends, [-1, 1])
    highest = min(1 + int((far - near) / _DEPTH_PER_DEGREE), _HIGHEST_DEGREE)
    fits = [_regression(places, counts, volumes, degree) for degree in range(highest + 1)]
    overdispersion = max(1.0, fits[-1][1] / (_BINS - highest - 1))
    terms, _ = min(fits, key=lambda fit: fit[1] / overdispersion + _SIGNIFICANT * len(fit[0]))

    def density(z: np.ndarray) -> np.ndarray:
        place = np.interp(z, ends, [-1, 1])
        return np.exp(np.minimum(legendre.legval(place, terms), 10))

    return density
