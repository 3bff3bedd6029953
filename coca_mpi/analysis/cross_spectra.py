"""The cross-spectrum of a stored catalogue with a snapshot or another catalogue, and its bias."""

from typing import NamedTuple

import numpy as np

from coca_mpi.analysis.power import Spectra, estimator_note, spectra
from coca_mpi.analysis.redshift_space import halo_modes
from coca_mpi.analysis.snapshot_spectra import check_same_box, snapshot_modes
from coca_mpi.catalogues.columns import Catalogue
from coca_mpi.errors import InputError
from coca_mpi.io.columns import NotedColumns
from coca_mpi.io.formats import read_stamp
from coca_mpi.io.gadget import wrapped
from coca_mpi.io.groups import StoredCatalogue
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import route

Stored = StoredSnapshot | StoredCatalogue
_LARGE_SCALES = 0.1  # h/Mpc, the highest k of the bias that the notes give
_POINT = np.dtype((np.void, 12))  # three float32 as one value


class _Sample(NamedTuple):
    """Some points' contrast in Fourier space, and their shot noise in (Mpc/h)³.

    `sites`, (n, 3) float32, tell this rank's haloes or galaxies apart. A halo's site is its core,
    where its central galaxy is. Particles have none.
    """

    title: str
    points: int
    modes: np.ndarray
    noise: float
    sites: np.ndarray


def _size(stored: Stored) -> float:
    if isinstance(stored, StoredSnapshot):
        return stored.header.size
    return float(stored.header["BoxSize"])


def _particles(fft: SlabFFT, snapshot: StoredSnapshot, interlace: bool) -> _Sample:
    """Measure a snapshot. A lattice has no shot noise, but a random subsample of one has."""
    header = snapshot.header
    path = snapshot.files[0]
    noise = 0.0
    if snapshot.ours:
        config = fft.comm.on_root(lambda: read_stamp("snapshot", path))
        lattice = config["box"]["particles"] ** 3
        noise = header.size**3 * (1 / header.count - 1 / lattice)
    title = f"{header.count} particles at z = {1 / header.a - 1:.6g} in {path}"
    modes = snapshot_modes(fft, snapshot, interlace, velocity=False)["power"]
    return _Sample(title, header.count, modes, noise, np.empty((0, 3), np.float32))


def _objects(fft: SlabFFT, stored: StoredCatalogue, interlace: bool) -> _Sample:
    size = _size(stored)
    columns = stored.read(fft.comm)
    positions = columns["positions"]
    count = fft.comm.total(len(positions))
    if not count:
        raise InputError(f"{stored.path} has no {stored.subject}, so it has no spectrum")
    redshift = 1 / stored.header["Time"] - 1
    title = f"{count} {stored.subject} at z = {redshift:.6g} in {stored.path}"
    modes = halo_modes(fft, size, Catalogue(positions, np.empty((0, 3))), 0.0, interlace)
    sites = wrapped(columns.get("core_positions", positions), size)
    return _Sample(title, count, modes, size**3 / count, sites)


def _sample(fft: SlabFFT, stored: Stored, interlace: bool) -> _Sample:
    if isinstance(stored, StoredSnapshot):
        return _particles(fft, stored, interlace)
    return _objects(fft, stored, interlace)


def count_in_common(comm: Communicator, first: np.ndarray, second: np.ndarray) -> int:
    """Count all ranks' pairs of equal points in two arrays, each (n, 3) float32. Collective."""
    points = []
    for sites in (first, second):
        owners = sites.view(np.uint32).sum(axis=1, dtype=np.int64) % comm.size
        (arrived,) = route(comm, owners, sites)
        points.append(np.sort(np.ascontiguousarray(arrived).view(_POINT).ravel()))
    ours, theirs = points
    matches = np.searchsorted(theirs, ours, "right") - np.searchsorted(theirs, ours, "left")
    return comm.total(int(matches.sum()))


def _signal(measured: Spectra, first: float, second: float, cross: float) -> Spectra:
    """Subtract the three shot noises."""
    return measured._replace(
        first=measured.first - first, second=measured.second - second, cross=measured.cross - cross
    )


def measure_cross(fft: SlabFFT, first: Stored, second: Stored, interlace: bool) -> NotedColumns:
    """Tabulate the spectra of two samples in real space, and a bias. Collective.

    The bias is that of the catalogue against the snapshot, or of the first against the second.
    """
    size = _size(first)
    check_same_box(size, _size(second))
    sample = _sample(fft, first, interlace)
    reference = _sample(fft, second, interlace)
    common = count_in_common(fft.comm, sample.sites, reference.sites)
    cross_noise = size**3 * common / (sample.points * reference.points)
    measured = spectra(fft, size, sample.modes, reference.modes)

    signal = _signal(measured, sample.noise, reference.noise, cross_noise)
    biased, base = "P", "P_reference"
    if isinstance(first, StoredSnapshot):
        signal = signal._replace(first=signal.second, second=signal.first)
        biased, base = base, biased
    denominator = np.where(signal.second > 0, signal.second, np.nan)
    ratio = np.where(signal.first >= 0, signal.first, np.nan) / denominator
    large = signal.up_to(_LARGE_SCALES)
    base_power = large.second @ large.modes
    large_scale_bias = large.cross @ large.modes / base_power if base_power > 0 else np.nan

    notes = [
        f"P is of {sample.title}, and P_reference of {reference.title}",
        "Density in real space, P in (Mpc/h)^3",
        estimator_note(fft.side, size, interlace),
        f"Shot noise is not subtracted from the spectra or r^2. It is {sample.noise:.6g} in P, "
        f"{reference.noise:.6g} in P_reference, and {cross_noise:.6g} in P_cross, from {common} "
        "objects in common",
        f"After subtracting it, bias is P_cross / {base} and bias_auto is sqrt({biased} / {base}), "
        "or nan where noise outweighs the signal",
        f"The bias over all modes up to k = {large.k[-1]:.3g} h/Mpc is {large_scale_bias:.5g}",
    ]
    columns = {
        "k[h/Mpc]": measured.k,
        "P": measured.first,
        "modes": measured.modes,
        "P_reference": measured.second,
        "P_cross": measured.cross,
        "r^2": measured.r_squared,
        "bias": signal.cross / denominator,
        "bias_auto": np.sqrt(ratio),
    }
    return NotedColumns(notes, columns)
