"""Functions of |k| on a grid's modes, as tables by the squared mode number."""

from collections.abc import Callable

import numpy as np

from coca_mpi.kernels.jit import kernel


def radial_table(
    function: Callable[[np.ndarray], np.ndarray], size: float, side: int
) -> np.ndarray:
    """Tabulate a function of k, in h/Mpc, for `side`³ points in a box of `size` Mpc/h.

    The table is float32, and its last axis is the squared mode number. The mean mode gets 0.
    """
    values = function(2 * np.pi / size * np.sqrt(np.arange(1, 3 * (side // 2) ** 2 + 1)))
    return np.insert(values.astype(np.float32), 0, 0, axis=-1)


@kernel
def scale_modes(modes: np.ndarray, first_row: int, table: np.ndarray) -> None:
    """Multiply rows of a spectrum by a `radial_table`, in place."""
    rows, side, depth = modes.shape
    for j in range(rows):
        ny = min(first_row + j, side - first_row - j)
        for i in range(side):
            across = ny * ny + min(i, side - i) ** 2
            for nz in range(depth):
                scale = table[np.uint64(across + nz * nz)]
                mode = modes[j, i, nz]
                modes[j, i, nz] = complex(mode.real * scale, mode.imag * scale)


def scaled_modes(modes: np.ndarray, first_row: int, table: np.ndarray) -> np.ndarray:
    """Return a copy of rows of a spectrum, multiplied by a `radial_table`."""
    modes = modes.copy()
    scale_modes(modes, first_row, table)
    return modes


@kernel
def _add_products(a: np.ndarray, b: np.ndarray, first_row: int, table: np.ndarray) -> None:
    """Add Re(conj(a) b) to `table` by squared mode number, counting the unstored half too."""
    rows, side, depth = a.shape
    for j in range(rows):
        ny = min(first_row + j, side - first_row - j)
        for i in range(side):
            across = ny * ny + min(i, side - i) ** 2
            for nz in range(depth):
                change = (a[j, i, nz].conjugate() * b[j, i, nz]).real
                copies = 2 if 0 < 2 * nz < side else 1
                table[across + nz * nz] += change * copies


def table_adjoint(modes: np.ndarray, grad_scaled: np.ndarray, first_row: int) -> np.ndarray:
    """Return these rows' term in the derivative by the table, the adjoint of `scaled_modes`."""
    grad_table = np.zeros(3 * (modes.shape[1] // 2) ** 2 + 1)
    _add_products(modes, grad_scaled, first_row, grad_table)
    return grad_table
