"""How far a run is from its reference at one time, in the mean over seeds, and with what noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coca_mpi.research.validation.measure import Outcome

_HALOES_PER_BIN = 1000  # in all seeds, for a bin's count to be good to about 2%
_FEWEST_HALOES = 100  # with fewer in all, haloes are not judged


class Deviation(NamedTuple):
    """The signed relative error in the bin where it is largest, and its standard error.

    The noise is None for a single seed.
    """

    error: float
    noise: float | None

    @classmethod
    def of(cls, errors: np.ndarray, residuals: np.ndarray) -> "Deviation":
        """Pick the worst bin. `residuals` is what each seed adds to the noise, (seeds, bins)."""
        worst = np.abs(errors).argmax()
        seeds = len(residuals)
        noise = None
        if seeds > 1:
            noise = float(np.linalg.norm(residuals[:, worst]) * (seeds / (seeds - 1)) ** 0.5)
        return cls(float(errors[worst]), noise)

    def __str__(self) -> str:
        noise = "" if self.noise is None else f" ±{100 * self.noise:.1f}"
        return f"{100 * self.error:+.1f}{noise}%"


def _mean_deviation(errors: np.ndarray) -> Deviation:
    """Return the deviation of the mean of each seed's errors, which are shaped (seeds, bins)."""
    mean = errors.mean(axis=0)
    return Deviation.of(mean, (errors - mean) / len(errors))


def _halo_deviations(seeds: Sequence[Outcome]) -> dict[str, Deviation]:
    """Compare the haloes' counts and mean velocity dispersions, pooled over the seeds.

    The bins of the heaviest haloes are joined until they hold enough. The noise is each seed's
    contribution to the ratios of sums, to first order.
    """
    totals = np.sum([seed.counts[1] for seed in seeds], axis=0)
    if totals.sum() < _FEWEST_HALOES:
        return {}
    bins = max(1, int(np.sum(totals[::-1].cumsum() >= _HALOES_PER_BIN)))
    measured = np.array([[*seed.counts, *seed.dispersions] for seed in seeds])
    by_seed = np.add.reduceat(measured, np.arange(bins), axis=2).transpose(1, 0, 2)
    sums = np.maximum(by_seed.sum(axis=1), 1e-9)  # (4, bins), where `by_seed` is (4, seeds, bins)
    count_ratio = sums[0] / sums[1]
    dispersion_ratio = sums[2] / sums[0] / (sums[3] / sums[1])
    # These are each seed's shares of the four sums.
    count, true_count, dispersion, true_dispersion = by_seed / sums[:, None]
    return {
        "halo counts": Deviation.of(count_ratio - 1, count_ratio * (count - true_count)),
        "dispersions": Deviation.of(
            dispersion_ratio - 1, dispersion - count - true_dispersion + true_count
        ),
    }


def deviations(seeds: Sequence[Outcome]) -> dict[str, Deviation]:
    """Return each quantity's deviation, by name. The outcomes must have their `poles`.

    The quadrupole's error is a fraction of the reference's monopole.
    """
    poles = np.array([seed.poles for seed in seeds])  # (seeds, run or reference, ℓ, shells)
    pole_errors = (poles[:, 0] - poles[:, 1]) / poles[:, 1, :1]
    found = {
        "P(k)": _mean_deviation(np.array([seed.density.ratio - 1 for seed in seeds])),
        "monopole": _mean_deviation(pole_errors[:, 0]),
        "quadrupole": _mean_deviation(pole_errors[:, 1]),
    }
    if seeds[0].counts:
        found |= _halo_deviations(seeds)
    return found


def in_words(found: dict[str, Deviation]) -> str:
    return ", ".join(f"{name} {deviation}" for name, deviation in found.items())
