"""From a user's table to the spectrum today, with a warning for whatever is uncertain.

A table is refused, with the key to set, if it:

- has σ8 outside 0.55 to 1.3, or states a z > 0 that matches its amplitude;
- states units with h for only one of k and P;
- is a transfer function with no σ8, or does not cover the box's modes.

It runs with a warning if it:

- has σ8 outside 0.74 to 0.92, or a redshift in its file name, unless table_redshift = 0;
- states another redshift or cosmology than the config, or is grown without radiation;
- is so short that σ8, or the box's modes, depend on its extrapolation;
- starts or ends with zeros inside the box's range. Those modes get no power, unless extrapolated.
"""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from coca_mpi.config.schema import DEFAULT_SIGMA_8, Config
from coca_mpi.cosmology.background import Background, radiation_density
from coca_mpi.cosmology.spectrum import LinearSpectrum, continued
from coca_mpi.errors import InputError
from coca_mpi.io.tables import Table, read_table, redshifts_in

_POSSIBLE_SIGMA_8 = (0.55, 1.3)  # outside this, a table is not taken for today's without a key
_USUAL_SIGMA_8 = (0.74, 0.92)  # from WMAP's lowest to the Millennium run's
_SAME_SIGMA_8 = 0.003  # a relative difference that needs no warning
_SAME_PARAMETER = 0.02  # the same limit between a header's cosmology and the config's
_SAME_CONTINUATION = 0.1  # the same limit in ln P past the end of a table


def _within(value: float, bounds: tuple[float, float]) -> bool:
    return bounds[0] <= value <= bounds[1]


def _growth(background: Background, redshift: float) -> float:
    return float(background.growth(1 / (1 + redshift)))


def _radiation_warnings(config: Config, background: Background, sigma_8: float) -> list[str]:
    """Warn if radiation would change the growth to today. `sigma_8` is the table's own."""
    c = config.cosmology
    redshift = config.initial.table_redshift or 0.0
    if c.radiation:
        return []
    radiating = replace(background, omega_r=radiation_density(c.h, c.n_eff))
    used, other = (sigma_8 / _growth(each, redshift) for each in (background, radiating))
    if math.isclose(used, other, rel_tol=_SAME_SIGMA_8):
        return []
    return [
        f"{config.initial.power_spectrum} is grown from z = {redshift:g} without radiation, to "
        f"sigma_8 = {used:.4g}. That is right if it was scaled back in the same way. If CAMB or "
        f"CLASS wrote it for that redshift, set cosmology.radiation = true, which gives {other:.4g}"
    ]


def _grown_warnings(
    config: Config, background: Background, table: Table, sigma_8: float, redshift: float
) -> list[str]:
    """List the warnings for a table that is grown from `redshift` to today."""
    path = config.initial.power_spectrum
    header_redshifts = table.header.redshifts
    warnings = _radiation_warnings(config, background, sigma_8)
    today = sigma_8 / _growth(background, redshift)
    if header_redshifts and not any(
        math.isclose(1 + z, 1 + redshift, rel_tol=0.01) for z in header_redshifts
    ):
        warnings.append(
            f"initial.table_redshift is {redshift:g}, but the header of {path} says "
            f"z = {header_redshifts[0]:g}; the key is followed"
        )
    if not _within(today, _POSSIBLE_SIGMA_8):
        warnings.append(
            f"{path} gives sigma_8 = {today:.4g} today. Unless that is meant, check "
            "initial.table_redshift and initial.table_units, or set cosmology.sigma_8 in place of "
            "the redshift"
        )
    return warnings


def _unscaled_warnings(
    config: Config, background: Background, table: Table, sigma_8: float
) -> list[str]:
    """List the warnings for a table that no key dates or rescales. Raise if it is not today's."""
    path = config.initial.power_spectrum
    header_redshifts = table.header.redshifts
    possible = any(_within(each, _POSSIBLE_SIGMA_8) for each in (sigma_8, table.spectrum.sigma_8))
    earlier = [z for z in header_redshifts if z > 0]
    plausible = [z for z in earlier if _within(sigma_8 / _growth(background, z), _POSSIBLE_SIGMA_8)]
    dated = plausible and not (0 in header_redshifts and _within(sigma_8, _USUAL_SIGMA_8))
    if config.cosmology.m_nu and (dated or not possible):
        raise InputError(
            f"{path} has sigma_8 = {sigma_8:.4g}, so it seems not to be today's, and with "
            "cosmology.m_nu it cannot be grown. Give the table for z = 0; to use it as it is, set "
            "initial.table_redshift = 0"
        )
    if dated:
        raise InputError(
            f"{path} has sigma_8 = {sigma_8:.4g}, and its header says z = {plausible[0]:g}. To "
            f"grow it to today, set initial.table_redshift = {plausible[0]:g}; to use it as it "
            "is, set that key to 0"
        )
    if not possible:
        raise InputError(
            f"{path} has sigma_8 = {sigma_8:.4g}, so it seems to be for another redshift or in "
            "other units. Give its redshift as initial.table_redshift (0 keeps it as it is; an "
            "early table from CAMB or CLASS also needs cosmology.radiation), or rescale it, such "
            "as with cosmology.sigma_8 = 0.81"
        )
    named = [z for z in redshifts_in(Path(path).stem) if z > 0]
    if earlier:
        cause = f"its header says z = {earlier[0]:g}"
    elif named and not header_redshifts:
        cause = f"its name says z = {named[0]:g}"
    elif not _within(sigma_8, _USUAL_SIGMA_8):
        cause = f"today's is near {DEFAULT_SIGMA_8:.2f}"
    else:
        return []
    return [
        f"{path} is taken to be at z = 0, with sigma_8 = {sigma_8:.4g}, though {cause}. Give its "
        "redshift as initial.table_redshift (0 if it is today's), and check initial.table_units"
    ]


def _check_amplitude(config: Config, table: Table, sigma_8: float) -> None:
    """Check that a table which keeps its amplitude has one, in the units that it was read in."""
    path = config.initial.power_spectrum
    c = config.cosmology
    if not table.has_amplitude:
        raise InputError(
            f"{path} is a transfer table, which has no amplitude: set one, such as "
            f"cosmology.sigma_8 = 0.81, and check cosmology.n_s (now {c.n_s:g})"
        )
    converted = sigma_8 * math.sqrt(table.unit_factor)
    undated = config.initial.table_redshift is None and not any(table.header.redshifts)
    if undated and _within(converted, _USUAL_SIGMA_8) and not _within(sigma_8, _USUAL_SIGMA_8):
        raise InputError(
            f"the header of {path} gives only one of k and P in units with h. In those units "
            f"its amplitude is cosmology.sigma_8 = {converted:.4g}: set that key"
        )


def _header_warnings(config: Config, table: Table) -> list[str]:
    """List the ways in which a table's header disagrees with the config."""
    path = config.initial.power_spectrum
    c = config.cosmology
    warnings = []
    for key, stated in table.header.cosmology.items():
        value = getattr(c, key)
        meanings = (value, value * c.h**2) if key == "omega_m" else (value,)
        if not any(math.isclose(stated, each, rel_tol=_SAME_PARAMETER) for each in meanings):
            warnings.append(
                f"cosmology.{key} is {value:g}, but the header of {path} says {stated:g}"
            )
    if c.m_nu:
        warnings.append(
            f"{path} is taken to be the spectrum of all matter, neutrinos included, as in CAMB's "
            "and CLASS's usual output; that of the cold matter is derived from it"
        )
    if table.header.says_nonlinear and table.warnings:
        warnings.append(
            f"the header of {path} calls it non-linear; a run needs the linear spectrum"
        )
    if table.unit_factor != 1 and c.sigma_8 is None:
        warnings.append(
            f"the header of {path} gives only one of k and P in units with h, but both are read "
            "alike. If the header is right, give the amplitude as cosmology.sigma_8"
        )
    return warnings


def _range_warnings(config: Config, table: Table, completed: LinearSpectrum) -> list[str]:
    """List the warnings about a table's range. Raise if it is short and may not be continued."""
    initial = config.initial
    own = table.spectrum
    warnings = []
    path = initial.power_spectrum
    span = f"k = {own.k[0]:.3g} to {own.k[-1]:.3g} h/Mpc"
    low, high = box_wavenumbers(config)
    # Both arrays have a flag for the low end and one for the high end.
    short = np.array([own.k[0] > low * (1 + 1e-6), own.k[-1] < high * (1 - 1e-6)])
    zeroed = np.array([own.band[0] > 0, own.band[1] < math.inf])
    if not math.isclose(own.sigma_8, completed.sigma_8, rel_tol=_SAME_SIGMA_8):
        if config.cosmology.sigma_8 is None:
            effect = "Only the reported figure is in doubt, since the table keeps its amplitude"
        else:
            change = (completed.sigma_8 / own.sigma_8) ** 2 - 1
            effect = f"cosmology.sigma_8 may then put P off by {change:+.1%}: use a longer table"
            if table.has_amplitude:
                effect += ", or leave out that key to keep the table's amplitude"
        warnings.append(
            f"{path} covers only {span}, so its sigma_8 rests on extrapolation. {effect}"
        )
    if initial.field:
        return warnings
    if (short & ~zeroed).any() and not initial.extrapolate:
        raise InputError(
            f"{path} covers {span}, but this box needs {low:.3g} to {high:.3g}. Use a longer "
            "table, or continue it as a power law with initial.extrapolate = true"
        )
    if (short & zeroed).any():
        warnings.append(
            f"{path} is zero outside {span}, so this box's modes there get no power. If the zeros "
            "are padding, continue it as a power law with initial.extrapolate = true"
        )
    for k in np.array([low, high])[short & ~zeroed]:
        ratio = float(own(k) / completed(k))
        if abs(math.log(ratio)) > _SAME_CONTINUATION:
            warnings.append(
                f"initial.extrapolate continues {path} to k = {k:.3g} h/Mpc with {ratio:.3g} times "
                "the power that the stated cosmology's shape gives: use a longer table"
            )
    if table.rounded_below >= low:
        warnings.append(
            f"rows of {path} share one k up to {table.rounded_below:.3g} h/Mpc, and were averaged: "
            "save k with more digits"
        )
    return warnings


def box_wavenumbers(config: Config) -> tuple[float, float]:
    """Return the least and the greatest k of the lattice, in h/Mpc."""
    return 2 * math.pi / config.box.size, math.sqrt(3) * math.pi / config.box.cell


def table_spectrum(config: Config, background: Background) -> LinearSpectrum:
    """Read the user's table, and scale it to today. The result carries the warnings."""
    table = read_table(config.initial, config.cosmology)
    own = table.spectrum
    wanted = config.cosmology.sigma_8
    redshift = config.initial.table_redshift
    # A short table's amplitude is judged with the cosmology's shape past its ends.
    completed = continued(own, config.cosmology)
    warnings = table.warnings + _header_warnings(config, table)
    if wanted is not None:
        today = own.normalised(wanted)
    else:
        _check_amplitude(config, table, completed.sigma_8)
        if redshift is None:
            today = own
            warnings += _unscaled_warnings(config, background, table, completed.sigma_8)
        else:
            today = own.scaled(1 / _growth(background, redshift))
            warnings += _grown_warnings(config, background, table, completed.sigma_8, redshift)
    if today is not own and table.has_amplitude:
        today.source += f", scaled from its own sigma_8 of {own.sigma_8:.4g}"
    today.warnings = (*warnings, *_range_warnings(config, table, completed))
    return today
