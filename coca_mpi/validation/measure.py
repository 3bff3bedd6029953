"""Everything that is measured on one test seed."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from coca_mpi.analysis.accuracy import FourierFields, highest_k
from coca_mpi.analysis.bispectrum import Bispectrum, opening, squeezed
from coca_mpi.analysis.power import Spectra
from coca_mpi.cosmology.units import HUBBLE, km_per_s
from coca_mpi.dynamics.frames import TimeBasis, lpt_momentum
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.model import Model
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.linear_theory import linear_modes
from coca_mpi.simulation.report import gauge_estimate
from coca_mpi.simulation.setup import Setup
from coca_mpi.simulation.universe import Universe
from coca_mpi.validation.experiments import Case

TIMES = tuple(np.round(np.linspace(0.1, 1, 10), 2).tolist())
_EMULATORS = {"COCA last, 0": "frame", "paper net last, 0": "paper"}
_PICTURED = ("COCA, auto", "COCA last, 10", "COCA last, 20")


@dataclass
class Measured:
    """One run against its reference. `bispectra` are ratios of Q: squeezed, then opening."""

    solves: int
    density: Spectra
    gauge: dict[str, Any] | None
    velocity: Spectra | None = None
    bispectra: list[np.ndarray] | None = None


@dataclass
class Seed:
    """`curves` are functions of `TIMES`, and `pictures` are 2-D slices."""

    runs: dict[str, Measured] = field(default_factory=dict)
    curves: dict[str, list[float]] = field(default_factory=dict)
    pictures: dict[str, np.ndarray] = field(default_factory=dict)


def _today_only(model: Model) -> Model:
    """A displacement emulator that is called for a = 1 alone, not for every step."""
    basis = model.basis
    assert basis.displacements is not None
    last = TimeBasis(basis.growth, basis.values[:, -1:], basis.displacements[:, -1:])
    return replace(model, architecture={**model.architecture, "styles": [1.0]}, basis=last)


def _frame_errors(
    seed: Seed, name: str, universe: Universe, setup: Setup, references: list[FourierFields]
) -> None:
    """The residual momentum and a network's prediction of it, as velocities in km/s."""
    frame, background, box = universe.frame(setup), setup.background, setup.config.box
    assert frame is not None and setup.model is not None
    basis = setup.model.basis
    fields = as_float32(frame[: 3 * basis.rank]).reshape(basis.rank, 3, -1)
    scaling, rmse = [], []
    for reference in references:
        a, unit = reference.a, km_per_s(box.cell, reference.a)
        lpt = np.tensordot(lpt_momentum(background, a), universe.lpt.reshape(2, 3, -1), 1)
        target = unit * (reference.particles.p - lpt)
        predicted = unit * np.tensordot(basis.momentum(background, a), fields, 1)
        rmse.append(float(np.sqrt(np.mean((predicted - target) ** 2))))
        scaling.append(
            float(target.std() / (HUBBLE * background.growth(a) * background.expansion(a)))
        )
    seed.curves |= {"scaling": scaling, f"rmse {name}": rmse}
    for label, values in (("target", target), (f"predicted {name}", predicted)):
        seed.pictures[label] = values.reshape(3, *[box.particles] * 3)[..., 0].astype(np.float32)
    fft = references[0].fft
    seed.pictures["input"] = fft.backward(linear_modes(fft, setup.config, setup.spectrum))[..., 0]


def measure(team: Team, case: Case, number: int) -> Seed:
    """Collective over `team`, which is one rank unless the case is shared."""
    base, seed = case.config.changed("initial", seed=number), Seed()
    universe = Universe(team, base)
    emulated = any(run.label in _EMULATORS for run in case.runs)
    references = universe.reference(
        [a for a in TIMES if a > base.initial.a_start] if emulated else [case.a]
    )
    reference, k_max = references[-1], highest_k(base.box)
    shapes = (squeezed(k_max), opening(0.1, k_max)) if case.detailed else ()
    estimators = [Bispectrum(reference.fft, base.box.size, triangles) for triangles in shapes]
    expected = [estimator.reduced(reference.delta) for estimator in estimators]
    if case.detailed:
        seed.pictures["reference"] = reference.density.slice(1)

    for run in case.runs:
        model = (
            _today_only(find_model("displacement")) if run.family == "displacement net" else None
        )
        evolved = universe.evolve(run.config(base), [case.a], model)
        (fields,) = evolved.fields
        reading = gauge_estimate(evolved.setup, evolved.indicators)
        measured = seed.runs[run.label] = Measured(
            evolved.solves, fields.against(reference), reading
        )
        if case.detailed and run.detailed:
            measured.velocity = None if model else fields.against(reference, "theta")
            measured.bispectra = [
                estimator.reduced(fields.delta) / q
                for estimator, q in zip(estimators, expected, strict=True)
            ]
        if case.detailed and run.label in _PICTURED:
            seed.pictures[run.label] = fields.density.slice(1)
        if run.label in _EMULATORS:
            _frame_errors(seed, _EMULATORS[run.label], universe, evolved.setup, references)
    return seed
