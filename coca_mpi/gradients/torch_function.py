"""`differentiate` as a torch function."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol
from weakref import WeakKeyDictionary

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from coca_mpi.config.reader import Source
from coca_mpi.gradients.differentiate import OutputRequest
from coca_mpi.gradients.function import Pullback, RunFunction, refuse_derivative

if TYPE_CHECKING:
    from coca_mpi.parallel.communicator import MPI

# A recorded run lives as long as the memory of the private copy of its fields, which is a saved
# tensor. So torch frees it, keeps it or makes it again just as it does its own.
_RECORDED = WeakKeyDictionary[torch.UntypedStorage, Pullback]()


class _Context(Protocol):
    """What torch keeps for `_Run` between its forward and backward passes."""

    function: RunFunction
    needs_input_grad: tuple[bool, ...]
    saved_tensors: tuple[Tensor, ...]
    save_for_backward: Callable[..., None]


class _VmapInfo(Protocol):
    batch_size: int


_Batched = tuple[tuple[Tensor, ...], int]  # the outputs under vmap, and the axis of their batch


def _arrays(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    return [tensor.numpy(force=True) for tensor in tensors]


def _in_turn(
    apply: Callable[..., Sequence[Tensor]],
    count: int,
    axes: Sequence[int | None],
    given: Sequence[object],
) -> _Batched:
    """Serve as the rule for vmap, by one call for each member of the batch."""

    def member(index: int) -> list[object]:
        return [
            each.select(axis, index) if isinstance(each, Tensor) and axis is not None else each
            for each, axis in zip(given, axes, strict=True)
        ]

    results = [apply(*member(index)) for index in range(count)]
    return tuple(map(torch.stack, zip(*results, strict=True))), 0


class _Run(torch.autograd.Function):
    """A run from tensors on the CPU, in types that NumPy has. Call it through `_run`."""

    @staticmethod
    def forward(function: RunFunction, fields: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
        arrays, pullback = function.run(fields.numpy(force=True), _arrays(values))
        _RECORDED[fields.untyped_storage()] = pullback
        dtype = torch.promote_types(fields.dtype, torch.float32)
        return tuple(torch.from_numpy(array).to(dtype) for array in arrays)

    @staticmethod
    def setup_context(
        context: _Context, inputs: tuple[RunFunction, *tuple[Tensor, ...]], output: object
    ) -> None:
        context.function = inputs[0]
        context.save_for_backward(*inputs[1:])

    @staticmethod
    @torch.compiler.disable
    def backward(context: _Context, *grad_outputs: Tensor) -> tuple[Tensor | None, ...]:
        if any(map(torch._C._functorch.is_legacy_batchedtensor, grad_outputs)):
            raise NotImplementedError(
                "is_grads_batched and vectorize=True are not offered for a simulation: leave them "
                "out, or use torch.func.jacrev or vmap"
            )
        wanted = context.needs_input_grad[2:]
        fields, *values = context.saved_tensors
        grad_fields, grad_values = _Adjoint.apply(
            context.function, wanted, fields, *values, *grad_outputs
        )
        return None, grad_fields, *grad_values

    @staticmethod
    def vmap(info: _VmapInfo, axes: Sequence[int | None], *given: object) -> _Batched:
        return _in_turn(_run, info.batch_size, axes, given)

    jvp = staticmethod(refuse_derivative)  # type: ignore[assignment]


def _run(function: RunFunction, *tensors: Tensor) -> tuple[Tensor, ...]:
    return _Run.apply(function, *(tensor.clone() for tensor in tensors))


class _Adjoint(torch.autograd.Function):
    """The backward pass of `_Run`, as a function whose own derivatives are refused.

    It takes all that the gradient depends on, so that any second derivative ends up here.
    `once_differentiable` would let `autograd.grad` find zero.
    """

    @staticmethod
    def forward(
        function: RunFunction, wanted: Sequence[bool], fields: Tensor, *others: Tensor
    ) -> tuple[Tensor, ...]:
        arrays = _arrays(others)
        values = arrays[: len(wanted)]
        grad_outputs = arrays[len(wanted) :]
        pullback = _RECORDED.get(fields.untyped_storage())
        if pullback is None:  # vmap or a hook has saved another copy of the fields
            _, pullback = function.run(fields.numpy(force=True), values)
        return tuple(map(torch.from_numpy, function.adjoint(pullback, grad_outputs, wanted)))

    @staticmethod
    def setup_context(context: object, inputs: object, output: object) -> None:
        pass

    @staticmethod
    def vmap(info: _VmapInfo, axes: Sequence[int | None], *given: object) -> _Batched:
        return _in_turn(_Adjoint.apply, info.batch_size, axes, given)

    backward = jvp = staticmethod(refuse_derivative)  # type: ignore[assignment]


@torch.compiler.disable
def torch_simulate(
    config: Source,
    noise: Tensor,
    cosmology: Mapping[str, float | Tensor] | None = None,
    comm: "MPI.Intracomm | None" = None,
    *,
    output: str = "density",
    redshifts: Sequence[float] | None = None,
    weights: npt.ArrayLike | None = None,
) -> Tensor | tuple[Tensor, ...]:
    """Return the output of `differentiate` as tensors, on the noise's device, with gradients.

    cosmology: numbers or scalar tensors that replace keys of the config, such as
        {"omega_m": omega_m}.
    weights: these may have a gradient too.
    Under MPI every rank must call this, and later `backward`.

    These work: `backward`, which frees the recorded run unless given `retain_graph`;
    `autograd.grad`, `functional.vjp` and `jacobian`; `torch.func.grad`, `vjp`, `jacrev` and `vmap`,
    which runs its batch in sequence; `checkpoint`, `autocast` and `inference_mode`; and
    `torch.compile`, with a break in the graph. These raise an error: second and forward derivatives
    (`hessian`, `hvp`, `jvp`, `jacfwd`), `is_grads_batched` and `vectorize=True`.
    """
    given = cosmology or {}
    noise = noise if torch.is_tensor(noise) else torch.as_tensor(noise)
    fields = [noise] if weights is None else [noise, torch.as_tensor(weights)]
    request = OutputRequest(output, redshifts, weights is not None)
    function = RunFunction(config, given, comm, request, [tuple(each.shape) for each in fields])
    dtype = noise.dtype if noise.is_floating_point() else torch.float32
    values = [torch.as_tensor(v, dtype=torch.float64, device="cpu") for v in given.values()]
    flat = torch.cat([each.cpu().reshape(-1) for each in fields])
    if flat.is_floating_point() and flat.dtype.itemsize < 4:
        flat = flat.float()
    found = _run(function, flat, *(value.reshape(()) for value in values))
    tensors = tuple(tensor.to(noise.device, dtype) for tensor in found)
    return tensors if len(tensors) > 1 else tensors[0]
