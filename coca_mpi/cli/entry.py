"""Starts a command on every rank, and turns how it ends into one message and an exit code."""

import importlib
import io
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout

from coca_mpi.cli import interrupts
from coca_mpi.cli.pipes import forgiving_output
from coca_mpi.errors import SharedError, Stopped
from coca_mpi.parallel.launcher import launched_first


def main(words: Sequence[str] | None = None) -> int:
    with interrupts.watching(), forgiving_output():
        return _run(words)


def _run(words: Sequence[str] | None) -> int:
    """Its imports are here so that Ctrl-C is already watched for while they load."""
    started = time.monotonic()
    from coca_mpi.cli import process

    process.note_signals()
    process.limit_thread_pools()
    process.share_crowded_cores()
    process.keep_freed_memory()
    process.collect_seldom()
    process.start_log()
    from coca_mpi.cli.arguments import COMMANDS, parse
    from coca_mpi.parallel.communicator import joined

    speaks = launched_first()
    try:
        with joined() as comm, interrupts.ending_if_interrupted():
            speaks = comm.is_root
            try:
                with nullcontext() if speaks else redirect_stdout(io.StringIO()):
                    arguments = parse(sys.argv[1:] if words is None else words)
            except SystemExit:  # after --help
                return 0
            arguments.started = started
            module = importlib.import_module(f"coca_mpi.cli.{COMMANDS[arguments.command][0]}")
            module.execute(comm, arguments)
    except SharedError as error:
        if speaks:
            prefix = "" if isinstance(error, Stopped) else "error: "
            print(f"{prefix}{error}", file=sys.stderr, flush=True)
        else:
            time.sleep(0.2)  # some launchers end every rank at the first that fails
        return error.exit_code
    except MemoryError as error:
        print(f"error: out of memory. {error}".strip(), file=sys.stderr, flush=True)
        return 1
    return 0
