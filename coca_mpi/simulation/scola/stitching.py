"""From finished tiles to the same outputs as a global run's."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.dynamics.particles import Particles
from coca_mpi.errors import InputError
from coca_mpi.io.archives import Archive
from coca_mpi.output.lightcone import Part, joined, read_part, write_lightcone
from coca_mpi.output.observer import Pieces
from coca_mpi.parallel.regions import split
from coca_mpi.simulation.job import Job, Products, SnapshotOutputs
from coca_mpi.simulation.loop import show
from coca_mpi.simulation.scola.layout import ScolaTiles, ranges
from coca_mpi.simulation.scola.tiles import finished_tile, tile_path


def _cards(job: Job, folder: Path, mine: range) -> list[dict[str, Any]]:
    cards, missing = [], []
    with job.team.together():
        for number in mine:
            if (archive := finished_tile(folder, number)) is None:
                missing.append(number)
            else:
                job.setup.record.check_same(archive.card, str(archive.path))
                cards.append(
                    {k: v for k, v in archive.card.items() if k not in job.setup.record.card}
                )
    missing = [number for share in job.team.allgather(missing) for number in share]
    if missing:
        raise InputError(
            f"{len(missing)} tiles are missing or damaged in {folder}: make them with "
            f"`coca-mpi tiles --select {ranges(missing)}`"
        )
    return cards


def stitch(job: Job, folder: Path) -> Products:
    """Ranks take runs of tiles in order, so files do not depend on the rank count. Collective."""
    team, setup, layout = job.team, job.setup, ScolaTiles(job.setup.config)
    job.clock.switch("output")
    mine = range(*split(layout.count, team.size)[team.rank])
    cards, blocks = _cards(job, folder, mine), [layout.tile(number) for number in mine]

    def load(a: float, index: int) -> Particles:
        archive = Archive("tile", tile_path(folder, mine[index]))
        output = [*setup.snapshot_times, *cards[index].get("other_times", ())].index(a)
        return Particles.of(blocks[index], archive[f"x{output}"], archive[f"p{output}"])

    outputs = SnapshotOutputs(job, folder)
    for a in sorted(outputs.times):
        show(outputs.observers, Pieces(a, blocks, partial(load, a)), job.clock)
    parts, lightcone = [Part(*part) for card in cards for part in card["parts"]], None
    if setup.cone and job.write:
        write_lightcone(team, setup.config, setup.cone, folder, parts)
    if setup.cone and job.keep:
        lightcone = joined([read_part(folder, part) for part in parts])

    moments: dict[int, np.ndarray] = {}
    for card in cards:
        for index, values in card["moments"].items():
            moments[int(index)] = moments.get(int(index), 0) + np.array(values)
    skipped, solves, seconds = team.sum(
        [sum(card[name] for card in cards) for name in ("skipped", "solves", "seconds")]
    )
    totals = {"skipped": int(skipped), "force_solves": int(solves), "seconds": float(seconds)}
    tiles = {"count": layout.count, "overlap": layout.overlap, **totals}
    return Products(outputs.snapshots(), lightcone, moments, tiles)
