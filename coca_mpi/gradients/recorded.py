"""A run from the user's white noise that can be taken back again."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coca_mpi.assembly.loop import particles_at
from coca_mpi.assembly.setup import Setup
from coca_mpi.assembly.start import assemble, frame_of, lpt_of
from coca_mpi.checks.machine import free_memory, require_memory
from coca_mpi.checks.memory import memory_per_rank
from coca_mpi.dynamics.stepper_pullback import Coefficients, StateGradient
from coca_mpi.errors import InputError
from coca_mpi.gradients.tape import Tape, Use
from coca_mpi.initial.linear_field import FieldTables
from coca_mpi.initial.linear_theory import linear_field_of
from coca_mpi.initial.lpt import lpt_pullback
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.radial import scaled_modes
from coca_mpi.modes.sizes import STATE_BYTES, pair_sum_bytes, window_bytes
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks, slabs
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.resolve import predictor_for

# Bytes that the way back needs besides the tape: for each particle, without a network and with
# one; and for the network's tiles.
_WAY_BACK, _NETWORK, _TILES = 150, 200, 1 << 30
_ROOMY = 1.25  # a window's memory, with its rim and its room to grow, over its plain size


@dataclass(frozen=True)
class _OwnPlanes:
    """A rank is only ever asked for its own."""

    values: np.ndarray

    def read(self, start: int, stop: int) -> np.ndarray:
        return self.values


class SetupGradient(NamedTuple):
    """A loss's derivatives by the small tables of a `Setup`, summed over ranks."""

    field: FieldTables
    coefficients: dict[Use, Coefficients]
    filters: list[np.ndarray]
    log_source: dict[float, np.ndarray]


def _tape_bytes(state: float, solve: float, solves: int, every: int) -> float:
    """With a `Tape` that keeps one state in `every`."""
    if every == 1:
        return solves * (state + solve)
    return -(-solves // every) * state + every * (state + solve)


def _spacing(team: Team, setup: Setup) -> int:
    """The closest spacing of kept states that fits in every rank's memory. Collective."""
    block, framed = blocks(setup.config.box.particles, team.size)[0], setup.model is not None
    state, solves = STATE_BYTES * block.size, setup.force_solves
    fields = 3 if setup.config.gravity.kernel == "spectral" else 1
    solve = _ROOMY * fields * window_bytes(setup, block) + pair_sum_bytes(setup) * block.size
    fixed = memory_per_rank(setup, team.size) + block.size * (_WAY_BACK + _NETWORK * framed)
    fixed += _TILES * framed + 3 * state * (len(setup.snapshot_times) - 1)
    needs = {n: fixed + _tape_bytes(state, solve, solves, n) for n in range(1, solves + 2)}
    least = min(needs.values())
    advice = "use more nodes, fewer particles or fewer forces"
    require_memory(team, least, "a gradient of this run", advice)
    free = max(least, team.combined(free_memory(team.place_on_node()[1]), min))
    return next(every for every, need in needs.items() if need <= free)


class RecordedField:
    """The linear field of `noise`, which is this rank's slab of white noise.

    It holds no communicator, so each collective call takes a team of the same ranks.
    """

    def __init__(self, setup: Setup, noise: np.ndarray) -> None:
        self._config, self._noise = setup.config, noise
        self.field = replace(linear_field_of(setup.config, setup.spectrum), given=_OwnPlanes(noise))

    def fft(self, team: Team) -> SlabFFT:
        return SlabFFT(team, self._config.box.particles, self._config.parallel.fft_engine)

    def require_phases(self, team: Team) -> None:
        """Fixed amplitudes keep only each mode's phase, which jumps where the mode is zero."""
        if not self.field.noise.fixed:
            return
        fft = self.fft(team)
        modes, density = fft.forward(self._noise), self.field.tables(fft.side).density
        rms = np.sqrt(team.sum(np.sum(np.square(self._noise, dtype=float))))  # of a mode
        counts = scaled_modes(np.ones_like(modes), fft.rows[0], density) != 0
        if team.any(np.any(counts & (np.abs(modes) <= np.finfo(np.float32).eps * rms))):
            raise InputError(
                "the noise has modes that are zero, where initial.fixed_amplitude has no "
                "derivative: start from random noise, or set initial.fixed_amplitude = false"
            )

    def pull_back(self, team: Team, by_modes: np.ndarray) -> tuple[np.ndarray, SetupGradient]:
        """The derivatives by the slab of noise and by the tables."""
        by_noise, by_field = self.field.pull_back(self.fft(team), by_modes)
        return by_noise, SetupGradient(FieldTables(*team.sum(by_field)), {}, [], {})


class RecordedRun:
    """`states` has this rank's block at each of the setup's output times. Collective."""

    def __init__(self, team: Team, setup: Setup, linear: RecordedField) -> None:
        self.setup, self._linear, self.every = setup, linear, _spacing(team, setup)
        side, times = setup.config.box.particles, setup.snapshot_times
        self._slabs, self._blocks = slabs(side, team.size), blocks(side, team.size)
        self._predictor = predictor_for(team, setup)
        if self._predictor:
            from coca_mpi.emulator.inference_pullback import start_recording

            start_recording(team, self._predictor)
        self._lpt = lpt_of(team, setup, linear.field)
        self._frame = frame_of(team, self._lpt, self._predictor)
        self._tape = Tape(self.every)
        stepper = assemble(team, setup, self._frame)
        self.states = dict(zip(times, particles_at(stepper, times, [self._tape]), strict=True))
        self.moments = stepper.moments  # for the error gauge

    def pull_back(
        self, team: Team, by_states: dict[float, StateGradient]
    ) -> tuple[np.ndarray, SetupGradient]:
        """The derivatives by the slab of noise and by the tables. `by_states` is used up."""
        side, block = self.setup.config.box.particles, self._blocks[team.rank]
        stepper = assemble(team, self.setup, self._frame)
        by_frame, coefficients, _, by_source = self._tape.pull_back(stepper, by_states)
        by_lpt, by_network = (each.reshape(len(each), *block.shape) for each in by_frame[1:])
        del stepper, by_frame
        by_psi = redistribute(team, side, self._blocks, by_lpt, self._slabs)
        by_tidal = np.zeros_like(self._lpt.tidal)
        if self._predictor:
            from coca_mpi.emulator.inference_pullback import network_pullback

            network_pullback(
                team, self._predictor, self._predictor.tiling(block, side), self._slabs,
                self._lpt.psi, self._lpt.tidal, by_network, by_psi, by_tidal,
            )  # fmt: skip
        del by_lpt, by_network
        by_modes, by_filters = lpt_pullback(
            self._linear.fft(team), self._lpt.tidal, by_psi, by_tidal, self.setup.filters
        )
        by_noise, by_tables = self._linear.pull_back(team, by_modes)
        columns = [team.sum(column) for column in zip(*coefficients.values(), strict=True)]
        return by_noise, by_tables._replace(
            coefficients=dict(zip(coefficients, map(Coefficients, *columns), strict=True)),
            filters=list(map(team.sum, by_filters)),
            log_source={a: team.sum(table) for a, table in by_source.items()},
        )
