"""Works out what a suite's files should say of each run, from its folder and the earlier files."""

import json
import logging
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from coca_mpi.io.archives import reading
from coca_mpi.output.folder import REPORT
from coca_mpi.output.snapshots import has_tables, table_files
from coca_mpi.suites.files import RunEntry
from coca_mpi.suites.stored import ARRAYS, StoredSuite
from coca_mpi.suites.suite import Suite
from coca_mpi.suites.summary import ORIGIN, Summary, SummaryRecord, misfits, record_in

log = logging.getLogger(__name__)


def summary_records(
    suite: Suite, runs: Iterable[int], earlier: StoredSuite, summary: Summary | None = None
) -> dict[int, SummaryRecord]:
    """Describe the summaries that these runs have, in their folders or else in `earlier`.

    Given a `summary`, those that it does not accept are left out.
    """
    directory = Path(suite.row_config(0).output.directory)
    records = {}
    for run in runs:
        name = suite.folder_name(run)
        record = record_in(directory / name) or earlier.summary_record(name)
        if record and (summary is None or summary.accepts(record)):
            records[run] = record
    return records


def _entry(suite: Suite, run: int, simulated: bool, error: str, earlier: StoredSuite) -> RunEntry:
    config = suite.run_config(run)
    folder = Path(config.output.directory)
    report = {}
    if simulated:
        with reading(folder / REPORT):
            report = json.loads((folder / REPORT).read_text())
    elif folder.name in earlier.finished:
        report = earlier.report(folder.name)

    stored = None if simulated and has_tables(config) else earlier.finished.get(folder.name)
    # One entry of lensing.sources may give several sources, so the run's report counts them.
    sources = len(report.get("lensing", ()))
    if stored is not None:
        sources = max(sources, earlier.sources)
    row = suite.row_of(run)
    labels = suite.table.labels if suite.table else {}
    return RunEntry(
        row=row + 1,
        folder=folder,
        parameters={key: config.value(key) for key in suite.keys if key != "initial.seed"},
        labels={title: column[row] for title, column in labels.items()},
        seed=config.initial.seed,
        redshifts=config.output.redshifts,
        tables=tuple(table_files(config, 0)),
        sources=sources,
        report=report,
        finished=bool(report),
        error=error,
        stored=stored,
    )


def entries_of(
    suite: Suite,
    simulated: Collection[int],
    errors: Mapping[int, str],
    summary: Summary | None,
    earlier: StoredSuite,
) -> list[RunEntry]:
    """Return an entry for each run. With a `summary`, only a run that has one is finished."""
    entries = [
        _entry(suite, run, run in simulated, errors.get(run, ""), earlier)
        for run in range(len(suite))
    ]
    reported = (run for run, entry in enumerate(entries) if entry.report)
    records = summary_records(suite, reported, earlier, summary)
    odd = misfits(records)
    for run, entry in enumerate(entries):
        if run in odd:
            entries[run] = entry._replace(finished=False, error=entry.error or odd[run])
        elif run in records:
            entries[run] = entry._replace(summary=records[run])
        elif summary:
            entries[run] = entry._replace(finished=False)
    return entries


def warn_of_uneven_summaries(entries: Collection[RunEntry], summary: Summary | None) -> None:
    """Warn if some summaries are older than the function's file, or if finished runs have none."""
    origins = Counter(each.summary.origin for each in entries if each.summary)
    lacking = sum(each.finished and not each.summary for each in entries)
    if origins and lacking:
        log.warning("%d runs have no summary, and are NaN: pass --summary with --resume", lacking)
    if not origins:
        return
    newest = summary.origin if summary else origins.most_common(1)[0][0]
    if outdated := origins.total() - origins[newest]:
        log.warning(
            "%d of the %d summaries were made by a different version of %s, as `%s` in %s shows. "
            "If the change affects them, pass --replace-summaries with --resume",
            outdated,
            origins.total(),
            newest.rpartition(" ")[0],
            ORIGIN,
            ARRAYS,
        )
