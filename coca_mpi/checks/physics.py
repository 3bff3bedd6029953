"""Refusals and warnings for pair forces and light-cones."""

import math

from coca_mpi.assembly.setup import Setup
from coca_mpi.config import limits
from coca_mpi.config.schema import Config
from coca_mpi.errors import InputError
from coca_mpi.gravity.split import CORE_PER_SOFTENING, PairLaw, softening_for
from coca_mpi.modes.pair_work import mean_pairs_tried
from coca_mpi.sky.inputs import has_healpy

_USUAL_PAIRS = 235  # for each particle and solve, with cells of 2 Mpc/h
_SLOW = 2  # times as many pairs bring a warning
_FINEST_CELL = 0.5  # Mpc/h; down to here, the cost is that of an ordinary run


def rounded_down(value: float, digits: int) -> str:
    """Write an advised upper limit to so many significant digits, without exceeding it."""
    unit = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
    return f"{math.floor(value / unit) * unit:.{digits}g}"


def _check_pair_forces(config: Config, law: PairLaw) -> None:
    box = config.box
    gravity = config.gravity
    if gravity.kernel == "spectral":
        raise InputError(
            'gravity.kernel = "spectral" cannot be used with gravity.short_range, '
            "which has a Green's function of its own: remove gravity.kernel"
        )
    if box.mesh < box.particles:
        raise InputError(
            f"box.mesh = {box.mesh} is too coarse for gravity.short_range: pair forces would reach "
            f"over {law.cutoff:.2g} cells of the lattice. Use box.mesh = {2 * box.particles}"
        )
    largest = min(1, law.cutoff / CORE_PER_SOFTENING)  # in lattice cells
    if law.softening > largest * (1 + 1e-9):
        shown = rounded_down(largest * box.cell, 3)
        raise InputError(
            f"gravity.softening = {gravity.softening:g} Mpc/h is more than pair forces can apply: "
            f'with this lattice and mesh, use at most {shown} Mpc/h, or "auto"'
        )


def _check_cone(setup: Setup) -> None:
    if setup.cone is None:
        return
    boxes_across = 2 * setup.cone.far / setup.cone.size
    if boxes_across**3 > limits.REPLICAS:
        raise InputError(
            f"this light-cone spans more than the limit of {limits.REPLICAS} copies of the box: "
            "lower lightcone.z_max or raise box.size"
        )
    cone = setup.config.lightcone
    if cone.nside != "auto" and not has_healpy():
        raise InputError("lightcone.nside asks for mass shells, which need `pip install healpy`")
    if cone.shells and cone.share < 1 and not has_healpy():
        raise InputError("mass shells need `pip install healpy`; or set lightcone.shells = 0")


def check_physics(setup: Setup) -> list[str]:
    """Refuse pair forces or a cone that cannot be run, and return warnings about the forces."""
    _check_cone(setup)
    config = setup.config
    box = config.box
    law = setup.pair_law
    if law is None:
        return []
    _check_pair_forces(config, law)
    if not setup.force_solves:
        return []
    warnings = []
    usual = f"box.mesh = {2 * box.particles}"
    if box.mesh % box.particles:
        warnings.append(
            f"box.mesh = {box.mesh} is not a multiple of box.particles, so the mesh beats against "
            f"the lattice and adds noise to the early forces. Use {usual}"
        )
    elif box.mesh == box.particles:
        warnings.append(
            f"with box.mesh = {box.mesh}, pair forces have up to 8 times as many pairs to sum as "
            f"with {usual}, and are no more accurate"
        )
    suited = softening_for(config.time.forces)
    if law.softening < suited / 3:
        warnings.append(
            f"gravity.softening = {config.gravity.softening:g} Mpc/h is small for "
            f"{config.time.forces} forces, whose long steps will fling close pairs out of haloes. "
            f'Raise time.forces, or use gravity.softening = "auto", which is '
            f"{suited * box.cell:.2g} Mpc/h"
        )
    pairs = mean_pairs_tried(setup)
    if box.mesh > box.particles and box.cell < _FINEST_CELL and pairs > _SLOW * _USUAL_PAIRS:
        warnings.append(
            f"pair forces will be slow: with cells of {box.cell:.2g} Mpc/h, a particle has about "
            f"{pairs:.0f} pairs to sum in each solve, against {_USUAL_PAIRS} with cells of 2. "
            "`plan` estimates the time"
        )
    return warnings
