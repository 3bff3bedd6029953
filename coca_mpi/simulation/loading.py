"""Opens a finished run as a `Result`, whose parts are read when they are first used."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError
from coca_mpi.io.archives import reading
from coca_mpi.io.groups import CONE_HALOES, catalogue_name, galaxies_name, survey_name
from coca_mpi.io.ownership import Watch
from coca_mpi.output.context import Ranks, RunContext
from coca_mpi.output.deferred import LoadedMaps, LoadedResult, LoadedSnapshot, LoadedTracer
from coca_mpi.output.finished import FinishedRun
from coca_mpi.output.folder import REPORT, finished_record
from coca_mpi.output.results import Result, Shell, Snapshot
from coca_mpi.output.shell_maps import shell_maps
from coca_mpi.output.shells import shells_of
from coca_mpi.output.stored import StoredRun
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Share
from coca_mpi.sky.lensing import LensingMaps

_Readers = dict[str, Callable[[], object]]
_REWRITTEN = "after {folder} was loaded, so no more of that run can be read: load it again"
# The titles in a source's table, by attribute.
_SPECTRA = {"ell": "l", "c_ell": "C_l", "theory": "C_l_theory", "shot_noise": "shot_noise"}


def _open(folder: Path) -> tuple[FinishedRun, Watch, JsonDict]:
    """Return the run in a folder, a watch on its report, and that report."""
    path = folder / REPORT
    if not path.exists() and (inner := min(folder.glob(f"*/{REPORT}"), default=None)):
        raise InputError(f"{folder} holds no run itself: load one in it, such as {inner.parent}")
    watch = Watch([path], _REWRITTEN)
    with watch.guarding():
        record = finished_record(folder)
        with reading(path):
            report = json.loads(path.read_text())
    return FinishedRun(folder, record["config"], record["checksums"]), watch, report


def _box_tracers(stored: StoredRun, number: int) -> dict[str, Galaxies]:
    names = stored.config.tracers
    return {name: stored.galaxies(galaxies_name(number, name), number) for name in names}


def _snapshot(stored: StoredRun, context: RunContext, number: int) -> Snapshot:
    config = stored.config
    readers: _Readers = {
        "ids": partial(stored.ids, number),
        "positions": partial(stored.positions, number),
        "velocities": partial(stored.velocities, number),
        "displacements": partial(stored.displacements, number),
    }
    if config.output.subsample:
        readers["subsample"] = partial(stored.subsample, number)
    if config.haloes.find:
        readers["haloes"] = partial(stored.haloes, catalogue_name(number), number)
        if config.galaxies:
            readers["galaxies"] = partial(stored.galaxies, galaxies_name(number), number)
        if config.tracers:
            readers["tracers"] = partial(_box_tracers, stored, number)
    if not config.output_times:
        readers = {name: partial(stored.unwritten, name) for name in readers}
    a = config.output_times[number] if config.output_times else 1.0
    absent = {name: None for name in ("subsample", "haloes", "galaxies") if name not in readers}
    return LoadedSnapshot.of(readers, a=a, _context=context, **absent)


def _shells(stored: StoredRun, context: RunContext) -> list[Shell]:
    cone = context.cone
    shells = shells_of(stored.config, cone)
    if cone is None or shells is None:
        raise InputError("reading a run's shells needs `pip install healpy`")
    return shell_maps(cone, shells, partial(stored.shell_mass, shells))


def _lensing_maps(stored: StoredRun, source: int, trusted_ell: int) -> LensingMaps:
    readers: _Readers = {
        "kappa": partial(stored.kappa, source),
        "shear": partial(stored.shear, source),
        "mask": partial(stored.lensing_mask, source),
    }
    for name, title in _SPECTRA.items():
        readers[name] = partial(stored.lensing_column, source, title)
    return LoadedMaps.of(readers, trusted_ell=trusted_ell)


def _survey_readers(stored: StoredRun, tracer: str) -> _Readers:
    """Return readers for a tracer's galaxies on the cone and its survey, if the run made them."""
    config = stored.config
    readers: _Readers = {}
    if config.lightcone.haloes and config.lightcone.z_max:
        readers["lightcone_galaxies"] = partial(stored.galaxies, galaxies_name(None, tracer))
    if config.survey:
        readers["survey"] = partial(stored.survey, survey_name("survey", tracer))
        readers["randoms"] = partial(stored.survey, survey_name("randoms", tracer))
    return readers


def _tracer(stored: StoredRun, snapshots: list[Snapshot], name: str) -> LoadedTracer:
    readers = _survey_readers(stored, name)
    if snapshots:
        readers["galaxies"] = partial(_galaxies_in, snapshots[-1], name)
    return LoadedTracer.of(readers)


def _galaxies_in(snapshot: Snapshot, tracer: str) -> Galaxies | None:
    return snapshot.tracers.get(tracer)


def _cone_readers(stored: StoredRun, context: RunContext) -> _Readers:
    """Return readers for what the run made of its cone. Its other fields keep their defaults."""
    config = stored.config
    options = config.lightcone
    readers: _Readers = {"shells": list}
    if options.z_max is None:
        return readers
    if options.share:
        readers["lightcone"] = stored.cone_particles
    if options.shells and stored.share.rank == 0:
        readers["shells"] = partial(_shells, stored, context)
    if options.haloes:
        readers["lightcone_haloes"] = partial(stored.haloes, CONE_HALOES)
    if config.galaxies:
        readers.update(_survey_readers(stored, ""))
    return readers


def load_run(comm: Communicator, folder: Path, ranks: Ranks | None = None) -> Result:
    """Return this rank's share of the run that has finished in a folder. Collective.

    `ranks` are those of `comm`, for a result that outlives it.
    """
    folder = folder.absolute()
    run, watch, report = comm.on_root(lambda: _open(folder))
    config = comm.on_root(run.config)
    stored = StoredRun(run, config, watch, Share(comm.rank, comm.size))
    context = RunContext(config, run.checksums, stored, ranks or Ranks(comm))

    outputs = len(config.output_times)
    if not outputs and config.lightcone.z_max is None:
        outputs = 1  # today's
    snapshots = [_snapshot(stored, context, number) for number in range(outputs)]
    lensing = []
    if comm.is_root:
        for source, entry in enumerate(report.get("lensing", ())):
            lensing.append(_lensing_maps(stored, source, entry["trusted_l"]))
    readers = _cone_readers(stored, context)
    if lensing:
        readers["lensing_cross"] = partial(stored.lensing_cross, len(lensing))
    tracers = {name: _tracer(stored, snapshots, name) for name in config.tracers}
    return LoadedResult.of(
        readers,
        snapshots=snapshots,
        report=report,
        lensing=lensing,
        tracers=tracers,
        _context=context,
    )
