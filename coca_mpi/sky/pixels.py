"""The shell and the HEALPix pixel of each point, in one loop without branches, which vectorises.

The RING scheme is that of Górski et al. (2005, ApJ 622, 759).
"""

import math

import numpy as np

from coca_mpi.kernels.jit import inline, kernel

PIXEL_BITS = 28  # hold any pixel up to nside = 4096
_ARCTANGENT = tuple((-1) ** n / (2 * n + 1) * 2 / math.pi for n in reversed(range(13)))


@inline
def _quarters(x: float, y: float) -> float:
    """The longitude in [0, 4], to 10⁻¹¹. The library's arctangent does not vectorise."""
    low = min(abs(x), abs(y))
    high = max(abs(x), abs(y), 1e-30)
    steep = low > 0.41421356 * high  # then it is counted from the diagonal
    t = (low - high if steep else low) / (low + high if steep else high)
    series = 0.0
    for term in _ARCTANGENT:
        series = series * (t * t) + term
    angle = t * series + (0.5 if steep else 0.0)
    angle = 1 - angle if abs(y) > abs(x) else angle
    angle = 2 - angle if x < 0 else angle
    return 4 - angle if y < 0 else angle


@inline
def _ring_pixel(nside: int, height: float, around: float) -> int:
    """From the sine of the latitude, and `_quarters`."""
    middle = nside * (0.5 + around)
    slant = 0.75 * nside * height
    rising = int(middle - slant)
    falling = int(middle + slant)
    ring = nside + rising - falling
    place = ((rising + falling + 7 * nside + 1 + (ring & 1)) >> 1) & (4 * nside - 1)
    in_belt = 2 * nside * (nside - 1) + 4 * nside * ring + place

    part = around - math.floor(around)
    reach = nside * math.sqrt(max(3 * (1 - abs(height)), 0.0))
    ring = int(part * reach) + int((1 - part) * reach) + 1
    first = 2 * ring * (ring - 1) if height > 0 else 12 * nside * nside - 2 * ring * (ring + 1)
    return in_belt if abs(height) <= 2 / 3 else first + min(int(around * ring), 4 * ring - 1)


@kernel
def shell_pixels(
    xs: np.ndarray,
    ys: np.ndarray,
    zs: np.ndarray,
    observer: tuple[float, ...],
    nside: int,
    nearest: float,
    thickness: float,
    shells: tuple[int, int],
) -> np.ndarray:
    """shell << PIXEL_BITS | pixel. Shells of one `thickness` start at the `nearest` distance, and
    a point outside the range of `shells` counts in the one at that end."""
    found = np.empty(len(xs), np.int64)
    for n in range(len(xs)):
        x, y, z = xs[n] - observer[0], ys[n] - observer[1], zs[n] - observer[2]
        distance = math.sqrt(x * x + y * y + z * z) + 1e-30
        shell = min(max(int((distance - nearest) / thickness), shells[0]), shells[1] - 1)
        found[n] = shell << PIXEL_BITS | _ring_pixel(nside, z / distance, _quarters(x, y))
    return found
