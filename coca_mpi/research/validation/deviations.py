"""How far a run is from its reference at one time, over many seeds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coca_mpi.research.validation.measure import Outcome

_ENOUGH = 1000  # haloes, in all seeds, for a bin's count to be good to about 2%
_FEWEST = 100  # with fewer in all, haloes are not judged


class Deviation(NamedTuple):
    """The signed error in the bin where it is largest, and its standard error over the seeds.

    The noise of a single seed is not known.
    """

    error: float
    noise: float | None

    @classmethod
    def of(cls, errors: np.ndarray, misfits: np.ndarray) -> "Deviation":
        """From each bin's error, and what each seed adds to its noise, (seeds, bins)."""
        worst = np.abs(errors).argmax()
        seeds = len(misfits)
        noise = np.linalg.norm(misfits[:, worst]) * (seeds / max(seeds - 1, 1)) ** 0.5
        return cls(float(errors[worst]), float(noise) if seeds > 1 else None)

    def __str__(self) -> str:
        noise = "" if self.noise is None else f" ±{100 * self.noise:.1f}"
        return f"{100 * self.error:+.1f}{noise}%"


def _mean(errors: Sequence[np.ndarray]) -> Deviation:
    mean = np.mean(errors, axis=0)
    return Deviation.of(mean, (np.array(errors) - mean) / len(errors))


def _halo_deviations(seeds: Sequence[Outcome]) -> dict[str, Deviation]:
    """The bins of the longest haloes are joined, until they have enough."""
    totals = np.sum([seed.counts[1] for seed in seeds], axis=0)
    if totals.sum() < _FEWEST:
        return {}
    starts = np.arange(max(1, int(np.sum(totals[::-1].cumsum() >= _ENOUGH))))
    both = np.array([[*seed.counts, *seed.dispersions] for seed in seeds])
    by_seed = np.add.reduceat(both, starts, axis=2).transpose(1, 0, 2)
    sums = np.maximum(by_seed.sum(axis=1), 1e-9)
    count, true_count, speed, true_speed = by_seed / sums[:, None]
    counts = sums[0] / sums[1]
    dispersions = sums[2] / sums[0] / (sums[3] / sums[1])
    return {
        "halo counts": Deviation.of(counts - 1, counts * (count - true_count)),
        "dispersions": Deviation.of(dispersions - 1, speed - count - true_speed + true_count),
    }


def deviations(seeds: Sequence[Outcome]) -> dict[str, Deviation]:
    """Of the mean over `survey_outcomes`. The quadrupole's is a share of the monopole."""
    pairs = [seed.poles for seed in seeds]
    monopoles, quadrupoles = zip(*((a - b) / b[0] for a, b in pairs), strict=True)
    return {
        "P(k)": _mean([seed.density.ratio - 1 for seed in seeds]),
        "monopole": _mean(monopoles),
        "quadrupole": _mean(quadrupoles),
        **(_halo_deviations(seeds) if seeds[0].counts else {}),
    }


def in_words(found: dict[str, Deviation]) -> str:
    return ", ".join(f"{name} {deviation}" for name, deviation in found.items())
