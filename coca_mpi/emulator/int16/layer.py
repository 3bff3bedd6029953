"""A network's layer in 16-bit fixed point, for CPUs that have AVX2 but no bfloat16.

One instruction there multiplies twice as many such numbers as floats, and the bias, the rectifier
and the skip connection are applied before a result leaves the registers. Torch offers neither.
Integer sums are exact, so a result does not depend on their order or on the tiling.
"""

import math
from functools import cache

import numpy as np
from llvmlite import ir
from llvmlite.ir import Value
from numba.core import cgutils

from coca_mpi.kernels.jit import kernel
from coca_mpi.kernels.vectors import Arguments, has_feature, void_intrinsic

ONE = 256  # values saturate at ±128; the shipped models reach about 80, with cells of 1 Mpc/h
LANES = 16  # channels are padded to a multiple of this
_VOXELS = 6  # at once: their sums, the weights and one product then fill the 16 registers
_WEIGHT_BITS = 13  # after the point, at most; a sum can then reach ±1024
_NO_FLOOR = -(1 << 15)
_NO_SKIP = np.broadcast_to(np.zeros(1 << 12, np.int16), (2, 2, 2, 1 << 12))  # strides of zero
_WORD = ir.IntType(32)
_LONG = ir.IntType(64)
_SUMS = ir.VectorType(_WORD, LANES // 2)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)


@cache
def has_avx2() -> bool:
    return has_feature("avx2")


@void_intrinsic
def _block(
    given: Arguments,
    voxels: Value,
    taps: Value,
    pairs: Value,
    weights: Value,
    bias: Value,
    channel: Value,
    shift: Value,
    before: Value,
    after: Value,
) -> None:
    """Compute `LANES` output channels of `_VOXELS` voxels.

    Arrays are given by address, and `channel` in bytes. `taps` holds the byte offsets of `pairs`
    pairs of inputs. `before` and `after` are the result's floors around the skip connection.
    """
    builder = given.builder

    def pointer(address: Value, kind: ir.Type, offset: int = 0) -> Value:
        return builder.inttoptr(builder.add(address, _LONG(offset)), kind.as_pointer())

    def load(address: Value, kind: ir.Type, offset: int = 0) -> Value:
        return builder.load(pointer(address, kind, offset), align=2)

    def call(name: str, result: ir.Type, *arguments: Value) -> Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    def broadcast(value: Value, kind: ir.Type) -> Value:
        value = value if value.type == kind.element else builder.trunc(value, kind.element)
        first = builder.insert_element(kind(None), value, _WORD(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_WORD, kind.count)(None))

    def address(array: int, voxel: int) -> Value:
        return load(voxels, _LONG, 8 * (3 * voxel + array))

    sources = [address(0, voxel) for voxel in range(_VOXELS)]
    starts = [load(bias, _SUMS, 32 * half) for half in range(2)]
    sums = [[cgutils.alloca_once_value(builder, start) for start in starts] for _ in sources]
    with cgutils.for_range(builder, pairs) as loop:
        tap = load(builder.add(taps, builder.mul(loop.index, _LONG(8))), _LONG)
        row = builder.add(weights, builder.mul(loop.index, _LONG(4 * LANES)))
        factors = [load(row, _SHORTS, 32 * half) for half in range(2)]
        for source, halves in zip(sources, sums, strict=True):
            pair = broadcast(load(builder.add(source, tap), _WORD), _SUMS)
            for factor, total in zip(factors, halves, strict=True):
                products = call(
                    "llvm.x86.avx2.pmadd.wd", _SUMS, builder.bitcast(pair, _SHORTS), factor
                )
                builder.store(builder.add(builder.load(total), products), total)
    for voxel, halves in enumerate(sums):
        scaled = (builder.ashr(builder.load(total), broadcast(shift, _SUMS)) for total in halves)
        value = call("llvm.x86.avx2.packssdw", _SHORTS, *scaled)
        value = call("llvm.smax.v16i16", _SHORTS, value, broadcast(before, _SHORTS))
        skip = load(builder.add(address(1, voxel), channel), _SHORTS)
        value = call("llvm.sadd.sat.v16i16", _SHORTS, value, skip)
        value = call("llvm.smax.v16i16", _SHORTS, value, broadcast(after, _SHORTS))
        builder.store(value, pointer(builder.add(address(2, voxel), channel), _SHORTS), align=2)


@kernel
def _apply(
    layouts: np.ndarray,
    shape: tuple[int, int, int],
    taps: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    shift: int,
    before: int,
    after: int,
) -> None:
    """Apply a layer to `shape` voxels, `_VOXELS` at a time.

    `layouts` is (3, 4): the address and three strides of the source, the skip and the result.
    """
    voxels = np.empty((_VOXELS, 3), np.int64)
    filled = 0
    remaining = shape[0] * shape[1] * shape[2]
    block_bytes = weights.strides[0]
    for i in range(shape[0]):
        for j in range(shape[1]):
            for k in range(shape[2]):
                for array in range(3):
                    start = layouts[array, 0] + i * layouts[array, 1] + j * layouts[array, 2]
                    voxels[filled, array] = start + k * layouts[array, 3]
                filled += 1
                remaining -= 1
                if filled < _VOXELS:
                    if remaining:
                        continue
                    # The last group is filled up with repeats of its first voxel.
                    for spare in range(filled, _VOXELS):
                        for array in range(3):
                            voxels[spare, array] = voxels[0, array]
                filled = 0
                for block in range(len(weights)):
                    _block(
                        voxels.ctypes.data,
                        taps.ctypes.data,
                        len(taps),
                        weights.ctypes.data + block * block_bytes,
                        bias.ctypes.data + block * 4 * LANES,
                        block * 2 * LANES,
                        shift,
                        before,
                        after,
                    )
    voxels[0, 0] = 0  # keeps the array alive past the last use of its address


def padded_width(channels: int) -> int:
    """Round a number of channels up to a multiple of `LANES`."""
    return math.ceil(channels / LANES) * LANES


class IntegerLayer:
    """A convolution with `weight`, (out, n, n, n, in), and `bias`. n = 2 has stride 2.

    `rectify` is "before" or "after" the skip connection is added, or "never".
    """

    def __init__(self, weight: np.ndarray, bias: np.ndarray, rectify: str = "never") -> None:
        self.size = weight.shape[1]
        self.outputs = padded_width(len(weight))
        self.inputs = padded_width(weight.shape[4])
        self._floors = [0 if rectify == when else _NO_FLOOR for when in ("before", "after")]
        spare_bits = np.log2(np.iinfo(np.int16).max / max(np.abs(weight).max(), 1e-9))
        self._shift = int(np.clip(spare_bits, 1, _WEIGHT_BITS))
        spare = (0, self.outputs - len(weight))
        weight = np.pad(weight, [spare, (0, 0), (0, 0), (0, 0), (0, self.inputs - weight.shape[4])])
        # Packing two registers of sums interleaves them in fours, so channels are ordered to match.
        order = np.arange(self.outputs).reshape(-1, 2, 2, 4).swapaxes(1, 2).ravel()
        integers = np.rint(weight[order] * 2.0**self._shift).astype(np.int16)
        self._weights = integers.reshape(self.outputs // LANES, LANES, -1, 2).swapaxes(1, 2).copy()
        rounded = np.pad(bias, spare)[order] * ONE + 0.5
        self._bias = np.rint(rounded * 2.0**self._shift).astype(np.int32)
        self._taps = np.indices((*weight.shape[1:4], self.inputs // 2)).reshape(4, -1).T

    def __call__(self, source: np.ndarray, out: np.ndarray, skip: np.ndarray | None = None) -> None:
        """Write the layer's result into `out`. Arrays are int16, and may be any views.

        `out` and `skip` are (X, Y, Z, outputs), and `source` is (x, y, z, inputs / 2, 2), as
        `paired` makes it.
        """
        step = 2 if self.size == 2 else 1
        # The kernel goes by addresses, and checks nothing itself.
        assert source.shape[:3] == tuple(step * (n - 1) + self.size for n in out.shape[:3])
        assert source.shape[3:] == (self.inputs // 2, 2) and out.shape[3] == self.outputs
        assert skip is None or (skip.shape == out.shape and skip.strides[3] == 2)
        assert source.strides[4] == out.strides[3] == source.itemsize == out.itemsize == 2
        added = _NO_SKIP if skip is None else skip
        layouts = [
            (source.ctypes.data, *(step * stride for stride in source.strides[:3])),
            (added.ctypes.data, *added.strides[:3]),
            (out.ctypes.data, *out.strides[:3]),
        ]
        taps = self._taps @ source.strides[:4]
        _apply(
            np.array(layouts),
            out.shape[:3],
            taps,
            self._weights,
            self._bias,
            self._shift,
            *self._floors,
        )


def paired(values: np.ndarray) -> np.ndarray:
    """View (X, Y, Z, channels) as (X, Y, Z, channels / 2, 2)."""
    return values.reshape(*values.shape[:3], -1, 2)
