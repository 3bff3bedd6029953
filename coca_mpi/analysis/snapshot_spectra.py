"""The statistics of a stored snapshot, alone or against a reference."""

import math

import numpy as np

from coca_mpi.analysis.accuracy import highest_k
from coca_mpi.analysis.bispectrum import Bispectrum, angles, opening, squeezed
from coca_mpi.analysis.density import Density
from coca_mpi.analysis.power import estimator_notes, spectra
from coca_mpi.analysis.velocity import divergence_modes, velocity_field
from coca_mpi.config.schema import Box
from coca_mpi.errors import InputError
from coca_mpi.io.columns import NotedColumns
from coca_mpi.io.snapshots import StoredParticles, StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Region, slabs
from coca_mpi.parallel.routing import route

# The mean of cos(2π displacement / box) at an rms displacement of an eighth of the box.
_LEAST_COHERENCE = 0.73


def _no_lattice(snapshot: StoredSnapshot, cause: str) -> InputError:
    return InputError(
        f"--velocity needs velocities, and IDs that count along the rows of a cubic lattice, but "
        f"{snapshot.files[0]} {cause}. The other spectra need neither"
    )


def _check_lattice(snapshot: StoredSnapshot) -> None:
    """Refuse what the header already shows to be no lattice."""
    for name in ("Velocities", "ParticleIDs"):
        if name not in snapshot.datasets:
            raise _no_lattice(snapshot, f"has no {name}")
    if snapshot.side**3 != snapshot.header.count:
        raise _no_lattice(snapshot, f"has {snapshot.header.count} particles, which is no cube")


def _lattice_indices(
    comm: Communicator, snapshot: StoredSnapshot, ids: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Turn IDs into indices (3, n), whichever ID comes first and whichever axis runs fastest."""
    side = snapshot.side
    count = snapshot.header.count
    ranges = comm.allgather([int(ids.min()), int(ids.max())] if len(ids) else [])
    ends = [end for pair in ranges for end in pair]
    if max(ends) - min(ends) != count - 1:
        raise _no_lattice(snapshot, "has IDs that are not consecutive")
    index = (ids - np.uint64(min(ends))).astype(np.int64)
    digits = np.array(np.unravel_index(index, (side,) * 3))
    if snapshot.ours:
        return digits
    sums = [[np.cos(2 * np.pi * (x - q) / side).sum() for q in digits] for x in cells.T]
    coherence = comm.sum(sums) / count
    if coherence.max(axis=1).min() < _LEAST_COHERENCE:
        raise _no_lattice(snapshot, "has IDs in another order")
    return digits[coherence.argmax(axis=1)]


def _onto_lattice(
    comm: Communicator, snapshot: StoredSnapshot, particles: StoredParticles
) -> tuple[Region, np.ndarray, np.ndarray]:
    """Put particles back on the lattice that their IDs describe. Collective.

    Returns this rank's slab, with its displacements in cells and its velocities, each (3, n).
    """
    assert particles.ids is not None and particles.velocities is not None
    side = snapshot.side
    layout = slabs(side, comm.size)
    cells = particles.positions * (side / snapshot.header.size)
    points = _lattice_indices(comm, snapshot, particles.ids, cells)
    displacements = ((cells - points.T + side / 2) % side - side / 2).astype(np.float32)
    owners = np.searchsorted(layout.bounds[:, 1, 0], points[0], "right")
    index = np.ravel_multi_index(tuple(points), (side,) * 3)
    index, displacements, velocities = route(
        comm, owners, index, displacements, particles.velocities
    )
    slab = layout[comm.rank]
    x, v = np.full((2, 3, slab.size), np.nan, np.float32)
    in_slab = index - slab.lo[0] * side**2
    x[:, in_slab] = displacements.T
    v[:, in_slab] = velocities.T
    with comm.sharing_errors():
        if np.isnan(x).any():
            raise _no_lattice(snapshot, "repeats some IDs")
    return slab, x, v


def snapshot_modes(
    fft: SlabFFT, snapshot: StoredSnapshot, interlace: bool, velocity: bool
) -> dict[str, np.ndarray]:
    """Return the Fourier coefficients of δ, and of ∇·v if asked, by their table's name."""
    comm = fft.comm
    side = snapshot.side
    header = snapshot.header
    particles = snapshot.read(comm, positions_only=not velocity)
    density = Density(comm, side, fft.side, interlace)
    density.add_positions(particles.positions, header.size, header.count)
    fields = {"power": density.modes(fft)}
    if velocity:
        slab, x, v = _onto_lattice(comm, snapshot, particles)
        flow = velocity_field(comm, slab, side, x, v, fft.side)
        fields["velocity"] = divergence_modes(fft, flow, header.size)
    return fields


def measuring_bytes(
    comm: Communicator,
    side: int,
    snapshots: list[StoredSnapshot],
    interlace: bool,
    velocity: bool,
    bispectrum: bool,
) -> int:
    """Estimate a rank's peak bytes in `measure_snapshots`, on a mesh of `side`³."""
    share = max(snapshot.share(comm) for snapshot in snapshots)
    nodes = math.ceil(side / comm.size) * side**2
    # Each stage has its peak bytes per particle and per node. Several ranks keep copies to send.
    density_mesh = 22 if interlace else 16
    stages = [(112, density_mesh + 4) if comm.size > 1 else (64, density_mesh)]
    if velocity:
        stages += [(180 if comm.size > 1 else 160, 24), (100, 100)]
    if bispectrum:
        stages.append((0, 44))
    earlier = (8 if velocity else 4) * (len(snapshots) - 1)  # the modes of snapshots that are done
    return max(particle * share + (node + earlier) * nodes for particle, node in stages)


def check_same_box(size: float, other_size: float) -> None:
    if not np.isclose(other_size, size):
        raise InputError(f"the boxes differ: {size:g} and {other_size:g} Mpc/h")


def measure_snapshots(
    fft: SlabFFT, snapshots: list[StoredSnapshot], interlace: bool, velocity: bool, bispectrum: bool
) -> dict[str, NotedColumns]:
    """Return tables of statistics by name. A second snapshot is the reference. Collective."""
    size = snapshots[0].header.size
    check_same_box(size, snapshots[-1].header.size)
    if velocity:
        for snapshot in snapshots:
            _check_lattice(snapshot)
    fields = [snapshot_modes(fft, snapshot, interlace, velocity) for snapshot in snapshots]
    about = [" against ".join(str(snapshot.files[0]) for snapshot in snapshots)]
    notes = {
        "power": [
            "Density, P in (Mpc/h)^3",
            *estimator_notes(fft.side, size, snapshots[0].header.count ** (1 / 3), interlace),
        ],
        "velocity": ["Divergence of the simplex-in-cell velocity, P in (km/s)^2 Mpc/h"],
    }
    tables = {}
    for name, modes in fields[0].items():
        both = spectra(fft, size, modes, fields[-1][name])
        columns = {"k[h/Mpc]": both.k, "P": both.first, "modes": both.modes}
        if len(snapshots) > 1:
            columns |= {"P_reference": both.second, "P_cross": both.cross, "r^2": both.r_squared}
        tables[name] = NotedColumns(about + notes[name], columns)
    if bispectrum:
        # The paper's triangles reach 1 h/Mpc; a coarser mesh would alias them.
        k_max = highest_k(Box(size, fft.side))
        triangles = squeezed(k_max) + opening(0.1, k_max)
        estimator = Bispectrum(fft, size, triangles)
        columns = dict(zip(("k1", "k2", "k3"), np.transpose(triangles), strict=True))
        for title, field in zip(("Q", "Q_reference"), fields, strict=False):
            columns[title] = estimator.reduced(field["power"])
        layout = (
            f"squeezed triangles, then {len(angles())} angles from 0 to 180 degrees; k in h/Mpc"
        )
        tables["bispectrum"] = NotedColumns([*about, f"Reduced bispectrum: {layout}"], columns)
    return tables
