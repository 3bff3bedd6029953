"""Times the N-body mode beside an earlier commit's, on one core, and compares their memory.

    .venv/bin/python launch/compare.py COMMIT [SIDE] [REPEATS]

The two take turns, so that both meet the same noise. Times are the best of the repeats.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from coca_mpi.research.benchmarks.timing import start_python

ROOT = Path(__file__).resolve().parent.parent
# Uses only what every release has. The first, small run compiles.
ONE_RUN = """
import json, sys
import coca_mpi

for side in (16, int(sys.argv[1])):
    report = coca_mpi.simulate({
        "box": {"particles": side, "size": side * float(sys.argv[2])}, "time": {"forces": 12},
        "gravity": {"short_range": True}, "haloes": {"find": True}, "parallel": {"threads": 1},
    }).report
seconds = report["seconds"]["simulate"] + report["seconds"]["haloes"]
print(json.dumps([seconds, *report["peak_rss_mb"]]))
"""


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def run_once(checkout: Path, side: int, cell: float) -> Cost:
    printed = start_python(checkout, 1, "-c", ONE_RUN, str(side), str(cell), OMP_NUM_THREADS="1")
    return Cost(*json.loads(printed))


def measure(earlier: Path, side: int, cell: float, repeats: int) -> tuple[Cost, Cost]:
    """Return the fastest run of the `earlier` checkout, and of this one. `cell` is in Mpc/h."""
    then = []
    now = []
    for _ in range(repeats):
        then.append(run_once(earlier, side, cell))
        now.append(run_once(ROOT, side, cell))
    return min(then), min(now)


def compare(commit: str, side: int = 128, repeats: int = 3) -> None:
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "coca_mpi"])
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for cell in (0.75, 2.0):
            then, now = measure(Path(folder), side, cell, repeats)
            print(
                f"{cell} Mpc/h: {now.seconds:.2f} s against {then.seconds:.2f}, "
                f"{then.seconds / now.seconds:.2f} x as fast"
            )
        large_then, large_now = measure(Path(folder), 2 * side, cell, 1)
    print(f"{2 * side}^3: {large_now.seconds:.1f} s against {large_then.seconds:.1f}")
    added_particles = 7 * side**3
    bytes_then = (large_then.peak_mb - then.peak_mb) * 2**20 / added_particles
    bytes_now = (large_now.peak_mb - now.peak_mb) * 2**20 / added_particles
    print(f"{bytes_now:.0f} bytes for each added particle, against {bytes_then:.0f}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    compare(sys.argv[1], *map(int, sys.argv[2:]))
