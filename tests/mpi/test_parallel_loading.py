"""Loading, a result's context, and cross-spectra, on several ranks."""

import pickle

import numpy as np
import pytest
from loaded_runs import assert_same_array, assert_same_columns, everything
from mpi4py import MPI
from releases import THIRD

import coca_mpi
from coca_mpi.analysis.cross_spectra import measure_cross
from coca_mpi.io.groups import StoredCatalogue
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.output.results import context_of

pytestmark = pytest.mark.mpi


def test_ranks_share_a_loaded_run_and_read_it_alone(comm, folder):
    made = coca_mpi.simulate(everything(folder), write=True)
    loaded = coca_mpi.load(folder)
    if comm.rank == comm.size - 1:  # while the others wait
        assert abs(len(loaded.ids) - 12**3 / comm.size) < 1 and loaded.haloes is not None
        np.testing.assert_array_equal(loaded.linear_field(), made.linear_field())

    def whole(result):
        return [
            np.concatenate(comm.allgather(result.displacements)),
            np.sort(np.concatenate(comm.allgather(result.lightcone.scale_factors))),
            *(
                type(catalogue).stacked(comm.allgather(catalogue))
                for catalogue in (result.haloes, result.galaxies, result.lightcone_haloes)
            ),
        ]

    for found, wanted in zip(whole(loaded), whole(made), strict=True):
        same = assert_same_array if isinstance(wanted, np.ndarray) else assert_same_columns
        same(found, wanted)
    assert_same_array(loaded.survey, made.survey)
    assert len(loaded.shells) == len(made.shells) == (3 if comm.is_root else 0)
    assert len(loaded.lensing) == len(made.lensing)
    for found, wanted in zip(loaded.shells, made.shells, strict=True):
        np.testing.assert_array_equal(found.delta, wanted.delta)
    assert len(coca_mpi.load(folder, MPI.COMM_SELF).ids) == 12**3

    for result in (made, loaded):
        with context_of(result.snapshots[0]).joined() as again:
            assert (again.rank, again.total(1)) == (comm.rank, comm.size)
    comm.on_root((folder / "run.json").unlink)
    with pytest.raises(coca_mpi.InputError, match="load it again"), context_of(loaded).joined():
        pass


def test_a_share_that_has_lost_its_ranks_says_so(comm):
    if comm.size == 1:
        pytest.skip("one rank holds the whole result")
    own = MPI.COMM_WORLD.Dup()
    loaded = coca_mpi.load(THIRD / "mock", own)
    unpickled = pickle.loads(pickle.dumps(loaded))
    own.Free()
    for result in (loaded, unpickled):
        assert comm.total(len(result.ids)) == 12**3
        with pytest.raises(coca_mpi.InputError, match="lost the"), context_of(result).joined():
            pass


def test_cross_spectra_do_not_depend_on_the_ranks(comm):
    haloes = StoredCatalogue.open(THIRD / "mock/haloes_001.0.hdf5")
    galaxies = StoredCatalogue.open(THIRD / "mock/galaxies_001.hdf5")
    matter = StoredSnapshot.open(str(THIRD / "mock/snapshot_001.hdf5"))
    for pair in ((galaxies, haloes), (matter, galaxies)):
        shared, alone = (measure_cross(SlabFFT(t, 7), *pair, True) for t in (comm, comm.alone()))
        assert shared.notes[:-1] == alone.notes[:-1]
        for title, values in alone.columns.items():
            np.testing.assert_allclose(shared.columns[title], values, rtol=1e-3)
