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
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks, slabs
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.resolve import predictor_for

# Bytes for each particle: a state; its pair sums; what the way back needs besides the
# tape, without a network and with one; and the network's tiles on the way back, for each rank.
_STATE, _SUMS, _WAY_BACK, _NETWORK, _TILES = 24, 16, 150, 200, 1 << 30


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


def tape_bytes(setup: Setup, every: int) -> float:
    """For each particle, with a `Tape` that keeps one state in `every`."""
    box, solves = setup.config.box, setup.force_solves
    fields = 3 if setup.config.gravity.kernel == "spectral" else 1
    whole = _STATE + 5 * fields * (box.mesh / box.particles) ** 3 + _SUMS * bool(setup.pair_law)
    if every == 1 and not setup.pair_law:
        return solves * whole
    return -(-solves // every) * _STATE + every * whole


def _spacing(team: Team, setup: Setup) -> int:
    """The closest spacing of kept states that fits in every rank's memory. Collective."""
    count, framed = blocks(setup.config.box.particles, team.size)[0].size, setup.model is not None
    fixed = memory_per_rank(setup, team.size) + count * (_WAY_BACK + _NETWORK * framed)
    fixed += _TILES * framed
    needs = {n: fixed + count * tape_bytes(setup, n) for n in range(1, setup.force_solves + 2)}
    least = min(needs.values())
    advice = "use more nodes, fewer particles or fewer forces"
    require_memory(team, least, "a gradient of this run", advice)
    free = max(least, team.combined(free_memory(team.place_on_node()[1]), min))
    return next(every for every, need in needs.items() if need <= free)


class RecordedRun:
    """`final` is this rank's block at the setup's last time. `noise` is its slab of white noise.

    It holds no communicator, so each collective call takes a team of the same ranks.
    """

    def __init__(self, team: Team, setup: Setup, noise: np.ndarray) -> None:
        self.setup, self.a, self.every = setup, setup.snapshot_times[-1], _spacing(team, setup)
        side = setup.config.box.particles
        self._slabs, self._blocks = slabs(side, team.size), blocks(side, team.size)
        field = linear_field_of(setup.config, setup.spectrum)
        self._field = replace(field, given=_OwnPlanes(noise))
        self._predictor = predictor_for(team, setup)
        self._lpt = lpt_of(team, setup, self._field)
        self._frame = frame_of(team, self._lpt, self._predictor)
        # A solve with pairs is twice the size of the state that gives it.
        self._tape = Tape(self.every, solves=not setup.pair_law)
        stepper = assemble(team, setup, self._frame)
        (self.final,) = particles_at(stepper, [self.a], [self._tape])

    def _fft(self, team: Team) -> SlabFFT:
        config = self.setup.config
        return SlabFFT(team, config.box.particles, config.parallel.fft_engine)

    def _require_phases(self, team: Team) -> None:
        """Fixed amplitudes keep only each mode's phase, which jumps where the mode is zero."""
        assert self._field.given is not None
        fft = self._fft(team)
        noise = self._field.given.read(*fft.rows)
        modes, density = fft.forward(noise), self._field.tables(fft.side).density
        rms = np.sqrt(team.sum(np.sum(np.square(noise, dtype=float))))  # of a mode
        counts = scaled_modes(np.ones_like(modes), fft.rows[0], density) != 0
        if team.any(np.any(counts & (np.abs(modes) <= np.finfo(np.float32).eps * rms))):
            raise InputError(
                "the noise has modes that are zero, where initial.fixed_amplitude has no "
                "derivative: start from random noise, or set initial.fixed_amplitude = false"
            )

    def pull_back(self, team: Team, by_final: StateGradient) -> tuple[np.ndarray, SetupGradient]:
        """The derivatives by the slab of noise and by the tables. `by_final` is used up."""
        if self._field.noise.fixed:
            self._require_phases(team)
        side, block = self.setup.config.box.particles, self._blocks[team.rank]
        stepper = assemble(team, self.setup, self._frame)
        by_frame, coefficients, _ = self._tape.pull_back(stepper, {self.a: by_final})
        by_lpt, by_network = (each.reshape(len(each), *block.shape) for each in by_frame[1:])
        del stepper, by_frame
        by_psi = redistribute(team, side, self._blocks, by_lpt, self._slabs)
        by_tidal = None
        if self._predictor:
            from coca_mpi.emulator.inference_pullback import network_pullback

            by_tidal = network_pullback(
                team, self._predictor, self._predictor.tiling(block, side), self._slabs,
                self._lpt.psi, self._lpt.tidal, by_network, by_psi,
            )  # fmt: skip
        del by_lpt, by_network
        fft = self._fft(team)
        by_modes = lpt_pullback(fft, self._lpt.tidal, by_psi, by_tidal, self.setup.filters)
        by_noise, by_field = self._field.pull_back(fft, by_modes)
        columns = [team.sum(column) for column in zip(*coefficients.values(), strict=True)]
        summed = dict(zip(coefficients, map(Coefficients, *columns), strict=True))
        return by_noise, SetupGradient(FieldTables(*team.sum(by_field)), summed)
