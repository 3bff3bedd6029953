"""The command `haloes`, which finds the haloes of a snapshot of ours or of another code."""

import logging
import re
from argparse import Namespace
from pathlib import Path

import numpy as np

from coca_mpi.catalogues.friends import Details, details_at, find_haloes, finder_bytes
from coca_mpi.checks.machine import require_memory
from coca_mpi.config.schema import Cosmology, HaloOptions
from coca_mpi.cosmology.background import CRITICAL_DENSITY, Background, background_for
from coca_mpi.errors import InputError
from coca_mpi.io.formats import read_stamp
from coca_mpi.io.groups import catalogue_name, write_groups
from coca_mpi.io.ownership import owning_files, unchanged
from coca_mpi.io.removal import spare_inputs
from coca_mpi.io.snapshot_headers import MASS_UNIT
from coca_mpi.io.snapshots import PARTICLE_BYTES, READING_BYTES, StoredSnapshot
from coca_mpi.output.folder import finds_haloes
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import split

log = logging.getLogger(__name__)


def _particle_mass(snapshot: StoredSnapshot) -> float:
    """Return the particle mass in M☉/h, as the header states it or from its Omega0."""
    header = snapshot.header
    if header.particle_mass:
        return header.particle_mass
    if not header.omega_m:
        raise InputError(
            f"{snapshot.files[0]} states neither a particle mass nor Omega0: add one to its /Header"
        )
    return MASS_UNIT * CRITICAL_DENSITY * header.omega_m * header.size**3 / header.count


def _catalogue_path(snapshot: StoredSnapshot, folder: str) -> Path:
    """Return the catalogue's path. That of a run's own snapshot has the run's number for it."""
    ours = snapshot.ours and re.match(r"snapshot_(\d{3,4})\.", snapshot.files[0].name)
    path = Path(folder, catalogue_name(int(ours[1]) if ours else 0))
    for file in snapshot.files:
        spare_inputs([path], {"the snapshot": file})
    return path


def _refuse_a_runs_catalogue(path: Path) -> None:
    if finds_haloes(path.parent):
        raise InputError(
            f"{path.parent} holds a run with haloes of its own, which must stay as its config "
            "says: choose another --output"
        )


def _details(snapshot: StoredSnapshot, arguments: Namespace) -> Details | None:
    """Return what is asked for beyond groups. Another code's dark energy is taken to be Λ."""
    header = snapshot.header
    path = snapshot.files[0]
    names = tuple(arguments.overdensities)
    background = Background(1.0)  # which "200m" does not read
    if snapshot.ours:
        background = background_for(Cosmology(**read_stamp("snapshot", path)["cosmology"]))
    elif header.omega_m and header.omega_lambda is not None:
        curvature = 1 - header.omega_m - header.omega_lambda
        background = Background(header.omega_m, curvature if abs(curvature) > 0.01 else 0.0)
    elif others := set(names) - {"200m"}:
        raise InputError(
            f"{min(others)} needs Omega0 and OmegaLambda: add them to {path}'s /Header"
        )
    options = HaloOptions(overdensities=names, members=arguments.members)
    return details_at(options, background, header.a)


def execute(comm: Communicator, arguments: Namespace) -> None:
    # The snapshot's other files are known only once the one that is named has been opened.
    with unchanged(comm, [Path(arguments.snapshot)]):
        snapshot = comm.on_root(lambda: StoredSnapshot.open(arguments.snapshot))
        with unchanged(comm, snapshot.files):
            _find_and_write(comm, snapshot, arguments)


def _find_and_write(comm: Communicator, snapshot: StoredSnapshot, arguments: Namespace) -> None:
    header = snapshot.header
    mass = _particle_mass(snapshot)
    share = snapshot.share(comm)
    with comm.sharing_errors():
        details = _details(snapshot, arguments)
    require_memory(
        comm,
        PARTICLE_BYTES * share + max(READING_BYTES * share, finder_bytes(share, comm.threads)),
        f"finding the haloes of {header.count} particles",
        "use more ranks, on more nodes",
    )
    path = comm.on_root(lambda: _catalogue_path(snapshot, arguments.output))
    with owning_files(comm, [path], arguments.overwrite):
        comm.on_root(lambda: _refuse_a_runs_catalogue(path))
        positions, velocities, ids = snapshot.read(comm)
        if ids is None:
            ids = 1 + np.arange(*split(header.count, comm.size)[comm.rank])
        at_rest = np.broadcast_to(np.float32(0), positions.shape)
        options = {
            "linking_length": arguments.linking_length,
            "min_particles": arguments.min_particles,
        }
        haloes = find_haloes(
            comm,
            [(ids, positions, at_rest if velocities is None else velocities)],
            header.size,
            header.count,
            mass,
            **options,
            details=details,
        )
        columns = haloes.columns()
        count = comm.total(len(haloes))
        if velocities is None:
            for name in ("velocities", "core_velocities", "dispersions"):
                columns.pop(name, None)
        write_groups(comm, path, header, columns, {"haloes": options})
    if comm.is_root:
        if velocities is None:
            log.warning("%s has no velocities, so its haloes have none", snapshot.files[0])
        if None in (header.omega_m, header.omega_lambda, header.h):
            log.warning("yt needs Omega0, OmegaLambda and HubbleParam: add them to /Header")
        print(f"wrote {count} haloes to {path}")
