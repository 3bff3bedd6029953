"""The pinned host memory through which tiles go to a GPU and back. Planning needs no torch."""

TILES_IN_FLIGHT = 2  # so that one's copies overlap the other's arithmetic
AUTO_BUFFER_BYTES = 1 << 30  # the most that a tile of automatic size may fill


def buffer_bytes(particles: int, channels: int, width: int) -> int:
    """For a padded tile, with numbers of `width` bytes. One buffer takes its inputs and then its
    outputs, so `channels` is the larger count. Torch pins memory in powers of two."""
    return 1 << (particles * channels * width - 1).bit_length()
