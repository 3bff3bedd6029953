"""The product of two fields on the lattice, with no aliases among the lattice's modes.

Each plane is multiplied on a grid 1.5 times as fine. Along x, which ranks share, the product is
taken on the planes and half-way between them. Nyquist modes have no direction, and are left out.
"""

from functools import partial

import numpy as np
import scipy.fft

from coca_mpi.initial.passes import Passes, Rows
from coca_mpi.mesh.fft import frequencies, wavenumbers

_SHIFTS = (0.0, 0.5)  # lattice cells along x


def _phases(side: int, shift: float) -> np.ndarray:
    """Return factors for modes [ky, kx, kz] that shift a field along x by `shift` cells."""
    phases = np.exp(1j * shift * wavenumbers(side)) * (2 * frequencies(side) != side)
    return phases.astype(np.complex64)[:, None]


def _resampled(plane: np.ndarray, side: int) -> np.ndarray:
    """Resample a plane to `side`² points, keeping the modes below both Nyquist frequencies."""
    kept = (min(side, len(plane)) + 1) // 2
    modes = scipy.fft.rfft2(plane, norm="forward")
    rows = np.arange(1 - kept, kept)
    moved = np.zeros((side, side // 2 + 1), np.complex64)
    moved[rows, :kept] = modes[rows, :kept]
    return scipy.fft.irfft2(moved, (side, side), norm="forward", overwrite_x=True)


def _shifted_product(passes: Passes, factors: tuple[Rows, ...], shift: float) -> Passes:
    """Multiply the shifted fields, and return passes that hold the product's modes."""
    side = passes.side
    factor_passes = [passes.another() for _ in factors]

    def put(each: Passes, factor: Rows, lo: int, hi: int) -> None:
        each.put_modes(lo, factor(lo, hi) * _phases(side, shift), highest_order=0)

    def multiply(lo: int, hi: int) -> None:
        fields = np.empty((len(factors), hi - lo, side, side), np.float32)
        for each, field in zip(factor_passes, fields, strict=True):
            each.take_derivatives(lo, [(0, 0, 0)], [field])
        for planes in fields.swapaxes(0, 1):
            fine = [_resampled(plane, 3 * side // 2) for plane in planes]
            planes[0] = _resampled(fine[0] * fine[-1], side)
        factor_passes[0].put_planes(lo, fields[0])

    for each, factor in zip(factor_passes, factors, strict=True):
        each.over_rows(partial(put, each, factor))
    factor_passes[0].over_planes(multiply)
    return factor_passes[0]


def product_modes(passes: Passes, *factors: Rows) -> Rows:
    """Return the Fourier coefficients of one field's square, or two fields' product. Collective."""
    side = passes.side
    parts = {shift: _shifted_product(passes, factors, shift) for shift in _SHIFTS}

    def modes(lo: int, hi: int) -> np.ndarray:
        first, second = (
            part.take_modes(lo, hi) * (_phases(side, -shift) / (len(parts) * side**3))
            for shift, part in parts.items()
        )
        return np.add(first, second, out=first)

    return modes
