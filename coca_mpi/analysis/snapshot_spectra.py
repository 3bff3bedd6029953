"""The statistics of a stored snapshot, alone or against a reference."""

import numpy as np

from coca_mpi.analysis.accuracy import highest_k
from coca_mpi.analysis.bispectrum import Bispectrum, angles, opening, squeezed
from coca_mpi.analysis.density import Density
from coca_mpi.analysis.lattice import check_lattice, onto_lattice
from coca_mpi.analysis.power import estimator_notes, spectra
from coca_mpi.analysis.velocity import divergence_modes, velocity_field
from coca_mpi.config.schema import Box
from coca_mpi.errors import InputError
from coca_mpi.io.columns import NotedColumns
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator


def _fields(
    fft: SlabFFT, snapshot: StoredSnapshot, interlace: bool, velocity: bool
) -> dict[str, np.ndarray]:
    comm = fft.comm
    side = snapshot.side
    header = snapshot.header
    particles = snapshot.read(comm, positions_only=not velocity)
    density = Density(comm, side, fft.side, interlace)
    fields = {
        "power": density.add_positions(particles.positions, header.size, header.count).modes(fft)
    }
    if velocity:
        slab, x, v = onto_lattice(comm, snapshot, particles)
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
    """About the most memory that a rank takes in `measure_snapshots`, on a mesh of `side`³."""
    share = max(snapshot.share(comm) for snapshot in snapshots)
    shared = comm.size > 1
    nodes = -(-side // comm.size) * side**2
    # Bytes for a particle and for a node, at each stage's peak. Ranks keep copies to send.
    stages = [(64 + 48 * shared, 16 + 6 * interlace + 4 * shared)]
    if velocity:
        stages += [(160 + 20 * shared, 24), (100, 100)]
    if bispectrum:
        stages.append((0, 44))
    earlier = 4 * (1 + velocity) * (len(snapshots) - 1)
    return max(each * share + (node + earlier) * nodes for each, node in stages)


def measure_snapshots(
    fft: SlabFFT, snapshots: list[StoredSnapshot], interlace: bool, velocity: bool, bispectrum: bool
) -> dict[str, NotedColumns]:
    """Tables by name. A second snapshot is the reference. Collective."""
    size, other_size = snapshots[0].header.size, snapshots[-1].header.size
    if not np.isclose(other_size, size):
        raise InputError(f"the boxes differ: {size:g} and {other_size:g} Mpc/h")
    for snapshot in snapshots if velocity else ():
        check_lattice(snapshot)
    fields = [_fields(fft, snapshot, interlace, velocity) for snapshot in snapshots]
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
