import numpy as np
import pytest
from helpers import settings

from coca_mpi.analysis.projection import projected
from coca_mpi.config.schema import load_config
from coca_mpi.output.results import pieces_of
from coca_mpi.simulation.driver import run

pytestmark = pytest.mark.mpi
TABLES = ("multipoles", "halo_multipoles", "mass_function")
SCOLA = {"mode": "scola", "tile": 10.0, "buffer": 4.0}


@pytest.mark.parametrize(("tiling", "least"), [({}, 5), (SCOLA, 5), ({}, 1001)])
@pytest.mark.pictures
def test_statistics_do_not_depend_on_ranks(comm, folder, monkeypatch, tiling, least):
    def measured(ranks, name):
        config = settings(
            10,
            time={"steps": 3},
            tiling=tiling,
            haloes={"find": True, "min_particles": least, "linking_length": 0.45},
            output={"directory": str(folder / name), "redshift_space": True, "power_mesh": 7},
        )
        result = run(ranks, load_config(config), write=True)
        image = projected(ranks, pieces_of(result.snapshots[0]), 10, 3)
        return image, *(np.loadtxt(folder / name / f"{table}_000.txt") for table in TABLES)

    shared = measured(comm, "shared")
    assert (folder / "shared/summary_000.png").exists()
    monkeypatch.setattr("coca_mpi.output.snapshots.draw_pictures", lambda *_: None)  # for speed
    for ours, serial in zip(shared, comm.on_first(1, lambda t: measured(t, "serial")), strict=True):
        np.testing.assert_allclose(ours, serial, rtol=2e-3, atol=1e-4 * np.nanmin(serial.max(0)))
    _, matter, haloes, masses = shared
    assert np.isfinite(matter).all() and (masses[:, 2].sum() == 0) == (least > 1000)
    assert np.all(np.isnan(haloes[:, 1:4]) == (least > 1000))
