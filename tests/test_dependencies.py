"""The lowest versions that pyproject.toml allows, and what the scripts in launch/ run."""

import os
import shutil
import subprocess
import tomllib

import pytest
from helpers import ROOT
from packaging.requirements import Requirement

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
# It notes each call, and does nothing. A call that holds the text $FAILING fails.
STAND_IN = """#!/bin/sh
echo "$*" >>"$CALLS"
case "$*" in *"$FAILING"*) exit 1 ;; esac
"""


def floors():
    """The name and lowest version of each requirement, as often as it is listed."""
    lines = list(PROJECT["dependencies"])
    for extra in ("test", "sky", "camb", "jax", "fftw", "emulator"):
        lines += EXTRAS[extra]
    for requirement in map(Requirement, lines):
        lowest = [each.version for each in requirement.specifier if each.operator == ">="]
        assert len(lowest) == 1, f"{requirement} needs a floor"
        yield requirement.name, lowest[0]


def test_each_dependency_has_one_floor():
    assert set(floors()) == set(dict(floors()).items())


@pytest.mark.parametrize("extra", ["jax", "test"])
def test_no_jax_is_allowed_that_may_hang_on_one_core(extra):
    """0.5.0 hangs in `jax_simulate`, and 0.6.2 is the oldest that is known not to."""
    (jax,) = (each for each in map(Requirement, EXTRAS[extra]) if each.name == "jax")
    assert not list(jax.specifier.filter(["0.4.38", "0.5.0", "0.5.3", "0.6.1"]))


def run_script(folder, script, *arguments, environment=".venv", failing="nothing at all"):
    """Runs a copy of a script with stand-ins for programs. Returns how it ended, and its calls."""
    shutil.copytree(ROOT / "launch", folder / "launch")
    shutil.copy(ROOT / "pyproject.toml", folder)
    programs = folder / environment / "bin"
    programs.mkdir(parents=True)
    for name in ("python", "pip", "mpirun", "nvidia-smi"):
        (programs / name).write_text(STAND_IN)
        (programs / name).chmod(0o755)
    variables = {
        "CALLS": str(folder / "calls"),
        "FAILING": failing,
        "PATH": f"{programs}:{os.environ['PATH']}",
    }
    done = subprocess.run(
        [folder / "launch" / script, *arguments],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    return done, (folder / "calls").read_text()


@pytest.mark.parametrize("failing", ["nothing at all", "halotools=="])
def test_the_test_script_says_if_halotools_is_missing(tmp_path, failing):
    done, calls = run_script(tmp_path, "test.sh", failing=failing)
    assert done.returncode == 0 and "-m pytest" in calls
    assert ("halotools could not be installed" in done.stderr) == (failing == "halotools==")


def test_the_test_script_can_lint_before_it_tests(tmp_path):
    done, calls = run_script(tmp_path, "test.sh", "--lint")
    steps = ["-m ruff check", "-m ruff format --check", "-m mypy", "-m pytest -q"]
    assert done.returncode == 0 and sorted(steps, key=calls.index) == steps


def test_the_test_script_can_pin_every_dependency_to_its_floor(tmp_path):
    done, calls = run_script(tmp_path, "test.sh", "--lowest", environment="build/lowest")
    pins = tmp_path / "build/lowest/floors.txt"
    assert set(pins.read_text().split()) == {f"{name}=={version}" for name, version in floors()}
    assert f"--constraint {pins} --editable" in calls
    assert done.returncode == 0 and "-m pytest" in calls
    assert not (tmp_path / ".venv").exists()


@pytest.mark.skipif(os.path.exists("/dev/kfd"), reason="this machine has an AMD GPU")
def test_the_gpu_script_says_at_once_if_there_is_no_gpu(tmp_path):
    done, calls = run_script(tmp_path, "gpu.sh", failing="-L")
    assert done.returncode == 1 and "has no GPU" in done.stderr
    assert calls == "-L\n" and not (tmp_path / "gpu-report.txt").exists()


@pytest.mark.parametrize(
    ("failing", "verdict"),
    [
        ("nothing at all", "All passed."),
        ("get_device_properties", "FAILED: GPU"),
        ("-m gpu", "FAILED: tests"),
        ("--only network", "FAILED: times"),
    ],
)
def test_the_gpu_report_ends_with_what_failed(tmp_path, failing, verdict):
    done, calls = run_script(tmp_path, "gpu.sh", failing=failing)
    assert (tmp_path / "gpu-report.txt").read_text().splitlines()[-1] == verdict
    assert (done.returncode == 0) == (verdict == "All passed.")
    assert ("--only network" in calls) == (verdict != "FAILED: GPU")
