"""A light-cone's shells as maps of the density contrast, for a result."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.io.ownership import Watch
from coca_mpi.output.lensing import cone_mask
from coca_mpi.output.results import Shell
from coca_mpi.output.shells import read_shell_mass, shell_path
from coca_mpi.sky.lensing import ShellMasses, mean_masses
from coca_mpi.sky.shells import Shells

_MOST_HELD = 1 << 30  # bytes of shells that a result holds, if they are in files too
_MASS_BYTES = 4  # for each pixel of a shell that is held
_REWRITTEN = "after the run, whose result leaves shells this large in {folder}"


@dataclass
class _Contrasts:
    """Turns masses into contrasts. All the shells share its mask."""

    cone: Cone
    shells: Shells
    mass_of: ShellMasses

    @cached_property
    def _mask(self) -> np.ndarray:
        mask = cone_mask(self.cone, self.shells.nside)
        mask.flags.writeable = False
        return mask

    def mask(self) -> np.ndarray:
        return self._mask

    def delta(self, shell: int) -> np.ndarray:
        mean = mean_masses(self.cone.background, self.shells)[shell]
        delta = self.mass_of(shell).astype(np.float32)
        delta /= np.float32(mean)
        delta -= 1
        delta[~self._mask] = np.nan
        return delta


def shell_maps(cone: Cone, shells: Shells, mass_of: ShellMasses) -> list[Shell]:
    """Return the shells, nearest first. Each calls `mass_of` when its `delta` is first used."""
    contrasts = _Contrasts(cone, shells, mass_of)
    distances = shells.edges.tolist()
    redshifts = cone.redshift_at(shells.edges).tolist()
    # The ends are the config's own, without the round-off of their distances.
    redshifts[0] = round(1 / cone.a_near - 1, 12)
    redshifts[-1] = round(1 / cone.a_far - 1, 12)
    return [
        Shell(
            z_near=redshifts[shell],
            z_far=redshifts[shell + 1],
            chi_near=distances[shell],
            chi_far=distances[shell + 1],
            _mask=contrasts.mask,
            _delta=partial(contrasts.delta, shell),
        )
        for shell in range(shells.number)
    ]


def held_bytes(shells: Shells) -> int:
    """Return the bytes that a result needs to hold all the shells."""
    return _MASS_BYTES * shells.number * shells.pixels


def _read_unchanged(folder: Path, watches: Sequence[Watch], shell: int) -> np.ndarray:
    with watches[shell].guarding():
        return read_shell_mass(folder, shell).astype(np.float32)


def lasting_masses(shells: Shells, mass_of: ShellMasses, folder: Path | None) -> ShellMasses:
    """Return the masses of a run that has just ended, in a form that outlasts it and pickles.

    They are held in memory, unless they are large and were written to a `folder`.
    """
    numbers = range(shells.number)
    if folder is None or held_bytes(shells) <= _MOST_HELD:
        return [np.asarray(mass_of(shell), np.float32) for shell in numbers].__getitem__
    folder = folder.absolute()
    watches = [Watch([shell_path(folder, shell)], _REWRITTEN) for shell in numbers]
    return partial(_read_unchanged, folder, watches)
