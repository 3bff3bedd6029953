import csv
import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import ROOT, alone, command, options, read_particles, settings
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi import InputError
from coca_mpi.suites import runs as runs_module
from coca_mpi.suites import stored as stored_module
from coca_mpi.suites.table import read_parameters

SMALL = settings(8, time={"steps": 2})
KEYS = ["cosmology.omega_m", "cosmology.sigma_8"]


@pytest.fixture
def suite(cli, tmp_path):
    def run(text, *words):
        (tmp_path / "table.csv").write_text(text)
        return cli(*options(SMALL), "--parameters", "table.csv", *words)

    return run


def listed(folder):
    with open(folder / "output/suite.csv", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "content",
    [
        b"Omega_m,sigma_8\n0.3,0.8\n0.25,1\n",
        "Ωm,σ8,,\r\n0.3,0.8,,\r\n,,,\r\n0.25,1,,\r\n".encode("utf-8-sig"),
        b"sep=;\nOm;sigma8\n0,3;0,8\n0,25;1\n",
        b'"cosmology.omega_m","Sigma 8"\n"0,3","0,8"\n"0,25",1\n',
        "omega_m\tsigma_8\tname\n0.3\t0.8\tmy first\n0.25\t1\t\n".encode("utf-16"),
        b"# made today\n#Omega_m   sigma_8\n  0.3   0.8  # fiducial\n\n  0.25  1\n",
        b",Omega_m,sigma_8\n0,0.3,0.8\n1,0.25,1\n",
        b"omega_m sigma_8\n0,3 0,8\n0,25 1\n",
        b"$\\Omega_m$, $\\sigma_8$\r0.3, 0.8\r0.25, 1",
    ],
)
def test_a_table_reads_alike_however_it_was_saved(tmp_path, content):
    (tmp_path / "table").write_bytes(content)
    table = read_parameters(tmp_path / "table")
    assert (table.keys, table.rows) == (KEYS, [["0.3", "0.8"], ["0.25", "1"]])


@given(
    st.lists(st.tuples(*[st.floats(1e-9, 2e3)] * 2), min_size=1, max_size=5),
    st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    st.sampled_from(["", "a{}b\n", "# omega_m{}sigma_8\n"]),
)
def test_no_row_of_numbers_is_lost_or_changed(tmp_path_factory, rows, gap, top):
    path = tmp_path_factory.getbasetemp() / "numbers"
    path.write_text(top.format(gap) + "\n".join(gap.join(map(repr, row)) for row in rows))
    table = read_parameters(path, ["omega_m", "sigma_8"])
    assert [tuple(map(float, row)) for row in table.rows] == rows


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("0.3 0.8\n", (), "--columns"),
        ("hubbel,omega_m\n0.7,0.3\n", (), "hubbel"),
        ("h,n_s\n0.7,1\n", ("--columns", "n_s,h"), "takes the column 'h' for cosmology.n_s"),
        ("h,H\n0.7,0.7\n", (), "given twice"),
        ("h\n", (), "has no rows"),
        ("h,n_s\n0.7,1\n0.7,\n", (), "row 2 (line 3) has no value for cosmology.n_s"),
        ("0.3 0.8\n0.3 0.8 1\n", ("--columns", "om,sigma8"), "row 2 (line 2) has 3 values"),
        ('size,h\n"1,000",0.7\n', (), "row 1 (line 2): box.size must be"),
        ("Om,Ob\n0.3,0.05\n\n0.04,0.05\n", (), "row 2 (line 4): cosmology.omega_b"),
        ("w0,wa\n-1,0\n-0.5,0.5\n", (), "row 2 (line 3): cosmology.w0 + cosmology.wa"),
        ("particles,size\n8,16\n16384,9e4\n", (), "row 2 (line 3): this run needs about"),
        ("method,device,precision\ncoca,cuda,int16\n", (), "emulator."),
        ("seed\n4\n", ("--seeds", "1-2"), "--seeds cannot apply"),
        ("output.directory\nx\n", (), "the whole suite's"),
    ],
)
def test_a_fault_is_named_before_anything_runs(suite, tmp_path, text, words, message):
    code, _, error = suite(text, *words)
    assert code == 2 and message in error and not (tmp_path / "output").exists()


def test_each_row_is_the_run_of_its_parameters_and_all_are_gathered(suite, tmp_path):
    text = "Omega_m,Omega_b,w0,seed,particles\n0.103,0.066,-1,7,8\n0.5,0.03,-1.1,9,12\n"
    assert suite(text, "--set", "output.redshifts=1,0", "--set", "haloes.find=true")[0] == 0
    first, second = listed(tmp_path)
    assert (first["cosmology.omega_m"], second["cosmology.w0"], second["seed"]) == (
        "0.103",
        "-1.1",
        "9",
    )
    assert first["state"] == "finished" and "most small haloes" in first["warnings"]
    config = {**SMALL, "cosmology": {"omega_m": 0.103, "omega_b": 0.066}, "initial": {"seed": 7}}
    found = read_particles(tmp_path / "output" / first["folder"], "snapshot_001")
    np.testing.assert_allclose(found["Velocities"], alone(config).velocities, atol=0.01)
    with h5py.File(tmp_path / "output/suite.hdf5") as file:
        np.testing.assert_array_equal(file["theta"], [[0.103, 0.066, -1, 8], [0.5, 0.03, -1.1, 12]])
        assert list(file["seed"]) == [7, 9] and file["redshifts"][1].tolist() == [1, 0]
        power = np.loadtxt(tmp_path / "output/row_0001/power_001.txt", usecols=1)
        np.testing.assert_array_equal(file["power/P"][0, 1], [*power, np.nan, np.nan])
        assert file["mass_function/dn_dlnM"].shape[:2] == (2, 2)


def test_a_failed_run_ends_no_other_and_resuming_repeats_only_it(suite, tmp_path, monkeypatch):
    text, true_run, begun = "h\n0.6\n0.7\n0.8\n", runs_module.run, []

    def run(comm, config, **keywords):
        begun.append(config.cosmology.h)
        if begun == [0.6, 0.7]:
            raise InputError('=HYPERLINK("x")\n')
        return true_run(comm, config, **keywords)

    monkeypatch.setattr(runs_module, "run", run)
    code, _, error = suite(text)
    assert code == 1 and "1 of 3 runs failed" in error and "row 2" in error
    assert [row["state"] for row in listed(tmp_path)] == ["finished", "failed", "finished"]
    assert listed(tmp_path)[1]["error"] == '\'=HYPERLINK("x")'
    with h5py.File(tmp_path / "output/suite.hdf5") as file:
        assert list(file["finished"]) == list(~np.isnan(file["power/P"][:, 0, 0])) == [1, 0, 1]
    assert "pass --resume" in suite(text)[2]
    assert "row 3 (line 4): cannot go on" in suite(text.replace("0.8", "0.9"), "--resume")[2]
    assert suite(text, "--resume")[0] == 0 and begun == [0.6, 0.7, 0.8, 0.7]
    assert {row["state"] for row in listed(tmp_path)} == {"finished"}


def test_a_suite_never_replaces_its_own_table(cli, tmp_path):
    (tmp_path / "suite.csv").write_text("h\n0.7\n")
    code, _, error = cli("--parameters", "suite.csv", "--set", "output.directory=.", "--overwrite")
    assert code == 2 and "would remove or replace" in error


def test_massless_rows_share_camb_with_massive_ones(suite, tmp_path):
    pytest.importorskip("camb")
    assert suite("Mnu [eV],A_s\n0,2e-9\n0.3,2e-9\n")[0] == 0
    with h5py.File(tmp_path / "output/suite.hdf5") as file:
        ratios = file["power/P_total"][:, 0, -1] / file["power/P"][:, 0, -1]
        assert ratios[0] == 1 and 0.95 < ratios[1] < 0.97
        assert 0.9 < file["sigma_8"][1] / file["sigma_8"][0] < 0.95


def test_parts_and_groups_make_each_run_once(cli, tmp_path):
    (tmp_path / "table.txt").write_text("0.3 0.7\n0.2 0.9\n")
    words = *options(SMALL), "--parameters", "table.txt", "--columns", "Omega_m,sigma8"
    assert cli(*words, "--seeds", "3-5", "--part", "1/4")[0] == 0
    assert not (tmp_path / "output/suite.csv").exists()
    command(*words, "--seeds", "3-5", "--resume", "--groups", 2, ranks=3, cwd=tmp_path)
    reports = [
        json.loads((tmp_path / "output" / row["folder"] / "run.json").read_text())
        for row in listed(tmp_path)
    ]
    assert [report["ranks"] for report in reports] == [2, 1, 1, 2, 1, 1]
    assert [report["config"]["initial"]["seed"] for report in reports] == [3, 4, 5] * 2
    assert [report["sigma_8"] for report in reports] == pytest.approx([0.7] * 3 + [0.9] * 3)


SEEDS = "seed\n" + "\n".join("123456")


def gathered():
    with h5py.File("output/suite.hdf5") as file:
        names = []
        file.visit(names.append)
        kept = (name for name in names if name.startswith(("fin", "sig", "power/", "multipoles/")))
        return {name: file[name][:] for name in kept}


def remove(pattern):
    for path in Path("output").glob(pattern):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.mark.parametrize("lost", ["row_000[12]/*.txt", "row_0003/multi*", "row_*"])
@pytest.mark.parametrize("file_too", [False, True])
def test_lost_summaries_are_kept_or_made_again(suite, lost, file_too):
    words = "--set", "output.redshift_space=true", "--resume"
    assert suite(SEEDS, *words)[0] == 0
    before = gathered()
    remove(lost)
    if file_too:
        Path("output/suite.hdf5").write_bytes(b"cut short")
    assert suite(SEEDS, *words)[0] == 0
    np.testing.assert_equal(gathered(), before)
    assert before["finished"].all() and np.isfinite(before["multipoles/P2"]).all()


def test_a_suite_whose_folders_are_gone_keeps_its_summaries(suite, tmp_path, monkeypatch):
    assert suite(SEEDS, "--set", "haloes.find=true")[0] == 0
    before, rows = gathered(), listed(tmp_path)
    remove("row_*")
    for text, words, cause in [
        ("omega_m\n0.4\n", (), "row_0002, which this suite lacks"),
        (SEEDS.replace("5", "9"), (), "in row 5, initial.seed was 5 and is now 9"),
        (SEEDS.replace("\n", ",0.7\n").replace("d,0.7", "d,h") + ",0.7", (), "cosmology.h was"),
        (SEEDS, ("--set", "time.steps=3", "--part", "1/2"), "time.steps was 2"),
    ]:
        code, _, error = suite(text, "--set", "haloes.find=true", "--resume", *words)
        assert code == 2 and cause in error
    monkeypatch.setattr("coca_mpi.output.stopping.seconds_in", lambda text: 0)
    words = "--set", "haloes.find=true", "--set", "checkpoint.wall_time=00:00:01", "--resume"
    assert suite(SEEDS, *words)[0] == 75
    np.testing.assert_equal(gathered(), before)
    assert listed(tmp_path) == rows


@pytest.mark.parametrize("parts", [[()], [("--part", "0/2"), ("--part", "1/2")]])
def test_a_stopped_overwrite_resumes_and_leaves_nothing_stale(suite, monkeypatch, parts):
    assert suite(SEEDS)[0] == 0
    Path("output/row_0006/notes").write_text("mine")
    new = "seed\n1\n2\n3\n4", "--set", "time.steps=3"
    with monkeypatch.context() as patch:
        patch.setattr("coca_mpi.output.stopping.seconds_in", lambda text: 0)
        for part in parts:
            assert (
                suite(*new, *part, "--overwrite", "--set", "checkpoint.wall_time=0:00:01")[0] == 75
            )
    assert suite(*new, "--resume")[0] == 0
    reports = [json.loads(path.read_text()) for path in Path("output").rglob("run.json")]
    assert [report["config"]["time"]["steps"] for report in reports] == [3] * 4
    assert list(Path("output").glob("row_000[56]/**/*")) == [Path("output/row_0006/notes")]
    assert list(gathered()["finished"]) == [True] * 4 and not Path("output/row_0005").exists()


def test_a_part_goes_on_if_another_removes_the_old_summaries_under_it(suite, monkeypatch):
    assert suite(SEEDS)[0] == 0
    opened = stored_module.open_hdf5
    monkeypatch.setattr(stored_module, "open_hdf5", lambda path: path.unlink() or opened(path))
    assert suite(SEEDS, "--part", "0/2", "--overwrite", "--set", "time.steps=3")[0] == 0


def test_other_columns_are_carried_as_labels(suite, tmp_path):
    text = "h,weight,a/b,code\n0.6,2,=1+1,007\n0.7,-0.5,x y,8\n"
    assert suite(text, "--other-columns", "keep", "--seeds", "1-2")[0] == 0
    assert [row["labels.a/b"] for row in listed(tmp_path)] == ["'=1+1", "'=1+1", "x y", "x y"]
    with h5py.File("output/suite.hdf5") as file:
        assert list(file["labels/weight"]) == [2, 2, -0.5, -0.5] and file["theta"].shape == (4, 1)
        assert list(file["labels/code"].asstr()) == ["007", "007", "8", "8"]
        assert file["labels/a%2Fb"].asstr()[0] == "=1+1"


def test_quijotes_config_gives_each_row_its_own_seed(cli, tmp_path):
    rows = [[0.17, 0.066, 0.77, 0.88, 0.66], [0.2, 0.05, 0.6, 1, 0.8], [0.3, 0.04, 0.7, 1.1, 0.9]]
    titles = "".join(f"{title:25}" for title in ("#Omega_m", "Omega_b", "h", "n_s")) + "sigma_8"
    np.savetxt("table.txt", rows, header=titles, comments="")  # in the published table's form
    small = options(SMALL | {"initial": {"power_spectrum": "eisenstein-hu"}})
    words = str(ROOT / "configs/quijote_latin_hypercube.toml"), "--parameters", "table.txt", *small
    assert cli(*words)[0] == cli(*words, "--resume")[0] == 0
    assert [row["seed"] for row in listed(tmp_path)] == ["0", "1", "2"]
    with h5py.File("output/suite.hdf5") as file:
        np.testing.assert_array_equal(file["theta"], rows)


@pytest.mark.parametrize(
    ("initial", "words", "cause"),
    [
        ({"generator": "n-genic", "seed": 2**31}, [], "under 2^31, not 2147483648"),
        ({"generator": "n-genic"}, ["--seeds", f"{2**31 + 5},1"], "under 2^31, not 2147483653"),
        ({"generator": "n-genic", "seed": 2**31 - 1, "seed_step": 1}, [], "row 2 (line 3)"),
        ({"seed": 2**63 - 1, "seed_step": 2}, [], "under 2^63, not 9223372036854775809"),
    ],
)
def test_a_seed_that_the_generator_cannot_take_is_refused(suite, tmp_path, initial, words, cause):
    code, _, text = suite("h\n0.6\n0.7\n", *options({"initial": initial}), *words)
    assert code == 2 and cause in text and not list(tmp_path.glob("output/row*"))


def test_a_suite_keeps_the_galaxy_model_as_it_was_run(suite, monkeypatch):
    table = "log_m_min,log_m0,log_m1\n13.3,13.3,14.0\n13.6,13.6,14.3\n"
    words = options(
        {
            "box": {"particles": 16, "size": 32.0},
            "time": {"steps": 5},
            "haloes": {"find": True, "min_particles": 10},
            "galaxies": {"number_density": 3e-4, "mass": "fof", "seed": 2**62 + 1},
            "lightcone": {"z_max": 0.01, "haloes": True, "particles": False},
        }
    )

    def models(expected_code, *more):
        code, _, error = suite(table, *words, *more)
        assert code == expected_code, error
        with h5py.File("output/suite.hdf5") as file:
            groups = "galaxies", "cone_galaxies"
            return {f"{g}/{key}": file[g][key][:] for g in groups for key in file[g]}

    first = models(0)
    reported = json.loads(Path("output/row_0002/run.json").read_text())["galaxies"]
    masses = first["galaxies/log_m_min"]
    assert masses.shape == (2, 1) and masses[1, 0] == reported["boxes"][0]["log_m_min"]
    assert masses[0] == pytest.approx(masses[1]) and abs(masses[1, 0] - 13.6) > 0.01
    assert first["cone_galaxies/log_m1"][1] == reported["cone"]["log_m1"]
    assert (first["galaxies/seed"][0, 0], first["galaxies/mass"][0, 0]) == (2**62 + 1, b"fof")

    def fail(*arguments, **keywords):
        raise InputError("this run cannot be made again")

    monkeypatch.setattr(runs_module, "run", fail)
    monkeypatch.setattr(runs_module, "run_from", fail)
    shutil.rmtree("output/row_0001")
    np.testing.assert_equal(models(1, "--resume"), first)

    path = Path("output/row_0002/run.json")  # as a release wrote it, without the model
    report = json.loads(path.read_text())
    del report["galaxies"]
    path.write_text(json.dumps(report))
    np.testing.assert_equal(models(1, "--resume")["galaxies/log_m_min"], [masses[0], [np.nan]])


def test_a_suite_gathers_every_tomographic_bin_of_a_file_with_a_latin_1_name(suite):
    name = os.fsdecode(b"caf\xe9.txt")
    rows = "0.002 0 0\n0.004 1 0\n0.006 1 1\n0.008 0 1\n0.009 0 0\n"
    Path(name).write_text(f"# Z_MID BIN1 BIN2\n{rows}")
    cone = {"z_max": 0.01, "shells": 2, "nside": 4, "particles": False}
    words = [*options({"lightcone": cone}), "--set", f"lensing.sources={name}"]
    words += ["--other-columns", "keep", "--columns", f"sigma_8,.,{name}"]
    for more in ([], ["--resume"]):
        code, _, error = suite("0.7,1,2\n0.8,3,4\n", *words, *more)
        assert code == 0, error
        with h5py.File("output/suite.hdf5") as file:
            assert file["lensing/C_l"].shape[:2] == (2, 2)
            assert np.all(file["lensing/C_l"][:] > 0)
            assert sorted(data[1] for data in file["labels"].values()) == [3, 4]
        remove("row_0001/*.txt")


def test_a_suite_resumes_with_a_column_of_paths_that_are_not_utf_8(cli):
    folder = Path(os.fsdecode(b"caf\xe9"))
    folder.mkdir()
    np.save(folder / "noise.npy", np.random.default_rng(0).normal(size=(8, 8, 8)))
    (folder / "table.csv").write_text("initial.white_noise\nnoise.npy\n")
    words = *options(SMALL), "--parameters", folder / "table.csv"
    assert cli(*words)[0] == 0
    shutil.rmtree("output/row_0001")
    code, _, error = cli(*words, "--resume")
    assert code == 0, error
    assert listed(Path())[0]["initial.white_noise"].endswith(r"caf\udce9/noise.npy")
