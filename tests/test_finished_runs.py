"""Commands on a finished run need only its folder, and neither mix runs nor leave stale files."""

import json
import os
import shutil
import warnings
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from helpers import ROOT, alone, command, settings
from hypothesis import given
from hypothesis import settings as budget
from hypothesis import strategies as st
from test_deleting import contents, killed

from coca_mpi.config.schema import load_config
from coca_mpi.initial.linear_theory import spectrum_of
from coca_mpi.io.groups import StoredCatalogue
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.output.finished import FinishedRun, keep_inputs
from coca_mpi.output.lensing import Lens
from coca_mpi.output.record import RunRecord
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_file import read_footprint, write_footprint
from coca_mpi.sky.inputs import SkyInputs

POWER = np.loadtxt(ROOT / "configs/tutorial_power.txt")
LONGITUDE, LATITUDE = healpy.pix2ang(16, np.arange(3072), lonlat=True)
PATCH = np.where((LONGITUDE < 70) & (abs(LATITUDE) < 35), 0.5 + LONGITUDE / 200, 0)
LENS = ["lensing", "run", "--sources", "0.02"]


def write_inputs(folder):
    folder.mkdir()
    np.savetxt(folder / "pk.txt", POWER)
    healpy.write_map(folder / "patch.fits", PATCH, coord="G", dtype=np.float32)
    (folder / "nz.txt").write_text("0.005 1e-3\n0.025 2e-3")


def config_of(inputs, directory, seed=1):
    return settings(
        12,
        time={"steps": 4},
        initial={"seed": seed, "power_spectrum": str(inputs / "pk.txt")},
        haloes={"find": True, "linking_length": 0.4, "min_particles": 4},
        lightcone={"z_max": 0.03, "haloes": True, "particles": False, "shells": 2, "nside": 8},
        galaxies={"mass": "fof", "log_m_min": 12.8, "log_m1": 14},
        survey={"footprint": str(inputs / "patch.fits"), "n_of_z": str(inputs / "nz.txt")},
        lensing={"sources": [0.02]},
        output={"directory": str(directory), "pictures": False},
    )


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The seeds 1 and 2. Their input files are gone, and had a $ in their path."""
    top = tmp_path_factory.mktemp("runs")
    write_inputs(top / "$inputs")
    for seed in (1, 2):
        alone(config_of(top / "$$inputs", top / str(seed), seed), write=True)
    shutil.rmtree(top / "$inputs")
    return top


@pytest.fixture
def run(cli, runs):
    return Path(shutil.copytree(runs / "1", "run"))


@pytest.fixture
def inputs(runs):
    """The runs' input files, put back."""
    write_inputs(runs / "$inputs")
    yield runs / "$inputs"
    shutil.rmtree(runs / "$inputs")


def names(folder):
    return sorted(os.listdir(folder))


def assert_same_maps(folder, run):
    for name in ("kappa_000.fits", "shear_000.fits"):
        assert fits.getdata(Path(folder, name)).tobytes() == fits.getdata(run / name).tobytes()
    tables = (np.loadtxt(Path(each, "lensing_000.txt")) for each in (folder, run))
    np.testing.assert_array_equal(*tables)


def assert_same_survey(folder, run):
    for name in ("survey.fits", "randoms.fits"):
        found, right = fits.getdata(Path(folder, name)), fits.getdata(run / name)
        assert len(right) > 20
        for column in ("RA", "DEC", "Z", "NZ", "COMP"):
            np.testing.assert_allclose(found[column], right[column], 1e-6)


def as_before_masks_and_inputs(run):
    """Takes out what runs have not always stored."""
    for path in run.glob("run_*"):
        path.unlink()
    for path in run.glob("shell_*"):
        with fits.open(path, mode="update") as file:
            del file["MASK"]


def test_a_shell_carries_its_own_mask(cli, run):
    for name in ("lightcone_haloes.0.hdf5", "run_footprint.fits"):
        (run / name).unlink()
    assert cli(*LENS, "--output=maps")[0] == 0
    assert_same_maps("maps", run)
    assert 0.05 < fits.getheader("maps/kappa_000.fits", 1)["FSKY"] < 0.4
    with fits.open(run / "shell_001.fits") as file:
        mask = healpy.read_map(file["MASK"], partial=True)
    assert np.all(healpy.ud_grade(mask, 16)[PATCH > 0] == 1) and np.mean(mask == 1) < 0.4


def test_shells_with_no_mask_take_it_from_the_haloes_or_the_footprint(cli, run, inputs):
    as_before_masks_and_inputs(run)
    (inputs / "patch.fits").rename("patch.fits")
    assert cli(*LENS, "--output=by_haloes")[0] == 0
    (run / "lightcone_haloes.0.hdf5").unlink()
    healpy.write_map(inputs / "patch.fits", PATCH[::-1], coord="G", dtype=np.float32)
    code, _, error = cli(*LENS, "--output=refused")
    assert code == 2 and "put back" in error and not Path("refused").exists()
    shutil.copy("patch.fits", inputs)
    assert cli(*LENS, "--output=by_footprint")[0] == 0
    assert_same_maps("by_haloes", run)
    assert_same_maps("by_footprint", run)


def test_a_shell_opens_in_astropy_with_no_warning(run):
    with warnings.catch_warnings(action="error"):
        assert Table.read(run / "shell_000.fits", 1).meta["MASSUNIT"] == "1e10 Msun/h"


def test_the_folder_holds_the_spectrum_the_footprint_and_n_of_z(cli, run):
    assert cli(*LENS, "--output=again")[0] == cli("galaxies", "run", "--output=again")[0] == 0
    assert_same_maps("again", run)
    assert_same_survey("again", run)


def test_edited_inputs_count_only_when_they_are_named_again(cli, run, inputs):
    np.savetxt(inputs / "pk.txt", POWER * [1, 1.1])
    (inputs / "nz.txt").write_text("0.005 1e-4\n0.025 1e-4")
    assert cli(*LENS, "--output=again")[0] == cli("galaxies", "run", "--output=again")[0] == 0
    assert_same_maps("again", run)
    assert_same_survey("again", run)
    assert cli("galaxies", "run", "--output=thin", f"--set=survey.n_of_z={inputs}/nz.txt")[0] == 0
    assert fits.getdata("thin/randoms.fits")["NZ"].max() == pytest.approx(1e-4)


def test_a_folder_with_no_copies_reads_its_inputs_and_notices_a_change(cli, run, inputs):
    as_before_masks_and_inputs(run)
    code, _, warned = cli("galaxies", "run", "--output=again")
    assert code == 0 and "as it is now" not in warned
    assert_same_survey("again", run)
    (inputs / "nz.txt").write_text("0.005 1e-4\n0.025 1e-4")
    assert "survey.n_of_z does not read as it did" in cli("galaxies", "run", "--output=thin")[2]
    np.savetxt(inputs / "pk.txt", POWER * [1, 1.1])
    code, _, error = cli(*LENS, "--output=maps")
    assert code == 2 and "pk.txt has changed" in error


def test_a_stored_spectrum_keeps_its_neutrinos(tmp_path):
    pytest.importorskip("camb")
    config = load_config(settings(cosmology={"m_nu": 0.3}, output={"directory": str(tmp_path)}))
    record = RunRecord(config, {})
    right = spectrum_of(config)
    keep_inputs(record, right, SkyInputs())
    found = FinishedRun(tmp_path, record.card["config"], {}).spectrum(config)
    k = np.geomspace(1e-5, 100, 50)
    np.testing.assert_array_equal(found(k), right(k))
    np.testing.assert_array_equal(found.neutrinos.growth(k, 0.5), right.neutrinos.growth(k, 0.5))
    assert found.matter_sigma_8 == right.matter_sigma_8 < found.sigma_8


@budget(max_examples=15)
@given(st.integers(0, 14), st.sampled_from("CGE"), st.integers(0, 99))
def test_a_stored_footprint_reads_back_the_same(runs, order, system, seed):
    rng = np.random.default_rng(seed)
    pixels = np.unique(rng.integers(0, 12 << 2 * order, 30))
    completeness = rng.uniform(0.01, 1, len(pixels)).astype(np.float32)
    frame = np.array(healpy.Rotator(coord=["C", system]).mat)
    path = runs / f"{order}_{system}_{seed}.fits"
    write_footprint(path, Footprint(1 << order, pixels, completeness, frame), {})
    found = read_footprint(str(path))
    assert found.nside == 1 << order and np.array_equal(found.frame, frame)
    assert np.array_equal(found.pixels, pixels) and np.array_equal(found.completeness, completeness)


@pytest.mark.parametrize("finishes", [True, False])
@pytest.mark.parametrize(
    ("words", "reader", "written"),
    [
        ([*LENS, "0.03"], (Lens, "maps"), ["kappa_000.fits", "lensing_000.txt", "shear_000.fits"]),
        (
            ["galaxies", "run"],
            (StoredCatalogue, "read"),
            ["galaxies_000.hdf5", "galaxy_multipoles_000.txt"],
        ),
        (["haloes", "run/snapshot_000.hdf5"], (StoredSnapshot, "read"), []),
    ],
    ids=["lensing", "galaxies", "haloes"],
)
def test_a_reader_is_refused_once_its_run_is_replaced(
    cli, runs, run, monkeypatch, words, reader, written, finishes
):
    read = getattr(*reader)
    Path("new").mkdir()

    def replace_the_run_then_read(*arguments):
        if names("new")[1:] == written:  # the first name is the reader's own claim
            shutil.rmtree(run)
            if finishes:
                shutil.copytree(runs / "2", run)
        return read(*arguments)

    monkeypatch.setattr(*reader, replace_the_run_then_read)
    code, _, error = cli(*words, "--output=new")
    assert code == 2 and "rewritten while this command read" in error and names("new") == written


def test_a_run_is_read_with_no_write_to_its_folder_and_by_several_at_once(cli, run, monkeypatch):
    maps = Lens.maps
    before = run.stat().st_mtime_ns, contents(run)

    def let_another_read(*arguments):
        assert cli("galaxies", "run", "--output=new")[0] == 0
        return maps(*arguments)

    monkeypatch.setattr(Lens, "maps", let_another_read)
    run.chmod(0o555)
    assert cli(*LENS, "--output=new")[0] == 0
    run.chmod(0o755)
    assert (run.stat().st_mtime_ns, contents(run)) == before
    assert_same_maps("new", run)
    assert_same_survey("new", run)


def test_three_ranks_give_the_runs_own_survey(run):
    command("galaxies", "run", "--output=again", ranks=3)
    assert_same_survey("again", run)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("shell_001.fits", LENS),
        ("run_inputs.npz", LENS),
        ("haloes_000.0.hdf5", ["galaxies", "run"]),
        ("lightcone_haloes.0.hdf5", ["galaxies", "run"]),
    ],
)
def test_a_file_copied_in_from_another_seed_is_refused(cli, runs, run, name, words):
    shutil.copy(runs / "2" / name, run)
    code, _, error = cli(*words, "--output=new")
    assert code == 2 and f"{name} is not of the run" in error and "initial.seed" in error
    assert not Path("new").exists()


def test_overwrite_leaves_nothing_stale_and_spares_the_rest(cli, run):
    Path("bright.toml").write_text('[galaxies]\nmass = "fof"\nlog_m_min = 13.7\n[survey]\n')
    assert cli("galaxies", "run", "--output=new")[0] == cli(*LENS, 0.03, "--output=new")[0] == 0
    Path("new/notes.txt").write_text("mine")
    Path("new/.kappa_007.fits.partial").touch()
    assert cli("galaxies", "run", "bright.toml", "--output=new", "--overwrite")[0] == 0
    assert "kappa_001.fits" in names("new")
    assert cli(*LENS, "--output=new", "--overwrite")[0] == 0
    assert names("new") == [
        "galaxies_000.hdf5",
        "galaxy_multipoles_000.txt",
        "kappa_000.fits",
        "lensing_000.txt",
        "lightcone_galaxies.hdf5",
        "notes.txt",
        "shear_000.fits",
    ]


@pytest.mark.parametrize("after", [1, 4, 11])
def test_a_killed_overwrite_never_leaves_old_maps_beside_new(cli, run, after):
    assert cli("lensing", "run", "--sources", 0.03, 0.03, "--output=new")[0] == 0
    words = [*LENS, "--output=new", "--overwrite"]
    assert killed(cli, words, after) is None
    assert len({fits.getheader(path, 1)["Z_MEAN"] for path in Path("new").glob("[ks]*")}) == 1
    assert cli(*words)[0] == 0
    assert names("new") == ["kappa_000.fits", "lensing_000.txt", "shear_000.fits"]


@pytest.mark.parametrize("column", ["", ":nz"])
def test_overwrite_spares_a_table_of_sources(cli, run, column):
    Path("new").mkdir()
    Path("new/lensing_005.txt").write_text("z nz\n0.01 0\n0.015 1\n0.02 0")
    code, _, error = cli(*LENS, f"new/lensing_005.txt{column}", "--output=new", "--overwrite")
    assert code == 2 and "would remove" in error and names("new") == ["lensing_005.txt"]


@pytest.mark.parametrize("trace", [".unfinished.json", "checkpoint_00001"])
@pytest.mark.parametrize("words", [LENS, ["galaxies", "run"]], ids=["lensing", "galaxies"])
def test_a_stopped_run_is_refused_as_the_output(cli, runs, run, words, trace):
    stopped = Path(shutil.copytree(runs / "2", "stopped"))
    (stopped / "run.json").rename(stopped / trace)
    before = contents(stopped)
    code, _, error = cli(*words, "--output=stopped", "--overwrite")
    assert code == 2 and "has not finished" in error and contents(stopped) == before


@pytest.mark.parametrize("record", ["run.json", ".unfinished.json"])
def test_haloes_does_not_replace_a_runs_own_catalogue(cli, runs, run, record):
    (run / "run.json").rename(run / record)
    before = contents(run)
    code, _, error = cli("haloes", runs / "2/snapshot_000.hdf5", "--output=run", "--overwrite")
    assert code == 2 and "haloes of its own" in error and contents(run) == before


def test_a_footprint_that_misses_the_cone_is_100_percent_outside(cli, run):
    healpy.write_map(
        "far.fits", 1.0 * (abs(LONGITUDE - 215) < 20) * (abs(LATITUDE) < 20), coord="G"
    )
    error = cli("galaxies", "run", "--output=new", "--set=survey.footprint=far.fits")[2]
    assert "error: 100% of survey.footprint is outside" in error


def test_sources_behind_the_cone_follow_the_flag_or_else_the_run(cli, run):
    words = ["lensing", "run", "--sources", 0.04]
    assert cli(*words, "--output=refused")[0] == 2
    assert cli(*words, "--output=flag", "--beyond=omit")[0] == 0
    report = json.loads((run / "run.json").read_text())
    report["config"]["lensing"]["beyond"] = "omit"
    (run / "run.json").write_text(json.dumps(report))
    assert cli(*words, "--output=refused", "--beyond=refuse")[0] == 2
    assert cli(*words, "--output=own")[0] == 0
    assert_same_maps("own", Path("flag"))
