"""Measures speed, parallel efficiency and memory beside an earlier commit's.

The two versions take turns, so that both meet the same noise. Times are the best of the repeats.
All runs are in the N-body mode, with one thread to a rank. The machine needs two idle cores.
"""

import argparse
import json
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from coca_mpi.config.syntax import JsonDict
from coca_mpi.research.benchmarks.timing import start_python

ROOT = Path(__file__).resolve().parent.parent
USUAL_SIDE = 128  # particles
WARM_UP_SIDE = 16
LARGER = 288 / 128  # the side of the second box whose memory is measured, over the first's
# Uses only what every release has. The first config is small, and loads the kernels and libraries.
PROGRAM = """
import json, sys
from mpi4py import MPI
import coca_mpi

for config in json.loads(sys.argv[1]):
    report = coca_mpi.simulate(config, write="lightcone" in config, overwrite=True).report
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([report["seconds"], sum(report["peak_rss_mb"])]))
"""

Case = Callable[[int], JsonDict]  # returns the config for a number of particles along a side


def box(side: int, cell: float) -> JsonDict:
    """Return the config of a run with no output. `cell` is in Mpc/h."""
    return {
        "box": {"particles": side, "size": side * cell},
        "time": {"forces": 12},
        "gravity": {"short_range": True},
        "emulator": {"model": "n-body-2"},
        "parallel": {"threads": 1},
    }


def box_with_haloes(side: int, cell: float = 2.0) -> JsonDict:
    return box(side, cell) | {"haloes": {"find": True}}


def box_without_cone(side: int) -> JsonDict:
    return box(side, 4.0)


def box_with_cone(side: int) -> JsonDict:
    """Return the config of a full sky of shells and of one source's maps, all of which is written.

    At the usual side, it has 7.9e8 crossings, in 32 shells of nside 256 to z = 1.
    """
    z_max = side / USUAL_SIDE
    cone = {
        "z_max": z_max,
        "particles": False,
        "shuffle": True,
        "shells": max(1, round(32 * z_max)),
        "nside": 2 ** side.bit_length(),
    }
    maps = {"lightcone": cone, "lensing": {"sources": [z_max]}, "output": {"redshifts": []}}
    return box_without_cone(side) | maps


class Cost(NamedTuple):
    """A run's seconds by stage, and the sum of its ranks' peak memory."""

    seconds: dict[str, float]
    peak_mb: float


def run_once(checkout: Path, case: Case, side: int, ranks: int = 1) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        configs = [case(WARM_UP_SIDE), case(side)]
        for config in configs:
            config.setdefault("output", {})["directory"] = folder
        words = "-c", PROGRAM, json.dumps(configs)
        return Cost(*json.loads(start_python(checkout, ranks, *words, OMP_NUM_THREADS="1")))


@dataclass
class Comparison:
    """The rows of the comparison with the `earlier` checkout, each of which prints its figures."""

    earlier: Path
    side: int
    repeats: int

    def _compile(self, case: Case, ranks: int = 1) -> None:
        """Fill both caches of kernels, since compiling takes memory and upsets a race."""
        for checkout in (ROOT, self.earlier):
            run_once(checkout, case, WARM_UP_SIDE, ranks)

    def _best(self, measure: Callable[[Path], float]) -> tuple[float, float]:
        """Return the least that is measured for this checkout, and for the earlier one."""
        now = []
        then = []
        for _ in range(self.repeats):
            now.append(measure(ROOT))
            then.append(measure(self.earlier))
        return min(now), min(then)

    def _seconds(self, checkout: Path, case: Case, stages: list[str], ranks: int = 1) -> float:
        seconds = run_once(checkout, case, self.side, ranks).seconds
        return sum(seconds[stage] for stage in stages)

    def cone(self) -> None:
        """Time the whole run with a cone of maps, and what the cone and the maps add to it."""
        self._compile(box_with_cone)
        now, then = self._best(partial(self._seconds, case=box_with_cone, stages=["total"]))
        bare = self._best(partial(self._seconds, case=box_without_cone, stages=["total"]))
        print_times("a cone and its maps", now - bare[0], then - bare[1])
        print_times("the whole run with them", now, then)

    def n_body(self) -> None:
        """Time the simulation and the halo finder on one core."""
        for cell in (2.0, 0.75):
            case = partial(box_with_haloes, cell=cell)
            now, then = self._best(partial(self._seconds, case=case, stages=["simulate", "haloes"]))
            print_times(f"the N-body mode, with cells of {cell:g} Mpc/h", now, then)

    def ranks(self) -> None:
        """Compare the rate at which two ranks simulate with that of two separate runs at once."""
        simulate = partial(self._seconds, case=box_with_haloes, stages=["simulate"])

        def both_apart(checkout: Path) -> float:
            with ThreadPoolExecutor(2) as pool:
                return max(pool.map(simulate, [checkout, checkout]))

        self._compile(box_with_haloes)
        self._compile(box_with_haloes, ranks=2)
        together = self._best(partial(simulate, ranks=2))
        apart = self._best(both_apart)
        now, then = (
            f"{two_runs / 2 / one_run:.2f} ({one_run:.2f} s for one, {two_runs:.2f} s for two)"
            for one_run, two_runs in zip(together, apart, strict=True)
        )
        print(f"two ranks, over two separate runs at once: {now} against {then}", flush=True)

    def memory(self) -> None:
        """Measure, once, how the peak memory of two ranks grows with the particles."""
        larger = round(LARGER * self.side)

        def bytes_each(checkout: Path) -> float:
            small = run_once(checkout, box_with_haloes, self.side, ranks=2)
            large = run_once(checkout, box_with_haloes, larger, ranks=2)
            return (large.peak_mb - small.peak_mb) * 2**20 / (larger**3 - self.side**3)

        self._compile(box_with_haloes, ranks=2)
        print(
            f"bytes for each added particle, from {self.side}^3 to {larger}^3 on two ranks: "
            f"{bytes_each(ROOT):.0f} against {bytes_each(self.earlier):.0f}",
            flush=True,
        )


def print_times(what: str, now: float, then: float) -> None:
    print(f"{what}: {now:.2f} s against {then:.2f}, {then / now:.2f} x as fast", flush=True)


ROWS = {
    "cone": Comparison.cone,
    "n-body": Comparison.n_body,
    "ranks": Comparison.ranks,
    "memory": Comparison.memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the earlier commit")
    parser.add_argument("side", nargs="?", type=int, default=USUAL_SIDE, help="in particles")
    parser.add_argument("repeats", nargs="?", type=int, default=3)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS, help="by default, all")
    arguments = parser.parse_args()
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", arguments.commit, "coca_mpi"])
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        comparison = Comparison(Path(folder), arguments.side, arguments.repeats)
        for row in arguments.rows:
            try:
                ROWS[row](comparison)
            except subprocess.CalledProcessError as error:
                raise SystemExit(f"a run for the row {row} failed:\n{error.stderr}") from None


if __name__ == "__main__":
    main()
