"""Warns of config keys that have no effect in this run, or that lose accuracy."""

from collections.abc import Iterator
from dataclasses import fields

from coca_mpi.config.schema import DEFAULT_STEPS, Config
from coca_mpi.config.tracers import GalaxyOptions, section_of
from coca_mpi.initial.linear_theory import needs_camb
from coca_mpi.io.tables import read_table
from coca_mpi.modes.choice import mode_of

_EARLY_START = 0.04  # before this, a mesh as coarse as the lattice loses a few per cent more power
_DEFAULTS = Config()


def _all_keys(section: str, but: str = "") -> str:
    return " ".join(each.name for each in fields(getattr(_DEFAULTS, section)) if each.name != but)


def forces_set_the_steps(config: Config) -> bool:
    """Return whether the run's steps follow from time.forces, whatever time.steps says.

    The automatic models keep the steps that they were fitted on; see `Model.spread`.
    """
    time = config.time
    if time.placement == "last" or config.lightcone.z_max is not None:
        return False
    if time.method != "coca":
        return time.method in ("fastpm", "bullfrog") and time.forces < time.steps
    if config.emulator.model != "auto":
        return False
    if time.forces == "auto":
        return time.steps > DEFAULT_STEPS
    if not 0 < time.forces < time.steps:
        return False
    return time.forces < DEFAULT_STEPS or config.gravity.short_range


def _unused_keys(config: Config) -> Iterator[tuple[str, str, str]]:
    """Yield a section, its keys that this run does not use, with spaces between, and why."""
    initial = config.initial
    time = config.time
    cone = config.lightcone
    output = config.output
    if not initial.uses_table:
        keys = "table_layout table_column table_units table_redshift extrapolate"
        yield "initial", keys, "initial.power_spectrum is not a table"
    elif config.cosmology.sigma_8 is not None:
        yield "initial", "table_redshift", "cosmology.sigma_8 sets the amplitude"
    if not initial.field:
        yield "initial", "field_scale_factor", "there is no initial.field"
    if initial.field or initial.white_noise:
        yield "initial", "seed generator seed_step", "the phases come from a file"
    if not config.cosmology.radiation and not needs_camb(config):
        yield "cosmology", "n_eff", "cosmology.radiation is false"
    if time.method != "coca":
        yield "emulator", _all_keys("emulator"), f'time.method is "{time.method}"'
    if time.method in ("fastpm", "bullfrog") and time.discretisation == "modified":
        yield "time", "discretisation", f'time.method is "{time.method}"'
    if time.forces == time.steps and time.method != "coca":
        yield "time", "placement", "every step has a force"
    if time.steps != DEFAULT_STEPS and forces_set_the_steps(config):
        yield "time", "steps", "the run takes its steps from time.forces"
    if time.forces == 0 and time.method != "coca":
        yield "time", "placement", "time.forces is 0"
        yield "gravity", _all_keys("gravity"), "time.forces is 0"
        default_factor = 2 if config.gravity.short_range else 1
        if config.box.mesh != default_factor * config.box.particles:
            yield "box", "mesh", "time.forces is 0"
    elif time.forces == 0:  # COCA still picks its model by the mesh and the pair forces
        yield "gravity", _all_keys("gravity", but="short_range"), "time.forces is 0"
    elif not config.gravity.short_range:
        yield "gravity", "softening", "gravity.short_range is false"
    yield mode_of(config).unused_keys
    if cone.z_max is None:
        yield "lightcone", _all_keys("lightcone"), "lightcone.z_max is not set"
    else:
        if config.survey.footprint:
            yield "lightcone", "direction half_angle", "survey.footprint sets the part of the sky"
        elif cone.half_angle == 180:
            yield "lightcone", "direction", "lightcone.half_angle is 180, the full sky"
        if not cone.shells:
            yield "lightcone", "nside", "lightcone.shells is 0"
    if not config.survey:
        for name in config.all_tracers:
            yield section_of(name), "redshift_error fkp_power", "there is no survey"
    elif all(each.n_of_z for each in config.all_tracers.values()):
        yield "survey", "n_of_z", "the galaxies have an n_of_z of their own"
    if not config.lensing.sources:
        yield "lensing", "beyond", "lensing.sources is empty"
    if not (config.haloes.find or (cone.haloes and cone.z_max is not None)):
        yield "haloes", _all_keys("haloes"), "haloes.find is false"
    elif not config.haloes.find:
        yield "haloes", "sample_mass sample_density", "only boxes have multipoles"
    elif cone.z_max is not None and not output.redshifts:
        yield "haloes", "find", "output.redshifts is empty; lightcone.haloes is for the cone"
    if not output.redshifts:
        # Not `pictures`, which a suite turns off by itself.
        keys = "particles subsample density_grid power_mesh interlace redshift_space"
        yield "output", keys, "output.redshifts is empty"
    writes_snapshots = output.redshifts and (output.particles or output.subsample)
    if not writes_snapshots and not (cone.z_max and cone.share):
        yield "output", "files", "no particles are written"


def default_of(key: str) -> object:
    """Return the value that a "section.key" has if it is not given."""
    if key.startswith(("galaxies.", "tracers.")):
        return getattr(GalaxyOptions().completed(), key.rpartition(".")[2])
    return _DEFAULTS.value(key)


def idle_keys(config: Config) -> list[str]:
    """Return a warning for each key that is not at its default, and yet changes nothing."""
    return [
        f"{section}.{key} has no effect, since {reason}"
        for section, keys, reason in _unused_keys(config)
        for key in keys.split()
        if config.value(f"{section}.{key}") != default_of(f"{section}.{key}")
    ]


def early_start(config: Config) -> list[str]:
    """Return a warning if a coarse mesh gives the forces from an early a_start."""
    box = config.box
    time = config.time
    a_start = config.initial.a_start
    early_forces = time.forces == time.steps or (time.forces != 0 and time.placement == "spread")
    if a_start >= _EARLY_START or box.mesh >= 2 * box.particles or not early_forces:
        return []
    earliest = max([*config.output.redshifts, config.lightcone.z_max or 0])
    later = "initial.a_start = 0.05, or " if earliest <= 1 / 0.05 - 1 else ""
    return [
        f"initial.a_start = {a_start:g} loses small-scale power: a mesh of {box.mesh} is too weak "
        "near the lattice spacing, and an early start lets it act for longer. Use "
        f"{later}box.mesh = {2 * box.particles}"
    ]


def ringing_kernel(config: Config) -> list[str]:
    """Return a warning if the spectral kernel would feel the lattice.

    It does if a harmonic of the lattice lies at the mesh's Nyquist frequency, where i k jumps.
    """
    box = config.box
    resonant = box.mesh % (2 * box.particles) == 0
    if config.gravity.kernel != "spectral" or not resonant or config.time.forces == 0:
        return []
    return [
        f'gravity.kernel = "spectral" feels the lattice on a mesh of {box.mesh}, and can leave the '
        'longest waves over 10% off in power. Use gravity.kernel = "finite-difference"'
    ]


def replaced_by_file(config: Config, key: str) -> str | None:
    """Return why a cosmological parameter has no effect, if a file gives the linear spectrum."""
    cosmology = config.cosmology
    initial = config.initial
    name = key.removeprefix("cosmology.")
    if name not in ("n_s", "omega_b", "h", "sigma_8", "a_s"):
        return None
    if (cosmology.m_nu and name in ("omega_b", "h")) or (cosmology.radiation and name == "h"):
        return None
    if initial.field:
        return "initial.field is used as it is"
    if not initial.uses_table or initial.f_nl or name in ("sigma_8", "a_s"):
        return None
    if name == "h" and initial.table_units == "1/mpc":
        return None
    if name == "n_s" and not read_table(initial, cosmology).has_amplitude:  # a transfer function
        return None
    return 'initial.power_spectrum is a table, where "camb" would follow them'
