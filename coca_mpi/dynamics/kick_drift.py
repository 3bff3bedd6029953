"""The fused kick and drift: one pass over the particles for a whole stage."""

from typing import NamedTuple

import numpy as np

from coca_mpi.kernels.bfloat import widen
from coca_mpi.kernels.jit import inline, kernel

MOMENTS = 7


class Factors(NamedTuple):
    """The numbers of a `Stage` and its `Move`. Until a run has `started`, x and p hold nothing."""

    gravity: np.float32
    gate: np.float32
    x_p: np.float32
    x_r: np.float32
    p_p: np.float32
    p_r: np.float32
    started: bool


@inline
def _add_field(
    field: np.ndarray, weights: np.ndarray, r: np.ndarray, dx: np.ndarray, dp: np.ndarray
) -> None:
    to_r = weights[0]
    to_x = weights[1]
    to_p = weights[2]
    if to_p != 0:
        for i in range(len(field)):
            dp[i] += to_p * widen(field[i])
    if to_r != 0 or to_x != 0:
        for i in range(len(field)):
            value = widen(field[i])
            r[i] += to_r * value
            dx[i] += to_x * value


@inline
def _add_moments(
    g: np.ndarray, r: np.ndarray, counted: np.ndarray, count: int, moments: np.ndarray
) -> None:
    total = gg = rr = rg = gggg = rrrr = rggg = np.float32(0)
    for i in range(count):
        gi, ri = g[i] * counted[i], r[i] * counted[i]
        g2 = gi * gi
        r2 = ri * ri
        cross = ri * gi
        total += counted[i]
        gg += g2
        rr += r2
        rg += cross
        gggg += g2 * g2
        rrrr += r2 * r2
        rggg += cross * g2
    for index, value in enumerate((gg, rr, rg, gggg, rrrr, rggg, total)):
        moments[index] += value


@inline
def _widen_span(values: np.ndarray, count: int, span: np.ndarray, axis: int) -> None:
    """Compares the floats' bits, which vectorises and lets no NaN slip past."""
    highest = np.int32(0)
    lowest = np.uint32(0)
    for i in range(count):
        bits = np.float32(values[i]).view(np.int32)
        highest = max(highest, bits)
        lowest = max(lowest, np.uint32(bits))
    span[1, axis] = max(span[1, axis], np.uint32(highest))
    span[0, axis] = max(span[0, axis], lowest)


@kernel
def kick_drift(
    x: np.ndarray,
    p: np.ndarray,
    lpt: np.ndarray,
    network: np.ndarray,
    first: int,
    count: int,
    g: np.ndarray,
    on_mesh: np.ndarray,
    counted: np.ndarray,
    factors: Factors,
    weights: np.ndarray,
    x_out: np.ndarray,
    p_out: np.ndarray,
    span: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Apply a `Move` to `count` particles from `first` on. The outputs may be x and p.

    x, p: (3, particles). lpt, network: as in `FrameFields`. g: (3, count), becomes the impulse.
    on_mesh, counted: (count,), 1 where a particle feels gravity, and where it counts in `moments`.
    weights: (L + K, 3), of each field in r, x and p.

    span: (2, 3) uint32, updated with the bits of the most negative and most positive x.
    moments: sums of g², r², r g, g⁴, r⁴, r g³ and 1 over components, or empty to skip them.
    """
    gravity, gate, x_p, x_r, p_p, p_r, started = factors
    lpt_fields = len(lpt) // 3
    r, dx, dp = (
        np.empty(count, np.float32),
        np.empty(count, np.float32),
        np.empty(count, np.float32),
    )
    scale = np.empty(count, np.float32)
    nothing = np.zeros(0 if started else count, np.float32)
    for i in range(count):
        scale[i] = on_mesh[i]
    if gate != 0:
        signal = network[len(network) - 1, first:]
        for i in range(count):
            s = widen(signal[i])
            scale[i] *= np.float32(1) + gate * s / (np.float32(1) + abs(s))
    (r_1, x_1, p_1) = weights[0]
    (r_2, x_2, p_2) = weights[1]
    end = first + count
    for axis in range(3):
        force = g[axis]
        old_x = x[axis, first:]
        old_p = p[axis, first:]
        if not started:
            old_x = old_p = nothing
        psi_1 = lpt[axis, first:]
        psi_2 = lpt[3 + axis, first:]
        for i in range(count):  # in one loop, these four wait for memory together
            r[i] = gravity * force[i] + r_1 * psi_1[i] + r_2 * psi_2[i]
            dx[i] = old_x[i] + x_p * old_p[i] + x_1 * psi_1[i] + x_2 * psi_2[i]
            dp[i] = p_p * old_p[i] + p_1 * psi_1[i] + p_2 * psi_2[i]
        for j in range(2, lpt_fields):
            _add_field(lpt[3 * j + axis, first:end], weights[j], r, dx, dp)
        for j in range(len(weights) - lpt_fields):
            _add_field(network[3 * j + axis, first:end], weights[lpt_fields + j], r, dx, dp)
        if len(moments):
            _add_moments(force, r, counted, count, moments)
        new_x = x_out[axis, first:]
        new_p = p_out[axis, first:]
        for i in range(count):
            impulse = force[i] = r[i] * scale[i]
            new_x[i] = dx[i] + x_r * impulse
            new_p[i] = dp[i] + p_r * impulse
        _widen_span(new_x, count, span, axis)


@kernel
def add_terms(
    terms: np.ndarray, chosen: np.ndarray, x: np.ndarray, p: np.ndarray, span: np.ndarray
) -> None:
    """Add `terms`, (6, n), to x and p of the n `chosen` particles, and widen `span` as above."""
    moved = np.empty(len(chosen), np.float32)
    for axis in range(3):
        for n, particle in enumerate(chosen):
            moved[n] = x[axis, particle] = x[axis, particle] + terms[axis, n]
            p[axis, particle] += terms[3 + axis, n]
        _widen_span(moved, len(moved), span, axis)


@kernel
def take_columns(rows: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """out = rows[:, chosen], several times as fast."""
    for row in range(len(rows)):
        for n in range(len(chosen)):
            out[row, n] = rows[row, np.uint64(chosen[n])]
