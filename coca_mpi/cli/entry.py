"""Starts a command on every rank, and turns how it ends into one message and an exit code."""

import io
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout

from coca_mpi.cli import signals
from coca_mpi.errors import SharedError, Stopped
from coca_mpi.parallel.launcher import launched_first


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's, and return its exit code. Collective.

    Modules are imported late, so that signals are already handled while they load.
    """
    started = time.monotonic()
    with signals.watching_interrupts():
        signals.catch_stop_requests()
        from coca_mpi.cli import process

        process.limit_thread_pools()
        process.yield_if_oversubscribed()
        process.keep_freed_memory()
        process.collect_seldom()
        with process.forgiving_output():
            process.start_log()
            return _run(sys.argv[1:] if words is None else words, started)


def _run(words: Sequence[str], started: float) -> int:
    import pkgutil

    from coca_mpi.cli.arguments import COMMANDS, parse
    from coca_mpi.parallel.communicator import joined

    is_root = launched_first()
    try:
        with joined() as comm, signals.ending_if_interrupted():
            is_root = comm.is_root
            try:
                with nullcontext() if is_root else redirect_stdout(io.StringIO()):
                    arguments = parse(words)
            except SystemExit:  # after --help
                return 0
            arguments.started = started
            function, _ = COMMANDS[arguments.command]
            execute = pkgutil.resolve_name(f"coca_mpi.cli.{function}")
            execute(comm, arguments)
    except SharedError as error:
        if is_root:
            prefix = "" if isinstance(error, Stopped) else "error: "
            print(f"{prefix}{error}", file=sys.stderr, flush=True)
        else:
            time.sleep(0.2)  # some launchers end every rank at the first that fails
        return error.exit_code
    except MemoryError as error:
        print(f"error: out of memory. {error}".strip(), file=sys.stderr, flush=True)
        return 1
    return 0
