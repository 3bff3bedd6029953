"""`differentiate` as a torch function."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from coca_mpi.config.reader import Source, as_tables
from coca_mpi.config.schema import load_config
from coca_mpi.errors import InputError
from coca_mpi.simulation.gradients import PARAMETERS, differentiate

_SECTIONS = dict.fromkeys(PARAMETERS, "cosmology") | {"f_nl": "initial"}


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, start: Any, names: list[str], noise: Tensor, *values: Tensor) -> Any:
        value, context.pullback = start(noise.detach().cpu().numpy())
        context.names, context.likes = (
            names,
            [(v.device, v.dtype, v.shape) for v in (noise, *values)],
        )
        arrays = value if isinstance(value, tuple) else (value,)
        return tuple(torch.from_numpy(array).to(noise.device, noise.dtype) for array in arrays)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *by_output: Tensor) -> tuple[Tensor | None, ...]:
        gradient = context.pullback(*(each.cpu().numpy() for each in by_output))
        found = [gradient.white_noise, *(gradient.cosmology[name] for name in context.names)]
        tensors = (
            torch.as_tensor(each, device=device, dtype=dtype).reshape(shape)
            for each, (device, dtype, shape) in zip(found, context.likes, strict=True)
        )
        return None, None, *tensors


def torch_simulate(
    config: Source, noise: Tensor, cosmology: Mapping[str, Tensor] | None = None, comm: Any = None,
    *, output: str = "density",
) -> Any:  # fmt: skip
    """The output of `differentiate` as tensors, on the noise's device, with gradients.

    cosmology: scalar tensors that replace keys of the config, such as {"omega_m": omega_m}.
    Under MPI every rank must call this, and later `backward`.
    """
    given = {name: torch.as_tensor(value) for name, value in (cosmology or {}).items()}
    if unknown := sorted(given.keys() - _SECTIONS.keys()):
        raise InputError(f"there is no gradient by {unknown[0]!r}: use {', '.join(_SECTIONS)}")
    overrides = [f"{_SECTIONS[name]}.{name}={value.item()!r}" for name, value in given.items()]
    tables = as_tables(load_config(config, overrides))

    def start(white: Any) -> Any:
        return differentiate(tables, white, comm, output=output)

    arrays = _Run.apply(start, list(given), torch.as_tensor(noise), *given.values())
    return arrays if len(arrays) > 1 else arrays[0]
