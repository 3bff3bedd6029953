"""Checks that the user's field is what its key says, with the stated cosmology's spectrum."""

import math
from typing import NamedTuple

import numpy as np

from coca_mpi.config.schema import Config
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import background_of, given_field
from coca_mpi.initial.sampled_modes import Comparison, SampledModes
from coca_mpi.io.fields import LatticeField, planes_checksum
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import split

_TOLERANCE = 0.08  # in power, beyond cosmic variance: it allows for the fitted spectrum's error
_EARLIEST = 1e-4  # the least initial.field_scale_factor
_NONLINEAR_RMS = 0.5  # with this rms, a Gaussian field falls below -1 in one cell of 44


class FieldVerdict(NamedTuple):
    """The field's checksum, under its config key, and the warnings about it.

    `sigma_8` is that of the run's linear field, or None if its spectrum has an unknown shape.
    """

    checksums: dict[str, int]
    warnings: list[str]
    sigma_8: float | None


class _FieldSummary(NamedTuple):
    """What one pass over the whole field measures."""

    checksum: int
    mean: float
    mean_square: float
    lowest: float
    modes: SampledModes


def _check_description(field: LatticeField, config: Config) -> None:
    """Refuse a field whose own header gives another box size or scale factor."""
    if not config.initial.field:
        return  # white noise has neither a scale nor a time
    size = field.described("L0")
    a = field.described("time")
    if size is not None and not math.isclose(size, config.box.size, rel_tol=1e-5):
        raise InputError(f"{field.location} is for another box: set box.size = {size:g}")
    if a is not None and not math.isclose(a, 1) and config.initial.field_scale_factor is None:
        remedy = f"To grow it to a = 1, set initial.field_scale_factor = {a:g}"
        if config.cosmology.m_nu:
            remedy = "With cosmology.m_nu it cannot be grown, so give the field at a = 1"
        raise InputError(
            f"{field.location} says that it is at a = {a:g}. {remedy}; to use it as it is, set "
            "initial.field_scale_factor = 1"
        )


def _summarise(comm: Communicator, field: LatticeField, config: Config) -> _FieldSummary:
    """Measure the field. Each rank reads its own planes once, a few at a time. Collective."""
    checksum = 0
    moments = np.zeros(2)
    lowest = math.inf
    modes = SampledModes(field.side)
    with comm.sharing_errors():
        for first, planes in field.finite_batches(*split(field.side, comm.size)[comm.rank]):
            checksum += planes_checksum(first, planes)
            values = planes.astype(np.float64)
            moments += values.sum(), np.vdot(values, values)
            lowest = min(lowest, float(planes.min()))
            modes.add(first, values)
        _check_description(field, config)
    modes.sums = comm.sum(modes.sums.view(np.float64)).view(complex)
    mean, mean_square = comm.sum(moments) / field.side**3
    return _FieldSummary(
        comm.total(checksum), mean, mean_square, comm.allreduce(lowest, min), modes
    )


def _amplitude_warning(config: Config, ratio: float, sigma_8: float) -> str:
    """Word the warning for a field of the right shape and `ratio` times the expected power."""
    background = background_of(config)
    growth = math.sqrt(ratio) * background.growth(config.initial.field_scale_factor or 1.0)
    remedy = "Check its normalisation, initial.field_scale_factor and box.size"
    if config.cosmology.m_nu:
        remedy = "Check its normalisation and box.size, and that it is the field at a = 1"
    elif background.growth(_EARLIEST) < growth <= 1:
        a = float(background.scale_factor(growth))
        remedy = (
            f"If it is the field near z = {1 / a - 1:.3g}, give its exact scale factor as "
            f"initial.field_scale_factor, which is about {a:.3g}"
        )
    return (
        f"has {ratio:.3g} times the power that the stated cosmology predicts, so its sigma_8 today "
        f"is about {sigma_8:.3g}. {remedy}; if that is meant, state it in cosmology.sigma_8"
    )


def _density_warning(
    config: Config, spectrum: LinearSpectrum, summary: _FieldSummary, white: Comparison
) -> tuple[str | None, float | None]:
    """Return a warning about an initial.field, if it needs one, and its σ8, if that is known.

    `white` compares the field with unit white noise.
    """
    growth = float(background_of(config).growth(config.initial.field_scale_factor or 1.0))
    found = summary.modes.compare(lambda k: growth**2 * spectrum(k), config.box.size, _TOLERANCE)
    rms = math.sqrt(max(summary.mean_square - summary.mean**2, 0))
    if rms > _NONLINEAR_RMS and summary.lowest - summary.mean > -1.001 and config.box.particles > 4:
        warning = (
            f"has an rms of {rms:.3g} but no contrast below -1, like an evolved density. "
            "A run needs the linear one"
        )
    elif found.same_shape and found.same_amplitude:
        return None, spectrum.sigma_8
    elif white.same_shape and (white.same_amplitude or not found.same_shape):
        warning = (
            "has a flat spectrum, unlike the stated cosmology's. If it is white noise, give it as "
            "initial.white_noise, with unit variance"
        )
    elif found.same_shape:
        sigma_8 = float(f"{spectrum.sigma_8 * math.sqrt(found.ratio):.3g}")
        return _amplitude_warning(config, found.ratio, sigma_8), sigma_8
    else:
        warning = (
            "has a spectrum of another shape than the stated cosmology's, and on average "
            f"{found.ratio:.3g} times its power. Unless that is meant, check that it is an "
            "unsmoothed linear contrast, and check box.size, initial.field_scale_factor and "
            "[cosmology]"
        )
    return warning, None


def check_field(comm: Communicator, config: Config, spectrum: LinearSpectrum) -> FieldVerdict:
    """Read and judge initial.field or initial.white_noise, if either is given. Collective."""
    field = given_field(config)
    if field is None:
        return FieldVerdict({}, [], spectrum.sigma_8)
    summary = _summarise(comm, field, config)
    box = config.box
    white = summary.modes.compare(lambda k: np.full_like(k, box.cell**3), box.size, _TOLERANCE)
    if config.initial.field:
        warning, sigma_8 = _density_warning(config, spectrum, summary, white)
    elif abs(summary.mean_square - 1) > 0.05 + 6 * math.sqrt(2 / field.side**3):
        raise InputError(
            f"initial.white_noise must have unit variance, and {field.location} has "
            f"{summary.mean_square:.4g}. If it is a linear density, give it as initial.field"
        )
    elif config.initial.fixed_amplitude or (white.same_shape and white.same_amplitude):
        warning = None
        sigma_8 = spectrum.sigma_8
    else:
        sigma_8 = None
        warning = (
            "does not have the flat spectrum of unit white noise, so the run will not have the "
            "stated one. If it is a linear density, give it as initial.field"
        )
    warnings = [f"{field.key}: {field.location} {warning}"] if warning else []
    return FieldVerdict({field.key: summary.checksum}, warnings, sigma_8)
