"""What spherical masses and galaxies cost on one rank, at one size and at ten times that."""

from functools import partial
from typing import Any

import numpy as np

from coca_mpi.catalogues.columns import taken
from coca_mpi.catalogues.friends import details_at, find_haloes
from coca_mpi.catalogues.galaxies import mean_occupation, populate
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.schema import OVERDENSITIES, Config, checked
from coca_mpi.initial.linear_theory import background_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, grid, shortest
from coca_mpi.simulation.driver import run

_GALAXIES_PER_PARTICLE = 0.5  # a million for 128³
_MODEL = {"log_m_min": 13.5, "log_m0": 13.5, "log_m1": 14.3}  # about two haloes to a galaxy


def _measure(comm: Communicator, config: Config, repeats: int) -> dict[str, Any]:
    box = config.box
    background = background_of(config)
    result = run(comm, config)
    assert result.haloes is not None
    batch = (result.ids, result.positions, result.velocities)
    seconds = result.report["seconds"]
    find = partial(find_haloes, comm, [batch], box.size, box.particles**3, 1.0)
    details = details_at(config.haloes, background, 1.0)
    spheres = shortest(partial(find, details=details), repeats) - shortest(find, repeats)

    each = mean_occupation(config.galaxies, vars(result.haloes)["m200m"]).sum(0).mean()
    rows = np.arange(round(_GALAXIES_PER_PARTICLE * box.particles**3 / each))
    columns = taken(vars(result.haloes), rows % len(result.haloes))
    haloes = Haloes.of(columns | {"ids": rows.astype(np.uint64)})
    fill = partial(populate, haloes, 1.0, background, config.galaxies, 1, box.size)
    return {
        "particles": box.particles,
        "spheres_in_solves": spheres * result.report["force_solves"] / seconds["forces"],
        "spheres_ns": 1e9 * spheres / box.particles**3,
        "haloes": len(haloes),
        "galaxies": (count := len(fill())),
        "seconds_a_million": 1e6 * shortest(fill, repeats) / count,
    }


def galaxies(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    """The haloes that are filled are a run's, over and over. Collective."""
    config = default_coca(config.resized(config.box.particles, 2)).changed("galaxies", **_MODEL)
    config = config.changed("gravity", short_range=True)
    config = checked(config.changed("haloes", find=True, overdensities=OVERDENSITIES))
    sides = config.box.particles, 4 * round(config.box.particles * 10 ** (1 / 3) / 4)
    rows = comm.on_first(1, lambda alone: [_measure(alone, config.resized(n), 2) for n in sides])
    lines = [
        f"{row['particles']}^3: cores and four spherical masses take {row['spheres_ns']:.0f} ns a "
        f"particle, or {row['spheres_in_solves']:.2f} solves; {row['galaxies']} galaxies in "
        f"{row['haloes']} haloes take {row['seconds_a_million']:.2f} s a million"
        for row in rows
    ]
    figure, panels = grid(2)
    for axes, name in zip(panels, ("spheres_in_solves", "seconds_a_million"), strict=True):
        axes.bar([f"{side}³" for side in sides], [row[name] for row in rows])
        axes.set(ylabel=name.replace("_", " "))
    return Benchmark({"sizes": rows}, figure, lines)
