"""`differentiate` as a function of the noise and some parameters, for torch and JAX to wrap."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import numpy.typing as npt

from coca_mpi.config.reader import Source, as_tables, read_sections
from coca_mpi.config.schema import Config, with_defaults
from coca_mpi.errors import InputError
from coca_mpi.gradients.differentiate import OutputRequest, differentiate
from coca_mpi.gradients.gradient import PARAMETERS, Gradient

if TYPE_CHECKING:
    from coca_mpi.parallel.communicator import MPI

Pullback = Callable[..., Gradient]
_SECTIONS = dict.fromkeys(PARAMETERS, "cosmology") | {"f_nl": "initial"}
_STAND_INS = {"sigma_8": 0.8, "a_s": 2e-9, "m_nu": 0.06}  # since these being set changes other keys


def refuse_derivative(*_: object) -> NoReturn:
    raise NotImplementedError(
        "second and forward derivatives of a simulation are not offered: take first derivatives "
        "in reverse mode, as grad, vjp and jacrev do"
    )


class RunFunction:
    """A run as a function of flat `fields` and of the `values` of the parameters in `names`.

    `fields` holds the noise and then any weights, whose `shapes` are given. `unchecked` is the
    config without the values, so the rules between its keys may not hold yet.
    """

    def __init__(
        self,
        config: Source,
        cosmology: Mapping[str, npt.ArrayLike],
        comm: "MPI.Intracomm | None",
        request: OutputRequest,
        shapes: Sequence[tuple[int, ...]],
    ) -> None:
        for name, value in cosmology.items():
            if name not in _SECTIONS:
                raise InputError(f"there is no gradient by {name!r}: use {', '.join(_SECTIONS)}")
            if any(length != 1 for length in np.shape(value)):
                raise InputError(
                    f"{name} must be one number, not of the shape {tuple(np.shape(value))}: "
                    "use vmap for several"
                )
        self.names = list(cosmology)
        self.comm = comm
        self.request = request
        self.shapes = shapes
        given = read_sections(Config, config)
        if {"sigma_8", "a_s"} & set(cosmology):  # either replaces both
            given = given.changed("cosmology", sigma_8=None, a_s=None)
        stand_ins = {name: value for name, value in _STAND_INS.items() if name in cosmology}
        self.unchecked = with_defaults(given.changed("cosmology", **stand_ins))

    def run(
        self, fields: np.ndarray, values: Sequence[np.ndarray]
    ) -> tuple[tuple[np.ndarray, ...], Pullback]:
        """Return the outputs in float32, and their pullback. Collective."""
        tables = as_tables(self.unchecked)
        for name, number in zip(self.names, values, strict=True):
            tables[_SECTIONS[name]][name] = float(number)
        noise, weights = np.split(fields, [math.prod(self.shapes[0])])
        value, pullback = differentiate(
            tables,
            noise.reshape(self.shapes[0]),
            self.comm,
            output=self.request.output,
            redshifts=self.request.redshifts,
            weights=weights.reshape(self.shapes[1]) if self.request.weighted else None,
        )
        return value if isinstance(value, tuple) else (value,), pullback

    def adjoint(
        self, pullback: Pullback, grad_outputs: Sequence[np.ndarray], wanted: Sequence[bool]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives by the fields and values, or 0 if not `wanted`. Collective."""
        gradient = pullback(*grad_outputs)
        asked = zip(self.names, wanted, strict=True)
        slopes = [gradient._slope(name) if want else 0.0 for name, want in asked]
        grad_fields = [
            grad for grad in (gradient.white_noise, gradient.weights) if grad is not None
        ]
        return np.concatenate(grad_fields, axis=None), np.array(slopes)
