"""Measures a centred model's `ErrorTable`."""

import logging
import math

import numpy as np

from coca_mpi.analysis.accuracy import Errors, converged_steps
from coca_mpi.config.schema import with_method
from coca_mpi.emulator.error_table import ErrorTable
from coca_mpi.emulator.model import Model
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import VALIDATION_SEEDS, Recipe
from coca_mpi.research.validation.panel import Panel

log = logging.getLogger(__name__)

_FORCES = (2, 4, 6, 8, 12, 20, 40)
_TIMES = (0.25, 0.333, 0.5, 0.667, 0.85, 1.0)
_FIRST_SEED = VALIDATION_SEEDS + 2000


def measure_errors(comm: Communicator, recipe: Recipe, model: Model) -> ErrorTable:
    """At cells about a factor of two apart, over the model's range. Collective."""
    options = recipe.calibration
    (finest, coarsest) = model.domain.cell
    cells = np.geomspace(finest, coarsest, math.ceil(math.log2(coarsest / finest)) + 1).round(6)
    times = [a for a in _TIMES if a > recipe.initial.a_start]
    table = ErrorTable(cells.tolist(), list(_FORCES), times, [])
    for cell in table.cells:
        config = recipe.resized(options.particles, cell=cell)
        config = config.changed("initial", field=None, white_noise=None)
        seeds = range(_FIRST_SEED, _FIRST_SEED + options.seeds)
        panel = Panel(comm, config, seeds, times, converged_steps(config, options.reference_steps))
        table.values.append(rows := [])
        for forces in _FORCES:
            found = panel.judge(with_method(config, "coca", forces), haloes=False, model=model)
            rows.append([Errors.of([seed.density for seed in at_time]) for at_time in found])
            if comm.is_root:
                percents = " ".join(f"{100 * errors.power:.1f}" for errors in rows[-1])
                log.info("cell %.3g, %d forces: P(k) off by %s%% in turn", cell, forces, percents)
    return table
