"""What the reports of validation and of the benchmarks share: the layout and labels of figures."""

import numpy as np
from matplotlib.figure import Figure

ERROR_LABELS = {"power": "|ΔP / P|", "decorrelation": "1 − r²"}  # by the fields of `Errors`


def grid(rows: int, columns: int, width: float, height: float) -> tuple[Figure, np.ndarray]:
    """Return a figure and its axes, shaped (rows, columns). Each has that size, in inches."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)
