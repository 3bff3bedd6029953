"""A counterpart of each results figure in the paper."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from coca_mpi.analysis.accuracy import DECORRELATION_TOLERANCE, POWER_TOLERANCE
from coca_mpi.analysis.bispectrum import angles, squeezed
from coca_mpi.config.syntax import JsonDict
from coca_mpi.output.clock import SIMULATING
from coca_mpi.research.validation.figures import ERROR_LABELS, grid
from coca_mpi.research.validation.paper_cases import CURVE_TIMES, PLAIN_FAMILIES

_NETWORKS = {"frame": "our net", "paper": "paper net"}
_TITLES = {
    "COLA last": "COLA, forces last",
    "COCA last": "COCA, forces last",
    "COCA": "COCA, forces spread",
    "paper net last": "COCA with the paper's network, forces last",
}


class Plot(NamedTuple):
    """A figure of the page. `name` is that of its file, without the suffix."""

    name: str
    title: str
    caption: str
    figure: Figure


def _family(runs: JsonDict, family: str) -> JsonDict:
    """Select a family's runs with a set number of forces, keyed by their label in a legend."""
    prefix = f"{family}, "
    return {
        f"$n_f$ = {label.removeprefix(prefix)}": run
        for label, run in runs.items()
        if label.startswith(prefix) and not label.endswith("auto")
    }


def _ratio_axis(axes: Axes, label: str) -> None:
    """Set up a y axis for errors in percent, which is linear within 2% and shades 1%."""
    axes.axhspan(-1, 1, color="0.9", zorder=0)
    axes.set_yscale("symlog", linthresh=2, linscale=1.2)
    axes.set_yticks([-50, -10, -2, 0, 2, 10, 50], ["−50", "−10", "−2", "0", "2", "10", "50"])
    axes.set(ylabel=f"{label} − 1 [%]", ylim=(-100, 100))


def _two_point(
    column: np.ndarray, runs: JsonDict, field: str, title: str, ordered: bool = True
) -> None:
    """Draw a field's errors in power and in phase on two axes. `ordered` runs get a colour map."""
    top, bottom = column
    runs = {label: run for label, run in runs.items() if field in run}
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(runs)))
    for index, (label, run) in enumerate(runs.items()):
        colour = colours[index] if ordered else None
        k = run[field]["k"]
        top.semilogx(k, 100 * (np.array(run[field]["ratio"]) - 1), color=colour, label=label)
        bottom.loglog(k, 1 - np.array(run[field]["r_squared"]), color=colour, label=label)
    _ratio_axis(top, "P / P$_{ref}$")
    top.set_title(title, fontsize=10)
    bottom.axhspan(0, DECORRELATION_TOLERANCE, color="0.9", zorder=0)
    bottom.set(xlabel="k [h/Mpc]", ylabel="1 − r²", ylim=(1e-6, 1))
    if runs:
        top.legend(fontsize=7, ncols=2, loc="upper left")


def _against_forces(runs: JsonDict, field: str) -> Figure:
    families = [family for family in _TITLES if _family(runs, family)]
    figure, axes = grid(2, len(families), 3.7, 2.9)
    for column, family in zip(axes.T, families, strict=True):
        _two_point(column, _family(runs, family), field, _TITLES[family])
    return figure


def _bispectrum_ratios(columns: np.ndarray, runs: JsonDict, k_max: float) -> None:
    """Draw the squeezed and the opening triangles' errors on two axes."""
    abscissae = ([sides[1] for sides in squeezed(k_max)], np.degrees(angles()))
    labels = ("$k_s$ [h/Mpc], with $k_l$ = 0.098", f"angle [deg] between k = 0.1 and {k_max:.2g}")
    for index, axes in enumerate(columns):
        for label, run in runs.items():
            ratio = np.array(run["bispectra"][index], float)
            axes.plot(abscissae[index], 100 * (ratio - 1), ".-", label=label)
        _ratio_axis(axes, "Q / Q$_{ref}$")
        axes.set_xlabel(labels[index])
    columns[0].legend(fontsize=7, ncols=2)


def _curve(axes: Axes, curve: JsonDict, label: str) -> None:
    """Draw a mean against the scale factor, in a band of its spread over seeds."""
    mean = np.array(curve["mean"])
    deviation = np.array(curve["deviation"])
    times = CURVE_TIMES[-len(mean) :]
    axes.plot(times, mean, ".-", label=label)
    axes.fill_between(times, mean - deviation, mean + deviation, alpha=0.25)
    axes.set_xlabel("a")


def _momentum(cases: JsonDict) -> Figure:
    figure, ((left, right),) = grid(1, 2, 4.6, 3.4)
    _curve(left, cases["base"]["curves"]["scaling"], "measured")
    fit = (1.1415174 * np.array(CURVE_TIMES)) ** 2.3103984
    left.plot(CURVE_TIMES, fit, "k--", label="the paper's fit")
    left.set_ylabel(r"$\varpi$ = std(p − p$_{LPT}$) / D$\mathcal{H}$ [Mpc/h]")
    for case, name in (("base", "frame"), ("paper net", "paper")):
        if case in cases:
            _curve(right, cases[case]["curves"][f"rmse {name}"], _NETWORKS[name])
    right.set(ylabel="RMSE of the emulated velocity [km/s]", ylim=(0, None))
    left.legend()
    right.legend()
    return figure


def _image(
    axes: Axes, values: np.ndarray, title: str, colours: str, norm: Normalize | None = None
) -> AxesImage:
    axes.set(xticks=[], yticks=[])
    axes.set_title(title, fontsize=10)
    return axes.imshow(values.T, colours, norm, origin="lower")


def _emulator_slices(pictures: dict[str, np.ndarray]) -> Figure:
    target = pictures["target"]
    panels = {"target": target}
    for name, title in _NETWORKS.items():
        predicted = pictures.get(f"predicted {name}")
        if predicted is not None:
            panels[title] = predicted
            panels[f"error of {title}"] = target - predicted
    figure, axes = grid(3, 1 + len(panels), 2.2, 2.2)
    _image(axes[1, 0], pictures["input"], "linear density", "PuOr_r")
    axes[0, 0].axis("off")
    axes[2, 0].axis("off")
    for column, (title, velocities) in zip(axes.T[1:], panels.items(), strict=True):
        for cell, component, name in zip(column, velocities, "xyz", strict=True):
            image = _image(cell, component, f"{title}, {name}", "RdBu_r", Normalize(-500, 500))
    figure.colorbar(image, ax=axes, label="km/s", shrink=0.6)
    return figure


def _density_slices(pictures: dict[str, np.ndarray]) -> Figure:
    labels = [label for label in pictures if label.startswith("COCA")]
    figure, (top, bottom) = grid(2, 1 + len(labels), 2.9, 2.7)
    for axes, label in zip(top, ["reference", *labels], strict=True):
        density = _image(axes, pictures[label].clip(0.05), label, "magma", LogNorm(0.05, 50))
    bottom[0].axis("off")
    for axes, label in zip(bottom[1:], labels, strict=True):
        difference = pictures[label] - pictures["reference"]
        residual = _image(axes, difference, "residual", "RdBu_r", Normalize(-2, 2))
    figure.colorbar(density, ax=top, label="density / mean")
    figure.colorbar(residual, ax=bottom)
    return figure


def _integrators(runs: JsonDict) -> Figure:
    figure, (columns,) = grid(1, 2, 4.8, 3.6)
    tolerances = {"power": POWER_TOLERANCE, "decorrelation": DECORRELATION_TOLERANCE}
    for axes, (measure, label) in zip(columns, ERROR_LABELS.items(), strict=True):
        for family in ("COCA", "COCA last", "COLA last", *PLAIN_FAMILIES):
            members = _family(runs, family).values()
            errors = [run["density"]["mean"][measure] for run in members]
            axes.semilogy([run["solves"] for run in members], errors, ".-", label=family)
        axes.axhspan(0, tolerances[measure], color="0.9", zorder=0)
        axes.set(xlabel="force solves", ylabel=f"largest {label}")
    columns[0].legend(fontsize=8)
    return figure


def _timing(timings: JsonDict) -> Figure:
    figure, ((axes,),) = grid(1, 1, 8, 3.2)
    left = np.zeros(len(timings))
    for stage in SIMULATING:
        seconds = [timing[stage] for timing in timings.values()]
        axes.barh(list(timings), seconds, left=left, label=stage)
        left += seconds
    axes.set_xlabel("seconds")
    axes.legend()
    return figure


def _gauge(readings: list[JsonDict]) -> Figure:
    figure, (columns,) = grid(1, 2, 4.6, 3.8)
    for axes, (measure, label) in zip(columns, ERROR_LABELS.items(), strict=True):
        for warned, name in ((False, "quiet"), (True, "warned")):
            chosen = [reading for reading in readings if reading["warning"] == warned]
            estimated = [reading[measure] for reading in chosen]
            true = [reading["true"][measure] for reading in chosen]
            axes.loglog(estimated, true, ".", markersize=3, label=name)
        axes.axline((1e-3, 1e-3), (1e-2, 1e-2), color="k", linewidth=0.7)
        axes.set(xlabel=f"estimated {label}", ylabel=f"true {label}")
    columns[0].legend()
    return figure


def _bispectra(runs: JsonDict, k_max: float) -> Figure:
    figure, axes = grid(2, 2, 4.6, 2.9)
    for row, family in zip(axes, ("COCA last", "COCA"), strict=True):
        _bispectrum_ratios(row, _family(runs, family), k_max)
        row[0].set_title(_TITLES[family], fontsize=10)
    return figure


def _misspecified(runs: JsonDict) -> Figure:
    figure, axes = grid(2, 2, 4.6, 2.9)
    coca_runs = {label: run for label, run in runs.items() if label.startswith("COCA")}
    for column, field in zip(axes.T, ("density", "velocity"), strict=True):
        _two_point(column, coca_runs, field, field, ordered=False)
    return figure


def _displacement(base: JsonDict, misspecified: JsonDict, k_max: float) -> Figure:
    figure, axes = grid(4, 2, 4.6, 2.5)
    cosmologies = {"fiducial": base, "misspecified": misspecified}
    for column, (title, runs) in zip(axes.T, cosmologies.items(), strict=True):
        chosen = {label: runs[label] for label in misspecified if label in runs}
        _two_point(column[:2], chosen, "density", title, ordered=False)
        _bispectrum_ratios(column[2:], chosen, k_max)
    return figure


def plots(
    results: JsonDict, pictures: dict[str, np.ndarray], gauge_readings: list[JsonDict]
) -> list[Plot]:
    """Draw every plot, from the content of validation.json and the first seed's slices."""
    cases = results["cases"]
    k_max = results["k_max"]
    base = cases["base"]["runs"]
    misspecified = cases["misspecified"]["runs"]
    runs = base
    if "paper net" in cases:
        runs = base | cases["paper net"]["runs"]
    scale = "The upper axes are linear within 2% and logarithmic beyond."
    return [
        Plot(
            "integrators",
            "Accuracy against force solves",
            "COCA beside plain integrators with evenly spaced steps. Grey marks the tolerances.",
            _integrators(base),
        ),
        Plot(
            "momentum",
            "Momentum scaling and emulator error",
            "The paper's error is under 20 km/s until a = 0.5, and about doubles by a = 1. "
            "Bands show the spread over seeds.",
            _momentum(cases),
        ),
        Plot(
            "emulator_slices",
            "Emulator slices",
            "p − p_LPT at a = 1, through the initial lattice.",
            _emulator_slices(pictures),
        ),
        Plot(
            "density_slices",
            "Density slices",
            "One cell thick, at a = 1.",
            _density_slices(pictures),
        ),
        Plot(
            "density",
            "Density against the number of forces",
            scale,
            _against_forces(runs, "density"),
        ),
        Plot(
            "velocity",
            "Velocity divergence against the number of forces",
            f"From the simplex-in-cell velocity. {scale}",
            _against_forces(runs, "velocity"),
        ),
        Plot(
            "bispectra",
            "Reduced bispectra",
            "The paper's two configurations.",
            _bispectra(base, k_max),
        ),
        Plot(
            "misspecified",
            "The paper's misspecified cosmology",
            "Ωb = 0.03, Ωm = 0.35, h = 0.7, n_s = 0.99, σ8 = 0.9. The one-pass models were trained "
            "on ranges of Ωm and σ8 that include these, but not on this shape of spectrum.",
            _misspecified(misspecified),
        ),
        Plot(
            "displacement",
            "Against a displacement emulator",
            "The paper's network, trained on displacements; forces cannot correct it.",
            _displacement(base, misspecified, k_max),
        ),
        Plot(
            "timing",
            "Timing",
            "One run each, on all the ranks, output left out.",
            _timing(results["timing"]),
        ),
        Plot(
            "gauge",
            "The error gauge",
            "The COCA runs above that have an estimate.",
            _gauge(gauge_readings),
        ),
    ]
