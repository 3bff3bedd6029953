"""The fused kick and drift: one pass over the particles for a whole stage."""

from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.particles import PhaseSpace
from coca_mpi.gravity.forces import Chunk, Forces
from coca_mpi.kernels.bfloat import widen
from coca_mpi.kernels.jit import inline, kernel

MOMENTS = 7  # the length of `Reductions.moments`


class Factors(NamedTuple):
    """A move's `Coefficients` in float32. Until a run has `started`, x and p hold nothing."""

    gravity: np.float32
    gate: np.float32
    x_p: np.float32
    x_r: np.float32
    p_p: np.float32
    p_r: np.float32
    started: bool
    weights: np.ndarray  # (fields, 3) the weight of each field in r, x and p


class Reductions(NamedTuple):
    """What `kick_drift` gathers over the particles that it moves."""

    span: np.ndarray  # (2, 3) uint32: the bits of the most negative and most positive x
    moments: np.ndarray  # sums of g², r², r g, g⁴, r⁴, r g³ and 1 over components; empty to skip
    counted: np.ndarray  # (chunk.size,) 1 for a particle that counts in the moments, and else 0


@inline
def _add_field(
    field: np.ndarray, weights: np.ndarray, r: np.ndarray, dx: np.ndarray, dp: np.ndarray
) -> None:
    """Add one component of a field to r, dx and dp, with its three weights."""
    in_r = weights[0]
    in_x = weights[1]
    in_p = weights[2]
    if in_p != 0:
        for i in range(len(field)):
            dp[i] += in_p * widen(field[i])
    if in_r != 0 or in_x != 0:
        for i in range(len(field)):
            value = widen(field[i])
            r[i] += in_r * value
            dx[i] += in_x * value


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
    """Widen `span` to these values. Comparing their bits vectorises, and lets no NaN slip past."""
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
    before: PhaseSpace,
    frame: FrameFields,
    chunk: Chunk,
    forces: Forces,
    factors: Factors,
    after: PhaseSpace,
    reductions: Reductions,
) -> None:
    """Apply the update in `stages.py` to one chunk, and leave its impulses r in `forces.g`.

    `before`, `frame` and `after` cover the whole block, and `after` may be `before`. `forces`
    covers only the chunk.
    """
    gravity, gate, x_p, x_r, p_p, p_r, started, weights = factors
    _, lpt, network = frame
    _, _, first, count = chunk
    span, moments, counted = reductions
    lpt_fields = len(lpt) // 3
    r = np.empty(count, np.float32)
    dx = np.empty(count, np.float32)
    dp = np.empty(count, np.float32)
    scale = np.empty(count, np.float32)
    zeros = np.zeros(0 if started else count, np.float32)
    for i in range(count):
        scale[i] = forces.on_mesh[i]
    if gate != 0:
        signal = network[len(network) - 1, first:]
        for i in range(count):
            s = widen(signal[i])
            scale[i] *= np.float32(1) + gate * s / (np.float32(1) + abs(s))
    r_1, x_1, p_1 = weights[0]
    r_2, x_2, p_2 = weights[1]
    end = first + count
    for axis in range(3):
        force = forces.g[axis]
        old_x = before.x[axis, first:]
        old_p = before.p[axis, first:]
        if not started:
            old_x = old_p = zeros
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
        new_x = after.x[axis, first:]
        new_p = after.p[axis, first:]
        for i in range(count):
            impulse = force[i] = r[i] * scale[i]
            new_x[i] = dx[i] + x_r * impulse
            new_p[i] = dp[i] + p_r * impulse
        _widen_span(new_x, count, span, axis)


@kernel
def add_terms(
    terms: np.ndarray, chosen: np.ndarray, particles: PhaseSpace, span: np.ndarray
) -> None:
    """Add `terms`, (6, n), to x and p of the n `chosen` particles, and widen the bits of `span`."""
    x, p = particles
    moved = np.empty(len(chosen), np.float32)
    for axis in range(3):
        for n, particle in enumerate(chosen):
            moved[n] = x[axis, particle] = x[axis, particle] + terms[axis, n]
            p[axis, particle] += terms[3 + axis, n]
        _widen_span(moved, len(moved), span, axis)


@kernel
def take_columns(rows: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """Set out = rows[:, chosen], several times as fast as NumPy does."""
    for row in range(len(rows)):
        source = rows[row]
        target = out[row]
        for n in range(len(chosen)):
            target[n] = source[np.uint64(chosen[n])]
