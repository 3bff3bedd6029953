"""`observe`, which makes a survey of a light-cone's galaxies for Python users."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from coca_mpi.catalogues.columns import SPEED_OF_LIGHT, Columns
from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.mean_density import MeanDensity, fitted_density
from coca_mpi.catalogues.mocks import cone_tracers, mean_density_of, populate_cone
from coca_mpi.catalogues.occupation import Tracer
from coca_mpi.catalogues.survey import (
    Selection,
    refuse_outside,
    shared_footprint,
    survey_footprint,
)
from coca_mpi.config.reader import ConfigLayer, canonical, filled
from coca_mpi.config.schema import DEFAULT_RANDOMS, Config
from coca_mpi.config.tracers import GalaxyOptions, section_of
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.errors import InputError
from coca_mpi.initial.noise import stream_keys
from coca_mpi.io.redshift_table import RedshiftTable
from coca_mpi.output.context import RunContext
from coca_mpi.output.results import Result, context_of
from coca_mpi.output.survey import survey_warnings
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.populating import Origin, haloes_of, which_tracer
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_file import footprint_of_map
from coca_mpi.sky.inputs import check_n_of_z, has_healpy, read_n_of_z
from coca_mpi.sky.shared_footprint import SharedFootprint

log = logging.getLogger(__name__)
_SURVEY_KEYS = ("footprint", "n_of_z", "randoms")
_CONE_SECTIONS = ("box", "cosmology", "initial", "lightcone", "haloes")
_TRACER_KEYS = ("redshift_error", "fkp_power", "seed")
# What the user's galaxies may have besides positions and velocities, and its title in the survey.
_OPTIONAL = {
    "is_central": "IS_CENTRAL",
    "halo_ids": "HALO_ID",
    "halo_masses": "HALO_MASS",
    "halo_rows": "HALO_ROW",
}


def _column(galaxies: object, name: str) -> ArrayLike | None:
    """Return an attribute, or else a mapping's or a table's column, or None if there is none."""
    titles = getattr(getattr(galaxies, "dtype", None), "names", None) or ()
    if name in titles or (isinstance(galaxies, Mapping) and name in galaxies):
        return galaxies[name]  # type: ignore[index]
    return getattr(galaxies, name, None)


def _numbers(what: str, values: object, dtype: type | None = float) -> np.ndarray:
    """Return an array of finite numbers, or refuse `what`."""
    try:
        array = np.asarray(values, dtype)
        if np.isfinite(array).all():
            return array
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} must be finite numbers")


def _given_columns(galaxies: object) -> Columns:
    """Return the checked columns of any table of galaxies."""
    if isinstance(galaxies, tuple) and len(galaxies) == 2:
        galaxies = dict(zip(("positions", "velocities"), galaxies, strict=True))
    columns = {}
    for name in ("positions", "velocities", *_OPTIONAL):
        values = _column(galaxies, name)
        if values is not None:
            dtype = None if name in _OPTIONAL else float
            columns[name] = _numbers(f"the galaxies' {name}", values, dtype)
        elif name not in _OPTIONAL:
            raise InputError(
                f"the galaxies have no {name}: give those of `populate`, or a dict with positions "
                "in comoving Mpc/h and velocities in km/s, each (n, 3)"
            )
    count = len(np.atleast_1d(columns["positions"]))
    for name, array in columns.items():
        shape = (count,) if name in _OPTIONAL else (count, 3)
        if array.shape != shape:
            raise InputError(f"the galaxies' {name} have the shape {array.shape}, not {shape}")
    if np.any(np.linalg.norm(columns["velocities"], axis=1) >= SPEED_OF_LIGHT):
        raise InputError("some galaxies are faster than light: their velocities are in km/s")
    return columns


def _on_the_cone(galaxies: object, cone: Cone) -> tuple[Galaxies, list[str]]:
    """Return any table of galaxies as the observer sees it, and the survey's columns it lacks."""
    if isinstance(galaxies, Galaxies) and galaxies.z_cosmo is None:
        raise InputError("these galaxies are of a box: `populate` the Result for those of its cone")
    columns = _given_columns(galaxies)
    lacking = [name for name in _OPTIONAL if name not in columns]
    columns.update(dict.fromkeys(lacking, np.zeros(len(columns["positions"]), np.int64)))
    if isinstance(galaxies, Galaxies) and galaxies.keys is not None:
        columns["keys"] = galaxies.keys
    else:  # their random numbers then follow from where they are, whatever their order
        bits = np.hstack([columns["positions"], columns["velocities"]]).view(np.uint64)
        columns["keys"] = stream_keys(*bits.T)
    seen = Galaxies(**columns).on_the_sky(cone.background, cone.observer)
    return seen, [_OPTIONAL[name] for name in lacking]


def _are_the_same(galaxies: object, own: Galaxies | None) -> bool:
    """Tell whether these are the run's `own` galaxies, maybe with other positions or velocities."""
    if not isinstance(galaxies, Galaxies) or own is None:
        return False
    if own.keys is None or galaxies.keys is None:  # as in a file of format version 1
        in_place = np.array_equal(galaxies.positions, own.positions)
        return in_place and np.array_equal(galaxies.velocities, own.velocities)
    return np.array_equal(galaxies.keys, own.keys)


def _own_name(comm: Communicator, result: Result, galaxies: object, name: str | None) -> str | None:
    """Return the run's tracer that the galaxies are, or if none are given the one that is named."""
    run = context_of(result).config
    if galaxies is None:
        if not run.all_tracers:
            raise InputError("the run has no galaxies: give some, from `populate` or your own")
        if (found := run.tracer_named(name or "")) is None:
            raise which_tracer(run, name)
        return found
    if not comm.any(isinstance(galaxies, Galaxies)):
        return None
    # The named one is tried first, since all empty samples are alike.
    for each in sorted(run.all_tracers, key=lambda each: each != run.tracer_named(name or "")):
        with comm.sharing_errors():
            own = (result.tracers[each] if each else result).lightcone_galaxies
        if not comm.any(not _are_the_same(galaxies, own)):
            return each
    return None


def _identified(
    comm: Communicator, result: Result, cone: Cone, galaxies: object, name: str | None
) -> tuple[object, Origin]:
    """Return the galaxies to observe, and what is known of how they were drawn. Collective."""
    context = context_of(result)
    run = context.config
    if len(set(comm.allgather(galaxies is None))) > 1:
        raise InputError("some ranks gave no galaxies: a rank without any gives arrays of no rows")
    origin = getattr(galaxies, "origin", None)
    if not comm.any(not isinstance(origin, Origin)):
        assert origin is not None
        if any(getattr(origin.run, name) != getattr(run, name) for name in _CONE_SECTIONS):
            raise InputError("these galaxies are of another run: `populate` this result")
        return galaxies, origin
    own = _own_name(comm, result, galaxies, name)
    if own is None:
        known = run.tracer_named(name or "")
        options = GalaxyOptions().completed() if known is None else run.all_tracers[known]
        seed = run.initial.seed if options.seed is None else options.seed
        tracer = Tracer(known or str(name or ""), options, seed)
        return galaxies, Origin(tracer, run, by_model=False, fills_cone=False)
    with comm.sharing_errors():
        haloes = haloes_of(result)
        abundance = context.abundance
    tracer = cone_tracers(comm, run, cone, haloes, abundance)[own]
    if comm.any(getattr(galaxies, "keys", None) is None):
        galaxies = populate_cone(comm, cone, haloes, tracer)
    return galaxies, Origin(tracer, run, by_model=True)


def _refuse_another_name(tracer: Tracer, name: str | None) -> None:
    """Refuse a name that is not that of the tracer whose keys the galaxies would take."""
    if name is not None and canonical(name) != canonical(tracer.name):
        raise InputError(
            f"these galaxies are of [{section_of(tracer.name)}], and not of the tracer {name!r}: "
            "leave out `tracer`"
        )


def _refuse_elsewhere(comm: Communicator, cone: Cone, galaxies: Galaxies) -> None:
    """Refuse galaxies of which none is at the cone's distances, as in another unit. Collective."""
    distances = np.linalg.norm(galaxies.positions - cone.observer, axis=1)
    is_within = (cone.near <= distances) & (distances <= cone.far)
    if comm.any(len(galaxies)) and not comm.any(is_within.any()):
        raise InputError(
            f"none of the galaxies is on the cone, from {cone.near:.4g} to {cone.far:.4g} comoving "
            "Mpc/h from lightcone.observer"
        )


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray | list | tuple)


def _with_keys(run: Config, tracer: Tracer, keys: Mapping[str, object]) -> tuple[Config, Tracer]:
    """Return the run's config and the tracer, with the user's keys that are not arrays."""
    for key in keys:
        if key not in (*_SURVEY_KEYS, *_TRACER_KEYS):
            known = ", ".join((*_SURVEY_KEYS, *_TRACER_KEYS))
            raise InputError(f"observe has no key {key[:100]!r}; it has {known}")
    survey = {key: keys[key] for key in _SURVEY_KEYS if key in keys}
    for key in ("footprint", "n_of_z"):
        if _is_array(survey.get(key)):
            survey[key] = None
    galaxies = {key: keys[key] for key in _TRACER_KEYS if key in keys}
    given = filled(Config, [ConfigLayer({"survey": survey, "galaxies": galaxies}, Path.cwd())])
    config = run.changed("survey", **{key: getattr(given.survey, key) for key in survey})
    changes = {key: getattr(given.galaxies, key) for key in galaxies}
    options = replace(tracer.options, **changes).completed()
    seed = tracer.seed if given.galaxies.seed is None else given.galaxies.seed
    return config, replace(tracer, options=options, seed=seed)


def _table_of(values: object) -> RedshiftTable:
    """Return the n(z) of a pair of arrays, or of an array with two columns."""
    array = _numbers("n_of_z", values)
    if isinstance(values, np.ndarray) and array.shape[1:] == (2,):
        array = array.T
    if array.ndim != 2 or len(array) != 2 or array.shape[1] < 2:
        raise InputError("n_of_z must be a path, or a pair of arrays: z, and n in (h/Mpc)^3")
    z, densities = array
    if z[0] < 0 or np.any(np.diff(z) < 0) or z[0] == z[-1]:
        raise InputError("the redshifts of n_of_z must be 0 or more, and rise")
    if densities.min() < 0 or not 0 < densities.max() <= 1:
        raise InputError("n_of_z must be from 0 to 1 in (h/Mpc)^3, and not 0 everywhere")
    return RedshiftTable(z, densities)


def _n_of_z(
    context: RunContext, config: Config, tracer: Tracer, keys: Mapping[str, object]
) -> RedshiftTable | None:
    """Return the n(z) that is given, or else the tracer's, or else the survey's."""
    if _is_array(keys.get("n_of_z")):
        table = _table_of(keys["n_of_z"])
        check_n_of_z("n_of_z", table, config.lightcone)
        return table
    if "n_of_z" in keys:
        path = config.survey.n_of_z
    else:
        path = tracer.options.n_of_z or config.survey.n_of_z
        for key, used in context.config.n_of_z_files.items():
            if used == path:  # the file may have gone since the run read it
                return dict(context.sky.n_of_z_tables)[key]
    return read_n_of_z("n_of_z", path, config.lightcone)[0] if path else None


def _footprint(config: Config, cone: Cone, given: object) -> Footprint:
    """Return the footprint that is given, or else the run's."""
    if not has_healpy():
        raise InputError("observe needs `pip install healpy`")
    footprint = footprint_of_map(given) if _is_array(given) else survey_footprint(config, cone)
    refuse_outside(cone, footprint)
    return footprint


def _users_density(given: float | Callable[[np.ndarray], ArrayLike], z: np.ndarray) -> np.ndarray:
    densities = _numbers("mean_density", given(z) if callable(given) else given)
    if densities.shape not in ((), z.shape) or densities.min() < 0:
        raise InputError("mean_density must be 0 or more: one number, or one for each redshift")
    return np.broadcast_to(densities, z.shape)


def _fitted_within(
    comm: Communicator, cone: Cone, footprint: SharedFootprint, galaxies: Galaxies
) -> MeanDensity:
    """Fit the density in the footprint alone, since the user's galaxies may fill no more."""
    inside = footprint.at(galaxies.positions - cone.observer) > 0
    sky_share = footprint.solid_angle / (4 * np.pi)
    return fitted_density(comm, cone, galaxies.positions[inside], sky_share)


def _without(rows: np.recarray, titles: list[str]) -> np.recarray:
    kept = [title for title in rows.dtype.names or () if title not in titles]
    if not titles:
        return rows
    dtype = [(title, rows.dtype[title]) for title in kept]
    return np.rec.fromarrays([rows[title] for title in kept], dtype)


def observe(
    result: Result,
    galaxies: object = None,
    *,
    tracer: str | None = None,
    mean_density: float | Callable[[np.ndarray], ArrayLike] | None = None,
    **keys: object,
) -> tuple[np.recarray, np.recarray]:
    """Select a survey from galaxies on a result's light-cone, and return it and its randoms.

    galaxies: those of `populate`; by default the run's own. Or a dict or table of this rank's
        `positions`, in the cone's comoving Mpc/h, and peculiar `velocities` in km/s, each (n, 3).
        It may also have `is_central`, `halo_ids`, `halo_masses` and `halo_rows`, each (n,).
    tracer: the name of the run's sample to observe. The user's own galaxies take its keys, or for
        a new name just random numbers of their own.
    mean_density: of the galaxies before any selection, in (h/Mpc)³: a number, or a function of
        redshifts. By default it follows from their model, or else is fitted to them.
    keys: `footprint`, `n_of_z`, `randoms`, `redshift_error`, `fkp_power` and `seed`. Each replaces
        the run's own, and None unsets it. The footprint may also be an equatorial RING map, and
        n(z) a pair of arrays.

    Every rank that shares the result must make the call. The record arrays are whole on the first,
    and empty on the others. Bad input raises `InputError` on all of them.
    """
    if not isinstance(result, Result):
        raise InputError(f"observe takes a Result with a light-cone, not a {type(result).__name__}")
    context = context_of(result)
    with context.joined() as comm:
        with comm.sharing_errors():
            cone = context.cone
        if cone is None:
            raise InputError("this result has no light-cone: run with lightcone.z_max")
        galaxies, origin = _identified(comm, result, cone, galaxies, tracer)
        with comm.sharing_errors():
            _refuse_another_name(origin.tracer, tracer)
            seen, lacking = _on_the_cone(galaxies, cone)
            config, observed = _with_keys(context.config, origin.tracer, keys)
            table = _n_of_z(context, config, observed, keys)
            abundance = context.abundance if origin.by_model else None
        if not origin.fills_cone:
            _refuse_elsewhere(comm, cone, seen)
        footprint = shared_footprint(comm, partial(_footprint, config, cone, keys.get("footprint")))

        density: MeanDensity
        if mean_density is not None:
            density = partial(_users_density, mean_density)
        elif origin.fills_cone:
            density = mean_density_of(comm, cone, seen, origin.tracer, abundance)
        else:
            density = _fitted_within(comm, cone, footprint, seen)
        selection = Selection(comm, cone, footprint, table, seen, observed, density)
        if comm.is_root:
            for warning in survey_warnings(selection, "n_of_z"):
                log.warning("%s", warning)
        factor = DEFAULT_RANDOMS if config.survey.randoms is None else config.survey.randoms
        survey, randoms = selection.gathered(round(factor * selection.count))
    return _without(survey, lacking), randoms
