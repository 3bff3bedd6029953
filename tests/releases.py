"""The files of each release, and the runs that made them. data/make.py shares these with the tests,
so they use the public surface alone."""

import inspect
import json
import shutil
import tomllib
from pathlib import Path

import h5py
import numpy as np
from astropy.io import fits

import coca_mpi

RELEASES = [Path(__file__).absolute().parent / f"data/released_{n}" for n in (1, 2, 3)]
FIRST, SECOND, THIRD = RELEASES
RUNS = {each: tomllib.loads((each / "inputs/runs.toml").read_text()) for each in RELEASES}
TRAININGS = {FIRST: ["one_pass", "paper"], SECOND: ["pairs", "paper"], THIRD: ["centred", "paper"]}
CHECKPOINTS = {
    FIRST: ["checkpoint"],
    SECOND: ["checkpoint", "checkpoint_pairs", "checkpoint_neutrinos"],
    THIRD: ["checkpoint_pairs"],
}
GRADIENTS = {SECOND: ["coca", "pairs_coca", "f_nl"], THIRD: ["pairs_coca"]}


def sets(*settings):
    return [word for setting in settings for word in ("--set", setting)]


FINISHED = sets(
    "box.particles=12",
    "box.size=24",
    "emulator.precision=float32",
    "output.files=2",
    "output.redshifts=[0.5]",
    "output.density_grid=8",
    "output.subsample=0.2",
)
SPECTRA = ["output/snapshot_000.0.hdf5", "--velocity", "--bispectrum"]
HALOES = ["output/snapshot_000.0.hdf5", "--linking-length", "0.4", "--min-particles", "8"]
SUITE = ["run", "suite.toml", "--parameters", "rows.csv"]
AFTER_THE_MOCK = {
    "galaxies": ["galaxies", "output", *sets("galaxies.mass=fof", "galaxies.seed=7")],
    "lensing": ["lensing", "output", "--sources", "0.015", "sources.txt"],
    "halo_spectra": ["spectra", "output/haloes_001.0.hdf5"],
    "galaxy_spectra": ["spectra", "output/galaxies_001.hdf5"],
}


def copy_inputs(release):
    """Into the working folder. A release has those of earlier ones, unless it replaces them."""
    for each in RELEASES[: RELEASES.index(release) + 1]:
        shutil.copytree(each / "inputs", ".", dirs_exist_ok=True)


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


def shell_counts(path):
    """The number of particles in each pixel."""
    table, header = fits.getdata(path, 1, header=True)
    return table["MASS"].ravel() / header["PARTMASS"]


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
    if shells := sorted(folder.glob("shell_*.fits")):
        arrays["shells"] = np.array([shell_counts(path) for path in shells])
    return arrays


def _config(*changes):
    config = {"box": {"particles": 12, "size": 24.0}, "emulator": {"precision": "float32"}}
    for change in changes:
        for section, keys in change.items():
            config[section] = {**config.get(section, {}), **keys}
    return config


def simulated(release, name, **changes):
    output = {"output": {"redshifts": [0.7, 0.0], "directory": name}}
    coca_mpi.simulate(_config(output, RUNS[release][name], changes), write=True)
    return written(Path(name))


def expected_errors(release, name):
    """What a model's table of errors says of a run."""
    return coca_mpi.simulate(_config(RUNS[release][name])).report["expected_errors"]


def differentiated(release, name):
    """The density, and the gradient of ½ Σ δ²."""
    density, pullback = coca_mpi.differentiate(_config(RUNS[release][name]), np.load("noise.npy"))
    gradient = pullback(density)
    return {"density": density, "white_noise": gradient.white_noise, **gradient.cosmology}


def signatures():
    """The name and kind of each parameter of the public functions, and its default."""
    functions = {name: getattr(coca_mpi, name) for name in coca_mpi.__all__}
    return {
        name: [
            [parameter.name, parameter.kind.name, repr(parameter.default)]
            for parameter in inspect.signature(function).parameters.values()
        ]
        for name, function in functions.items()
        if inspect.isfunction(function)
    }


def key_paths(record, prefix=""):
    for key, value in record.items():
        yield prefix + key
        if isinstance(value, list) and value:
            value = value[0]
        if isinstance(value, dict):
            yield from key_paths(value, f"{prefix}{key}.")
