"""The shipped models: which one suits a run, and how a run differs from its training."""

import math
from pathlib import Path

from coca_mpi.config.schema import Config, Time
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.emulator.cosmology_seen import unseen_cosmology
from coca_mpi.emulator.model import Model
from coca_mpi.emulator.model_file import load_model
from coca_mpi.errors import InputError

_FOLDER = Path(__file__).parent / "models"
_FEWEST_FORCES_FOR_FAST = 3
_TRAINED_STEPPING = {"spacing": "a", "discretisation": "modified"}
_PREDECESSORS = {"fast-2": ("fast",), "fine-mesh-2": ("fine-mesh",), "frame-2": ("frame",)}
_PREDECESSORS["n-body-2"] = ("n-body",)


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.safetensors"))}


def _automatic(config: Config) -> str:
    if config.gravity.short_range:
        return "n-body-2"
    if config.box.mesh > math.sqrt(2) * config.box.particles:
        return "fine-mesh-2"
    forces = config.time.forces
    few = forces != "auto" and forces < min(_FEWEST_FORCES_FOR_FAST, config.time.steps)
    # The fast model counts on forces throughout the run; the other's frame holds by itself.
    return "frame-2" if few or config.time.placement == "last" else "fast-2"


def was_automatic(name: str, config: Config) -> bool:
    """Whether an earlier release picked the model `name` for this config's "auto"."""
    return config.emulator.model == "auto" and name in _PREDECESSORS.get(_automatic(config), ())


def find_model(name_or_path: str) -> Model:
    shipped = shipped_models()
    if name_or_path in shipped:
        return load_model(shipped[name_or_path])
    if not Path(name_or_path).is_absolute():
        raise InputError(
            f"emulator.model: {name_or_path!r} is neither a file nor a shipped model "
            f"({', '.join(shipped)})"
        )
    return load_model(Path(name_or_path))


def model_for(config: Config) -> Model:
    wanted = config.emulator.model
    return find_model(_automatic(config) if wanted == "auto" else wanted)


def _other_stepping(model: Model, time: Time) -> list[str]:
    """Training always steps in the same way, so another model is no remedy."""
    return [
        f"time.{key} is {getattr(time, key)!r}, but the model {model.name!r} was trained for "
        f"{trained!r}. P(k) may be a few percent off, unseen by the error gauge: set time.{key} = "
        f'"{trained}"'
        for key, trained in _TRAINED_STEPPING.items()
        if getattr(time, key) != trained and time.forces > 0
    ]


def _overridden(model: Model, config: Config) -> list[str]:
    """Training with pair forces takes neither setting, so another model is no remedy."""
    return [
        f"{cause}. The run may be less accurate: set {remedy}"
        for cause, remedy, applies in (
            (
                f"gravity.softening is set, but the model {model.name!r} chooses its own",
                'gravity.softening = "auto"',
                config.gravity.softening != "auto",
            ),
            (
                f'time.placement is "last", but the model {model.name!r} spreads its forces',
                'time.placement = "spread"',
                config.time.placement == "last",
            ),
        )
        if applies and model.orbits
    ]


def _remedy(model: Model) -> str:
    train = "make a model with `coca-mpi train`"
    if model.basis.displacements is not None:  # it takes no forces
        return train
    if model.smooth_tuning:
        return f"raise time.forces, or {train}"
    return f'raise time.forces (time.forces = "all" does not rely on the model), or {train}'


def departures(model: Model, config: Config, spectrum: LinearSpectrum) -> list[str]:
    """One warning for each way in which a run lies outside what the model was trained for."""
    domain = model.domain
    box = config.box
    gravity = config.gravity
    mesh_factor = box.mesh / box.particles
    found = [
        f"{label} is {value:.4g}, but the model {model.name!r} was trained for {low:g} to {high:g}"
        for label, value, (low, high) in (
            ("the cell size in Mpc/h (box.size / box.particles)", box.cell, domain.cell),
            ("cosmology.omega_m", config.cosmology.omega_m, domain.omega_m),
            ("cosmology.sigma_8", spectrum.matter_sigma_8, domain.sigma_8),
        )
        if not 0.995 * low <= value <= 1.005 * high
    ]
    found += [
        f"{label} is {value!r}, but the model {model.name!r} was trained for {trained!r}"
        for label, value, trained in (
            ("the mesh factor (box.mesh / box.particles)", mesh_factor, domain.mesh_factor),
            ("gravity.short_range", gravity.short_range, domain.short_range),
            ("gravity.kernel", gravity.kernel, domain.kernel),
            ("gravity.mesh_offset", gravity.mesh_offset, domain.mesh_offset),
            ("initial.a_start", config.initial.a_start, domain.a_start),
        )
        if value != trained
    ]
    found += unseen_cosmology(model, config.cosmology, spectrum)
    warnings = [f"{cause}. The run may be less accurate: {_remedy(model)}" for cause in found]
    return warnings + _overridden(model, config) + _other_stepping(model, config.time)
