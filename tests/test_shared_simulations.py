"""Rows of a suite that share a simulation, and `galaxies` and `lensing` on a whole suite."""

import csv
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import assert_same_results, options, settings, stored_numbers

import coca_mpi
from coca_mpi.output.clock import Clock
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.sharing import run_from
from coca_mpi.suites import runs as runs_module
from coca_mpi.suites.suite import load_suite

MOCK = settings(
    10,
    time={"steps": 2},
    haloes={"find": True, "linking_length": 0.5, "min_particles": 3},
    lightcone={"z_max": 0.01, "haloes": True, "shells": 2, "nside": 2},
    galaxies={"log_m_min": 12.5, "log_m0": 12.5, "log_m1": 14.5, "mass": "fof"},
    survey={"randoms": 1},
    lensing={"sources": [0.008, 0.01]},
    output={"pictures": False},
)
ROWS = [
    {"galaxies.log_m_min": 12.5, "survey.randoms": 1, "lensing.sources": [0.008, 0.01]},
    {"galaxies.log_m_min": 12.8, "survey.randoms": 2, "lensing.sources": [0.005, 0.007, 0.009]},
    {"galaxies.log_m_min": 12.6, "survey.randoms": 1, "lensing.sources": [0.009]},
]
SUITE = *options(MOCK), "--parameters", "table.csv"
# Without the cone's haloes and the survey, which take most of the time.
LIGHT = MOCK | {
    "lightcone": MOCK["lightcone"] | {"haloes": False, "particles": False},
    "survey": {},
}
LIGHT_SUITE = *options(LIGHT), "--parameters", "table.csv"


@pytest.fixture(autouse=True)
def no_picture_of_the_sky(monkeypatch):
    monkeypatch.setattr("coca_mpi.output.shells.ShellSink.draw", lambda self: None)


def write_table(rows):
    with open("table.csv", "w", newline="") as file:
        table = csv.DictWriter(file, list(rows[0]))
        table.writeheader()
        table.writerows(rows)


def succeed(cli, *words):
    code, printed, error = cli(*words)
    assert code == 0, error
    return printed + error


def gathered(folder, name):
    with h5py.File(Path(folder, "suite.hdf5")) as file:
        return file[name][...]


@pytest.fixture
def simulated(monkeypatch):
    """The folders of the runs that suites begin to simulate."""
    names = []
    true_run = runs_module.run

    def counted(comm, config, **keywords):
        names.append(Path(config.output.directory).name)
        return true_run(comm, config, **keywords)

    monkeypatch.setattr(runs_module, "run", counted)
    return names


@pytest.mark.parametrize("tiling", [{}, {"mode": "scola", "tile": 10, "buffer": 4}])
def test_each_row_of_a_shared_simulation_is_its_own_run(cli, simulated, monkeypatch, tiling):
    write_table(ROWS)
    more = options({"tiling": tiling})
    if tiling:
        monkeypatch.setattr(os, "link", lambda *paths: os.stat("no hard links here"))
    assert "3 runs to do from 1 simulations" in succeed(cli, *SUITE, *more)
    assert simulated == ["row_0001"]
    for number, row in enumerate(ROWS[1 : 2 if tiling else 3], 2):
        keys = [f"--set={key}={value}" for key, value in row.items()]
        succeed(cli, *options(MOCK), *more, *keys, "--set=output.directory=own", "--overwrite")
        assert_same_results(Path(f"output/row_000{number}"), Path("own"))
    assert len(set(gathered("output", "galaxy_multipoles/P0")[:, 0, 0])) == 3
    cross = gathered("output", "lensing/cross")
    assert cross.shape[:3] == (3, 3, 3) and np.isnan(cross[0, 2]).all()
    np.testing.assert_array_equal(cross[1], coca_mpi.load("output/row_0002").lensing_cross.c_ell)
    diagonal = np.einsum("rssl->rsl", cross)
    np.testing.assert_allclose(diagonal, gathered("output", "lensing/C_l"), 1e-7)

    shutil.rmtree("output/row_0001")
    loaded = coca_mpi.load("output/row_0003")
    assert len(loaded.survey) and len(loaded.haloes) and len(loaded.shells[0].delta) == 48
    assert loaded.report["simulated_in"] == "row_0001"
    succeed(cli, *SUITE, *more, "--resume")
    assert simulated == ["row_0001"] and Path("output/row_0001/survey.fits").exists()


def test_only_rows_with_the_same_haloes_and_cone_share(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def simulations(rows, *overrides, seeds=None):
        write_table(rows)
        return load_suite(MOCK, overrides, Path("table.csv"), None, seeds).simulations()

    masses = [{"galaxies.mass": mass} for mass in ("vir", "200m", "vir")]
    assert simulations(masses) == [[0, 2], [1]]
    assert simulations(masses, "haloes.overdensities=vir,200m") == [[0, 1, 2]]
    assert simulations(ROWS, seeds=[1, 2]) == [[0, 2, 4], [1, 3, 5]]
    assert simulations(ROWS, "initial.seed_step=1") == [[0], [1], [2]]
    for key, values in [("survey.footprint", "aba"), ("lightcone.z_max", (0.01, 0.02, 0.01))]:
        rows = [row | {key: value} for row, value in zip(ROWS, values, strict=True)]
        assert simulations(rows) == [[0, 2], [1]]


def test_a_simulation_from_another_input_file_is_not_shared(cli):
    def write_noise(seed):
        np.save("noise.npy", np.random.default_rng(seed).normal(size=(10, 10, 10)))

    words = *LIGHT_SUITE, "--set", "initial.white_noise=noise.npy"
    write_table([{"galaxies.alpha": 1}])
    write_noise(1)
    succeed(cli, *words)
    write_table([{"galaxies.alpha": 1}, {"galaxies.alpha": 2}])
    config = load_suite(LIGHT, words[-1:], Path("table.csv"), None, None).run_config(1)
    arguments = Communicator(), config, Path("output/row_0001"), False, False, False, Clock()
    write_noise(2)
    assert run_from(*arguments) is None and not Path("output/row_0002").exists()
    write_noise(1)
    assert run_from(*arguments)["simulated_in"] == "row_0001"


def test_parts_take_whole_simulations_and_keep_only_summaries(cli, simulated, monkeypatch):
    Path("mine.py").write_text(
        "def f(result):\n    return {'n': len(result.galaxies), 'x': result.positions[0]}"
    )
    write_table([{"galaxies.log_m_min": row["galaxies.log_m_min"]} for row in ROWS])
    words = *LIGHT_SUITE, "--seeds", "1-2", "--summary", "mine.py:f", "--summary-only", "--resume"
    words += "--set", "output.particles=false"
    succeed(cli, *words, "--part", "1/2")
    assert {path.name[-1] for path in Path("output").iterdir()} == {"2"}

    true_run_from = runs_module.run_from
    with monkeypatch.context() as patch:

        def then_stop(*arguments):
            patch.setattr("coca_mpi.output.stopping.Deadline.reason", lambda *_, **__: "on request")
            return true_run_from(*arguments)

        patch.setattr(runs_module, "run_from", then_stop)
        assert cli(*words)[0] == 75
    succeed(cli, *words)
    assert simulated == ["row_0001_seed_0002", "row_0001_seed_0001"]
    counts = gathered("output", "summaries/n").reshape(3, 2)
    assert np.all(counts[0] > counts[2]) and np.all(counts[2] > counts[1])
    assert len(np.unique(gathered("output", "summaries/x"), axis=0)) == 2
    kept = {path.name for path in Path("output").glob("*/*") if path.suffix != ".txt"}
    assert kept == {"run.json", "summary.hdf5", "lensing_cross.hdf5"}


def test_tracers_are_gathered_by_name_and_outlive_their_folders(cli, simulated):
    tracers = {"tracers.lrg": MOCK["galaxies"], "tracers.low": {"log_m_min": 12.3, "mass": "fof"}}
    config = {name: keys for name, keys in MOCK.items() if name != "galaxies"} | tracers
    write_table([{"tracers.lrg.log_m_min": mass} for mass in (12.6, 12.9)])
    words = *options(config), "--parameters", "table.csv"
    succeed(cli, *words)
    succeed(cli, *options(config), "--set=tracers.lrg.log_m_min=12.9", "--set=output.directory=own")
    assert_same_results(Path("output/row_0002"), Path("own"))
    before = stored_numbers(Path("output/suite.hdf5"))
    assert before["galaxies_lrg/log_m_min"].tolist() == before["theta"].tolist() == [[12.6], [12.9]]
    assert before["cone_galaxies_low/log_m_min"].tolist() == [12.3, 12.3]
    own = np.loadtxt("own/galaxy_multipoles_low_000.txt", usecols=1)
    np.testing.assert_array_equal(before["galaxy_multipoles_low/P0"][1, 0], own)
    box = coca_mpi.load("own").snapshots[0]
    for name, sample in (
        ("halo_multipoles", box.haloes),
        ("galaxy_multipoles_low", box.tracers["low"]),
    ):
        assert before[f"{name}/count"][1, 0] == len(sample)
        assert before[f"{name}/shot_noise"][1, 0] == MOCK["box"]["size"] ** 3 / len(sample)

    for path in Path("output/row_0002").glob("*"):
        if path.name != "run.json":
            path.unlink()
    succeed(cli, *words, "--resume")
    np.testing.assert_equal(stored_numbers(Path("output/suite.hdf5")), before)
    assert simulated == ["row_0001"]
    write_table([{"tracers.lrg.log_m_min": mass} for mass in (12.6, 13.0)])
    assert "tracers.lrg.log_m_min was 12.9" in cli(*words, "--resume")[2]


@pytest.fixture
def finished(cli):
    """Three runs in "output", of which the last has been deleted."""
    rows = [{"seed": n, "galaxies.log_m_min": 12.4 + n / 10, "kind": f"a/{n}"} for n in (1, 2, 3)]
    write_table(rows)
    succeed(cli, *LIGHT_SUITE, "--other-columns", "keep")
    shutil.rmtree("output/row_0003")


@pytest.mark.parametrize(
    ("command", "key", "dataset", "table"),
    [
        (
            "galaxies",
            "galaxies.log_m_min=12.3",
            "galaxy_multipoles/P0",
            "galaxy_multipoles_000.txt",
        ),
        ("lensing", "lensing.sources=0.006,0.009", "lensing/C_l", "lensing_000.txt"),
    ],
)
def test_a_command_on_a_suite_is_that_on_each_run(cli, finished, command, key, dataset, table):
    printed = succeed(cli, command, "output", "--set", key, "--output", "made")
    succeed(cli, command, "output/row_0002", "--set", key, "--output", "one")
    for path in Path("one").iterdir():
        np.testing.assert_equal(
            stored_numbers("made/row_0002" / Path(path.name)), stored_numbers(path)
        )
    values = gathered("made", dataset)
    np.testing.assert_array_equal(values[1, 0], np.loadtxt(f"one/{table}", usecols=1))
    assert np.isnan(values[2]).all() and "1 of 3 runs are unfinished or deleted" in printed
    assert gathered("made", "finished").tolist() == [True, True, False]
    for name in ("seed", "row", "labels/kind"):
        np.testing.assert_array_equal(gathered("made", name), gathered("output", name))
    masses = [12.3, 12.3] if command == "galaxies" else [12.5, 12.6]
    assert gathered("made", "theta")[:2, 0] == pytest.approx(masses)
    assert ("now has one value" in printed) == (command == "galaxies")


def test_a_command_on_a_suite_is_refused_before_it_changes_anything(cli, finished):
    succeed(cli, "galaxies", "output", "--output", "made")
    Path("made/row_0001/notes").write_text("mine")
    shutil.copytree("output/row_0002", "held/row_0002")

    def files():
        return {path: path.stat().st_mtime_ns for path in Path().glob("[mho]*/**/*.*")}

    before = files()
    for words, cause in [
        ("galaxies output --output made", "pass --overwrite"),
        ("galaxies output --output output --overwrite", "written by the command `run`"),
        ("galaxies output --output held --overwrite", "holds a run"),
        ("lensing output --output made --overwrite", "written by the command `galaxies`"),
        ("galaxies made --output again", "and no runs"),
        ("galaxies output --output made --overwrite --set galaxies.mass=vir", "row_0001: "),
        ("lensing output --output again --set box.size=30", "box.size"),
        ("lensing output --output again --groups 2", "needs as many ranks"),
        ("--seeds 1 --set output.directory=made --resume", "what the command `galaxies` made"),
    ]:
        code, _, error = cli(*words.split())
        assert code == 2 and cause in error, words
    assert files() == before and not Path("again").exists()

    shutil.rmtree("output/row_0002")
    Path("output/suite.hdf5").unlink()  # as in the folder of an earlier release's --seeds
    succeed(cli, "galaxies", "output", "--output", "made", "--overwrite")
    assert gathered("made", "seed").tolist() == [1] and not Path("made/row_0002").exists()
    assert Path("made/row_0001/notes").exists()
