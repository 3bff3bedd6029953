"""The entry points for gradients."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import numpy.typing as npt

from coca_mpi.config.reader import Source, as_tables
from coca_mpi.config.schema import Config, load_config
from coca_mpi.dynamics.state import total_moments
from coca_mpi.emulator import gauge
from coca_mpi.errors import InputError, RunError
from coca_mpi.gradients.gradient import Gradient
from coca_mpi.gradients.outputs import DensityOutput, LinearOutput, ParticlesOutput
from coca_mpi.gradients.recorded import RecordedField, RecordedRun
from coca_mpi.modes.choice import mode_of
from coca_mpi.parallel.communicator import Communicator, joined
from coca_mpi.parallel.regions import slabs
from coca_mpi.simulation.repeated_warnings import without_repeats
from coca_mpi.simulation.report import gauge_estimate, gauge_indicators, warnings_for
from coca_mpi.simulation.resolve import prepare

if TYPE_CHECKING:
    from coca_mpi.parallel.communicator import MPI

log = logging.getLogger(__name__)
_FAINTEST = 1e-25  # a loss's derivative below which the backward pass underflows float32
# Each output has the names of its arrays, and the shape that each has at a lattice site.
_OUTPUTS: dict[str, tuple[list[str], tuple[int, ...]]] = {
    "density": (["the density"], ()),
    "particles": (["the displacements", "the velocities"], (3,)),
    "linear": (["the linear field"], ()),
}


class OutputRequest(NamedTuple):
    """What a caller wants of a run. With no `redshifts`, that is the config's last."""

    output: str
    redshifts: Sequence[float] | None
    weighted: bool

    def shapes(self, slab: tuple[int, ...]) -> list[tuple[int, ...]]:
        """Return the shape of each of the output's arrays on a rank with this slab."""
        names, at_site = _OUTPUTS[self.output]
        times = () if self.redshifts is None else (len(self.redshifts),)
        return [(*times, *slab, *at_site)] * len(names)


def check_run(config: Config, request: OutputRequest) -> None:
    """Refuse a run that has no gradient."""
    initial = config.initial
    precision = config.emulator.precision
    output, redshifts, weighted = request
    if output not in _OUTPUTS:
        raise InputError(f'output must be "density", "particles" or "linear", not {output!r}')
    if weighted and output != "density":
        raise InputError('weights need output = "density"')
    if redshifts is not None:
        if output == "linear":
            raise InputError("the linear field is today's: leave out redshifts")
        if np.ndim(redshifts) != 1 or not 0 < len(np.unique(redshifts)) == len(redshifts):
            raise InputError("redshifts must be a list of one or more different numbers")
    if mode_of(config).tiles:
        raise InputError('sCOLA has no gradient: set tiling.mode = "global"')
    if config.lightcone.z_max is not None:
        raise InputError("a light-cone has no gradient: remove lightcone.z_max")
    if config.haloes.find:
        raise InputError("haloes have no gradient: set haloes.find = false")
    if initial.field or initial.white_noise:
        raise InputError(
            "the noise is given as an argument: remove initial.field and initial.white_noise"
        )
    if precision not in ("auto", "float32"):
        raise InputError(f"gradients are in float32: remove emulator.precision = {precision!r}")


def _as_run(config: Config, request: OutputRequest) -> tuple[Config, list[str]]:
    """Return the config that `differentiate` runs, and a warning for each key it sets aside."""
    default = Config()
    output = request.output
    run = config.changed("initial", seed=default.initial.seed, generator=default.initial.generator)
    run = run.changed("checkpoint", **asdict(default.checkpoint))
    run = run.changed("output", **asdict(default.output)).changed(
        "output",
        redshifts=config.output.redshifts[-1:] or (0.0,),
        redshift_space=config.output.redshift_space and output != "particles",
    )
    if request.redshifts is not None:
        wanted = run.changed("output", redshifts=tuple(np.asarray(request.redshifts).tolist()))
        run = load_config(as_tables(wanted))
    given = as_tables(config)
    kept = as_tables(run)
    warnings = [
        f"{section}.{key} has no effect, since a run with gradients takes its noise as an "
        "argument, and writes nothing"
        for section, keys in given.items()
        for key, value in keys.items()
        if value != kept[section][key] and key not in ("redshifts", "directory")
    ]
    if config.time.method == "coca":
        run = run.changed("emulator", precision="float32")
    if output == "linear":  # the true field, without the boost that the lattice needs
        run = run.changed("initial", lattice_correction=False)
    return run, warnings


def check_form(values: Any, shape: tuple[int, ...], name: str, rank: int) -> None:
    """Check the type and shape of an array, which may be one that JAX is only tracing."""
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    if values.shape != shape:
        raise InputError(
            f"{name} must have the shape {shape} on rank {rank}, not {values.shape}: "
            "see coca_mpi.rows"
        )


def _array(given: object, shape: tuple[int, ...], name: str, rank: int) -> np.ndarray:
    """Return a checked copy in float32, since the user's may change before the backward pass."""
    try:
        values = np.asarray(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array: {error}") from None
    check_form(values, shape, name, rank)
    with np.errstate(over="ignore"):
        values = np.array(values, np.float32, order="C")
    if not np.isfinite(values).all():
        raise InputError(f"{name} has NaN or infinity on rank {rank}")
    return values


def _warn(communicator: Communicator, config: Config, warnings: Sequence[str]) -> None:
    """Log the warnings that are new for this config, since a sampler makes thousands of calls."""
    if not (communicator.is_root and warnings):
        return
    with without_repeats(log, config):
        for warning in warnings:
            log.warning("%s", warning)


def _gauge_warnings(communicator: Communicator, run: RecordedRun) -> list[str]:
    """Return the error gauge's advice, if it finds the finished run inaccurate. Collective."""
    setup = run.setup
    readings = gauge_indicators(setup, total_moments(communicator, run.moments), setup.end)
    estimate = gauge_estimate(setup, readings)
    if estimate and estimate["of_this_seed"] and estimate["warning"]:
        return [gauge.advice(setup.config.time, estimate)]
    return []


def rows(config: Source = None, comm: "MPI.Intracomm | None" = None) -> slice:
    """Return this rank's share of axis 0 of `differentiate`'s noise and outputs. Collective."""
    with joined(comm) as communicator, communicator.sharing_errors():
        slab = slabs(load_config(config).box.particles, communicator.size)[communicator.rank]
    return slice(slab.lo[0], slab.hi[0])


def _grad_outputs(
    communicator: Communicator,
    given: Sequence[object],
    request: OutputRequest,
    slab: tuple[int, ...],
) -> list[np.ndarray]:
    """Check a pullback's arguments, and return them with an axis for the redshifts. Collective."""
    names = _OUTPUTS[request.output][0]
    shapes = request.shapes(slab)
    if len(names) > 1 and len(given) == 1 and isinstance(given[0], tuple | list):
        given = given[0]
    with communicator.sharing_errors():
        if len(given) != len(names):
            count = "one array" if len(names) == 1 else "two arrays"
            raise InputError(f"this pullback takes {count}: by {' and by '.join(names)}")
        arrays = [
            _array(each, shape, f"the gradient by {name}", communicator.rank)
            for each, shape, name in zip(given, shapes, names, strict=True)
        ]
    largest = max(float(np.abs(np.asarray(each)).max(initial=0)) for each in given)
    if 0 < communicator.allreduce(largest, max) < _FAINTEST:
        raise RunError("the gradient would underflow float32: scale the loss up")
    return [each[None] for each in arrays] if request.redshifts is None else arrays


def _output_of(
    communicator: Communicator, run: RecordedRun, request: OutputRequest, weights: np.ndarray | None
) -> DensityOutput | ParticlesOutput:
    """Return the output that the caller wants of a finished run. Collective."""
    setup = run.setup
    times = setup.snapshot_times
    if request.redshifts is not None:
        times = [times[setup.config.output.redshifts.index(float(z))] for z in request.redshifts]
    elif weights is not None:
        weights = weights[None]
    if request.output == "particles":
        return ParticlesOutput(run, times)
    return DensityOutput(communicator, run, times, weights)


def differentiate(
    config: Source,
    noise: npt.ArrayLike,
    comm: "MPI.Intracomm | None" = None,
    *,
    output: str = "density",
    redshifts: Sequence[float] | None = None,
    weights: npt.ArrayLike | None = None,
) -> tuple[Any, Callable[..., Gradient]]:
    """Run a simulation from white noise, and return its output and the output's pullback.

    config, comm: as for `simulate`. Every rank must make this call, and each call of the pullback.
    noise: this rank's `rows` of real-space white noise of unit variance, (rows, N, N).
    output: "density" is δ by cloud-in-cell, (rows, N, N), at the last redshift, and in redshift
        space if the config says so. "particles" is the displacements in Mpc/h and the peculiar
        velocities in km/s, each (rows, N, N, 3). "linear" is today's linear δ, and makes no run.
    redshifts: these replace the config's, and each array gets a first axis for them.
    weights: one for each particle, by its lattice site, in the shape of the density. That is then
        the weight in each cell, less 1.

    The pullback takes a loss's derivative by the output, and returns its `Gradient`. It refuses a
    gradient that would overflow or underflow float32. With initial.fixed_amplitude it also refuses
    noise with a mode that is zero, which has no phase: start from random noise, not from zeros.
    """
    request = OutputRequest(output, redshifts, weights is not None)
    selection = 0 if redshifts is None else slice(None)  # on the axis of the redshifts
    with joined(comm) as communicator:
        with communicator.sharing_errors():
            checked = load_config(config)
            check_run(checked, request)
            slab = slabs(checked.box.particles, communicator.size)[communicator.rank].shape
            white = _array(noise, slab, "the noise", communicator.rank)
            own_weights = None
            if request.weighted:
                shape = request.shapes(slab)[0]
                own_weights = _array(weights, shape, "weights", communicator.rank)
            checked, set_aside = _as_run(checked, request)
        setup = prepare(communicator, checked)
        threads = communicator.threads
        linear = RecordedField(setup, white)
        result: LinearOutput | DensityOutput | ParticlesOutput
        if output == "linear":
            _warn(communicator, checked, [*setup.warnings, *set_aside])
            result = LinearOutput(linear)
        else:
            _warn(communicator, checked, [*warnings_for(setup), *set_aside])
            run = RecordedRun(communicator, setup, linear)
            _warn(communicator, checked, _gauge_warnings(communicator, run))
            result = _output_of(communicator, run, request, own_weights)
        arrays = tuple(each[selection] for each in result.value(communicator))

    def pullback(*grad_output: object) -> Gradient:
        with joined(comm) as communicator:
            communicator.threads = threads
            grad_arrays = _grad_outputs(communicator, grad_output, request, slab)
            linear.require_phases(communicator)
            gradient = result.adjoint(communicator, grad_arrays)
            if communicator.any(not np.isfinite(gradient.noise).all()):
                raise RunError(
                    "the gradient has overflowed float32. Orbits in haloes are chaotic: use fewer "
                    "forces, more softening or larger cells, or scale the loss down"
                )
        grad_weights = None if gradient.weights is None else gradient.weights[selection]
        return Gradient(setup, gradient._replace(weights=grad_weights))

    return arrays if len(arrays) > 1 else arrays[0], pullback
