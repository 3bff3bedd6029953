"""The universes in which runs are compared with our converged P³M, and those runs."""

from importlib.util import find_spec
from itertools import product

from coca_mpi.analysis.accuracy import N_BODY_STEPS
from coca_mpi.analysis.mesh_reach import CELLS, FACTORS
from coca_mpi.config.schema import DEFAULT_STEPS, Config, with_method
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.validation.measure import Case, Seed, survey_outcomes
from coca_mpi.research.validation.trials import Universe

BASE = "base"
RARE = "rare clusters"
MORE = "more forces"
# For a config that has no output before today: in the base case, and in those with fewer seeds.
_USUAL_REDSHIFTS = (3, 2, 1.5, 1, 0.7, 0.5, 0.35, 0.15, 0)
_FEW_REDSHIFTS = (2, 1, 0.5, 0)
_CELLS = (0.5, 1.0, 4.0, 8.0)  # Mpc/h
# The corners of the Quijote Latin hypercube (Villaescusa-Navarro et al. 2020). h and n_s both tilt
# the spectrum, so the two corners at which they pull together bracket the other two.
_OMEGA_M = (0.1, 0.5)
_SIGMA_8 = (0.6, 1.0)
_SHAPES = ((0.5, 0.8), (0.9, 1.2))


def _coca(base: Config, *counts: int | str) -> dict[str, Config]:
    steps = {n: DEFAULT_STEPS if isinstance(n, str) else max(n, DEFAULT_STEPS) for n in counts}
    return {f"COCA, {n}": with_method(base, "coca", steps[n], n) for n in counts}


def _mesh_alone(base: Config) -> dict[str, Config]:
    plain = with_method(base, "cola", 20).changed("gravity", short_range=False, softening="auto")
    meshes = {factor: factor * base.box.particles for factor in FACTORS if base.box.cell in CELLS}
    return {f"mesh alone, {n}": plain.changed("box", mesh=mesh) for n, mesh in meshes.items()}


def _cosmologies(base: Config) -> dict[str, Config]:
    found = {f"w0 {w0}": base.changed("cosmology", w0=w0) for w0 in (-1.3, -0.7)}
    if find_spec("camb"):
        found["m_nu 0.4"] = base.changed("cosmology", m_nu=0.4).changed(
            "initial", power_spectrum="camb"
        )
    for omega_m, sigma_8, (h, n_s) in product(_OMEGA_M, _SIGMA_8, _SHAPES):
        config = base.changed("cosmology", omega_m=omega_m, sigma_8=sigma_8, h=h, n_s=n_s)
        found[f"corner: omega_m {omega_m}, sigma_8 {sigma_8}, h {h}, n_s {n_s}"] = config
    return found


def cases(given: Config, seeds: int, large_seeds: int) -> list[Case]:
    own = given.output.redshifts if any(given.output.redshifts) else ()
    side = given.box.particles
    base = given.changed("output", redshifts=own or _USUAL_REDSHIFTS)
    brief = given.changed("output", redshifts=own or _FEW_REDSHIFTS)
    few = max(seeds // 5, 1)
    usual = _coca(base, 8, 12, 20, 40)
    large = brief.resized(4 * side)
    more = _coca(brief, 8, 12, 20, 40, 80, N_BODY_STEPS) | _mesh_alone(brief)
    more[f"FastPM, {N_BODY_STEPS}"] = with_method(brief, "fastpm", N_BODY_STEPS)
    listed = [
        Case(BASE, base, usual, seeds),
        Case(RARE, base, usual, seeds // 3, rarity=10, skipped=seeds),
        Case(MORE, brief, more, few),
    ]
    for cell in _CELLS:
        config = brief.resized(side, cell=cell)
        runs = _coca(config, "auto", 20, 40) | _mesh_alone(config)
        listed.append(Case(f"cells of {cell:g}", config, runs, few if cell > 0.5 else -(-few // 2)))
    for name, config in _cosmologies(brief).items():
        listed.append(Case(name, config, _coca(config, "auto"), seeds // 7))
        if name.startswith("corner"):  # fine cells are the hardest for a cosmology
            fine = config.resized(side, cell=1.0)
            listed.append(Case(f"{name}, cells of 1", fine, _coca(fine, "auto"), seeds // 15))
    return [*listed, Case("large", large, _coca(large, 12, 20), large_seeds, True, True)]


def measure(comm: Communicator, case: Case) -> Seed:
    """Collective."""
    universe = Universe(comm, case.config, times := case.config.output_times)
    trials = ((label, universe.run(config, times)) for label, config in case.runs.items())
    return Seed(
        {
            label: survey_outcomes(trial, trial.setup.config.gravity.short_range, case.detailed)
            for label, trial in trials
        }
    )
