"""`--summary`, and the files that `--seeds` gathers."""

import csv
import shutil
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import alone, options, settings
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi.io.ownership import owning
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.suites import runs as runs_module
from coca_mpi.suites.summary import SummaryRecord, misfits

SMALL = settings(8, time={"steps": 2}, output={"pictures": False})
FUNCTION = """
import os, sys
import numpy as np

def measure(result):
    seed = result.report["config"]["initial"]["seed"]
    with open("calls", "a") as file:
        print(seed, file=file)
    found = {"x": result.positions[np.argsort(result.ids)[:3]], "seed": seed}
    if seed == 2:
        ODD
    return found

other = measure
"""
ONLY = {"run.json", "power_000.txt", "summary.hdf5"}


@pytest.fixture
def run(cli):
    """Runs a small config with a function that does something `odd` for the seed 2."""

    def call(*words, odd="pass", name="measure"):
        Path("mine.py").write_text(FUNCTION.replace("ODD", odd))
        Path("calls").write_text("")
        return cli(*options(SMALL), "--summary", f"mine.py:{name}", *words)

    return call


@pytest.fixture
def simulated(monkeypatch):
    """The seeds of the runs that suites begin to simulate."""
    seeds = []
    true_run = runs_module.run

    def counted(comm, config, **keywords):
        seeds.append(config.initial.seed)
        return true_run(comm, config, **keywords)

    monkeypatch.setattr(runs_module, "run", counted)
    return seeds


def calls():
    return list(map(int, Path("calls").read_text().split()))


def gathered(name):
    with h5py.File("output/suite.hdf5") as file:
        return file[name][...]


def listed(column):
    with open("output/suite.csv", newline="") as file:
        return [row[column] for row in csv.DictReader(file)]


def files_in(folder):
    return {path.name for path in Path(folder).iterdir()}


def first_positions(seed, **sections):
    result = alone({**SMALL, **sections, "initial": {"seed": seed}})
    return result.positions[np.argsort(result.ids)[:3]]


@pytest.mark.parametrize("runs", [("--seeds", "3,1"), ("--parameters", "table.csv")])
def test_each_runs_summary_is_gathered_even_if_it_writes_no_particles(run, runs):
    Path("table.csv").write_text("seed\n3\n1\n")
    code, _, error = run(*runs, "--set", "output.particles=false")
    assert code == 0, error
    expected = [first_positions(3), first_positions(1)]
    np.testing.assert_allclose(gathered("summaries/x"), expected, 1e-6)
    assert gathered("summaries/seed").tolist() == gathered("seed").tolist() == [3, 1]
    assert gathered("summaries/seed").dtype.kind == "i" and listed("state") == ["finished"] * 2
    assert files_in(f"output/{listed('folder')[0]}") == ONLY


@pytest.mark.parametrize("tiling", [{}, {"mode": "scola", "tile": 8, "buffer": 4}])
def test_a_single_run_stores_its_summary_after_a_stop(run, monkeypatch, tiling):
    words = *options({"tiling": tiling, "output": {"redshifts": [9, 0]}}), "--summary-only"
    with monkeypatch.context() as patch:
        patch.setattr("coca_mpi.output.stopping.seconds_in", lambda text: 0)
        assert run(*words, "--set", "checkpoint.wall_time=0:00:01")[0] == 75
    assert run(*words, "--resume")[0] == 0 and calls() == [1]
    with h5py.File("output/summary.hdf5") as file:
        np.testing.assert_allclose(file["summaries/x"], first_positions(1, tiling=tiling), 1e-6)
    assert files_in("output") == ONLY | {"power_001.txt"}
    assert run(*words, "--resume")[0] == 0 and calls() == []
    assert "--replace-summaries" in run(*words, "--resume", name="other")[2]
    code, _, error = run("--overwrite", "--set", "initial.seed=2", odd="1 / 0")
    assert code == 1 and "ZeroDivisionError" in error and "summary.hdf5" not in files_in("output")


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        ("os.chdir('..'); 1 / 0", "ZeroDivisionError: division by zero (line 11 of mine.py)"),
        ("sys.exit(0)", "SystemExit"),
        ("return [1.0]", "must return a dict of numeric arrays, not list"),
        ("found['x'] = ['a']", "'x' must be an array of numbers"),
        ("found['x'] = [[1], [1, 2]]", "unequal lengths"),
        ("found['a/b'] = 1", "without a slash"),
        ("found['x'] = found['x'][:2]", "has the shape (2, 3), where the other runs' have (3, 3)"),
        ("del found['x']", "has the names ['seed']"),
    ],
)
def test_a_faulty_summary_marks_its_run_alone_until_it_is_mended(run, simulated, odd, cause):
    code, _, error = run("--seeds", "2-4", odd=odd)  # the first run is the odd one
    assert code == 1 and "1 of 3 runs failed" in error and cause in listed("error")[0]
    assert listed("state") == ["failed", "finished", "finished"]
    np.testing.assert_equal(gathered("summaries/seed"), [np.nan, 3, 4])
    assert gathered("finished").tolist() == [False, True, True]

    code, printed, error = run("--seeds", "2-4", "--resume")
    assert code == 0 and calls() == [2] and simulated == [2, 3, 4]
    assert gathered("summaries/seed").tolist() == [2, 3, 4] and gathered("finished").all()
    assert "2 of the 3 summaries were made by a different version" in printed + error
    assert len(set(gathered("summarised_by"))) == 2


@given(st.lists(st.integers(0, 2), min_size=1, max_size=7), st.randoms())
def test_the_commonest_shape_stands_in_any_order_of_work(lengths, random):
    runs = random.sample(range(len(lengths)), len(lengths))
    odd = misfits({run: SummaryRecord("f.py:f 0", {"x": (lengths[run],)}) for run in runs})
    usual = max(lengths, key=lengths.count)
    assert odd.keys() == {run for run, length in enumerate(lengths) if length != usual}


@pytest.mark.parametrize(
    ("text", "location", "cause"),
    [
        ("", "mine.py", "FILE.py:FUNCTION"),
        ("", "yours.py:f", "cannot read yours.py"),
        ("def g(result): ...", "mine.py:f", "no function 'f', but it has g"),
        ("f = 3", "mine.py:f", "no function 'f'"),
        ("def f(): ...", "mine.py:f", "must take one argument"),
        ("def f(:", "mine.py:f", "SyntaxError"),
        ("import no_such_module", "mine.py:f", "No module named 'no_such_module' (line 1"),
        ("raise SystemExit", "mine.py:f", "SystemExit"),
    ],
)
def test_a_wrong_function_is_refused_before_anything_is_touched(cli, text, location, cause):
    Path("mine.py").write_text(text)
    for words in ([], ["--seeds", "1-2"], ["job", "--scheduler", "slurm"]):
        code, _, error = cli(*words, *options(SMALL), "--summary", location)
        assert code == 2 and cause in error and not Path("output").exists()
    assert "needs --summary" in cli("--summary-only")[2]


def test_parts_keep_only_their_summaries_and_another_function_must_replace_them(run, simulated):
    words = "--seeds", "1-3", "--summary-only", "--resume"
    assert run(*words, "--part", "0/2")[0] == 0 and calls() == [1, 3]
    assert run(*words, "--part", "1/2", odd="1 / 0")[0] == 1
    assert files_in("output/seed_0001") == ONLY
    assert "snapshot_000.hdf5" in files_in("output/seed_0002")
    assert run(*words)[0] == 0 and calls() == [2] and simulated == [1, 3, 2]
    before = gathered("summaries/x")
    assert files_in("output/seed_0002") == ONLY

    Path("output/seed_0001/summary.hdf5").write_bytes(b"cut short")
    assert run(*words)[0] == 0 and calls() == []
    code, _, error = run(*words, name="other")
    assert code == 2 and "holds summaries of mine.py:measure, not of mine.py:other" in error
    np.testing.assert_array_equal(gathered("summaries/x"), before)

    assert run(*words, "--replace-summaries", name="other")[0] == 0 and simulated[3:] == [1, 2, 3]
    np.testing.assert_array_equal(gathered("summaries/x"), before)
    assert all(origin.startswith(b"mine.py:other ") for origin in gathered("summarised_by"))
    assert run(*words, "--replace-summaries", name="other")[0] == 0 and calls() == []


def test_a_finished_suite_is_summarised_from_its_files(cli, run, simulated):
    assert cli(*options(SMALL), "--seeds", "1-2")[0] == 0
    power = gathered("power/P")
    Path("output/seed_0002/power_000.txt").unlink()
    assert run("--seeds", "1-2", "--resume")[0] == 0 and simulated == [1, 2]
    np.testing.assert_array_equal(gathered("power/P"), power)
    code, printed, error = cli(*options(SMALL), "--seeds", "1-3", "--resume")
    assert code == 0 and "1 runs have no summary" in printed + error
    np.testing.assert_equal(gathered("summaries/seed"), [1, 2, np.nan])


def test_jobs_with_other_seeds_add_to_the_suites_files(cli):
    assert cli(*options(SMALL), "--seeds", "5,2")[0] == 0
    power = np.loadtxt("output/seed_0005/power_000.txt", usecols=1)
    assert gathered("theta").shape == (2, 0) and listed("seed") == ["5", "2"]
    shutil.rmtree("output/seed_0005")

    writing = threading.Event()

    def another_job():
        with owning(Communicator(), Path("output"), ["suite.hdf5"]):
            writing.set()
            threading.Event().wait(0.3)

    other = threading.Thread(target=another_job)
    other.start()
    writing.wait()
    assert cli(*options(SMALL), "--seeds", "3")[0] == 0
    other.join()
    assert listed("seed") == ["2", "3", "5"] and gathered("finished").all()
    np.testing.assert_array_equal(gathered("power/P")[2, 0], power)

    changed = *options(SMALL), "--seeds", "4", "--set", "time.steps=3"
    assert cli(*changed, "--overwrite")[0] == 0 and listed("seed") == ["4"]


@pytest.mark.parametrize(
    ("words", "folder"),
    [
        ("--seeds 3 --set time.steps=3", "seed_0003"),
        ("--seeds 3-4 --set time.steps=3 --part 0/2", "seed_0003"),
        ("--parameters table.csv", "row_0001"),
    ],
)
def test_the_files_of_seeds_make_way_for_another_suite(cli, run, words, folder):
    Path("table.csv").write_text("seed\n3\n")
    assert cli(*options(SMALL), "--seeds", "1")[0] == 0
    before = Path("output/suite.hdf5").read_bytes()
    code, _, error = run("--seeds", "3", "--set", "time.steps=3")
    assert code == 2 and "time.steps was 2" in error
    assert cli(*options(SMALL), "--seeds", "1-2", "--set", "time.steps=3", "--resume")[0] == 2
    assert files_in("output") == {"seed_0001", "suite.csv", "suite.hdf5"}

    code, _, error = cli(*options(SMALL), *words.split())
    assert code == 0 and "earlier_1_suite.csv and earlier_1_suite.hdf5" in error
    assert Path("output/earlier_1_suite.hdf5").read_bytes() == before
    assert Path("output", folder, "run.json").exists()
    if "--part" in words:
        assert "suite.hdf5" not in files_in("output")
    else:
        assert listed("folder") == [folder] and gathered("finished").tolist() == [True]


def test_seeds_of_another_input_file_are_not_mixed_in(cli):
    k = np.geomspace(1e-4, 100, 20)
    for seed, slope in ((1, -2.0), (2, -1.5)):
        np.savetxt(f"power{seed}.txt", np.c_[k, k**slope])
        spectrum = f"--set=initial.power_spectrum=power{seed}.txt"
        words = "--seeds", seed, spectrum, "--set=cosmology.sigma_8=0.8"
        code, _, error = cli(*options(SMALL), *words)
        assert code == 0, error
    assert listed("seed") == ["2"] and "initial.power_spectrum was" in error


def test_seeds_leave_the_files_of_a_table_as_they_are(cli, run):
    Path("table.csv").write_text("seed\n3\n")
    assert cli(*options(SMALL), "--parameters", "table.csv")[0] == 0
    before = Path("output/suite.hdf5").read_bytes()
    for words in ([], ["--resume"], ["--overwrite"], ["--overwrite", "--part", "0/2"]):
        code, _, error = cli(*options(SMALL), "--seeds", "1", *words)
        assert code == 0 and "these seeds are not gathered" in error
        assert Path("output/seed_0001/run.json").exists()
    code, _, error = run("--seeds", "2")
    assert code == 2 and "which this suite lacks" in error
    assert Path("output/suite.hdf5").read_bytes() == before and listed("folder") == ["row_0001"]
    code, printed, _ = cli(*options(SMALL), "--seeds", "1", "--part", "1/2")
    assert code == 0 and "this has none" in printed


def test_more_seeds_do_not_repeat_how_a_table_was_read(cli):
    Path("sources.txt").write_text("0.01 1\n0.02 2\n0.03 1\n")
    lensing = {"lightcone": {"z_max": 0.03, "nside": 4}, "lensing": {"sources": "sources.txt"}}
    said = []
    for seeds in ("1", "2-4"):
        code, printed, _ = cli(*options(SMALL | lensing), "--seeds", seeds)
        assert code == 0
        said.append(printed.count("sources.txt has 3 rows"))
    assert said[0] == said[1] > 0
