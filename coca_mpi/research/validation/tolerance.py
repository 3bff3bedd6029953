"""`validate --tolerance`: the fewest forces that the user's own set-up needs."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from coca_mpi.analysis.accuracy import N_BODY_REFERENCE, REFERENCE, converged_steps
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import DEFAULT_STEPS, Config
from coca_mpi.errors import RunError
from coca_mpi.io.formats import write_json
from coca_mpi.io.ownership import owning_files
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import TEST_SEEDS
from coca_mpi.research.validation.deviations import Deviation, deviations, in_words
from coca_mpi.research.validation.panel import Panel
from coca_mpi.simulation.resolve import predictor_for, prepare

log = logging.getLogger(__name__)

_SIDE = 48
_LADDER = (4, 6, 8, 10, 12, 16, 20, 28, 40, 56, 80, 112)
_MOST_REDSHIFTS = 6
_ON_THE_CONE = 4
_JUDGED = ("P(k)", "monopole")
_UNJUDGED = ("tiling", "lightcone", "haloes", "galaxies", "survey", "lensing")  # sections
Found = dict[int, dict[str, dict[str, Deviation]]]  # by forces, redshift and quantity


def _small_box(config: Config) -> Config:
    """With the same cells, and with snapshots at some of the times of all its outputs."""
    cone = config.lightcone
    redshifts = set(config.output.redshifts)
    if cone.z_max is not None:
        redshifts |= set(np.linspace(cone.z_min, cone.z_max, _ON_THE_CONE).tolist())
    ordered = sorted(redshifts or {0.0}, reverse=True)
    places = np.unique(np.linspace(0, len(ordered) - 1, _MOST_REDSHIFTS).round().astype(int))
    config = config.changed("output", redshifts=tuple(ordered[place] for place in places))
    config = replace(config, **{name: getattr(Config(), name) for name in _UNJUDGED})
    return config.resized(min(_SIDE, config.box.particles))


def _usual_seeds(config: Config, ranks: int) -> int:
    """About two minutes' worth for each rank. Fine cells have more steps, and more pairs."""
    each = 8 if converged_steps(config) <= 160 else 4 if config.box.cell > 0.7 else 2
    return min(max(each * ranks, 4), max(64, ranks))


def _keys(config: Config, forces: int) -> dict[str, int]:
    """Of [time]. A plain integrator has a force at every step."""
    steps = max(forces, DEFAULT_STEPS) if config.time.method == "coca" else forces
    return {"forces": forces, "steps": steps}


def _climb(panel: Panel, config: Config, tolerance: float) -> tuple[int | None, Found]:
    """The first of two rungs in a row that meet the tolerance, since an error may change sign."""
    found = Found()
    best = None
    for forces in (n for n in _LADDER if n < converged_steps(config)):
        by_time = panel.judge(config.changed("time", **_keys(config, forces)), haloes=False)
        pairs = zip(config.output.redshifts, by_time, strict=True)
        found[forces] = {f"{z:g}": deviations(seeds) for z, seeds in pairs}
        if panel.comm.is_root:
            for z, each in found[forces].items():
                log.info("%3d forces, z = %-5s %s", forces, z, in_words(each))
        if (
            max(abs(at[name].error) for at in found[forces].values() for name in _JUDGED)
            > tolerance
        ):
            best = None
        elif best:
            break
        else:
            best = forces
    return best, found


def _advise(config: Config, forces: int, found: Found, tolerance: float) -> None:
    noise = max(at[name].noise or 1 for at in found[forces].values() for name in _JUDGED)
    if 2 * noise > tolerance:
        log.warning("the noise is over half of the tolerance: more --seeds would settle the answer")
    log.info(
        "%d forces are the fewest that keep P(k) and the redshift-space monopole within %g%%. "
        "Put this in the config:\n\n[time]\n%s\n",
        forces,
        100 * tolerance,
        "\n".join(f"{key} = {value}" for key, value in _keys(config, forces).items()),
    )


def validate_tolerance(
    comm: Communicator, given: Config, tolerance: float, seeds: int | None, overwrite: bool
) -> None:
    """Collective."""
    config = _small_box(given)
    path = Path(given.output.directory, "tolerance.json")
    predictor_for(comm, setup := prepare(comm, config))
    seeds = seeds or _usual_seeds(config, comm.size)
    reference = N_BODY_REFERENCE if config.gravity.short_range else REFERENCE
    with owning_files(comm, [path], overwrite):
        if comm.is_root:
            for warning in setup.warnings:
                log.warning("%s", warning)
            log.info(
                "%d whole boxes of %d^3 in %.4g Mpc/h, against %s",
                seeds,
                config.box.particles,
                config.box.size,
                reference,
            )
        panel = Panel(comm, config, range(TEST_SEEDS, TEST_SEEDS + seeds), config.output_times)
        forces, found = _climb(panel, config, tolerance)
        record = {"config": as_tables(config), "reference": reference, "seeds": seeds}
        record |= {"tolerance": tolerance, "forces": forces, "errors_and_noise": found}

        def write() -> None:
            write_json("validation", path, record)
            if forces is None:
                raise RunError(
                    f"no number of forces up to {max(found)} meets the tolerance; see {path}. If "
                    "the errors are within their noise, give more --seeds. Or run the reference "
                    f'itself: time.method = "cola" and time.steps = {converged_steps(config)}'
                )
            _advise(config, forces, found, tolerance)

        comm.on_root(write)
