"""Ctrl-C and closed pipes, in real processes."""

import os
import signal
import subprocess
import sys

import pytest
from helpers import MPIRUN, command_line, options, settings

# Each stands for a place where Ctrl-C can find a command, and says when it is there.
_START = """
import signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
"""
_IN_AN_IMPORT = """
class Slow:
    def find_spec(self, name, *rest):
        if name == "argparse":
            try:
                print("ready", flush=True)
                time.sleep(100)
            except KeyboardInterrupt:
                raise ImportError("as compiled modules report it")
sys.meta_path.insert(0, Slow())
"""
_INSIDE_MPI = """
import types
def execute(comm, arguments):
    comm.barrier()
    if comm.is_root:
        print("ready", flush=True)
        comm.barrier()
    time.sleep(100)
sys.modules["coca_mpi.cli.info"] = types.SimpleNamespace(execute=execute)
"""
_END = """
from coca_mpi.cli import main
sys.exit(main(["info"]))
"""


@pytest.mark.parametrize(
    ("place", "ranks"),
    [(_IN_AN_IMPORT, None), (_INSIDE_MPI, None), (_INSIDE_MPI, 3)],
    ids=["import", "alone", "mpirun"],
)
def test_ctrl_c_is_one_line_and_exit_code_130(place, ranks):
    launcher = [MPIRUN, "-n", str(ranks)] if ranks else []
    with subprocess.Popen(
        [*launcher, sys.executable, "-c", _START + place + _END],
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(signal.SIGINT)
        _, error = process.communicate(timeout=60)
    assert (process.returncode, error) == (130, "interrupted\n")


@pytest.mark.parametrize("name", ["run", "plan", "--help"])
def test_a_closed_pipe_is_silent_and_loses_no_work(tmp_path, name):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run(
        command_line(name, *options(settings(8, time={"steps": 2}, output={"pictures": False}))),
        cwd=tmp_path,
        text=True,
        stdin=subprocess.DEVNULL,
        stdout=writing,
        stderr=subprocess.PIPE,
        timeout=200,
    )
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "output/run.json").exists() == (name == "run")
