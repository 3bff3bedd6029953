"""From the linear field to a stepper that is ready to run."""

import numpy as np

from coca_mpi.dynamics.stepper import Stepper
from coca_mpi.emulator.devices import choose_device
from coca_mpi.emulator.inference import Predictor
from coca_mpi.emulator.loading import load_predictor
from coca_mpi.gravity.p3m import P3MGravity
from coca_mpi.gravity.periodic import PeriodicGravity
from coca_mpi.gravity.split import DIAMETER
from coca_mpi.initial.lpt import filtered_displacements, lpt_fields
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.radial import radial_table
from coca_mpi.mesh.shared import SharedMesh
from coca_mpi.output.clock import Clock
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.linear_theory import linear_modes
from coca_mpi.simulation.resources import check_memory, on_gpus
from coca_mpi.simulation.setup import Setup


def predictor_for(team: Team, setup: Setup) -> Predictor | None:
    """The run's network on this rank's device. Collective."""
    if setup.model is None:
        return None
    options, place = setup.config.emulator, team.place_on_node()
    with team.together():
        device = choose_device(options.device, options.precision, *place)
    # Ranks on unlike processors must still exchange the same type.
    if team.any(device.precision != team.bcast(device.precision)):
        device = choose_device(options.device, "float32", *place)
    if options.device == "auto" and team.any(device.is_gpu):
        check_memory(team, on_gpus(setup), keep=False)
    # Every rank measures free memory before any fills it with tiles.
    with device.as_current(), team.together():
        predictor = load_predictor(setup.model, device, options.tile, team.threads)
    return predictor


def frame_fields(
    team: Team, setup: Setup, predictor: Predictor | None, clock: Clock
) -> tuple[np.ndarray, np.ndarray | None]:
    """A `Stepper`'s `lpt` and `network`, on this rank's block. Collective."""
    side = setup.config.box.particles
    layout = blocks(side, team.size)
    clock.switch("initial")
    fft = SlabFFT(team, side, setup.config.parallel.fft_engine)
    psi, tidal = lpt_fields(fft, linear_modes(fft, setup.config, setup.spectrum))
    slabs, network = fft.slabs, None
    del fft
    if predictor is not None:
        clock.switch("network")
        tiling = predictor.tiling(layout[team.rank], side)
        inputs = predictor.gather_inputs(team, side, slabs, psi, tidal, tiling)
        del tidal
        with team.together():
            network = predictor.predict(inputs, tiling)
        network = network.reshape(len(network), -1)
        del inputs
        clock.switch("initial")
    if neutrinos := setup.spectrum.neutrinos:
        fft = SlabFFT(team, side, setup.config.parallel.fft_engine)
        density = linear_modes(fft, setup.config, setup.spectrum)
        filters = radial_table(neutrinos.shapes, setup.config.box.size, side)
        psi = np.concatenate([psi, filtered_displacements(fft, density, filters)])
    return redistribute(team, side, slabs, psi, layout).reshape(len(psi), -1), network


def global_stepper(
    team: Team, setup: Setup, lpt: np.ndarray, network: np.ndarray | None
) -> Stepper:
    """For this rank's block of the periodic box."""
    box, options = setup.config.box, setup.config.gravity
    block = blocks(box.particles, team.size)[team.rank]
    mesh = SharedMesh(team, block, box.particles, box.mesh, options.mesh_offset)
    fft = SlabFFT(team, box.mesh, setup.config.parallel.fft_engine)
    neutrinos = setup.spectrum.neutrinos

    def source_at(a: float) -> np.ndarray:
        assert neutrinos is not None
        return radial_table(lambda k: neutrinos.source(k, a), box.size, box.mesh)

    diameter = DIAMETER if setup.pair_law else 0
    smooth = PeriodicGravity(mesh, fft, options.kernel, diameter, source_at if neutrinos else None)
    gravity = P3MGravity(smooth, box.particles, setup.pair_law_at) if setup.pair_law else smooth
    return Stepper(setup.stages, gravity, block, lpt, network, team.threads)
