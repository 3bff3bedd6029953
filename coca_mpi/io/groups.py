"""Halo catalogues in the layout of Gadget's group files, which yt reads with no options.

GroupVel is peculiar over √a, as yt assumes, although GADGET's own is peculiar times a.
Version 1 has no GroupPeculiar… datasets, and no `units` attributes.
"""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from coca_mpi.io.formats import stamp_hdf5
from coca_mpi.io.shared_hdf5 import write_rows
from coca_mpi.io.snapshot_headers import MASS_UNIT, SnapshotHeader, neutrino_attributes
from coca_mpi.parallel.team import Team

log = logging.getLogger(__name__)
_UNITS = {
    "UnitLength_in_cm": 3.085678e24,
    "UnitMass_in_g": 1.989e43,
    "UnitVelocity_in_cm_per_s": 1e5,
}
_DATASET_UNITS = {
    "GroupID": "1",
    "GroupLen": "particles",
    "GroupLenType": "particles",
    "GroupMass": "1e10 Msun/h",
    "GroupMassType": "1e10 Msun/h",
    "GroupPos": "comoving Mpc/h",
    "GroupPeculiarVel": "km/s",
    "GroupPeculiarVelDisp": "km/s",
    "GroupVel": "sqrt(a) km/s",
    "GroupVelDisp": "sqrt(a) km/s",
}


def catalogue_name(number: int) -> str:
    """yt wants the file's own number, even if there is one file."""
    return f"haloes_{number:03d}.0.hdf5"


def _attributes(header: SnapshotHeader, groups: int, members: int) -> dict[str, Any]:
    cosmology = {"Omega0": header.omega_m, "OmegaLambda": header.omega_lambda}
    cosmology |= {"HubbleParam": header.h, **neutrino_attributes(header.omega_m, header.omega_nu)}
    counts = {"Ngroups": groups, "Nids": members, "Nsubhalos": 0, "Nsubgroups": 0}
    return {
        "BoxSize": header.size,
        "Time": header.a,
        "Redshift": 1 / header.a - 1,
        "NumFiles": np.int32(1),
        **{name: value for name, value in cosmology.items() if value is not None},
        **{f"{name}_{of}": n for name, n in counts.items() for of in ("ThisFile", "Total")},
    }


def _columns(haloes: Mapping[str, np.ndarray], a: float, members: int) -> dict[str, np.ndarray]:
    def by_type(values: np.ndarray) -> np.ndarray:
        return values[:, None] * (np.arange(6) == 1)

    lengths = haloes["lengths"].astype(np.int32 if members < 1 << 31 else np.int64)
    masses = haloes["masses"] / MASS_UNIT
    columns = {"GroupID": haloes["ids"], "GroupPos": haloes["positions"]}
    columns |= {"GroupLen": lengths, "GroupLenType": by_type(lengths)}
    columns |= {"GroupMass": masses, "GroupMassType": by_type(masses)}
    if "velocities" in haloes:
        columns["GroupPeculiarVel"] = haloes["velocities"]
        columns["GroupPeculiarVelDisp"] = haloes["dispersions"]
        columns["GroupVel"] = haloes["velocities"] / np.sqrt(a)
        columns["GroupVelDisp"] = haloes["dispersions"] / np.sqrt(a)
    return {f"Group/{name}": values for name, values in columns.items()}


def write_groups(
    team: Team, path: Path, header: SnapshotHeader, haloes: Mapping[str, np.ndarray],
    config: dict[str, Any],
) -> None:  # fmt: skip
    """Write each rank's haloes, in rank order. Collective.

    `haloes` has the fields of `Haloes` by name, with or without velocities and dispersions.
    """
    groups, members = team.total(len(haloes["ids"])), team.total(int(haloes["lengths"].sum()))

    def describe(file: h5py.File) -> None:
        file.create_group("Header").attrs.update(_attributes(header, groups, members))
        file.create_group("Units").attrs.update(_UNITS)
        file.create_group("Subhalo")
        stamp_hdf5("halo catalogue", file, config)

    columns = _columns(haloes, header.a, members)
    units = {name: _DATASET_UNITS[name.removeprefix("Group/")] for name in columns}
    write_rows(team, path, columns, describe, units)
    if team.leads and not groups:
        log.info("%s has no haloes, so yt will find no fields in it", path)
