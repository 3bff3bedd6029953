"""Communicators under launchers and libraries that offer less than the bundled MPICH does."""

import numpy as np
import pytest
from mpi4py import MPI

from coca_mpi import RunError
from coca_mpi.parallel.communicator import Communicator, joined

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("lacking", ["nobody", "everybody", "the last rank"])
@pytest.mark.parametrize("count", [0, 1, 7, 13])
def test_a_queue_deals_each_number_once_with_or_without_windows(comm, monkeypatch, lacking, count):
    real = MPI.Win

    class Lacking:
        @staticmethod
        def Allocate(*sizes, **options):
            if lacking == "the last rank":
                window = real.Allocate(*sizes, **options)
                made.append(window)
                if comm.rank < comm.size - 1:
                    return window
            raise MPI.Exception(MPI.ERR_WIN)

    made = []
    if lacking != "nobody":
        monkeypatch.setattr(MPI, "Win", Lacking)
    with comm.queue(count) as queue:
        mine = list(queue)
    shares = comm.allgather(mine)
    for window in made:
        window.Free()
    assert sorted(number for share in shares for number in share) == list(range(count))
    if lacking != "nobody":
        assert max(map(len, shares)) - min(map(len, shares)) <= 1


def test_every_communicator_keeps_the_place_that_its_rank_has_in_the_world(monkeypatch):
    """As under srun, which sets none of mpirun's variables. All ranks are on one node."""
    for name in ("MPI_LOCALRANKID", "OMPI_COMM_WORLD_LOCAL_RANK"):
        monkeypatch.delenv(name, raising=False)
    with joined() as world:
        expected = world.rank, world.size
        with world.groups(min(2, world.size)) as (_, group):
            communicators = [world, group, group.alone(), Communicator()]
            places = [each.local_rank() for each in communicators]
        with joined(MPI.COMM_SELF) as own:
            places.append(own.local_rank())
        first = world.on_first(1, lambda part: part.local_rank())
    assert places == [expected] * 5 and first == (0, world.size)


@pytest.mark.parametrize("size", [0, 1, 599, 600, 601, 1200, 1500])
def test_arrays_of_any_length_arrive_whole_and_in_order(comm, size):
    def arrays(rank):
        return np.random.default_rng(rank).integers(0, 256, (2, size), np.uint8)

    following = (comm.rank + 1) % comm.size
    previous = (comm.rank - 1) % comm.size
    received = np.zeros((2, size), np.uint8)
    sends = [(following, array) for array in arrays(comm.rank)]
    comm.send_receive(sends, [(previous, array) for array in received])
    np.testing.assert_array_equal(received, arrays(previous))


@pytest.mark.parametrize("call", [Communicator.sum, Communicator.allgather_ints])
def test_a_collective_call_on_unequal_lengths_fails_on_every_rank(comm, call):
    values = np.ones(5 if comm.rank == 1 else 3, int)
    if comm.size > 1:
        with pytest.raises(RunError, match="from 3 to 5 values"):
            call(comm, values)
    assert call(comm, values[:3]).sum() == 3 * comm.size
