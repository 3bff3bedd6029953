"""How loops are compiled and cached."""

import fcntl
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numba

# Everything in fastmath except the promise of no NaN or infinity, which a run must detect.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and cache on disk unless no folder can be written.

    Processes that fill the cache at once can leave its index and its data mismatched, so each
    holds a lock while it compiles, where the file system has locks.
    """
    options = {**_OPTIONS, "no_cfunc_wrapper": True, **options}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    unlocked = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        path = Path(dispatcher.stats.cache_path, f"{function.__module__}.{function.__name__}.lock")
        with ExitStack() as held:
            with suppress(OSError):
                fcntl.flock(held.enter_context(open(path, "a")), fcntl.LOCK_EX)
            return unlocked(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel in which the same expression always rounds the same way."""
    return kernel(function, fastmath=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it."""
    return numba.njit(inline="always", **_OPTIONS)(function)
