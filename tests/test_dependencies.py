"""The lowest versions that pyproject.toml allows, and what launch/test.sh installs."""

import os
import shutil
import subprocess
import tomllib

import pytest
from helpers import ROOT
from packaging.requirements import Requirement

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
# It notes each call, and does nothing. The installation of halotools ends with $HALOTOOLS.
STAND_IN = """#!/bin/sh
echo "$*" >>"$CALLS"
case "$*" in *halotools==*) exit "$HALOTOOLS" ;; esac
"""


def floors():
    """The name and lowest version of each requirement, as often as it is listed."""
    lines = list(PROJECT["dependencies"])
    for extra in ("test", "sky", "camb", "jax", "fftw"):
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


def run_test_script(folder, environment, *arguments, halotools_status=0):
    """Runs a copy of launch/test.sh with stand-ins for programs. Returns its warnings and calls."""
    shutil.copytree(ROOT / "launch", folder / "launch")
    shutil.copy(ROOT / "pyproject.toml", folder)
    programs = folder / environment / "bin"
    programs.mkdir(parents=True)
    for name in ("python", "pip", "mpirun"):
        (programs / name).write_text(STAND_IN)
        (programs / name).chmod(0o755)
    variables = {"CALLS": str(folder / "calls"), "HALOTOOLS": str(halotools_status)}
    done = subprocess.run(
        [folder / "launch/test.sh", *arguments],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
    )
    return done.stderr, (folder / "calls").read_text()


@pytest.mark.parametrize("status", [0, 1])
def test_the_test_script_says_if_halotools_is_missing(tmp_path, status):
    warned, calls = run_test_script(tmp_path, ".venv", halotools_status=status)
    assert "-m pytest" in calls
    assert ("halotools could not be installed" in warned) == (status != 0)


def test_the_test_script_can_lint_before_it_tests(tmp_path):
    _, calls = run_test_script(tmp_path, ".venv", "--lint")
    steps = ["-m ruff check", "-m ruff format --check", "-m mypy", "-m pytest -q"]
    assert sorted(steps, key=calls.index) == steps


def test_the_test_script_can_pin_every_dependency_to_its_floor(tmp_path):
    _, calls = run_test_script(tmp_path, "build/lowest", "--lowest")
    pins = tmp_path / "build/lowest/floors.txt"
    assert set(pins.read_text().split()) == {f"{name}=={version}" for name, version in floors()}
    assert f"--constraint {pins} --editable" in calls
    assert "-m pytest" in calls
    assert not (tmp_path / ".venv").exists()
