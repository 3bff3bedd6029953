"""Averages gradients over ranks, with torch's DistributedDataParallel."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed

from coca_mpi.parallel.communicator import Communicator


class _AddressStore(torch.distributed.Store):
    """Gives each rank the addresses of the others through MPI, with no file and no server.

    Gloo has every rank set its own address before it gets the others', so `set` is collective.
    """

    def __init__(self, comm: Communicator) -> None:
        super().__init__()
        self._comm = comm
        self._values: dict[str, bytes] = {}

    def set(self, key: str, value: str | bytes) -> None:
        content = value.encode() if isinstance(value, str) else value
        self._values.update(self._comm.allgather((key, content)))

    def get(self, key: str) -> bytes:
        return self._values[key]

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        missing = [key for key in keys if key not in self._values]
        if missing:
            raise RuntimeError(f"torch waits for {missing}, which no rank has set")


@contextmanager
def data_parallel(comm: Communicator, module: torch.nn.Module) -> Iterator[torch.nn.Module]:
    """Yield a wrapper of `module` whose backward pass averages over the ranks. Collective."""
    if comm.size == 1:
        yield module
        return
    if len(set(comm.allgather(socket.gethostname()))) == 1:
        loopbacks = [name for _, name in socket.if_nameindex() if name.startswith("lo")]
        os.environ.setdefault("GLOO_SOCKET_IFNAME", loopbacks[0])
    store = _AddressStore(comm)  # torch does not keep the Python object alive
    # Gloo takes tensors from any device, and lets several ranks share one GPU.
    torch.distributed.init_process_group("gloo", store=store, rank=comm.rank, world_size=comm.size)
    try:
        yield torch.nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)
        comm.barrier()  # no rank closes its connections while another still reads them
    finally:
        torch.distributed.destroy_process_group()
