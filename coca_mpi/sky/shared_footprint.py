"""A footprint of which each rank holds a part, since a fine one takes gigabytes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import split
from coca_mpi.parallel.routing import AllToAll
from coca_mpi.sky.footprint import Footprint


class SharedFootprint:
    """Answers as the root's `whole` footprint would, which the other ranks give as None.

    The constructor and both methods are collective.
    """

    def __init__(self, comm: Communicator, whole: Footprint | None) -> None:
        self._comm = comm
        self.whole = whole
        outline = None
        sent = np.zeros(comm.size, np.int64)
        if whole is not None:
            holders = min(comm.size, len(whole.pixels))
            starts, stops = np.transpose(split(len(whole.pixels), holders))
            sent[:holders] = stops - starts
            empty = replace(whole, pixels=whole.pixels[:0], completeness=whole.completeness[:0])
            outline = empty, whole.pixels[starts], whole.cumulative[stops - 1]
        outline = comm.bcast(outline)
        assert outline is not None
        empty, self._first_pixels, self._last_sums = outline
        self.solid_angle = comm.bcast(whole.solid_angle if whole else 0.0)
        self.effective_area = comm.bcast(whole.effective_area if whole else 0.0)
        own = empty if whole is None else whole
        scatter = AllToAll(comm, sent)
        self._part = replace(
            own, pixels=scatter.send(own.pixels), completeness=scatter.send(own.completeness)
        )
        self._cumulative = scatter.send(own.cumulative)

    def _asked(
        self,
        owners: np.ndarray,
        questions: np.ndarray,
        answer: Callable[[np.ndarray], list[np.ndarray]],
    ) -> list[np.ndarray]:
        """Return the arrays that `answer` gives for each of the `questions` on its owner's rank."""
        if self._comm.size == 1:
            return answer(questions)
        order = np.argsort(owners, kind="stable")
        exchange = AllToAll(self._comm, np.bincount(owners, minlength=self._comm.size))
        answers = []
        for values in answer(exchange.send(questions[order])):
            in_order = np.empty(len(order), values.dtype)
            in_order[order] = exchange.reply(values)
            answers.append(in_order)
        return answers

    def at(self, directions: np.ndarray) -> np.ndarray:
        """Return the completeness along equatorial vectors, (n, 3), of any length."""
        pixels = self._part.pixels_along(directions)
        owners = np.searchsorted(self._first_pixels[1:], pixels, "right")
        return self._asked(owners, pixels, lambda asked: [self._part.at_pixels(asked)])[0]

    def drawn(
        self, pixel_draws: np.ndarray, offset_draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return random unit vectors and their completeness, as `Footprint.drawn` does."""
        part = self._part

        def look_up(sums: np.ndarray) -> list[np.ndarray]:
            rows = np.searchsorted(self._cumulative[:-1], sums, "right")
            return [part.pixels[rows], part.completeness[rows]]

        sums = pixel_draws * self._last_sums[-1]
        owners = np.searchsorted(self._last_sums[:-1], sums, "right")
        pixels, completeness = self._asked(owners, sums, look_up)
        return part.points_in(pixels, offset_draws), completeness
