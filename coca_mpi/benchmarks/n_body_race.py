"""Time to N-body accuracy: each method at the cheapest settings that get there, with pair forces.

Settings are picked on validation seeds and judged on test seeds, both in a box of half the side.
"""

from typing import Any

import numpy as np

from coca_mpi.analysis.accuracy import Errors
from coca_mpi.benchmarks.timing import Benchmark, default_coca, fastest, grid, resized
from coca_mpi.config.schema import Config, with_method
from coca_mpi.gravity.split import softening_for
from coca_mpi.parallel.team import Team
from coca_mpi.training.recipe import TEST_SEEDS, VALIDATION_SEEDS
from coca_mpi.validation.n_body_measure import Trials, least_or_more

_HALO_TOLERANCE = 0.05
_FORCES = (6, 8, 9, 10, 11, 12, 14, 16, 20)
_STEPS = (20, 25, 30, 35, 40, 45, 50, 55, 60, 70, 80, 90, 100, 120)
_TRIAL_STEPS = 40  # at which spacings and softenings are compared
_SOFTENINGS = (0.5, 0.7, 1.0, 1.4, 2.0)  # times the "auto" one
_VARIANTS = {
    "cola": [("a", "modified"), ("a", "standard"), ("growth", "standard")],
    "fastpm": [("a", "standard"), ("growth", "standard"), ("log", "standard")],
    "bullfrog": [("a", "standard"), ("growth", "standard")],
}


class _Course:
    """One box with its references. Remembers every run that it is asked to judge."""

    def __init__(self, team: Team, config: Config, seeds: range) -> None:
        self.config = config
        self._trials = [Trials(team, config.changed("initial", seed=n), [1.0]) for n in seeds]
        self.points: dict[Config, dict[str, Any]] = {}

    def judge(self, config: Config) -> dict[str, Any]:
        if config not in self.points:
            seeds = [trials.run(config)[0] for trials in self._trials]
            errors = Errors.of([seed.spectra for seed in seeds])
            ours, theirs = map(least_or_more, np.sum([seed.counts for seed in seeds], axis=0))
            haloes = (ours - theirs) / max(theirs, 1)
            self.points[config] = {
                **vars(config.time), "softening": config.gravity.softening, **errors._asdict(),
                "haloes": haloes, "excess": max(errors.excess, abs(haloes) / _HALO_TOLERANCE),
            }  # fmt: skip
        return self.points[config]

    def excess(self, config: Config) -> float:
        return self.judge(config)["excess"]

    def _plain(self, method: str, steps: int, variant: tuple[str, str], factor: float) -> Config:
        config = with_method(self.config, method, steps, spacing=variant[0])
        config = config.changed("time", discretisation=variant[1])
        return config.changed("gravity", softening=factor * softening_for(steps) * config.box.cell)

    def _best_softening(self, method: str, steps: int, variant: tuple[str, str], start: int) -> int:
        """The place in `_SOFTENINGS` that is reached by going downhill from `start`."""

        def excess(place: int) -> float:
            return self.excess(self._plain(method, steps, variant, _SOFTENINGS[place]))

        for step in (-1, 1):
            while 0 <= start + step < len(_SOFTENINGS) and excess(start + step) < excess(start):
                start += step
        return start

    def cheapest(self, method: str) -> Config | None:
        """Climbs in steps with the best settings, then lets other softenings undercut."""
        variant = min(
            _VARIANTS[method], key=lambda v: self.excess(self._plain(method, _TRIAL_STEPS, v, 1))
        )
        place = self._best_softening(method, _TRIAL_STEPS, variant, _SOFTENINGS.index(1))

        def at(steps: int) -> Config:
            return self._plain(method, steps, variant, _SOFTENINGS[place])

        ladder = (n for n in _STEPS if n >= _TRIAL_STEPS and self.excess(at(n)) <= 1)
        if (enough := next(ladder, None)) is None:
            return None
        best = at(enough)
        for steps in (n for n in reversed(_STEPS) if n < enough):
            place = self._best_softening(method, steps, variant, place)
            if self.excess(at(steps)) > 1:
                break
            best = at(steps)
        return best

    def cheapest_coca(self) -> Config | None:
        ladder = (with_method(self.config, "coca", 20, forces) for forces in _FORCES)
        return next((config for config in ladder if self.excess(config) <= 1), None)


def _figure(points: list[dict[str, Any]], best: dict[str, dict[str, Any]]) -> Any:
    figure, (errors, times) = grid(2)
    colours = {method: f"C{number}" for number, method in enumerate(("coca", *_VARIANTS))}
    for method, colour in colours.items():
        own = [(p["forces"], p["excess"]) for p in points if p["method"] == method]
        errors.loglog(*zip(*own, strict=True), "o", color=colour, markersize=4, label=method)
    for name, found in best.items():
        bar = times.barh(name, found["simulate"], color=colours[found["method"]])
        times.bar_label(bar, [f"{found['solves']} solves"], padding=3)
    errors.axhspan(0, 1, color="0.9", zorder=0)
    errors.set(xlabel="forces", ylabel="error / tolerance on validation seeds")
    errors.set_xticks([6, 12, 20, 40, 80], ["6", "12", "20", "40", "80"])
    errors.tick_params(axis="x", which="minor", labelbottom=False)
    errors.legend()
    times.set(xlabel="seconds to N-body accuracy, network included")
    times.margins(x=0.25)
    times.invert_yaxis()
    return figure


def n_body_race(team: Team, config: Config, repeats: int, seeds: int) -> Benchmark:
    small = resized(config, max(config.box.particles // 8 * 4, 8), 2)
    picking = range(VALIDATION_SEEDS, VALIDATION_SEEDS + seeds)
    judging = range(TEST_SEEDS, TEST_SEEDS + seeds)
    course = _Course(team, small, picking)
    found = {"coca": course.cheapest_coca(), "coca, default": default_coca(small)}
    found |= {method: course.cheapest(method) for method in _VARIANTS}
    winners = {method: best for method, best in found.items() if best is not None}
    points, course = list(course.points.values()), _Course(team, small, judging)
    errors = {method: course.judge(best) for method, best in winners.items()}
    full = {method: best.changed("box", **vars(config.box)) for method, best in winners.items()}
    timed = fastest(team, full, max(repeats // 3, 1))  # these runs are long enough to be steady
    best = {method: {**timed[method], **errors[method]} for method in winners}
    lines = [f"{method}: not accurate with any setting tried" for method in found.keys() - winners]
    for method, each in best.items():
        coca, softening = best.get("coca", each)["simulate"], each["softening"]
        softening = softening if softening == "auto" else f"{softening:.2g} Mpc/h"
        lines.append(
            f"{method}: {each['simulate']:.1f} s with {each['solves']} solves ({each['spacing']} "
            f"spacing, softening {softening}), {each['simulate'] / coca:.2f} x the time of coca; "
            f"on test seeds P(k) {100 * each['power']:.2f}%, 1 - r^2 {each['decorrelation']:.4f}, "
            f"haloes {100 * each['haloes']:+.1f}%"
            + ("" if each["excess"] <= 1 else ", outside the tolerances")
        )
    used = {"seeds": seeds, "picked_on": list(picking), "reported_on": list(judging)}
    return Benchmark({**used, "best": best, "runs": points}, _figure(points, best), lines)
