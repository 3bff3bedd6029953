import numpy as np
import pytest
from snapshot_files import IDS, edit, store

from coca_mpi.analysis.snapshot_spectra import measure_snapshots
from coca_mpi.errors import InputError
from coca_mpi.io import parallel_hdf5
from coca_mpi.io.files import open_hdf5
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("count", "mesh"), [(1000, 11), (997, 3)])
def test_other_codes_spectra_do_not_depend_on_ranks(comm, folder, count, mesh):
    snapshot = comm.on_root(lambda: StoredSnapshot.open(store(folder, "quijote", count=count)))
    assert abs(len(snapshot.read(comm).positions) - count / comm.size) < 1
    shared, serial = (
        measure_snapshots(SlabFFT(t, mesh), [snapshot], True, count == 1000, False)
        for t in (comm, comm.alone())
    )
    for name, table in serial.items():
        np.testing.assert_allclose(shared[name].columns["P"], table.columns["P"], rtol=1e-3)


def test_every_rank_refuses_a_repeated_id(comm, folder):
    ids = np.where(IDS == 5, 6, IDS)
    snapshot = comm.on_root(lambda: StoredSnapshot.open(store(folder, "swift", ids)))
    with pytest.raises(InputError, match="repeats"):
        measure_snapshots(SlabFFT(comm, 10), [snapshot], True, True, False)


def test_every_rank_refuses_a_box_that_is_partly_empty(comm, folder):
    name = comm.on_root(lambda: edit(store(folder, "gadget4"), Coordinates=lambda x: x / 2))
    with pytest.raises(InputError, match="50% of its box empty"):
        StoredSnapshot.open(name).read(comm)


@pytest.mark.parametrize("rows", [[0, 3, 0, 40], [100, 1, 1, 77], [64, 64, 5, 0]])
def test_ranks_write_one_file_at_once_and_share_no_page(comm, folder, monkeypatch, rows):
    pages, write = set(), parallel_hdf5.write_at

    def watched(file, offset, values):
        pages.update(np.arange(offset, offset + values.nbytes) // 256)
        write(file, offset, values)

    monkeypatch.setattr(parallel_hdf5, "PAGE", 256)
    monkeypatch.setattr(parallel_hdf5, "write_at", watched)
    edges = np.cumsum([0, *np.resize(rows, comm.size)])
    whole = np.arange(3.0 * edges[-1]).reshape(-1, 3)
    mine = whole[edges[comm.rank] : edges[comm.rank + 1]]
    parallel_hdf5.write_rows(comm, folder / "rows.h5", {"rows": mine}, lambda file: None)
    with open_hdf5(folder / "rows.h5") as file:
        np.testing.assert_array_equal(file["rows"], whole)
    assert comm.total(len(pages)) == len(comm.allreduce(pages, set.union))
