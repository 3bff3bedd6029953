"""Sizes past which input is refused at once. The manual lists them too."""

CONFIG_BYTES = 1 << 20
TABLE_BYTES = 32 << 20
TABLE_ROWS = 200_000
MODEL_BYTES = 512 << 20
PARTICLES = 16_384  # per side
MESH = 32_768  # per side
STEPS = 10_000
OUTPUTS = 1_000
TILES = 1_000_000
REPLICAS = 1_000_000  # of the box, in a light-cone
NSIDE = 4096
SUITE_RUNS = 100_000  # from a table
SOURCES = 64  # of lensing
FOOTPRINT_PIXELS = 12 * 4096**2  # rows in its file
SEED_BITS = {"splitmix": 63, "n-genic": 31}  # by the generator
