"""Each stage on one rank, beside the limit that the hardware sets it."""

import numpy as np
import scipy.fft

from coca_mpi.config.schema import Config, with_method
from coca_mpi.config.syntax import JsonDict
from coca_mpi.emulator.architectures import operations_per_particle, product_rate, trained_network
from coca_mpi.emulator.catalogue import model_for
from coca_mpi.emulator.devices import choose_device
from coca_mpi.mesh.fft_engines import has_fftw
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.benchmarks.charts import Bars
from coca_mpi.research.benchmarks.timing import Benchmark, default_coca, fastest, shortest

_INITIAL_FFT_PAIRS = 6.5  # 2LPT from modes takes 13 transforms
_KICK_BYTES = 72  # x and p read and written, Ψ1 and Ψ2 read


def _fft_pair(side: int) -> float:
    """Time a float32 transform and its inverse, with FFTW's best measured plan or with SciPy."""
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
    """Return the network's seconds per particle, if it ran as fast as a large matrix product."""
    model = model_for(config)
    options = config.emulator
    device = choose_device(options.device, options.precision, 0, 1)
    operations = operations_per_particle(trained_network(model, device), device)
    return operations / product_rate(device, shortest)


def stages(comm: Communicator, config: Config, repeats: int) -> Benchmark:
    """Time the initial conditions, a solve, a kick and the network, in ns per particle."""
    side = config.box.particles
    fine = config.resized(side, 2)
    count = side**3
    configs = {
        "cola": with_method(config, "cola", 20),
        "coca": default_coca(config),
        "fine cola": with_method(fine, "cola", 20),
        "fine coca": default_coca(fine),
    }
    cola, coca, fine_cola, fine_coca = fastest(comm, configs, repeats).values()
    solves = cola["solves"]
    source = np.ones(9 * count, np.float32)
    target = source.copy()
    seconds_per_byte = shortest(lambda: np.copyto(target, source)) / (2 * source.nbytes)
    fft_pair = _fft_pair(side)
    rows: dict[str, JsonDict] = {}

    def add(name: str, seconds: float, limit: float, kind: str) -> None:
        rows[name] = {"ns": 1e9 * seconds / count, "limit_ns": 1e9 * limit / count, "limit": kind}

    initial_limit = _INITIAL_FFT_PAIRS * fft_pair
    add("initial conditions", coca["initial"], initial_limit, f"{_INITIAL_FFT_PAIRS} FFT pairs")
    add("force solve", cola["forces"] / solves, fft_pair, "one FFT pair")
    add("force solve, fine mesh", fine_cola["forces"] / solves, _fft_pair(2 * side), "one FFT pair")
    kick_limit = _KICK_BYTES * count * seconds_per_byte
    add("kick and drift", cola["kicks"] / (solves + 1), kick_limit, "memory copy")
    matrix = "its arithmetic at a floating-point matrix product's rate"
    add("network", coca["network"], count * _network_limit(configs["coca"]), matrix)
    fine_limit = count * _network_limit(configs["fine coca"])
    add("network, fine mesh", fine_coca["network"], fine_limit, matrix)

    times = {name: row["ns"] for name, row in rows.items()}
    ratios = {name: row["ns"] / row["limit_ns"] for name, row in rows.items()}
    charts = [Bars("ns per particle, on one core", times), Bars("measured / limit", ratios)]
    lines = [
        f"{name}: {row['ns']:.1f} ns a particle, {ratios[name]:.2f} x {row['limit']} "
        f"({row['limit_ns']:.1f} ns)"
        for name, row in rows.items()
    ]
    return Benchmark({"fft": "FFTW" if has_fftw() else "SciPy", "stages": rows}, charts, lines)
