"""Adds to any integrator the scale-dependent growth that massive neutrinos cause.

Each shape of `Neutrinos` filters Ψ1 into one more constant field. Particles are moved along those
fields exactly, and the gravity that this motion stands for is taken out of each force, as COLA
does with 2LPT. Linear growth is then right however few forces there are.
"""

from dataclasses import replace

import numpy as np

from coca_mpi.cosmology.neutrinos import SHAPES, Neutrinos
from coca_mpi.dynamics.stages import Move, Stage


def _inserted(weights: np.ndarray, more: np.ndarray) -> np.ndarray:
    """The new fields follow Ψ1 and Ψ2."""
    return np.concatenate([weights[:2], more, weights[2:]])


def _extended(stage: Stage, next_force: float | None, neutrinos: Neutrinos) -> Stage:
    def path(a: float | None) -> np.ndarray:
        """The fields' weights in x, p and g. Like Ψ1, they point against the displacement."""
        return np.zeros((3, SHAPES)) if a is None else -neutrinos.weights(a)

    x_now, _, g_now = path(stage.force_time)

    def moved(move: Move, x: np.ndarray, p: np.ndarray) -> Move:
        x_fields, p_fields = _inserted(move.x_fields, x - x_now), _inserted(move.p_fields, p)
        return move._replace(x_fields=x_fields, p_fields=p_fields)

    return replace(
        stage,
        impulse=_inserted(stage.impulse, -stage.gravity * g_now),
        advance=moved(stage.advance, path(next_force)[0], np.zeros(SHAPES)),
        sample=lambda a: moved(stage.sample(a), *path(a)[:2]),
    )


def with_neutrinos(stages: list[Stage], neutrinos: Neutrinos) -> list[Stage]:
    following = [*(stage.force_time for stage in stages[1:]), None]
    return [_extended(stage, a, neutrinos) for stage, a in zip(stages, following, strict=True)]
