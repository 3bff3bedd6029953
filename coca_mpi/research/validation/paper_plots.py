"""A counterpart of each results figure in the paper."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from coca_mpi.analysis.accuracy import DECORRELATION_TOLERANCE, POWER_TOLERANCE
from coca_mpi.analysis.bispectrum import angles, squeezed
from coca_mpi.output.clock import SIMULATING
from coca_mpi.research.validation.paper_cases import PLAIN
from coca_mpi.research.validation.paper_figures import TIMES
from coca_mpi.research.validation.paper_summary import Results, gauge_readings

_K = "k [h/Mpc]"
_NETWORKS = {"frame": "our net", "paper": "paper net"}
_TITLES = {
    "COLA last": "COLA, forces last",
    "COCA last": "COCA, forces last",
    "COCA": "COCA, forces spread",
    "paper net last": "COCA with the paper's network, forces last",
}


class Plot(NamedTuple):
    name: str
    title: str
    caption: str
    figure: Figure


def _grid(rows: int, columns: int, width: float = 3.7, height: float = 2.9) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _family(runs: Results, family: str) -> Results:
    prefix = f"{family}, "
    return {
        f"$n_f$ = {label.removeprefix(prefix)}": run
        for label, run in runs.items()
        if label.startswith(prefix) and not label.endswith("auto")
    }


def _ratio_axis(axes: Axes, label: str) -> None:
    axes.axhspan(-1, 1, color="0.9", zorder=0)
    axes.set_yscale("symlog", linthresh=2, linscale=1.2)
    axes.set_yticks([-50, -10, -2, 0, 2, 10, 50], ["−50", "−10", "−2", "0", "2", "10", "50"])
    axes.set(ylabel=f"{label} − 1 [%]", ylim=(-100, 100))


def _two_point(column: Any, runs: Results, field: str, title: str, ordered: bool = True) -> None:
    top, bottom = column
    runs = {label: run for label, run in runs.items() if field in run}
    colours = (
        colormaps["viridis"](np.linspace(0, 0.9, len(runs))) if ordered else [None] * len(runs)
    )
    for (label, run), colour in zip(runs.items(), colours, strict=True):
        k = run[field]["k"]
        top.semilogx(k, 100 * (np.array(run[field]["ratio"]) - 1), color=colour, label=label)
        bottom.loglog(k, 1 - np.array(run[field]["r_squared"]), color=colour, label=label)
    _ratio_axis(top, "P / P$_{ref}$")
    top.set_title(title, fontsize=10)
    bottom.axhspan(0, DECORRELATION_TOLERANCE, color="0.9", zorder=0)
    bottom.set(xlabel=_K, ylabel="1 − r²", ylim=(1e-6, 1))
    if runs:
        top.legend(fontsize=7, ncols=2, loc="upper left")


def _against_forces(runs: Results, field: str) -> Figure:
    families = [family for family in _TITLES if _family(runs, family)]
    figure, axes = _grid(2, len(families))
    for column, family in zip(axes.T, families, strict=True):
        _two_point(column, _family(runs, family), field, _TITLES[family])
    return figure


def _bispectra(columns: Any, runs: Results, k_max: float) -> None:
    abscissae = ([sides[1] for sides in squeezed(k_max)], np.degrees(angles()))
    labels = ("$k_s$ [h/Mpc], with $k_l$ = 0.098", f"angle [deg] between k = 0.1 and {k_max:.2g}")
    for index, axes in enumerate(columns):
        for label, run in runs.items():
            ratio = np.array(run["bispectra"][index], float)
            axes.plot(abscissae[index], 100 * (ratio - 1), ".-", label=label)
        _ratio_axis(axes, "Q / Q$_{ref}$")
        axes.set_xlabel(labels[index])
    columns[0].legend(fontsize=7, ncols=2)


def _curve(axes: Axes, curve: Results, label: str) -> None:
    mean = np.array(curve["mean"])
    deviation = np.array(curve["deviation"])
    times = TIMES[-len(mean) :]
    axes.plot(times, mean, ".-", label=label)
    axes.fill_between(times, mean - deviation, mean + deviation, alpha=0.25)
    axes.set_xlabel("a")


def _momentum(cases: Results) -> Figure:
    figure, ((left, right),) = _grid(1, 2, 4.6, 3.4)
    _curve(left, cases["base"]["curves"]["scaling"], "measured")
    left.plot(TIMES, (1.1415174 * np.array(TIMES)) ** 2.3103984, "k--", label="the paper's fit")
    left.set_ylabel(r"$\varpi$ = std(p − p$_{LPT}$) / D$\mathcal{H}$ [Mpc/h]")
    for case, name in (("base", "frame"), ("paper net", "paper")):
        if case in cases:
            _curve(right, cases[case]["curves"][f"rmse {name}"], _NETWORKS[name])
    right.set(ylabel="RMSE of the emulated velocity [km/s]", ylim=(0, None))
    left.legend()
    right.legend()
    return figure


def _image(axes: Axes, values: np.ndarray, title: str, **style: Any) -> Any:
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)
    return axes.imshow(values.T, origin="lower", **style)


def _emulator_slices(pictures: dict[str, np.ndarray]) -> Figure:
    panels = {"target": pictures["target"]}
    for name in ("frame", "paper"):
        if f"predicted {name}" in pictures:
            panels[_NETWORKS[name]] = pictures[f"predicted {name}"]
            panels[f"error of {_NETWORKS[name]}"] = (
                pictures["target"] - pictures[f"predicted {name}"]
            )
    figure, axes = _grid(3, 1 + len(panels), 2.2, 2.2)
    _image(axes[1, 0], pictures["input"], "linear density", cmap="PuOr_r")
    axes[0, 0].axis("off")
    axes[2, 0].axis("off")
    for column, (title, values) in zip(axes.T[1:], panels.items(), strict=True):
        for cell, component, name in zip(column, values, "xyz", strict=True):
            image = _image(cell, component, f"{title}, {name}", cmap="RdBu_r", vmin=-500, vmax=500)
    figure.colorbar(image, ax=axes, label="km/s", shrink=0.6)
    return figure


def _density_slices(pictures: dict[str, np.ndarray]) -> Figure:
    labels = [label for label in pictures if label.startswith("COCA")]
    figure, axes = _grid(2, 1 + len(labels), 2.9, 2.7)
    for cell, label in zip(axes[0], ["reference", *labels], strict=True):
        density = _image(
            cell, pictures[label].clip(0.05), label, cmap="magma", norm=LogNorm(0.05, 50)
        )
    axes[1, 0].axis("off")
    for cell, label in zip(axes[1, 1:], labels, strict=True):
        residual = _image(
            cell,
            pictures[label] - pictures["reference"],
            "residual",
            cmap="RdBu_r",
            vmin=-2,
            vmax=2,
        )
    figure.colorbar(density, ax=axes[0], label="density / mean")
    figure.colorbar(residual, ax=axes[1])
    return figure


def _integrators(runs: Results) -> Figure:
    figure, (columns,) = _grid(1, 2, 4.8, 3.6)
    measures = {"power": POWER_TOLERANCE, "decorrelation": DECORRELATION_TOLERANCE}
    for axes, (measure, tolerance), label in zip(
        columns, measures.items(), ("|ΔP / P|", "1 − r²"), strict=True
    ):
        for family in ("COCA", "COCA last", "COLA last", *PLAIN):
            ladder = _family(runs, family).values()
            errors = [run["density"]["mean"][measure] for run in ladder]
            axes.semilogy([run["solves"] for run in ladder], errors, ".-", label=family)
        axes.axhspan(0, tolerance, color="0.9", zorder=0)
        axes.set(xlabel="force solves", ylabel=f"largest {label}")
    columns[0].legend(fontsize=8)
    return figure


def _timing(timings: Results) -> Figure:
    figure, ((axes,),) = _grid(1, 1, 8, 3.2)
    left = np.zeros(len(timings))
    for stage in SIMULATING:
        seconds = [timing[stage] for timing in timings.values()]
        axes.barh(list(timings), seconds, left=left, label=stage)
        left += seconds
    axes.set_xlabel("seconds")
    axes.legend()
    return figure


def _gauge(cases: Results) -> Figure:
    figure, (columns,) = _grid(1, 2, 4.6, 3.8)
    readings = gauge_readings(cases)
    for axes, measure, label in zip(
        columns, ("power", "decorrelation"), ("|ΔP / P|", "1 − r²"), strict=True
    ):
        for warned, name in ((False, "quiet"), (True, "warned")):
            points = [(r[measure], r["true"][measure]) for r in readings if r["warning"] == warned]
            axes.loglog(*np.reshape(points, (-1, 2)).T, ".", markersize=3, label=name)
        axes.axline((1e-3, 1e-3), (1e-2, 1e-2), color="k", linewidth=0.7)
        axes.set(xlabel=f"estimated {label}", ylabel=f"true {label}")
    columns[0].legend()
    return figure


def plots(results: Results, pictures: dict[str, np.ndarray]) -> Iterator[Plot]:
    cases = results["cases"]
    k_max = results["k_max"]
    base = cases["base"]["runs"]
    other = cases["misspecified"]["runs"]
    runs = {**base, **cases.get("paper net", {}).get("runs", {})}
    yield Plot(
        "integrators",
        "Accuracy against force solves",
        "COCA beside plain integrators with evenly spaced steps. Grey marks the tolerances.",
        _integrators(base),
    )
    yield Plot(
        "momentum",
        "Momentum scaling and emulator error",
        "The paper's error is under 20 km/s until a = 0.5, and about doubles by a = 1. "
        "Bands show the spread over seeds.",
        _momentum(cases),
    )
    yield Plot(
        "emulator_slices",
        "Emulator slices",
        "p − p_LPT at a = 1, through the initial lattice.",
        _emulator_slices(pictures),
    )
    yield Plot(
        "density_slices", "Density slices", "One cell thick, at a = 1.", _density_slices(pictures)
    )
    scale = "The upper axes are linear within 2% and logarithmic beyond."
    yield Plot(
        "density", "Density against the number of forces", scale, _against_forces(runs, "density")
    )
    yield Plot(
        "velocity",
        "Velocity divergence against the number of forces",
        f"From the simplex-in-cell velocity. {scale}",
        _against_forces(runs, "velocity"),
    )

    figure, axes = _grid(2, 2, 4.6)
    for row, family in zip(axes, ("COCA last", "COCA"), strict=True):
        _bispectra(row, _family(base, family), k_max)
        row[0].set_title(_TITLES[family], fontsize=10)
    yield Plot("bispectra", "Reduced bispectra", "The paper's two configurations.", figure)

    figure, axes = _grid(2, 2, 4.6)
    cocas = {label: run for label, run in other.items() if label.startswith("COCA")}
    for column, field in zip(axes.T, ("density", "velocity"), strict=True):
        _two_point(column, cocas, field, field, ordered=False)
    yield Plot(
        "misspecified",
        "The paper's misspecified cosmology",
        "Ωb = 0.03, Ωm = 0.35, h = 0.7, n_s = 0.99, σ8 = 0.9. The one-pass models were trained "
        "on ranges of Ωm and σ8 that include these, but not on this shape of spectrum.",
        figure,
    )

    figure, axes = _grid(4, 2, 4.6, 2.5)
    for column, source, title in zip(
        axes.T, (base, other), ("fiducial", "misspecified"), strict=True
    ):
        chosen = {label: source[label] for label in other if label in source}
        _two_point(column[:2], chosen, "density", title, ordered=False)
        _bispectra(column[2:], chosen, k_max)
    yield Plot(
        "displacement",
        "Against a displacement emulator",
        "The paper's network, trained on displacements; forces cannot correct it.",
        figure,
    )
    yield Plot(
        "timing",
        "Timing",
        "One run each, on all the ranks, output left out.",
        _timing(results["timing"]),
    )
    yield Plot(
        "gauge", "The error gauge", "The COCA runs above that have an estimate.", _gauge(cases)
    )
