"""The manual's way from a catalogue to a galaxy mock."""

import shlex

import numpy as np
import pytest
from helpers import ROOT, periodic
from test_layout import blocks


def test_the_manuals_mock_follows_its_haloes(cli):
    pytest.importorskip("halotools")
    page, made = ROOT / "docs/galaxies.md", {}
    assert cli(*shlex.split(blocks(page, "sh")[0].replace("\\\n", " "))[1:])[0] == 0
    exec("".join(blocks(page, "python")), made)
    galaxies, masses = made["galaxies"], made["masses"]
    np.testing.assert_allclose(masses / made["lengths"], 2.775e11 * 0.3111 * 1.5**3, rtol=1e-3)

    for kind in ("centrals", "satellites"):
        mean = getattr(made["model"], f"mean_occupation_{kind}")(prim_haloprop=masses).sum()
        assert abs(np.sum(galaxies["gal_type"] == kind) - mean) < 3 * np.sqrt(mean) < mean
    host = [list(made["ids"]).index(name) for name in galaxies["halo_id"]]
    positions = np.column_stack([galaxies[axis] for axis in "xyz"])
    distances = np.linalg.norm(periodic(positions - made["x"][host], 48), axis=1)
    assert distances[galaxies["gal_type"] == "centrals"].max() < 1e-4
    assert 0.3 < np.max(distances / made["radii"][host]) < 1.001
    positions[:, 2] += galaxies["vz"] * 1.5 / (100 * np.sqrt(0.3111 * 1.5**3 + 0.6889))
    assert np.abs(periodic(made["apparent"] - positions, 48)).max() < 1e-3
