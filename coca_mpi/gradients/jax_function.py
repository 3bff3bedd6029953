"""`differentiate` as a JAX function. JAX is optional, so it is imported only by a call."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from coca_mpi.config.reader import Source
from coca_mpi.errors import InputError
from coca_mpi.gradients.differentiate import OutputRequest, check_form, check_run
from coca_mpi.gradients.function import Pullback, RunFunction, refuse_derivative
from coca_mpi.gradients.gradient import check_slope
from coca_mpi.parallel.communicator import joined
from coca_mpi.parallel.regions import slabs

if TYPE_CHECKING:
    from jax import Array, ShapeDtypeStruct
    from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
    from jax.typing import ArrayLike

    from coca_mpi.parallel.communicator import MPI

    _Arrays = tuple[Array, ...]
    # The names of the values that vary, the run's serial number, the fields and the values.
    _Residuals = tuple[dict[str, None], Array, Array, list[Array]]

# JAX can keep only arrays for the backward pass. So it keeps a run's serial number, and the latest
# run's pullback waits here until it is used. Any other run is made again.
_WAITING: dict[int, Pullback] = {}
_SERIALS = itertools.count()
_CALLBACK_LOCK = threading.Lock()  # XLA may call back from several threads


def _forward(
    function: RunFunction, keep: bool, fields: np.ndarray, values: list[np.ndarray]
) -> tuple[np.ndarray, ...]:
    """Make a run, and return its outputs followed by its serial number."""
    _WAITING.clear()
    serial = next(_SERIALS) % 2**31
    arrays, pullback = function.run(fields, values)
    if keep:
        _WAITING[serial] = pullback
    return *arrays, np.array(serial, np.int32)


def _backward(
    function: RunFunction,
    wanted: list[bool],
    serial: np.ndarray,
    fields: np.ndarray,
    values: list[np.ndarray],
    grad_outputs: list[np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    pullback = _WAITING.pop(int(serial), None)
    if pullback is None:
        _WAITING.clear()
        _, pullback = function.run(fields, values)
    grad_fields, grad_values = function.adjoint(pullback, grad_outputs, wanted)
    return grad_fields, grad_values.astype(np.float32)


def _on_host(
    work: Callable[..., object], results: tuple[ShapeDtypeStruct, ...], *given: object
) -> _Arrays:
    """Call `work` with NumPy arrays, once for each member of a batch. It has no derivative."""
    import jax

    def callback(*arrays: object) -> object:
        with _CALLBACK_LOCK:
            return work(*jax.tree.map(np.asarray, arrays))

    call = jax.custom_jvp(partial(jax.pure_callback, callback, results, vmap_method="sequential"))
    call.defjvp(refuse_derivative)
    return call(*given)


def _with_gradient(function: RunFunction, shapes: list[tuple[int, ...]]) -> Callable[..., _Arrays]:
    """Return a JAX function from the fields and a list of values to arrays of these shapes."""
    import jax

    floats = partial(jax.ShapeDtypeStruct, dtype=np.float32)

    def run(keep: bool, fields: Array, values: list[Array]) -> tuple[_Arrays, Array]:
        results = *map(floats, shapes), jax.ShapeDtypeStruct((), np.int32)
        found = _on_host(partial(_forward, function, keep), results, fields, values)
        return found[:-1], found[-1]

    def forward(
        fields: CustomVJPPrimal, values: list[CustomVJPPrimal]
    ) -> tuple[_Arrays, _Residuals]:
        # Which values vary must stay known while tracing, so it is kept in a dict's keys.
        wanted = {name: None for name, v in zip(function.names, values, strict=True) if v.perturbed}
        for name in wanted:
            check_slope(function.unchecked, name)
        given = fields.value, [value.value for value in values]
        outputs, serial = run(True, *given)
        return outputs, (wanted, serial, *given)

    def backward(
        kept: _Residuals, grad_outputs: Sequence[Array | SymbolicZero]
    ) -> tuple[Array, list[Array]]:
        wanted, serial, fields, values = kept
        grad_arrays = [
            np.zeros(grad.shape, grad.dtype)
            if isinstance(grad, jax.custom_derivatives.SymbolicZero)
            else grad
            for grad in grad_outputs
        ]
        work = partial(_backward, function, [name in wanted for name in function.names])
        results = floats(fields.shape), floats((len(values),))
        grad_fields, grad_values = _on_host(work, results, serial, fields, values, grad_arrays)
        slopes = [grad.astype(value.dtype) for grad, value in zip(grad_values, values, strict=True)]
        return grad_fields.astype(fields.dtype), slopes

    simulate = jax.custom_vjp(lambda fields, values: run(False, fields, values)[0])
    simulate.defvjp(forward, backward, symbolic_zeros=True)
    return simulate


def jax_simulate(
    config: Source,
    noise: ArrayLike,
    cosmology: Mapping[str, ArrayLike] | None = None,
    comm: MPI.Intracomm | None = None,
    *,
    output: str = "density",
    redshifts: Sequence[float] | None = None,
    weights: ArrayLike | None = None,
) -> Array | _Arrays:
    """Return the output of `differentiate` as JAX arrays, for use under `jit`, `grad` and `vmap`.

    cosmology: numbers or scalar arrays that replace keys of the config, such as
        {"omega_m": omega_m}.
    weights: these may have a gradient too.
    Under MPI every rank must make the same calls.

    `jacrev`, `scan`, `checkpoint` and `jax_enable_x64` work too, but no second or forward
    derivative does. `vmap` runs its batch in sequence. Only the latest run is kept, until its
    gradient is taken, and any other is made again. An invalid value, such as NaN in the noise,
    raises JAX's own runtime error, which contains our message.
    """
    try:
        import jax.numpy as jnp
    except ImportError as error:
        raise InputError(f"jax_simulate needs JAX: `pip install jax` ({error})") from None
    given = cosmology or {}
    noise = jnp.asarray(noise)
    fields = [noise] if weights is None else [noise, jnp.asarray(weights)]
    request = OutputRequest(output, redshifts, weights is not None)
    function = RunFunction(config, given, comm, request, [each.shape for each in fields])
    dtype = noise.dtype if jnp.issubdtype(noise.dtype, jnp.floating) else np.dtype(np.float32)
    narrow = jnp.bfloat16, jnp.float16, jnp.integer
    fields = [
        each.astype(np.float32) if any(jnp.issubdtype(each.dtype, t) for t in narrow) else each
        for each in fields
    ]
    # An error in a callback comes out as JAX's own, so all that is known by now is checked here.
    with joined(comm) as communicator, communicator.sharing_errors():
        check_run(function.unchecked, request)
        slab = slabs(function.unchecked.box.particles, communicator.size)[communicator.rank].shape
        shapes = request.shapes(slab)
        check_form(fields[0], slab, "the noise", communicator.rank)
        if request.weighted:
            check_form(fields[1], shapes[0], "weights", communicator.rank)
    flat = jnp.concatenate([each.ravel() for each in fields])
    values = [jnp.asarray(value, float).reshape(()) for value in given.values()]
    found = _with_gradient(function, shapes)(flat, values)
    arrays = tuple(array.astype(dtype) for array in found)
    return arrays if len(arrays) > 1 else arrays[0]
