"""The comparisons of the COCA paper: which runs, in which universes, and what is measured."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from coca_mpi.analysis.accuracy import highest_k
from coca_mpi.analysis.bispectrum import Bispectrum, opening, squeezed
from coca_mpi.assembly.setup import Setup
from coca_mpi.config.schema import Config, with_method
from coca_mpi.cosmology.units import HUBBLE, km_per_s
from coca_mpi.dynamics.filtered_fields import lpt_weights
from coca_mpi.dynamics.frames import TimeBasis
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.model import Model
from coca_mpi.initial.linear_theory import linear_modes
from coca_mpi.kernels.bfloat import as_float32
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.validation.measure import outcomes
from coca_mpi.research.validation.suite import Case, SeedResults
from coca_mpi.research.validation.trials import Universe

RARE = "rare clusters"
CURVE_TIMES = tuple(np.round(np.linspace(0.1, 1, 10), 2).tolist())  # scale factors
_MISSPECIFIED = {"omega_b": 0.03, "omega_m": 0.35, "h": 0.7, "n_s": 0.99, "sigma_8": 0.9}

# A run's label is "family, number". These families have a method and a spacing of steps, and
# their number counts the steps.
PLAIN_FAMILIES = {
    "COLA even": ("cola", "a"),
    "COLA standard": ("cola", "a"),
    "FastPM": ("fastpm", "a"),
    "BullFrog": ("bullfrog", "growth"),
}
# These have a method, a placement of forces and perhaps a model. Their number is the paper's n_f.
_FRAME_FAMILIES = {
    "COCA": ("coca", "spread", None),
    "COCA last": ("coca", "last", None),
    "COLA last": ("cola", "last", None),
    "paper net last": ("coca", "last", "paper"),
    "displacement net": ("coca", "last", "displacement"),
}
_BASE_RUNS = {
    "COCA": ("auto", 3, 4, 5, 6, 8),
    "COCA last": (0, 2, 4, 6, 8, 10, 20),
    "COLA last": (0, 4, 8, 12, 20),
    "displacement net": (0,),
    "COLA even": (3, 5, 7, 9, 11, 15, 19),
    "COLA standard": (4, 5, 6, 7, 8, 11, 15),
    "FastPM": (4, 6, 8, 12, 16, 20),
    "BullFrog": (4, 6, 8, 12, 16, 20),
}
_MISSPECIFIED_RUNS = {
    "COCA": ("auto",),
    "COCA last": (0, 4, 8),
    "COLA last": (8,),
    "displacement net": (0,),
}
_NETWORK_RUNS = {"COCA last, 0": "frame", "paper net last, 0": "paper"}  # whose frames are judged
_PICTURED_RUNS = ("COCA, auto", "COCA last, 10", "COCA last, 20")


def _run_config(base: Config, family: str, number: int | str) -> Config:
    if family in PLAIN_FAMILIES:
        method, spacing = PLAIN_FAMILIES[family]
        config = with_method(base, method, int(number), spacing=spacing)
        if family == "COLA standard":
            return config.changed("time", discretisation="standard")
        return config
    method, placement, model = _FRAME_FAMILIES[family]
    config = with_method(base, method, base.time.steps, number, placement)
    return config.changed("emulator", model=model or base.emulator.model)


def paper_runs(base: Config, families: Mapping[str, Sequence[int | str]]) -> dict[str, Config]:
    """Return each family's runs by label, except those whose number exceeds `time.steps`."""
    return {
        f"{family}, {number}": _run_config(base, family, number)
        for family, numbers in families.items()
        for number in numbers
        if isinstance(number, str) or number <= base.time.steps
    }


def _default_case(name: str, config: Config, seeds: int, large: bool = False) -> Case:
    return Case(name, config, paper_runs(config, {"COCA": ["auto"]}), seeds, large)


def cases(given: Config, seeds: int, paper_seeds: int, large_seeds: int) -> list[Case]:
    """List the cases. The paper's network and the large box are slow, so have their own seeds."""
    side = given.box.particles
    base = given.changed("output", redshifts=(0.0,))
    wrong = base.changed("cosmology", **_MISSPECIFIED)
    paper_net_runs = paper_runs(base, {"paper net last": (0, 4, 8, 10)})
    listed = [
        Case("base", base, paper_runs(base, _BASE_RUNS), seeds, detailed=True),
        Case("paper net", base, paper_net_runs, paper_seeds, detailed=True),
        Case("misspecified", wrong, paper_runs(wrong, _MISSPECIFIED_RUNS), seeds, detailed=True),
        _default_case("omega_m = 0.2", base.changed("cosmology", omega_m=0.2), seeds),
        _default_case("omega_m = 0.4", base.changed("cosmology", omega_m=0.4), seeds),
        _default_case("cells of 1 Mpc/h", base.changed("box", size=1.0 * side), seeds),
        _default_case("cells of 4 Mpc/h", base.changed("box", size=4.0 * side), seeds),
        _default_case("mesh twice as fine", base.changed("box", mesh=2 * side), seeds),
        Case(RARE, base, paper_runs(base, {"COCA": ("auto", 3, 4)}), seeds, rarity=20),
    ]
    earlier = {f"z = {z:g}": z for z in given.output.redshifts if z}  # the rest are at z = 0
    for name, z in (earlier or {"z = 1": 1.0}).items():
        listed.append(_default_case(name, base.changed("output", redshifts=(z,)), seeds))
    large = base.resized(4 * side)
    name = f"{4 * side}^3 in {large.box.size:g} Mpc/h"
    listed.append(_default_case(name, large, large_seeds, large=True))
    return listed


def _today_only(model: Model) -> Model:
    """Return a displacement emulator that is called for a = 1 alone, not for every step."""
    basis = model.basis
    assert basis.displacements is not None
    last = TimeBasis(basis.growth, basis.values[:, -1:], basis.displacements[:, -1:])
    return replace(model, architecture={**model.architecture, "styles": [1.0]}, basis=last)


def _add_frame_errors(results: SeedResults, name: str, universe: Universe, setup: Setup) -> None:
    """Compare the residual momentum with a network's prediction of it, as velocities in km/s.

    The curves have a point at each of the reference's times, and the pictures show the last.
    """
    assert setup.model is not None
    basis = setup.model.basis
    background = setup.background
    box = setup.config.box
    frame = universe.frame(setup)
    fields = as_float32(frame.network[: 3 * basis.rank]).reshape(basis.rank, 3, -1)
    scaling = []
    rmse = []
    for reference in universe.references.values():
        a = reference.a
        unit = km_per_s(box.cell, a)
        _, weights = lpt_weights(background, setup.filtered_fields, a)
        lpt = np.tensordot(weights, frame.lpt.reshape(len(weights), 3, -1), 1)
        target = unit * (reference.particles.p - lpt)
        predicted = unit * np.tensordot(basis.momentum(background, a), fields, 1)
        rmse.append(float(np.sqrt(np.mean((predicted - target) ** 2))))
        linear_rate = HUBBLE * background.growth(a) * background.expansion(a)
        scaling.append(float(target.std() / linear_rate))
    results.curves |= {"scaling": scaling, f"rmse {name}": rmse}
    for label, velocities in (("target", target), (f"predicted {name}", predicted)):
        on_lattice = velocities.reshape(3, box.particles, box.particles, -1)
        results.pictures[label] = on_lattice[..., 0].astype(np.float32)
    fft = reference.fft
    linear_density = fft.backward(linear_modes(fft, setup.config, setup.spectrum))
    results.pictures["input"] = linear_density[..., 0]


def measure(comm: Communicator, case: Case) -> SeedResults:
    """Judge each of the case's runs, for the seed of its config. Collective."""
    base = case.config
    times = base.output_times
    reference_times = times
    if _NETWORK_RUNS.keys() & case.runs:
        reference_times = [a for a in CURVE_TIMES if a > base.initial.a_start]
    universe = Universe(comm, base, reference_times)
    reference = universe.references[times[0]]
    results = SeedResults()
    bispectra = []  # each estimator, with the reference's reduced bispectrum
    if case.detailed:
        k_max = highest_k(base.box)
        for triangles in (squeezed(k_max), opening(0.1, k_max)):
            estimator = Bispectrum(reference.fft, base.box.size, triangles)
            bispectra.append((estimator, estimator.reduced(reference.delta)))
        results.pictures["reference"] = reference.density.slice(1)
    for label, config in case.runs.items():
        has_velocities = config.emulator.model != "displacement"
        model = None if has_velocities else _today_only(find_model("displacement"))
        trial = universe.run(config, times, model)
        (fields,) = trial.fields
        (outcome,) = outcomes(trial)
        results.runs[label] = [outcome]
        if case.detailed and label.partition(",")[0] in _FRAME_FAMILIES:
            if has_velocities:
                (outcome.velocity,) = trial.spectra("theta")
            outcome.bispectra = [estimator.reduced(fields.delta) / q for estimator, q in bispectra]
        if case.detailed and label in _PICTURED_RUNS:
            results.pictures[label] = fields.density.slice(1)
        if label in _NETWORK_RUNS:
            _add_frame_errors(results, _NETWORK_RUNS[label], universe, trial.setup)
    return results
