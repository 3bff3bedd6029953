"""The user's footprint, n(z) and sources, read and checked before a run."""

import importlib.util
import logging
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coca_mpi.config import limits
from coca_mpi.config.schema import Config, Lightcone
from coca_mpi.config.tracers import section_of
from coca_mpi.cosmology.background import Background
from coca_mpi.errors import InputError
from coca_mpi.io.redshift_table import RedshiftTable, read_redshift_tables
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_file import read_footprint
from coca_mpi.sky.lensing import NEGLIGIBLE_SHARE, Source

log = logging.getLogger(__name__)
_MARGIN = 8.0  # Mpc/h around a footprint: a cluster's satellites reach in, and its sphere out
_NEAREST = 80.0  # Mpc/h; closer in, the margin keeps its angle
_FINEST_MASK = 512  # nside; every rank holds the mask, and finer holes would void whole pixels


class SkyInputs(NamedTuple):
    """What was read from the user's files, in a form small enough for every rank to hold.

    The `cover` is the part of the sky that the cone needs.
    """

    cover: Footprint | None = None
    n_of_z_tables: tuple[tuple[str, RedshiftTable], ...] = ()  # by config key
    sources: tuple[Source, ...] = ()
    checksums: tuple[tuple[str, int], ...] = ()  # by config key

    def n_of_z_of(self, tracer: str) -> RedshiftTable | None:
        """Return a tracer's own n(z) in (h/Mpc)³, or else the survey's if that has one."""
        tables = dict(self.n_of_z_tables)
        return tables.get(f"{section_of(tracer)}.n_of_z", tables.get("survey.n_of_z"))


def has_healpy() -> bool:
    return importlib.util.find_spec("healpy") is not None


def _checksum(*arrays: np.ndarray) -> int:
    return zlib.crc32(b"".join(np.ascontiguousarray(values).tobytes() for values in arrays))


def _sources(entries: Sequence[float | str]) -> tuple[list[Source], int]:
    """Return one source for each redshift and each tomographic bin, and their checksum."""
    sources: list[Source] = []
    stated: list[Source] = []  # for the checksum, which takes a table's rows as points
    for entry in entries:
        if not isinstance(entry, str):
            sources.append(Source.at(entry))
            stated.append(Source.at(entry))
            continue
        for each in read_redshift_tables("lensing.sources", entry, density=False):
            source = Source.spread(each.name, each.table)
            sources.append(source)
            stated.append(Source.spread(each.name, each.rows))
            log.info(
                "lensing.sources: %s has %s; the mean redshift is %.4f",
                each.name,
                each.account,
                source.mean_redshift,
            )
            if each.warning:
                log.warning("lensing.sources: %s", each.warning)
    if len(sources) > limits.SOURCES:
        raise InputError(
            f"lensing.sources gives more than the limit of {limits.SOURCES} sources: pick "
            "some of a table's bins, as FILE:COLUMN"
        )
    arrays = [values.round(9) for each in stated for values in (each.redshifts, each.shares)]
    return sources, _checksum(*arrays)


def _depth_for(source: Source) -> float:
    """Return the lowest z_max, to 0.01, that leaves a negligible share of the sources behind."""
    share_from_plane = source.shares[::-1].cumsum()[::-1]
    needed = source.redshifts[share_from_plane > NEGLIGIBLE_SHARE][-1]
    return float(np.ceil(100 * needed - 1e-9) / 100)


def _refuse_beyond(sources: Sequence[Source], config: Config, background: Background) -> None:
    """Refuse sources behind the cone, with a depth that serves them all if there is one."""
    z_max = config.lightcone.z_max or 0.0
    beyond = [each for each in sources if each.share_behind(z_max) > NEGLIGIBLE_SHARE]
    if not beyond:
        return
    source = max(beyond, key=_depth_for)
    depth = _depth_for(source)
    z_start = 1 / config.initial.a_start - 1
    copies = (2 * background.comoving_distance(1 / (1 + depth)) / config.box.size) ** 3
    if depth > z_start + 1e-6:
        remedy = f"No cone reaches past the run's start at z = {z_start:g}, so set"
    elif copies > limits.REPLICAS:
        remedy = "A cone that deep would need too many copies of the box, so set"
    else:
        remedy = f"It needs a run with lightcone.z_max = {depth:g}. Or set"
    raise InputError(
        f"lensing.sources: {source.share_behind(z_max):.1%} of {source.name!r} is beyond the cone, "
        f'which ends at z = {z_max:g}. {remedy} lensing.beyond = "gaussian", which adds the '
        'matter behind the cone as Gaussian fields, or lensing.beyond = "omit", which leaves it '
        "out (for the command `lensing`, --beyond gaussian or --beyond omit)"
    )


def _cover(footprint: Footprint, config: Config, background: Background) -> Footprint:
    """Return the sky that the cone needs. Haloes need a margin around the footprint."""
    cone = config.lightcone
    if cone.haloes:
        nearest = max(float(background.comoving_distance(1 / (1 + cone.z_min))), _NEAREST)
        return footprint.cover(_MARGIN / nearest)
    return footprint.at_nside(min(footprint.nside, _FINEST_MASK))


def check_n_of_z(key: str, table: RedshiftTable, cone: Lightcone) -> None:
    """Refuse an n(z) that the cone has none of."""
    low, high = table.span
    if low >= (cone.z_max or 0) or high <= cone.z_min:
        raise InputError(
            f"{key} is from z = {low:g} to {high:g}, which is outside the cone: change "
            "lightcone.z_min and lightcone.z_max"
        )


def read_n_of_z(key: str, path: str, cone: Lightcone) -> tuple[RedshiftTable, int]:
    """Read and check the n(z) that a key names, and return it with its checksum."""
    (reading,) = read_redshift_tables(key, path, density=True)
    log.info("%s: %s has %s", key, reading.name, reading.account)
    check_n_of_z(key, reading.table, cone)
    return reading.table, _checksum(*reading.rows)


def read_sky_inputs(config: Config, background: Background) -> SkyInputs:
    """Read and check the files, and say in the log how each table was read."""
    survey = config.survey
    cone = config.lightcone
    entries = config.lensing.sources
    if cone.z_max is None or not (survey or survey.footprint or entries):
        return SkyInputs()
    if not has_healpy():
        raise InputError(f"[{'survey' if survey else 'lensing'}] needs `pip install healpy`")
    cover = None
    tables = {}
    checksums = {}
    if survey.footprint:
        footprint = read_footprint(survey.footprint)
        cover = _cover(footprint, config, background)
        frame = np.rint(10 * footprint.frame) + 0.0  # which turns -0 into 0
        checksums["survey.footprint"] = _checksum(footprint.pixels, footprint.completeness, frame)
    for key, path in config.n_of_z_files.items():
        tables[key], checksums[key] = read_n_of_z(key, path, cone)
    sources, checksum = _sources(entries)
    if config.lensing.beyond == "refuse":
        _refuse_beyond(sources, config, background)
    if any(isinstance(each, str) for each in entries):
        checksums["lensing.sources"] = checksum
    return SkyInputs(cover, tuple(tables.items()), tuple(sources), tuple(checksums.items()))
