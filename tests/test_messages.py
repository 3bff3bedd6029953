"""A message of the wrong length ends the job, and leaves no rank waiting."""

import subprocess
import sys

import pytest
from helpers import MPIRUN

# Rank 0 sends arrays of some lengths, in parts of 600 bytes, and rank 1 expects others.
UNEQUAL_LENGTHS = """
import sys
import numpy as np
from coca_mpi.parallel.communicator import Communicator, joined

def swap(comm, sent, expected):
    comm.round_bytes = 600
    if comm.is_root:
        comm.send_receive([(1, np.zeros(sent, np.uint8))], [])
    else:
        comm.send_receive([], [(0, np.zeros(expected, np.uint8))])

with joined() as world:
    for sent, expected in [(9, 8), (0, 8), (8, 0), (600, 1200), (1200, 600), (700, 701)]:
        try:
            swap(Communicator(world.mpi_comm.Dup()), sent, expected)
        except RuntimeError as error:
            print(error, flush=True)
    swap(world, 7, 8)
    world.barrier()
"""


@pytest.mark.parametrize("nodes", [1, 2])
def test_a_message_that_is_too_short_or_too_long_is_an_error(monkeypatch, nodes):
    monkeypatch.setenv("MPIR_CVAR_NUM_CLIQUES", str(nodes))
    line = [MPIRUN, "-n", "2", sys.executable, "-c", UNEQUAL_LENGTHS]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120)
    assert done.stdout.count("which sent a message of another length") == 6, done.stderr
    assert done.returncode != 0 and "rank 1 expected 8 bytes from rank 0" in done.stderr
