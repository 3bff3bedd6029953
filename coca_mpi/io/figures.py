"""Pictures of boxes and of the sky, drawn without pyplot, so with no global state or display."""

import json
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogLocator

from coca_mpi.config.syntax import JsonDict
from coca_mpi.io.files import atomic, optional_picture
from coca_mpi.io.formats import stamp

_QUICKLY = {"compress_level": 3}
_ACCENT = "#b5367a"
_SKY_ROWS = 450  # pixels
_MOST_DOTS = 30_000
_WEDGE = 60.0  # Mpc/h thick, at its far end
_PATCH = 12.0  # degrees; the least side of a lensing map's patch
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _printable(text: str) -> str:
    """Escape what no font can draw, such as the bytes of a file name that is not UTF-8."""
    return "".join(
        each if each.isprintable() or each == "\n" else each.encode("unicode_escape").decode()
        for each in text
    )


def save_figure(figure: Figure, path: Path, config: JsonDict | None = None) -> None:
    """Write a PNG file. A failure is only a warning."""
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
    """Return a figure, with axes for a slice and then for one or two plots beside it."""
    figure = Figure(figsize=(13, 6.4))
    rows = [(0.08, 0.867)] if plots == 1 else [(0.562, 0.385), (0.08, 0.385)]
    rectangles = [(0.051, 0.08, 0.427, 0.867), *((0.62, low, 0.365, high) for low, high in rows)]
    return figure, [figure.add_axes(rectangle) for rectangle in rectangles]


def draw_slice(axes: Axes, column: np.ndarray, size: float, title: str) -> None:
    """Draw ρ/ρ̄ averaged through a slice. `column` is indexed [x, y], in a box of `size` Mpc/h."""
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
    if len(ticks) < 2:
        ticks = list(np.geomspace(low, high, 4))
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
    """Draw P(k) beside linear theory. k is in h/Mpc, and the powers in (Mpc/h)³."""
    axes.plot(k, linear, "--", color="0.35", label="Linear theory")
    axes.plot(k, power, ".-", color=_ACCENT, markersize=4, label="Matter")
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
    """Draw dn/dlnM in (h/Mpc)³ with Poisson errors, beside a `fit` from `source`."""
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
        color=_ACCENT,
        markersize=4,
        label=f"Haloes: {counts.sum():,.0f}",
    )
    heights = abundance.min() / 4, 2.5 * max(abundance.max(), fit.max())
    _log_axes(axes, (masses[0] / 1.5, masses[-1] * 2), heights)


def _log_axes(axes: Axes, x: tuple[float, float], y: tuple[float, float]) -> None:
    """Make axes logarithmic, with plain labels and few ticks, since typeset ones are slow."""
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
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if digit == "1" else f"{digit}×{power}"


def shown_directions() -> np.ndarray:
    """Return the direction of each pixel of a Mollweide view, (rows, 2 rows, 3). East is left.

    Pixels outside the ellipse have NaN.
    """
    theta = np.arcsin(np.linspace(-1, 1, 2 * _SKY_ROWS + 1)[1::2, None])
    ra = np.linspace(np.pi, -np.pi, 2 * _SKY_ROWS) / np.cos(theta)
    ra[np.abs(ra) > np.pi] = np.nan
    sin_dec = (2 * theta + np.sin(2 * theta)) / np.pi
    cos_dec = np.sqrt(1 - sin_dec**2)
    return np.stack([cos_dec * np.cos(ra), cos_dec * np.sin(ra), sin_dec + 0 * ra], axis=-1)


def sky_figure(mass: np.ndarray, title: str) -> Figure:
    """Draw the mass in each of the `shown_directions`. It is NaN where they are."""
    seen = mass[mass > 0] if (mass > 0).any() else np.ones(1)
    low, high = np.log10(np.percentile(seen / seen.mean(), [1, 99.9]))
    figure = Figure(figsize=(9, 5.4))
    axes = figure.add_axes((0.02, 0.14, 0.96, 0.8), title=title)
    image = axes.imshow(
        np.log10(np.maximum(mass / seen.mean(), 1e-30)),
        "magma",
        Normalize(low, max(high, low + 0.01)),
        origin="lower",
        interpolation="nearest",
    )
    axes.set_axis_off()
    bar = figure.add_axes((0.25, 0.09, 0.5, 0.025))
    figure.colorbar(image, bar, orientation="horizontal", label="log₁₀ (mass / mean)")
    return figure


def shown_dots(ra: np.ndarray) -> np.ndarray:
    """Return the rows to draw. Too many are thinned to a fair sample, chosen by each one's RA."""
    return np.argsort(ra * 1e6 % 1)[:_MOST_DOTS]


def _dots(axes: Axes, ra: np.ndarray, x: np.ndarray, y: np.ndarray, **labels: object) -> None:
    shown = shown_dots(ra)
    axes.scatter(x[shown], y[shown], min(4, 1.2e4 / max(len(shown), 1)), "k", linewidths=0)
    axes.set(**labels)


def survey_figure(
    rows: np.recarray,
    distances: np.ndarray,
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]],
    title: str,
) -> Figure:
    """Draw a survey's wedge, its sky and its n(z).

    `distances`, in Mpc/h, follow from the observed redshifts. `curves` has redshifts and densities
    in (h/Mpc)³, by label; the first is drawn as steps.
    """
    figure = Figure(figsize=(13, 6), layout="constrained")
    axes = figure.subplot_mosaic("AB;AC", width_ratios=(3, 2))
    ra = np.radians(rows["RA"])
    dec = np.radians(rows["DEC"])
    middle = np.angle(np.exp(1j * ra).sum())
    level = np.median(dec) if len(rows) else 0.0
    turned = (ra - middle + np.pi) % (2 * np.pi) - np.pi
    near = np.abs(dec - level) * distances.max(initial=0) < _WEDGE / 2
    angles = turned[near]
    if np.abs(turned).max(initial=0) <= 3:  # a wedge that goes all the way round stays closed
        angles = angles * np.cos(level)
    _dots(
        axes["A"],
        rows["RA"][near],
        -distances[near] * np.sin(angles),
        distances[near] * np.cos(angles),
        aspect=1,
        title=f"A wedge at Dec = {np.degrees(level):.0f}°, in redshift space",
        xlabel="Mpc/h",
        ylabel="Mpc/h",
    )
    _dots(
        axes["B"],
        rows["RA"],
        np.degrees(turned + middle % (2 * np.pi)),
        rows["DEC"],
        xlabel="RA [°]",
        ylabel="Dec [°]",
        title=title,
    )
    axes["B"].invert_xaxis()
    styles: list[dict] = [
        {"color": _ACCENT, "drawstyle": "steps-mid"},
        {"color": "0.5", "ls": ":"},
        {"c": "k"},
    ]
    for (label, (z, density)), style in zip(curves.items(), styles, strict=False):
        axes["C"].plot(z, 1e4 * density, label=label, **style)
    axes["C"].set(xlabel="z", ylabel="n [10⁻⁴ (h/Mpc)³]", ylim=(0, None))
    axes["C"].legend(frameon=False)
    return figure


def _patch(kappa: np.ndarray, axis: tuple[float, ...], degrees: float) -> np.ndarray:
    """Return a gnomonic view of a HEALPix map along the axis, with a side of so many `degrees`."""
    import healpy

    right = np.cross(axis, (0, 0, 1) if abs(axis[2]) < 0.99 else (0, 1, 0))
    right = right / np.linalg.norm(right)
    steps = np.radians(np.linspace(-0.5, 0.5, 500) * degrees)
    rays = axis + steps[:, None] * right + steps[:, None, None] * np.cross(right, axis)
    return kappa[healpy.vec2pix(healpy.get_nside(kappa), *np.moveaxis(rays, 2, 0))]


def lensing_figure(
    kappa: np.ndarray,
    axis: tuple[float, ...],
    spectra: Mapping[str, np.ndarray],
    trusted: int,
    title: str,
) -> Figure:
    """Draw a patch of a convergence map, which is NaN where unseen, and `spectra` from ℓ = 2."""
    figure = Figure(figsize=(12, 5), layout="constrained")
    picture, plot = figure.subplots(1, 2)
    degrees = float(np.clip(100 * np.degrees((4 * np.pi / len(kappa)) ** 0.5), _PATCH, 60))
    if not np.isnan(kappa).any():
        axis = 1.0, 0.0, 0.0  # pixels are most regular on the equator
    patch = _patch(kappa, axis, degrees)
    spread = np.nanstd(kappa[:: 1 + len(kappa) // 10**6])
    image = picture.imshow(
        patch,
        "magma",
        Normalize(-2 * spread, 5 * spread),
        origin="lower",
        extent=(-degrees / 2, degrees / 2) * 2,
    )
    picture.set(title=title, xlabel="degrees", ylabel="degrees")
    figure.colorbar(image, label="κ")
    styles = [{"color": _ACCENT, "marker": "."}, {"color": "k"}, {"color": "0.5", "ls": ":"}]
    for (label, power), style in zip(spectra.items(), styles, strict=True):
        ell = np.arange(len(power)) + 2.0
        starts = np.unique(np.geomspace(1, len(ell), 40).astype(int))[:-1] - 1
        counts = np.diff(starts, append=len(ell))
        mean_ell = np.add.reduceat(ell, starts) / counts
        mean_power = np.add.reduceat(ell * (ell + 1) * power / 2 / np.pi, starts) / counts
        plot.loglog(mean_ell, mean_power, label=label, **style)
    plot.axvspan(max(trusted, 2), ell[-1], color="0.92", zorder=0, label="Not to be trusted")
    plot.set(xlabel="ℓ", ylabel="ℓ (ℓ + 1) C_ℓ / 2π", ylim=(plot.get_ylim()[1] / 3e3, None))
    plot.minorticks_off()  # with their typeset labels, they take most of the figure's time
    plot.legend(frameon=False)
    return figure
