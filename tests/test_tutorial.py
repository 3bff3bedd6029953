"""What the tutorial says of its files. test_layout.py runs its commands."""

import numpy as np
import pytest
from helpers import ROOT

from coca_mpi.config.schema import load_config
from coca_mpi.initial.linear_theory import spectrum_of

CONFIG = ROOT / "configs/tutorial.toml"


@pytest.mark.parametrize("name", ["quickstart", "tutorial"])
def test_the_tutorial_quotes_its_configs(name):
    _, settings = (ROOT / f"configs/{name}.toml").read_text().split("\n\n", 1)
    assert f"```text\n{settings}```" in (ROOT / "docs/tutorial.md").read_text()


def test_the_tutorials_table_is_of_the_default_cosmology():
    table, fit = spectrum_of(load_config(CONFIG)), spectrum_of(load_config())
    k = np.geomspace(0.01, 3, 50)
    np.testing.assert_allclose(table(k), fit(k), rtol=0.06)
    assert not table.warnings
