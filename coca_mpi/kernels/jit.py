"""How loops are compiled and cached."""

import fcntl
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import compiler_lock, event, registry

from coca_mpi.kernels.cache import KernelCache

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 2.0
# Everything in fastmath except the promise of no NaN or infinity, which a run must detect.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and cache on disk unless no folder can be written."""
    dispatcher = numba.njit(**{**_OPTIONS, "no_cfunc_wrapper": True, **options})(function)
    if dispatcher is not function:  # as it is with NUMBA_DISABLE_JIT
        with suppress(RuntimeError, OSError):
            dispatcher._cache = KernelCache(function)
            _take_turns(dispatcher, f"{function.__module__}.{function.__name__}.lock")
    return dispatcher


def _take_turns(dispatcher: Any, name: str) -> None:
    """Where the file system has locks, any number of processes may load a kernel, but one that
    compiles it is alone, and the others then load its work."""
    compile_or_load = dispatcher.compile
    load = dispatcher._cache.load_overload
    held = ExitStack()

    def load_under(lock: int, *arguments: Any) -> Any:
        held.close()
        with suppress(OSError):
            path = Path(dispatcher.stats.cache_path, name)
            fcntl.flock(held.enter_context(open(path, "a+")), lock)  # noqa: SIM115
        return load(*arguments)

    def load_in_turn(*arguments: Any) -> Any:
        return load_under(fcntl.LOCK_SH, *arguments) or load_under(fcntl.LOCK_EX, *arguments)

    def compile_in_turn(signature: Any) -> Any:
        with compiler_lock.global_compiler_lock, held:
            return compile_or_load(signature)

    dispatcher.compile = compile_in_turn
    dispatcher._cache.load_overload = load_in_turn


def load_numba() -> None:
    """What the first kernel would otherwise wait for, cached or not."""
    registry.cpu_target.target_context.refresh()


class _Progress(event.Listener):
    def __init__(self, on_first: Callable[[], object]) -> None:
        self._on_first = on_first
        self._count = 0

    def on_start(self, compiling: Any) -> None:
        function = compiling.data["dispatcher"].py_func
        if not function.__module__.startswith("coca_mpi"):
            return
        if not self._count:
            log.info("compiling kernels, which later runs will find cached")
            self._started = self._spoke = time.monotonic()
            self._on_first()
        self._count += 1
        if time.monotonic() - self._spoke > _SECONDS_BETWEEN_LINES:
            self._spoke = time.monotonic()
            name = function.__name__.strip("_")
            log.info("kernel %d  %s  %.0f s", self._count, name, self._spoke - self._started)

    def on_end(self, compiling: Any) -> None:
        """Nothing to say."""


@contextmanager
def watching_compiler(on_first: Callable[[], object]) -> Iterator[None]:
    """Log the progress of any compiling, and call `on_first` when it begins."""
    with event.install_listener("numba:compile", _Progress(on_first)):
        yield


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel in which the same expression always rounds the same way."""
    return kernel(function, fastmath=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the kernels that call it."""
    return numba.njit(inline="always", **_OPTIONS)(function)
