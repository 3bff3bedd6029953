"""What the first release stored, computed and offered must stay as it was.

These tests use the public surface alone, so that no change inside the package needs one here.
"""

import hashlib
import inspect
import json
import re
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file

import coca_mpi

RELEASED = Path(__file__).absolute().parent / "data" / "released_1"
RUNS = tomllib.loads((RELEASED / "inputs/runs.toml").read_text())


def sets(*settings):
    return [word for setting in settings for word in ("--set", setting)]


FINISHED = sets(
    "box.particles=12", "box.size=24", "emulator.precision=float32", "output.files=2",
    "output.redshifts=[0.5]", "output.density_grid=8", "output.subsample=0.2",
)  # fmt: skip
SPECTRA = ["output/snapshot_000.0.hdf5", "--velocity", "--bispectrum"]

# Round-off differs between CPUs and FFT engines, and close orbits amplify it.
MPC_H, KM_S, RELATIVE = 1e-3, 0.2, 1e-3


@pytest.fixture(scope="module")
def surface():
    return json.loads((RELEASED / "surface.json").read_text())


@pytest.fixture(autouse=True)
def among_the_inputs(tmp_path, monkeypatch):
    shutil.copytree(RELEASED / "inputs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def succeed(cli, *words):
    code, printed, warned = cli(*words)
    assert code == 0, f"{words}: {warned}"
    return printed


def stored_particles(folder, stem):
    """IDs, positions in Mpc/h and peculiar velocities in km/s, read as any GADGET reader would."""
    parts = []
    for path in sorted(folder.glob(f"{stem}*.hdf5")):
        with h5py.File(path) as file:
            data = {name: values[:] for name, values in file["PartType1"].items()}
            a = data.get("ScaleFactor", file["Header"].attrs["Time"])
        velocities = data["Velocities"] * np.sqrt(a, dtype="f").reshape(-1, 1)
        parts.append((data["ParticleIDs"], data["Coordinates"] / 1000, velocities))
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def written(folder):
    """The snapshots, spectra and light-cone of an output folder, with snapshots in order of ID."""
    config = json.loads((folder / "run.json").read_text())["config"]
    arrays = {"size": config["box"]["size"]}
    for number in range(len(config["output"]["redshifts"])):
        ids, positions, velocities = stored_particles(folder, f"snapshot_{number:03d}")
        order = np.argsort(ids)
        np.testing.assert_array_equal(ids[order], 1 + np.arange(config["box"]["particles"] ** 3))
        arrays[f"positions_{number}"] = positions[order][::5]
        arrays[f"velocities_{number}"] = velocities[order][::5]
        arrays[f"power_{number}"] = np.loadtxt(folder / f"power_{number:03d}.txt")
    if config["lightcone"]["z_max"]:
        names = ("cone_ids", "cone_positions", "cone_velocities")
        arrays |= zip(names, stored_particles(folder, "lightcone"), strict=True)
    return arrays


def simulated(name, **changes):
    config = {
        "box": {"particles": 12, "size": 24.0},
        "emulator": {"precision": "float32"},
        "output": {"redshifts": [0.7, 0.0], "directory": name},
    }
    for section, keys in (*RUNS[name].items(), *changes.items()):
        config[section] = {**config.get(section, {}), **keys}
    coca_mpi.simulate(config, write=True)
    return written(Path(name))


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


def assert_as_released(now, name):
    then = dict(np.load(RELEASED / "results" / f"{name}.npz"))
    size = then["size"]
    assert now.keys() == then.keys()
    for number in (0, 1):
        moved = now[f"positions_{number}"] - then[f"positions_{number}"]
        assert np.abs((moved + size / 2) % size - size / 2).max() < MPC_H
        assert np.abs(now[f"velocities_{number}"] - then[f"velocities_{number}"]).max() < KM_S
        assert_same_table(now[f"power_{number}"], then[f"power_{number}"])
    if "cone_ids" in then:
        assert_same_cone(now, then)


def last_writes(folder, pattern):
    times = {path: path.stat().st_mtime_ns for path in Path(folder).glob(pattern)}
    assert times
    return times


def untouched(times):
    return times == {path: path.stat().st_mtime_ns for path in times}


def key_paths(record, prefix=""):
    for key, value in record.items():
        yield prefix + key
        if isinstance(value, list) and value:
            value = value[0]
        if isinstance(value, dict):
            yield from key_paths(value, f"{prefix}{key}.")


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


@pytest.mark.parametrize("name", RUNS)
def test_the_same_config_gives_the_same_universe(name):
    assert_as_released(simulated(name), f"run_{name}")


def test_the_portable_fft_gives_the_same_universe():
    now = simulated("auto_fast", parallel={"fft_engine": "portable"})
    assert_as_released(now, "run_auto_fast")


def test_a_checkpoint_resumes_inside_its_light_cone(cli):
    shutil.copytree(RELEASED / "checkpoint", "output")
    newest = max(Path("output").glob("checkpoint_*")).name
    early = last_writes("output", "snapshot_*")
    printed = succeed(cli, "run", "checkpoint.toml", "--resume")
    assert f"resuming from {newest}" in printed and untouched(early)
    assert_as_released(written(Path("output")), "checkpoint")


@pytest.mark.parametrize("first", [[], ["prepare", "--resume"]], ids=["tiles", "prepare"])
def test_a_job_array_goes_on_from_its_fields_and_tiles(cli, first):
    shutil.copytree(RELEASED / "scola", "output")
    done = last_writes("output/scola_tiles", "*.np[yz]")
    if first:
        succeed(cli, *first, "scola.toml")
    succeed(cli, "tiles", "scola.toml")
    assert untouched(done)
    succeed(cli, "stitch", "scola.toml")
    assert_as_released(written(Path("output")), "scola")


def test_a_run_goes_on_from_half_done_tiles(cli, surface):
    shutil.copytree(RELEASED / "scola", "output")
    assert "prepared the global fields" not in succeed(cli, "run", "scola.toml", "--resume")
    assert_as_released(written(Path("output")), "scola")
    report = json.loads(Path("output/run.json").read_text())
    assert not set(surface["reports"]["scola"]) - set(key_paths(report))


@pytest.mark.parametrize(("name", "command"), [("checkpoint", "run"), ("scola", "prepare")])
def test_old_work_is_not_taken_for_another_runs(cli, name, command):
    shutil.copytree(RELEASED / name, "output")
    done = last_writes("output", "*/*.np[yz]")
    code, _, error = cli(command, f"{name}.toml", "--resume", *sets("cosmology.omega_m=0.3"))
    assert code == 2 and "cosmology.omega_m" in error and untouched(done)


def test_a_finished_run_is_known_as_finished(cli):
    shutil.copytree(RELEASED / "finished", "output")
    done = last_writes("output", "*")
    succeed(cli, "run", *FINISHED, "--resume")
    assert cli("run", *FINISHED)[0] == 2 and untouched(done)


def test_a_snapshot_gives_the_same_spectra(cli):
    shutil.copytree(RELEASED / "finished", "output")
    succeed(cli, "spectra", *SPECTRA, "--output", "spectra")
    for name in ("power.txt", "velocity.txt", "bispectrum.txt"):
        assert_same_table(np.loadtxt(f"spectra/{name}"), np.loadtxt(RELEASED / "spectra" / name))


@pytest.mark.parametrize(
    "name", ["snapshot_000.0.hdf5", "subsample_000.0.hdf5", "density_000.hdf5"]
)
def test_outputs_keep_their_names_and_layout(cli, name):
    succeed(cli, "run", *FINISHED)
    with h5py.File(Path("output", name)) as now, h5py.File(RELEASED / "finished" / name) as then:
        paths = ["/"]
        then.visit(paths.append)
        for path in paths:
            assert set(now[path].attrs) >= set(then[path].attrs)
            if path.startswith("coca_mpi"):  # versions and the config, which may grow
                continue
            for key, value in then[path].attrs.items():
                assert now[path].attrs[key] == pytest.approx(value)
            if isinstance(then[path], h5py.Dataset):
                assert now[path].dtype == then[path].dtype
                scale = np.abs(then[path][:]).max() * (then[path].dtype.kind == "f")
                np.testing.assert_allclose(now[path][:], then[path][:], atol=RELATIVE * scale)


@pytest.mark.parametrize("name", ["one_pass", "paper"])
def test_a_training_resumes_to_the_same_model(cli, name, surface):
    shutil.copytree(RELEASED / name, "training")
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
    assert_as_released(simulated(f"trained_{name}", emulator=model), f"run_trained_{name}")


def test_a_training_set_serves_a_new_training(cli):
    shutil.copytree(RELEASED / "paper/simulations", "set")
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

    result = coca_mpi.simulate("checkpoint.toml")
    assert isinstance(result, coca_mpi.Result) and not Path("output").exists()
    early, today = result.snapshots
    assert isinstance(early, coca_mpi.Snapshot) and (early.a, early.redshift) == (0.5, 1.0)
    then, cone = np.load(RELEASED / "results/checkpoint.npz"), result.lightcone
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


def test_a_run_keeps_its_defaults_and_its_report(surface):
    report = coca_mpi.simulate().report
    of_the_machine = {"parallel.threads", "parallel.fft_engine"}
    assert changed_keys(report["config"], surface["config"]) <= of_the_machine
    assert not set(surface["reports"]["default"]) - set(key_paths(report))


def test_a_training_keeps_its_defaults(cli, surface):
    quick = {"training.iterations": 1, "training.particles": [8], "calibration.seeds": 0}
    succeed(cli, "train", *sets(*(f"{key}={value}" for key, value in quick.items())))
    recipe = training_record("training/model.safetensors")["recipe"]
    assert changed_keys(recipe, surface["recipe"]) == set(quick)


def test_every_key_of_a_recipe_is_accepted(cli):
    """A recipe holds every key of a run too. It is given whole, to a training that has ended."""
    shutil.copytree(RELEASED / "one_pass", "training")
    recipe = training_record("one_pass.safetensors")["recipe"]
    recipe["training"] |= {"iterations": 4, "data": "set"}
    recipe["calibration"]["gauge_seeds"] = 5
    given = [
        f"{section}.{key}={json.dumps(value)}"
        for section, keys in recipe.items()
        for key, value in keys.items()
        if value not in (None, [])
    ]
    succeed(cli, "train", "--resume", *sets(*given))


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
def test_other_keys_and_values_are_accepted(cli, given):
    succeed(cli, "plan", *sets(*given.split()))


def test_commands_keep_their_flags_and_choices(cli, surface):
    assert coca_mpi.__version__ in succeed(cli, "--version")
    for command, flags in surface["commands"].items():
        words = set(re.findall(r"[-\w]+", succeed(cli, command, "--help")))
        assert not {*flags, *(c for choices in flags.values() for c in choices)} - words, command


def test_run_is_the_default_command_and_names_each_seeds_folder(cli):
    succeed(cli, *FINISHED, "--seeds", "1,3", "--groups", "1")
    first, _ = folders = sorted(path.parent for path in Path("output").glob("*/run.json"))
    assert [folder.name for folder in folders] == ["seed_0001", "seed_0003"]
    released = np.loadtxt(RELEASED / "finished/power_000.txt")
    assert_same_table(np.loadtxt(first / "power_000.txt"), released)
