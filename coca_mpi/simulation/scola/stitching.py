"""From finished tiles to the same outputs as a global run's."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.dynamics.stepper import Particles
from coca_mpi.errors import InputError
from coca_mpi.io.archives import Archive
from coca_mpi.mesh.shared import displacement_range
from coca_mpi.output.lightcone import Part, joined, read_part, write_lightcone
from coca_mpi.output.results import Piece, Snapshot
from coca_mpi.output.snapshots import Recorder
from coca_mpi.parallel.regions import split
from coca_mpi.simulation.job import Job
from coca_mpi.simulation.scola.layout import ScolaTiles, ranges
from coca_mpi.simulation.scola.tiles import finished_tile, tile_path
from coca_mpi.simulation.timeline import timeline


def _cards(job: Job, folder: Path, mine: range) -> list[dict[str, Any]]:
    cards, missing = [], []
    with job.team.together():
        for number in mine:
            if (archive := finished_tile(folder, number)) is None:
                missing.append(number)
            else:
                job.setup.check_same(archive.card, str(archive.path))
                cards.append({k: v for k, v in archive.card.items() if k not in job.setup.record})
    missing = [number for share in job.team.allgather(missing) for number in share]
    if missing:
        raise InputError(
            f"{len(missing)} tiles are missing or damaged in {folder}: make them with "
            f"`coca-mpi tiles --select {ranges(missing)}`"
        )
    return cards


def stitch(job: Job, folder: Path) -> None:
    """Ranks take runs of tiles in order, so files do not depend on the rank count. Collective."""
    team, setup, layout = job.team, job.setup, ScolaTiles(job.setup.config)
    job.clock.switch("output")
    mine = range(*split(layout.count, team.size)[team.rank])
    cards = _cards(job, folder, mine)

    def pieces(output: int) -> Iterator[Piece]:
        for number in mine:
            archive = Archive("tile", tile_path(folder, number))
            x = archive[f"x{output}"]
            yield Piece(
                layout.tile(number), Particles(x, archive[f"p{output}"], displacement_range(x))
            )

    for event in (event for event in timeline(setup) if event.is_snapshot):
        if job.keep:
            job.result.snapshots.append(
                Snapshot(event.a, setup.config.box, list(pieces(event.number)))
            )
        if job.write and setup.config.output_times:
            blocks = [layout.tile(number) for number in mine]
            Recorder(team, setup).record(event.number, blocks, partial(pieces, event.number))
    if setup.cone is not None:
        parts = [Part(*part) for card in cards for part in card["parts"]]
        if job.write:
            write_lightcone(
                team, setup, folder, [part for share in team.allgather(parts) for part in share]
            )
        if job.keep:
            job.result.lightcone = joined([read_part(folder, part) for part in parts])

    for card in cards:
        for index, values in card["moments"].items():
            job.moments[int(index)] = job.moments.get(int(index), 0) + np.array(values)
    totals = team.sum(
        [sum(card[name] for card in cards) for name in ("skipped", "solves", "seconds")]
    )
    job.extras["tiles"] = {
        "count": layout.count,
        "overlap": layout.overlap,
        "skipped": int(totals[0]),
        "force_solves": int(totals[1]),
        "seconds": float(totals[2]),
    }
