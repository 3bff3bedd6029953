"""Halo and galaxy catalogues. Haloes are laid out as Gadget's group files, which yt reads.

GroupVel is peculiar over √a, as yt assumes, although GADGET's own is peculiar times a.
Version 1 has no GroupPeculiar… datasets, and no `units` attributes. From version 3, a cone's
haloes may have the box's abundance, and all haloes have their masses in M☉/h too. From version 2,
galaxies have their model as it was run, and on a cone the keys of their random numbers.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from coca_mpi.config.syntax import JsonDict
from coca_mpi.config.tracers import suffix_of
from coca_mpi.io.archives import reading
from coca_mpi.io.files import open_hdf5
from coca_mpi.io.formats import read_stamp, stamp_hdf5
from coca_mpi.io.parallel_hdf5 import write_rows
from coca_mpi.io.snapshot_headers import MASS_UNIT, SnapshotHeader, neutrino_attributes
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Share

log = logging.getLogger(__name__)
_UNITS = {
    "UnitLength_in_cm": 3.085678e24,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
}
_LENGTH = "comoving Mpc/h"
_MASS = "1e10 Msun/h"
_SPEED = "km/s"
_EXACT = "coca_mpi/masses"  # Gadget's unit rounds them, and satellites would move by that much
_SPHERES = {"200m": "Mean200", "vir": "TopHat200", "200c": "Crit200", "500c": "Crit500"}
_ON_THE_SKY = {
    "ra": ("RA", "degrees"),
    "dec": ("DEC", "degrees"),
    "z_cosmo": ("Z_COSMO", "1"),
    "z_obs": ("Z_OBS", "1"),
}
# The dataset and the unit of each column, by its name in Python.
_LAYOUTS = {
    "Group": {
        "ids": ("GroupID", "1"),
        "lengths": ("GroupLen", "particles"),
        "masses": ("GroupMass", _MASS),
        "positions": ("GroupPos", _LENGTH),
        "velocities": ("GroupPeculiarVel", _SPEED),
        "dispersions": ("GroupPeculiarVelDisp", _SPEED),
        "core_positions": ("GroupCorePos", _LENGTH),
        "core_velocities": ("GroupCoreVel", _SPEED),
        **{f"m{name}": (f"Group_M_{title}", _MASS) for name, title in _SPHERES.items()},
        **{f"r{name}": (f"Group_R_{title}", _LENGTH) for name, title in _SPHERES.items()},
        **_ON_THE_SKY,
    },
    "Galaxies": {
        "positions": ("Position", _LENGTH),
        "velocities": ("Velocity", _SPEED),
        "is_central": ("IsCentral", "1"),
        "halo_ids": ("HaloID", "1"),
        "halo_masses": ("HaloMass", "Msun/h"),
        "halo_rows": ("HaloRow", "1"),
        "keys": ("RandomKey", "1"),
        **_ON_THE_SKY,
    },
}
CONE_HALOES = "lightcone_haloes.0.hdf5"
Datasets = dict[str, tuple[np.ndarray, str]]  # values and their unit, by path


def catalogue_name(number: int) -> str:
    """Name the haloes of an output. yt wants the file's own number, even if there is one file."""
    return f"haloes_{number:03d}.0.hdf5"


def galaxies_name(number: int | None, tracer: str = "") -> str:
    """Name a tracer's galaxies of an output, or with no number those of the cone."""
    if number is None:
        return f"lightcone_galaxies{suffix_of(tracer)}.hdf5"
    return f"galaxies{suffix_of(tracer)}_{number:03d}.hdf5"


def survey_name(subject: str, tracer: str = "") -> str:
    """Name a tracer's table, whose `subject` is "survey" or "randoms"."""
    return f"{subject}{suffix_of(tracer)}.fits"


def _attributes(header: SnapshotHeader) -> dict[str, object]:
    attributes = {
        "BoxSize": header.size,
        "Time": header.a,
        "Redshift": 1 / header.a - 1,
        "NumFiles": np.int32(1),
        "Omega0": header.omega_m,
        "OmegaLambda": header.omega_lambda,
        "HubbleParam": header.h,
        **neutrino_attributes(header.omega_m, header.omega_nu),
    }
    return {name: value for name, value in attributes.items() if value is not None}


def _datasets(group: str, columns: Mapping[str, np.ndarray]) -> Datasets:
    return {
        f"{group}/{title}": (columns[name] / MASS_UNIT if unit == _MASS else columns[name], unit)
        for name, (title, unit) in _LAYOUTS[group].items()
        if name in columns
    }


def _write(
    comm: Communicator, path: Path, datasets: Datasets, describe: Callable[[h5py.File], object]
) -> None:
    arrays = {name: values for name, (values, _) in datasets.items()}
    units = {name: unit for name, (_, unit) in datasets.items()}
    write_rows(comm, path, arrays, describe, units)


def write_groups(
    comm: Communicator,
    path: Path,
    header: SnapshotHeader,
    haloes: Mapping[str, np.ndarray],
    config: JsonDict,
    cover: Mapping[str, object] | None = None,
    abundance: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write each rank's haloes, in rank order. Collective.

    `haloes` has columns of `Haloes` by name. A cone's `cover`, and its box's `abundance`, are
    stored as they are given.
    """
    lengths = haloes["lengths"]
    groups = comm.total(len(lengths))
    member_counts = comm.allgather(int(lengths.sum()))
    members = sum(member_counts)
    length_type = np.int32 if members < 1 << 31 else np.int64
    datasets = _datasets("Group", {**haloes, "lengths": lengths.astype(length_type)})
    by_type = np.arange(6) == 1  # of GADGET's six types of particle, there is only dark matter
    for name in ("Group/GroupLen", "Group/GroupMass"):
        values, unit = datasets[name]
        datasets[f"{name}Type"] = values[:, None] * by_type, unit
    if "velocities" in haloes:
        sqrt_a = np.sqrt(1 / (1 + haloes["z_cosmo"]) if "z_cosmo" in haloes else header.a)
        datasets["Group/GroupVel"] = (haloes["velocities"].T / sqrt_a).T, "sqrt(a) km/s"
        datasets["Group/GroupVelDisp"] = haloes["dispersions"] / sqrt_a, "sqrt(a) km/s"
    for name, (_, unit) in _LAYOUTS["Group"].items():
        if unit == _MASS and name in haloes:
            datasets[f"{_EXACT}/{name}"] = haloes[name], "Msun/h"
    if "members" in haloes:
        offsets = sum(member_counts[: comm.rank]) + np.cumsum(lengths) - lengths
        datasets["Group/GroupOffset"] = offsets, "particles"
        datasets["IDs/ID"] = haloes["members"], "1"

    def describe(file: h5py.File) -> None:
        counts = {"Ngroups": groups, "Nids": members, "Nsubhalos": 0, "Nsubgroups": 0}
        totals = {f"{name}_{of}": n for name, n in counts.items() for of in ("ThisFile", "Total")}
        file.create_group("Header").attrs.update(_attributes(header) | totals)
        file.create_group("Units").attrs.update(_UNITS)
        file.create_group("Subhalo")
        ours = stamp_hdf5("halo catalogue", file, config)
        for group, arrays in (("cover", cover), ("abundance", abundance)):
            ours.update({f"{group}/{name}": values for name, values in (arrays or {}).items()})

    _write(comm, path, datasets, describe)
    if comm.is_root and not groups:
        log.info("%s has no haloes, so yt will find no fields in it", path)


def write_galaxies(
    comm: Communicator,
    path: Path,
    header: SnapshotHeader,
    galaxies: Mapping[str, np.ndarray],
    config: JsonDict,
    model: Mapping[str, float | str],
) -> None:
    """Write each rank's columns of `Galaxies` in rank order, and their `model`. Collective."""

    def describe(file: h5py.File) -> None:
        file.create_group("Header").attrs.update(_attributes(header))
        file.require_group("Galaxies").attrs.update(model)
        stamp_hdf5("galaxy catalogue", file, config)

    _write(comm, path, _datasets("Galaxies", galaxies), describe)


@dataclass(frozen=True)
class StoredCatalogue:
    """A catalogue that coca_mpi wrote, whose `subject` is "haloes" or "galaxies".

    `datasets` has, for each column, its dataset and the factor that gives the column's unit.
    """

    path: Path
    subject: str
    header: JsonDict
    config: JsonDict
    datasets: dict[str, tuple[str, float]]
    cover: JsonDict
    abundance: dict[str, np.ndarray]

    @classmethod
    def open(cls, path: Path) -> "StoredCatalogue | None":
        """Read a catalogue's header, or return None if the file is anything else."""
        if not (path.is_file() and h5py.is_hdf5(path)):
            return None
        with reading(path), open_hdf5(path) as file:
            group = next((name for name in _LAYOUTS if name in file and "coca_mpi" in file), None)
            if group is None:
                return None
            header = dict(file["Header"].attrs)
            layout = _LAYOUTS[group].items()
            datasets = {
                name: (f"{group}/{title}", MASS_UNIT if unit == _MASS else 1)
                for name, (title, unit) in layout
                if title in file[group]
            }
            if "Group/GroupVel" in file:  # which is all that version 1 has
                sqrt_a = header["Time"] ** 0.5
                datasets.setdefault("velocities", ("Group/GroupVel", sqrt_a))
                datasets.setdefault("dispersions", ("Group/GroupVelDisp", sqrt_a))
            cover, abundance = (
                {name: data[()] for name, data in file.get(f"coca_mpi/{part}", {}).items()}
                for part in ("cover", "abundance")
            )
        subject, kind = ("haloes", "halo") if group == "Group" else ("galaxies", "galaxy")
        config = read_stamp(f"{kind} catalogue", path)
        return cls(path, subject, header, config, datasets, cover, abundance)

    def read(self, comm: Communicator) -> dict[str, np.ndarray]:
        """Return this rank's even share of the rows, by column. Collective."""
        with comm.sharing_errors():
            columns = self.read_share(Share(comm.rank, comm.size))
        return columns

    def read_share(self, share: Share, members: bool = False) -> dict[str, np.ndarray]:
        """Return a share of the rows by column, and maybe the haloes' `members` if it has them."""
        columns = {}
        with reading(self.path), open_hdf5(self.path) as file:
            start, stop = share.of(len(file[self.datasets["positions"][0]]))
            for name, (dataset, factor) in self.datasets.items():
                values = file[dataset][start:stop]
                columns[name] = values if factor == 1 else values * factor
                exact = file.get(f"{_EXACT}/{name}")
                if exact is not None and np.array_equal(exact[start:stop] / factor, values):
                    columns[name] = exact[start:stop]  # unless the user has edited the catalogue
            if members and "IDs/ID" in file:
                first = file["Group/GroupOffset"][start] if stop > start else 0
                columns["members"] = file["IDs/ID"][first : first + columns["lengths"].sum()]
        return columns
