"""The memory that a run needs, and whether it has that."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.machine import UNLIMITED, Room, node_memory, process_room
from coca_mpi.checks.observables import census
from coca_mpi.checks.remedies import for_memory, remedies
from coca_mpi.emulator.tiles import AUTO_BUFFER_BYTES, TILES_IN_FLIGHT, buffer_bytes
from coca_mpi.errors import InputError
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.sizes import cone_memory, in_words, network_channels
from coca_mpi.output.lensing import LENSING_BYTES, LENSING_FILE_BYTES
from coca_mpi.output.lightcone import CROSSING_BYTES
from coca_mpi.parallel.communicator import Communicator

_INTERPRETER = 260 << 20
_TORCH = 180 << 20  # bytes
_SURVEY_BYTES = 330  # for each galaxy of the cone
MOST_RANKS = 1 << 16  # that are advised
_TILE_MARGIN = 2 * (24 + 4)  # particles: the widest padding of a shipped network, and its stride


def on_gpus(setup: Setup) -> Setup:
    """The same run, once it is known that its network will be on GPUs."""
    return replace(setup, config=setup.config.changed("emulator", device="cuda"))


def pinned_memory(setup: Setup, ranks: int) -> int:
    """The most bytes that a rank pins for its GPU, and then holds until it exits."""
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


def _libraries(setup: Setup) -> int:
    return _INTERPRETER + _TORCH * (setup.model is not None)


def _leaders_alone(setup: Setup, keep: bool) -> float:
    """It makes the survey and the lensing maps, once the mesh and the particles have gone."""
    config = setup.config
    shells = setup.shells
    sources = len(setup.sky.sources)
    survey = _SURVEY_BYTES * census(setup)[-1].galaxies if config.survey else 0.0
    kept = (4 * config.lightcone.shells + LENSING_FILE_BYTES * sources) * keep
    return max(survey, (LENSING_BYTES + kept) * shells.pixels if shells and sources else 0.0)


def _any_rank(setup: Setup, ranks: int, keep: bool) -> float:
    kept = max(1, len(setup.config.output_times)) * keep
    arrays = mode_of(setup.config).array_bytes(setup, ranks, kept) + cone_memory(setup, ranks)
    crossed = 2 * CROSSING_BYTES * setup.config.lightcone.share * setup.cone_particles * keep
    return arrays + crossed / ranks + pinned_memory(setup, ranks)


def memory_per_rank(setup: Setup, ranks: int, keep: bool = False) -> float:
    """Peak bytes, on the leader. With `keep`, the particles of every snapshot stay in memory."""
    return _libraries(setup) + max(_any_rank(setup, ranks, keep), _leaders_alone(setup, keep))


def memory_per_node(setup: Setup, ranks: int, per_node: int, keep: bool = False) -> float:
    """Peak bytes on the leader's node."""
    others = (per_node - 1) * (_libraries(setup) + _any_rank(setup, ranks, keep))
    return others + memory_per_rank(setup, ranks, keep)


def room_for(setup: Setup) -> Room:
    return process_room(setup.model is not None and setup.config.emulator.precision != "int16")


def _arrays_per_rank(setup: Setup, ranks: int, keep: bool) -> float:
    return memory_per_rank(setup, ranks, keep) - _libraries(setup)


def fits_in_memory(
    setup: Setup,
    ranks: int,
    per_node: int,
    available: float,
    keep: bool = False,
    room: Room = UNLIMITED,
) -> bool:
    """On nodes of `available` bytes."""
    on_node = memory_per_node(setup, ranks, per_node, keep)
    return on_node <= available and _arrays_per_rank(setup, ranks, keep) <= room.size


def _other_layouts(ranks: int, per_node: int, fits: Callable[[int, int], bool]) -> list[str]:
    """The first that fits on the same nodes, and the first on more. `fits` takes both counts."""
    nodes = -(-ranks // per_node)
    counts = [per_node >> n for n in range(1, per_node.bit_length())]
    counts += [per_node << n for n in (1, 2, 3)]  # each has its own `ulimit`
    # A suite's groups may share a node, which then has more ranks than a run.
    same = [(ranks if per_node > ranks else nodes * each, each) for each in counts]
    fewer = [each for each in counts if each < per_node]
    more = [
        (ranks << n, each)
        for each in (per_node, *fewer)
        for n in range((MOST_RANKS // ranks).bit_length())
        if -(-(ranks << n) // each) > nodes
    ]
    found = (next((pair for pair in layouts if fits(*pair)), None) for layouts in (same, more))
    return [
        f"{count} ranks to a run and {each} to a node "
        + (f"({-(-count // each)} such nodes)" if count > each else "(one node)")
        for count, each in filter(None, found)
    ]


def memory_refusal(
    setup: Setup,
    ranks: int,
    per_node: int,
    available: float,
    keep: bool = False,
    room: Room = UNLIMITED,
) -> str | None:
    """Why the run cannot fit on nodes of `available` bytes, and what would; None if it can."""

    def fits(run: Setup, count: int = ranks, each: int = per_node) -> bool:
        return fits_in_memory(run, count, each, available, keep, room)

    if fits(setup):
        return None
    options = _other_layouts(ranks, per_node, partial(fits, setup))
    options += remedies(setup, for_memory(setup.config, min(available / per_node, room.size)), fits)
    if (needed := memory_per_node(setup, ranks, per_node, keep)) > available:
        shortage = (
            f"{in_words(needed)} of memory on a node with {per_node} of its {ranks} ranks, "
            f"and there is {in_words(available)}"
        )
    else:
        options.append("a higher limit")
        shortage = (
            f"{in_words(_arrays_per_rank(setup, ranks, keep))} of memory on each rank, "
            f"and the {room.limit} leaves {in_words(room.size)}"
        )
    advice = ", or ".join(options) or "more memory"
    return f"this run needs about {shortage}. It would fit with {advice}"


def check_memory(comm: Communicator, setup: Setup, keep: bool, ranks: int | None = None) -> None:
    """For a run on the team, or on so many `ranks`. Collective."""
    ranks = ranks or comm.size
    per_node = comm.place_on_node()[1]
    # The interpreters' share is mostly libraries that ranks map in common.
    allowance = node_memory() + (per_node - 1) * _libraries(setup) // 2
    room = room_for(setup)
    with comm.sharing_errors():
        if not fits_in_memory(setup, ranks, per_node, allowance, keep, room):
            raise InputError(memory_refusal(setup, ranks, per_node, node_memory(), keep, room))
