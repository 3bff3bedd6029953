"""The user's footprint, n(z) and sources, read and checked before a run."""

import importlib.util
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.errors import InputError
from coca_mpi.io.redshift_table import RedshiftTable, read_redshift_table
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_file import read_footprint
from coca_mpi.sky.lensing import Source

_MARGIN = 8.0  # Mpc/h around a footprint: a cluster's satellites reach in, and its sphere out
_NEAREST = 80.0  # Mpc/h; closer in, the margin keeps its angle
_NEGLIGIBLE = 1e-3  # of the sources, beyond the cone


class SkyInputs(NamedTuple):
    """Small enough for every rank. The `cover` is the part of the sky that the cone needs."""

    cover: Footprint | None = None
    n_of_z: RedshiftTable | None = None
    sources: tuple[Source, ...] = ()
    checksums: tuple[tuple[str, int], ...] = ()  # by config key


def has_healpy() -> bool:
    return importlib.util.find_spec("healpy") is not None


def _checksum(*arrays: np.ndarray) -> int:
    return zlib.crc32(b"".join(np.ascontiguousarray(values).tobytes() for values in arrays))


def _source(given: float | str, z_max: float) -> Source:
    if isinstance(given, str):
        table = read_redshift_table("lensing.sources", given, density=False)
        source = Source.spread(Path(given).name, table)
    else:
        source = Source.at(given)
    if (beyond := source.shares[source.redshifts > z_max * (1 + 1e-9)].sum()) > _NEGLIGIBLE:
        needed = source.redshifts[np.searchsorted(source.shares.cumsum(), 1 - _NEGLIGIBLE)]
        raise InputError(
            f"lensing.sources: {beyond:.1%} of {source.name!r} is beyond the cone, which ends at "
            f"z = {z_max:g}. It needs lightcone.z_max = {np.ceil(100 * needed - 1e-9) / 100:g}"
        )
    return source


def read_sky_inputs(config: Config, background: Background) -> SkyInputs:
    survey, cone, given = config.survey, config.lightcone, config.lensing.sources
    if cone.z_max is None or not (survey or given):
        return SkyInputs()
    if not has_healpy():
        raise InputError(f"[{'survey' if survey else 'lensing'}] needs `pip install healpy`")
    cover, table, checksums = None, None, {}
    if survey.footprint:
        footprint = read_footprint(survey.footprint)
        nearest = max(float(background.comoving_distance(1 / (1 + cone.z_min))), _NEAREST)
        cover = footprint.cover(_MARGIN / nearest)
        described = footprint.pixels, footprint.completeness, np.rint(10 * footprint.frame) + 0.0
        checksums["survey.footprint"] = _checksum(*described)
    if survey.n_of_z:
        table = read_redshift_table("survey.n_of_z", survey.n_of_z, density=True)
        checksums["survey.n_of_z"] = _checksum(*table)
        if table.span[0] >= cone.z_max or table.span[1] <= cone.z_min:
            raise InputError(
                "survey.n_of_z is from z = {:g} to {:g}, which is outside the cone: change "
                "lightcone.z_min and lightcone.z_max".format(*table.span)
            )
    sources = tuple(_source(each, cone.z_max) for each in given)
    if any(isinstance(each, str) for each in given):
        checksums["lensing.sources"] = _checksum(*(v.round(9) for s in sources for v in s[1:]))
    return SkyInputs(cover, table, sources, tuple(checksums.items()))
