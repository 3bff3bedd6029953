"""The manual's way from a catalogue to a galaxy mock."""

import os
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, periodic
from test_layout import blocks

APART = Path(sys.prefix, "halotools")  # where launch/test.sh puts it, with its own NumPy
SAVE = """
kinds = "centrals", "satellites"
means = [getattr(model, f"mean_occupation_{kind}")(prim_haloprop=masses).sum() for kind in kinds]
np.savez(
    "made.npz", ids=ids, masses=masses, lengths=lengths, centres=x, radii=radii, means=means,
    apparent=apparent, central=galaxies["gal_type"] == "centrals",
    **{name: galaxies[name] for name in ("halo_id", "x", "y", "z", "vz")},
)
"""


@pytest.mark.skipif(not (APART.exists() or find_spec("halotools")), reason="needs halotools")
def test_the_manuals_mock_follows_its_haloes(cli):
    page = ROOT / "docs/galaxies.md"
    assert cli(*shlex.split(blocks(page, "sh")[0].replace("\\\n", " "))[1:])[0] == 0
    script = "".join(blocks(page, "python")) + SAVE
    variables = os.environ | {"PYTHONPATH": str(APART)}
    subprocess.run([sys.executable, "-c", script], env=variables, check=True)
    made = np.load("made.npz")
    np.testing.assert_allclose(
        made["masses"] / made["lengths"], 2.775e11 * 0.3111 * 1.5**3, rtol=1e-3
    )

    for kind, mean in zip((made["central"], ~made["central"]), made["means"], strict=True):
        assert abs(kind.sum() - mean) < 3 * np.sqrt(mean) < mean
    host = [list(made["ids"]).index(name) for name in made["halo_id"]]
    positions = np.column_stack([made[axis] for axis in "xyz"])
    distances = np.linalg.norm(periodic(positions - made["centres"][host], 48), axis=1)
    assert distances[made["central"]].max() < 1e-4
    assert 0.3 < np.max(distances / made["radii"][host]) < 1.001
    positions[:, 2] += made["vz"] * 1.5 / (100 * np.sqrt(0.3111 * 1.5**3 + 0.6889))
    assert np.abs(periodic(made["apparent"] - positions, 48)).max() < 1e-3
