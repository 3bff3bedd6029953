"""The command `spectra`, which measures one or two snapshots, or catalogues of a box."""

from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from coca_mpi.analysis.cross_spectra import Stored, measure_cross
from coca_mpi.analysis.redshift_space import shift_per_velocity
from coca_mpi.analysis.snapshot_spectra import measure_snapshots, measuring_bytes
from coca_mpi.catalogues.columns import Catalogue
from coca_mpi.checks.machine import require_memory
from coca_mpi.config.schema import Cosmology
from coca_mpi.cosmology.background import Background, background_for
from coca_mpi.errors import InputError
from coca_mpi.io.columns import NotedColumns, format_columns
from coca_mpi.io.files import write_text
from coca_mpi.io.groups import StoredCatalogue
from coca_mpi.io.ownership import owning_files
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.output.snapshots import POWER_BYTES
from coca_mpi.output.statistics import tracer_multipoles
from coca_mpi.parallel.communicator import Communicator

_USUAL_MESH = 256
_MODE_BYTES = 4  # for each node, of the first sample's modes while the second's are made
_SMALLER = "use a smaller --mesh, or more ranks on more nodes"
_Tables = dict[str, NotedColumns]


def _open(name: str, arguments: Namespace) -> Stored:
    """Read the header of a catalogue or a snapshot, and refuse what cannot be measured of it."""
    stored = StoredCatalogue.open(Path(name))
    if stored is None:
        return StoredSnapshot.open(name)
    if arguments.velocity or arguments.bispectrum:
        raise InputError(f"{name} is a catalogue, and --velocity and --bispectrum need snapshots")
    if "ra" in stored.datasets:
        raise InputError(f"{name} is a light-cone, not a periodic box at one time")
    return stored


def _lattice_side(stored: Stored) -> int:
    """Return the particles along a side of the box, or 0 if a catalogue does not say."""
    if isinstance(stored, StoredSnapshot):
        return max(stored.side, 2)
    return stored.config.get("box", {}).get("particles", 0)


def _plan_catalogue(
    comm: Communicator, stored: StoredCatalogue, arguments: Namespace
) -> tuple[int, Callable[[], _Tables]]:
    """Return the mesh's side, and a function that measures a catalogue's multipoles.

    They are measured in real space, and also in redshift space if the file allows it.
    """
    header = stored.header
    config = stored.config
    side = arguments.mesh or _lattice_side(stored) or _USUAL_MESH
    require_memory(comm, POWER_BYTES * side**3 / comm.size, f"a mesh of {side}³", _SMALLER)
    a = header["Time"]
    shifts = {"power": 0.0}
    if "velocities" in stored.datasets and {"Omega0", "OmegaLambda"} <= header.keys():
        background = Background(header["Omega0"], 1 - header["Omega0"] - header["OmegaLambda"])
        if "cosmology" in config:
            background = background_for(Cosmology(**config["cosmology"]))
        shifts["multipoles"] = shift_per_velocity(background, a)

    def measure() -> _Tables:
        fft = SlabFFT(comm, side)
        columns = stored.read(comm)
        tracers = Catalogue(columns["positions"], columns.get("velocities", np.empty((0, 3))))
        interlace = not arguments.no_interlace
        return {
            name: tracer_multipoles(
                fft, header["BoxSize"], tracers, stored.subject, a, shift, interlace
            )
            for name, shift in shifts.items()
        }

    return side, measure


def _plan_snapshots(
    comm: Communicator, snapshots: list[StoredSnapshot], arguments: Namespace
) -> tuple[int, Callable[[], _Tables]]:
    """Return the mesh's side, and a function that measures a snapshot and its reference."""
    side = arguments.mesh or _lattice_side(snapshots[0])
    options = not arguments.no_interlace, arguments.velocity, arguments.bispectrum
    require_memory(
        comm,
        measuring_bytes(comm, side, snapshots, *options),
        f"measuring {max(each.header.count for each in snapshots)} particles on a mesh of {side}³",
        _SMALLER,
    )
    return side, lambda: measure_snapshots(SlabFFT(comm, side), snapshots, *options)


def _plan_cross(
    comm: Communicator, first: Stored, second: Stored, arguments: Namespace
) -> tuple[int, Callable[[], _Tables]]:
    """Return the mesh's side, and a function that measures a catalogue against anything."""
    side = arguments.mesh or max(_lattice_side(first), _lattice_side(second)) or _USUAL_MESH
    interlace = not arguments.no_interlace
    nodes = side**3 / comm.size
    needed = POWER_BYTES * nodes
    for stored in (first, second):
        if isinstance(stored, StoredSnapshot):
            needed = max(needed, measuring_bytes(comm, side, [stored], interlace, False, False))
    require_memory(comm, needed + _MODE_BYTES * nodes, f"a mesh of {side}³", _SMALLER)
    return side, lambda: {"power": measure_cross(SlabFFT(comm, side), first, second, interlace)}


def execute(comm: Communicator, arguments: Namespace) -> None:
    given = [name for name in (arguments.snapshot, arguments.reference) if name is not None]
    samples = comm.on_root(lambda: [_open(name, arguments) for name in given])
    snapshots = [each for each in samples if isinstance(each, StoredSnapshot)]
    first = samples[0]
    names = ["power"]
    if len(snapshots) == len(samples):
        side, measure = _plan_snapshots(comm, snapshots, arguments)
        names += [name for name in ("velocity", "bispectrum") if getattr(arguments, name)]
    elif len(samples) == 1 and isinstance(first, StoredCatalogue):
        side, measure = _plan_catalogue(comm, first, arguments)
        names.append("multipoles")
    else:
        side, measure = _plan_cross(comm, first, samples[1], arguments)
    paths = {name: Path(arguments.output or ".", f"{name}.txt") for name in names}

    def write(tables: _Tables) -> None:
        for name, table in tables.items():
            text = format_columns(*table, {"mesh": side, "interlace": not arguments.no_interlace})
            if arguments.output:
                write_text(paths[name], text)
            print(f"wrote {paths[name]}" if arguments.output else text)

    claim = owning_files(comm, paths.values(), arguments.overwrite)
    with claim if arguments.output else nullcontext():
        tables = measure()
        comm.on_root(lambda: write(tables))
