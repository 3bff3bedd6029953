"""The ranks that work on one job, with their collective calls and point-to-point messages."""

from __future__ import annotations

import operator
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from coca_mpi.errors import RunError, SharedError
from coca_mpi.parallel.launcher import LocalRank, find_local_rank, world

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")
ROUND_BYTES = 1 << 24
Message = tuple[int, np.ndarray]  # the peer's rank, and a contiguous array
_MORE_FOLLOWS = 0
_LAST_PART = 1


class _MessagePart(NamedTuple):
    """The bytes of one MPI message, which are cut from an array of `array_bytes`.

    MPI accepts a message that is shorter than its buffer, so the receiver checks its length. The
    tag marks an array's last part, so that a difference by whole parts shows too.
    """

    peer: int
    data: np.ndarray
    tag: int
    array_bytes: int


def _parts_of(messages: Sequence[Message], largest: int) -> list[_MessagePart]:
    """Cut arrays into views of at most `largest` bytes. An empty array makes one empty part."""
    parts = []
    for peer, array in messages:
        data = array.reshape(-1).view(np.uint8)
        for start in range(0, max(data.size, 1), largest):
            stop = start + largest
            tag = _MORE_FOLLOWS if stop < data.size else _LAST_PART
            parts.append(_MessagePart(peer, data[start:stop], tag, data.size))
    return parts


def _arrives_whole(request: MPI.Request, part: _MessagePart) -> bool:
    """Wait for a receive, and return whether the message was exactly the expected part."""
    from mpi4py import MPI

    status = MPI.Status()
    try:
        request.Wait(status)
    except MPI.Exception as error:
        if error.Get_error_class() == MPI.ERR_TRUNCATE:
            return False
        raise
    return status.Get_count(MPI.BYTE) == part.data.size and status.Get_tag() == part.tag


@dataclass
class Traffic:
    """What one rank has sent to others, apart from small collective calls."""

    bytes: int = 0
    messages: int = 0


class Communicator:
    """An MPI communicator, or one process with no MPI at all. Methods are collective unless noted.

    `threads` is how many threads this rank may run. `round_bytes` is the size of its largest
    message, far below the 2 GiB at which MPI's counts overflow. A sub-communicator inherits
    `local_rank` from its parent.
    """

    def __init__(
        self,
        mpi_comm: MPI.Comm | None = None,
        threads: int = 1,
        round_bytes: int = ROUND_BYTES,
        local_rank: LocalRank | None = None,
    ) -> None:
        # Without MPI the size is 1, and no method then touches the handle.
        self.mpi_comm = cast("MPI.Intracomm", mpi_comm)
        self.rank = 0 if mpi_comm is None else mpi_comm.Get_rank()
        self.size = 1 if mpi_comm is None else mpi_comm.Get_size()
        self.threads = threads
        self.round_bytes = round_bytes
        self.traffic = Traffic()
        self._local_rank = local_rank or find_local_rank(mpi_comm)

    def _child(self, mpi_comm: MPI.Comm | None) -> Communicator:
        return Communicator(mpi_comm, self.threads, self.round_bytes, self._local_rank)

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0. Not collective."""
        return self.rank == 0

    def alone(self) -> Communicator:
        """Return a communicator that holds only this rank. Not collective."""
        return self._child(None)

    def allgather(self, value: T) -> list[T]:
        """Return the list of every rank's small Python value."""
        return [value] if self.size == 1 else self.mpi_comm.allgather(value)

    def _require_same_length(self, array: np.ndarray) -> None:
        """Raise if the ranks' buffers differ in length, for which MPI's calls are undefined."""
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

    def allgather_ints(self, numbers: ArrayLike) -> np.ndarray:
        """Gather a few integers from every rank into an int64 array of shape (ranks, ...)."""
        mine = np.array(numbers, np.int64)
        if self.size == 1:
            return mine[None]
        self._require_same_length(mine)
        everyone = np.empty((self.size, *mine.shape), np.int64)
        self.mpi_comm.Allgather(mine.reshape(-1), everyone)
        return everyone

    def allreduce(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Combine the ranks' small Python values, in rank order along a tree."""
        return value if self.size == 1 else self.mpi_comm.allreduce(value, combine)

    def any(self, value: object) -> bool:
        """Return whether the value is true on any rank."""
        return self.allreduce(bool(value), operator.or_)

    def total(self, count: int) -> int:
        """Sum an integer over the ranks."""
        return self.allreduce(count, operator.add)

    def first(self, value: T | None) -> T | None:
        """Return the lowest rank's value that is not None, if there is one."""
        return self.allreduce(value, lambda a, b: b if a is None else a)

    def bcast(self, value: T) -> T:
        """Return the root's small Python value on every rank."""
        return value if self.size == 1 else self.mpi_comm.bcast(value)

    def bcast_array(self, array: np.ndarray, sender: int = 0) -> np.ndarray:
        """Return the `sender`'s contiguous array on every rank. The others' arrays are not read."""
        if self.size == 1:
            return array
        shape, kind = self.mpi_comm.bcast((array.shape, array.dtype), sender)
        if self.rank != sender:
            array = np.empty(shape, kind)
        for part in _parts_of([(sender, array)], self.round_bytes):
            self.mpi_comm.Bcast(part.data, sender)
        return array

    def sum(self, values: ArrayLike) -> np.ndarray:
        """Sum an array over the ranks, in float64."""
        total = np.array(values, dtype=np.float64, order="C")
        if self.size > 1:
            self._require_same_length(total)
            self.mpi_comm.Allreduce(total.copy(), total)
        return total

    def barrier(self) -> None:
        if self.size > 1:
            self.mpi_comm.Barrier()

    def sleeping_barrier(self) -> None:
        """Wait at a barrier by sleeping, which leaves the cores to the ranks that still work."""
        if self.size > 1:
            request = self.mpi_comm.Ibarrier()
            while not request.Test():
                time.sleep(0.005)

    def on_first(self, count: int, work: Callable[[Communicator], T]) -> T:
        """Call `work` with a communicator of the first `count` ranks; return the root's result."""
        return self.on_ranks(range(count), work)

    def on_ranks(self, ranks: Sequence[int], work: Callable[[Communicator], T]) -> T:
        """Call `work` with a communicator of these `ranks`; return the root's result.

        The root must be among them. The other ranks sleep.
        """
        result = None
        mpi_comm = None
        if self.size > 1:
            mpi_comm = self.mpi_comm.Split(int(self.rank not in ranks), self.rank)
        with self.sharing_errors():
            try:
                if self.rank in ranks:
                    result = work(self._child(mpi_comm))
            except SharedError:
                self.sleeping_barrier()
                raise
            self.sleeping_barrier()
        if mpi_comm is not None:
            mpi_comm.Free()
        return self.bcast(cast(T, result))

    def send_receive(self, sends: Sequence[Message], receives: Sequence[Message]) -> None:
        """Send and receive contiguous arrays, each paired with its peer's rank.

        Only the peers take part. An array whose length differs from its buffer's is an error that
        only the receiver sees, so it aborts the job.
        """
        if not sends and not receives:
            return
        from mpi4py import MPI

        incoming = _parts_of(receives, self.round_bytes)
        outgoing = _parts_of(sends, self.round_bytes)
        self.traffic.bytes += sum(part.data.size for part in outgoing)
        self.traffic.messages += len(outgoing)
        receiving = [
            self.mpi_comm.Irecv([part.data, MPI.BYTE], part.peer, MPI.ANY_TAG) for part in incoming
        ]
        sending = [
            self.mpi_comm.Isend([part.data, MPI.BYTE], part.peer, part.tag) for part in outgoing
        ]
        # Wait for one at a time, since the later parts of an array that is too short never come.
        for request, part in zip(receiving, incoming, strict=True):
            if not _arrives_whole(request, part):
                raise RuntimeError(
                    f"rank {self.rank} expected {part.array_bytes} bytes from rank "
                    f"{part.peer}, which sent a message of another length. Check that all nodes "
                    "run the same installation of coca_mpi on the same files"
                )
        MPI.Request.Waitall(sending)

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
        """Call `work` on the root alone, and give every rank its small result or its error."""
        result = None
        with self.sharing_errors():
            if self.is_root:
                result = work()
        return self.bcast(cast(T, result))

    @contextmanager
    def groups(self, count: int) -> Iterator[tuple[int, Communicator]]:
        """Split into `count` groups of neighbours; yield this group's index and communicator."""
        index = self.rank * count // self.size
        if self.size == 1:
            yield index, self
            return
        mpi_comm = self.mpi_comm.Split(index, self.rank)
        try:
            yield index, self._child(mpi_comm)
        finally:
            mpi_comm.Free()

    def _shared_counter(self) -> MPI.Win | None:
        """Return a one-sided window on an int64 zero at the root, or None if any rank has none."""
        from mpi4py import MPI

        try:
            window = MPI.Win.Allocate(8 if self.is_root else 0, 8, comm=self.mpi_comm)
            window.Lock(0)
            window.Fetch_and_op(np.zeros(1, np.int64), np.empty(1, np.int64), 0, op=MPI.REPLACE)
            window.Unlock(0)
        except (MPI.Exception, NotImplementedError):
            window = None
        # A window that only some ranks hold is abandoned, since freeing it would wait for all.
        return None if self.any(window is None) else window

    def _fixed_share(self, count: int) -> Iterator[int]:
        """Yield this rank's numbers from range(count), one out of each round of `size`.

        The order rotates, so that no rank gets all of a lattice's costly side. Not collective.
        """
        for turn, first in enumerate(range(0, count, self.size)):
            number = first + (self.rank + turn) % self.size
            if number < count:
                yield number

    @contextmanager
    def queue(self, count: int) -> Iterator[Iterator[int]]:
        """Share out range(count) as a work queue: a rank gets the next number when it asks.

        Where MPI has no one-sided windows, each gets an equal share that is fixed beforehand.
        """
        window = self._shared_counter() if self.size > 1 else None
        if window is None:
            yield self._fixed_share(count)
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

    def local_rank(self) -> LocalRank:
        """Return this rank's index among all of the job's ranks on its node. Not collective."""
        return self._local_rank


@contextmanager
def joined(mpi_comm: MPI.Comm | None = None) -> Iterator[Communicator]:
    """Yield a communicator on a duplicate of `mpi_comm`, by default the world. Collective.

    An unexpected exception on one rank ends the whole job, since the others would wait forever.
    """
    if mpi_comm is None:
        mpi_comm = world()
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
