"""COCA against our converged P³M, as numbers, a table and a plot."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from coca_mpi.analysis.accuracy import N_BODY_REFERENCE, Errors
from coca_mpi.analysis.mesh_reach import measured_reach
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.io.figures import save_figure
from coca_mpi.io.formats import write_json
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import TEST_SEEDS
from coca_mpi.research.validation.deviations import deviations, in_words
from coca_mpi.research.validation.haloes import K_EDGES, LENGTHS, Clustering, least_or_more
from coca_mpi.research.validation.measure import Outcome, Seed
from coca_mpi.research.validation.n_body_cases import BASE

log = logging.getLogger(__name__)
Summary = dict[str, Any]
_PANELS = {
    "P(k)": "P(k) to k = 1 h/Mpc",
    "monopole": "Redshift-space monopole to k = 0.3",
    "halo counts": "Halo counts",
}


def _ratio(ours: Any, theirs: Any) -> Any:
    """Less one; 0 where the reference has nothing."""
    return (np.divide(ours, theirs, np.ones(np.shape(ours)), where=theirs != 0) - 1).tolist()


def _summarise(seeds: list[Outcome]) -> Summary:
    """Of one run at one time. Spectra are averaged over the seeds, and counts added."""
    spectra = [seed.density for seed in seeds]
    ratio, r_squared = np.mean([(each.ratio, each.r_squared) for each in spectra], axis=0)
    beyond = [seed.beyond for seed in seeds if seed.beyond]
    gauges = [seed.gauge for seed in seeds if seed.gauge]
    summary = {
        **Errors.of(spectra)._asdict(),
        "worst_seed": Errors.worst(spectra)._asdict(),
        "errors_and_noise": deviations(seeds),
        "k_beyond": beyond[0].k.tolist(),
        "power_ratio_beyond": np.mean([each.ratio for each in beyond], axis=0).tolist(),
        "k_within_5_percent": measured_reach(spectra[0].k, ratio),
        "k": spectra[0].k.tolist(),
        "power_ratio": ratio.tolist(),
        "r_squared": r_squared.tolist(),
        "seeds": [Errors.of([each])._asdict() for each in spectra],
        "gauge": [{key: g[key] for key in (*Errors._fields, "warning")} for g in gauges],
    }
    if seeds[0].counts:
        ours, theirs = np.sum([seed.counts for seed in seeds], axis=0)
        summary["haloes"] = _ratio(least_or_more(ours), least_or_more(theirs))
        summary |= {"mass_function": _ratio(ours, theirs), "reference_counts": theirs.tolist()}
    if pairs := [seed.clustering for seed in seeds if seed.clustering]:
        for name in Clustering._fields:
            means = np.mean([[getattr(each, name) for each in pair] for pair in pairs], axis=0)
            summary[name] = _ratio(*means)
    return summary


def _lines(results: dict[str, dict[str, dict[str, Summary]]]) -> Iterator[str]:
    def percents(values: Any) -> str:
        return " ".join(f"{100 * value:+.1f}%" for value in np.atleast_1d(values))

    for name, runs in results.items():
        yield name
        for label, times in runs.items():
            for z, found in times.items():
                start = f"  {label:<13} z = {z:<4}"
                worst = found["worst_seed"]
                if label.startswith("mesh alone"):
                    yield f"{start} P(k) within 5% to k = {found['k_within_5_percent']:.2f}"
                    continue
                yield (
                    f"{start} {in_words(found['errors_and_noise'])}; 1 - r^2 "
                    f"{found['decorrelation']:.4f}; P(k) of the worst seed {worst['power']:.1%}"
                )
                if "bias" in found:
                    for key in ("mass_function", *Clustering._fields):
                        yield f"    {key.replace('_', ' ')}: {percents(found[key])}"


def _figure(runs: dict[str, dict[str, Summary]]) -> Figure:
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
        for label, times in runs.items():
            points = [
                (float(z), 100 * each.error, 100 * (each.noise or 0))
                for z, found in times.items()
                if (each := found["errors_and_noise"].get(name))
            ]
            axes.errorbar(*np.reshape(points, (-1, 3)).T, fmt=".-", label=f"{label} forces")
        axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        axes.set(title=title, xlabel="z", ylabel="error in the worst bin [%]")
    figure.axes[0].legend(frameon=False)
    return figure


def report(comm: Communicator, base: Config, seeds: dict[str, list[Seed]], path: Path) -> None:
    """The numbers go to `path`, and the plot beside it. Collective."""
    picture = path.with_suffix(".png")
    results = dict[str, dict[str, dict[str, Summary]]]()
    for name, own in seeds.items():
        for label, outcomes in own[0].runs.items():
            results.setdefault(name, {})[label] = {
                f"{outcome.redshift:g}": _summarise([seed.runs[label][n] for seed in own])
                for n, outcome in enumerate(outcomes)
            }
    record = {"config": as_tables(base), "reference": N_BODY_REFERENCE, "first_seed": TEST_SEEDS}

    def write() -> None:
        bins = {"lengths": LENGTHS, "k_edges": K_EDGES}
        write_json("validation", path, {**record, **bins, "cases": results})
        save_figure(_figure(results[BASE]), picture, as_tables(base))
        log.info("errors are against %s", N_BODY_REFERENCE)
        for line in _lines(results):
            log.info("%s", line)
        log.info("wrote %s and %s", path, picture)

    comm.on_root(write)
