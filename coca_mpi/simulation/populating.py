"""`populate`, which fills the haloes of a result with galaxies for Python users."""

import logging
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.mocks import box_tracers, cone_tracers, populate_box, populate_cone
from coca_mpi.catalogues.occupation import Tracer
from coca_mpi.config.inheritance import inherited_tables
from coca_mpi.config.reader import ConfigLayer, canonical, filled
from coca_mpi.config.schema import Config
from coca_mpi.config.tracers import OCCUPATION_KEYS, OVERDENSITIES, GalaxyOptions, section_of
from coca_mpi.errors import InputError
from coca_mpi.output.results import Result, Snapshot, context_of
from coca_mpi.parallel.communicator import Communicator

log = logging.getLogger(__name__)
Occupation = Callable[[Haloes], tuple[ArrayLike, ArrayLike]]
Tables = Mapping[str, Mapping[str, object]]
_SAMPLE = 4096  # haloes, from which the number of galaxies is estimated


class Origin(NamedTuple):
    """What is known of how some galaxies were made."""

    tracer: Tracer
    run: Config
    by_model: bool  # whether the tracer's model gave their numbers
    fills_cone: bool = True  # whether they were drawn in all the cone's haloes


class DrawnGalaxies(Galaxies):
    """Galaxies that know their `origin`, for `observe`.

    It is no column, and a subset or an altered copy, whose mean density may differ, lacks it.
    """

    __slots__ = ("origin",)
    origin: Origin


def which_tracer(config: Config, name: str | None) -> InputError:
    """Word the refusal of a call that names none of a config's tracers."""
    names = " or ".join(map(repr, config.tracers))
    if name is None:
        return InputError(f"the run has named tracers: give tracer={names}")
    return InputError(f"the run has no tracer {name!r}" + (f": it has {names}" if names else ""))


def haloes_of(source: Snapshot | Result) -> Haloes:
    """Return a snapshot's haloes, or those of a result's cone."""
    if isinstance(source, Snapshot):
        if source.haloes is None:
            raise InputError("this snapshot has no haloes: run with haloes.find = true")
        return source.haloes
    if source.lightcone_haloes is None:
        raise InputError(
            "this result has no haloes on a light-cone: run with lightcone.haloes = true, or give "
            "one of result.snapshots for its box"
        )
    return source.lightcone_haloes


@cache
def _warn_of_fof() -> None:
    log.warning(
        'the haloes have no mass "200m", so galaxies follow "fof". Say mass="fof", or run with '
        'haloes.overdensities = ["200m"]'
    )


@cache
def _warn_of_fixed_density() -> None:
    log.warning(
        "the run's number_density still holds, so all three masses are shifted to reach it. Say "
        "number_density=None to use log_m_min as it is"
    )


def _keeps_density(run: Config, config: Config, name: str, keys: Mapping[str, object]) -> bool:
    """Tell whether the run's number_density would undo the threshold that the `keys` give."""
    before = run.all_tracers.get(name)
    now = config.all_tracers[name]
    if before is None or not now.number_density or "number_density" in map(canonical, keys):
        return False
    return now.number_density == before.number_density and now.log_m_min != before.log_m_min


def _completed(options: GalaxyOptions, name: str, haloes: Haloes) -> GalaxyOptions:
    """Fill in a tracer's defaults, and refuse keys that conflict or a mass that the haloes lack."""
    if options.mass is None and haloes.m200m is None:
        _warn_of_fof()
        options = replace(options, mass="fof")
    options = options.completed()
    options.check(section_of(name))
    spheres = [each for each in OVERDENSITIES if haloes.masses_by(each) is not None]
    options.check_mass(section_of(name), spheres, "the haloes have")
    return options


def _with_keys(
    run: Config, haloes: Haloes, name: str | None, tables: Tables, keys: Mapping[str, object]
) -> Config:
    """Return the run's config with the user's `tables` of tracers, and `keys` for that name."""
    here = Path.cwd()
    own = {"galaxies": keys} if name is None else {"tracers": {name: keys}}
    layers = [ConfigLayer({"tracers": tables}, here), ConfigLayer(own, here)]
    before = {} if name is None and run.tracers else run.all_tracers
    merged = filled(Config, [ConfigLayer(inherited_tables(before, layers), here), *layers])
    if name is None:
        return replace(run, galaxies=_completed(merged.galaxies, "", haloes), tracers={})
    tracers = {each: _completed(options, each, haloes) for each, options in merged.tracers.items()}
    return replace(run, galaxies=GalaxyOptions(), tracers=tracers)


def _for_occupation(config: Config, name: str, keys: Mapping[str, object]) -> Config:
    """Refuse the keys that an occupation function replaces, and drop the run's number_density."""
    given = filled(Config, [ConfigLayer({"galaxies": keys}, Path.cwd())]).galaxies
    for key in OCCUPATION_KEYS:
        if getattr(given, key) is not None:
            raise InputError(f"{key} has no effect beside `occupation`, which replaces the model")
    return config.changed(section_of(name), number_density=None)


def _means_from(occupation: Occupation, haloes: Haloes) -> np.ndarray:
    """Call the user's function, and return its mean centrals and satellites, (2, n)."""
    if not callable(occupation):
        raise InputError(f"occupation must be a function of the haloes, not {occupation!r:.100}")
    answer = occupation(haloes)
    try:
        centrals, satellites = answer
        pair = [np.asarray(centrals, float), np.asarray(satellites, float)]
    except (TypeError, ValueError):
        raise InputError(
            "occupation must return two arrays, the mean centrals and the mean satellites, not "
            + reprlib.repr(answer)
        ) from None
    means = np.empty((2, len(haloes)))
    for row, (kind, most) in enumerate((("centrals", 1), ("satellites", np.finfo(float).max))):
        if pair[row].shape not in ((), (len(haloes),)):
            raise InputError(
                f"occupation gave mean {kind} of shape {pair[row].shape} for {len(haloes)} haloes"
            )
        means[row] = pair[row]
        bad = np.flatnonzero(~((means[row] >= 0) & (means[row] <= most)))
        if len(bad):
            allowed = "from 0 to 1" if kind == "centrals" else "finite, and 0 or more"
            raise InputError(
                f"occupation gave mean {kind} of {means[row, bad[0]]} for halo {bad[0]}: they "
                f"must be {allowed}"
            )
    return means


def _refuse_too_many(
    comm: Communicator, config: Config, haloes: Haloes, tracer: Tracer, means: np.ndarray | None
) -> None:
    """Refuse more galaxies than particles, which would take all the memory. Collective."""
    if means is None:
        stride = max(1, len(haloes) // _SAMPLE)
        expected = stride * tracer.occupation(haloes.masses_by(tracer.options.mass)[::stride]).sum()
    else:
        expected = means.sum()
    galaxies, particles = comm.sum([expected, haloes.lengths.sum()])
    if galaxies > max(particles, config.box.particles**3):
        hint = ". Its masses are log10 of Msun/h" if means is None else ""
        raise InputError(
            f"the occupation would give about {galaxies:.2g} galaxies, more than the haloes have "
            f"particles{hint}"
        )


def populate(
    source: Snapshot | Result,
    *,
    tracer: str | None = None,
    tracers: Tables | None = None,
    occupation: Occupation | None = None,
    **keys: object,
) -> Galaxies:
    """Fill a snapshot's haloes, or those of a result's light-cone, and return their galaxies.

    keys: those of [galaxies], or AbacusHOD's names for them. Each replaces the run's own, and None
        unsets it. With no keys, the galaxies are the run's.
    tracer: the name of the sample, which shares the haloes with the run's other tracers.
    tracers: the keys of several samples by name, to change or add to the run's [tracers].
    occupation: a function that replaces the model. It takes this rank's haloes, and returns their
        mean numbers of centrals and of satellites, each (n,) or one number.

    Every rank that shares the result must make the call, and gets the galaxies of its own haloes.
    Bad input raises `InputError` on all of them.
    """
    if not isinstance(source, Snapshot | Result):
        raise InputError(f"populate takes a Snapshot or a Result, not a {type(source).__name__}")
    context = context_of(source)
    run = context.config
    with context.joined() as comm:
        with comm.sharing_errors():
            haloes = haloes_of(source)
            has_model = bool(keys or tracers) or occupation is not None
            is_new = tracer is not None and run.tracer_named(tracer) is None
            if tracer is None and tracers:
                raise InputError("with `tracers`, say which one to return: give tracer=NAME")
            if (is_new or (tracer is None and run.tracers)) and not has_model:
                raise which_tracer(run, tracer)
            config = _with_keys(run, haloes, tracer, tracers or {}, keys)
            name = config.tracer_named(tracer or "")
            assert name is not None
            means = None
            if occupation is not None:
                config = _for_occupation(config, name, keys)
                if is_new:  # it takes the haloes that the other tracers leave
                    config = config.changed(section_of(name), log_m_min=0.0)
                means = _means_from(occupation, haloes)
            elif keys and comm.is_root and _keeps_density(run, config, name, keys):
                _warn_of_fixed_density()
            cone = context.cone if isinstance(source, Result) else None
            abundance = context.abundance if cone else None
        if cone:
            drawn = cone_tracers(comm, config, cone, haloes, abundance)[name]
        else:
            drawn = box_tracers(comm, config, haloes)[name]
        _refuse_too_many(comm, config, haloes, drawn, means)
        for warning in drawn.warnings if comm.is_root else ():
            log.warning("%s", warning)
        if isinstance(source, Snapshot):
            size = config.box.size
            galaxies = populate_box(context.background, size, source.a, haloes, drawn, means)
        else:
            assert cone is not None
            galaxies = populate_cone(comm, cone, haloes, drawn, means)
    known = DrawnGalaxies(**galaxies.columns())
    known.origin = Origin(drawn, run, by_model=means is None)
    return known
