"""Times another code, in a process of its own: python -m ... PEER JOB.json

Each peer runs once to compile, and is then timed from its white noise to its final state, with
nothing written. It gets cloud-in-cell, 2LPT, fixed steps and the fastest of its own solvers.
"""

import importlib.metadata
import importlib.util
import json
import sys
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TypeAlias
from unittest.mock import patch

import numpy as np

from coca_mpi.config.syntax import JsonDict


def _timed(work: Callable[[], object], repeats: int) -> float:
    """Return the seconds of the fastest call, apart from a first one that compiles."""
    return min(timeit.repeat(work, repeat=1 + repeats, number=1)[1:])


def _pysco(job: JsonDict, mesh: int) -> dict[str, float]:
    """Return PySCo's seconds with each of its FFT solvers."""
    import pandas
    import pysco

    # PySCo imports its own modules by their bare names, so those are the ones to alter.
    iostream = sys.modules["iostream"]
    cosmotable = sys.modules["cosmotable"]
    for writer in ("write_snapshot_particles", "write_snapshot_particles_hdf5"):
        setattr(iostream, writer, lambda *arguments: None)
    settings = {
        "nthreads": job["cores"],
        "theory": "newton",
        "H0": 100 * job["h"],
        "Om_m": job["omega_m"],
        "T_cmb": 2.726,
        "N_eff": 3.044,
        "w0": -1.0,
        "wa": 0.0,
        "boxlen": job["size"],
        "ncoarse": mesh.bit_length() - 1,
        "npart": job["particles"] ** 3,
        "z_start": 1 / job["a_start"] - 1,
        "seed": 1,
        "position_ICS": "center",
        "fixed_ICS": False,
        "paired_ICS": False,
        "dealiased_ICS": False,
        "power_spectrum_file": job["table"],
        "initial_conditions": "2LPT",
        "base": job["folder"],
        "output_snapshot_format": "HDF5",
        "z_out": "[0]",
        "save_power_spectrum": "no",
        "integrator": "leapfrog",
        "mass_scheme": "CIC",
        "n_reorder": 1000,
        "Courant_factor": 1e9,
        "gradient_stencil_order": 3,
        "verbose": 0,
        "max_aexp_stepping": 100 * (job["a_start"] ** (-1 / job["steps"]) - 1) * 1.001,
        "Npre": 2,
        "Npost": 1,
        "epsrel": 1e-2,
    }

    # Its background tables are set-up, like ours, so they are made once and not timed.
    filled = pandas.Series({**settings, "extra": ""})
    tables = cosmotable.generate(filled)
    settings |= {key: value for key, value in filled.items() if key not in settings}

    def run(solver: str) -> None:
        parameters = pandas.Series({**settings, "linear_newton_solver": solver})
        pysco.run(parameters)
        if parameters["nsteps"] != job["steps"]:
            raise RuntimeError(f"PySCo took {parameters['nsteps']} steps")

    with patch.object(cosmotable, "generate", lambda parameters: tables):
        return {name: _timed(partial(run, name), job["repeats"]) for name in ("fft", "fft_7pt")}


def _supply_pkg_resources() -> None:
    """jax-cosmo 0.1.0 reads its own version with this module, which setuptools no longer has."""
    if "pkg_resources" in sys.modules or importlib.util.find_spec("pkg_resources"):
        return
    module = ModuleType("pkg_resources")
    sys.modules["pkg_resources"] = module
    vars(module).update(
        get_distribution=importlib.metadata.distribution,
        DistributionNotFound=importlib.metadata.PackageNotFoundError,
    )


def _jaxpm(job: JsonDict, mesh: int) -> dict[str, float]:
    """Return JaxPM's seconds for a run, or for a gradient if the job asks for one."""
    _supply_pkg_resources()
    import jax
    import jax.numpy as jnp
    import jax_cosmo
    from jaxpm.painting import cic_paint
    from jaxpm.pm import linear_field, lpt, make_ode_fn

    State: TypeAlias = tuple[jax.Array, jax.Array]  # positions and momenta
    side = job["particles"]
    k, power = np.loadtxt(job["table"]).T
    if mesh != side:
        return {}  # it reshapes the particles to the mesh
    times = np.linspace(job["a_start"], 1, job["steps"] + 1)
    step = times[1] - times[0]
    rates = make_ode_fn((mesh,) * 3)

    @jax.jit
    def simulate(key: jax.Array, scale: jax.Array | float) -> State:
        cosmology = jax_cosmo.Planck15(Omega_c=job["omega_m"] - 0.049, Omega_b=0.049)
        field = scale * linear_field(
            (side,) * 3, (job["size"],) * 3, lambda x: jnp.interp(x, k, power), key
        )
        q = jnp.stack(jnp.meshgrid(*[jnp.arange(side, dtype=float)] * 3, indexing="ij"), axis=-1)
        moved, momentum, _ = lpt(cosmology, field, particles=q, a=job["a_start"], order=2)

        def advance(state: State, a: jax.typing.ArrayLike) -> tuple[State, None]:
            x, p = state
            p = p + step * rates((x, p), a, cosmology)[1]
            middle = a + step / 2
            expansion = jnp.sqrt(jax_cosmo.background.Esqr(cosmology, middle))
            x = x + step * p / (middle**3 * expansion)
            return (x, p), None

        return jax.lax.scan(advance, (q + moved, momentum), times[:-1])[0]

    def loss(scale: jax.Array, key: jax.Array) -> jax.Array:
        density = cic_paint(jnp.zeros((side,) * 3), simulate(key, scale)[0])
        return jnp.sum((density - 1) ** 2) / 2

    key = jax.random.PRNGKey(1)
    scale = jnp.ones((side,) * 3)
    if job["gradient"]:
        work = partial(jax.jit(jax.value_and_grad(loss)), scale, key)
    else:
        work = partial(simulate, key, 1.0)
    return {"jit": _timed(lambda: jax.block_until_ready(work()), job["repeats"])}


PEERS = {"pysco": _pysco, "jaxpm": _jaxpm}

if __name__ == "__main__":
    path = Path(sys.argv[2])
    request = json.loads(path.read_text())
    timings = [PEERS[sys.argv[1]](request, mesh) for mesh in request["meshes"]]
    path.with_suffix(".out").write_text(json.dumps(timings))
