"""Pictures of the sky, a survey and lensing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

_SKY_ROWS = 450
_ACCENT = "#b5367a"
_MOST_DOTS = 30_000
_WEDGE = 60.0  # Mpc/h thick, at its far end
_PATCH = 12.0  # degrees


def shown_directions() -> np.ndarray:
    """Of each point of a Mollweide view, (rows, 2 rows, 3), and NaN outside it. East is left."""
    up = np.arcsin(np.linspace(-1, 1, 2 * _SKY_ROWS + 1)[1::2, None])
    ra, z = (
        np.linspace(np.pi, -np.pi, 2 * _SKY_ROWS) / np.cos(up),
        (2 * up + np.sin(2 * up)) / np.pi,
    )
    ra[np.abs(ra) > np.pi] = np.nan
    across = np.sqrt(1 - z**2)
    return np.stack([across * np.cos(ra), across * np.sin(ra), z + 0 * ra], axis=-1)


def sky_figure(mass: np.ndarray, title: str) -> Figure:
    """Of the mass in each of the `shown_directions`, which is NaN where they are."""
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
    """The rows to draw, if there are too many: a fair sample that follows from each one's RA."""
    return np.argsort(ra * 1e6 % 1)[:_MOST_DOTS]


def _dots(axes: Axes, ra: np.ndarray, x: np.ndarray, y: np.ndarray, **labels: Any) -> None:
    shown = shown_dots(ra)
    axes.scatter(x[shown], y[shown], min(4, 1.2e4 / max(len(shown), 1)), "k", linewidths=0)
    axes.set(**labels)


def survey_figure(
    rows: np.recarray, distances: np.ndarray, curves: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> Figure:
    """A wedge, the sky and n(z). `distances` follow from the observed redshifts, and `curves` are
    redshifts and densities by label; the first is drawn as steps."""
    figure = Figure(figsize=(13, 6), layout="constrained")
    axes = figure.subplot_mosaic("AB;AC", width_ratios=(3, 2))
    ra = np.radians(rows["RA"])
    dec = np.radians(rows["DEC"])
    middle = np.angle(np.exp(1j * ra).sum())
    level = np.median(dec) if len(rows) else 0.0
    turned = (ra - middle + np.pi) % (2 * np.pi) - np.pi
    near = np.abs(dec - level) * distances.max(initial=0) < _WEDGE / 2
    angles = turned[near] * (1 if np.abs(turned).max(initial=0) > 3 else np.cos(level))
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
        title=f"{len(rows):,} galaxies",
    )
    axes["B"].invert_xaxis()
    styles: list[Any] = [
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
    """A gnomonic view along the axis."""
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
    """A patch of the map, which is NaN where unseen, and `spectra` by label, from ℓ = 2."""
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
        sums = [
            np.add.reduceat(v, starts) for v in (ell**0, ell, ell * (ell + 1) * power / 2 / np.pi)
        ]
        plot.loglog(sums[1] / sums[0], sums[2] / sums[0], label=label, **style)
    plot.axvspan(max(trusted, 2), ell[-1], color="0.92", zorder=0, label="Not to be trusted")
    plot.set(xlabel="ℓ", ylabel="ℓ (ℓ + 1) C_ℓ / 2π", ylim=(plot.get_ylim()[1] / 3e3, None))
    plot.minorticks_off()  # with their typeset labels, they take most of the figure's time
    plot.legend(frameon=False)
    return figure
