"""Threads inside a rank. Kernels and FFTs release the interpreter's lock."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from coca_mpi.parallel.regions import split

T = TypeVar("T")


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Return a pool for each process: a forked child inherits a pool but not its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="coca_mpi")


def in_parts(threads: int, length: int, work: Callable[[int, int], T]) -> list[T]:
    """Call work(start, stop) on even parts of range(length), one per thread; list the results."""
    parts = split(length, max(1, min(threads, length)))
    futures = [_pool(threads - 1, os.getpid()).submit(work, *part) for part in parts[1:]]
    first = work(*parts[0])
    return [first] + [future.result() for future in futures]
