"""The decorators that compile loops with numba, and the log of that compiling."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numba
from numba.core import event, registry

from coca_mpi.kernels.cache import cache_on_disk

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES = 2.0
# Everything in fastmath except the promise of no NaN or infinity, which a run must detect.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(function: Callable, **options: object) -> Callable:
    """Compile on first use, and cache on disk unless no folder can be written."""
    dispatcher = numba.njit(**{**_OPTIONS, "no_cfunc_wrapper": True, **options})(function)
    if dispatcher is not function:  # NUMBA_DISABLE_JIT leaves the function as it is
        with suppress(RuntimeError, OSError):
            cache_on_disk(dispatcher)
    return dispatcher


def exact_kernel(function: Callable) -> Callable:
    """Compile a kernel without fastmath, so that an expression always rounds the same way."""
    return kernel(function, fastmath=False)


def inline(function: Callable) -> Callable:
    """Compile a helper into the kernels that call it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def load_numba() -> None:
    """Load numba's own tables, for which the first kernel would otherwise wait, cached or not."""
    registry.cpu_target.target_context.refresh()


class _Progress(event.Listener):
    def __init__(self, on_first: Callable[[], object]) -> None:
        self._on_first = on_first
        self._count = 0

    def on_start(self, compiling: event.Event) -> None:
        function = compiling.data["dispatcher"].py_func
        if not function.__module__.startswith("coca_mpi"):
            return
        if not self._count:
            log.info("compiling kernels, which later runs will find cached")
            self._started = self._last_logged = time.monotonic()
            self._on_first()
        self._count += 1
        if time.monotonic() - self._last_logged > _SECONDS_BETWEEN_LINES:
            self._last_logged = time.monotonic()
            name = function.__name__.strip("_")
            log.info("kernel %d  %s  %.0f s", self._count, name, self._last_logged - self._started)

    def on_end(self, compiling: event.Event) -> None:
        """Do nothing. Numba requires a listener to have this method."""


@contextmanager
def watching_compiler(on_first: Callable[[], object]) -> Iterator[None]:
    """Log the progress of any compiling, and call `on_first` when it begins."""
    with event.install_listener("numba:compile", _Progress(on_first)):
        yield
