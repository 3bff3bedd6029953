"""Makes all sources' lensing maps and cross-spectra, on as many ranks as memory allows.

One rank makes the whole of a source's maps, so no result depends on the number of ranks.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from coca_mpi.io.ownership import confirm_claims
from coca_mpi.output.lensing import Lens, cone_mask, write_cross_spectra
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.sky.lensing import (
    CrossSpectra,
    LensingMaps,
    ShellMasses,
    convergences,
    expected_spectra,
    measured_ell,
    measured_spectrum,
)

log = logging.getLogger(__name__)
# Bytes of a rank's memory for each pixel.
_TRANSFORM_BYTES = 56  # while it makes one source's maps
_MODE_BYTES = 8 / 3  # for each source that it has made, whose a_ℓm wait for the cross-spectra
_KAPPA_BYTES = 8  # for each further source that is summed in one pass over the shells


def least_lensing_bytes(pixels: int, sources: int) -> float:
    """Return the memory that one rank needs to make all the maps, one source at a time."""
    return pixels * (_TRANSFORM_BYTES + _MODE_BYTES * (sources - 1))


def _workers(comm: Communicator, sources: int, needed: float, share: float) -> list[int]:
    """Return the ranks that make maps, spread evenly from the root on. Collective.

    A rank that needs more than its `share` of the node's bytes takes those of idle neighbours.
    """
    neighbours = math.ceil(needed / share)
    index, _ = comm.local_rank()
    able = np.flatnonzero(comm.allgather(comm.is_root or index % neighbours == 0))
    count = min(sources, len(able))
    return able[np.arange(count) * len(able) // count].tolist()


class _MapMaker:
    """One working rank's part. The ranks take the sources in turn, and all methods are collective.

    `kept` has every source's maps on the root, if they are to be kept.
    """

    def __init__(self, comm: Communicator, lenses: Sequence[Lens], write: bool, keep: bool) -> None:
        self.comm = comm
        self.lenses = lenses
        self.write = write
        self.keep = keep
        self.kept: list[LensingMaps] = []
        self._shells = lenses[0].shells
        self._mask = cone_mask(lenses[0].cone, self._shells.nside)
        self._modes: dict[int, np.ndarray] = {}  # of this rank's sources, by their numbers

    def make(self, numbers: range, mass_of: ShellMasses) -> None:
        """Make these sources' maps in one pass over the shells. The first source is the root's."""
        comm = self.comm
        own = numbers[comm.rank :: comm.size]
        limbers = [self.lenses[number].limber for number in own]
        weights = np.array([self.lenses[number].limber.weights for number in numbers])
        farthest = np.flatnonzero(weights.any(axis=0)).max(initial=0)

        def shared_mass(shell: int) -> np.ndarray:
            mass = np.empty(0)
            with comm.sharing_errors():
                if comm.is_root:
                    mass = mass_of(shell)
            return comm.bcast_array(mass)

        kappas = dict(zip(own, convergences(limbers, shared_mass, farthest + 1), strict=True))
        for first in range(0, len(numbers), comm.size):
            self._transform(numbers[first : first + comm.size], kappas)

    def _transform(self, numbers: range, kappas: dict[int, np.ndarray]) -> None:
        """Finish these sources, one on each rank, and take their κ out of `kappas`."""
        comm = self.comm
        maps = None
        if comm.rank < len(numbers):
            number = numbers[comm.rank]
            lens = self.lenses[number]
            maps, self._modes[number] = lens.maps(kappas.pop(number), self._mask)
        if self.write:
            comm.on_root(confirm_claims)  # only the root watches the folders
            with comm.sharing_errors():
                if maps:
                    lens.write(number, maps)
            if comm.is_root:
                for each in numbers:
                    self._log(each)
        if self.keep:
            self._gather(maps, len(numbers))

    def _log(self, number: int) -> None:
        lens = self.lenses[number]
        log.info(
            "wrote %s, for %s; it can be trusted up to l = %d",
            lens.kappa_path(number),
            lens.source.name,
            lens.trusted_ell,
        )

    def _gather(self, maps: LensingMaps | None, count: int) -> None:
        """Add the `maps` of the first `count` ranks to those that the root has `kept`."""
        comm = self.comm
        nothing = np.empty(0)
        spectra = comm.allgather(maps and replace(maps, kappa=nothing, shear=nothing, mask=nothing))
        if maps is None:
            return
        if not comm.is_root:
            comm.send_receive([(0, maps.kappa), (0, maps.shear)], [])
            return
        self.kept.append(maps)
        for rank, theirs in enumerate(spectra[1:count], 1):
            assert theirs is not None
            kappa = np.empty_like(maps.kappa)
            shear = np.empty_like(maps.shear)
            comm.send_receive([], [(rank, kappa), (rank, shear)])
            self.kept.append(replace(theirs, kappa=kappa, shear=shear, mask=self._mask))

    def cross_spectra(self) -> CrossSpectra:
        """Return the spectra between all sources, once every one has been made."""
        comm = self.comm
        count = len(self.lenses)
        ell = measured_ell(self._shells.nside)
        sky_share = self._mask.mean()
        measured = np.zeros((count, count, len(ell)))
        for second in range(count):
            modes = comm.bcast_array(self._modes.get(second, np.empty(0)), second % comm.size)
            for first, own in self._modes.items():
                if first <= second:
                    spectrum = measured_spectrum(own, modes, sky_share)
                    measured[first, second] = measured[second, first] = spectrum
        expected = np.empty((2, *measured.shape))
        cell = self.lenses[0].config.box.cell
        for first, second in combinations_with_replacement(range(count), 2):
            spectra = expected_spectra(self.lenses[first].limber, self.lenses[second].limber, cell)
            expected[:, first, second] = expected[:, second, first] = spectra
        return CrossSpectra(ell, comm.sum(measured), *expected)


def make_maps(
    comm: Communicator,
    lenses: Sequence[Lens],
    mass_of: ShellMasses,
    free_bytes: float,
    write: bool,
    keep: bool,
) -> tuple[list[LensingMaps], CrossSpectra | None]:
    """Make each source's maps and all cross-spectra, and maybe `write` them. Collective.

    Only the root calls `mass_of`. It returns the cross-spectra, and the maps if told to `keep`
    them. `free_bytes` is this rank's share of its node's free memory, of which half may be taken.
    """
    if not lenses:
        return [], None
    sources = len(lenses)
    pixels = lenses[0].shells.pixels
    needed = least_lensing_bytes(pixels, sources)
    share = max(comm.allreduce(free_bytes, min) / 2, 1)
    workers = _workers(comm, sources, needed, share)
    in_a_pass = len(workers) * (1 + int(max(share - needed, 0) / (_KAPPA_BYTES * pixels)))
    kept: list[LensingMaps] = []
    cross: CrossSpectra | None = None

    def work(working: Communicator) -> None:
        nonlocal kept, cross
        maker = _MapMaker(working, lenses, write, keep)
        for first in range(0, sources, in_a_pass):
            maker.make(range(first, min(first + in_a_pass, sources)), mass_of)
        spectra = maker.cross_spectra()
        if write and sources > 1:
            working.on_root(lambda: write_cross_spectra(lenses[0].config, spectra))
        if working.is_root:
            kept = maker.kept
            cross = spectra

    comm.on_ranks(workers, work)
    return kept, cross
