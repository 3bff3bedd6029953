"""The default command from start to end, beside the imports that no run can do without."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from coca_mpi.benchmarks.timing import Benchmark, grid, shortest
from coca_mpi.config.schema import Config
from coca_mpi.parallel.team import Team

_IMPORTS = "import numba, scipy.fft, h5py, matplotlib.figure, mpi4py.MPI"
_OF_THE_LAUNCHER = ("PMI", "HYDI", "HYDRA", "MPI_LOCAL", "OMPI_", "SLURM_")


def _measure(ranks: int, repeats: int) -> dict[str, float]:
    """Seconds for new processes, with an empty cache of kernels at first."""
    mpirun, seconds = Path(sys.executable).with_name("mpirun"), {}
    launcher = [str(mpirun), "-n", str(ranks)] if ranks > 1 and mpirun.exists() else []
    variables = {name: v for name, v in os.environ.items() if not name.startswith(_OF_THE_LAUNCHER)}
    with tempfile.TemporaryDirectory() as folder:
        variables["NUMBA_CACHE_DIR"] = folder

        def start(*words: str) -> None:
            command = [*launcher, sys.executable, *words]
            subprocess.run(command, cwd=folder, env=variables, capture_output=True, check=True)

        default = partial(start, "-m", "coca_mpi", "--overwrite")
        commands = {"imports": partial(start, "-c", _IMPORTS), "default": default}
        seconds["first"] = shortest(default, 1)
        for name, command in [*commands.items()] * repeats:
            seconds[name] = min(shortest(command, 1), seconds.get(name, float("inf")))
    return seconds


def startup(team: Team, config: Config, repeats: int, seeds: int) -> Benchmark:
    seconds = team.on_first(1, lambda _: _measure(team.size, repeats))
    ratio, compiling = (
        seconds["default"] / seconds["imports"],
        seconds["first"] - seconds["default"],
    )
    figure, (axes,) = grid(1)
    axes.bar_label(axes.bar(list(seconds), list(seconds.values())), fmt="%.2f")
    axes.set(ylabel="seconds")
    lines = [
        f"the default command: {seconds['default']:.2f} s, {ratio:.2f} x the imports of numba, "
        f"SciPy's FFT, h5py, matplotlib's Figure and MPI ({seconds['imports']:.2f} s)",
        f"its first run compiles for {compiling:.1f} s more",
    ]
    return Benchmark({"seconds": seconds, "ratio": ratio}, figure, lines)
