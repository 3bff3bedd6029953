"""Makes a release's files: `python make.py released_3`, with that release on PYTHONPATH.

The folder must hold its `inputs` and nothing else that this writes.
"""

import argparse
import hashlib
import importlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from unittest.mock import patch

import healpy
import numpy as np
from mpi4py import MPI

import coca_mpi
from coca_mpi.cli.arguments import build_parser
from coca_mpi.config import reader
from coca_mpi.config.reader import as_tables
from coca_mpi.cosmology.spectrum import fitted_spectrum
from coca_mpi.emulator.catalogue import shipped_models
from coca_mpi.errors import Stopped
from coca_mpi.research.training import loop
from coca_mpi.research.training.recipe import load_recipe

sys.path.append(str(Path(__file__).absolute().parent.parent))
import releases

HERE = Path(__file__).absolute().with_name(sys.argv[1])
INPUTS = HERE / "inputs"
COMMANDS = "coca_mpi.cli.entry" if HERE == releases.THIRD else "coca_mpi.cli"
SAVES_CHECKPOINTS = {
    releases.FIRST: "coca_mpi.simulation.global_mode",
    releases.SECOND: "coca_mpi.output.checkpoints",
    releases.THIRD: "coca_mpi.output.checkpoints",
}


def command(*words, expect=0):
    main = importlib.import_module(COMMANDS).main
    assert main([str(word) for word in words]) == expect


def keep(name, folder="output", packed=True):
    """Without pictures, nor any checkpoint but the newest. Fields on disk are mostly padding."""
    older = [path.name for path in sorted(Path(folder).glob("checkpoint_*"))[:-1]]
    shutil.copytree(folder, HERE / name, ignore=shutil.ignore_patterns("*.png", *older))
    shutil.rmtree(folder)
    if packed:
        shutil.make_archive(HERE / name, "xztar", HERE / name)
        shutil.rmtree(HERE / name)


def stop_at_a_checkpoint(name):
    """Inside the light-cone if there is one, and else after the first snapshot."""
    home = importlib.import_module(SAVES_CHECKPOINTS[HERE])
    save = home.save_checkpoint
    has_cone = "lightcone" in tomllib.loads(Path(f"{name}.toml").read_text())

    def save_and_stop(comm, *arguments):
        path, watcher = save(comm, *arguments), arguments[-1]
        far_enough = bool(watcher.parts) if has_cone else Path("output/power_000.txt").exists()
        if MPI.COMM_WORLD.allreduce(far_enough):
            raise Stopped("stopped part of the way")
        return path

    with patch.object(home, "save_checkpoint", save_and_stop):
        command("run", f"{name}.toml", expect=75)


def make_inputs():
    spectrum = fitted_spectrum(0.3111, 0.049, 0.6766, 0.9665, 0.78)
    k = np.geomspace(1e-4, 100, 200)
    table = np.c_[k, spectrum(k)]
    np.savetxt(INPUTS / "table.txt", table, "%.6e", header="k [h/Mpc]  P [(Mpc/h)^3]")
    noise = np.random.default_rng(0).normal(size=(12, 12, 12))
    squares = (2 * np.pi * np.fft.fftfreq(12, 4.0)) ** 2
    k = np.sqrt(squares[:, None, None] + squares[:, None] + squares)
    amplitude = np.sqrt(spectrum(np.maximum(k, 0.01)) / 4.0**3) * (k > 0)
    np.save(INPUTS / "noise.npy", noise.astype("f"))
    np.save(INPUTS / "field.npy", np.fft.ifftn(np.fft.fftn(noise) * amplitude).real.astype("f"))


def make_mask():
    """A cap of 35° around RA = 40°, Dec = 20°, whose southern part is 70% complete."""
    mask = np.zeros(healpy.nside2npix(8), np.float32)
    inside = healpy.query_disc(8, healpy.ang2vec(40, 20, lonlat=True), np.radians(35))
    _, declinations = healpy.pix2ang(8, inside, lonlat=True)
    mask[inside] = np.where(declinations < 20, 0.7, 1)
    healpy.write_map(INPUTS / "mask.fits", mask, coord="C")


def make_training(name):
    epoch = loop._epoch

    def one_epoch(comm, objective, shared, history):
        if history.done:
            raise Stopped("stopped after one epoch")
        epoch(comm, objective, shared, history)

    with patch.object(loop, "_epoch", one_epoch):
        command("train", f"{name}.toml", expect=75)
    keep(name, "training")
    command("train", f"{name}.toml")
    for folder in (INPUTS, Path()):
        shutil.copy("training/model.safetensors", folder / f"{name}.safetensors")
    shutil.rmtree("training")


def make_checkpoint(name):
    mpirun = Path(sys.executable).with_name("mpirun")
    subprocess.run([mpirun, "-n", "2", sys.executable, __file__, HERE.name, name], check=True)


def make_unfinished(name):
    """Returns the results of the same run, uninterrupted."""
    if name == "scola":
        command("prepare", "scola.toml")
        command("tiles", "scola.toml", "--select", "0,3,4,7")
    else:
        make_checkpoint(name)
    keep(name)
    command("run", f"{name}.toml")
    results = releases.written(Path("output"))
    shutil.rmtree("output")
    return results


def make_finished():
    command("run", *releases.FINISHED)
    command("spectra", *releases.SPECTRA, "--output", HERE / "spectra")
    if HERE != releases.FIRST:
        command("haloes", *releases.HALOES, "--output", HERE / "haloes")
    keep("finished", packed=False)


def make_mock():
    make_checkpoint("mock")
    keep("stopped_mock")
    command("run", "mock.toml")
    for name, words in releases.AFTER_THE_MOCK.items():
        command(*words, "--output", name)
        keep(name, name, packed=False)
    keep("mock", packed=False)


def make_progress():
    """Half of Ψ2 is stored."""
    if HERE == releases.SECOND:
        from coca_mpi.simulation.scola import fields
    else:
        from coca_mpi.modes.scola import fields

    store, planes = fields._OnDisk.second_order, []

    def store_and_count(self, lo, psi):
        store(self, lo, psi)
        planes.append(lo)

    with (
        patch.object(fields._OnDisk, "second_order", store_and_count),
        patch.object(fields.Deadline, "reason", lambda _: "half-way" if len(planes) == 4 else None),
    ):
        command("prepare", "scola.toml", expect=75)
    keep("progress")


def make_suites():
    if HERE == releases.SECOND:
        from coca_mpi.simulation import suite_runs
    else:
        from coca_mpi.suites import runs as suite_runs

    run = suite_runs.run

    def all_but_the_last(comm, config, **options):
        if config.initial.seed == 13:
            raise Stopped("stopped before the last row")
        return run(comm, config, **options)

    with patch.object(suite_runs, "run", all_but_the_last):
        command(*releases.SUITE, expect=75)
    keep("stopped_suite")
    command(*releases.SUITE)
    keep("suite", packed=False)


def flags(parser):
    return {
        flag: list(action.choices or ())
        for action in parser._actions
        for flag in action.option_strings
    }


def make_surface():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    report = coca_mpi.simulate().report
    surface = {
        "names": coca_mpi.__all__,
        "commands": {name: flags(parser) for name, parser in commands.choices.items()},
        "models": {
            name: hashlib.sha256(path.read_bytes()).hexdigest()
            for name, path in shipped_models().items()
        },
        "config": report["config"],
        "recipe": as_tables(load_recipe(None)),
        "reports": {
            "default": sorted(releases.key_paths(report)),
            "scola": sorted(releases.key_paths(coca_mpi.simulate("scola.toml").report)),
        },
    }
    if HERE == releases.THIRD:
        surface["signatures"] = releases.signatures()
        surface["expected_errors"] = releases.expected_errors(HERE, "trained_centred")
    (HERE / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")


def make_all():
    if HERE == releases.FIRST:
        make_inputs()
    if HERE == releases.THIRD:
        make_mask()
    releases.copy_inputs(HERE)
    for name in releases.TRAININGS[HERE]:
        make_training(name)
    results = {name: make_unfinished(name) for name in (*releases.CHECKPOINTS[HERE], "scola")}
    results |= {f"run_{name}": releases.simulated(HERE, name) for name in releases.RUNS[HERE]}
    for name in releases.GRADIENTS.get(HERE, ()):
        results[f"gradient_{name}"] = releases.differentiated(HERE, name)
    (HERE / "results").mkdir()
    for name, arrays in results.items():
        np.savez_compressed(HERE / "results" / f"{name}.npz", **arrays)
    make_finished()
    if HERE != releases.FIRST:
        make_progress()
        make_suites()
    if HERE == releases.SECOND:
        command("run", "survey.toml")
        keep("survey", packed=False)
    if HERE == releases.THIRD:
        make_mock()
    make_surface()


def with_relative_paths(config):
    return json.loads(json.dumps(as_tables(config)).replace(f"{Path.cwd()}/", ""))


if __name__ == "__main__":
    reader.as_tables = with_relative_paths  # for the modules that are yet to be imported
    for name, module in sys.modules.items():
        if name.startswith("coca_mpi") and "as_tables" in vars(module):
            module.as_tables = with_relative_paths
    if sys.argv[2:]:
        stop_at_a_checkpoint(sys.argv[2])
    else:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            make_all()
