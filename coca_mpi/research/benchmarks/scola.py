"""What sCOLA's buffers buy, and what stopping early saves on a light-cone."""

from typing import Any

import numpy as np

from coca_mpi.analysis.accuracy import Errors, highest_k
from coca_mpi.analysis.density import Density
from coca_mpi.analysis.power import Spectra, spectra
from coca_mpi.config.schema import Config, with_method
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.output.results import pieces_of
from coca_mpi.output.statistics import density_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, grid
from coca_mpi.research.training.recipe import TEST_SEEDS
from coca_mpi.simulation.driver import run

_TILE = 64.0
_BUFFER = 32.0
_BUFFERS = (8.0, 16.0, 24.0, 32.0, 48.0)  # Mpc/h
_DEEP_STEPS = 20


def _density(comm: Communicator, config: Config) -> Density:
    pieces = pieces_of(run(comm, config).snapshots[-1])
    side = config.box.particles
    return density_of(comm, side, side, False, pieces)


def _buffers(
    comm: Communicator, config: Config, boundary: str
) -> tuple[list[dict[str, float]], np.ndarray]:
    """Errors against the global run, and a slice of the difference at the default buffer."""
    fft = SlabFFT(comm, config.box.particles)
    whole = _density(comm, config)
    rows = []
    config = config.changed("tiling", boundary=boundary)
    for buffer in _BUFFERS:
        tiled = _density(comm, config.changed("tiling", mode="scola", tile=_TILE, buffer=buffer))
        both = spectra(fft, config.box.size, tiled.modes(fft), whole.modes(fft))
        judged = Spectra(*(column[both.k <= highest_k(config.box)] for column in both))
        rows.append({"buffer": buffer, **Errors.of([judged])._asdict()})
        if buffer == _BUFFER:
            ours = tiled.slice(8)
            theirs = whole.slice(8)
            residual = (ours - theirs) / np.where(theirs > 0, theirs, np.nan)  # voids can be empty
    return rows, residual


def _deep_cone(comm: Communicator, config: Config) -> dict[str, Any]:
    """Tile work for a cone to z = 1.5, and for the same tiles all run to today."""
    side = config.box.particles * 3 // 2
    everything = with_method(config, "cola", _DEEP_STEPS).changed(
        "box", size=3072.0, particles=side, mesh=side
    )
    everything = everything.changed("tiling", mode="scola", tile=512.0, buffer=_BUFFER)
    cone = everything.changed("output", redshifts=())
    cone = cone.changed(
        "lightcone", z_max=1.5, direction=(1.0, 1.0, 1.0), half_angle=30.0, shells=0
    )
    return {
        name: run(comm, variant, keep=False).report["tiles"]
        for name, variant in (("to today", everything), ("cone", cone)) * 2  # the first compiles
    }


def scola(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    config = config.changed("initial", seed=TEST_SEEDS)
    figure, (curves, *slices) = grid(3, 4.3)
    numbers: dict[str, Any] = {}
    lines = []
    size = config.box.size
    for axes, name in zip(slices, ("linear", "second-order"), strict=True):
        numbers[name], residual = _buffers(comm, default_coca(config), name)
        for measure, label, style in (
            ("power", "|ΔP / P|", "o-"),
            ("decorrelation", "1 − r²", "s--"),
        ):
            curves.semilogy(
                _BUFFERS, [row[measure] for row in numbers[name]], style, label=f"{name}, {label}"
            )
        image = axes.imshow(
            residual.T,
            origin="lower",
            extent=(0, size, 0, size),
            cmap="RdBu_r",
            vmin=-0.3,
            vmax=0.3,
        )
        edges = np.arange(0, size + 1, _TILE)
        axes.set(title=f"{name}; ticks are tiles' edges", xticks=edges, yticks=edges)
        row = numbers[name][_BUFFERS.index(_BUFFER)]
        lines.append(
            f"{name} walls, buffers of {_BUFFER:g} Mpc/h, against the global run: "
            f"power {100 * row['power']:.2f}%, "
            f"1 - r^2 {row['decorrelation']:.4f}"
        )
    curves.set(xlabel="buffer [Mpc/h]", ylabel="largest error")
    curves.legend(fontsize=8)
    figure.colorbar(image, ax=slices, label="sCOLA density / global − 1")
    full, cone = numbers.setdefault("deep cone", _deep_cone(comm, config)).values()
    lines.append(
        f"cone to z = 1.5: {cone['skipped']} of {cone['count']} tiles skipped; "
        f"{cone['force_solves']} tile "
        f"solves in {cone['seconds']:.1f} s, "
        f"against {full['force_solves']} in {full['seconds']:.1f} s"
    )
    return Benchmark(numbers, figure, lines)
