"""Time to an accurate result: each method at the cheapest settings that get there.

The settings are picked on validation seeds, and their errors are reported on test seeds.
"""

from typing import Any

from coca_mpi.analysis.accuracy import REFERENCE_STEPS, Errors, FourierFields
from coca_mpi.benchmarks.n_body_race import n_body_race
from coca_mpi.benchmarks.timing import Benchmark, default_coca, fastest, grid, resized
from coca_mpi.config.schema import Config, with_method
from coca_mpi.output.results import pieces_of
from coca_mpi.parallel.team import Team
from coca_mpi.simulation.driver import run
from coca_mpi.simulation.setup import resolve
from coca_mpi.training.recipe import TEST_SEEDS, VALIDATION_SEEDS

_MOST_STEPS = 60
# The (spacing, discretisation) pairs that each plain integrator may pick from, usual one first.
_VARIANTS = {
    "cola": [(s, d) for s in ("a", "growth", "log") for d in ("modified", "standard")],
    "bullfrog": [(s, "standard") for s in ("growth", "a", "log")],
    "fastpm": [(s, "standard") for s in ("a", "growth", "log")],
}


class _Course:
    """One box and mesh, with its references. Remembers every run that it is asked to judge."""

    def __init__(self, team: Team, config: Config, seeds: range) -> None:
        self.team, self.config, self._seeds = team, config, seeds
        reference = with_method(config, "cola", REFERENCE_STEPS)
        self._references = [self._run(reference, seed)[0] for seed in self._seeds]
        self.points: list[dict[str, Any]] = []

    def _run(self, config: Config, seed: int) -> tuple[FourierFields, dict[str, Any]]:
        result = run(self.team, config.changed("initial", seed=seed))
        return FourierFields(
            self.team, config.box, pieces_of(result.snapshots[-1]).load(0)
        ), result.report

    def errors(self, config: Config) -> Errors:
        spectra, seconds = [], []
        for seed, reference in zip(self._seeds, self._references, strict=True):
            fields, report = self._run(config, seed)
            spectra.append(fields.against(reference))
            seconds.append(report["seconds"]["simulate"])
        errors = Errors.of(spectra)
        self.points.append({
            **report["config"]["time"], "solves": report["force_solves"], "seconds": min(seconds),
            **errors._asdict(), "excess": errors.excess,
        })  # fmt: skip
        return errors

    def accurate(self, config: Config) -> bool:
        return self.errors(config).excess <= 1

    def cheapest(self, method: str) -> Config | None:
        """Climbs in steps with the usual settings, then lets every variant try to undercut."""

        def variant(steps: int, spacing: str, discretisation: str) -> Config:
            config = with_method(self.config, method, steps, spacing=spacing)
            return config.changed("time", discretisation=discretisation)

        ladder = (variant(steps, *_VARIANTS[method][0]) for steps in range(6, _MOST_STEPS, 4))
        best = next(filter(self.accurate, ladder), None)
        for settings in _VARIANTS[method]:
            while (
                best
                and best.time.steps > 1
                and self.accurate(rival := variant(best.time.steps - 1, *settings))
            ):
                best = rival
        return best

    def cheapest_coca(self) -> Config | None:
        """What the model recommends, or more forces if that is not accurate here."""
        first = resolve(default_coca(self.config)).config.time.forces
        ladder = (with_method(self.config, "coca", 20, forces) for forces in range(first, 20))
        return next(filter(self.accurate, ladder), None)


def _race(
    team: Team, config: Config, repeats: int, picking: range, judging: range
) -> dict[str, Any]:
    course = _Course(team, config, picking)
    found = {
        "coca": course.cheapest_coca(),
        **{method: course.cheapest(method) for method in _VARIANTS},
    }
    for forces in (3, 8):
        course.accurate(with_method(config, "coca", 20, forces))
    winners = {method: best for method, best in found.items() if best is not None}
    points = course.points
    course = _Course(team, config, judging)
    errors = {method: course.errors(best) for method, best in winners.items()}
    timed = fastest(team, winners, repeats)
    best = {
        method: {
            "spacing": c.time.spacing,
            "discretisation": c.time.discretisation,
            **timed[method],
            **errors[method]._asdict(),
            "accurate": errors[method].excess <= 1,
        }
        for method, c in winners.items()
    }
    return {"best": best, "runs": points}


def race(team: Team, config: Config, repeats: int, seeds: int) -> Benchmark:
    if config.gravity.short_range:
        return n_body_race(team, config, repeats, seeds)
    numbers, lines = {}, []
    picking = range(VALIDATION_SEEDS, VALIDATION_SEEDS + seeds)
    judging = range(TEST_SEEDS, TEST_SEEDS + seeds)
    figure, columns = grid(2)
    for axes, factor in zip(columns, (1, 2), strict=True):
        title = f"mesh = {factor} x particles"
        result = numbers[title] = _race(
            team, resized(config, config.box.particles, factor), repeats, picking, judging
        )
        for method in ("coca", *_VARIANTS):
            points = [(p["seconds"], p["excess"]) for p in result["runs"] if p["method"] == method]
            axes.loglog(*zip(*points, strict=True), "o", markersize=4, label=method)
        axes.axhspan(0, 1, color="0.9", zorder=0)
        axes.set(
            title=title,
            xlabel="seconds, network included",
            ylabel="error / tolerance on validation seeds",
        )
        axes.legend()
        for method, best in result["best"].items():
            coca = result["best"].get("coca", best)["simulate"]
            lines.append(
                f"{title}, {method}: {best['simulate']:.3f} s with {best['solves']} solves "
                f"({best['spacing']} spacing), {best['simulate'] / coca:.2f} x the time of coca; "
                f"on test seeds P(k) {100 * best['power']:.2f}%, "
                f"1 - r^2 {best['decorrelation']:.4f}"
                + ("" if best["accurate"] else ", outside the tolerances")
            )
    used = {"seeds": seeds, "picked_on": list(picking), "reported_on": list(judging)}
    return Benchmark({**used, **numbers}, figure, lines)
