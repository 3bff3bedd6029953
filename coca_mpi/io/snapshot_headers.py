"""What a GADGET or SWIFT HDF5 file says of its box, its cosmology and its units."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from coca_mpi.cosmology.background import CRITICAL_DENSITY
from coca_mpi.errors import InputError

log = logging.getLogger(__name__)
_MPC = 3.085678e24  # cm
_GADGET_MASS = 1.989e43  # g, which is 1e10 Msun
_KM = 1e5  # cm
MASS_UNIT = 1e10  # Msun/h, that of CRITICAL_DENSITY
_TYPICAL_OMEGA_M = 0.3
# Shares of the box's matter that the particles may hold. Baryons and neutrinos take the rest.
_EXPECTED_SHARE = (0.7, 1.1)
_SHARE_WITHOUT_OMEGA_M = (0.1, 4.0)
_POSSIBLE_SHARE = (1e-5, 4.0)
# A dataset's powers of a and of h, as EAGLE names them, and as AREPO and GADGET-4 do.
_POWER_OF_A = ("aexp-scale-exponent", "a_scaling")
_POWER_OF_H = ("h-scale-exponent", "h_scaling")


@dataclass(frozen=True)
class SnapshotHeader:
    """A box of `size` Mpc/h at the scale factor `a`, with `count` particles.

    `particle_mass` is in Msun/h. What the file does not state is None.
    """

    size: float
    a: float
    omega_m: float | None
    omega_lambda: float | None
    h: float | None
    particle_mass: float | None
    count: int
    omega_nu: float = 0.0  # the part of `omega_m` that is in neutrinos, with no particles


def neutrino_attributes(omega_m: float | None, omega_nu: float) -> dict[str, float]:
    """Return a header's attributes for massive neutrinos, if there are any.

    Readers find distances and ages from Omega0, so that stays the density of all matter.
    """
    if not (omega_m and omega_nu):
        return {}
    return {"OmegaNeutrinos": omega_nu, "OmegaParticles": omega_m - omega_nu}


def stated(file: h5py.File, *names: str) -> float | None:
    """Return the first of these attributes that any of the codes' groups holds, or None."""
    for name in names:
        for group in ("Units", "Header", "Cosmology", "Parameters"):
            if group in file and name in file[group].attrs:
                return float(np.ravel(file[group].attrs[name])[0])
    return None


def _rounded(ratio: float) -> float:
    """Round to a power of ten, if near one: codes differ in the last digits of their constants."""
    power = 10.0 ** round(math.log10(ratio))
    return power if math.isclose(ratio, power, rel_tol=1e-3) else ratio


def _count(file: h5py.File) -> int:
    """Return the number of dark matter particles in all of the snapshot's files."""
    header = file["Header"].attrs
    low = int(header["NumPart_Total"][1])
    high = int(header.get("NumPart_Total_HighWord", [0, 0])[1])
    if low >= 1 << 32:  # some codes store the whole count here
        return low
    return low % (1 << 32) + (high << 32)


def _scale_factor(file: h5py.File, path: Path) -> float:
    a = stated(file, "Scale-factor")
    redshift = stated(file, "Redshift")
    if not a:
        a = stated(file, "Time") if redshift is None else 1 / (1 + redshift)
    if not (a and a > 0) or stated(file, "Cosmological run", "ComovingIntegrationOn") == 0:
        raise InputError(f"{path} has no scale factor: it is not from a cosmological run")
    return a


def _power(dataset: h5py.Dataset | None, names: tuple[str, ...], usual: float) -> float:
    """Return the exponent that a dataset states under one of `names`, or else the `usual` one."""
    for name in names:
        if dataset is not None and name in dataset.attrs:
            return float(np.ravel(dataset.attrs[name])[0])
    return usual


def _units(
    file: h5py.File, path: Path, datasets: Mapping[str, h5py.Dataset], a: float
) -> tuple[float | None, float, float, float]:
    """Return the units of length, mass and velocity, and h (or 0 if it is not stated).

    They are in Mpc/h (None if not stated), in Msun/h and in peculiar km/s.
    """
    h = stated(file, "h", "HubbleParam") or 0.0
    if swift_length := stated(file, "Unit length in cgs (U_L)"):
        if not h:
            raise InputError(f"{path} is in units without h: add HubbleParam to its /Header")
        grams = stated(file, "Unit mass in cgs (U_M)") or _GADGET_MASS
        seconds = stated(file, "Unit time in cgs (U_t)") or swift_length / _KM
        mass = MASS_UNIT * _rounded(grams / _GADGET_MASS)
        return _rounded(swift_length / _MPC) * h, mass * h, swift_length / seconds / _KM, h
    positions = datasets["Coordinates"]
    of_a = _power(positions, _POWER_OF_A, 1)
    of_h = _power(positions, _POWER_OF_H, -1)
    if (a != 1 and of_a != 1) or (h != 1 and of_h != -1):
        raise InputError(
            f"the Coordinates of {path} scale as a^{of_a:g} h^{of_h:g}: convert them and the "
            "masses to GADGET's comoving units over h"
        )
    mass = MASS_UNIT * _rounded((stated(file, "UnitMass_in_g") or _GADGET_MASS) / _GADGET_MASS)
    speed = (stated(file, "UnitVelocity_in_cm_per_s") or _KM) / _KM
    centimetres = stated(file, "UnitLength_in_cm")
    length = _rounded(centimetres / _MPC) if centimetres else None
    if length and (hubble := stated(file, "Hubble")):
        # GADGET-4 can drop h from its units, by moving it from HubbleParam into Hubble.
        moved = hubble * speed / length / 100
        length *= moved
        mass *= moved
        h *= moved
    return length, mass, speed * a ** _power(datasets.get("Velocities"), _POWER_OF_A, 0.5), h


def _length_by_mass(
    file: h5py.File,
    path: Path,
    length: float | None,
    box: float,
    mass: float,
    omega_m: float | None,
) -> float:
    """Return the unit of length in Mpc/h, found or checked by all particles' `mass` in Msun/h."""

    def share(unit: float) -> float:
        density = MASS_UNIT * CRITICAL_DENSITY * (omega_m or _TYPICAL_OMEGA_M)
        return mass / (density * (unit * box) ** 3)

    least, most = _EXPECTED_SHARE if omega_m else _SHARE_WITHOUT_OMEGA_M
    types = np.flatnonzero(file["Header"].attrs["NumPart_Total"]).tolist()
    gas = 0 in types
    if gas and omega_m:
        least *= 1 - (stated(file, "OmegaBaryon", "Omega_b") or 0) / omega_m
    units = [length] if length else [1e-3, 1.0]
    for unit in units:
        if least < share(unit) < most:
            return unit
    # With gas, type 3 may be tracers, and 5 is black holes.
    coarse_types = [2] if gas else [2, 3, 5]
    others = [f"PartType{n}" for n in coarse_types if n in types]
    if others and mass and share(units[-1]) < least:
        raise InputError(
            f"{path} looks like a zoom: much of its matter is in {' and '.join(others)}, not in "
            "PartType1. Only a whole box of particles of one mass can be measured"
        )
    if length is None:
        raise InputError(
            f"{path} states no unit of length, and its particle mass fits neither kpc/h nor "
            "Mpc/h: add UnitLength_in_cm to its /Header"
        )
    if mass:
        finding = f"the particles of {path} hold {share(length):.3g} times the box's matter"
        if not _POSSIBLE_SHARE[0] < share(length) < _POSSIBLE_SHARE[1]:
            raise InputError(f"{finding}: correct its unit of length or of mass")
        log.warning("%s: check its units, unless it is a subsample", finding)
    return length


def read_header(
    file: h5py.File, path: Path, datasets: Mapping[str, h5py.Dataset]
) -> tuple[SnapshotHeader, float, float]:
    """Return the header, and the factors that give Mpc/h and peculiar km/s.

    `datasets` are the dark matter's, by GADGET's names.
    """
    sides = np.ravel(file["Header"].attrs.get("BoxSize", stated(file, "BoxSize") or 0))
    box = float(sides[0])
    count = _count(file)
    if not (0 < box < math.inf and np.allclose(sides, box)):
        raise InputError(f"{path} is not a periodic cube: its BoxSize is {sides.tolist()}")
    a = _scale_factor(file, path)
    omega_m = stated(file, "Omega0", "Omega_m")
    if omega_m is None and (omega_cdm := stated(file, "Omega_cdm")):
        omega_m = omega_cdm + (stated(file, "Omega_b") or 0)
    length, mass_unit, speed, h = _units(file, path, datasets, a)
    stored_mass = float(file["Header"].attrs.get("MassTable", [0, 0])[1])
    if not stored_mass and "Masses" in datasets:
        stored_mass = float(datasets["Masses"][0])
    mass = stored_mass * mass_unit
    omega_nu = stated(file, "OmegaNeutrinos") or 0.0
    omega_particles = omega_m - omega_nu if omega_m else None
    length = _length_by_mass(file, path, length, box, mass * count, omega_particles)
    omega_lambda = stated(file, "OmegaLambda", "Omega_lambda")
    header = SnapshotHeader(
        box * length, a, omega_m, omega_lambda, h or None, mass or None, count, omega_nu
    )
    return header, length, speed
