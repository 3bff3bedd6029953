"""Times the N-body mode beside an earlier commit's, on one core, and compares their memory.

    .venv/bin/python launch/compare.py COMMIT [SIDE] [REPEATS]

The two take turns, so that both meet the same noise. Times are the best of the repeats.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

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


def measure(checkouts: list[Path], side: int, cell: float, repeats: int) -> list[list[float]]:
    """The seconds and the peak MB of each checkout."""

    def one_run(folder: Path) -> list[float]:
        words = "-c", ONE_RUN, str(side), str(cell)
        return list(json.loads(start_python(folder, 1, *words, OMP_NUM_THREADS="1")))

    turns = [list(map(one_run, checkouts)) for _ in range(repeats)]
    return [min(runs) for runs in zip(*turns, strict=True)]


def compare(commit: str, side: int = 128, repeats: int = 3) -> None:
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "coca_mpi"])
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        checkouts = [Path(folder), ROOT]
        for cell in (0.75, 2.0):
            (then, _), (now, _) = small = measure(checkouts, side, cell, repeats)
            print(f"{cell} Mpc/h: {now:.2f} s against {then:.2f}, {then / now:.2f} x as fast")
        large = measure(checkouts, 2 * side, 2.0, 1)
    then, now = ((b[1] - a[1]) * 2**20 / (7 * side**3) for a, b in zip(small, large, strict=True))
    print(f"{2 * side}^3: {large[1][0]:.1f} s against {large[0][0]:.1f}")
    print(f"{now:.0f} bytes for each added particle, against {then:.0f}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    compare(sys.argv[1], *map(int, sys.argv[2:]))
