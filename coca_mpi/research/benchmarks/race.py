"""Time to an accurate result: each method at the cheapest settings that get there.

With pair forces, accurate means N-body accurate. Settings are picked on validation seeds, from a
first guess on a few of them in a box of half the side, and errors are reported on test seeds.
"""

import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from coca_mpi.analysis.accuracy import Errors
from coca_mpi.config.schema import Config, with_method
from coca_mpi.gravity.split import softening_for
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, fastest, grid
from coca_mpi.research.training.recipe import TEST_SEEDS, VALIDATION_SEEDS
from coca_mpi.research.validation.haloes import least_or_more
from coca_mpi.research.validation.measure import outcomes
from coca_mpi.research.validation.trials import Universe

Point = dict[str, Any]  # a run's settings and errors
_HALO_TOLERANCE = 0.05
_GUESSING_SEEDS = 2
_FINE_MESH = 3
_FINE_MESH_STEPS = 40  # the rival without pairs, as in ICE-COLA and FastPM's papers
# The (spacing, discretisation) pairs that each plain integrator may pick from.
_VARIANTS = {
    "cola": [("a", "modified"), ("a", "standard"), ("growth", "standard"), ("log", "modified")],
    "fastpm": [("a", "standard"), ("growth", "standard"), ("log", "standard")],
    "bullfrog": [("a", "standard"), ("growth", "standard"), ("log", "standard")],
}


class _Ladders(NamedTuple):
    forces: Sequence[int]  # COCA's
    steps: Sequence[int]
    first_steps: int
    softenings: Sequence[float]  # times the "auto" one


_MESH = _Ladders(range(3, 20), range(1, 60), 12, [1.0])
_PAIRS = _Ladders(
    (6, 8, 9, 10, 11, 12, 14, 16, 20), (20, 25, 30, 35, 40, 45, 50, 55, 60, 70, 80, 90, 100, 120),
    60, (0.5, 0.7, 1.0, 1.4, 2.0),
)  # fmt: skip


class _Choice(NamedTuple):
    """Of a plain integrator. The numbers are places in the `_Ladders`."""

    method: str
    variant: tuple[str, str]
    steps: int
    softening: int


class _Course:
    """One box with its references. Remembers every run that it is asked to judge.

    This rank's `group` has those `seeds`, and other groups of the team have the rest.
    """

    def __init__(
        self, comm: Communicator, group: Communicator, config: Config, seeds: range
    ) -> None:
        self.comm, self.config, self.n_body = comm, config, config.gravity.short_range
        self.ladders = _PAIRS if self.n_body else _MESH
        self._universes = [Universe(group, config.changed("initial", seed=n)) for n in seeds]
        self._speaks = group.is_root
        self.points = dict[Config, Point]()

    def judge(self, config: Config) -> Point:
        if config not in self.points:
            mine = [outcomes(each.run(config), self.n_body)[0] for each in self._universes]
            seeds = self.comm.allreduce(mine * self._speaks, operator.add)
            errors = Errors.of([seed.density for seed in seeds])
            haloes = 0.0
            if self.n_body:
                ours, theirs = map(least_or_more, np.sum([seed.counts for seed in seeds], axis=0))
                haloes = (ours - theirs) / max(theirs, 1)
            excess = max(errors.excess, abs(haloes) / _HALO_TOLERANCE)
            self.points[config] = {
                **vars(config.time),
                **vars(config.gravity),
                **errors._asdict(),
                "worst_seed": Errors.worst([seed.density for seed in seeds])._asdict(),
                "solves": seeds[0].solves,
                "haloes": haloes,
                "excess": excess,
                "accurate": excess <= 1,
            }
        return self.points[config]

    def run_of(self, choice: _Choice) -> Config:
        steps = self.ladders.steps[choice.steps]
        (spacing, discretisation) = choice.variant
        config = with_method(self.config, choice.method, steps, spacing=spacing)
        softening = (
            self.ladders.softenings[choice.softening] * softening_for(steps) * config.box.cell
        )
        config = config.changed("gravity", softening=softening if self.n_body else "auto")
        return config.changed("time", discretisation=discretisation)

    def _excess(self, choice: _Choice) -> float:
        return self.judge(self.run_of(choice))["excess"]

    def _tuned(self, choice: _Choice, variants: Sequence[tuple[str, str]]) -> _Choice:
        """The best variant, and from there downhill in softening, until it is accurate."""
        if self._excess(choice) > 1:
            choice = min(
                [choice, *(choice._replace(variant=v) for v in variants)], key=self._excess
            )
        for step in (-1, 1):
            while self._excess(choice) > 1 and 0 <= choice.softening + step < len(
                self.ladders.softenings
            ):
                other = choice._replace(softening=choice.softening + step)
                if self._excess(other) >= self._excess(choice):
                    break
                choice = other
        return choice

    def cheapest(self, method: str, guess: _Choice | None = None) -> _Choice | None:
        """Climbs in steps until it is accurate, then lets other settings undercut."""
        ladders = self.ladders
        variants = _VARIANTS[method]
        if guess is None:
            places = ladders.steps.index(ladders.first_steps), ladders.softenings.index(1)
            guess = self._tuned(_Choice(method, variants[0], *places), variants)
        rising = (guess._replace(steps=n) for n in range(guess.steps, len(ladders.steps)))
        best = next((choice for choice in rising if self._excess(choice) <= 1), None)
        best = best or self._tuned(guess._replace(steps=len(ladders.steps) - 1), variants)
        if self._excess(best) > 1:
            return None
        while best.steps:
            # With pair forces, the variants differ by much more than a step does.
            rival = self._tuned(
                best._replace(steps=best.steps - 1), [] if self.n_body else variants
            )
            if self._excess(rival) > 1:
                break
            best = rival
        return best

    def cheapest_coca(self) -> Config | None:
        ladder = (with_method(self.config, "coca", 20, forces) for forces in self.ladders.forces)
        return next((config for config in ladder if self.judge(config)["accurate"]), None)

    def fine_mesh(self, method: str, kernel: str) -> Config:
        config = self.config.changed("gravity", short_range=False, softening="auto")
        config = config.resized(config.box.particles, _FINE_MESH).changed("gravity", kernel=kernel)
        return with_method(config, method, _FINE_MESH_STEPS)

    def best_fine_mesh(self) -> tuple[str, str]:
        ways = itertools.product(("cola", "fastpm"), ("finite-difference", "spectral"))
        return min(ways, key=lambda way: self.judge(self.fine_mesh(*way))["excess"])


def _race(
    comm: Communicator, config: Config, repeats: int, picking: range, judging: range
) -> dict[str, Any]:
    groups = min(comm.size, len(picking))
    with comm.groups(groups) as (index, group):
        small = config.resized(max(config.box.particles // 8 * 4, 8))
        course = _Course(comm, group, small, picking[: max(groups, _GUESSING_SEEDS)][index::groups])
        guesses = {method: course.cheapest(method) for method in _VARIANTS}
        rival = course.best_fine_mesh() if course.n_body else None
        course = _Course(comm, group, config, picking[index::groups])
        found = {"coca": course.cheapest_coca(), "coca, default": default_coca(config)}
        for method, guess in guesses.items():
            choice = course.cheapest(method, guess)
            found[method] = choice and course.run_of(choice)
        if rival:
            found[f"{rival[0]}, fine mesh alone"] = course.fine_mesh(*rival)
        winners = {method: best for method, best in found.items() if best}
        points = list(course.points.values())
        course = _Course(comm, group, config, judging[index::groups])
        errors = {method: course.judge(best) for method, best in winners.items()}
        del course
    timed = fastest(comm, winners, repeats)
    best = {method: {**timed[method], **errors[method]} for method in winners}
    return {"best": best, "runs": points, "never_accurate": sorted(found.keys() - winners)}


def _draw(errors: Axes, times: Axes, title: str, result: dict[str, Any]) -> None:
    colours = {method: f"C{number}" for number, method in enumerate(("coca", *_VARIANTS))}
    for method, colour in colours.items():
        own = [(p["solves"], p["excess"]) for p in result["runs"] if p["method"] == method]
        errors.loglog(*zip(*own, strict=True), "o", color=colour, markersize=4, label=method)
    for name, found in result["best"].items():
        bar = times.barh(name, found["simulate"], color=colours[found["method"]])
        times.bar_label(bar, [f"{found['solves']} solves"], padding=3)
    errors.axhspan(0, 1, color="0.9", zorder=0)
    errors.set(title=title, xlabel="solves", ylabel="error / tolerance on validation seeds")
    errors.set_xticks(ticks := [6, 12, 20, 40, 80], list(map(str, ticks)))
    errors.tick_params(axis="x", which="minor", labelbottom=False)
    errors.legend()
    times.set(xlabel="seconds, network included")
    times.margins(x=0.25)
    times.invert_yaxis()


def _in_words(title: str, result: dict[str, Any]) -> Iterator[str]:
    for method in result["never_accurate"]:
        yield f"{title}, {method}: not accurate with any setting tried"
    for method, each in result["best"].items():
        coca = result["best"].get("coca", each)["simulate"]
        softening = each["softening"]
        softened = "" if softening == "auto" else f", softening {softening:.2g} Mpc/h"
        yield (
            f"{title}, {method}: {each['simulate']:.3g} s with {each['solves']} solves "
            f"({each['spacing']} spacing{softened}), "
            f"{each['simulate'] / coca:.2f} x the time of coca; on test seeds P(k) "
            f"{each['power']:.2%} (worst seed {each['worst_seed']['power']:.2%}), "
            f"1 - r^2 {each['decorrelation']:.4f}"
            + f", haloes {each['haloes']:+.1%}" * bool(each["haloes"])
            + ", outside the tolerances" * (not each["accurate"])
        )


def race(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    picking = range(VALIDATION_SEEDS, VALIDATION_SEEDS + seeds)
    judging = range(TEST_SEEDS, TEST_SEEDS + seeds)
    side = config.box.particles
    courses = {f"mesh = {n} x particles": config.resized(side, n) for n in (1, 2)}
    if n_body := config.gravity.short_range:  # these runs are long enough to be steady
        courses = {"N-body accuracy": config}
        repeats = max(repeats // 3, 1)
    results = {name: _race(comm, each, repeats, picking, judging) for name, each in courses.items()}
    figure, axes = grid(2 * len(results))
    for (errors, times), result in zip(axes.reshape(-1, 2), results.items(), strict=True):
        _draw(errors, times, *result)
    used = {"seeds": seeds, "picked_on": list(picking), "reported_on": list(judging)}
    lines = [line for result in results.items() for line in _in_words(*result)]
    return Benchmark(used | (results["N-body accuracy"] if n_body else results), figure, lines)
