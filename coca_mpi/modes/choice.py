"""The one place where the mode is chosen."""

from coca_mpi.config.schema import Config
from coca_mpi.modes.mode import Mode
from coca_mpi.modes.scola.mode import Scola
from coca_mpi.modes.whole_box import WholeBox


def mode_of(config: Config) -> Mode:
    return Scola(config) if config.tiling.mode == "scola" else WholeBox(config)
