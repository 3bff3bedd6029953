"""From the seeds' measurements to means, and to the table that sets them beside the paper's."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from coca_mpi.analysis.accuracy import Errors
from coca_mpi.analysis.power import Spectra
from coca_mpi.research.validation.measure import Outcome, Seed
from coca_mpi.research.validation.paper_cases import PLAIN, RARE

Results = dict[str, Any]
_OUTLIER = 3.0  # times the tolerances


def _two_point(seeds: list[Spectra]) -> Results:
    return {
        "k": seeds[0].k.tolist(),
        "ratio": np.mean([seed.ratio for seed in seeds], axis=0).tolist(),
        "r_squared": np.mean([seed.r_squared for seed in seeds], axis=0).tolist(),
        "mean": Errors.of(seeds)._asdict(),
        "worst_seed": Errors.worst(seeds)._asdict(),
    }


def _run(seeds: list[Outcome]) -> Results:
    summary = {"solves": seeds[0].solves, "density": _two_point([s.density for s in seeds])}
    if velocities := [seed.velocity for seed in seeds if seed.velocity is not None]:
        summary["velocity"] = _two_point(velocities)
    if bispectra := [seed.bispectra for seed in seeds if seed.bispectra is not None]:
        means = [np.mean(ratios, axis=0) for ratios in zip(*bispectra, strict=True)]
        summary["bispectra"] = [[None if np.isnan(q) else q for q in m.tolist()] for m in means]
        with warnings.catch_warnings(action="ignore"):  # a small box holds few triangles
            errors = [
                np.nanmax(np.abs(np.concatenate(ratios) - 1)) for ratios in (means, *bispectra)
            ]
        summary["bispectrum_error"] = {"mean": errors[0], "worst_seed": max(errors[1:])}
    summary["gauge"] = [
        {**seed.gauge, "true": Errors.of([seed.density])._asdict()} for seed in seeds if seed.gauge
    ]
    return summary


def summarise(seeds: list[Seed]) -> Results:
    """One case, over its seeds."""
    curves = {name: np.array([seed.curves[name] for seed in seeds]) for name in seeds[0].curves}
    return {
        "seeds": len(seeds),
        "runs": {label: _run([seed.runs[label][0] for seed in seeds]) for label in seeds[0].runs},
        "curves": {
            name: {"mean": values.mean(0).tolist(), "deviation": values.std(0).tolist()}
            for name, values in curves.items()
        },
    }


def _row(*cells: Any) -> Results:
    """`goal` and `met` are shown nowhere: they are for programs that read validation.json."""
    return dict(zip(("test", "paper", "goal", "ours", "worst_seed", "met"), cells, strict=True))


def _errors(errors: dict[str, float]) -> str:
    return f"P {100 * errors['power']:.2f}%, 1 − r² {errors['decorrelation']:.4f}"


def _accuracy(
    test: str, paper: str, run: Results, solves: int | None, limit: float = 0.005
) -> Results:
    mean = run["density"]["mean"]
    met = (
        mean["power"] <= 0.01 and mean["decorrelation"] <= limit and run["solves"] <= (solves or 0)
    )
    goal = f"1%, {limit:g}, {solves} solves" if solves else ""
    ours = f"{_errors(mean)}, {run['solves']} solves"
    return _row(
        test, paper, goal, ours, _errors(run["density"]["worst_seed"]), met if solves else None
    )


def _no_force(test: str, run: Results, judged: bool) -> Results:
    k, ratio, r_squared = (np.array(run["density"][name]) for name in ("k", "ratio", "r_squared"))
    power = np.abs(ratio - 1)[k <= max(0.3, k[0])].max()
    correlation = r_squared[k <= max(0.6, k[0])].min()
    claim = "P 1% to k = 0.3, r² > 0.99 to k = 0.6"
    ours = f"P {100 * power:.2f}% to k = 0.3, r² {correlation:.4f} to k = 0.6"
    worst = f"to k = {k[-1]:.1f}: {_errors(run['density']['worst_seed'])}"
    met = bool(power <= 0.01 and correlation > 0.99)
    return _row(test, claim, "as the paper" if judged else "", ours, worst, met if judged else None)


def _percent(
    test: str, paper: str, limit: float, run: Results, mean: float, worst: float
) -> Results:
    ours = f"{100 * mean:.2f}%, {run['solves']} solves"
    return _row(test, paper, f"{100 * limit:g}%", ours, f"{100 * worst:.2f}%", bool(mean <= limit))


def _base_rows(runs: Results) -> Iterator[Results]:
    default = runs["COCA, auto"]
    auto = runs.get("COCA, 4") or default
    yield _accuracy("Density, default settings", "1% with n_f = 10", default, 6)
    yield _accuracy("Density, 4 forces", "1% with n_f = 10", auto, 4)
    errors = auto["bispectrum_error"].values()
    yield _percent("Bispectra", "close to exact with n_f = 8", 0.02, auto, *errors)
    for run in filter(None, (auto, runs.get("COCA, 6"))):
        errors = [run["velocity"][name]["power"] for name in ("mean", "worst_seed")]
        yield _percent("Velocity-divergence power", "1% with n_f = 6", 0.01, run, *errors)
    if "COCA last, 10" in runs:
        yield _accuracy("Last 10 forces", "1% in P and r²", runs["COCA last, 10"], 11, limit=0.01)
    yield _no_force("No forces", runs["COCA last, 0"], judged=True)
    yield _accuracy(
        "Displacement emulator", "P 3% at k = 0.4, 9% at 0.7", runs["displacement net, 0"], None
    )
    for family in PLAIN:
        ladder = [run for label, run in runs.items() if label.startswith(f"{family},")]
        accurate = [run for run in ladder if Errors(**run["density"]["mean"]).excess <= 1]
        if ladder:
            test = f"{family}: {'fewest accurate' if accurate else 'most'} steps tried"
            yield _accuracy(test, "COLA needs 20", (accurate or ladder[-1:])[0], None)


def table(cases: Results) -> list[Results]:
    rows = list(_base_rows(cases["base"]["runs"]))
    for name, case in cases.items():
        if name == "paper net":
            rows.append(
                _no_force("Paper's network, no forces", case["runs"]["paper net last, 0"], False)
            )
            if run := case["runs"].get("paper net last, 10"):
                rows.append(
                    _accuracy("Paper's network, last 10 forces", "1% in P and r²", run, None)
                )
        elif name == RARE:
            for label, title in (("COCA, auto", "default settings"), ("COCA, 4", "4 forces")):
                if run := case["runs"].get(label):
                    rows.append(_accuracy(f"Seeds with rare clusters, {title}", "", run, None))
        elif name != "base":
            paper = "1% with n_f = 8" if name == "misspecified" else ""
            rows.append(
                _accuracy(f"Default settings, {name}", paper, case["runs"]["COCA, auto"], 8)
            )
    return rows


def gauge_readings(cases: Results, prefix: str = "") -> list[Results]:
    """Of the runs whose label starts with `prefix`."""
    runs = (
        run for c in cases.values() for label, run in c["runs"].items() if label.startswith(prefix)
    )
    return [reading for run in runs for reading in run["gauge"]]


def gauge_score(cases: Results) -> Results:
    """How often the gauge warned, by how a single run's true error compares with the tolerances.

    An outlier among the runs with spread forces is an unlucky seed: their mean is close to right.
    """

    def count(low: float, high: float, prefix: str = "") -> Results:
        readings = gauge_readings(cases, prefix)
        warned = [r["warning"] for r in readings if low < Errors(**r["true"]).excess <= high]
        return {"runs": len(warned), "warned": sum(warned)}

    return {
        "accurate": count(-np.inf, 1),
        "marginal": count(1, _OUTLIER),
        "outlier": count(_OUTLIER, np.inf),
        "outlier with spread forces": count(_OUTLIER, np.inf, "COCA, "),
    }
