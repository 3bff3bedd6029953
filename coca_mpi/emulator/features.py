"""The network's inputs, and the copies between lattice arrays and its folded tiles."""

import numpy as np

from coca_mpi.kernels.bfloat import narrow
from coca_mpi.kernels.jit import kernel

LPT_CHANNELS = 12
# The factor and softness of the tidal field's diagonal, of its shear, of Ψ1 and of Ψ2.
_SCALING = ((1.0, 0.0), (1.5, 0.0), (0.6, 0.4), (0.4, 0.0))


def channel_count(inputs: str) -> int:
    return LPT_CHANNELS if inputs == "lpt" else 1


@kernel
def _scale(source: np.ndarray, factor: np.float32, softness: np.float32, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = narrow(factor * source[i] / (np.float32(1) + softness * abs(source[i])), out)


def _recipe(inputs: str, channel: int) -> tuple[list[int], float, float]:
    """Return the rows that a channel sums, its factor, and the softness that squashes it.

    Rows 0 to 5 are the tidal field, 6 to 8 are Ψ1, and 9 to 11 are Ψ2.
    """
    if inputs == "density":
        return [0, 1, 2], 0.4, 0.0
    factor, softness = _SCALING[channel // 3]
    return [channel], factor, softness


def write_feature(
    inputs: str, channel: int, psi: np.ndarray, tidal: np.ndarray, out: np.ndarray
) -> None:
    """Write one input channel, of order one, into the flat `out`: float32, or bfloat16 bits.

    `psi` and `tidal` are (6, points), in lattice units, so a model serves a range of cell sizes.
    The "lpt" inputs are the tidal field, Ψ1 and Ψ2. Ψ1 says where a particle sits on the mesh;
    it is squashed, so that the bulk flows of a large box stay within what training saw.
    """
    rows, factor, softness = _recipe(inputs, channel)
    first, *others = ([*tidal, *psi][row] for row in rows)
    _scale(sum(others, first), np.float32(factor), np.float32(softness), out)


def feature_adjoint(
    inputs: str,
    channel: int,
    psi: np.ndarray,
    grad_feature: np.ndarray,
    grad_psi: np.ndarray,
    grad_tidal: np.ndarray,
) -> None:
    """Add the adjoint of `write_feature` to `grad_psi` and `grad_tidal`, shaped like `psi`."""
    rows, factor, softness = _recipe(inputs, channel)
    squashed = (1 + softness * np.abs(psi[rows[0] - 6])) ** 2 if softness else 1
    grad_rows = [*grad_tidal, *grad_psi]
    for row in rows:
        grad_rows[row] += grad_feature * (factor / squashed)


@kernel
def fold_tile(fields: np.ndarray, corner: np.ndarray, fold: int, tile: np.ndarray) -> None:
    """Copy from the periodic `fields`, (C, x, y, z), at `corner`, into (C fold³, X, Y, Z)."""
    _, nx, ny, nz = fields.shape
    depth = tile.shape[3]
    for channel in range(len(fields)):
        for i in range(tile.shape[1] * fold):
            plane = fields[channel, (corner[0] + i) % nx]
            for j in range(tile.shape[2] * fold):
                first = ((channel * fold + i % fold) * fold + j % fold) * fold
                done = 0
                start = corner[2] % nz
                while done < depth:
                    run = min(depth - done, (nz - start) // fold)
                    row = plane[(corner[1] + j) % ny, start:]
                    even = tile[first, i // fold, j // fold, done:]
                    if fold == 1:
                        even[:run] = row[:run]
                    else:
                        odd = tile[first + 1, i // 2, j // 2, done:]
                        for k in range(run):
                            even[k], odd[k] = row[2 * k], row[2 * k + 1]
                    done += run
                    start = 0


@kernel
def unfold_tile(tile: np.ndarray, corner: np.ndarray, fold: int, fields: np.ndarray) -> None:
    """Reverse `fold_tile`, dropping what lies outside `fields`. `corner` may be negative."""
    depth = tile.shape[3]
    lo = max(0, -corner[2])
    hi = min(depth * fold, fields.shape[3] - corner[2])
    for channel in range(len(fields)):
        for i in range(max(0, -corner[0]), min(tile.shape[1] * fold, fields.shape[1] - corner[0])):
            for j in range(
                max(0, -corner[1]), min(tile.shape[2] * fold, fields.shape[2] - corner[1])
            ):
                row = fields[channel, corner[0] + i, corner[1] + j, corner[2] + lo :]
                first = ((channel * fold + i % fold) * fold + j % fold) * fold
                if fold == 2 and hi - lo == 2 * depth:
                    even = tile[first, i // 2, j // 2]
                    odd = tile[first + 1, i // 2, j // 2]
                    for k in range(depth):
                        row[2 * k], row[2 * k + 1] = even[k], odd[k]
                else:
                    for k in range(lo, hi):
                        row[k - lo] = tile[first + k % fold, i // fold, j // fold, k // fold]
