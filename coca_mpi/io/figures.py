"""Pictures, drawn without pyplot, so that no global state or display is involved."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator

from coca_mpi.io.files import atomic
from coca_mpi.io.formats import stamp
from coca_mpi.io.picture_failures import optional_picture

_QUICKLY = {"compress_level": 3}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _printable(text: str) -> str:
    """Escapes what no font can draw, such as the bytes of a file name that is not UTF-8."""
    return "".join(
        each if each.isprintable() or each == "\n" else each.encode("unicode_escape").decode()
        for each in text
    )


def save_figure(figure: Figure, path: Path, config: dict[str, Any] | None = None) -> None:
    """Writes a PNG file. A failure is only a warning."""
    with optional_picture(path), atomic(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for text in figure.findobj(Text):
            text.set_text(_printable(text.get_text()))
        metadata = {"Description": json.dumps(stamp("figure", config))}
        figure.savefig(file, format="png", dpi=110, metadata=metadata, pil_kwargs=_QUICKLY)


def density_figure(column: np.ndarray, size: float, title: str) -> Figure:
    figure = Figure(figsize=(7.4, 6.4))
    draw_slice(figure.add_axes((0.09, 0.08, 0.75, 0.867)), column, size, title)
    return figure


def summary_layout(plots: int) -> tuple[Figure, list[Axes]]:
    """Axes for a slice, and then for one or two plots beside it."""
    figure = Figure(figsize=(13, 6.4))
    rows = [(0.08, 0.867)] if plots == 1 else [(0.562, 0.385), (0.08, 0.385)]
    places = [(0.051, 0.08, 0.427, 0.867), *((0.62, low, 0.365, high) for low, high in rows)]
    return figure, [figure.add_axes(place) for place in places]


def draw_slice(axes: Axes, column: np.ndarray, size: float, title: str) -> None:
    """`column` is ρ/ρ̄ averaged through a slice, indexed [x, y], in a box of `size` Mpc/h."""
    low = max(float(np.percentile(column, 0.5)), 0.05)
    high = max(float(np.percentile(column, 99.98)), low * 1.001)
    image = axes.imshow(
        np.clip(column.T, low, None),
        origin="lower",
        extent=(0, size, 0, size),
        cmap="magma",
        norm=LogNorm(low, high),
        interpolation="hanning",
        interpolation_stage="data",
    )
    axes.set(xlabel="x [Mpc/h]", ylabel="y [Mpc/h]", title=title, autoscale_on=False)
    ticks = [t for t in (0.1, 0.3, 1, 3, 10, 30, 100) if low <= t <= high]
    ticks = ticks if len(ticks) > 1 else list(np.geomspace(low, high, 4))
    beside = axes.inset_axes((1.025, 0, 0.04, 1))
    bar = axes.figure.colorbar(image, beside, label="density / mean")
    bar.minorticks_off()
    bar.set_ticks(ticks, labels=[f"{tick:.3g}" for tick in ticks])


def draw_haloes(axes: Axes, circles: np.ndarray, count: int) -> None:
    """Ring some of a slice's `count` haloes. `circles` has rows of x, y and radius, in Mpc/h."""
    # Twice the radius, so that a ring does not hide its halo.
    widths = np.maximum(4 * circles[:, 2], axes.get_xlim()[1] / 120)
    rings = EllipseCollection(
        widths,
        widths,
        0,
        units="xy",
        offsets=circles[:, :2],
        offset_transform=axes.transData,
        facecolors="none",
        edgecolors="#7fe9ff",
        linewidths=0.7,
    )
    axes.add_collection(rings, autolim=False)
    which = "" if len(circles) == count else f"the largest {len(circles)} of "
    axes.text(
        0.015,
        0.015,
        f"Haloes in the slice: {which}{count}",
        transform=axes.transAxes,
        color="#7fe9ff",
        va="bottom",
        bbox={"facecolor": "black", "alpha": 0.7, "linewidth": 0},
    )


def draw_power(axes: Axes, k: np.ndarray, power: np.ndarray, linear: np.ndarray) -> None:
    axes.plot(k, linear, "--", color="0.35", label="Linear theory")
    axes.plot(k, power, ".-", color="#b5367a", markersize=4, label="Matter")
    shown = np.append(power[power > 0], linear.max())
    least = max(min(shown.min(), linear.min()), shown.min() / 100)
    _log_axes(axes, (k[0] / 1.2, k[-1] * 1.2), (least / 1.5, shown.max() * 1.5))
    axes.set(xlabel="k [h/Mpc]", ylabel="P(k) [(Mpc/h)³]")


def draw_mass_function(
    axes: Axes,
    masses: np.ndarray,
    abundance: np.ndarray,
    counts: np.ndarray,
    fit: np.ndarray,
    source: str,
) -> None:
    """dn/dlnM with Poisson errors, beside a `fit` from `source`."""
    axes.set(xlabel="M [M☉/h]", ylabel="dn/dlnM [(h/Mpc)³]")
    if not counts.any():
        axes.text(0.5, 0.5, "No haloes", ha="center", va="center")
        axes.set(xticks=[], yticks=[])
        return
    axes.plot(masses, fit, "--", color="0.35", label=source)
    masses, abundance, counts = (values[counts > 0] for values in (masses, abundance, counts))
    axes.errorbar(
        masses,
        abundance,
        abundance / np.sqrt(counts),
        fmt="o",
        color="#b5367a",
        markersize=4,
        label=f"Haloes: {counts.sum():,.0f}",
    )
    heights = abundance.min() / 4, 2.5 * max(abundance.max(), fit.max())
    _log_axes(axes, (masses[0] / 1.5, masses[-1] * 2), heights)


def _log_axes(axes: Axes, x: tuple[float, float], y: tuple[float, float]) -> None:
    """With plain labels and few ticks: typeset ones would take most of the drawing's time."""
    axes.set(xlim=x, ylim=y)
    axes.set(xscale="log", yscale="log")
    for axis, (low, high) in ((axes.xaxis, x), (axes.yaxis, y)):
        axis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
        axis.set_major_formatter(_plain_number)
    axes.minorticks_off()
    axes.grid(color="0.92")
    axes.legend(loc="lower left", frameon=False)


def _plain_number(value: float, _position: float) -> str:
    if 0.01 <= value < 1e5:
        return f"{value:g}"
    digit, exponent = f"{value:.0e}".split("e")
    return f"{digit}×" * (digit != "1") + "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
