"""Pictures, drawn without pyplot, so that no global state or display is involved."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from coca_mpi.io.files import atomic
from coca_mpi.io.formats import stamp


def save_figure(figure: Figure, path: Path, config: dict[str, Any] | None = None) -> None:
    with atomic(path) as file:
        metadata = {"Description": json.dumps(stamp("figure", config))}
        figure.savefig(file, format="png", dpi=110, metadata=metadata)


def density_figure(column: np.ndarray, size: float, title: str) -> Figure:
    """`column` is ρ/ρ̄ averaged through a slice, indexed [x, y], in a box of `size` Mpc/h."""
    figure = Figure(figsize=(7.4, 6.4))
    axes = figure.add_axes((0.09, 0.08, 0.75, 0.867))
    low = max(float(np.percentile(column, 0.5)), 0.05)
    high = max(float(np.percentile(column, 99.95)), low * 1.001)
    image = axes.imshow(
        np.clip(column.T, low, None), origin="lower", extent=(0, size, 0, size), cmap="magma",
        norm=LogNorm(low, high), interpolation="gaussian" if len(column) < 200 else "antialiased",
    )  # fmt: skip
    axes.set(xlabel="x [Mpc/h]", ylabel="y [Mpc/h]", title=title)
    ticks = [t for t in (0.1, 0.3, 1, 3, 10, 30, 100) if low <= t <= high]
    ticks = ticks if len(ticks) > 1 else list(np.geomspace(low, high, 4))
    bar = figure.colorbar(image, figure.add_axes((0.86, 0.08, 0.03, 0.867)), label="density / mean")
    bar.minorticks_off()
    bar.set_ticks(ticks, labels=[f"{tick:.3g}" for tick in ticks])
    return figure
