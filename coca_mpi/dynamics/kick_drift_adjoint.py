"""The derivative of `kick_drift`, for fields in float32. Arguments are named as there."""

import numpy as np

from coca_mpi.dynamics.kick_drift import Factors
from coca_mpi.kernels.jit import inline, kernel

_RUN = 4096  # particles whose intermediate values stay in the cache


@kernel
def _field(lpt: np.ndarray, network: np.ndarray, number: int, axis: int) -> np.ndarray:
    row = 3 * number + axis
    return lpt[row] if row < len(lpt) else network[row - len(lpt)]


@inline
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> np.float32:
    total = np.float32(0)
    for i in range(count):
        total += a[i] * b[i]
    return total


@inline
def _add_fields(
    lpt: np.ndarray, network: np.ndarray, axis: int, first: int, weights: np.ndarray, r: np.ndarray
) -> None:
    for j, weight in enumerate(weights):
        field = _field(lpt, network, j, axis)[first:]
        if weight != 0:
            for i in range(len(r)):
                r[i] += weight * field[i]


@kernel
def ungated_impulses(
    lpt: np.ndarray,
    network: np.ndarray,
    first: int,
    count: int,
    g: np.ndarray,
    factors: Factors,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write r, before the gate scales it, into `out`, (3, count)."""
    for axis in range(3):
        r = out[axis, :count]
        force = g[axis]
        for i in range(count):
            r[i] = factors.gravity * force[i]
        _add_fields(lpt, network, axis, first, weights[:, 0], r)


@kernel
def impulses_between(
    lpt: np.ndarray,
    network: np.ndarray,
    first: int,
    count: int,
    p: np.ndarray,
    p_out: np.ndarray,
    factors: Factors,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write r into `out`, from the change that it made to p. That is faster than reading g."""
    scale = np.float32(1) / factors.p_r
    for axis in range(3):
        r = out[axis, :count]
        before = p[axis, first:]
        after = p_out[axis, first:]
        for i in range(count):
            r[i] = scale * (after[i] - factors.p_p * before[i])
        _add_fields(lpt, network, axis, first, -scale * weights[:, 2], r)


@kernel
def kick_drift_adjoint(
    p: np.ndarray,
    lpt: np.ndarray,
    network: np.ndarray,
    first: int,
    count: int,
    ungated: np.ndarray,
    signal: np.ndarray,
    factors: Factors,
    weights: np.ndarray,
    grad_x_out: np.ndarray,
    grad_p_out: np.ndarray,
    grad_r: np.ndarray,
    grad_signal: np.ndarray,
    grad_g: np.ndarray,
    grad_lpt: np.ndarray,
    grad_network: np.ndarray,
    grad_factors: np.ndarray,
    grad_weights: np.ndarray,
) -> None:
    """Take `grad_x_out`, `grad_p_out` and `grad_r` back, adding to the arguments after them.

    The derivative by x is `grad_x_out` itself, and that by p replaces `grad_p_out`. `signal` is the
    gate's, in (-1, 1). It, `ungated`, `grad_r` and `grad_signal` start at the particle `first`.
    """
    gravity, gate, x_p, x_r, p_p, p_r, started = factors
    r = np.empty(_RUN, np.float32)
    grad_ungated = np.zeros(_RUN, np.float32)
    for done in range(0, count, _RUN):
        length = min(_RUN, count - done)
        lo = first + done
        for axis in range(3):
            to_x = grad_x_out[axis, lo:]
            to_p = grad_p_out[axis, lo:]
            if started:
                plain = ungated[axis, done:]
                s = signal[done:]
                to_r = grad_r[axis, done:]
                to_s = grad_signal[done:]
                grad_gate = np.float32(0)
                for i in range(length):
                    grad_impulse = to_r[i] + x_r * to_x[i] + p_r * to_p[i]
                    scale = np.float32(1) + gate * s[i]
                    r[i] = plain[i] * scale
                    grad_ungated[i] = grad_impulse * scale
                    to_s[i] += gate * grad_impulse * plain[i]
                    grad_gate += s[i] * grad_impulse * plain[i]
                old_p = p[axis, lo:]
                to_g = grad_g[axis, lo:]
                for i in range(length):
                    to_g[i] += gravity * grad_ungated[i]
                # g is (r - impulse · F) / gravity. The fields' part is taken off below.
                grad_factors[0] += _dot(plain, grad_ungated, length) / gravity
                grad_factors[1] += grad_gate
                grad_factors[2] += _dot(old_p, to_x, length)
                grad_factors[3] += _dot(r, to_x, length)
                grad_factors[4] += _dot(old_p, to_p, length)
                grad_factors[5] += _dot(r, to_p, length)
            for j in range(len(weights)):
                field = _field(lpt, network, j, axis)[lo:]
                to_field = _field(grad_lpt, grad_network, j, axis)[lo:]
                in_r = weights[j, 0]
                in_x = weights[j, 1]
                in_p = weights[j, 2]
                with_r = with_x = with_p = np.float32(0)
                for i in range(length):
                    to_field[i] += in_r * grad_ungated[i] + in_x * to_x[i] + in_p * to_p[i]
                    with_r += field[i] * grad_ungated[i]
                    with_x += field[i] * to_x[i]
                    with_p += field[i] * to_p[i]
                grad_factors[0] -= in_r * with_r / gravity if started else 0
                grad_weights[j, 0] += with_r
                grad_weights[j, 1] += with_x
                grad_weights[j, 2] += with_p
            for i in range(length):
                to_p[i] = x_p * to_x[i] + p_p * to_p[i]


@kernel
def add_columns(values: np.ndarray, chosen: np.ndarray, rows: np.ndarray) -> None:
    """rows[:, chosen] += values, which is the pullback of `take_columns`."""
    for row in range(len(rows)):
        for n in range(len(chosen)):
            rows[row, np.uint64(chosen[n])] += values[row, n]
