"""The default command from start to end, beside the imports that no run can do without."""

import tempfile
from functools import partial

from coca_mpi.config.schema import Config
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.timing import Benchmark, grid, shortest, start_python

_IMPORTS = "import numba, scipy.fft, h5py, matplotlib.figure, mpi4py.MPI"


def _measure(ranks: int, repeats: int) -> dict[str, float]:
    """Seconds for new processes, with an empty cache of kernels at first."""
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        start = partial(start_python, folder, ranks, NUMBA_CACHE_DIR=folder)
        default = partial(start, "-m", "coca_mpi", "--overwrite")
        commands = {"imports": partial(start, "-c", _IMPORTS), "default": default}
        seconds["first"] = shortest(default, 1)
        for name, command in [*commands.items()] * repeats:
            seconds[name] = min(shortest(command, 1), seconds.get(name, float("inf")))
    return seconds


def startup(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    seconds = comm.on_first(1, lambda _: _measure(comm.size, repeats))
    ratio = seconds["default"] / seconds["imports"]
    compiling = seconds["first"] - seconds["default"]
    figure, (axes,) = grid(1)
    axes.bar_label(axes.bar(list(seconds), list(seconds.values())), fmt="%.2f")
    axes.set(ylabel="seconds")
    lines = [
        f"the default command: {seconds['default']:.2f} s, {ratio:.2f} x the imports of numba, "
        f"SciPy's FFT, h5py, matplotlib's Figure and MPI ({seconds['imports']:.2f} s)",
        f"its first run compiles for {compiling:.1f} s more",
    ]
    return Benchmark({"seconds": seconds, "ratio": ratio}, figure, lines)
