"""The pictures of one output time."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from coca_mpi.analysis.projection import projected, smoothed, within_slice
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.catalogues.mass_function import FIT
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Box, Config
from coca_mpi.io.columns import NotedColumns
from coca_mpi.io.files import optional_picture
from coca_mpi.output.observer import Pieces
from coca_mpi.parallel.communicator import Communicator

_SLICE = 16.0  # Mpc/h through which the picture looks
_MOST_CIRCLES = 150  # more would hide the slice


def _circles(comm: Communicator, box: Box, planes: int, haloes: Haloes) -> tuple[np.ndarray, int]:
    """Return circles for the slice's largest haloes, and how many haloes it has. Collective.

    The circles, (n, 3) in Mpc/h, have x, y and the radius that would hold the halo's mass at 200
    times the mean density.
    """

    def largest(rows: np.ndarray) -> np.ndarray:
        return rows[np.lexsort(rows.T)[-_MOST_CIRCLES:]]

    inside = within_slice(haloes.positions[:, 2] / box.cell, box.particles, planes)
    radii = box.cell * np.cbrt(3 * haloes.lengths[inside] / (4 * np.pi * 200))
    mine = np.column_stack([haloes.positions[inside, :2], radii])
    circles = comm.allreduce(largest(mine), lambda a, b: largest(np.vstack([a, b])))
    return circles, comm.total(len(mine))


def draw_pictures(
    comm: Communicator,
    config: Config,
    number: int,
    pieces: Pieces,
    haloes: Haloes | None,
    tables: Mapping[str, NotedColumns],
) -> None:
    """Draw a slice of the box, and a summary of it with the statistics in `tables`. Collective."""
    box = config.box
    folder = Path(config.output.directory)
    planes = int(np.clip(round(_SLICE / box.cell), 1, box.particles))
    image = projected(comm, pieces, box.particles, planes)
    found = None if haloes is None else _circles(comm, box, planes, haloes)
    method = config.time.method.upper()
    if config.gravity.short_range:
        method += " with pair forces"
    title = f"{method}, z = {1 / pieces.a - 1:.3g}, {planes * box.cell:.3g} Mpc/h thick"

    def draw_density(column: np.ndarray, path: Path) -> None:
        from coca_mpi.io import figures

        figure = figures.density_figure(column, box.size, title)
        figures.save_figure(figure, path, as_tables(config))

    def draw_summary(column: np.ndarray, path: Path) -> None:
        from coca_mpi.io import figures

        summary, (picture, upper, *lower) = figures.summary_layout(1 if found is None else 2)
        figures.draw_slice(picture, column, box.size, title)
        k, power, _, linear, *_ = tables["power"].columns.values()
        figures.draw_power(upper, k, power, linear)
        if found is not None:
            figures.draw_haloes(picture, *found)
            masses, abundance, counts, fit, *_ = tables["mass_function"].columns.values()
            figures.draw_mass_function(lower[0], masses, abundance, counts, fit, FIT)
        figures.save_figure(summary, path, as_tables(config))

    def draw_both() -> None:
        column = smoothed(image, box.particles)
        for name, draw in (("density", draw_density), ("summary", draw_summary)):
            path = folder / f"{name}_{number:03d}.png"
            with optional_picture(path):
                draw(column, path)

    comm.on_root(draw_both)
