"""Averages gradients over ranks, with torch's DistributedDataParallel."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed

from coca_mpi.parallel.team import Team


class _AddressStore(torch.distributed.Store):
    """Gives each rank the addresses of the others through MPI, with no file and no server.

    Gloo has every rank set its own address before it gets the others', so `set` is collective.
    """

    def __init__(self, team: Team) -> None:
        super().__init__()
        self._team = team
        self._values: dict[str, bytes] = {}

    def set(self, key: str, value: str | bytes) -> None:
        content = value.encode() if isinstance(value, str) else value
        self._values.update(self._team.allgather((key, content)))

    def get(self, key: str) -> bytes:
        return self._values[key]

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        if missing := [key for key in keys if key not in self._values]:
            raise RuntimeError(f"torch waits for {missing}, which no rank has set")


@contextmanager
def data_parallel(team: Team, module: torch.nn.Module) -> Iterator[torch.nn.Module]:
    """Yield a wrapper of `module` whose backward pass averages over the ranks. Collective."""
    if team.size == 1:
        yield module
        return
    if len(set(team.allgather(socket.gethostname()))) == 1:
        loopbacks = [name for _, name in socket.if_nameindex() if name.startswith("lo")]
        os.environ.setdefault("GLOO_SOCKET_IFNAME", loopbacks[0])
    store = _AddressStore(team)  # torch does not keep the Python object alive
    # Gloo takes tensors from any device, and lets several ranks share one GPU.
    torch.distributed.init_process_group("gloo", store=store, rank=team.rank, world_size=team.size)
    try:
        yield torch.nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)
        team.barrier()  # no rank closes its connections while another still reads them
    finally:
        torch.distributed.destroy_process_group()
