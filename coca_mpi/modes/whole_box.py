"""A run in which all ranks evolve the whole periodic box together."""

from collections.abc import Callable, Sequence

import numpy as np

from coca_mpi.assembly.job import Job
from coca_mpi.assembly.loop import evolve
from coca_mpi.assembly.setup import Setup
from coca_mpi.assembly.start import frame_of, lpt_of, system_of
from coca_mpi.dynamics.state import Record, State
from coca_mpi.modes.cost_model import global_cost
from coca_mpi.modes.mode import Forecast, Mode, Tally
from coca_mpi.modes.pair_work import visitors
from coca_mpi.modes.sizes import (
    NETWORK_TILE_BYTES,
    SORTED_BYTES,
    STATE_BYTES,
    counted_times,
    halo_memory,
    in_words,
    lpt_bytes,
    network_bytes,
    padded_size,
    pair_sum_bytes,
    spooled_bytes,
    window_bytes,
)
from coca_mpi.output.checkpoints import Checkpointer, load_checkpoint
from coca_mpi.output.folder import SPOOL
from coca_mpi.output.observer import BlockOutput, Observer
from coca_mpi.output.progress import progress
from coca_mpi.output.snapshots import POWER_BYTES, power_mesh
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.regions import blocks, rank_grid

MOST_CHECKPOINTS = 3  # two are kept while the next is written


class _Progress(Observer):
    """Counts the forces, and so takes even a run with no output to its end."""

    def __init__(self, setup: Setup, report: Callable[[int, str], None]) -> None:
        self.times = [setup.end]
        self._stages = setup.stages
        self._report = report

    def after_force(self, record: Record) -> None:
        index = record.state.index
        self._report(index, f"a = {self._stages[index].force_time:.3f}")


def _checkpoints_written(setup: Setup) -> int:
    """By checkpoint.every, and by one stop at checkpoint.wall_time."""
    options = setup.config.checkpoint
    if not (options.every or options.wall_time):
        return 0
    steps = int(np.searchsorted(setup.step_times[1:], setup.end + 1e-12))
    regular = steps // options.every if options.every else 0
    return min(regular + bool(options.wall_time), setup.force_solves)


def _by(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape))


class WholeBox(Mode):
    idle = "tiling", "tile buffer boundary memory_gb scratch", 'tiling.mode is not "scola"'

    def run(self, job: Job, observers: Sequence[Observer], resuming: bool) -> Tally:
        comm = job.comm
        setup = job.setup
        block_output = BlockOutput(
            comm, job.folder / SPOOL if job.write else None, f"{comm.rank:06d}"
        )
        # `evolve` frees the frame and the meshes for the last output, so it gets the only
        # references to the state and the system.
        start = [self._first_state(job, block_output, resuming)]
        block = start[0].frame.block
        watching = [
            *(f for each in observers for f in each.block_observers(block_output)),
            *observers,
        ]
        if job.write:
            deadline = Deadline(setup.config, job.clock, job.signals)
            watching.append(
                Checkpointer(
                    comm,
                    setup.record,
                    setup.stages,
                    setup.step_times,
                    deadline,
                    job.clock,
                    block_output,
                )
            )
        with progress(setup.force_solves, "force", comm.is_root) as report:
            watching.append(_Progress(setup, report))
            evolved = evolve(system_of(comm, setup, block), start.pop(), watching, job.clock)
        for observer in observers:
            observer.finish(block_output)
        return Tally(evolved.moments, {})

    def _first_state(self, job: Job, block_output: BlockOutput, resuming: bool) -> State:
        """Return the initial state, or a checkpoint's, which also fills `block_output`."""
        comm = job.comm
        setup = job.setup
        saved = load_checkpoint(comm, setup.record) if resuming else None
        if saved is None:
            job.clock.switch("initial")
            return State.initial(frame_of(comm, lpt_of(comm, setup), job.predictor, job.clock))
        block_output.held = saved.held
        block_output.parts = saved.parts
        block_output.rows = saved.rows
        return saved.state

    def describe(self, ranks: int) -> str:
        side = self.config.box.particles
        sizes = dict.fromkeys(_by(blocks(side, ranks)[end].shape) for end in (0, -1))
        return f"blocks: {_by(rank_grid(side, ranks))}, of {' to '.join(sizes)} particles"

    def network_shape(self, ranks: int) -> tuple[int, ...]:
        return blocks(self.config.box.particles, ranks)[0].shape

    def array_bytes(self, setup: Setup, ranks: int, kept: int) -> float:
        config, box = setup.config, setup.config.box
        block = blocks(box.particles, ranks)[0]
        inputs, outputs = network_bytes(setup)

        def slab(side: int) -> int:
            return -(-side // ranks) * side**2

        window = window_bytes(setup, block)
        own_slab = 4 * (block.shape[1:] != (box.particles,) * 2)
        mesh = window + own_slab * slab(box.mesh)
        if config.gravity.kernel == "spectral":
            mesh += 3 * window + 8 * slab(box.mesh)
        if setup.pair_law:
            # The sorted points take the mesh's place. The Green's function stays, as do the sums.
            mesh = max(mesh, SORTED_BYTES * visitors(setup, ranks))
            mesh += slab(box.mesh) / 2 + pair_sum_bytes(setup) * visitors(setup, ranks)
        lattice = slab(box.particles)
        network = inputs * padded_size(block, 24, box.particles) + NETWORK_TILE_BYTES * bool(inputs)
        initial = 2 * STATE_BYTES * lattice + max(12 * lattice, network, own_slab * 6 * block.size)
        # The state, 2LPT, what has been kept, and the copies that outputs on the way need.
        copies = 1 + max(1, kept) + 2 * bool(setup.cone)
        filtered = lpt_bytes(setup) - STATE_BYTES
        stepping = (copies * STATE_BYTES + filtered + outputs) * block.size + mesh
        initial += 2 * filtered * lattice
        writing = max(
            POWER_BYTES * slab(power_mesh(config)), 12 * slab(config.output.density_grid or 0)
        )
        finding = halo_memory(setup, ranks)
        writing = max(writing, finding)
        if len(config.output_times) > 1:
            return max(initial, stepping + STATE_BYTES * block.size + writing)
        if counted_times(setup):
            stepping += finding
        return max(
            initial, stepping, STATE_BYTES * block.size + writing * bool(config.output_times)
        )

    def checkpoint_bytes(self, setup: Setup) -> float:
        """They are written only before a force."""
        each = STATE_BYTES * (1 + bool(setup.cone)) + lpt_bytes(setup) + network_bytes(setup)[1]
        return each * self.config.box.particles**3 * bool(setup.force_solves)

    def working_bytes(self, setup: Setup, requeued: bool) -> float:
        kept = min(
            MOST_CHECKPOINTS, setup.force_solves if requeued else _checkpoints_written(setup)
        )
        return (kept and kept * self.checkpoint_bytes(setup)) + spooled_bytes(setup, tiled=False)

    def forecast(self, setup: Setup, ranks: int) -> Forecast:
        cost = global_cost(setup, ranks)
        mesh = self.config.box.mesh
        lines = [
            f"traffic: the busiest rank sends {in_words(cost.bytes)} in "
            f"{cost.messages:.0f} messages"
        ]
        idle = (
            f"only {mesh} ranks can hold a slab of the mesh, so the FFT gains nothing from the "
            "rest; use fewer ranks with more parallel.threads"
        )
        stored = _checkpoints_written(setup) * self.checkpoint_bytes(setup)
        return Forecast(cost.seconds, stored, lines, idle if ranks > mesh else None)
