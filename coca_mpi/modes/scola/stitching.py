"""From finished tiles to the same outputs as a global run's."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.assembly.job import Job
from coca_mpi.assembly.loop import show
from coca_mpi.dynamics.particles import Particles
from coca_mpi.errors import InputError
from coca_mpi.io.archives import Archive
from coca_mpi.modes.mode import Tally
from coca_mpi.modes.scola.layout import ScolaTiles, ranges
from coca_mpi.modes.scola.tiles import finished_tile, tile_path
from coca_mpi.output.observer import BlockOutput, Observer, Part, Pieces
from coca_mpi.parallel.regions import split


def _cards(job: Job, folder: Path, mine: range) -> list[dict[str, Any]]:
    cards = []
    missing = []
    with job.comm.sharing_errors():
        for number in mine:
            if (archive := finished_tile(folder, number)) is None:
                missing.append(number)
            else:
                job.setup.record.check_same(archive.card, str(archive.path))
                cards.append(
                    {k: v for k, v in archive.card.items() if k not in job.setup.record.card}
                )
    missing = [number for share in job.comm.allgather(missing) for number in share]
    if missing:
        raise InputError(
            f"{len(missing)} tiles are missing or damaged in {folder}: make them with "
            f"`coca-mpi tiles --select {ranges(missing)}`"
        )
    return cards


def stitch(job: Job, observers: Sequence[Observer], folder: Path) -> Tally:
    """Ranks take runs of tiles in order, so files do not depend on the rank count. Collective."""
    comm, setup, layout = job.comm, job.setup, ScolaTiles(job.setup.config)
    job.clock.switch("output")
    mine = range(*split(layout.count, comm.size)[comm.rank])
    cards = _cards(job, folder, mine)
    blocks = [layout.tile(number) for number in mine]

    def stored_times(card: dict[str, Any]) -> list[float]:
        return [*setup.snapshot_times, *card.get("other_times", ())]

    def is_stored(a: float) -> bool:
        return not comm.any(any(a not in stored_times(card) for card in cards))

    def load(a: float, index: int) -> Particles:
        archive = Archive("tile", tile_path(folder, mine[index]))
        output = stored_times(cards[index]).index(a)
        return Particles.of(blocks[index], archive[f"x{output}"], archive[f"p{output}"])

    times = {a for each in observers for a in each.times if not each.optional or is_stored(a)}
    for a in sorted(times):
        show(observers, Pieces(a, blocks, partial(load, a)), job.clock)
    block_output = BlockOutput(
        comm, folder, parts=[Part(*part) for card in cards for part in card["parts"]]
    )
    for observer in observers:
        observer.finish(block_output)
    moments: dict[int, np.ndarray] = {}
    for card in cards:
        for index, values in card["moments"].items():
            moments[int(index)] = moments.get(int(index), 0) + np.array(values)
    skipped, solves, seconds = comm.sum(
        [sum(card[name] for card in cards) for name in ("skipped", "solves", "seconds")]
    )
    totals = {"skipped": int(skipped), "force_solves": int(solves), "seconds": float(seconds)}
    return Tally(moments, {"tiles": {"count": layout.count, "overlap": layout.overlap, **totals}})
