"""`validate --reference`, against a trimmed run of GADGET-4 (see data/README.md)."""

import json
import shutil

import h5py
import numpy as np
import pytest
from helpers import ROOT

GADGET = ROOT / "tests/data/gadget_48.h5"


def test_pair_forces_come_close_to_gadget_4_and_the_mesh_does_not(cli, tmp_path):
    def compared(*words):
        code, printed, _ = cli("validate", "--reference", GADGET, "--overwrite", *words)
        (found,) = json.loads((tmp_path / "validation/reference.json").read_text())["references"]
        assert code == 0 and f"haloes {found['haloes']}, against 151" in printed
        return found

    pairs = compared("--quick")
    assert pairs["config"]["time"]["steps"] == 40 and 0.9 < pairs["k"][-1] <= 1
    assert pairs["power"] < 0.015 and pairs["decorrelation"] < 3e-4
    assert pairs["haloes"] == pytest.approx(151, rel=0.07)
    mesh = compared("--set", "gravity.short_range=false", "--set", "time.steps=10")
    assert mesh["power_ratio"][-1] < 0.92 and mesh["haloes"] < 100
    assert "--overwrite" in cli("validate", "--reference", GADGET)[2]


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("haloes/length", None, "lacks haloes/length"),
        ("haloes/length", np.ones(3), "whole numbers"),
        ("box_size", "48", "box_size is not a number"),
        ("omega_m", -1.0, "cosmology.omega_m must be"),
        ("particles", 32, "shape (32, 32, 32)"),
        ("delta_linear", np.full((48,) * 3, np.nan), "finite"),
        ("final_displacement", np.full((48, 48, 48, 3), 1e3), "half of box_size"),
    ],
)
def test_a_wrong_file_is_refused_before_any_run(cli, tmp_path, name, value, cause):
    with h5py.File(shutil.copyfile(GADGET, tmp_path / "wrong.h5"), "r+") as file:
        holder = file.attrs if name in file.attrs else file
        del holder[name]
        if value is not None:
            holder[name] = value
    code, _, error = cli("validate", "--reference", GADGET, "wrong.h5")
    assert code and cause in error and "wrong.h5" in error
    assert not (tmp_path / "validation").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([__file__], "as HDF5"),
        (["absent.h5"], "no such file"),
        (["--set", "cosmology.w0=-0.9"], "decides cosmology.w0"),
        (["--seeds", "3"], "remove --seeds"),
    ],
)
def test_what_cannot_apply_is_refused(cli, words, cause):
    code, _, error = cli("validate", "--reference", GADGET, *words)
    assert code and cause in error
