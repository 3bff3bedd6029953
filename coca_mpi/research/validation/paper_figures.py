"""What the paper's figures need of a seed, besides spectra of its density."""

from dataclasses import replace

import numpy as np

from coca_mpi.analysis.accuracy import highest_k
from coca_mpi.analysis.bispectrum import Bispectrum, opening, squeezed
from coca_mpi.assembly.setup import Setup
from coca_mpi.cosmology.units import HUBBLE, km_per_s
from coca_mpi.dynamics.filtered_fields import lpt_weights
from coca_mpi.dynamics.frames import TimeBasis
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.model import Model
from coca_mpi.initial.linear_theory import linear_modes
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.validation.measure import Case, Seed, outcomes
from coca_mpi.research.validation.paper_cases import PLAIN
from coca_mpi.research.validation.trials import Universe

TIMES = tuple(np.round(np.linspace(0.1, 1, 10), 2).tolist())
_EMULATORS = {"COCA last, 0": "frame", "paper net last, 0": "paper"}
_PICTURED = ("COCA, auto", "COCA last, 10", "COCA last, 20")


def _today_only(model: Model) -> Model:
    """A displacement emulator that is called for a = 1 alone, not for every step."""
    basis = model.basis
    assert basis.displacements is not None
    last = TimeBasis(basis.growth, basis.values[:, -1:], basis.displacements[:, -1:])
    return replace(model, architecture={**model.architecture, "styles": [1.0]}, basis=last)


def _frame_errors(seed: Seed, name: str, universe: Universe, setup: Setup) -> None:
    """The residual momentum and a network's prediction of it, as velocities in km/s."""
    frame = universe.frame(setup)
    background = setup.background
    box = setup.config.box
    assert setup.model is not None
    basis = setup.model.basis
    fields = as_float32(frame.network[: 3 * basis.rank]).reshape(basis.rank, 3, -1)
    scaling = []
    rmse = []
    for reference in universe.references.values():
        a, unit = reference.a, km_per_s(box.cell, reference.a)
        _, weights = lpt_weights(background, setup.filtered_fields, a)
        lpt = np.tensordot(weights, frame.lpt.reshape(len(weights), 3, -1), 1)
        target = unit * (reference.particles.p - lpt)
        predicted = unit * np.tensordot(basis.momentum(background, a), fields, 1)
        rmse.append(float(np.sqrt(np.mean((predicted - target) ** 2))))
        scaling.append(
            float(target.std() / (HUBBLE * background.growth(a) * background.expansion(a)))
        )
    seed.curves |= {"scaling": scaling, f"rmse {name}": rmse}
    for label, values in (("target", target), (f"predicted {name}", predicted)):
        seed.pictures[label] = values.reshape(3, *[box.particles] * 3)[..., 0].astype(np.float32)
    fft = reference.fft
    seed.pictures["input"] = fft.backward(linear_modes(fft, setup.config, setup.spectrum))[..., 0]


def measure(comm: Communicator, case: Case) -> Seed:
    """Collective."""
    base = case.config
    seed = Seed()
    times = case.config.output_times
    throughout = [a for a in TIMES if a > base.initial.a_start]
    universe = Universe(comm, base, throughout if _EMULATORS.keys() & case.runs else times)
    reference = universe.references[times[0]]
    k_max = highest_k(base.box)
    shapes = (squeezed(k_max), opening(0.1, k_max)) if case.detailed else ()
    estimators = [Bispectrum(reference.fft, base.box.size, triangles) for triangles in shapes]
    expected = [estimator.reduced(reference.delta) for estimator in estimators]
    if case.detailed:
        seed.pictures["reference"] = reference.density.slice(1)
    for label, config in case.runs.items():
        displaced = config.emulator.model == "displacement"
        model = _today_only(find_model("displacement")) if displaced else None
        trial = universe.run(config, times, model)
        (fields,) = trial.fields
        (outcome,) = seed.runs.setdefault(label, outcomes(trial, False))
        if case.detailed and label.partition(",")[0] not in PLAIN:
            outcome.velocity = None if displaced else trial.spectra("theta")[0]
            pairs = zip(estimators, expected, strict=True)
            outcome.bispectra = [estimator.reduced(fields.delta) / q for estimator, q in pairs]
        if case.detailed and label in _PICTURED:
            seed.pictures[label] = fields.density.slice(1)
        if label in _EMULATORS:
            _frame_errors(seed, _EMULATORS[label], universe, trial.setup)
    return seed
