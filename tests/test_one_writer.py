"""Whatever is being written has one owner, and a dead owner holds nothing up."""

import ctypes
import errno
import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import ROOT, alone, command, options, settings

from coca_mpi import InputError, RunError
from coca_mpi.io import ownership
from coca_mpi.io.files import write_text
from coca_mpi.io.ownership import owning
from coca_mpi.parallel.communicator import Communicator

SMALL = settings(8, time={"steps": 2}, output={"pictures": False})
TILED = options({**SMALL, "tiling": {"mode": "scola", "tile": 8, "buffer": 4}})


def test_random_commands_kills_and_overlaps_lose_and_mix_nothing():
    script = [
        sys.executable,
        ROOT / "tests/rough_use.py",
        "0",
        os.getenv("COCA_MPI_SEQUENCES", "8"),
    ]
    done = subprocess.run(script, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    tally = json.loads(done.stdout.splitlines()[-1])
    events = ("kill", "resumed", "overlap", "race", "galaxies", "lensing", "reader refused")
    assert all(tally.get(event) for event in events), tally


@pytest.mark.parametrize(
    "words",
    [
        "run --overwrite",
        "run --resume --seeds 1-2",
        "prepare",
        "tiles --part 1/2",
        "stitch",
        "train",
        "validate --quick",
        "validate --set gravity.short_range=true",
        "bench",
        f"validate --reference {ROOT}/tests/data/gadget_48.h5",
        "haloes output/snapshot_000.hdf5 --output held",
        "spectra output/snapshot_000.hdf5 --output held",
    ],
)
def test_a_second_job_is_refused_and_told_who_holds_the_folder(cli, monkeypatch, words):
    if "--output" in words:
        assert cli(*options(SMALL))[0] == 0
    else:
        words += " --set output.directory=held" + " --set tiling.mode=scola" * ("tiles" in words)
    monkeypatch.setenv("SLURM_JOB_ID", "4711")
    with owning(Communicator(), Path("held")):
        code, _, error = cli(*words.split())
        assert code == 2 and f"job 4711, process {os.getpid()}" in error
        assert socket.gethostname() in error and len(os.listdir("held")) == 1
    assert not os.path.exists("held")


def test_python_and_several_ranks_are_refused_too(tmp_path):
    config = {**SMALL, "output": {"directory": str(tmp_path)}}
    with owning(Communicator(), tmp_path):
        with pytest.raises(InputError, match="another job"):
            alone(config, write=True, overwrite=True)
        assert command(*options(config), ranks=3, expect=2).stderr.count("another job") == 1


def test_jobs_with_different_tiles_or_runs_work_side_by_side(cli):
    assert cli("prepare", *TILED)[0] == 0
    with owning(Communicator(), Path("output"), ["tile 1", "tile 3", "seed_0002"]):
        assert cli("tiles", "--part", "0/2", *TILED)[0] == 0
        assert cli("tiles", "--select", "3", *TILED)[0] == cli("stitch", *TILED)[0] == 2
        assert cli(*options(SMALL), "--seeds", "1-3", "--part", "0/2")[0] == 0
        assert cli(*options(SMALL), "--seeds", "2")[0] == 2


def test_a_suite_does_not_take_a_row_that_is_being_run_by_hand(cli):
    with owning(Communicator(), Path("output/seed_0002")):
        code, _, error = cli(*options(SMALL), "--seeds", "1-2", "--overwrite")
    assert code == 2 and "seed_0002 is being written" in error


@pytest.fixture
def other_node(monkeypatch):
    for name, seconds in (("_RENEWAL", 0.02), ("_WATCH", 0.3), ("_LAPSE", 0.6)):
        monkeypatch.setattr(ownership, name, seconds)
    monkeypatch.setattr(ownership, "_machine", lambda: None)


@pytest.mark.parametrize("skew", [0, -3600, 3600])
def test_on_another_node_a_claim_stands_while_it_is_renewed(
    other_node, monkeypatch, tmp_path, skew
):
    utime = os.utime
    monkeypatch.setattr(os, "utime", lambda path: utime(path, (time.time() + skew,) * 2))
    with owning(Communicator(), tmp_path):
        time.sleep(0.1)
        with pytest.raises(InputError, match="another job"), owning(Communicator(), tmp_path):
            pass
        (claim,) = tmp_path.iterdir()
        text = claim.read_text()
    claim.write_text(text)  # as a kill would leave it
    os.utime(claim)
    with owning(Communicator(), tmp_path):
        assert not claim.exists()


def test_a_job_that_was_suspended_until_its_claim_was_taken_writes_nothing(other_node, tmp_path):
    with owning(Communicator(), tmp_path):
        next(tmp_path.iterdir()).unlink()
        time.sleep(0.1)
        with pytest.raises(RunError, match="no longer holds"):
            write_text(tmp_path / "run.json", "")
    assert not os.listdir(tmp_path)


def test_a_claim_is_renewed_while_a_library_holds_the_interpreter_lock(other_node, tmp_path):
    # A PyDLL keeps the lock through its calls, so no thread of this process runs meanwhile.
    run_with_the_lock = ctypes.PyDLL(None).system
    script = (
        f"cd '{tmp_path}' && touch -t 200001010000 .writer_* && touch -t 200101010000 mark && "
        'for n in $(seq 600); do [ "$(find .writer_* -newer mark)" ] && exit 0; sleep 0.1; done; '
        "exit 1"
    )
    with owning(Communicator(), tmp_path):
        assert run_with_the_lock(script.encode()) == 0


def test_a_killed_jobs_claim_is_renewed_no_longer(other_node, tmp_path):
    if (job := os.fork()) == 0:
        try:
            with owning(Communicator(), tmp_path):
                os._exit(0)
        finally:
            os._exit(1)
    assert os.waitpid(job, 0)[1] == 0
    (claim,) = tmp_path.iterdir()
    with owning(Communicator(), tmp_path):
        assert not claim.exists()


@pytest.mark.parametrize(
    "where", [(Path, "read_text"), (os, "fstat"), (Path, "unlink")], ids=lambda where: where[1]
)
def test_a_claim_that_nfs_calls_stale_counts_as_gone(other_node, monkeypatch, tmp_path, where):
    with owning(Communicator(), tmp_path):
        (claim,) = tmp_path.iterdir()
        text = claim.read_text()
    claim.write_text(text)
    works = getattr(*where)

    def removed_just_now(file, **keywords):
        if not claim.exists() or (isinstance(file, Path) and file != claim):
            return works(file, **keywords)
        os.remove(claim)
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(*where, removed_just_now)
    with owning(Communicator(), tmp_path):
        assert not claim.exists()
