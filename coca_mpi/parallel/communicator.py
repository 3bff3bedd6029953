"""The ranks that work on one job."""

import operator
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from coca_mpi.errors import RunError, SharedError
from coca_mpi.parallel.launcher import world
from coca_mpi.parallel.messages import Message, parts_of, send_and_receive
from coca_mpi.parallel.placement import Place, find_place

T = TypeVar("T")
ROUND_BYTES = 1 << 24


@dataclass
class Traffic:
    """What one rank has sent to others, apart from small collective calls."""

    bytes: int = 0
    messages: int = 0


class Communicator:
    """A communicator, or one process with no MPI at all. Methods are collective unless noted.

    `threads` is how many this rank may run, and `round_bytes` the size of its largest message,
    far below the 2 GiB at which MPI's counts overflow. `place` is that of the team it came from.
    """

    def __init__(
        self,
        mpi_comm: Any = None,
        threads: int = 1,
        round_bytes: int = ROUND_BYTES,
        place: Place | None = None,
    ) -> None:
        self.mpi_comm = mpi_comm
        self.rank: int = 0 if mpi_comm is None else mpi_comm.Get_rank()
        self.size: int = 1 if mpi_comm is None else mpi_comm.Get_size()
        self.threads = threads
        self.round_bytes = round_bytes
        self.traffic = Traffic()
        self._place = place or find_place(mpi_comm)

    def _part(self, mpi_comm: Any) -> "Communicator":
        return Communicator(mpi_comm, self.threads, self.round_bytes, self._place)

    @property
    def is_root(self) -> bool:
        """Whether this rank speaks for the team. Not collective."""
        return self.rank == 0

    def alone(self) -> "Communicator":
        """This rank as a team of one. Not collective."""
        return self._part(None)

    def allgather(self, value: T) -> list[T]:
        """Every rank's small value, on every rank."""
        return [value] if self.size == 1 else self.mpi_comm.allgather(value)

    def _require_same_length(self, array: np.ndarray) -> None:
        """MPI leaves a collective call undefined if the ranks' buffers differ in length."""
        from mpi4py import MPI

        extremes = np.array([array.size, -array.size], np.int64)
        self.mpi_comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        longest = extremes[0]
        shortest = -extremes[1]
        if shortest != longest:
            raise RunError(
                f"ranks hold from {shortest} to {longest} values where all must hold as many. "
                "Check that all nodes run the same installation of coca_mpi on the same files"
            )

    def stacked(self, numbers: Any) -> np.ndarray:
        """Every rank's few whole numbers, as one array with the ranks first."""
        mine = np.array(numbers, np.int64)
        if self.size == 1:
            return mine[None]
        self._require_same_length(mine)
        everyone = np.empty((self.size, *mine.shape), np.int64)
        self.mpi_comm.Allgather(mine.reshape(-1), everyone)
        return everyone

    def allreduce(self, value: T, combine: Callable[[T, T], T]) -> T:
        """The ranks' small values, combined in their order along a tree, on every rank."""
        return value if self.size == 1 else self.mpi_comm.allreduce(value, combine)

    def any(self, value: object) -> bool:
        return self.allreduce(bool(value), operator.or_)

    def total(self, count: int) -> int:
        return self.allreduce(count, operator.add)

    def first(self, value: T | None) -> T | None:
        """Of the ranks' values that are not None."""
        return self.allreduce(value, lambda a, b: b if a is None else a)

    def bcast(self, value: T) -> T:
        """The leader's small value."""
        return value if self.size == 1 else self.mpi_comm.bcast(value)

    def sum(self, values: Any) -> np.ndarray:
        total = np.array(values, dtype=np.float64, order="C")
        if self.size > 1:
            self._require_same_length(total)
            self.mpi_comm.Allreduce(total.copy(), total)
        return total

    def barrier(self) -> None:
        if self.size > 1:
            self.mpi_comm.Barrier()

    def rest(self) -> None:
        """A barrier that sleeps, and so leaves the cores to whoever is still working."""
        if self.size > 1:
            request = self.mpi_comm.Ibarrier()
            while not request.Test():
                time.sleep(0.005)

    def on_first(self, count: int, work: Callable[["Communicator"], T]) -> T:
        """Do `work` on a team of the first `count` ranks, and share the leader's result."""
        result: Any = None
        mpi_comm = (
            self.mpi_comm.Split(int(self.rank >= count), self.rank) if self.size > 1 else None
        )
        with self.sharing_errors():
            try:
                if self.rank < count:
                    result = work(self._part(mpi_comm))
            except SharedError:
                self.rest()
                raise
            self.rest()
        if mpi_comm is not None:
            mpi_comm.Free()
        return self.bcast(result)

    def swap(self, sends: Sequence[Message], receives: Sequence[Message]) -> None:
        """Send and receive contiguous arrays, each paired with its peer's rank.

        An array that arrives with another length than its buffer's is an error.
        """
        if not sends and not receives:
            return
        outgoing = parts_of(sends, self.round_bytes)
        self.traffic.bytes += sum(part.data.size for part in outgoing)
        self.traffic.messages += len(outgoing)
        send_and_receive(self.mpi_comm, outgoing, parts_of(receives, self.round_bytes))

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Raise on every rank the first `SharedError` that any rank meets in the block.

        The block itself must make no collective call that a failing rank would skip.
        """
        failure: SharedError | None = None
        try:
            yield
        except SharedError as error:
            failure = error
        if first := self.first(failure):
            raise failure or first

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` on the leader alone, and give every rank its small result or its error."""
        result: Any = None
        with self.sharing_errors():
            if self.is_root:
                result = work()
        return self.bcast(result)

    @contextmanager
    def groups(self, count: int) -> Iterator[tuple[int, "Communicator"]]:
        """Split into `count` teams of neighbouring ranks; yields this rank's index and team."""
        index = self.rank * count // self.size
        if self.size == 1:
            yield index, self
            return
        mpi_comm = self.mpi_comm.Split(index, self.rank)
        try:
            yield index, self._part(mpi_comm)
        finally:
            mpi_comm.Free()

    def _counter(self) -> Any:
        """A one-sided window on a zero at the leader, or None unless every rank can use one."""
        from mpi4py import MPI

        try:
            window = MPI.Win.Allocate(8 * self.is_root, 8, comm=self.mpi_comm)
            window.Lock(0)
            window.Fetch_and_op(np.zeros(1, np.int64), np.empty(1, np.int64), 0, op=MPI.REPLACE)
            window.Unlock(0)
        except (MPI.Exception, NotImplementedError):
            window = None
        # A window that only some ranks hold is abandoned, since freeing it would wait for all.
        return None if self.any(window is None) else window

    def _share_of(self, count: int) -> Iterator[int]:
        """One from each round of `size` numbers. The order turns, so that no rank is left with
        all of a lattice's costly side."""
        for turn, first in enumerate(range(0, count, self.size)):
            if (number := first + (self.rank + turn) % self.size) < count:
                yield number

    @contextmanager
    def queue(self, count: int) -> Iterator[Iterator[int]]:
        """Deals out range(count): each rank gets the next number whenever it asks.

        Where MPI has no one-sided windows, each gets an equal share that is fixed beforehand.
        """
        window = self._counter() if self.size > 1 else None
        if window is None:
            yield self._share_of(count)
            return
        from mpi4py import MPI

        def take() -> int:
            taken = np.zeros(1, np.int64)
            window.Lock(0, MPI.LOCK_SHARED)
            window.Fetch_and_op(np.ones(1, np.int64), taken, 0)
            window.Unlock(0)
            return min(int(taken[0]), count)

        try:
            yield iter(take, count)
        except SharedError:
            window.Free()
            raise
        window.Free()

    def poll(self) -> None:
        """Let MPI answer other ranks' calls on a `queue` during long work. Not collective."""
        if self.size > 1:
            self.mpi_comm.Iprobe()

    def place_on_node(self) -> Place:
        """Among all of the job's ranks, whichever team they are in. Not collective."""
        return self._place


@contextmanager
def joined(mpi_comm: Any = None) -> Iterator[Communicator]:
    """A team on a private copy of `comm` (by default the world).

    An unexpected exception on one rank ends the whole job, since the others would wait forever.
    """
    mpi_comm = world() if mpi_comm is None else mpi_comm
    private = mpi_comm.Dup()
    try:
        yield Communicator(private)
    except SharedError:
        raise
    except BaseException:
        if private.Get_size() > 1:
            print(f"rank {mpi_comm.Get_rank()} failed:\n{traceback.format_exc()}", file=sys.stderr)
            sys.stdout.flush()
            sys.stderr.flush()
            _abort()
        raise
    finally:
        private.Free()


def _abort() -> None:
    from mpi4py import MPI

    time.sleep(0.2)  # the launcher drops output that it has not yet forwarded
    MPI.COMM_WORLD.Abort(1)
