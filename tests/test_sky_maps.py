"""What the light-cone's HEALPix maps cost in memory and on disk."""

import tracemalloc

import numpy as np
import pytest
from helpers import settings

from coca_mpi.checks.disk import file_sizes
from coca_mpi.checks.memory import memory_per_rank, memory_refusal
from coca_mpi.config.schema import load_config
from coca_mpi.io import sky
from coca_mpi.output import lightcone
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.resolve import resolve

healpy = pytest.importorskip("healpy")
NSIDE = 256
MAP_BYTES = 8 * 12 * NSIDE**2


def setup_of(folder, shells=2, nside=NSIDE):
    cone, output = {"z_max": 0.05, "shells": shells, "nside": nside}, {"directory": str(folder)}
    return resolve(load_config(settings(8, box={"size": 400}, lightcone=cone, output=output)))


def peak_bytes(team, setup, folder):
    tracemalloc.start()
    try:
        lightcone._write_shells(team, setup.config, setup.cone, folder, [])
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_plan_has_what_the_leader_holds_and_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(sky, "draw_sky", lambda *arguments: None)  # a figure has a fixed size
    sky.write_map(tmp_path / "loads_astropy.fits", np.zeros(12), {}, {})
    setup, bare = setup_of(tmp_path), setup_of(tmp_path, shells=0)
    planned = memory_per_rank(setup, 1) - memory_per_rank(bare, 1)
    assert peak_bytes(Team(), setup, tmp_path) == pytest.approx(planned, rel=0.1)
    written = sum(path.stat().st_size for path in tmp_path.glob("shell_*.fits"))
    planned = file_sizes(setup)["shells"]
    assert written == pytest.approx(planned, rel=0.01)


def test_any_other_rank_holds_one_map(tmp_path):
    team = Team()
    team.rank = 1
    assert peak_bytes(team, setup_of(tmp_path), tmp_path) < 1.3 * MAP_BYTES


def test_maps_too_large_for_memory_are_refused_with_an_nside_that_fits(tmp_path):
    refusal = memory_refusal(setup_of(tmp_path, nside=4096), 1, 1, 2 << 30)
    assert "lightcone.nside = 2048" in refusal
    assert memory_refusal(setup_of(tmp_path, nside=4096), 32, 32, 64 << 30) is None
