"""Halo catalogues in the layout of Gadget's group files, which yt reads with no options; and
galaxy catalogues.

GroupVel is peculiar over √a, as yt assumes, although GADGET's own is peculiar times a.
Version 1 has no GroupPeculiar… datasets, and no `units` attributes. From version 3, a cone's
haloes may have the box's abundance. From version 2, galaxies have their model as it was run.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from coca_mpi.io.archives import reading
from coca_mpi.io.files import open_hdf5
from coca_mpi.io.formats import read_stamp, stamp_hdf5
from coca_mpi.io.shared_hdf5 import write_rows
from coca_mpi.io.snapshot_headers import MASS_UNIT, SnapshotHeader, neutrino_attributes
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import split

log = logging.getLogger(__name__)
_UNITS = {
    "UnitLength_in_cm": 3.085678e24,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
}
_LENGTH = "comoving Mpc/h"
_MASS = "1e10 Msun/h"
_SPEED = "km/s"
_SPHERES = {"200m": "Mean200", "vir": "TopHat200", "200c": "Crit200", "500c": "Crit500"}
_ON_THE_SKY = {"ra": ("RA", "degrees"), "dec": ("DEC", "degrees")}
_ON_THE_SKY |= {"z_cosmo": ("Z_COSMO", "1"), "z_obs": ("Z_OBS", "1")}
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
        **_ON_THE_SKY,
    },
}
CONE_HALOES = "lightcone_haloes.0.hdf5"
CONE_GALAXIES = "lightcone_galaxies.hdf5"
Datasets = dict[str, tuple[np.ndarray, str]]  # values and their unit, by path


def catalogue_name(number: int) -> str:
    """yt wants the file's own number, even if there is one file."""
    return f"haloes_{number:03d}.0.hdf5"


def _attributes(header: SnapshotHeader) -> dict[str, Any]:
    cosmology = {"Omega0": header.omega_m, "OmegaLambda": header.omega_lambda}
    cosmology |= {"HubbleParam": header.h, **neutrino_attributes(header.omega_m, header.omega_nu)}
    return {
        "BoxSize": header.size,
        "Time": header.a,
        "Redshift": 1 / header.a - 1,
        "NumFiles": np.int32(1),
        **{name: value for name, value in cosmology.items() if value is not None},
    }


def _datasets(group: str, columns: Mapping[str, np.ndarray]) -> Datasets:
    return {
        f"{group}/{title}": (columns[name] / MASS_UNIT if unit == _MASS else columns[name], unit)
        for name, (title, unit) in _LAYOUTS[group].items()
        if name in columns
    }


def _write(
    comm: Communicator, path: Path, datasets: Datasets, describe: Callable[[h5py.File], object]
) -> None:
    values, units = ({name: pair[n] for name, pair in datasets.items()} for n in (0, 1))
    write_rows(comm, path, values, describe, units)  # type: ignore[arg-type]


def write_groups(
    comm: Communicator,
    path: Path,
    header: SnapshotHeader,
    haloes: Mapping[str, np.ndarray],
    config: dict[str, Any],
    cover: Mapping[str, Any] | None = None,
    abundance: Mapping[str, np.ndarray] | None = None,
) -> None:
    """Write each rank's haloes, in rank order. Collective.

    `haloes` has columns of `Haloes` by name. A cone's `cover`, and its box's `abundance`, are
    stored as they are given.
    """
    lengths = haloes["lengths"]
    groups = comm.total(len(lengths))
    before = np.cumsum([0, *comm.allgather(int(lengths.sum()))])
    datasets = _datasets(
        "Group", {**haloes, "lengths": lengths.astype("i4" if before[-1] < 1 << 31 else "i8")}
    )
    for name in ("Group/GroupLen", "Group/GroupMass"):
        values, unit = datasets[name]
        datasets[f"{name}Type"] = values[:, None] * (np.arange(6) == 1), unit
    if "velocities" in haloes:
        root = np.sqrt(1 / (1 + haloes["z_cosmo"]) if "z_cosmo" in haloes else header.a)
        datasets["Group/GroupVel"] = (haloes["velocities"].T / root).T, "sqrt(a) km/s"
        datasets["Group/GroupVelDisp"] = haloes["dispersions"] / root, "sqrt(a) km/s"
    if "members" in haloes:
        datasets["Group/GroupOffset"] = (
            before[comm.rank] + np.cumsum(lengths) - lengths,
            "particles",
        )
        datasets["IDs/ID"] = haloes["members"], "1"

    def describe(file: h5py.File) -> None:
        counts = {"Ngroups": groups, "Nids": int(before[-1]), "Nsubhalos": 0, "Nsubgroups": 0}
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
    config: dict[str, Any],
    model: Mapping[str, float | str],
) -> None:
    """Writes each rank's columns of `Galaxies` in rank order, and their `model`. Collective."""

    def describe(file: h5py.File) -> None:
        file.create_group("Header").attrs.update(_attributes(header))
        file.require_group("Galaxies").attrs.update(model)
        stamp_hdf5("galaxy catalogue", file, config)

    _write(comm, path, _datasets("Galaxies", galaxies), describe)


@dataclass(frozen=True)
class StoredCatalogue:
    """One of ours, of haloes or of galaxies. `datasets` and their factors are by column."""

    path: Path
    subject: str
    header: dict[str, Any]
    config: dict[str, Any]
    datasets: dict[str, tuple[str, float]]
    cover: dict[str, Any]
    abundance: dict[str, np.ndarray]

    @classmethod
    def open(cls, path: Path) -> "StoredCatalogue | None":
        """None if the file is anything else."""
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
                datasets.setdefault("velocities", ("Group/GroupVel", header["Time"] ** 0.5))
            cover, abundance = (
                {name: data[()] for name, data in file.get(f"coca_mpi/{part}", {}).items()}
                for part in ("cover", "abundance")
            )
        subject, kind = ("haloes", "halo") if group == "Group" else ("galaxies", "galaxy")
        config = read_stamp(f"{kind} catalogue", path)
        return cls(path, subject, header, config, datasets, cover, abundance)

    def read(self, comm: Communicator) -> dict[str, np.ndarray]:
        """This rank's share of the columns. Collective."""
        with comm.sharing_errors(), reading(self.path), open_hdf5(self.path) as file:
            rows = slice(*split(len(file[self.datasets["positions"][0]]), comm.size)[comm.rank])
            found = {name: (file[at][rows], unit) for name, (at, unit) in self.datasets.items()}
        return {name: v if unit == 1 else v * unit for name, (v, unit) in found.items()}
