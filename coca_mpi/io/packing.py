"""Packs columns of integers without loss, into few bytes if neighbouring rows are alike.

Each value becomes its difference from the last, with the sign in the lowest bit. The bytes of each
significance are then stored together and deflated.
"""

import zlib

import numpy as np


def pack(columns: np.ndarray) -> np.ndarray:
    """Return signed integers, (columns, n), as an array of bytes."""
    size = columns.dtype.itemsize
    changes = np.diff(columns, prepend=columns.dtype.type(0))
    folded = changes << 1 ^ changes >> (8 * size - 1)
    digits = folded.astype(f"<i{size}", order="C").view(np.uint8).reshape(*columns.shape, size)
    planes = np.moveaxis(digits, 2, 0).tobytes()
    # A search for longer repeats would be several times as slow, and finds none.
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    return np.frombuffer(deflater.compress(planes) + deflater.flush(), np.uint8)


def unpack(packed: np.ndarray, count: int, kind: type[np.signedinteger]) -> np.ndarray:
    """Return the `count` columns, of integers of this `kind`, that `pack` was given."""
    size = np.dtype(kind).itemsize
    digits = np.frombuffer(zlib.decompress(packed.data), np.uint8).reshape(size, count, -1)
    folded = np.ascontiguousarray(np.moveaxis(digits, 0, 2)).view(f"<u{size}")[..., 0]
    changes = (folded >> 1).astype(kind) ^ -(folded & 1).astype(kind)
    return np.cumsum(changes, axis=1, dtype=kind)
