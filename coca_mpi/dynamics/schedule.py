"""When steps fall, and which kicks get a force."""

import itertools
from dataclasses import dataclass

import numpy as np

from coca_mpi.cosmology.background import Background

_INTERIM_INTERVALS = 10  # `Tuning.interim` has a row for each a = 0.1, ..., 0.9 between them


def step_times(background: Background, a_start: float, steps: int, spacing: str) -> np.ndarray:
    """Return steps + 1 scale factors from `a_start` to 1, even in "a", "log" a or "growth"."""
    if spacing == "growth":
        times = background.scale_factor(np.linspace(background.growth(a_start), 1, steps + 1))
    elif spacing == "log":
        times = np.geomspace(a_start, 1, steps + 1)
    else:
        times = np.linspace(a_start, 1, steps + 1)
    times[[0, -1]] = a_start, 1
    return times


def interim_shares(a: float, a_start: float) -> np.ndarray:
    """Return the weight at `a` of each row of `Tuning.interim`: 0 at the start and today."""
    hats = np.maximum(0, 1 - np.abs(_INTERIM_INTERVALS * a - np.arange(1, _INTERIM_INTERVALS)))
    return hats * min(1.0, _INTERIM_INTERVALS * (a - a_start))


@dataclass(frozen=True, eq=False)
class Tuning:
    """Fitted changes to a spread schedule of n forces and K network fields. Zero is neutral."""

    log_weights: np.ndarray  # (n,) scale each impulse
    gates: np.ndarray  # (n,) how far the network's gate scales it, particle by particle
    offsets: np.ndarray  # (n, K) add network fields to it, in units of dx/dD
    closing: np.ndarray  # (1 + K,) add the last impulse and the fields to the final momentum
    interim: np.ndarray  # (9, K) add them to positions that are output near a = 0.1, ..., 0.9


@dataclass(frozen=True, eq=False)
class PairTuning(Tuning):
    """The tuning of a run with pair forces, which adds softenings and an orbit network."""

    log_softenings: np.ndarray  # (n,) scale each force's softening
    orbit_weights: dict[str, np.ndarray]
    setting: np.ndarray  # from `setting_terms`


@dataclass(frozen=True)
class Schedule:
    """The kicks that get a force, numbered 0 to steps, and the span of steps that each covers.

    An output is made from the last force before it, or if `centred`, from the one that covers it.
    """

    kicks: tuple[int, ...]
    covers: tuple[tuple[float, float], ...]
    tuning: Tuning | None = None
    centred: bool = False


def last_forces(steps: int, forces: int) -> Schedule:
    """Give a force to the last steps and the closing half kick, as in the paper's section 2.3.

    That takes forces + 1 solves.
    """
    kicks = tuple(range(steps - forces, steps + 1)) if forces else ()
    return Schedule(kicks, tuple((max(i - 0.5, 0), min(i + 0.5, steps)) for i in kicks))


def spread_forces(steps: int, forces: int, lead: float = 0.0) -> Schedule:
    """Space the forces evenly, each standing in for the kicks around it.

    The frame alone carries a first part of the run, `lead` at most, which shrinks to nothing as
    every step gets a force.
    """
    if forces in (0, steps):
        return last_forces(steps, forces)
    skipped = lead * (steps - forces)
    centres = skipped + (steps - skipped) * (np.arange(forces) + 0.5) / forces
    kicks = tuple(int(centre + 0.5) for centre in centres)
    edges = [skipped, *((a + b) / 2 for a, b in itertools.pairwise(kicks)), steps]
    return Schedule(kicks, tuple(itertools.pairwise(edges)))
