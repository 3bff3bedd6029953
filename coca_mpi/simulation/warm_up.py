"""Compiles a run's kernels, or loads them from the cache, before its clock starts."""

from dataclasses import replace

from coca_mpi.analysis.density import Density
from coca_mpi.analysis.friends import find_haloes
from coca_mpi.analysis.power import spectra
from coca_mpi.emulator.inference import Predictor
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.output.clock import Clock
from coca_mpi.output.results import batches
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.loop import particles_at
from coca_mpi.simulation.setup import Setup
from coca_mpi.simulation.start import frame_fields, global_stepper

_SIDE = 8
_warmed: set[tuple[object, ...]] = set()


def warm_up(team: Team, setup: Setup, predictor: Predictor | None) -> None:
    """The leader goes first: ranks that fill a shared cache at once can corrupt it. Collective."""
    config = setup.config
    precision = predictor and predictor.device.precision
    forces = config.gravity.kernel, config.gravity.short_range, setup.crowding
    variant = (forces, config.parallel.fft_engine, config.haloes.find, precision)
    if not team.any(variant not in _warmed):
        return
    for turn in (True, False):
        if team.leads == turn:
            _tiny_run(setup, predictor)
        team.barrier()
    _warmed.add(variant)


def _tiny_run(setup: Setup, predictor: Predictor | None) -> None:
    config = setup.config.changed("box", size=1e3, particles=_SIDE, mesh=_SIDE)
    config = config.changed("initial", field=None, white_noise=None).changed(
        "time", steps=1, forces=1
    )
    tiny, team = replace(setup, config=config), Team()
    stepper = global_stepper(team, tiny, *frame_fields(team, tiny, predictor, Clock()))
    (state,) = particles_at(stepper, [1.0])
    if config.haloes.find:
        find_haloes(team, batches(state, config.box, 1.0), config.box.size, _SIDE**3, 1.0)
    fft = SlabFFT(team, _SIDE, config.parallel.fft_engine)
    spectra(
        fft, 1.0, Density(team, _SIDE, _SIDE).add(stepper.block, state.x, state.span).modes(fft)
    )
