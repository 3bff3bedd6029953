"""What each release stored, computed and offered must stay as it was.

These tests use the public surface alone, so that no change inside the package needs one here.
"""

import csv
import hashlib
import inspect
import json
import re
import shutil
from functools import cache
from pathlib import Path

import h5py
import healpy
import numpy as np
import pytest
from astropy.io import fits
from releases import (
    AFTER_THE_MOCK,
    CHECKPOINTS,
    FINISHED,
    FIRST,
    GRADIENTS,
    HALOES,
    RELEASES,
    RUNS,
    SECOND,
    SPECTRA,
    SUITE,
    THIRD,
    TRAININGS,
    copy_inputs,
    differentiated,
    expected_errors,
    key_paths,
    sets,
    shell_counts,
    signatures,
    simulated,
    written,
)
from safetensors import safe_open
from safetensors.numpy import load_file

import coca_mpi

# Round-off differs between CPUs and FFT engines, and close orbits amplify it.
MPC_H, KM_S, RELATIVE = 1e-3, 0.2, 1e-3
# Which galaxies a survey selects, and its randoms, were wrong in the third release.
SELECTED = ("survey.fits", "randoms.fits")


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


def only(*releases):
    return pytest.mark.parametrize("release", releases, ids=[each.name for each in releases])


def each_of(names):
    """For the `names` that each release has."""
    cases = {f"{each.name}-{name}": (each, name) for each in names for name in names[each]}
    return pytest.mark.parametrize(("release", "name"), list(cases.values()), ids=list(cases))


@pytest.fixture
def surface(release):
    return json.loads((release / "surface.json").read_text())


@pytest.fixture(autouse=True)
def among_the_inputs(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copy_inputs(release)


def restore(stored, folder):
    if stored.is_dir():
        shutil.copytree(stored, folder)
    else:
        shutil.unpack_archive(stored.with_suffix(".tar.xz"), folder)


def succeed(cli, *words):
    code, printed, warned = cli(*words)
    assert code == 0, f"{words}: {warned}"
    return printed


def about(value):
    return pytest.approx(value, RELATIVE) if isinstance(value, float) else value


def assert_same_table(now, then):
    """Later versions may add columns."""
    scale = np.nanmax(np.abs(then), axis=0) + 1e-30
    np.testing.assert_allclose(now[:, : then.shape[1]] / scale, then / scale, RELATIVE, 1e-5)


def assert_same_cone(now, then):
    """Round-off may move a particle or two across the cone's edge."""
    distances = np.abs(then["cone_positions"][:, None] - now["cone_positions"]).max(axis=2)
    nearest, found = distances.argmin(axis=1), distances.min(axis=1) < 2 * MPC_H
    assert found.sum() >= max(len(then["cone_ids"]), len(now["cone_ids"]), 100) - 2
    np.testing.assert_array_equal(now["cone_ids"][nearest][found], then["cone_ids"][found])
    assert np.abs(now["cone_velocities"][nearest] - then["cone_velocities"])[found].max() < KM_S


def assert_same_counts(now, then):
    """Round-off may move a particle or two into the next pixel."""
    assert now.shape == then.shape
    assert np.abs(now - then).sum() < 4.5


def assert_as_released(release, now, name):
    then = dict(np.load(release / "results" / f"{name}.npz"))
    size = then["size"]
    assert now.keys() == then.keys()
    for number in (0, 1):
        moved = now[f"positions_{number}"] - then[f"positions_{number}"]
        assert np.abs((moved + size / 2) % size - size / 2).max() < MPC_H
        assert np.abs(now[f"velocities_{number}"] - then[f"velocities_{number}"]).max() < KM_S
        assert_same_table(now[f"power_{number}"], then[f"power_{number}"])
    if "cone_ids" in then:
        assert_same_cone(now, then)
    if "shells" in then:
        assert_same_counts(now["shells"], then["shells"])


def assert_same_layout(ours, theirs, in_order=True):
    """Of two HDF5 files. Later versions may add datasets and attributes."""
    with h5py.File(ours) as now, h5py.File(theirs) as then:
        paths = ["/"]
        then.visit(paths.append)
        for path in paths:
            assert set(now[path].attrs) >= set(then[path].attrs)
            if path.startswith("coca_mpi"):  # versions and the config, which may grow
                continue
            for key, value in then[path].attrs.items():
                found = np.ravel(now[path].attrs[key]).tolist()
                assert np.shape(now[path].attrs[key]) == np.shape(value)
                assert found == pytest.approx(np.ravel(value).tolist())
            if not isinstance(then[path], h5py.Dataset):
                continue
            found, wanted = now[path][:], then[path][:]
            assert found.dtype == wanted.dtype
            if not in_order:
                found, wanted = np.sort(found, axis=0), np.sort(wanted, axis=0)
            if wanted.dtype.kind == "f":
                scale = np.nanmax(np.abs(wanted), initial=0)
                np.testing.assert_allclose(found, wanted, atol=RELATIVE * scale)
            else:
                np.testing.assert_array_equal(found, wanted)


def assert_same_fits(ours, theirs):
    """Later versions may add columns and cards, and may spell a unit otherwise."""
    now, header = fits.getdata(ours, 1, header=True)
    then, released = fits.getdata(theirs, 1, header=True)
    assert now.dtype.descr[: len(then.names)] == then.dtype.descr
    if "MASSUNIT" in header:  # in place of a TUNIT1 that is no unit in FITS
        assert header["MASSUNIT"] == released.pop("TUNIT1")
    assert set(header) >= set(released)
    free = ("NAXIS", "TFIELDS", "TUNIT", "FORMATV", "COCAMPI", "CONFIG")
    for card, value in released.items():
        if not card.startswith(free):
            assert header[card] == about(value), f"{card} of {ours}"
    if theirs.name in SELECTED:
        assert len(now) > 0
    elif "MASS" in then.names:
        assert_same_counts(shell_counts(ours), shell_counts(theirs))
    else:
        for name in then.names:
            seen = then[name] != np.float32(released["BAD_DATA"])
            scale = np.abs(then[name][seen]).max()
            np.testing.assert_allclose(now[name], then[name], atol=RELATIVE * scale)


def assert_same_files(now, then):
    """Every HDF5 file, FITS file and table of the folder `then`. Later versions may add files."""
    paths = [path for path in then.iterdir() if path.suffix in (".hdf5", ".fits", ".txt")]
    assert paths
    for path in paths:
        ours = now / path.name
        if path.suffix == ".fits":
            assert_same_fits(ours, path)
        elif path.suffix == ".txt":
            assert_same_table(np.loadtxt(ours, ndmin=2), np.loadtxt(path, ndmin=2))
        elif path.name == "lightcone.hdf5":  # its order depends on the number of ranks
            assert_same_layout(ours, path, in_order=False)
        else:
            assert_same_layout(ours, path)


def last_writes(folder, pattern):
    times = {path: path.stat().st_mtime_ns for path in Path(folder).glob(pattern)}
    assert times
    return times


def untouched(times):
    return times == {path: path.stat().st_mtime_ns for path in times}


def changed_keys(now, then):
    return {
        f"{section}.{key}"
        for section, keys in then.items()
        for key, value in keys.items()
        if now[section][key] != value
    }


def training_record(path):
    with safe_open(path, "np") as file:
        return json.loads(file.metadata()["coca_mpi"])["training"]


@each_of(RUNS)
def test_the_same_config_gives_the_same_universe(release, name):
    now = simulated(release, name, output={"pictures": False})
    assert_as_released(release, now, f"run_{name}")


@each_of(GRADIENTS)
def test_the_same_noise_gives_the_same_gradient(release, name):
    now, then = differentiated(release, name), np.load(release / f"results/gradient_{name}.npz")
    for key, values in then.items():
        assert np.abs(now[key] - values).max() <= 5 * RELATIVE * np.abs(values).max(), key


@only(FIRST)
def test_the_portable_fft_gives_the_same_universe(release):
    now = simulated(release, "auto_fast", parallel={"fft_engine": "portable"})
    assert_as_released(release, now, "run_auto_fast")


@each_of(CHECKPOINTS)
def test_a_checkpoint_resumes(cli, release, name):
    restore(release / name, "output")
    newest = max(Path("output").glob("checkpoint_*")).name
    early = last_writes("output", "snapshot_*")
    printed = succeed(cli, "run", f"{name}.toml", "--resume")
    assert f"resuming from {newest}" in printed and untouched(early)
    assert_as_released(release, written(Path("output")), name)


@only(FIRST, SECOND)
@pytest.mark.parametrize("first", [[], ["prepare", "--resume"]], ids=["tiles", "prepare"])
def test_a_job_array_goes_on_from_its_fields_and_tiles(cli, release, first):
    restore(release / "scola", "output")
    done = last_writes("output/scola_tiles", "[!.]*")
    if first:
        succeed(cli, *first, "scola.toml")
    succeed(cli, "tiles", "scola.toml")
    assert untouched(done)
    succeed(cli, "stitch", "scola.toml")
    assert_as_released(release, written(Path("output")), "scola")


def test_a_run_goes_on_from_half_done_tiles(cli, release, surface):
    restore(release / "scola", "output")
    assert "prepared the global fields" not in succeed(cli, "run", "scola.toml", "--resume")
    assert_as_released(release, written(Path("output")), "scola")
    report = json.loads(Path("output/run.json").read_text())
    assert not set(surface["reports"]["scola"]) - set(key_paths(report))


@only(FIRST, SECOND)
@pytest.mark.parametrize(("name", "command"), [("checkpoint", "run"), ("scola", "prepare")])
def test_old_work_is_not_taken_for_another_runs(cli, release, name, command):
    restore(release / name, "output")
    done = last_writes("output", "*/*.np[yz]")
    code, _, error = cli(command, f"{name}.toml", "--resume", *sets("cosmology.omega_m=0.3"))
    assert code == 2 and "cosmology.omega_m" in error and untouched(done)


def test_a_finished_run_is_known_as_finished(cli, release):
    restore(release / "finished", "output")
    done = last_writes("output", "*")
    succeed(cli, "run", *FINISHED, "--resume")
    assert cli("run", *FINISHED)[0] == 2 and untouched(done)


def test_a_snapshot_gives_the_same_spectra(cli, release):
    restore(release / "finished", "output")
    succeed(cli, "spectra", *SPECTRA, "--output", "spectra")
    for name in ("power.txt", "velocity.txt", "bispectrum.txt"):
        assert_same_table(np.loadtxt(f"spectra/{name}"), np.loadtxt(release / "spectra" / name))


@only(FIRST, SECOND)
@pytest.mark.parametrize(
    "name", ["snapshot_000.0.hdf5", "subsample_000.0.hdf5", "density_000.hdf5"]
)
def test_outputs_keep_their_names_and_layout(cli, release, name):
    succeed(cli, "run", *FINISHED)
    assert_same_layout(Path("output", name), release / "finished" / name)


@only(SECOND, THIRD)
def test_a_snapshot_gives_the_same_halo_catalogue(cli, release):
    restore(release / "finished", "output")
    succeed(cli, "haloes", *HALOES, "--output", "haloes")
    assert_same_files(Path("haloes"), release / "haloes")


@only(SECOND)
def test_haloes_multipoles_and_shells_can_be_replaced_by_their_like(cli, release):
    restore(release / "survey", "output")
    done = last_writes("output", "*")
    succeed(cli, "run", "survey.toml", "--resume")
    assert untouched(done)
    succeed(cli, "run", "survey.toml", "--overwrite")
    assert all(path.stat().st_mtime_ns != time for path, time in done.items())
    assert_same_files(Path("output"), release / "survey")
    now, then = (healpy.read_map(f"{top}/shell_000.fits") for top in ("output", release / "survey"))
    np.testing.assert_allclose(now, then, RELATIVE)


@only(THIRD)
def test_a_mock_resumes_from_the_middle_of_its_cone(cli, release):
    restore(release / "stopped_mock", "output")
    early = last_writes("output", "*_000.*") | last_writes("output", "shell_002.fits")
    assert "resuming from checkpoint_00200" in succeed(cli, "run", "mock.toml", "--resume")
    assert untouched(early)
    assert_same_files(Path("output"), release / "mock")


@only(THIRD)
def test_a_finished_mock_can_be_replaced_by_its_like(cli, release):
    restore(release / "mock", "output")
    done = last_writes("output", "*")
    succeed(cli, "run", "mock.toml", "--resume")
    assert untouched(done)
    succeed(cli, "run", "mock.toml", "--overwrite")
    assert all(path.stat().st_mtime_ns != time for path, time in done.items())
    assert_same_files(Path("output"), release / "mock")
    now, then = (
        json.loads((folder / "run.json").read_text())
        for folder in (Path("output"), release / "mock")
    )
    assert not set(key_paths(then)) - set(key_paths(now))


@only(THIRD)
@pytest.mark.parametrize("name", AFTER_THE_MOCK)
def test_commands_on_a_finished_mock_give_the_same_files(cli, release, name):
    restore(release / "mock", "output")
    done = last_writes("output", "*")
    succeed(cli, *AFTER_THE_MOCK[name], "--output", "new")
    assert untouched(done)
    assert_same_files(Path("new"), release / name)


@only(THIRD)
@pytest.mark.parametrize("name", ["galaxies", "lensing"])
def test_what_such_a_command_wrote_is_replaced_only_on_request(cli, release, name):
    restore(release / "mock", "output")
    restore(release / name, "old")
    done = last_writes("old", "*")
    words = [*AFTER_THE_MOCK[name], "--output", "old"]
    assert cli(*words)[0] == 2 and untouched(done)
    succeed(cli, *words, "--overwrite")
    assert all(path.stat().st_mtime_ns != time for path, time in done.items())


@only(THIRD)
def test_a_result_keeps_its_catalogues_and_maps(release):
    result = coca_mpi.simulate("mock.toml")
    shared = {"positions", "velocities"}
    haloes = shared | {"ids", "lengths", "masses", "dispersions"}
    galaxies = shared | {"is_central", "halo_ids", "halo_masses"}
    on_the_sky = {"ra", "dec", "z_cosmo", "z_obs"}
    for catalogue, names in (
        (result.haloes, haloes),
        (result.galaxies, galaxies),
        (result.lightcone_haloes, haloes | on_the_sky),
        (result.lightcone_galaxies, galaxies | on_the_sky),
    ):
        assert {len(getattr(catalogue, name)) for name in names} == {len(catalogue.positions)}
    with h5py.File(release / "mock/galaxies_001.hdf5") as file:
        np.testing.assert_allclose(result.galaxies.positions, file["Galaxies/Position"], atol=MPC_H)
    for rows, name in zip((result.survey, result.randoms), SELECTED, strict=True):
        assert set(rows.dtype.names) >= set(fits.getdata(release / "mock" / name).names)
    maps = result.lensing[0]
    kappa = healpy.read_map(release / "mock/kappa_000.fits")
    np.testing.assert_array_equal(maps.mask, kappa != np.float32(healpy.UNSEEN))
    assert maps.kappa.shape == kappa.shape and maps.shear.shape == (2, len(kappa))
    spectra = np.transpose([maps.ell, maps.c_ell, maps.theory, maps.shot_noise])
    assert_same_table(spectra, np.loadtxt(release / "mock/lensing_000.txt")[:, :4])
    assert maps.trusted_ell == fits.getval(release / "mock/kappa_000.fits", "LTRUST", 1)


@only(SECOND, THIRD)
@pytest.mark.parametrize("name", ["suite", "stopped_suite"])
def test_a_suite_resumes_to_the_same_summaries(cli, release, name):
    restore(release / name, "output")
    done = last_writes("output", "*/[!.]*")
    assert cli(*SUITE)[0] == 2
    succeed(cli, *SUITE, "--resume")
    assert untouched(done)
    assert_same_files(Path("output"), release / "suite")
    for row in (release / "suite").glob("row_*"):
        assert_same_files(Path("output", row.name), row)
    now, then = (
        list(csv.DictReader((folder / "suite.csv").read_text().splitlines()))
        for folder in (Path("output"), release / "suite")
    )
    for ours, theirs in zip(now, then, strict=True):
        del theirs["warnings"], theirs["format_version"]
        assert ours.items() >= theirs.items()


@only(SECOND, THIRD)
def test_half_prepared_fields_are_taken_up(cli, release):
    restore(release / "progress", "output")
    done = last_writes("output/scola_tiles", "potential.field")
    succeed(cli, "prepare", "scola.toml", "--resume")
    assert untouched(done)
    succeed(cli, "run", "scola.toml", "--resume")
    assert_as_released(release, written(Path("output")), "scola")


@each_of(TRAININGS)
def test_a_training_resumes_to_the_same_model(cli, release, name, surface):
    restore(release / name, "training")
    simulations = last_writes("training", "simulations/*") if name == "paper" else {}
    printed = succeed(cli, "train", f"{name}.toml", "--resume")
    assert len(re.findall(r"iteration \d+/", printed)) == 1 and untouched(simulations)
    now, then = map(training_record, ("training/model.safetensors", f"{name}.safetensors"))
    assert now["training"] == pytest.approx(then["training"], abs=1e-4)
    assert not changed_keys(now["recipe"], then["recipe"])
    if name == "paper":
        # Batch norms leave its biases no gradient but round-off, which Adam makes into whole
        # steps that differ between CPUs. Its convolutions do not feel those.
        ours, theirs = map(load_file, ("training/model.safetensors", "paper.safetensors"))
        kernels = [key for key, values in theirs.items() if values.ndim == 5 and values.size > 50]
        assert kernels and max(np.abs(ours[key] - theirs[key]).max() for key in kernels) < 1e-3
        return
    halfway, end = then["validation"]
    assert now["validation"] == [halfway, pytest.approx(end, abs=0.02 * abs(end - halfway))]
    model = {"model": "training/model.safetensors"}
    trained = simulated(release, f"trained_{name}", emulator=model)
    assert_as_released(release, trained, f"run_trained_{name}")


@only(THIRD)
def test_a_model_keeps_its_table_of_errors(release, surface):
    (now,), (then,) = expected_errors(release, "trained_centred"), surface["expected_errors"]
    assert then["power"]
    for key, value in then.items():
        assert now[key] == about(value), key


@only(FIRST, SECOND)
def test_a_training_set_serves_a_new_training(cli, release):
    restore(release / "paper", "old")
    Path("old/simulations").rename("set")
    simulations = last_writes("set", "*")
    succeed(cli, "train", "paper.toml", *sets("training.data=set"))
    now, then = map(training_record, ("training/model.safetensors", "paper.safetensors"))
    assert untouched(simulations) and now["theta"] == pytest.approx(then["theta"], RELATIVE)
    assert now["validation"] == pytest.approx(then["validation"], abs=0.01)


def test_shipped_models_never_change(cli, surface):
    files = {path.stem: path for path in Path(coca_mpi.__file__).parent.rglob("*.safetensors")}
    for name, digest in surface["models"].items():
        assert hashlib.sha256(files[name].read_bytes()).hexdigest() == digest
        succeed(cli, "plan", *sets(f"emulator.model={name}"))


def test_the_python_interface_stays(surface):
    assert set(coca_mpi.__all__) >= set(surface["names"])
    assert isinstance(coca_mpi.__version__, str)
    assert issubclass(coca_mpi.InputError, ValueError)
    assert issubclass(coca_mpi.RunError, RuntimeError)
    signature = inspect.signature(coca_mpi.simulate)
    defaults = {name: parameter.default for name, parameter in signature.parameters.items()}
    released = {"config": None, "comm": None, "write": False, "overwrite": False}
    assert defaults.items() >= released.items() and list(defaults)[:2] == ["config", "comm"]
    with pytest.raises(coca_mpi.InputError):
        coca_mpi.simulate({"box": {"particles": -1}})


@only(THIRD)
def test_functions_keep_their_parameters(surface):
    """Later versions may add some at the end."""
    now = signatures()
    for name, parameters in surface["signatures"].items():
        assert now[name][: len(parameters)] == parameters, name


@only(SECOND)
def test_the_interface_of_gradients_stays(release):
    config, noise = {"box": {"particles": 12}, "time": {"method": "pm"}}, np.load("noise.npy")
    assert noise[coca_mpi.rows(config=config, comm=None)].shape == noise.shape
    particles, pullback = coca_mpi.differentiate(config, noise, comm=None, output="particles")
    assert [values.shape for values in particles] == [(12, 12, 12, 3)] * 2
    gradient = pullback(*particles)
    assert isinstance(gradient, coca_mpi.Gradient) and gradient.f_nl == gradient.cosmology["f_nl"]
    assert gradient.white_noise.shape == noise.shape and gradient.held_fixed


@only(FIRST)
def test_a_result_keeps_its_arrays(release):
    result = coca_mpi.simulate("checkpoint.toml")
    assert isinstance(result, coca_mpi.Result) and not Path("output").exists()
    early, today = result.snapshots
    assert isinstance(early, coca_mpi.Snapshot) and (early.a, early.redshift) == (0.5, 1.0)
    then, cone = np.load(release / "results/checkpoint.npz"), result.lightcone
    lattice = 4.0 * np.indices((12, 12, 12)).reshape(3, -1).T
    for view in (result, today):
        order = np.argsort(view.ids)[::5]
        assert view.ids.dtype == np.uint64 and view.positions.dtype == np.float32
        for positions in (view.positions[order], view.displacements[order] + lattice[::5]):
            assert np.abs((positions - then["positions_1"] + 24) % 48 - 24).max() < MPC_H
        assert np.abs(view.velocities[order] - then["velocities_1"]).max() < KM_S
    columns = {f"cone_{name}": getattr(cone, name) for name in ("ids", "positions", "velocities")}
    assert_same_cone(columns, then)
    assert cone.scale_factors.min() == pytest.approx(1 / 1.3, abs=0.005)


@cache
def default_report():
    return coca_mpi.simulate().report


def test_a_run_keeps_its_defaults_and_its_report(surface):
    report = default_report()
    of_the_machine = {"parallel.threads", "parallel.fft_engine"}
    assert changed_keys(report["config"], surface["config"]) <= of_the_machine
    assert not set(surface["reports"]["default"]) - set(key_paths(report))


def test_a_training_keeps_its_defaults(cli, surface):
    quick = {"training.iterations": 1, "training.particles": [8], "calibration.seeds": 0}
    succeed(cli, "train", *sets(*(f"{key}={value}" for key, value in quick.items())))
    recipe = training_record("training/model.safetensors")["recipe"]
    assert changed_keys(recipe, surface["recipe"]) == set(quick)


def test_every_key_of_a_recipe_is_accepted(cli, release):
    """A recipe holds every key of a run too. It is given whole, to a training that has ended."""
    name = TRAININGS[release][0]
    restore(release / name, "training")
    recipe = training_record(f"{name}.safetensors")["recipe"]
    recipe["training"] |= {"iterations": recipe["training"]["epoch"], "data": "set"}
    recipe["calibration"]["gauge_seeds"] = 5
    given = [
        f"{section}.{key}={json.dumps(value)}"
        for section, keys in recipe.items()
        for key, value in keys.items()
        if value not in (None, [])
    ]
    succeed(cli, "train", "--resume", *sets(*given))


@only(FIRST)
@pytest.mark.parametrize(
    "given",
    [
        "time.forces=all time.spacing=growth time.discretisation=modified time.placement=spread",
        "time.forces=auto time.spacing=auto time.discretisation=auto time.method=coca",
        "emulator.precision=bfloat16 emulator.device=cpu emulator.tile=32 parallel.threads=1",
        "emulator.precision=int16 checkpoint.wall_time=2-00:00:00 output.power_mesh=32",
        "tiling.mode=scola tiling.scratch=scratch output.particles=false output.interlace=false",
        "initial.field=field.npy initial.field_scale_factor=1 box.particles=12 box.size=48",
        "initial.power_spectrum=table.txt initial.table_layout=k-p initial.table_column=2 "
        "initial.table_units=h/mpc initial.table_redshift=0 initial.extrapolate=true",
    ],
    ids=lambda given: given.split()[0],
)
def test_other_keys_and_values_are_accepted(cli, release, given):
    succeed(cli, "plan", *sets(*given.split()))


def test_commands_keep_their_flags_and_choices(cli, surface):
    assert coca_mpi.__version__ in succeed(cli, "--version")
    for command, flags in surface["commands"].items():
        words = set(re.findall(r"[-\w]+", succeed(cli, command, "--help")))
        assert not {*flags, *(c for choices in flags.values() for c in choices)} - words, command


@only(FIRST, SECOND)
def test_run_is_the_default_command_and_names_each_seeds_folder(cli, release):
    succeed(cli, *FINISHED, "--seeds", "1,3", "--groups", "1")
    first, _ = folders = sorted(path.parent for path in Path("output").glob("*/run.json"))
    assert [folder.name for folder in folders] == ["seed_0001", "seed_0003"]
    released = np.loadtxt(release / "finished/power_000.txt")
    assert_same_table(np.loadtxt(first / "power_000.txt"), released)
