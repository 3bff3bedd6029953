"""A model of the time that a run's files take."""

from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.disk import disk_space
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.sizes import spooled_bytes, thread_speed_up
from coca_mpi.output.snapshots import power_mesh

# Nanoseconds of a core, from runs of 128³ and 192³.
_SNAPSHOT = 40.0
_SUBSAMPLE = 35.0
_HALOES = 250.0  # for each particle of the box
_SPECTRUM = 30.0
_GRID = 10.0  # for each node, or each particle if they are more
# For each crossing of a light-cone: to find it, and to count it in a shell, write it, or link it.
_CROSSING = 28.0
_MAPPING = 22.0
_SPOOLING = 200.0
_LINKING = 900.0
_PIXEL = 8.0
_PICTURES = 1e9  # on one rank: for each pixel of a shell, and for an output's figures
_TRANSFORMS = 25.0  # on one rank, for a source: times nside³
_WORKING_BYTE = 1.6  # of checkpoints and sCOLA's files, with their checksums
# Assumed, not measured: bytes a second to or from the disk, for each rank and for the whole job.
RANKS_DISK_RATE = 2e8
JOBS_DISK_RATE = 5e9


def disk_rate(ranks: int) -> float:
    return min(ranks * RANKS_DISK_RATE, JOBS_DISK_RATE)


def storing_seconds(size: float, ranks: int) -> float:
    """To write, or to read back, so many bytes of checkpoints or of sCOLA's files."""
    return 1e-9 * _WORKING_BYTE * size / ranks + size / disk_rate(ranks)


def output_seconds(setup: Setup, ranks: int, stored: float) -> float:
    """To measure and write the results, and the `stored` bytes that are needed on the way."""
    config, output, count = setup.config, setup.config.output, setup.config.box.particles**3
    disk = disk_space(setup)
    haloes = config.haloes.find
    crossings = setup.cone_particles
    shells = setup.shells
    cone = config.lightcone
    sources = len(setup.sky.sources)
    pixels = shells.pixels if shells else 0
    each = _SNAPSHOT * output.particles + _SUBSAMPLE * bool(output.subsample)
    each += _HALOES * haloes / thread_speed_up(config)
    meshes = _SPECTRUM * (1 + output.redshift_space + haloes) * max(count, power_mesh(config) ** 3)
    meshes += _GRID * max(count, output.density_grid**3) if output.density_grid else 0
    shared = len(output.redshifts) * (each * count + meshes)
    each = _CROSSING + _MAPPING * bool(pixels) + _SPOOLING * cone.share + _LINKING * cone.haloes
    shared += crossings * each
    alone = _PIXEL * pixels * cone.shells * (1 + sources / 2)
    alone += _TRANSFORMS * sources * (pixels / 12) ** 1.5
    alone += _PICTURES * ((len(output.redshifts) + sources) * output.pictures + bool(pixels))
    # What is spooled is read back for the cone's file and for its shells.
    moved = disk.results + spooled_bytes(setup, bool(mode_of(config).tiles)) * (2 + bool(pixels))
    computing = 1e-9 * (shared / ranks + alone)
    return computing + moved / disk_rate(ranks) + storing_seconds(stored, ranks)
