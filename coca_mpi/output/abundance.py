"""Counts the whole box's haloes at a few of a light-cone's times."""

from collections.abc import Sequence

import numpy as np

from coca_mpi.catalogues.abundance import BoxAbundance
from coca_mpi.catalogues.galaxies import BIN_MASSES, binned_masses
from coca_mpi.output.haloes import HaloFinder
from coca_mpi.output.observer import BlockOutput, Observer, Pieces

_ROWS = "abundance counts"  # in a checkpoint


class AbundanceCounter(Observer):
    """Uses the `finder`'s haloes at its own times, and has it find them at the others."""

    optional = True

    def __init__(self, finder: HaloFinder, times: Sequence[float]) -> None:
        self.times = times
        self._finder = finder
        self._comm = finder.comm
        self._definitions = ("fof", *finder.config.haloes.overdensities)
        self._counts: list[np.ndarray] = []  # (definitions, bins), for each time so far

    def block_observers(self, block_output: BlockOutput) -> list[Observer]:
        """Joins the checkpoints of a global run. A tile stores its particles instead."""
        if block_output.reach is None:
            shares = self._comm.allgather(block_output.rows.pop(_ROWS, ()))
            self._counts = [row for share in shares for row in share]
            block_output.stores.append(self._rows)
        return []

    def _rows(self) -> dict[str, np.ndarray]:
        rows = self._counts if self._comm.is_root else []
        shape = -1, len(self._definitions), len(BIN_MASSES)
        return {_ROWS: np.array(rows, np.int64).reshape(shape)}

    def observe(self, number: int, pieces: Pieces) -> None:
        if number != len(self._counts):
            return  # an earlier time was missed
        finder = self._finder
        if pieces.a in finder.times:
            haloes = finder.found[finder.times.index(pieces.a)]
        else:
            haloes = finder.find(pieces, members=False)
        self._counts.append(
            np.array([binned_masses(self._comm, haloes, name) for name in self._definitions])
        )

    def abundance(self) -> BoxAbundance | None:
        """None unless every time was counted: a run may go on from an older release's files."""
        if not self.times or len(self._counts) < len(self.times):
            return None
        counts = dict(zip(self._definitions, np.stack(self._counts, axis=1), strict=True))
        return BoxAbundance.of(self._finder.config.box.size**3, self.times, counts)
