"""Point-to-point messages, whose lengths the receiver checks.

MPI accepts a message that is shorter than its buffer, and leaves the rest of the buffer as it was.
An array travels in parts. The tag marks its last part, so that a difference of whole parts shows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from mpi4py import MPI

Message = tuple[int, np.ndarray]  # the peer's rank, and a contiguous array
_MORE_FOLLOWS = 0
_LAST_PART = 1


class MessagePart(NamedTuple):
    """The bytes of one MPI message, which are cut from an array of `array_bytes`."""

    peer: int
    data: np.ndarray
    tag: int
    array_bytes: int


def parts_of(messages: Sequence[Message], largest: int) -> list[MessagePart]:
    """Cut arrays into views of at most `largest` bytes. An empty array makes one empty part."""
    parts = []
    for peer, array in messages:
        data = array.reshape(-1).view(np.uint8)
        for start in range(0, max(data.size, 1), largest):
            stop = start + largest
            tag = _MORE_FOLLOWS if stop < data.size else _LAST_PART
            parts.append(MessagePart(peer, data[start:stop], tag, data.size))
    return parts


def _arrives_whole(request: MPI.Request, part: MessagePart) -> bool:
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


def send_and_receive(
    mpi_comm: MPI.Comm, sends: Sequence[MessagePart], receives: Sequence[MessagePart]
) -> None:
    """Only the receiver learns of a wrong length, so its error is one that aborts the job."""
    from mpi4py import MPI

    incoming = [mpi_comm.Irecv([part.data, MPI.BYTE], part.peer, MPI.ANY_TAG) for part in receives]
    outgoing = [mpi_comm.Isend([part.data, MPI.BYTE], part.peer, part.tag) for part in sends]
    # One at a time, since the later parts of an array that is too short never come.
    for request, part in zip(incoming, receives, strict=True):
        if not _arrives_whole(request, part):
            raise RuntimeError(
                f"rank {mpi_comm.Get_rank()} expected {part.array_bytes} bytes from rank "
                f"{part.peer}, which sent a message of another length. Check that all nodes run "
                "the same installation of coca_mpi on the same files"
            )
    MPI.Request.Waitall(outgoing)
