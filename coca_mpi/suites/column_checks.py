"""Checks of a suite's table that need its runs' configs: idle columns, and A_s against σ8."""

import math
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from coca_mpi.checks.keys import default_of, idle_keys, replaced_by_file
from coca_mpi.config.reader import kinds_of
from coca_mpi.config.schema import Config, Cosmology
from coca_mpi.cosmology.boltzmann import camb_theory
from coca_mpi.errors import InputError
from coca_mpi.suites.suite import Suite

_FILES = ("initial.power_spectrum", "initial.field")
# Relative differences in σ8: warned of, and refused. Neutrinos of 0.06 eV lower it by 1.5%.
_SUSPICIOUS = 0.01
_CONTRADICTION = 0.05
_K_MAX = 3.0  # h/Mpc; enough for σ8


def _why_idle(config: Config, key: str, unusual: object) -> str | None:
    """Say why a key has no effect, if it has none.

    `idle_keys` passes over defaults, so it is asked about an `unusual` value.
    """
    warnings = idle_keys(config.with_values({key: unusual}))
    reasons = (each.partition("since ")[2] for each in warnings if each.startswith(f"{key} "))
    return next(reasons, None)


def refuse_idle_columns(suite: Suite) -> None:
    """Refuse columns that vary but have no effect: a network would learn meaningless labels."""
    assert suite.table is not None
    columns = dict(zip(suite.table.keys, zip(*suite.table.rows, strict=True), strict=True))
    files = list(zip(*(columns[key] for key in _FILES if key in columns), strict=True))
    idle: dict[str, list[str]] = {}
    for key, texts in columns.items():
        if key == "initial.seed" or len(set(texts)) == 1:  # seeds are checked with --seeds
            continue
        values = (suite.row_config(row).value(key) for row in range(len(texts)))
        first = next(values)
        second = next((value for value in values if value != first), first)
        if second == first:
            continue
        unusual = second if first == default_of(key) else first
        # Each file may have been made for its own row's parameters.
        names_files = files and len(set(zip(files, texts, strict=True))) == len(set(files))
        for row in range(len(texts)):
            config = suite.row_config(row)
            with suite.naming(row):
                reason = _why_idle(config, key, unusual)
                if not reason and not names_files:
                    reason = replaced_by_file(config, key)
            if not reason:
                break
        else:
            idle.setdefault(str(reason), []).append(key)
    if idle:
        causes = "; ".join(f"{', '.join(keys)}, since {why}" for why, keys in idle.items())
        raise InputError(
            f"{suite.table.path} has columns that vary but have no effect: {causes}. Remove them, "
            "or leave them out as `skip` in --columns"
        )


def _rough_sigma_8(c: Cosmology) -> float:
    """Estimate σ8 up to a factor, by Hu and Jain's (2004) scalings and a power law for growth."""
    shape = (c.omega_m * c.h**2) ** 0.563 * c.h**0.693 * (3.123 * c.h) ** (c.n_s / 2)
    growth = c.omega_m ** (0.23 / max(0.3, -c.w0 - c.wa / 3) ** 1.5)
    return math.sqrt(c.a_s or 0) * shape * growth / max(c.omega_b * c.h**2, 1e-3) ** (1 / 3)


def compare_amplitudes(suite: Suite) -> None:
    """Add to the table's notes how its A_s agrees with its σ8.

    CAMB takes a second, so it gets the two rows in which a rough formula sees most difference.
    """
    table = suite.table
    assert table is not None
    if not find_spec("camb"):
        table.warnings.append("sigma_8 sets the amplitude, and A_s cannot be checked without CAMB")
        return
    stated = []
    by_a_s = []
    for row, text in enumerate(table.unused_a_s):
        c = suite.row_config(row).cosmology
        kind = kinds_of(Config)["cosmology.a_s"]
        try:
            by_a_s.append(replace(c, sigma_8=None, a_s=kind.convert(text, Path())))
        except ValueError:
            raise InputError(f"{table.place(row)}: A_s must be {kind.expected}") from None
        stated.append(c.sigma_8 or 0.0)
    ratios = [_rough_sigma_8(c) / sigma_8 for c, sigma_8 in zip(by_a_s, stated, strict=True)]
    found = {}
    for row in sorted({ratios.index(min(ratios)), ratios.index(max(ratios))}):
        with suite.naming(row):
            found[row] = camb_theory(by_a_s[row], _K_MAX)[0].sigma_8
    gap, row = max((abs(sigma_8 / stated[row] - 1), row) for row, sigma_8 in found.items())
    clash = (
        f"sigma_8 is {stated[row]:.4g}, but A_s gives {found[row]:.4g}. Check what the table "
        "leaves to the config, such as cosmology.m_nu"
    )
    if gap > _CONTRADICTION:
        raise InputError(f"{table.place(row)}: {clash}. --columns can leave one out as `skip`")
    if gap > _SUSPICIOUS:
        table.warnings.append(f"in row {row + 1}, {clash}")
    table.notes.append(
        f"sigma_8 is used, and A_s is checked against it: they differ by {gap:.2%} in row {row + 1}"
    )
