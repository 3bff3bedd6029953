"""Makes this folder's files. It works only with commit 7589f40 on PYTHONPATH."""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

import coca_mpi
from coca_mpi.cli import main
from coca_mpi.cli.arguments import build_parser
from coca_mpi.config.reader import as_tables
from coca_mpi.cosmology.spectrum import fitted_spectrum
from coca_mpi.emulator.catalogue import shipped_models
from coca_mpi.errors import Stopped
from coca_mpi.simulation import global_mode, setup
from coca_mpi.training import loop
from coca_mpi.training.recipe import load_recipe

HERE = Path(__file__).absolute().parent
INPUTS = HERE / "inputs"
sys.path.append(str(HERE.parent.parent))
import test_compatibility as tests  # noqa: E402


def command(*words, expect=0):
    assert main([str(word) for word in words]) == expect


def stop_inside_the_cone():
    save = global_mode.save_checkpoint

    def save_and_stop(team, setup, stepper, watcher):
        path = save(team, setup, stepper, watcher)
        if any(team.gather(bool(watcher.parts))):
            raise Stopped("stopped inside the light-cone")
        return path

    with patch.object(global_mode, "save_checkpoint", save_and_stop):
        command("run", "checkpoint.toml", expect=75)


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


def make_training(name):
    epoch = loop._epoch

    def one_epoch(team, objective, shared, history):
        if history.done:
            raise Stopped("stopped after one epoch")
        epoch(team, objective, shared, history)

    with patch.object(loop, "_epoch", one_epoch):
        command("train", f"{name}.toml", expect=75)
    shutil.copytree("training", HERE / name, ignore=shutil.ignore_patterns("*.png"))
    shutil.rmtree("training")
    command("train", f"{name}.toml")
    for folder in (INPUTS, Path()):
        shutil.copy("training/model.safetensors", folder / f"{name}.safetensors")
    shutil.rmtree("training")


def make_unfinished(name):
    """Returns the results of the same run, uninterrupted."""
    if name == "scola":
        command("prepare", "scola.toml")
        command("tiles", "scola.toml", "--select", "0,3,4,7")
    else:
        mpirun = Path(sys.executable).with_name("mpirun")
        subprocess.run([mpirun, "-n", "2", sys.executable, __file__, "stop"], check=True)
    shutil.copytree("output", HERE / name)
    command("run", f"{name}.toml", "--overwrite")
    results = tests.written(Path("output"))
    shutil.rmtree("output")
    return results


def make_finished():
    command("run", *tests.FINISHED)
    shutil.copytree("output", HERE / "finished", ignore=shutil.ignore_patterns("*.png"))
    command("spectra", *tests.SPECTRA, "--output", HERE / "spectra")
    shutil.rmtree("output")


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
            "default": sorted(tests.key_paths(report)),
            "scola": sorted(tests.key_paths(coca_mpi.simulate("scola.toml").report)),
        },
    }
    (HERE / "surface.json").write_text(json.dumps(surface, indent=1) + "\n")


def make_all():
    make_inputs()
    shutil.copytree(INPUTS, ".", dirs_exist_ok=True)
    for name in ("one_pass", "paper"):
        make_training(name)
    results = {name: make_unfinished(name) for name in ("checkpoint", "scola")}
    results |= {f"run_{name}": tests.simulated(name) for name in tests.RUNS}
    (HERE / "results").mkdir()
    for name, arrays in results.items():
        np.savez_compressed(HERE / "results" / f"{name}.npz", **arrays)
    make_finished()
    make_surface()


def with_relative_paths(config):
    return json.loads(json.dumps(as_tables(config)).replace(f"{Path.cwd()}/", ""))


if __name__ == "__main__":
    setup.as_tables = with_relative_paths
    if sys.argv[1:] == ["stop"]:
        stop_inside_the_cone()
    else:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            make_all()
