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
    """For modes [ky, kx, kz]."""
    phases = np.exp(1j * shift * wavenumbers(side)) * (2 * frequencies(side) != side)
    return phases.astype(np.complex64)[:, None]


def _resampled(plane: np.ndarray, side: int) -> np.ndarray:
    """With `side`² points, and the modes that both grids have below their Nyquist."""
    kept = (min(side, len(plane)) + 1) // 2
    modes = scipy.fft.rfft2(plane, norm="forward")
    rows = np.arange(1 - kept, kept)
    moved = np.zeros((side, side // 2 + 1), np.complex64)
    moved[rows, :kept] = modes[rows, :kept]
    return scipy.fft.irfft2(moved, (side, side), norm="forward", overwrite_x=True)


def _shifted_product(passes: Passes, factors: tuple[Rows, ...], shift: float) -> Passes:
    """New passes, from which the product's modes can be taken."""
    side = passes.side
    helpers = [passes.another() for _ in factors]

    def put(helper: Passes, factor: Rows, lo: int, hi: int) -> None:
        helper.put_modes(lo, factor(lo, hi) * _phases(side, shift), highest_order=0)

    def multiply(lo: int, hi: int) -> None:
        fields = np.empty((len(factors), hi - lo, side, side), np.float32)
        for helper, field in zip(helpers, fields, strict=True):
            helper.take_derivatives(lo, [(0, 0, 0)], [field])
        for planes in fields.swapaxes(0, 1):
            fine = [_resampled(plane, 3 * side // 2) for plane in planes]
            planes[0] = _resampled(fine[0] * fine[-1], side)
        helpers[0].put_planes(lo, fields[0])

    for helper, factor in zip(helpers, factors, strict=True):
        helper.over_rows(partial(put, helper, factor))
    helpers[0].over_planes(multiply)
    return helpers[0]


def product_modes(passes: Passes, *factors: Rows) -> Rows:
    """The Fourier coefficients of one field's square, or of two fields' product. Collective."""
    side = passes.side
    parts = {shift: _shifted_product(passes, factors, shift) for shift in _SHIFTS}

    def modes(lo: int, hi: int) -> np.ndarray:
        first, second = (
            part.take_modes(lo, hi) * (_phases(side, -shift) / (len(parts) * side**3))
            for shift, part in parts.items()
        )
        return np.add(first, second, out=first)

    return modes
