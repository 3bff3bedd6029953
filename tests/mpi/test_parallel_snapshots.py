import numpy as np
import pytest
from snapshot_files import IDS, store

from coca_mpi.analysis.snapshot_spectra import measure_snapshots
from coca_mpi.errors import InputError
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT


@pytest.mark.parametrize(("count", "mesh"), [(1000, 11), (997, 3)])
def test_other_codes_spectra_do_not_depend_on_ranks(team, folder, count, mesh):
    snapshot = team.on_leader(lambda: StoredSnapshot.open(store(folder, "quijote", count=count)))
    assert abs(len(snapshot.read(team).positions) - count / team.size) < 1
    shared, serial = (
        measure_snapshots(SlabFFT(t, mesh), [snapshot], True, count == 1000, False)
        for t in (team, team.alone())
    )
    for name, table in serial.items():
        np.testing.assert_allclose(shared[name].columns["P"], table.columns["P"], rtol=1e-3)


def test_every_rank_refuses_a_repeated_id(team, folder):
    ids = np.where(IDS == 5, 6, IDS)
    snapshot = team.on_leader(lambda: StoredSnapshot.open(store(folder, "swift", ids)))
    with pytest.raises(InputError, match="repeats"):
        measure_snapshots(SlabFFT(team, 10), [snapshot], True, True, False)
