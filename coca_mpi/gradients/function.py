"""`differentiate` as a function of the noise and some parameters, for torch and JAX to wrap."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from coca_mpi.config.reader import Source, as_tables, read_sections
from coca_mpi.config.schema import Config, with_defaults
from coca_mpi.errors import InputError
from coca_mpi.gradients.differentiate import differentiate
from coca_mpi.gradients.gradient import PARAMETERS, Gradient

Pullback = Callable[..., Gradient]
_SECTIONS = dict.fromkeys(PARAMETERS, "cosmology") | {"f_nl": "initial"}


def refuse_derivative(*_: Any) -> Any:
    raise NotImplementedError(
        "second and forward derivatives of a simulation are not offered: take first derivatives "
        "in reverse mode, as grad, vjp and jacrev do"
    )


class RunFunction:
    """The `values` that methods take are those of the parameters, in the order of `names`.

    `unchecked` is the config without them, so the rules between its keys may not hold yet.
    """

    def __init__(
        self, config: Source, cosmology: Mapping[str, Any], comm: Any, output: str
    ) -> None:
        for name, value in cosmology.items():
            if name not in _SECTIONS:
                raise InputError(f"there is no gradient by {name!r}: use {', '.join(_SECTIONS)}")
            if any(length != 1 for length in np.shape(value)):
                raise InputError(
                    f"{name} must be one number, not of the shape {tuple(np.shape(value))}: "
                    "use vmap for several"
                )
        self.names, self.comm, self.output = list(cosmology), comm, output
        self.unchecked = with_defaults(read_sections(Config, config))

    def run(
        self, noise: np.ndarray, values: Sequence[Any]
    ) -> tuple[tuple[np.ndarray, ...], Pullback]:
        """The outputs in float32, and their pullback. Collective."""
        tables = as_tables(self.unchecked)
        for name, number in zip(self.names, values, strict=True):
            tables[_SECTIONS[name]][name] = float(number)
        value, pullback = differentiate(tables, noise, self.comm, output=self.output)
        return value if isinstance(value, tuple) else (value,), pullback

    def pull_back(
        self, pullback: Pullback, by_outputs: Sequence[np.ndarray], wanted: Sequence[bool]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives by the noise and by the values, with 0 for those not `wanted`.
        Collective."""
        gradient, asked = pullback(*by_outputs), zip(self.names, wanted, strict=True)
        slopes = [gradient._slope(name) if want else 0.0 for name, want in asked]
        return gradient.white_noise, np.array(slopes)
