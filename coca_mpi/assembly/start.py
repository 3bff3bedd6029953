"""From the linear field to a stepper that is ready to run."""

from collections.abc import Sequence
from functools import partial

from coca_mpi.assembly.setup import Setup
from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.stages import Stage
from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.emulator.inference import Predictor
from coca_mpi.gravity.dirichlet import DirichletGravity, Wall
from coca_mpi.gravity.forces import Gravity
from coca_mpi.gravity.ghosts import GhostExchange, NoGhosts, PeriodicGhosts
from coca_mpi.gravity.p3m import P3MGravity
from coca_mpi.gravity.periodic import PeriodicGravity
from coca_mpi.gravity.split import DIAMETER, PairLaw
from coca_mpi.initial.linear_field import LinearField
from coca_mpi.initial.linear_theory import linear_field_of
from coca_mpi.initial.lpt import LptFields
from coca_mpi.initial.passes import MemoryPasses
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.shared import SharedMesh
from coca_mpi.output.clock import Clock
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks, slabs


def lpt_of(comm: Communicator, setup: Setup, field: LinearField | None = None) -> LptFields:
    """On this rank's slab, of the setup's own linear field unless one is given. Collective."""
    config, field = setup.config, field or linear_field_of(setup.config, setup.spectrum)
    fft = SlabFFT(comm, config.box.particles, config.parallel.fft_engine)
    return LptFields(fft, field.modes(MemoryPasses(fft))(*fft.rows), setup.filters)


def frame_of(
    comm: Communicator, lpt: LptFields, predictor: Predictor | None, clock: Clock | None = None
) -> FrameFields:
    """On this rank's block. Collective."""
    psi, side, network = lpt.psi, lpt.psi.shape[-1], None
    held = slabs(side, comm.size)
    wanted = blocks(side, comm.size)
    if predictor is not None:
        with (clock or Clock()).timing("network"):
            tiling = predictor.tiling(wanted[comm.rank], side)
            inputs = predictor.gather_inputs(comm, side, held, psi, lpt.tidal, tiling)
            del lpt  # which frees the tidal field, unless the caller keeps it
            with comm.sharing_errors():
                network = predictor.predict(inputs, tiling)
            del inputs
    return FrameFields.of(wanted[comm.rank], redistribute(comm, side, held, psi, wanted), network)


def assemble(
    comm: Communicator,
    setup: Setup,
    frame: FrameFields,
    walls: Sequence[Wall] = (),
    stages: Sequence[Stage] = (),
) -> Stepper:
    """For this rank's block of the periodic box, or for a block that is alone within `walls`.

    `stages` replace the setup's, as when they are being trained.
    """
    box = setup.config.box
    options = setup.config.gravity
    law = setup.pair_law
    block = frame.block
    stages = stages or setup.stages
    diameter = DIAMETER if law else 0
    gravity: Gravity
    if walls:
        ratio = box.mesh / box.particles
        offset = options.mesh_offset
        gravity = DirichletGravity(
            block, ratio, offset, walls, diameter, setup.source, comm.threads
        )
    else:
        mesh = SharedMesh(comm, block, box.particles, box.mesh, options.mesh_offset)
        fft = SlabFFT(comm, box.mesh, setup.config.parallel.fft_engine)
        gravity = PeriodicGravity(mesh, fft, options.kernel, diameter, setup.source)
    if law:
        # A model may scale the softening of each force, and ask for crowding.
        laws = {
            stage.force_time: PairLaw(
                law.cutoff, law.softening * stage.softening, bool(stage.orbits)
            )
            for stage in stages
        }
        visit: GhostExchange = (
            partial(NoGhosts, comm, block.shape)
            if walls
            else partial(PeriodicGhosts, comm, box.particles)
        )
        gravity = P3MGravity(gravity, block, visit, laws.__getitem__)
    return Stepper(stages, gravity, frame, comm.threads)
