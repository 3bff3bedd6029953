"""Estimates the memory that a run needs, and refuses a run that would not fit.

Sizes are in bytes. With `keep`, the run also holds all its results in memory, as `simulate` does.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.machine import UNLIMITED, Ulimit, free_memory, node_memory, tightest_ulimit
from coca_mpi.checks.observables import galaxy_censuses
from coca_mpi.checks.remedies import changes_to_save_memory, remedies
from coca_mpi.emulator.tiles import AUTO_BUFFER_BYTES, TILES_IN_FLIGHT, buffer_bytes
from coca_mpi.errors import InputError
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.sizes import cone_memory, format_bytes, network_channels
from coca_mpi.output.lensing import LENSING_FILE_BYTES
from coca_mpi.output.lensing_ranks import least_lensing_bytes
from coca_mpi.output.lightcone import CROSSING_BYTES
from coca_mpi.output.shell_maps import held_bytes
from coca_mpi.parallel.communicator import Communicator

_INTERPRETER = 260 << 20
_TORCH = 180 << 20
_SURVEY_BYTES = 330  # for each galaxy of the cone, while its tracer is surveyed
MOST_RANKS = 1 << 16  # that are advised
_TILE_MARGIN = 2 * (24 + 4)  # particles: the widest padding of a shipped network, and its stride


def on_gpus(setup: Setup) -> Setup:
    """Return the same run with its network on GPUs."""
    return replace(setup, config=setup.config.changed("emulator", device="cuda"))


def _pinned_bytes(setup: Setup, ranks: int) -> int:
    """Return the most bytes that a rank pins for its GPU, and then holds until it exits."""
    options = setup.config.emulator
    side = setup.config.box.particles
    if setup.model is None or options.device != "cuda":
        return 0
    longest = side if options.tile == "auto" else options.tile
    shape = mode_of(setup.config).network_shape(ranks)
    particles = math.prod(min(length, longest) + _TILE_MARGIN for length in shape)
    width = 2 if options.precision == "bfloat16" else 4  # "auto" is float32 on older GPUs
    size = buffer_bytes(particles, max(network_channels(setup)), width)
    return TILES_IN_FLIGHT * (min(size, AUTO_BUFFER_BYTES) if options.tile == "auto" else size)


def _library_bytes(setup: Setup) -> int:
    return _INTERPRETER if setup.model is None else _INTERPRETER + _TORCH


def _surveyed_galaxies(setup: Setup) -> list[float]:
    """Return each tracer's expected galaxies on the cone, if there is a survey."""
    censuses = galaxy_censuses(setup) if setup.config.survey else []
    return [census.galaxies for census in censuses if census.on_cone]


def _array_bytes(setup: Setup, ranks: int, keep: bool) -> float:
    """Return the peak of every rank's arrays: while the particles evolve, or later in a survey."""
    kept_times = max(1, len(setup.config.output_times)) if keep else 0
    size = mode_of(setup.config).array_bytes(setup, ranks, kept_times) + cone_memory(setup, ranks)
    if keep:
        size += 2 * CROSSING_BYTES * setup.config.lightcone.share * setup.cone_particles / ranks
    survey = _SURVEY_BYTES * max(_surveyed_galaxies(setup), default=0) / ranks
    return max(size, survey) + _pinned_bytes(setup, ranks)


def _root_array_bytes(setup: Setup, ranks: int, keep: bool) -> float:
    """Return the peak of the root's arrays.

    The root alone keeps the surveys, once the particles have gone. It must be able to make the
    lensing maps alone too: other ranks help only if their node has memory to spare.
    """
    config = setup.config
    peaks = [_array_bytes(setup, ranks, keep)]
    if keep:
        peaks.append(_SURVEY_BYTES * sum(_surveyed_galaxies(setup)))
    if setup.shells and setup.sky.sources:
        pixels = setup.shells.pixels
        sources = len(setup.sky.sources)
        size = least_lensing_bytes(pixels, sources)
        if keep:
            size += pixels * (4 * config.lightcone.shells + LENSING_FILE_BYTES * sources)
        peaks.append(size)
    return max(peaks)


def memory_per_rank(setup: Setup, ranks: int, keep: bool = False) -> float:
    """Return the peak on the root, which needs the most."""
    return _library_bytes(setup) + _root_array_bytes(setup, ranks, keep)


def memory_per_node(setup: Setup, ranks: int, per_node: int, keep: bool = False) -> float:
    """Return the peak on the root's node, which holds `per_node` of the ranks."""
    others = (per_node - 1) * (_library_bytes(setup) + _array_bytes(setup, ranks, keep))
    return others + memory_per_rank(setup, ranks, keep)


def ulimit_for(setup: Setup) -> Ulimit:
    """Return what this process's `ulimit` leaves for the run's arrays."""
    return tightest_ulimit(setup.model is not None and setup.config.emulator.precision != "int16")


def fits_in_memory(
    setup: Setup,
    ranks: int,
    per_node: int,
    available: float,
    keep: bool = False,
    ulimit: Ulimit = UNLIMITED,
) -> bool:
    """Return whether the run fits on nodes of `available` bytes, and each rank in its `ulimit`."""
    on_node = memory_per_node(setup, ranks, per_node, keep)
    return on_node <= available and _root_array_bytes(setup, ranks, keep) <= ulimit.bytes_left


def _other_layouts(ranks: int, per_node: int, fits: Callable[[int, int], bool]) -> list[str]:
    """Word the first layout of ranks that fits on the same nodes, and the first on more nodes.

    A layout is the ranks of a run and the ranks on a node, which are the arguments of `fits`.
    """
    nodes = math.ceil(ranks / per_node)
    fewer = [per_node >> n for n in range(1, per_node.bit_length())]
    more = [2 * per_node, 4 * per_node, 8 * per_node]  # may help, as each has its own `ulimit`
    # A suite's groups may share a node, which then has more ranks than a run.
    on_same_nodes = [(ranks if per_node > ranks else nodes * each, each) for each in fewer + more]
    on_more_nodes = [
        (ranks << n, each)
        for each in (per_node, *fewer)
        for n in range((MOST_RANKS // ranks).bit_length())
        if ranks << n > nodes * each
    ]
    advice = []
    for layouts in (on_same_nodes, on_more_nodes):
        for count, each in layouts:
            if fits(count, each):
                where = f"{math.ceil(count / each)} such nodes" if count > each else "one node"
                advice.append(f"{count} ranks to a run and {each} to a node ({where})")
                break
    return advice


def memory_refusal(
    setup: Setup,
    ranks: int,
    per_node: int,
    available: float,
    keep: bool = False,
    ulimit: Ulimit = UNLIMITED,
) -> str | None:
    """Say why the run cannot fit on nodes of `available` bytes, and what would; None if it can."""
    fits = partial(fits_in_memory, available=available, keep=keep, ulimit=ulimit)
    if fits(setup, ranks, per_node):
        return None
    changes = changes_to_save_memory(setup.config, min(available / per_node, ulimit.bytes_left))
    options = _other_layouts(ranks, per_node, partial(fits, setup))
    options += remedies(setup, changes, lambda run: fits(run, ranks, per_node))
    needed = memory_per_node(setup, ranks, per_node, keep)
    if needed > available:
        shortage = (
            f"{format_bytes(needed)} of memory on a node with {per_node} of its {ranks} ranks, "
            f"and there is {format_bytes(available)}"
        )
    else:
        options.append("a higher limit")
        shortage = (
            f"{format_bytes(_root_array_bytes(setup, ranks, keep))} of memory on each rank, "
            f"and the {ulimit.name} leaves {format_bytes(ulimit.bytes_left)}"
        )
    advice = ", or ".join(options) or "more memory"
    return f"this run needs about {shortage}. It would fit with {advice}"


def check_memory(comm: Communicator, setup: Setup, keep: bool, ranks: int | None = None) -> None:
    """Refuse a run that would not fit on `comm`, or on so many of its `ranks`. Collective."""
    ranks = ranks or comm.size
    _, per_node = comm.local_rank()
    # The interpreters' share is mostly libraries that ranks map in common.
    allowance = node_memory() + (per_node - 1) * _library_bytes(setup) // 2
    ulimit = ulimit_for(setup)
    with comm.sharing_errors():
        if not fits_in_memory(setup, ranks, per_node, allowance, keep, ulimit):
            raise InputError(memory_refusal(setup, ranks, per_node, node_memory(), keep, ulimit))


def check_held_shells(setup: Setup) -> None:
    """Refuse shells that this rank cannot hold, for a result that has no files. Not collective."""
    needed = held_bytes(setup.shells) if setup.shells else 0
    if needed and needed > (free := free_memory()):
        raise InputError(
            f"the result's shells need {format_bytes(needed)} of memory on the first rank, and "
            f"{format_bytes(free)} is free: lower lightcone.shells or lightcone.nside, or pass "
            "write=True"
        )
