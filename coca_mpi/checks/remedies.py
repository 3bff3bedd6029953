"""Changes of config that make a run fit. Each is advised only once it has been tried."""

import json
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.physics import check_physics
from coca_mpi.config.schema import Config, checked
from coca_mpi.config.syntax import JsonDict
from coca_mpi.errors import InputError
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.scola.mode import SMALLEST_TILE
from coca_mpi.output.snapshots import power_mesh

Change = JsonDict  # new values by "section.key"; None removes the key
_FAST_FFT_SIDES = sorted(
    {2**a * 3**b * 5**c for a in range(1, 15) for b in range(3) for c in range(3)} - {2, 4, 6}
)


def _changed(setup: Setup, change: Change) -> Setup | None:
    """Return the setup with a changed config, or None if that config would be refused."""
    config = setup.config.with_values(change)
    try:
        other = replace(setup, config=checked(config))
        check_physics(other)
    except InputError:
        return None
    return other


def can_use_scola(setup: Setup) -> bool:
    """Return whether a run of the whole box could be run in sCOLA's tiles instead."""
    return not mode_of(setup.config).tiles and _changed(setup, {"tiling.mode": "scola"}) is not None


def _halves(size: int, least: int) -> list[int]:
    """Return size // 2, size // 4 and so on, down to `least`."""
    return [size >> n for n in range(1, size.bit_length()) if size >> n >= least]


def _coarser_outputs(config: Config) -> Iterator[list[Change]]:
    if config.lightcone.nside != "auto":
        yield [{"lightcone.nside": nside} for nside in _halves(config.lightcone.nside, 1)]
    yield [{"output.density_grid": n} for n in _halves(config.output.density_grid or 0, 2)]


def changes_to_save_memory(config: Config, per_rank: float) -> Iterator[list[Change]]:
    """Yield a list for each kind of change, mildest first, for ranks of `per_rank` bytes."""
    quarter_gb = per_rank / 4 / 2**30
    budget = max(round(min(config.tiling.memory_gb, quarter_gb), 2), 0.01)
    yield [
        {"tiling.mode": "scola", "tiling.tile": tile, "tiling.memory_gb": budget}
        for tile in (512, 256, 128, 64, round(SMALLEST_TILE))
    ]
    yield from _coarser_outputs(config)
    if config.output.power_mesh != "auto":
        yield [{"output.power_mesh": side} for side in _halves(power_mesh(config), 2)]


def changes_to_save_disk(config: Config) -> Iterator[list[Change]]:
    """Yield a list for each kind of change, mildest first."""
    output = config.output
    cone = config.lightcone
    shares = [share for share in (0.1, 0.01, 0.001) if share <= (output.subsample or 1)]
    yield [{"output.particles": False, "output.subsample": share} for share in shares]
    yield [{"output.redshifts": output.redshifts[-n:]} for n in _halves(len(output.redshifts), 1)]
    yield [{"output.pictures": False}]
    yield [{"checkpoint.every": None}]
    if cone.z_max is not None:
        yield [{"lightcone.particles": False}]
        depths = (cone.z_min + (cone.z_max - cone.z_min) * 0.8**n for n in range(1, 16))
        yield [{"lightcone.z_max": float(f"{z:.2g}")} for z in depths if z >= 1e-4]
    yield from _coarser_outputs(config)


def _worded(change: Change) -> str:
    first, *others = (
        f"no {name}" if value is None else f"{name} = {json.dumps(value)}"
        for name, value in change.items()
    )
    return f"{first} with {' and '.join(others)}" if others else first


def remedies(
    setup: Setup, kinds: Iterable[list[Change]], fits: Callable[[Setup], bool]
) -> list[str]:
    """Word the mildest change of each kind that `fits`, and the largest lattice that does."""

    def works(change: Change) -> bool:
        other = _changed(setup, change)
        return other is not None and fits(other)

    found = [next(filter(works, changes), None) for changes in kinds]
    box = setup.config.box
    initial = setup.config.initial
    if not (initial.field or initial.white_noise):  # a file fixes the lattice
        lattices = [
            {"box.particles": side, "box.mesh": round(side * box.mesh / box.particles)}
            for side in reversed(_FAST_FFT_SIDES)
            if side < box.particles
        ]
        first_that_fits = bisect_left(lattices, True, key=works)
        if first_that_fits < len(lattices):
            found.append(lattices[first_that_fits])
    return [_worded(change) for change in found if change]
