"""`validate --tolerance`: the fewest forces that the user's own set-up needs."""

import logging
from dataclasses import replace
from functools import partial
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
from coca_mpi.research.validation.measure import outcomes
from coca_mpi.research.validation.panel import Panel
from coca_mpi.simulation.resolve import predictor_for, prepare

log = logging.getLogger(__name__)

_SIDE = 48  # particles, at most, along a test box
_FORCE_COUNTS = (4, 6, 8, 10, 12, 16, 20, 28, 40, 56, 80, 112)
_MOST_REDSHIFTS = 6
_CONE_REDSHIFTS = 4
_JUDGED_QUANTITIES = ("P(k)", "monopole")
_DROPPED_SECTIONS = ("tiling", "lightcone", "haloes", "galaxies", "survey", "lensing")
_ByRedshift = dict[str, dict[str, Deviation]]  # and then by quantity


def _small_box(config: Config) -> Config:
    """Return a small box with the same cells, and snapshots that span the times of all outputs."""
    cone = config.lightcone
    redshifts = set(config.output.redshifts)
    if cone.z_max is not None:
        redshifts |= set(np.linspace(cone.z_min, cone.z_max, _CONE_REDSHIFTS).tolist())
    ordered = sorted(redshifts or {0.0}, reverse=True)
    picked = np.unique(np.linspace(0, len(ordered) - 1, _MOST_REDSHIFTS).round().astype(int))
    config = config.changed("output", redshifts=tuple(ordered[index] for index in picked))
    config = replace(config, **{name: getattr(Config(), name) for name in _DROPPED_SECTIONS})
    return config.resized(min(_SIDE, config.box.particles))


def _usual_seeds(config: Config, ranks: int) -> int:
    """Return about two minutes' worth of seeds for each rank."""
    if converged_steps(config) <= 160:
        per_rank = 8
    elif config.box.cell > 0.7:  # fine cells have more steps, and more pairs
        per_rank = 4
    else:
        per_rank = 2
    return min(max(per_rank * ranks, 4), max(64, ranks))


def _time_keys(config: Config, forces: int) -> dict[str, int]:
    """Return the [time] keys for so many forces. A plain integrator has one at every step."""
    steps = max(forces, DEFAULT_STEPS) if config.time.method == "coca" else forces
    return {"forces": forces, "steps": steps}


def _judged(found: _ByRedshift) -> list[Deviation]:
    return [quantities[name] for quantities in found.values() for name in _JUDGED_QUANTITIES]


def _fewest_forces(panel: Panel, tolerance: float) -> tuple[int | None, dict[int, _ByRedshift]]:
    """Return the fewest forces that meet the tolerance, and the errors of all tried. Collective.

    The next count must meet it too, since an error may pass through zero as it changes sign.
    """
    config = panel.config
    found: dict[int, _ByRedshift] = {}
    fewest = None
    for forces in _FORCE_COUNTS:
        if forces >= converged_steps(config):
            break
        candidate = config.changed("time", **_time_keys(config, forces))
        by_time = panel.judge(candidate, partial(outcomes, poles=True))
        pairs = zip(config.output.redshifts, by_time, strict=True)
        found[forces] = {f"{z:g}": deviations(seeds) for z, seeds in pairs}
        if panel.comm.is_root:
            for z, quantities in found[forces].items():
                log.info("%3d forces, z = %-5s %s", forces, z, in_words(quantities))
        if max(abs(each.error) for each in _judged(found[forces])) > tolerance:
            fewest = None
        elif fewest is None:
            fewest = forces
        else:
            break
    return fewest, found


def _advise(config: Config, forces: int, found: _ByRedshift, tolerance: float) -> None:
    noise = max(each.noise or 1 for each in _judged(found))  # one seed's noise is unknown
    if 2 * noise > tolerance:
        log.warning("the noise is over half of the tolerance: more --seeds would settle the answer")
    log.info(
        "%d forces are the fewest that keep P(k) and the redshift-space monopole within %g%%. "
        "Put this in the config:\n\n[time]\n%s\n",
        forces,
        100 * tolerance,
        "\n".join(f"{key} = {value}" for key, value in _time_keys(config, forces).items()),
    )


def validate_tolerance(
    comm: Communicator, given: Config, tolerance: float, seeds: int | None, overwrite: bool
) -> None:
    """Find the fewest forces that meet the tolerance, and write tolerance.json. Collective."""
    config = _small_box(given)
    path = Path(given.output.directory, "tolerance.json")
    setup = prepare(comm, config)
    predictor_for(comm, setup)  # a network that cannot run is refused before any work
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
        forces, found = _fewest_forces(panel, tolerance)
        record = {
            "config": as_tables(config),
            "reference": reference,
            "seeds": seeds,
            "tolerance": tolerance,
            "forces": forces,
            "errors_and_noise": found,
        }

        def write() -> None:
            write_json("validation", path, record)
            if forces is None:
                raise RunError(
                    f"no number of forces up to {max(found)} meets the tolerance; see {path}. If "
                    "the errors are within their noise, give more --seeds. Or run the reference "
                    f'itself: time.method = "cola" and time.steps = {converged_steps(config)}'
                )
            _advise(config, forces, found[forces], tolerance)

        comm.on_root(write)
