"""`validate --reference`: runs from the initial fields of N-body runs, compared with them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from coca_mpi.analysis.accuracy import REFINEMENT, Errors, highest_n_body_k
from coca_mpi.analysis.density import Density
from coca_mpi.analysis.power import Spectra, spectra
from coca_mpi.checks.keys import forces_set_the_steps
from coca_mpi.checks.memory import check_memory
from coca_mpi.config.reader import Source, as_tables, read_sections
from coca_mpi.config.schema import Config, HaloOptions, Lightcone, checked, with_steps
from coca_mpi.dynamics.particles import Particles
from coca_mpi.errors import InputError
from coca_mpi.io.figures import save_figure
from coca_mpi.io.formats import write_json
from coca_mpi.io.ownership import owning_files
from coca_mpi.io.reference import ReferenceRun
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.output.results import pieces_of
from coca_mpi.output.statistics import density_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import slabs
from coca_mpi.research.validation.haloes import LEAST_LENGTH, halo_counts, least_or_more
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.resolve import prepare

log = logging.getLogger(__name__)


class Agreement(NamedTuple):
    """Spectra in the judged shells by redshift, and today's haloes of `LEAST_LENGTH` or more."""

    epochs: dict[float, Spectra]
    haloes: int
    reference_haloes: int

    @property
    def spectra(self) -> Spectra:
        return self.epochs[0]


def config_for(
    reference: ReferenceRun, source: Source, overrides: Sequence[str], steps: int
) -> Config:
    """P³M with `steps` of FastPM, unless the user's config says otherwise."""
    defaults = {
        **reference.tables,
        "time": {"method": "fastpm"},
        "gravity": {"short_range": True},
        "output": {"directory": "validation", **reference.tables["output"]},
    }
    try:
        plain = checked(read_sections(Config, defaults))
    except InputError as error:
        raise InputError(f"{reference.path} does not describe a run: {error}") from None
    given = read_sections(Config, source, overrides, defaults)
    config = checked(with_steps(given, steps))
    if forces_set_the_steps(config):  # so as not to warn of steps that the user never gave
        config = checked(given)
    ours = as_tables(config)
    theirs = as_tables(plain)
    fixed = [("cosmology", key) for key in theirs["cosmology"]]
    fixed += [("box", "size"), ("box", "particles"), ("haloes", "linking_length")]
    fixed += [("initial", "field"), ("initial", "field_scale_factor"), ("output", "redshifts")]
    for section, key in fixed:
        if ours[section][key] != theirs[section][key]:
            raise InputError(f"the reference {reference.path} decides {section}.{key}: remove it")
    return replace(config, haloes=HaloOptions(find=True), lightcone=Lightcone())


def _particles(comm: Communicator, reference: ReferenceRun, config: Config, a: float) -> Particles:
    """This rank's slab of the reference, with no momenta. Collective."""
    slab = slabs(config.box.particles, comm.size)[comm.rank]
    with comm.sharing_errors():
        x = reference.displacements(a, slab.lo[0], slab.hi[0]) / np.float32(config.box.cell)
    return Particles.of(slab, x, np.empty((3, 0), np.float32))


def _compare(comm: Communicator, reference: ReferenceRun, config: Config) -> Agreement:
    box, side = config.box, REFINEMENT * config.box.particles
    result = run(comm, config)
    fft = SlabFFT(comm, side, config.parallel.fft_engine)
    epochs = {}
    for a, snapshot in zip(reference.epochs, result.snapshots, strict=True):
        ours = density_of(comm, box.particles, side, False, pieces_of(snapshot)).modes(fft)
        state = _particles(comm, reference, config, a)
        theirs = Density(comm, box.particles, side).add(state.block, state.x, state.span).modes(fft)
        epochs[1 / a - 1] = spectra(fft, box.size, ours, theirs).up_to(highest_n_body_k(box.cell))
    with comm.sharing_errors():
        lengths = reference.lengths()[comm.rank :: comm.size]
    assert result.haloes is not None
    counts = (least_or_more(halo_counts(comm, each)) for each in (result.haloes.lengths, lengths))
    return Agreement(epochs, *counts)


def _record(reference: ReferenceRun, config: Config, found: Agreement) -> dict[str, Any]:
    return {
        "file": str(reference.path),
        "config": as_tables(config),
        **Errors.of([found.spectra])._asdict(),
        "haloes": found.haloes,
        "reference_haloes": found.reference_haloes,
        "k": found.spectra.k.tolist(),
        "power_ratio": found.spectra.ratio.tolist(),
        "r_squared": found.spectra.r_squared.tolist(),
        "power_ratio_by_redshift": {f"{z:g}": at.ratio.tolist() for z, at in found.epochs.items()},
    }


def _figure(names: Sequence[str], results: Sequence[Agreement], title: str) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    power, phases = figure.subplots(1, 2)
    power.axhline(0, color="0.6", linewidth=0.8)
    for name, found in zip(names, results, strict=True):
        label = f"{name}: {found.haloes} haloes, against {found.reference_haloes}"
        power.plot(found.spectra.k, 100 * (found.spectra.ratio - 1), ".-")
        phases.plot(found.spectra.k, 1 - found.spectra.r_squared, ".-", label=label)
    power.set(xlabel="k [h/Mpc]", ylabel="P / P of N-body − 1 [%]")
    phases.set(xlabel="k [h/Mpc]", ylabel="1 − r²")
    for text in phases.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    figure.suptitle(title)
    return figure


def _log_table(names: Sequence[str], results: Sequence[Agreement]) -> None:
    width = max(map(len, names))
    log.info("largest errors up to k = 1 h/Mpc; haloes of %d particles or more", LEAST_LENGTH)
    for name, found in zip(names, results, strict=True):
        for z, at in found.epochs.items():
            haloes = f"  haloes {found.haloes}, against {found.reference_haloes}" * (z == 0)
            log.info(
                "%-*s  z = %-4.3g  P(k) %+.2f%%  1 - r^2 %.5f%s",
                width,
                name,
                z,
                100 * max(at.ratio - 1, key=abs),
                Errors.of([at]).decorrelation,
                haloes,
            )
    for z in sorted({z for found in results for z in found.epochs}, reverse=True):
        if len(runs := [found.epochs[z] for found in results if z in found.epochs]) > 1:
            k = np.unique(np.concatenate([run.k for run in runs]))
            mean = np.mean([np.interp(k, run.k, run.ratio) for run in runs], axis=0)
            log.info(
                "mean of %d at z = %.3g: P(k) %+.2f%%", len(runs), z, 100 * max(mean - 1, key=abs)
            )
    ours, theirs = np.sum([(found.haloes, found.reference_haloes) for found in results], axis=0)
    if theirs:
        log.info("in all, %d haloes against %d: %+.1f%%", ours, theirs, 100 * (ours / theirs - 1))


def validate_against(
    comm: Communicator,
    paths: Sequence[Path],
    source: Source,
    overrides: Sequence[str],
    steps: int,
    overwrite: bool,
) -> None:
    """Collective."""
    references = comm.on_root(lambda: [ReferenceRun.open(path) for path in paths])
    configs = comm.on_root(lambda: [config_for(r, source, overrides, steps) for r in references])
    cases = list(zip(references, configs, strict=True))
    for reference, config in cases:  # a fault in the last file must not wait for the first's run
        check_memory(comm, prepare(comm, config), keep=True)
        for a in reference.epochs:
            _particles(comm, reference, config, a)
    time = configs[0].time
    folder = Path(configs[0].output.directory)
    numbers = folder / "reference.json"
    picture = folder / "reference.png"
    with owning_files(comm, [numbers, picture], overwrite):
        results = [_compare(comm, *case) for case in cases]

        def write() -> None:
            names = [path.name for path in paths]
            records = [_record(*case, found) for case, found in zip(cases, results, strict=True)]
            forces = "pair forces" if configs[0].gravity.short_range else "mesh forces alone"
            title = f"{time.method.upper()}, {time.steps} steps, {forces}"
            _log_table(names, results)
            write_json("validation", numbers, {"ranks": comm.size, "references": records})
            save_figure(_figure(names, results, title), picture, as_tables(configs[0]))
            log.info("wrote %s and %s", numbers, picture)

        comm.on_root(write)
