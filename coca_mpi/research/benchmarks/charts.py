"""The three kinds of chart that the benchmarks draw."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coca_mpi.config.syntax import JsonDict
from coca_mpi.research.validation.figures import grid


class Bars(NamedTuple):
    """Horizontal bars, with a value for each name. `label` says what the values measure."""

    label: str
    values: Mapping[str, float]
    title: str = ""

    def draw(self, axes: Axes) -> None:
        bars = axes.barh(list(self.values), list(self.values.values()))
        axes.bar_label(bars, fmt="%.3g", padding=3)
        axes.set(xlabel=self.label, title=self.title, xmargin=0.2)
        axes.invert_yaxis()


class Curve(NamedTuple):
    """One line of `Curves`. `style` is a matplotlib format, and an empty label has no legend."""

    label: str
    x: npt.ArrayLike
    y: npt.ArrayLike
    style: str = "o-"

    @classmethod
    def of(cls, label: str, rows: Sequence[JsonDict], x: str, y: str, style: str = "o-") -> "Curve":
        """Make a curve from two columns of a table."""
        return cls(label, [row[x] for row in rows], [row[y] for row in rows], style)


class Curves(NamedTuple):
    """Lines on shared axes. A linear y axis starts at zero. Values below `shaded` are on grey."""

    xlabel: str
    ylabel: str
    curves: Sequence[Curve]
    title: str = ""
    xscale: str = "linear"
    yscale: str = "linear"
    xticks: Sequence[float] = ()
    shaded: float = 0

    def draw(self, axes: Axes) -> None:
        for curve in self.curves:
            axes.plot(curve.x, curve.y, curve.style, label=curve.label, markersize=4)
        axes.set(xlabel=self.xlabel, ylabel=self.ylabel, title=self.title)
        axes.set(xscale=self.xscale, yscale=self.yscale)
        if self.yscale == "linear":
            axes.set_ylim(bottom=0)
        if self.xticks:
            axes.set_xticks(self.xticks, [f"{tick:g}" for tick in self.xticks])
            axes.set_xticks([], minor=True)
        if self.shaded:
            axes.axhspan(0, self.shaded, color="0.9", zorder=0)
        if self.curves[0].label:
            axes.legend(fontsize=8)


class Image(NamedTuple):
    """A square slice of signed values, indexed [x, y]. Its colours saturate at ±`limit`."""

    label: str
    values: np.ndarray
    limit: float
    size: float  # Mpc/h
    tick_spacing: float  # Mpc/h
    title: str

    def draw(self, axes: Axes) -> None:
        extent = (0, self.size, 0, self.size)
        image = axes.imshow(self.values.T, "RdBu_r", origin="lower", extent=extent)
        image.set_clim(-self.limit, self.limit)
        ticks = np.arange(0, self.size + 1, self.tick_spacing)
        axes.set(title=self.title, xticks=ticks, yticks=ticks)
        axes.figure.colorbar(image, label=self.label)


Chart = Bars | Curves | Image


def plot(charts: Sequence[Chart]) -> Figure:
    """Draw the charts side by side."""
    figure, (columns,) = grid(1, len(charts), 5.2, 3.7)
    for chart, axes in zip(charts, columns, strict=True):
        chart.draw(axes)
    return figure
