"""Lensing sources, shared among ranks that they do not divide."""

import numpy as np
import pytest
from lensing_checks import lenses_of, lensing_run, maps_from

import coca_mpi
from coca_mpi.errors import InputError, RunError
from coca_mpi.output.lensing import Lens
from coca_mpi.output.lensing_ranks import make_maps
from coca_mpi.simulation.afterwards import lens_again

pytestmark = pytest.mark.mpi
SOURCES = [0.2, 0.6, 0.3, 0.5, 0.4]
MASSES = np.random.default_rng(0).exponential(1e6, (6, 192))


@pytest.fixture(scope="module")
def lenses():
    return lenses_of(lensing_run(SOURCES, nside=4, half_angle=120))


@pytest.mark.parametrize(("free_bytes", "sharing"), [(0, 100), (15e3, 2), (26e3, 1), (1e9, 1)])
def test_maps_do_not_depend_on_ranks_or_memory(comm, lenses, monkeypatch, free_bytes, sharing):
    """One rank in so many `sharing` has the memory to work."""
    expected, expected_cross = maps_from(lenses, MASSES.__getitem__)
    made = []
    maps = Lens.maps
    monkeypatch.setattr(Lens, "maps", lambda *given: made.append(1) or maps(*given))
    mass_of = MASSES.__getitem__ if comm.is_root else None
    found, cross = make_maps(comm, lenses, mass_of, free_bytes, write=False, keep=True)
    assert comm.total(len(made)) == 5
    assert bool(made) == (comm.rank % sharing == 0)
    if not comm.is_root:
        assert (found, cross) == ([], None)
        return
    for ours, theirs in zip([*found, cross], [*expected, expected_cross], strict=True):
        np.testing.assert_equal(vars(ours), vars(theirs))


@pytest.mark.parametrize("tiling", [{}, {"mode": "scola", "tile": 450.0, "buffer": 150.0}])
def test_a_run_and_the_command_on_any_ranks_write_the_same_maps(comm, folder, tiling, monkeypatch):
    monkeypatch.setattr("coca_mpi.output.shells.ShellSink.draw", lambda self: None)
    config = lensing_run(SOURCES, nside=4) | {"tiling": tiling}
    config["output"]["directory"] = str(folder / "run")
    result = coca_mpi.simulate(config, comm.mpi_comm, write=True)
    words = folder / "run", list(map(str, SOURCES)), None, folder / "again"

    def contents():
        return {path.name: path.read_bytes() for path in (folder / "again").glob("[kls]*")}

    lens_again(comm, *words, False)
    shared = comm.on_root(contents)
    comm.on_first(1, lambda one: lens_again(one, *words, True))
    assert len(shared) == 3 * 5 + 1 and shared == contents()
    for number, maps in enumerate(result.lensing):
        assert maps.kappa.astype(">f4").tobytes() in shared[f"kappa_00{number}.fits"]
    assert len(result.lensing) == 5 * comm.is_root


def test_a_failure_to_read_or_write_reaches_every_rank(comm, lenses, monkeypatch):
    def damaged(shell):
        raise InputError("a shell is damaged")

    def write(self, number, maps):
        if number == 1:
            raise RunError("the disk is full")

    with pytest.raises(InputError, match="damaged"):
        make_maps(comm, lenses[:2], damaged, 1e9, write=False, keep=False)
    monkeypatch.setattr(Lens, "write", write)
    with pytest.raises(RunError, match="full"):
        make_maps(comm, lenses[:2], MASSES.__getitem__, 1e9, write=True, keep=False)
