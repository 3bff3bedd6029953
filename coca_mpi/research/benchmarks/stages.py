"""Each stage on one rank, beside the limit that the hardware sets it."""

from typing import Any

import numpy as np
import scipy.fft

from coca_mpi.config.schema import Config, with_method
from coca_mpi.emulator.architectures import trained_network
from coca_mpi.emulator.arithmetic import operations_per_particle, product_rate
from coca_mpi.emulator.catalogue import model_for
from coca_mpi.emulator.devices import choose_device
from coca_mpi.mesh.fft_engines import has_fftw
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, fastest, grid, shortest

_INITIAL_PAIRS = 6.5  # 2LPT from modes takes 13 transforms
_KICK_BYTES = 72  # x and p read and written, Ψ1 and Ψ2 read


def _fft_pair(side: int) -> float:
    """Seconds for a float32 transform and its inverse: FFTW's best measured plan, or SciPy."""
    if not has_fftw():
        field = np.zeros((side,) * 3, np.float32)
        return shortest(lambda: scipy.fft.irfftn(scipy.fft.rfftn(field)))
    from mpi4py_fft import fftw

    field = fftw.aligned((side,) * 3, dtype="f")
    options = {"axes": (0, 1, 2), "flags": (fftw.FFTW_MEASURE,)}
    forward = fftw.rfftn(field, **options)
    backward = fftw.irfftn(forward.output_array, output_array=field, **options)
    field[...] = 0
    seconds = shortest(lambda: (forward(), backward()), 20)
    fftw.forget_wisdom()  # or later plans would depend on this measurement
    return seconds


def _network_limit(config: Config) -> float:
    """Seconds for each particle, if all its arithmetic ran as fast as a large matrix product."""
    model = model_for(config)
    options = config.emulator
    device = choose_device(options.device, options.precision, 0, 1)
    operations = operations_per_particle(trained_network(model, device), device)
    return operations / product_rate(device, shortest)


def _measure(comm: Communicator, config: Config, repeats: int) -> dict[str, Any]:
    side = config.box.particles
    fine = config.resized(side, 2)
    count = side**3
    configs = {"cola": with_method(config, "cola", 20), "coca": default_coca(config)}
    configs |= {"fine cola": with_method(fine, "cola", 20), "fine coca": default_coca(fine)}
    cola, coca, fine_cola, fine_coca = fastest(comm, configs, repeats).values()
    source = np.ones(9 * count, np.float32)
    target = source.copy()
    byte = shortest(lambda: np.copyto(target, source)) / (2 * source.nbytes)
    pair = _fft_pair(side)
    matrix = "its arithmetic at a floating-point matrix product's rate"
    rows = {
        "initial conditions": (
            coca["initial"],
            _INITIAL_PAIRS * pair,
            f"{_INITIAL_PAIRS} FFT pairs",
        ),
        "force solve": (cola["forces"] / cola["solves"], pair, "one FFT pair"),
        "force solve, fine mesh": (
            fine_cola["forces"] / cola["solves"],
            _fft_pair(2 * side),
            "one FFT pair",
        ),
        "kick and drift": (
            cola["kicks"] / (cola["solves"] + 1),
            _KICK_BYTES * count * byte,
            "memory copy",
        ),
        "network": (coca["network"], count * _network_limit(configs["coca"]), matrix),
        "network, fine mesh": (
            fine_coca["network"],
            count * _network_limit(configs["fine coca"]),
            matrix,
        ),
    }
    return {
        name: {"ns": 1e9 * seconds / count, "limit_ns": 1e9 * limit / count, "limit": kind}
        for name, (seconds, limit, kind) in rows.items()
    }


def stages(comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    rows = comm.on_first(1, lambda one: _measure(one, config, repeats))
    figure, (axes,) = grid(1, 7.5)
    places = np.arange(len(rows))
    for shift, key, label in ((-0.2, "ns", "measured"), (0.2, "limit_ns", "limit")):
        axes.bar_label(
            axes.barh(places + shift, [row[key] for row in rows.values()], 0.4, label=label),
            fmt="%.1f",
        )
    axes.set(yticks=places, yticklabels=list(rows), xlabel="ns per particle, on one core")
    axes.invert_yaxis()
    axes.legend()
    lines = [
        f"{name}: {row['ns']:.1f} ns a particle, "
        f"{row['ns'] / row['limit_ns']:.2f} x {row['limit']} "
        f"({row['limit_ns']:.1f} ns)"
        for name, row in rows.items()
    ]
    return Benchmark({"fft": "FFTW" if has_fftw() else "SciPy", "stages": rows}, figure, lines)
