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
    """Keyed on the process, since a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="coca_mpi")


def in_parts(threads: int, length: int, work: Callable[[int, int], T]) -> list[T]:
    """Call work(start, stop) on even parts of range(length), one to a thread."""
    parts = split(length, max(1, min(threads, length)))
    waiting = [_pool(threads - 1, os.getpid()).submit(work, *part) for part in parts[1:]]
    return [work(*parts[0]), *(future.result() for future in waiting)]
