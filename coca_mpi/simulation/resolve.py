"""Turns a config into a `Setup`, which is checked before any long work, and loads its network."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace

from coca_mpi.assembly.setup import Setup, setting_of
from coca_mpi.checks.fields import check_field
from coca_mpi.checks.keys import early_start, idle_keys, ringing_kernel
from coca_mpi.checks.memory import check_memory, on_gpus
from coca_mpi.checks.observables import check_observables
from coca_mpi.checks.physics import check_physics
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.emulator.catalogue import departures, model_for, was_automatic
from coca_mpi.emulator.devices import choose_device
from coca_mpi.emulator.inference import Predictor
from coca_mpi.emulator.loading import check_gpu, load_predictor
from coca_mpi.emulator.model import Model
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import background_of, spectrum_of
from coca_mpi.mesh.fft_engines import best_engine, has_fftw
from coca_mpi.output.finished import spectrum_checksum
from coca_mpi.output.folder import stored_model
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.launcher import usable_cores
from coca_mpi.sky.inputs import SkyInputs, read_sky_inputs

_PARTICLES_PER_THREAD = 1 << 18  # below this, handing work to a thread costs more than it saves


def _resolve_model(config: Config, sigma_8: float, model: Model) -> Config:
    """Replace "auto" in emulator.model and time.forces by what follows from the model."""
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
        forces = model.recommended_forces(setting_of(config, sigma_8), config.box.size, only_today)
    return config.changed("time", forces=min(forces, steps))


def _threads(config: Config, local_ranks: int, ranks: int) -> int:
    """Choose a rank's number of threads, when `local_ranks` ranks share its node."""
    if config.parallel.threads != "auto":
        return config.parallel.threads
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return int(asked)
    cores = usable_cores()
    # A launcher that binds ranks has already given each its own cores.
    bound = os.environ.get("SLURM_CPU_BIND_TYPE", "") not in ("none", "")
    if not bound or cores * local_ranks > (os.cpu_count() or 1):
        cores //= local_ranks
    return max(1, min(cores, config.box.particles**3 // (ranks * _PARTICLES_PER_THREAD)))


def resolve(
    config: Config,
    model: Model | None = None,
    spectrum: LinearSpectrum | None = None,
    sky: SkyInputs | None = None,
) -> Setup:
    """Work out the physics of a run, and check it. Not collective.

    `model` replaces the config's. The `spectrum` and the `sky` are read unless they are given.
    """
    background = background_of(config)
    spectrum = spectrum or spectrum_of(config)
    if config.parallel.fft_engine == "auto":
        config = config.changed("parallel", fft_engine=best_engine())
    elif config.parallel.fft_engine == "mpi4py-fft" and not has_fftw():
        raise InputError(
            'parallel.fft_engine is "mpi4py-fft", which is not installed with single precision: '
            'install FFTW and then the extra "fftw", or use "portable"'
        )
    sky = sky or read_sky_inputs(config, background)
    warnings = []
    checksums = dict(sky.checksums)
    if config.initial.uses_table:
        checksums["initial.power_spectrum"] = spectrum_checksum(spectrum)
    if config.time.method == "coca":
        model = model or model_for(config)
        config = _resolve_model(config, spectrum.sigma_8, model)
        checksums["emulator.model"] = model.checksum
        # With every force the frame drops out, unless the model has a tuning for any number.
        if config.time.forces < config.time.steps or model.smooth_tuning:
            warnings = departures(model, config, spectrum)
    else:
        model = None
    setup = Setup(config, background, spectrum, model, (), checksums, spectrum.matter_sigma_8, sky)
    return replace(setup, warnings=(*warnings, *check_physics(setup)))


def prepare(
    comm: Communicator,
    config: Config,
    model: Model | None = None,
    resumed: Sequence[str] = (),
    spectrum: LinearSpectrum | None = None,
) -> Setup:
    """Resolve a config on every rank, check the user's field, and set `comm.threads`. Collective.

    Only the root reads the input tables. A run in one of the `resumed` folders keeps the model that
    "auto" chose when it began.
    """
    stored = comm.on_root(lambda: stored_model(resumed))
    if stored and was_automatic(stored, config):
        config = config.changed("emulator", model=stored)
    _, local_ranks = comm.local_rank()
    comm.threads = comm.allreduce(_threads(config, local_ranks, comm.size), min)
    if spectrum is None and config.initial.power_spectrum != "eisenstein-hu":
        spectrum = comm.on_root(lambda: spectrum_of(config))
    sky = comm.on_root(lambda: read_sky_inputs(config, background_of(config)))
    with comm.sharing_errors():
        setup = resolve(config.changed("parallel", threads=comm.threads), model, spectrum, sky)
    spectrum = setup.spectrum
    verdict = check_field(comm, config, spectrum)
    warnings = (
        *setup.warnings,
        *verdict.warnings,
        *spectrum.warnings,
        *early_start(config),
        *ringing_kernel(config),
        *idle_keys(config),
        *comm.on_root(lambda: check_observables(setup)),
    )
    checksums = setup.checksums | verdict.checksums
    sigma_8 = verdict.sigma_8
    if sigma_8:  # with massive neutrinos, that of all matter differs from the field's
        sigma_8 *= spectrum.matter_sigma_8 / spectrum.sigma_8
    return replace(setup, checksums=checksums, warnings=warnings, field_sigma_8=sigma_8)


def predictor_for(comm: Communicator, setup: Setup) -> Predictor | None:
    """Load the run's network, if it has one, on this rank's device. Collective."""
    if setup.model is None:
        return None
    options = setup.config.emulator
    local_rank = comm.local_rank()
    with comm.sharing_errors():
        device = choose_device(options.device, options.precision, *local_rank)
    # Ranks on unlike processors must still exchange the same type.
    if comm.any(device.precision != comm.bcast(device.precision)):
        device = choose_device(options.device, "float32", *local_rank)
    if options.device == "auto" and comm.any(device.is_gpu):
        check_memory(comm, on_gpus(setup), keep=False)
    with device.as_current(), comm.sharing_errors():
        if device.is_gpu:
            check_gpu(setup.model, device)
    # Every rank measures free memory before any fills it with tiles.
    with device.as_current(), comm.sharing_errors():
        predictor = load_predictor(setup.model, device, options.tile, comm.threads)
    return predictor
