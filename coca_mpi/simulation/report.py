"""A run's description: in the log at its start, and in run.json at its end."""

import logging
from pathlib import Path

import numpy as np

from coca_mpi.assembly.job import Job, Outputs
from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.observables import most_box_repeats
from coca_mpi.config.syntax import JsonDict
from coca_mpi.dynamics.state import total_moments
from coca_mpi.emulator import gauge
from coca_mpi.io.formats import stamp
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.mode import RunTotals
from coca_mpi.output.clock import peak_memory_mb
from coca_mpi.output.folder import PRODUCT_KEYS
from coca_mpi.output.galaxies import GalaxyMaker
from coca_mpi.simulation import expectations
from coca_mpi.sky.inputs import has_healpy

log = logging.getLogger(__name__)


def warnings_for(setup: Setup) -> list[str]:
    """Return the warnings that are known before the run."""
    config = setup.config
    found = [*setup.warnings, *mode_of(config).warnings()]
    finds_haloes = config.haloes.find or (setup.cone and config.lightcone.haloes)
    if finds_haloes and not config.gravity.short_range:
        found.append(
            "with mesh forces alone, most small haloes are missing and the rest are too light: "
            "gravity.short_range = true adds pair forces"
        )
    if setup.cone and config.lightcone.shells and not has_healpy():
        found.append(
            "no mass shells will be written: `pip install healpy`, or set lightcone.shells = 0"
        )
    return found + expectations.too_few_forces(setup)


def describe(setup: Setup, ranks: int) -> list[str]:
    """Return the lines with which the log and `plan` describe a run."""
    config = setup.config
    box = config.box
    lines = [
        f"{config.time.method}: {box.particles}^3 particles in {box.size:g} Mpc/h, mesh "
        f"{box.mesh}^3, {config.time.steps} steps, {setup.force_solves} force solves"
    ]
    if law := setup.pair_law:
        lines.append(
            f"pair forces: out to {law.cutoff * box.cell:.3g} Mpc/h, "
            f"softening {law.softening * box.cell:.3g} Mpc/h"
        )
    if config.initial.field:
        lines.append(f"linear field: {config.initial.field}")
    else:
        sigma_8 = f"; sigma_8 = {setup.field_sigma_8:.4g}" if setup.field_sigma_8 else ""
        lines.append(f"linear spectrum: {setup.spectrum.source}{sigma_8}")
    if config.cosmology.m_nu:
        lines.append(
            f"neutrinos: a linear field with Omega_nu = {setup.background.omega_nu:.4g}; the "
            f"particles are cold matter and baryons, with sigma_8 = {setup.spectrum.sigma_8:.4g}"
        )
    if config.survey and setup.cone:
        repeats = most_box_repeats(setup)
        lines.append(f"survey: it sees each part of the box that it meets {repeats:.1f} times")
    lines += [
        f"lensing: C_l for {lens.source.name} can be trusted up to l = {lens.trusted_ell}"
        for lens in setup.lenses
    ]
    return [*lines, mode_of(config).describe(ranks), *expectations.in_words(setup)]


def announce(job: Job) -> None:
    """Log the run's description and its warnings, on the root."""
    comm = job.comm
    setup = job.setup
    predictor = job.predictor
    if not comm.is_root:
        return
    if log.isEnabledFor(logging.INFO):
        for line in describe(setup, comm.size):
            log.info("%s", line)
    engine = setup.config.parallel.fft_engine
    log.info("%d ranks x %d threads; FFT engine %s", comm.size, comm.threads, engine)
    if predictor is not None and setup.model is not None:
        device = predictor.device
        log.info("model %r on %s in %s", setup.model.name, device.name, device.precision)
    for warning in warnings_for(setup):
        log.warning("%s", warning)


def gauge_indicators(setup: Setup, sums: dict[int, np.ndarray], a_end: float) -> np.ndarray | None:
    """Return the error gauge's inputs, from the blocks' moments summed over ranks.

    There are none without a network or a force.
    """
    if not sums or setup.model is None:
        return None
    config = setup.config
    solves = [setup.stages[index] for index in sums]
    *totals, count = np.transpose(list(sums.values()))
    return gauge.indicators(
        gauge.Moments(*(totals / count)),
        solves,
        setup.background,
        config.box,
        config.time,
        setup.model.tunings,
        config.initial.a_start,
        a_end,
    )


def gauge_estimate(setup: Setup, readings: np.ndarray | None) -> JsonDict | None:
    """Return the run's estimated errors, or None if it has no force or no gauge for its forces."""
    if readings is None or setup.model is None:
        return None
    if not setup.model.gauge:
        return expectations.tabulated_estimate(setup)
    n_body = setup.config.gravity.short_range
    tiled = bool(mode_of(setup.config).tiles)
    if n_body != setup.model.domain.short_range:
        return None
    return gauge.estimate(setup.model.gauge, readings, tiled, n_body)


def lensing_entries(setup: Setup) -> JsonDict:
    each = [{"source": lens.source.name, "trusted_l": lens.trusted_ell} for lens in setup.lenses]
    return {"lensing": each} if each else {}


def _gauge_advice(setup: Setup, estimate: JsonDict | None) -> list[str]:
    """Return a warning if the gauge finds this seed's own errors large."""
    if estimate and estimate["of_this_seed"] and estimate["warning"]:
        return [gauge.advice(setup.config.time, estimate)]
    return []


def conclude_from(job: Job, first: JsonDict, galaxies: GalaxyMaker) -> JsonDict:
    """Return run.json for a run that shares the simulation whose report is `first`. Collective."""
    comm = job.comm
    setup = job.setup
    products = {key.partition(".")[0] for key in PRODUCT_KEYS}  # their entries have these names
    advice = _gauge_advice(setup, first["error_gauge"]) + galaxies.warnings
    simulated_in = Path(first["config"]["output"]["directory"]).name
    return {
        **{name: entry for name, entry in first.items() if name not in products},
        **setup.record.card,
        "simulated_in": first.get("simulated_in", simulated_in),
        "warnings": warnings_for(setup) + advice,
        **galaxies.entries,
        **comm.on_root(lambda: lensing_entries(setup)),
        "seconds": job.clock.slowest(comm),
    }


def conclude(job: Job, totals: RunTotals, outputs: Outputs) -> JsonDict:
    """Log the outcome, and return the content of run.json. Collective."""
    comm = job.comm
    setup = job.setup
    predictor = job.predictor
    law = setup.pair_law
    readings = gauge_indicators(setup, total_moments(comm, totals.moments), setup.end)
    estimate = gauge_estimate(setup, readings)
    reach = expectations.reach_at(setup, setup.end)
    gauged = estimate if estimate and estimate["of_this_seed"] else None  # others came at the start
    advice = _gauge_advice(setup, estimate) + outputs.galaxies.warnings
    report: JsonDict = {
        **stamp("run record"),
        **setup.record.card,
        "ranks": comm.size,
        "threads": comm.threads,
        "device": predictor.device.kind if predictor else "cpu",
        "precision": predictor.device.precision if predictor else None,
        "model": setup.model.name if setup.model else None,
        "fft_engine": setup.config.parallel.fft_engine,
        "force_solves": setup.force_solves,
        **({"softening": law.softening * setup.config.box.cell} if law else {}),
        "sigma_8": setup.field_sigma_8,
        **({"sigma_8_cold": setup.spectrum.sigma_8} if setup.spectrum.neutrinos else {}),
        **expectations.masses(setup),
        "expected_errors": expectations.expected_errors(setup),
        "error_gauge": estimate,
        "n_body_k": reach,
        "warnings": warnings_for(setup) + advice,
        **totals.entries,
        **outputs.galaxies.entries,
        **comm.on_root(lambda: lensing_entries(setup)),
        "seconds": job.clock.slowest(comm),
        "peak_rss_mb": comm.allgather(peak_memory_mb()),
        "sent": comm.allgather(vars(comm.traffic).copy()),
    }
    if comm.is_root:
        if gauged:
            log.info("error gauge: %s", gauge.in_words(gauged))
        if reach:
            log.info(
                "with mesh forces alone, P(k) is within 5%% of N-body up to k of about %.2g h/Mpc; "
                "gravity.short_range = true goes further",
                reach,
            )
        for warning in advice:
            log.warning("%s", warning)
        seconds = report["seconds"]
        log.info(
            "done in %.2f s, of which %.2f s simulating", seconds["total"], seconds["simulate"]
        )
    return report
