"""What sCOLA's buffers buy, and what stopping early saves on a light-cone."""

import numpy as np

from coca_mpi.analysis.accuracy import Errors, highest_k
from coca_mpi.analysis.density import Density
from coca_mpi.analysis.power import spectra
from coca_mpi.config.schema import Config, with_method
from coca_mpi.config.syntax import JsonDict
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.output.results import pieces_of
from coca_mpi.output.statistics import density_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.charts import Curve, Curves, Image
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca
from coca_mpi.research.training.recipe import TEST_SEEDS
from coca_mpi.research.validation.figures import ERROR_LABELS
from coca_mpi.simulation.driver import run

_TILE = 64.0  # Mpc/h
_BUFFER = 32.0  # Mpc/h
_BUFFERS = (8.0, 16.0, 24.0, 32.0, 48.0)  # Mpc/h
_DEEP_STEPS = 20


def _density(comm: Communicator, config: Config) -> Density:
    pieces = pieces_of(run(comm, config).snapshots[-1])
    side = config.box.particles
    return density_of(comm, side, side, False, pieces)


def _buffers(
    comm: Communicator, config: Config, boundary: str
) -> tuple[list[dict[str, float]], np.ndarray]:
    """Return each buffer's errors against the whole box, and a residual slice at `_BUFFER`."""
    fft = SlabFFT(comm, config.box.particles)
    whole = _density(comm, config)
    rows = []
    config = config.changed("tiling", boundary=boundary)
    for buffer in _BUFFERS:
        tiled = _density(comm, config.changed("tiling", mode="scola", tile=_TILE, buffer=buffer))
        both = spectra(fft, config.box.size, tiled.modes(fft), whole.modes(fft))
        judged = both.up_to(highest_k(config.box))
        rows.append({"buffer": buffer, **Errors.of([judged])._asdict()})
        if buffer == _BUFFER:
            ours = tiled.slice(8)
            theirs = whole.slice(8)
            residual = (ours - theirs) / np.where(theirs > 0, theirs, np.nan)  # voids can be empty
    return rows, residual


def _deep_cone(comm: Communicator, config: Config) -> JsonDict:
    """Return the tiles' work when all run to today, and when they serve a cone to z = 1.5."""
    side = config.box.particles * 3 // 2
    everything = with_method(config, "cola", _DEEP_STEPS).changed(
        "box", size=3072.0, particles=side, mesh=side
    )
    everything = everything.changed("tiling", mode="scola", tile=512.0, buffer=_BUFFER)
    cone = everything.changed("output", redshifts=())
    cone = cone.changed(
        "lightcone", z_max=1.5, direction=(1.0, 1.0, 1.0), half_angle=30.0, shells=0
    )
    work = {}
    for _ in range(2):  # the first pass compiles
        for name, variant in (("to today", everything), ("cone", cone)):
            work[name] = run(comm, variant, keep=False).report["tiles"]
    return work


def scola(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Measure the tiling's error with each kind of wall, and the work of a deep cone."""
    config = config.changed("initial", seed=TEST_SEEDS)
    numbers: JsonDict = {}
    curves = []
    slices = []
    lines = []
    for name in ("linear", "second-order"):
        rows, residual = _buffers(comm, default_coca(config), name)
        numbers[name] = rows
        for (measure, label), style in zip(ERROR_LABELS.items(), ("o-", "s--"), strict=True):
            curves.append(Curve.of(f"{name}, {label}", rows, "buffer", measure, style))
        title = f"{name}; ticks are tiles' edges"
        slices.append(
            Image("sCOLA density / global − 1", residual, 0.3, config.box.size, _TILE, title)
        )
        row = rows[_BUFFERS.index(_BUFFER)]
        lines.append(
            f"{name} walls, buffers of {_BUFFER:g} Mpc/h, against the global run: "
            f"power {row['power']:.2%}, 1 - r^2 {row['decorrelation']:.4f}"
        )
    numbers["deep cone"] = _deep_cone(comm, config)
    full, cone = numbers["deep cone"].values()
    lines.append(
        f"cone to z = 1.5: {cone['skipped']} of {cone['count']} tiles skipped; "
        f"{cone['force_solves']} tile solves in {cone['seconds']:.1f} s, "
        f"against {full['force_solves']} in {full['seconds']:.1f} s"
    )
    errors = Curves("buffer [Mpc/h]", "largest error", curves, yscale="log")
    return Benchmark(numbers, [errors, *slices], lines)
