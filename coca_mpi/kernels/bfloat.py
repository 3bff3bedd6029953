"""bfloat16 inside kernels. NumPy lacks the type, so arrays hold its bits as uint16."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic


@intrinsic
def widen(context: Any, value: Any) -> Any:
    """Convert the bits of a bfloat16 to a float32. A float32 passes unchanged."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if value == types.float32:
            return arguments[0]
        word = context.get_value_type(types.uint32)
        bits = builder.shl(builder.zext(arguments[0], word), word(16))
        return builder.bitcast(bits, context.get_value_type(types.float32))

    return types.float32(value), generate


@intrinsic
def narrow(context: Any, value: Any, like: Any) -> Any:
    """Round a float32 to the bits of a bfloat16, unless the array `like` holds float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if like.dtype == types.float32:
            return arguments[0]
        word = context.get_value_type(types.uint32)
        rounded = builder.add(builder.bitcast(arguments[0], word), word(0x8000))
        return builder.trunc(builder.lshr(rounded, word(16)), context.get_value_type(types.uint16))

    return like.dtype(types.float32, like), generate


def as_float32(array: np.ndarray) -> np.ndarray:
    """Return an array of bfloat16 bits as float32. A float32 array is not copied."""
    if array.dtype == np.float32:
        return array
    return (array.astype(np.uint32) << 16).view(np.float32)
