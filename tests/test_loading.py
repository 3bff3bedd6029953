"""`load`, a result's shells, and its linear field."""

import copy
import dataclasses
import inspect
import pickle
import re
import shutil
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest
from astropy.io import fits
from helpers import ROOT, alone, options, settings
from loaded_runs import SIZE, assert_same_array, assert_same_columns, everything
from releases import RELEASES, SECOND, THIRD, shell_counts, stored_particles

import coca_mpi
from coca_mpi import InputError, load
from coca_mpi.io.groups import StoredCatalogue
from coca_mpi.output import shell_maps
from coca_mpi.output.results import Shell, context_of
from coca_mpi.parallel.regions import Share

PARTICLES = ("ids", "positions", "velocities", "displacements")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A result, and its folder, which was moved after the run."""
    top = tmp_path_factory.mktemp("loading")
    result = alone(everything(top / "first"), write=True)
    return result, (top / "first").rename(top / "moved")


@pytest.fixture
def copied(made, tmp_path):
    return Path(shutil.copytree(made[1], tmp_path / "copy"))


def test_snapshots_load_as_they_were_made(made):
    result, folder = made
    loaded = load(folder)
    assert isinstance(loaded, coca_mpi.Result) and loaded.report == result.report
    for found, wanted in zip(loaded.snapshots, result.snapshots, strict=True):
        assert isinstance(found, coca_mpi.Snapshot)
        assert (found.a, found.redshift) == (wanted.a, wanted.redshift)
        for name in PARTICLES:
            assert_same_array(getattr(found, name), getattr(wanted, name), name)
        assert 200 < len(wanted.subsample.ids) < 500
        for name in PARTICLES[:3]:
            assert_same_array(getattr(found.subsample, name), getattr(wanted.subsample, name))
        assert_same_columns(found.haloes, wanted.haloes)
        assert_same_columns(found.galaxies, wanted.galaxies)
    assert len(result.galaxies) and len(result.haloes.members)
    assert loaded.positions is found.positions and loaded.haloes is found.haloes


def test_the_cone_loads_as_it_was_made(made):
    result, folder = made
    loaded = load(folder)
    for found, wanted in zip(loaded.lightcone, result.lightcone, strict=True):
        assert_same_array(found, wanted)
    assert_same_columns(loaded.lightcone_haloes, result.lightcone_haloes)
    assert_same_columns(loaded.lightcone_galaxies, result.lightcone_galaxies)
    for name in ("survey", "randoms"):
        found, wanted = getattr(loaded, name), getattr(result, name)
        assert isinstance(found, np.recarray) and len(wanted)
        assert_same_array(found, wanted)
    for found, wanted in zip(loaded.lensing, result.lensing, strict=True):
        assert 0 < wanted.mask.mean() < 1
        for name, values in vars(wanted).items():
            assert_same_array(np.asarray(getattr(found, name)), np.asarray(values), name)
    for name, values in vars(result.lensing_cross).items():
        assert_same_array(getattr(loaded.lensing_cross, name), values, name)
    for found, wanted in zip(loaded.shells, result.shells, strict=True):
        assert (found.z_near, found.z_far) == (wanted.z_near, wanted.z_far)
        np.testing.assert_array_equal(found.mask, result.lensing[0].mask)
        np.testing.assert_array_equal(np.isnan(found.delta), ~found.mask)
        np.testing.assert_array_equal(found.delta, wanted.delta)
    np.testing.assert_array_equal(loaded.linear_field(), result.linear_field())


def test_a_loaded_run_has_every_field_and_the_same_context(made):
    result, folder = made
    loaded = load(folder)
    for field in dataclasses.fields(result):
        wanted = getattr(result, field.name)
        assert type(getattr(loaded, field.name)) is type(wanted), field.name
    found, wanted = context_of(loaded.snapshots[0]), context_of(result)
    assert found.checksums == wanted.checksums and found.cone.volume == wanted.cone.volume
    assert dict(found.sky.checksums).items() <= wanted.checksums.items()
    np.testing.assert_equal(found.abundance.arrays(), wanted.abundance.arrays())


@pytest.mark.parametrize("ranks", [1, 2, 3, 7, 40])
def test_shares_of_haloes_and_members_add_up(made, ranks):
    result, folder = made
    stored = StoredCatalogue.open(folder / "haloes_001.0.hdf5")
    rank = ranks * 5 // 7
    share = stored.read_share(Share(rank, ranks), members=True)
    rows = np.array_split(np.arange(len(result.haloes)), ranks)[rank]
    np.testing.assert_array_equal(share["members"], result.haloes.taken(rows).members)


@pytest.mark.parametrize("again", [lambda x: pickle.loads(pickle.dumps(x)), copy.deepcopy])
def test_results_stay_dataclasses_that_pickle(made, again):
    result, folder = made
    for original in (result, load(folder)):
        twin = dataclasses.replace(again(original), report={})
        assert_same_array(twin.positions, result.positions)
        np.testing.assert_array_equal(twin.shells[1].delta, result.shells[1].delta)
        np.testing.assert_array_equal(twin.linear_field(), result.linear_field())
        assert dataclasses.asdict(twin)["lensing"][0]["kappa"].shape == (768,)
    by_hand = coca_mpi.Result(result.snapshots, {})
    assert by_hand == coca_mpi.Result(snapshots=result.snapshots) and by_hand.shells == []
    with pytest.raises(InputError, match="does not know its run"):
        by_hand.linear_field()


def test_parts_are_read_only_when_used_and_only_once(copied):
    loaded = load(copied)
    kept = loaded.survey, loaded.haloes, loaded.shells[0].delta
    for path in copied.iterdir():
        if path.name != "run.json":
            path.unlink()
    assert "lightcone_haloes" in repr(loaded) and "kappa" in repr(loaded.lensing[0])
    assert loaded.survey is kept[0] and loaded.haloes is kept[1]
    assert loaded.shells[0].delta is kept[2]
    for name, read in READS.items():
        with pytest.raises(InputError, match=f"{name.partition('.')[0]}.* is missing"):
            read(loaded)


READS = {
    "snapshot_000.1.hdf5": lambda result: result.snapshots[0].velocities,
    "subsample_001.0.hdf5": lambda result: result.snapshots[1].subsample,
    "haloes_000.0.hdf5": lambda result: result.snapshots[0].haloes,
    "galaxies_001.hdf5": lambda result: result.galaxies,
    "lightcone.1.hdf5": lambda result: result.lightcone,
    "lightcone_haloes.0.hdf5": lambda result: result.lightcone_haloes,
    "lightcone_galaxies.hdf5": lambda result: result.lightcone_galaxies,
    "randoms.fits": lambda result: result.randoms,
    "shell_002.fits": lambda result: result.shells[2].delta,
    "kappa_000.fits": lambda result: result.lensing[0].kappa,
    "shear_001.fits": lambda result: result.lensing[1].shear,
    "lensing_001.txt": lambda result: result.lensing[1].c_ell,
}


def test_two_runs_are_never_mixed(made, copied, tmp_path):
    loaded = load(copied)
    assert len(loaded.shells) == 3
    alone(everything(copied, initial={"seed": 3}), write=True, overwrite=True)
    mixed = Path(shutil.copytree(made[1], tmp_path / "mixed"))
    for name, read in READS.items():
        with pytest.raises(InputError, match="rewritten after .* load it again"):
            read(loaded)
        shutil.copy(copied / name, mixed)
        with pytest.raises(InputError, match=f"{name} is not of the run .* initial.seed"):
            read(load(mixed))


def test_a_rewriting_during_a_read_is_noticed(copied, monkeypatch):
    loaded = load(copied)
    read_share = StoredCatalogue.read_share

    def interrupted(*arguments, **options):
        (copied / "run.json").unlink()
        return read_share(*arguments, **options)

    monkeypatch.setattr(StoredCatalogue, "read_share", interrupted)
    with pytest.raises(InputError, match="removed or rewritten"):
        _ = loaded.haloes


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
def test_damaged_and_misplaced_files_are_refused(copied):
    shutil.copy(copied / "haloes_001.0.hdf5", copied / "haloes_000.0.hdf5")
    with pytest.raises(InputError, match="is at z = 0, and the run's output 0 at z = 1"):
        _ = load(copied).snapshots[0].haloes
    for name, read in READS.items():
        whole = (copied / name).read_bytes()
        (copied / name).write_bytes(whole[: len(whole) // 2])
        with pytest.raises(InputError, match=name):
            read(load(copied))
        (copied / name).write_bytes(whole)


def test_missing_cross_spectra_are_refused_unless_the_release_had_none(copied, caplog):
    (copied / "lensing_cross.hdf5").unlink()
    with pytest.raises(InputError, match="lensing_cross.hdf5 is missing"):
        _ = load(copied).lensing_cross
    spectra = load(THIRD / "mock").lensing_cross.c_ell
    assert np.isnan(spectra[0, 1]).all() and np.isfinite(spectra[1, 1]).all()
    assert "cross-spectra are NaN" in caplog.text


@pytest.mark.parametrize(
    ("output", "key"),
    [
        ({"particles": False}, "output.particles = true$"),
        ({"particles": False, "subsample": 0.5}, "output.particles = true.*`subsample`"),
        ({"redshifts": []}, r"output.redshifts = \[0\]"),
    ],
)
def test_what_was_not_stored_names_its_key(tmp_path, monkeypatch, output, key):
    monkeypatch.chdir(tmp_path)
    alone(settings(4, "pm", output={**output, "pictures": False}), write=True)
    loaded = load("output")
    monkeypatch.chdir("/")
    for name in PARTICLES:
        with pytest.raises(InputError, match=key):
            getattr(loaded, name)
    assert loaded.haloes is loaded.galaxies is loaded.lightcone is loaded.survey is None
    assert loaded.shells == loaded.lensing == []


def test_the_runs_of_a_suite_load(cli):
    Path("rows.csv").write_text("galaxies.log_m_min\n12\n12.8\n")
    Path("summary.py").write_text("def count(result):\n    return {'n': len(result.galaxies)}\n")
    config = everything("output", lensing={"sources": []})
    words = ["run", *options(config), "--parameters", "rows.csv"]
    assert cli(*words)[0] == 0
    config["galaxies"]["log_m_min"] = 12.8
    loaded, wanted = load("output/row_0002"), alone(config)
    assert_same_array(loaded.positions, wanted.positions)
    assert_same_columns(loaded.galaxies, wanted.galaxies)
    assert_same_array(loaded.survey, wanted.survey)
    np.testing.assert_array_equal(loaded.shells[2].delta, wanted.shells[2].delta)
    assert cli(*words, "--resume", "--summary=summary.py:count", "--summary-only")[0] == 0
    with pytest.raises(InputError, match="is missing.*--summary-only"):
        _ = load("output/row_0002").haloes


def test_only_a_finished_run_loads(tmp_path):
    for folder, message in (
        (tmp_path / "nowhere", "holds no finished run"),
        (RELEASES[0] / "checkpoint", "holds no finished run"),
        (SECOND / "suite", "load one in it, such as .*row_0001"),
        ({"box": {}}, "takes a run's folder"),
    ):
        with pytest.raises(InputError, match=message):
            load(folder)


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_each_releases_particles_load(release):
    (snapshot,) = load(release / "finished").snapshots
    assert snapshot.redshift == pytest.approx(0.5)
    for stem, found in (("snapshot", snapshot), ("subsample", snapshot.subsample)):
        wanted = stored_particles(release / "finished", stem)
        for name, values in zip(PARTICLES, wanted, strict=False):
            assert_same_array(getattr(found, name), values, name)


@pytest.mark.parametrize("folder", [SECOND / "survey", THIRD / "mock", THIRD / "suite/row_0001"])
def test_earlier_releases_haloes_and_shells_load(folder):
    loaded = load(folder)
    with h5py.File(folder / "haloes_000.0.hdf5") as file:
        assert_same_array(loaded.snapshots[0].haloes.masses, 1e10 * file["Group/GroupMass"][:])
    paths = sorted(folder.glob("shell_*.fits"))
    cell = loaded.report["config"]["box"]["size"] / loaded.report["config"]["box"]["particles"]
    for shell, path in zip(loaded.shells, paths, strict=True):
        header = fits.getheader(path, 1)
        assert (shell.z_near, shell.z_far) == pytest.approx((header["Z_MIN"], header["Z_MAX"]))
        assert_contrast_of(shell, shell_counts(path), cell)


def test_the_third_releases_survey_and_maps_load():
    folder = THIRD / "mock"
    loaded = load(folder)
    np.testing.assert_array_equal(loaded.survey.Z, fits.getdata(folder / "survey.fits")["Z"])
    assert set(loaded.lightcone_haloes.ids) > set(loaded.lightcone_galaxies.halo_ids)
    with h5py.File(folder / "lightcone.hdf5") as file:
        stored = file["PartType1/Velocities"][:] * np.sqrt(file["PartType1/ScaleFactor"])[:, None]
    assert_same_array(loaded.lightcone.velocities, stored)
    maps = loaded.lensing[1]
    shear = healpy.read_map(folder / "shear_001.fits", (0, 1))
    np.testing.assert_array_equal(maps.shear[:, maps.mask], shear[:, maps.mask])
    np.testing.assert_array_equal(maps.theory, np.loadtxt(folder / "lensing_001.txt")[:, 2])


def assert_contrast_of(shell, counts, cell):
    """For the `counts` in a shell's pixels, of particles that are `cell` Mpc/h apart on average."""
    mean = 4 * np.pi / 3 * (shell.chi_far**3 - shell.chi_near**3) / cell**3 / len(counts)
    assert shell.delta.dtype == np.float32 and shell.mask.any()
    assert np.abs((1 + shell.delta) * mean - counts)[shell.mask].round().sum() <= 2


@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"tiling": {"mode": "scola", "tile": 12.0}, "lightcone": {"half_angle": 70}},
    ],
    ids=["box", "tiles"],
)
def test_shells_count_the_cones_particles_with_no_sources_or_files(tmp_path, monkeypatch, sections):
    monkeypatch.chdir(tmp_path)
    cone = {"z_min": 0.004, "z_max": 0.012, "shells": 2, "nside": 4, "observer": [3, 4, 5]}
    cone |= sections.get("lightcone", {})
    config = settings(12, time={"steps": 2}, **{**sections, "lightcone": cone})
    result = alone(config)
    config["lightcone"]["particles"] = False
    maps_only = alone(config)
    assert not list(tmp_path.iterdir())
    near, far = result.shells
    assert (near.z_near, near.z_far, far.z_far) == (0.004, far.z_near, 0.012)
    offsets = result.lightcone.positions - cone["observer"]
    pixels = healpy.vec2pix(4, *offsets.T)
    redshifts = 1 / result.lightcone.scale_factors.astype(float) - 1
    inner = np.linalg.norm(offsets, axis=1) < near.chi_far
    assert redshifts[inner].max() == pytest.approx(near.z_far, abs=2e-5)
    for shells in (result.shells, maps_only.shells):
        for shell, inside in zip(shells, (inner, ~inner), strict=True):
            assert shell.mask.all() == (not sections)
            assert_contrast_of(shell, np.bincount(pixels[inside], minlength=192), 2.0)


def test_large_shells_stay_in_their_files(tmp_path, monkeypatch):
    monkeypatch.setattr(shell_maps, "_MOST_HELD", 100)
    output = {"directory": str(tmp_path), "redshifts": [], "pictures": False}
    config = settings(8, "pm", lightcone={"z_max": 0.01, "shells": 2, "nside": 4}, output=output)
    near, far = alone(config, write=True).shells
    assert_contrast_of(near, shell_counts(tmp_path / "shell_000.fits"), 2.0)
    alone(config, write=True, overwrite=True)
    with pytest.raises(InputError, match="shell_001.fits was removed or rewritten"):
        _ = far.delta


def test_shells_that_memory_cannot_hold_are_refused(monkeypatch):
    monkeypatch.setattr("coca_mpi.checks.memory.free_memory", lambda: 1 << 20)
    with pytest.raises(InputError, match="shells need 1.5 MB .* write=True"):
        alone(settings(8, "pm", lightcone={"z_max": 0.01, "nside": 64}))


def early(**initial):
    """A run that ends as it starts, so early that its displacements are Zel'dovich's."""
    initial = {"a_start": 0.002, **initial}
    return settings(12, "pm", initial=initial, time={"steps": 1}, output={"redshifts": [499]})


def test_the_linear_field_is_minus_the_divergence_of_early_displacements():
    gaussian = alone(early()).linear_field()
    result = alone(early(f_nl=5000))
    field = result.linear_field()
    assert field.shape == (12, 12, 12) and field.dtype == np.float32
    assert np.std(field - gaussian) > 0.05 * field.std()
    psi = np.empty((12**3, 3))
    psi[result.ids - np.uint64(1)] = result.displacements
    k = np.array(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(12, SIZE / 12)] * 3, indexing="ij"))
    modes = np.fft.fftn(psi.T.reshape(3, 12, 12, 12), axes=(1, 2, 3))
    inside = np.abs(k).max(axis=0) < 1.5  # a wave at the Nyquist frequency has no gradient
    growth = 0.002 / 0.785  # D = a in matter's era, and today's is lower by this for Ωm = 0.31
    wanted = -(1j * k * modes).sum(axis=0)[inside] / growth
    assert np.std(np.fft.fftn(field)[inside] - wanted) < 0.01 * wanted.std()
    corrected = alone(early(f_nl=5000, lattice_correction=True))
    np.testing.assert_array_equal(corrected.linear_field(), field)


@pytest.mark.parametrize("key", ["field", "white_noise"])
def test_a_users_field_is_read_again_and_must_not_change(tmp_path, key):
    values = np.random.default_rng(1).standard_normal((12, 12, 12)).astype(np.float32)
    path = tmp_path / "given.npy"
    np.save(path, values)
    config = early(**{key: str(path)})
    config["output"] |= {"directory": str(tmp_path / "run"), "pictures": False}
    result = alone(config, write=True)
    wanted = values - values.mean()
    if key == "white_noise":
        k = np.linalg.norm(np.meshgrid(*[2 * np.pi * np.fft.fftfreq(12, 2.0)] * 3), axis=0)
        power = context_of(result).spectrum(np.maximum(k, 0.1))
        wanted = np.fft.ifftn(np.fft.fftn(wanted) * np.sqrt(power / 2.0**3)).real
    for each in (result, load(tmp_path / "run")):
        np.testing.assert_allclose(each.linear_field(), wanted, atol=1e-4)
    values[5, 6, 7] += 0.01
    np.save(path, values)
    for each in (result, load(tmp_path / "run")):
        with pytest.raises(InputError, match=f"initial.{key}: .* has changed since the run"):
            each.linear_field()


def test_the_reference_page_has_every_public_name():
    quoted = re.findall(r"`([^`]+)`", (ROOT / "docs/python.md").read_text().split("```")[-1])
    words = set(re.findall(r"\w+", " ".join(quoted)))
    names = {*coca_mpi.__all__, *dir(coca_mpi.Snapshot), *dir(coca_mpi.Result)}
    for kind in (coca_mpi.Result, Shell):
        names |= {field.name for field in dataclasses.fields(kind)}
    for function in (coca_mpi.simulate, load, coca_mpi.populate, coca_mpi.observe):
        names |= set(inspect.signature(function).parameters)
    assert {name for name in names - words if name[0] != "_"} == set()
    assert "__version__" in words
