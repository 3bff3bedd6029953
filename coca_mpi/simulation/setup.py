"""Everything that a run needs, checked and resolved before any long work."""

import math
import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from coca_mpi.config import limits
from coca_mpi.config.schema import Config, Time
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.dynamics.frames import NO_NETWORK
from coca_mpi.dynamics.growth_time import growth_time_stages
from coca_mpi.dynamics.leapfrog import Operators, leapfrog_stages
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.dynamics.neutrino_frame import with_neutrinos
from coca_mpi.dynamics.schedule import last_forces, spread_forces, step_times
from coca_mpi.dynamics.stages import Stage, stage_at
from coca_mpi.emulator.catalogue import departures, model_for, was_automatic
from coca_mpi.emulator.model import Model, Setting
from coca_mpi.errors import InputError
from coca_mpi.gravity.split import CUTOFF, PairLaw, softening_for
from coca_mpi.io.sky import has_healpy
from coca_mpi.mesh.fft_engines import best_engine, has_fftw
from coca_mpi.output.folder import stored_model
from coca_mpi.output.record import RunRecord
from coca_mpi.parallel.placement import usable_cores
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.field_checks import FieldVerdict, check_field
from coca_mpi.simulation.key_checks import early_start, idle_keys, ringing_kernel
from coca_mpi.simulation.linear_theory import background_of, spectrum_of
from coca_mpi.simulation.pair_checks import check_pairs

_PARTICLES_PER_THREAD = 1 << 18  # below this, handing work to a thread costs more than it saves


@dataclass(frozen=True)
class Setup:
    """A config with no "auto" left that physics depends on, and what follows from it."""

    config: Config
    background: Background
    spectrum: LinearSpectrum
    model: Model | None
    warnings: tuple[str, ...]
    checksums: dict[str, int] = field(default_factory=dict)  # of input files, by config key
    verdict: FieldVerdict | None = None  # on the user's field, once `prepare` has read it

    @property
    def field_sigma_8(self) -> float | None:
        """Of all matter. None for a user's field whose spectrum is not the stated one in shape."""
        sigma_8 = self.verdict.sigma_8 if self.verdict else self.spectrum.sigma_8
        return sigma_8 and sigma_8 * (self.spectrum.matter_sigma_8 / self.spectrum.sigma_8)

    @cached_property
    def record(self) -> RunRecord:
        return RunRecord(self.config, self.checksums)

    @cached_property
    def step_times(self) -> np.ndarray:
        time = self.config.time
        return step_times(self.background, self.config.initial.a_start, time.steps, time.spacing)

    @cached_property
    def cone(self) -> Cone | None:
        box, cone = self.config.box, self.config.lightcone
        if cone.z_max is None:
            return None
        axis = tuple(component / math.hypot(*cone.direction) for component in cone.direction)
        a_far, a_near = max(1 / (1 + cone.z_max), self.config.initial.a_start), 1 / (1 + cone.z_min)
        angle = math.radians(cone.half_angle)
        return Cone(
            self.background, box.size, box.particles, cone.observer, axis, angle, a_far, a_near
        )

    @cached_property
    def cone_nodes(self) -> list[float]:
        return self.cone.nodes(self.step_times) if self.cone else []

    @cached_property
    def stages(self) -> list[Stage]:
        config, setting = self.config, _setting(self.config, self.spectrum.sigma_8)
        stages = _stages(self.background, config.initial.a_start, config.time, self.model, setting)
        if config.gravity.softening != "auto":  # a model may scale only an automatic one
            stages = [replace(stage, softening=1.0) for stage in stages]
        neutrinos = self.spectrum.neutrinos
        return with_neutrinos(stages, neutrinos) if neutrinos else stages

    @cached_property
    def pair_law(self) -> PairLaw | None:
        box, gravity = self.config.box, self.config.gravity
        if not gravity.short_range:
            return None
        automatic = gravity.softening == "auto"
        softening = (
            softening_for(self.config.time.forces) if automatic else gravity.softening / box.cell
        )
        return PairLaw(CUTOFF * box.particles / box.mesh, softening)

    @property
    def crowding(self) -> bool:
        """Whether the pair sums also feed an orbit network."""
        return bool(self.pair_law and self.model and self.model.orbits)

    def pair_law_at(self, a: float) -> PairLaw:
        """For the force at `a`. A model may scale an "auto" softening, and ask for crowding."""
        assert self.pair_law is not None
        stage = next(stage for stage in self.stages if stage.force_time == a)
        softening, crowding = self.pair_law.softening * stage.softening, stage.orbits is not None
        return PairLaw(self.pair_law.cutoff, softening, crowding)

    @property
    def end(self) -> float:
        """The scale factor at which the run stops. Steps are laid out to a = 1 all the same,
        so that no output depends on which others were asked for."""
        return max([*self.config.output_times, *self.cone_nodes], default=1.0)

    @property
    def snapshot_times(self) -> list[float]:
        """A run with no output at all still ends with its state today."""
        return self.config.output_times or ([] if self.cone else [1.0])

    @property
    def force_solves(self) -> int:
        return stage_at(self.stages, self.end)


def _setting(config: Config, sigma_8: float) -> Setting:
    return Setting(config.box.cell, config.cosmology.omega_m, sigma_8)


@lru_cache(maxsize=64)
def _stages(
    background: Background, a_start: float, time: Time, model: Model | None, setting: Setting
) -> list[Stage]:
    if time.method in ("fastpm", "bullfrog"):
        # These have no frame to follow, so fewer forces mean fewer steps, or a later start.
        steps = time.steps if time.placement == "last" else max(time.forces, 1)
        times = step_times(background, a_start, steps, time.spacing)
        return growth_time_stages(background, time.method, times[steps - time.forces :])
    steps = time.steps
    if time.placement == "last":
        schedule = last_forces(steps, time.forces)
    elif model is None:
        schedule = spread_forces(steps, time.forces)
    else:
        steps, schedule = model.spread(steps, time.forces, setting)
    return leapfrog_stages(
        Operators(background, time.discretisation),
        step_times(background, a_start, steps, time.spacing),
        model.basis if model else NO_NETWORK,
        schedule,
        comoving=time.method != "pm",
    )


def _resolve_model(config: Config, sigma_8: float, model: Model) -> Config:
    if config.emulator.model == "auto":
        config = config.changed("emulator", model=model.name)
    if model.basis.displacements is not None:
        if config.time.forces not in ("auto", 0):
            raise InputError(
                f"the model {model.name!r} predicts displacements, which forces cannot correct: "
                "set time.forces = 0"
            )
        return config.changed("time", forces=0)
    if config.time.forces != "auto":
        return config
    steps = config.time.steps
    if config.time.placement == "last":
        forces = math.ceil(steps / 2)  # the paper's choice
    else:
        only_today = not any(config.output.redshifts) and config.lightcone.z_max is None
        forces = model.recommended_forces(_setting(config, sigma_8), config.box.size, only_today)
    return config.changed("time", forces=min(forces, steps))


def _threads(config: Config, local_ranks: int, ranks: int) -> int:
    if config.parallel.threads != "auto":
        return config.parallel.threads
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    share = usable_cores() // local_ranks
    # A launcher that binds ranks has already given each its share.
    if usable_cores() * local_ranks <= (os.cpu_count() or 1) and _is_bound():
        share = usable_cores()
    return max(1, min(share, config.box.particles**3 // (ranks * _PARTICLES_PER_THREAD)))


def _is_bound() -> bool:
    return os.environ.get("SLURM_CPU_BIND_TYPE", "none") not in ("none", "")


def _check_cone(setup: Setup) -> None:
    if setup.cone is None:
        return
    if (2 * setup.cone.radius(setup.cone.a_far) / setup.cone.size) ** 3 > limits.REPLICAS:
        raise InputError(
            f"this light-cone spans more than the limit of {limits.REPLICAS} copies of the box: "
            "lower lightcone.z_max or raise box.size"
        )
    if setup.config.lightcone.nside != "auto" and not has_healpy():
        raise InputError("lightcone.nside asks for mass shells, which need `pip install healpy`")


def resolve(
    config: Config, model: Model | None = None, spectrum: LinearSpectrum | None = None
) -> Setup:
    """The physics of a run, on one process. `model` overrides the config's."""
    background, spectrum = background_of(config), spectrum or spectrum_of(config)
    if config.parallel.fft_engine == "auto":
        config = config.changed("parallel", fft_engine=best_engine())
    elif config.parallel.fft_engine == "mpi4py-fft" and not has_fftw():
        raise InputError(
            'parallel.fft_engine is "mpi4py-fft", which is not installed with single precision: '
            'install FFTW and then the extra "fftw", or use "portable"'
        )
    warnings, checksums = [], {}
    if config.initial.uses_table:
        rounded = np.log([spectrum.k, spectrum.power]).round(4)
        checksums["initial.power_spectrum"] = zlib.crc32(rounded.tobytes())
    if config.time.method == "coca":
        model = model or model_for(config)
        config = _resolve_model(config, spectrum.sigma_8, model)
        checksums["emulator.model"] = model.checksum
        # With every force the frame drops out, unless the model has a tuning for any number.
        if config.time.forces < config.time.steps or model.smooth_tuning:
            warnings = departures(model, config, spectrum)
    else:
        model = None
    setup = Setup(config, background, spectrum, model, tuple(warnings), checksums)
    _check_cone(setup)
    return replace(setup, warnings=(*setup.warnings, *check_pairs(setup)))


def prepare(
    team: Team, config: Config, model: Model | None = None, resumed: Sequence[str] = (),
    spectrum: LinearSpectrum | None = None,
) -> Setup:  # fmt: skip
    """`resolve` on every rank, with the user's field checked and threads chosen. Collective.

    Work in the `resumed` folders keeps the model that "auto" began it with.
    """
    stored = team.on_leader(lambda: stored_model(resumed))
    if stored and was_automatic(stored, config):
        config = config.changed("emulator", model=stored)
    _, local_ranks = team.place_on_node()
    team.threads = team.combined(_threads(config, local_ranks, team.size), min)
    if spectrum is None and config.initial.power_spectrum != "eisenstein-hu":
        spectrum = team.on_leader(lambda: spectrum_of(config))
    with team.together():
        setup = resolve(config.changed("parallel", threads=team.threads), model, spectrum)
    verdict = check_field(team, config, setup.spectrum)
    doubts = (
        *verdict.warnings,
        *setup.spectrum.doubts,
        *early_start(config),
        *ringing_kernel(config),
        *idle_keys(config),
    )
    checksums, warnings = setup.checksums | verdict.checksums, setup.warnings + doubts
    return replace(setup, checksums=checksums, warnings=warnings, verdict=verdict)
