"""Serial transforms of a few planes at a time, small enough to stay in a core's cache."""

import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Protocol

import numpy as np

from coca_mpi.kernels.jit import kernel

_BATCH_POINTS = 1 << 15
Plan = Callable[[], object]


def batch_planes(side: int) -> int:
    """Return how many planes are transformed at once, which is a divisor of `side`."""
    most = max(1, _BATCH_POINTS // side**2)
    return next(count for count in range(most, 0, -1) if side % count == 0)


class Engine(Protocol):
    """Unnormalised transforms. Results may live in buffers that the next call reuses.

    `real` has shape (batch, n, n) and `modes` (batch, n, n/2 + 1). Callers fill them.
    """

    real: np.ndarray
    modes: np.ndarray

    def planes_forward(self) -> np.ndarray:
        """Transform `real` over its last two axes."""

    def planes_backward(self) -> np.ndarray:
        """Transform `modes` back to real values over its last two axes."""

    def columns_forward(self) -> np.ndarray:
        """Transform `modes` over its middle axis."""

    def columns_backward(self, values: np.ndarray) -> np.ndarray:
        """Transform `modes`, or what `columns_forward` returned, back over the middle axis."""


class _Portable:
    """SciPy's transforms, which need no system library."""

    def __init__(self, side: int) -> None:
        import scipy.fft

        self._fft = scipy.fft
        self.real = np.zeros((batch_planes(side), side, side), np.float32)
        self.modes = np.zeros((batch_planes(side), side, side // 2 + 1), np.complex64)

    def planes_forward(self) -> np.ndarray:
        return self._fft.rfft2(self.real)

    def planes_backward(self) -> np.ndarray:
        rows = self.columns_backward(self.modes)
        return self._fft.irfft(rows, self.real.shape[2], norm="forward", overwrite_x=True)

    def columns_forward(self) -> np.ndarray:
        return self._fft.fft(self.modes, axis=1, overwrite_x=True)

    def columns_backward(self, values: np.ndarray) -> np.ndarray:
        return self._fft.ifft(values, axis=1, norm="forward", overwrite_x=True)


@kernel
def _untangle(
    source: np.ndarray,
    pairs: np.ndarray,
    mirror: np.ndarray,
    mirrored: np.ndarray,
    cos: np.ndarray,
    sin: np.ndarray,
    forward: bool,
    out: np.ndarray,
) -> None:
    """Convert between real rows' spectra and their transforms as complex rows of half the length.

    Arrays are (rows, 2 × modes), with real and imaginary parts interleaved. `mirror` is scratch.
    `pairs` and `mirrored` are views of `source` and `mirror` with one element for each mode.
    """
    half = len(cos)
    scale = np.float32(0.5 if forward else 1)
    for row in range(len(source)):
        mirrored[row, 0] = pairs[row, 0 if forward else half]
        for k in range(half):
            mirrored[row, k + 1] = pairs[row, np.uint64(half - 1 - k)]
    for row in range(len(source)):
        for k in range(half):
            re, im = source[row, 2 * k], source[row, 2 * k + 1]
            mirror_re = mirror[row, 2 * k]
            mirror_im = mirror[row, 2 * k + 1]
            u = re - mirror_re
            v = im + mirror_im
            out[row, 2 * k] = scale * (re + mirror_re + cos[k] * v - sin[k] * u)
            out[row, 2 * k + 1] = scale * (im - mirror_im - cos[k] * u - sin[k] * v)
        if forward:
            out[row, 2 * half] = source[row, 0] - source[row, 1]
            out[row, 2 * half + 1] = 0
        else:
            first = source[row, 0]
            last = source[row, 2 * half]
            out[row, 0] = first + last
            out[row, 1] = first - last


def _through_half_length(
    forward: Plan, backward: Plan, half: np.ndarray, modes: np.ndarray, inverse_modes: np.ndarray
) -> tuple[Plan, Plan]:
    """Build real transforms along rows from complex ones of half the length.

    The first writes into `modes`, and the second reads from `inverse_modes`.
    """
    angles = np.pi * np.arange(half.shape[2]) / half.shape[2]
    cos = np.cos(angles).astype(np.float32)
    sin = np.sin(angles).astype(np.float32)
    minus_cos = -cos
    half, modes, inverse_modes = (
        array.reshape(-1, array.shape[2]).view(np.float32) for array in (half, modes, inverse_modes)
    )
    mirror = np.empty_like(modes)
    scratch = mirror, mirror.view(np.uint64)

    def rows_forward() -> None:
        forward()
        _untangle(half, half.view(np.uint64), *scratch, cos, sin, True, modes)

    def rows_backward() -> None:
        _untangle(
            inverse_modes, inverse_modes.view(np.uint64), *scratch, minus_cos, sin, False, half
        )
        backward()

    return rows_forward, rows_backward


class _Fftw:
    """The FFTW plans of mpi4py-fft.

    Plans are estimated, not measured, so that a run repeats bit for bit. One axis at a time and
    out of place, estimated complex plans are as fast as measured ones. Real plans are five times
    slower than a complex one of half the length, so rows of even length use that.
    """

    _planner = threading.Lock()

    def __init__(self, side: int) -> None:
        from mpi4py_fft import fftw

        shape = (batch_planes(side), side, side // 2 + 1)
        self.real = real = fftw.aligned((*shape[:2], side), n=64, dtype="f")
        self.modes = modes = fftw.aligned(shape, n=64, dtype="F")
        other = fftw.aligned(shape, n=64, dtype="F")
        flags = (fftw.FFTW_ESTIMATE, fftw.FFTW_DESTROY_INPUT)
        with self._planner:
            if side % 2:
                self._rows_forward = fftw.rfftn(real, axes=(2,), flags=flags, output_array=modes)
                self._rows_backward = fftw.irfftn(
                    other, (side,), (2,), flags=flags, output_array=real
                )
            else:
                paired = real.view(np.complex64)
                half = fftw.aligned(paired.shape, n=64, dtype="F")
                self._rows_forward, self._rows_backward = _through_half_length(
                    fftw.fftn(paired, axes=(2,), flags=flags, output_array=half),
                    fftw.ifftn(half, axes=(2,), flags=flags, output_array=paired),
                    half,
                    modes,
                    other,
                )
            self._columns = fftw.fftn(modes, axes=(1,), flags=flags, output_array=other)
            self._from_modes = fftw.ifftn(modes, axes=(1,), flags=flags, output_array=other)
            self._from_other = fftw.ifftn(other, axes=(1,), flags=flags, output_array=modes)
        for buffer in (real, modes, other):
            buffer[...] = 0

    def planes_forward(self) -> np.ndarray:
        self._rows_forward()
        return self._columns()

    def planes_backward(self) -> np.ndarray:
        self._from_modes()
        self._rows_backward()
        return self.real

    def columns_forward(self) -> np.ndarray:
        return self._columns()

    def columns_backward(self, values: np.ndarray) -> np.ndarray:
        return self._from_modes() if values is self.modes else self._from_other()


@cache
def has_fftw() -> bool:
    """Return whether mpi4py-fft is installed and was built with single precision."""
    try:
        from mpi4py_fft import fftw
    except ImportError:
        return False
    return fftw.get_fftw_lib("f") is not None


def best_engine() -> str:
    return "mpi4py-fft" if has_fftw() else "portable"


@lru_cache(maxsize=256)
def _engine(name: str, side: int, thread: int) -> Engine:
    return _Fftw(side) if name == "mpi4py-fft" else _Portable(side)


def engine(name: str, side: int) -> Engine:
    """Return the calling thread's own engine, which is planned only once."""
    return _engine(name, side, threading.get_ident())
