"""The universes in which runs are compared with our converged P³M, and those runs."""

from itertools import product

from coca_mpi.analysis.mesh_reach import CELLS, FACTORS
from coca_mpi.config.schema import Config, with_method
from coca_mpi.parallel.team import Team
from coca_mpi.validation.measure import Case, Seed, outcomes
from coca_mpi.validation.trials import Universe

_USUAL_REDSHIFTS = (1.0, 0.5, 0.0)  # for a config that has no output before today
_FEW_SEEDS = 10  # the lesser cases get this many times fewer than the main one
# The corners of the Quijote Latin hypercube (Villaescusa-Navarro et al. 2020). h and n_s both tilt
# the spectrum, so the two corners at which they pull together bracket the other two.
_OMEGA_M, _SIGMA_8, _SHAPES = (0.1, 0.5), (0.6, 1.0), ((0.5, 0.8), (0.9, 1.2))


def _coca(base: Config, *counts: int, model: str | None = None) -> dict[str, Config]:
    base = base.changed("emulator", model=model or base.emulator.model)
    return {
        f"COCA{f' with {model}' if model else ''}, {n}": with_method(base, "coca", max(n, 20), n)
        for n in counts
    }


def _mesh_alone(base: Config) -> dict[str, Config]:
    plain = with_method(base, "cola", 20).changed("gravity", short_range=False, softening="auto")
    return {
        f"mesh alone, {factor}": plain.changed("box", mesh=factor * base.box.particles)
        for factor in FACTORS
    }


def judged_redshifts(config: Config) -> tuple[float, ...]:
    return config.output.redshifts if any(config.output.redshifts) else _USUAL_REDSHIFTS


def cases(base: Config, seeds: int, large_seeds: int) -> list[Case]:
    base = base.changed("output", redshifts=judged_redshifts(base))
    side, few = base.box.particles, max(seeds // _FEW_SEEDS, 1)
    more = _coca(base, 30, 60) | _coca(base, 12, 30, 60, 120, model="fine-mesh-2")
    listed = [Case("base", base, _coca(base, 6, 8, 12, 16, 20), seeds)]
    listed.append(Case("more forces", base, more, few))
    for cell in CELLS:
        config = base.changed("box", size=cell * side)
        runs = _coca(config, 12, 20) | _mesh_alone(config)
        listed.append(Case(f"cells of {cell:g}", config, runs, few))
    for cell, omega_m, sigma_8, (h, n_s) in product(CELLS, _OMEGA_M, _SIGMA_8, _SHAPES):
        config = base.changed("box", size=cell * side)
        config = config.changed("cosmology", omega_m=omega_m, sigma_8=sigma_8, h=h, n_s=n_s)
        name = f"corner: cell {cell:g}, omega_m {omega_m}, sigma_8 {sigma_8}, h {h}, n_s {n_s}"
        listed.append(Case(name, config, _coca(config, 20), seeds // (2 * _FEW_SEEDS)))
    large = base.resized(4 * side)
    return [*listed, Case("large", large, _coca(large, 12, 20), large_seeds, True, True)]


def measure(team: Team, case: Case) -> Seed:
    """Collective."""
    universe = Universe(team, case.config, times := case.config.output_times)
    trials = ((label, universe.run(config, times)) for label, config in case.runs.items())
    return Seed({label: outcomes(trial, True, case.detailed) for label, trial in trials})
