"""HEALPix maps as FITS files and pictures, through healpy, which is an optional dependency."""

import importlib.util
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from coca_mpi.io.files import partial_name, writing
from coca_mpi.io.formats import VERSIONS
from coca_mpi.version import __version__


def has_healpy() -> bool:
    return importlib.util.find_spec("healpy") is not None


def pixel_counts(nside: int, offsets: np.ndarray, counts: np.ndarray) -> None:
    """Add one to the RING pixel of each direction in `offsets`, (n, 3)."""
    import healpy

    np.add.at(counts, healpy.vec2pix(nside, *offsets.T), 1)


def write_map(
    path: Path, mass: np.ndarray, cards: dict[str, float], config: dict[str, Any]
) -> None:
    """`mass` is in 1e10 Msun/h for each pixel."""
    import healpy

    header = [*cards.items(), ("FORMATV", VERSIONS["shell"]), ("COCAMPI", __version__)]
    header.append(("CONFIG", json.dumps(config)))
    with writing(path):
        healpy.write_map(
            partial_name(path), mass, dtype=np.float64, overwrite=True, column_names=["MASS"],
            column_units="1e10 Msun/h", extra_header=header,
        )  # fmt: skip
        os.replace(partial_name(path), path)


def draw_sky(path: Path, mass: np.ndarray, title: str, config: dict[str, Any]) -> None:
    """A Mollweide view of the pixels that hold any mass."""
    import healpy
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    from coca_mpi.io.figures import save_figure

    longitude, latitude = np.linspace(-np.pi, np.pi, 901), np.linspace(-np.pi / 2, np.pi / 2, 451)
    pixels = healpy.ang2pix(healpy.get_nside(mass), np.pi / 2 - latitude[:, None], -longitude)
    seen = mass[mass > 0] if mass.any() else np.ones(1)
    low, high = np.percentile(seen / seen.mean(), [1, 99.9])
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    axes = figure.add_subplot(projection="mollweide", xticks=[], yticks=[], facecolor="0.85")
    image = axes.pcolormesh(
        longitude, latitude, np.ma.masked_equal(mass[pixels], 0) / seen.mean(), cmap="magma",
        norm=LogNorm(low, max(high, 1.01 * low)), shading="nearest",
    )  # fmt: skip
    axes.set_title(title)
    figure.colorbar(image, orientation="horizontal", shrink=0.5, label="mass / mean")
    save_figure(figure, path, config)
