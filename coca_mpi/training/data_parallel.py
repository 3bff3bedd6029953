"""Averages gradients over ranks, with torch's DistributedDataParallel."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed

from coca_mpi.parallel.team import Team


@contextmanager
def data_parallel(team: Team, module: torch.nn.Module, folder: Path) -> Iterator[torch.nn.Module]:
    """The ranks meet through a file in `folder`, so no port has to be agreed on. Collective."""
    if team.size == 1:
        yield module
        return
    if len(set(team.allgather(socket.gethostname()))) == 1:
        loopbacks = [name for _, name in socket.if_nameindex() if name.startswith("lo")]
        os.environ.setdefault("GLOO_SOCKET_IFNAME", loopbacks[0])
    meeting = folder / f".ranks{team.bcast(os.getpid())}"
    store = torch.distributed.FileStore(str(meeting), team.size)
    # Gloo takes tensors from any device, and lets several ranks share one GPU.
    torch.distributed.init_process_group("gloo", store=store, rank=team.rank, world_size=team.size)
    yield torch.nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)
    torch.distributed.destroy_process_group()
    team.barrier()
    meeting.unlink(missing_ok=True)
