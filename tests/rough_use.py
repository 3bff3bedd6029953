"""Random commands, kills and overlapping jobs on one folder: `python rough_use.py FIRST COUNT`.

Each job is a forked process that halts just before its nth change of a name on disk. There it is
killed, or waits while another job tries the folder. Some jobs claim to be on another node.
In the sequences of `galaxies` and `lensing`, these read the folder while runs replace it.
"""

import json
import os
import random
import signal
import sys
import tempfile
import traceback
from collections import Counter
from functools import cache
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from astropy.io import fits
from helpers import options, read_particles, settings

from coca_mpi.cli.entry import main
from coca_mpi.io import ownership
from coca_mpi.io.columns import read_columns_config
from coca_mpi.io.removal import remove

SMALL = settings(
    8, time={"steps": 3}, checkpoint={"every": 1}, output={"redshifts": [1, 0], "pictures": False}
)
TILED = ["--set", "tiling.mode=scola", "--set", "tiling.tile=8", "--set", "tiling.buffer=4"]
SUMMARISED = [
    *options({"haloes": {"find": True, "linking_length": 0.5, "min_particles": 2}}),
    *options({"galaxies": {"mass": "fof", "log_m_min": 12.5}}),
    "--summary=summary.py:lowest",
]
SUMMARY = "def lowest(result):\n    return {'x': result.positions.min(axis=0)}"
KINDS = {
    "global": ([], ["run"]),
    "scola": (TILED, ["run", "prepare", "tiles", "tiles --part 0/2", "tiles --part 1/2", "stitch"]),
    "suite": (SUMMARISED, ["run", "run", "run --part 0/2", "run --part 1/2"]),
}
# Each row's seed, for each version of the work. Rows with one seed share their simulation.
TABLES = {1: [1, 2, 1], 2: [2, 1]}
KILLED = -signal.SIGKILL
WITH_A_CONE = settings(
    8,
    time={"steps": 2},
    haloes={"find": True, "linking_length": 0.5, "min_particles": 2},
    lightcone={"z_max": 0.01, "haloes": True, "particles": False, "shells": 2, "nside": 2},
    galaxies={"mass": "fof", "log_m_min": 12.5, "log_m1": 15},
    output={"pictures": False, "particles": False},
)
# Two requests of each command. The first makes files that the second does not.
REQUESTS = {
    "galaxies": [("--set", "survey.randoms=2"), ("--set", "galaxies.log_m_min=12.7")],
    "lensing": [("--sources", "0.008", "0.01"), ("--sources", "0.009")],
}


class Command(NamedTuple):
    kind: str
    name: str
    flag: str
    version: int

    @property
    def words(self):
        work = ["--set", f"initial.seed={self.version}"]
        work = ["--parameters", f"{self.version}.csv"] if self.kind == "suite" else work
        return [*f"{self.name} {self.flag}".split(), *options(SMALL), *KINDS[self.kind][0], *work]


class Job:
    def __init__(self, words, halt_after=None, elsewhere=False):
        (self._halted, says), (hears, self._go) = os.pipe(), os.pipe()
        self.waiting, self.pid = False, os.fork()
        if self.pid == 0:
            try:
                log = os.open("log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
                os.write(log, f"$ {' '.join(words[:4])} {words[-1]} ({halt_after})\n".encode())
                os.dup2(log, 1), os.dup2(log, 2)
                if elsewhere:
                    ownership._machine = lambda: f"node {os.getpid()}"
                self._halt(halt_after, says, hears)
                os._exit(main(words))
            finally:
                traceback.print_exc()
                os._exit(99)
        os.close(says), os.close(hears)

    @staticmethod
    def _halt(after, says, hears):
        changes = iter(range(10**9))

        def counted(change):
            def call(path, *arguments, **keywords):
                if ".writer_" not in str(path) and next(changes) == after:
                    os.write(says, b".")
                    os.read(hears, 1)
                return change(path, *arguments, **keywords)

            return call

        for name in ("replace", "rename", "unlink"):
            setattr(os, name, counted(getattr(os, name)))

    def halts(self):
        self.waiting = bool(os.read(self._halted, 1))
        return self.waiting

    def end(self, kill=False):
        if kill:
            os.kill(self.pid, signal.SIGKILL)
        elif self.waiting:
            os.write(self._go, b".")
        code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
        os.close(self._halted), os.close(self._go)
        return code


@cache
def expected(tiled, seed):
    """From a run that nothing disturbed."""
    with tempfile.TemporaryDirectory() as folder:
        words = Command("scola" if tiled else "global", "run", "", seed).words
        assert Job([*words, "--set", f"output.directory={folder}"]).end() == 0
        return results(Path(folder))


def results(folder):
    particles = [read_particles(folder, f"snapshot_00{n}")["Coordinates"] for n in (0, 1)]
    return *particles, np.array([np.loadtxt(folder / f"power_00{n}.txt")[:, 1] for n in (0, 1)])


def finished_work():
    """Checks all that says it is finished, and returns its seeds by its name."""
    found = {}
    for report in Path("output").rglob("run.json"):
        config = json.loads(report.read_text())["config"]
        found[str(report)] = seed = config["initial"]["seed"]
        right = expected(config["tiling"]["mode"] == "scola", seed)
        for pair in zip(results(report.parent), right, strict=True):
            np.testing.assert_array_equal(*pair)
    if Path("output/suite.hdf5").exists():
        with h5py.File("output/suite.hdf5") as file:
            for run in np.flatnonzero(file["finished"]):
                found[f"summary {run}"] = seed = file["seed"][run]
                np.testing.assert_array_equal(file["power/P"][run], expected(False, seed)[2])
                lowest_kpc = expected(False, seed)[1].min(axis=0)
                np.testing.assert_allclose(1000 * file["summaries/x"][run], lowest_kpc, 1e-6)
    return found


def visible():
    return {path: path.stat().st_mtime_ns for path in Path("output").rglob("[!.]*.*")}


def check_success(command):
    found = finished_work()
    if command.kind == "suite" and command.name == "run":
        seeds = TABLES[command.version]
        rows = {f"output/row_{n + 1:04d}/run.json": seed for n, seed in enumerate(seeds)}
        assert found == rows | {f"summary {n}": seed for n, seed in enumerate(seeds)}
    elif command.name in ("run", "stitch"):
        assert found == {"output/run.json": command.version}


def random_command(rng, kind):
    name = rng.choice(KINDS[kind][1])
    flags = ["", "--resume", "--resume", "--overwrite"] if name[:3] in "run prepare" else [""]
    return Command(kind, name, rng.choice(flags), rng.choice([1, 1, 2]))


def side_by_side(first, second):
    return "--part" in first.name and "--part" in second.name and first.name != second.name


def one_step(rng, kind, tally):
    command, other = random_command(rng, kind), random_command(rng, kind)
    event = rng.choice(["alone", "kill", "kill", "overlap", "race"])
    cut_short = any(Path("output").glob(".removing_*"))
    before, files, ended = finished_work(), visible(), []
    halt_after = rng.choice([rng.randrange(6), rng.randrange(60)])
    job = Job(command.words, None if event in ("alone", "race") else halt_after, rng.random() < 0.2)
    if event == "race":
        ended = [(other, Job(other.words).end())]
    elif job.halts():
        if event == "overlap":
            ended = [(other, Job(other.words).end())]
            assert ended[0][1] == 2 or side_by_side(command, other)
        tally[event] += 1
    ended.append((command, job.end(kill=job.waiting and event == "kill")))
    assert all(code in (0, 2, KILLED) for _, code in ended), ended
    tally["commands"] += len(ended)
    tally["race"] += event == "race"

    after = finished_work()
    if not cut_short and not any(c.flag == "--overwrite" and code != 2 for c, code in ended):
        assert before.items() <= after.items()
    if not cut_short and all(code == 2 for _, code in ended):
        assert visible() == files
    if [code for _, code in ended].count(2) == len(ended) - 1:
        for each, code in ended:
            if code == 0:
                check_success(each)
    began = not cut_short and (visible() != files or any(Path("output").glob(".removing_*")))
    if ended[-1][1] == KILLED and began and rng.random() < 0.6:
        again = command._replace(flag="--resume" * (command.name[:3] in "run prepare"))
        assert Job(again.words).end() == 0
        check_success(again)
        tally["resumed"] += 1


def cone_run(seed, folder):
    keys = ["--set", f"initial.seed={seed}", "--set", f"output.directory={folder}"]
    return ["run", "--overwrite", *options(WITH_A_CONE), *keys]


def products(folder, name):
    """The seed that each of a command's files is labelled with, and its numbers, by its name."""
    found = {}
    for path in Path(folder).glob("[!.]*"):
        if path.name.startswith(("kappa", "shear", "lensing")) != (name == "lensing"):
            continue
        if path.suffix == ".fits":
            rows, header = fits.getdata(path, header=True, memmap=False)
            config, numbers = json.loads(header["CONFIG"]), rows
        elif path.suffix == ".hdf5":
            with h5py.File(path) as file:
                config = json.loads(file["coca_mpi/config"][()])
                numbers = file["C_l" if name == "lensing" else "Galaxies/Position"][:]
        else:
            config, numbers = read_columns_config(path), np.loadtxt(path)
        found[path.name] = config["initial"]["seed"], numbers.tobytes()
    return found


def undisturbed_products():
    """By command, request and seed. Making them in this process loads all that jobs need."""
    right = {}
    for seed in (1, 2):
        assert main(cone_run(seed, f"cone_{seed}")) == 0
        for name, requests in REQUESTS.items():
            for request in requests:
                folder = tempfile.mkdtemp(dir=".")
                assert main([name, f"cone_{seed}", *request, "--output", folder]) == 0
                right[name, request, seed] = products(folder, name)
    return right


def step_on_a_finished_run(rng, event, right, tally):
    name = rng.choice(list(REQUESTS))
    request, other_request = rng.choice(REQUESTS[name]), rng.choice(REQUESTS[name])
    words = [name, "output", "--output", "made", "--overwrite"]
    seed = json.loads(Path("output/run.json").read_text())["config"]["initial"]["seed"]
    other_run = cone_run(3 - seed, "output")

    job = Job([*words, *request], None if event == "race" else rng.randrange(14))
    halted = event != "race" and job.halts()
    if event in ("replace", "race"):
        assert Job(other_run).end() == 0
    elif event == "overlap" and halted:
        assert Job([*words, *other_request]).end() == 2
    elif event == "stopped run":
        rewriter = Job(other_run, rng.randrange(3, 20))
        assert rewriter.halts() and rewriter.end(kill=True) == KILLED
    code = job.end(kill=halted and event == "kill")
    assert code in {"kill": (0, KILLED), "overlap": (0,)}.get(event, (0, 2)), (event, code)
    tally["reader refused" if code == 2 else name] += 1

    found = products("made", name)
    if code == 0:
        seeds = (1, 2) if event == "race" else (seed,)
        assert any(found == right[name, request, each] for each in seeds)
    assert any(found.items() <= whole.items() for whole in right.values())
    if event == "stopped run":
        assert Job([*words, *request]).end() == 2
        assert Job([name, f"../cone_{seed}", "--output=output", "--overwrite", *request]).end() == 2
        assert Job([*other_run, "--resume"]).end() == 0


def sequence_on_a_finished_run(seed, right, tally):
    rng = random.Random(seed)
    assert Job(cone_run(1, "output")).end() == 0
    events = ["kill", "kill", "overlap", "replace", "race", "stopped run"]
    for event in rng.sample(events, len(events)):
        step_on_a_finished_run(rng, event, right, tally)


def write_suite_inputs():
    Path("summary.py").write_text(SUMMARY)
    for version, seeds in TABLES.items():
        rows = [f"{seed},{1 + row / 10}" for row, seed in enumerate(seeds)]
        Path(f"{version}.csv").write_text("\n".join(["seed,galaxies.alpha", *rows]))


def refill_a_suite(rng, tally):
    """Kill `galaxies` on a suite, and check that what it leaves is all of one request."""

    def words(mass):
        return [
            "galaxies",
            "output",
            "--output=made",
            "--overwrite",
            f"--set=galaxies.log_m_min={mass}",
        ]

    def masses():
        found = set()
        for path in Path("made").glob("*/galaxy_multipoles_*.txt"):
            found.add(read_columns_config(path)["galaxies"]["log_m_min"])
        if Path("made/suite.hdf5").exists():
            with h5py.File("made/suite.hdf5") as file:
                found.update(file["galaxies/log_m_min"][:].ravel())
        return found

    assert Job(Command("suite", "run", "--overwrite", 1).words).end() == 0
    assert Job(words(12.4)).end() == 0
    job = Job(words(12.6), rng.randrange(40))
    if job.halts():
        assert Job(words(12.7)).end() == 2
    assert job.end(kill=job.waiting) in (0, KILLED) and len(masses()) <= 1
    assert Job(words(12.7)).end() == 0 and masses() == {12.7}
    tally["galaxies of a suite"] += 1


def one_sequence(seed, kind, tally):
    rng, own = random.Random(seed), Path("output/notes.txt")
    own.parent.mkdir()
    own.write_text("mine")
    write_suite_inputs()
    for _ in range(6):
        one_step(rng, kind, tally)
        if kind == "suite" and rng.random() < 0.2 and Path("output/suite.hdf5").exists():
            for path in Path("output").glob("row_0001/*"):  # as a purge of scratch would
                remove(path)
    if kind == "suite":
        refill_a_suite(rng, tally)
    assert own.read_text() == "mine"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    ownership._RENEWAL, ownership._WATCH, ownership._LAPSE = 0.05, 0.5, 1.5
    tally = Counter()
    with tempfile.TemporaryDirectory() as top:
        os.chdir(top)
        for kind in KINDS:  # so that every job starts with its modules and kernels loaded
            write_suite_inputs()
            words = [*Command(kind, "run", "", 1).words, "--set", f"output.directory={kind}"]
            assert main(words) == 0
        right = undisturbed_products()
        for seed in range(first, first + count):
            os.chdir(tempfile.mkdtemp(dir=top))
            try:
                if seed % 4 == 3:
                    sequence_on_a_finished_run(seed, right, tally)
                else:
                    one_sequence(seed, list(KINDS)[seed % 4], tally)
            except BaseException:
                print(f"sequence {seed}:", Path("log").read_text()[-6000:], file=sys.stderr)
                raise
    print(json.dumps(tally))
