"""A run from the user's white noise that can be taken back again."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coca_mpi.dynamics.stepper_pullback import Coefficients, Pair
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_field import FieldTables
from coca_mpi.initial.lpt import lpt_fields, lpt_pullback
from coca_mpi.initial.passes import MemoryPasses
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.mesh.radial import scaled_modes
from coca_mpi.parallel.exchange import redistribute
from coca_mpi.parallel.regions import blocks, slabs
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.linear_theory import linear_field_of
from coca_mpi.simulation.loop import particles_at
from coca_mpi.simulation.resources import free_memory, memory_per_rank, require_memory
from coca_mpi.simulation.setup import Setup
from coca_mpi.simulation.start import global_stepper, predictor_for
from coca_mpi.simulation.tape import Tape, Use

# Bytes for each particle: a state; the sums of pair forces; what the way back needs besides the
# tape, without a network and with one; and the network's tiles on the way back, for each rank.
_STATE, _PAIRS, _WAY_BACK, _NETWORK, _TILES = 24, 28, 150, 200, 1 << 30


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
    whole = _STATE + 5 * fields * (box.mesh / box.particles) ** 3 + _PAIRS * bool(setup.pair_law)
    return solves * whole if every == 1 else -(-solves // every) * _STATE + every * whole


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
        self._field, self._predictor = (
            replace(field, given=_OwnPlanes(noise)),
            predictor_for(team, setup),
        )
        fft = self._fft(team)
        self._psi, self._tidal = lpt_fields(fft, self._field.modes(MemoryPasses(fft))(*fft.rows))
        self._network = None
        if predictor := self._predictor:
            self._tiling = predictor.tiling(self._blocks[team.rank], side)
            inputs = predictor.gather_inputs(
                team, side, self._slabs, self._psi, self._tidal, self._tiling
            )
            with team.together():
                fields = predictor.predict(inputs, self._tiling)
            self._network = fields.reshape(len(fields), -1)
            del inputs
        self._lpt = redistribute(team, side, self._slabs, self._psi, self._blocks).reshape(6, -1)
        self._tape, stepper = (
            Tape(self.every),
            global_stepper(team, setup, self._lpt, self._network),
        )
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

    def pull_back(self, team: Team, by_final: Pair) -> tuple[np.ndarray, SetupGradient]:
        """The derivatives by the slab of noise and by the tables. `by_final` is used up."""
        if self._field.noise.fixed:
            self._require_phases(team)
        side, block = self.setup.config.box.particles, self._blocks[team.rank]
        stepper = global_stepper(team, self.setup, self._lpt, self._network)
        by_lpt, by_network, coefficients, _ = self._tape.pull_back(stepper, {self.a: by_final})
        del stepper
        by_psi = redistribute(
            team, side, self._blocks, by_lpt.reshape(6, *block.shape), self._slabs
        )
        by_tidal = None
        if self._predictor:
            from coca_mpi.emulator.inference_pullback import network_pullback

            by_tidal = network_pullback(
                team, self._predictor, self._tiling, self._slabs, self._psi, self._tidal,
                by_network.reshape(len(by_network), *block.shape), by_psi,
            )  # fmt: skip
        del by_lpt, by_network
        fft = self._fft(team)
        by_modes = lpt_pullback(fft, self._tidal, by_psi, by_tidal)
        by_noise, by_field = self._field.pull_back(fft, by_modes)
        columns = [team.sum(column) for column in zip(*coefficients.values(), strict=True)]
        summed = dict(zip(coefficients, map(Coefficients, *columns), strict=True))
        return by_noise, SetupGradient(FieldTables(*team.sum(by_field)), summed)
