"""Opens a finished run as a `Result`, whose parts are read when they are first used."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError
from coca_mpi.io.archives import reading
from coca_mpi.io.groups import CONE_GALAXIES, CONE_HALOES, catalogue_name
from coca_mpi.io.ownership import Watch
from coca_mpi.output.context import Ranks, RunContext
from coca_mpi.output.deferred import LoadedMaps, LoadedResult, LoadedSnapshot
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
            readers["galaxies"] = partial(stored.galaxies, f"galaxies_{number:03d}.hdf5", number)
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
    if options.haloes and config.galaxies:
        readers["lightcone_galaxies"] = partial(stored.galaxies, CONE_GALAXIES)
    if config.survey:
        readers["survey"] = partial(stored.survey, "survey.fits")
        readers["randoms"] = partial(stored.survey, "randoms.fits")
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
    return LoadedResult.of(
        readers, snapshots=snapshots, report=report, lensing=lensing, _context=context
    )
