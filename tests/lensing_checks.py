"""Small lensing runs, and what pyccl expects of them."""

from functools import cache

import numpy as np
from helpers import settings

from coca_mpi.config.schema import load_config
from coca_mpi.output.lensing_ranks import make_maps
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.resolve import resolve


def lensing_run(sources, beyond="refuse", **cone):
    return settings(
        12,
        box={"size": 900.0},
        time={"steps": 3},
        lightcone={"z_max": 0.6, "shells": 6, "particles": False, "shuffle": True, **cone},
        lensing={"sources": sources, "beyond": beyond},
        output={"redshifts": [], "pictures": False},
    )


def lenses_of(config):
    return resolve(load_config(config)).lenses


def maps_from(lenses, mass_of, free_bytes=1e9):
    return make_maps(Communicator(), lenses, mass_of, free_bytes, write=False, keep=True)


@cache
def ccl_cosmology():
    """The default cosmology, with growth and distances that reach the CMB."""
    import pyccl

    return pyccl.Cosmology(
        Omega_c=0.3111 - 0.049,
        Omega_b=0.049,
        h=0.6766,
        n_s=0.9665,
        sigma8=0.8102,
        transfer_function="eisenstein_hu",
    )


def plane_tracer(z, z_min=0.0):
    """The convergence of sources at `z`, by the matter behind `z_min`."""
    import pyccl

    cosmology = ccl_cosmology()
    chi, kernel = pyccl.get_kappa_kernel(cosmology, z_source=z, n_samples=2000)
    behind = chi >= cosmology.comoving_radial_distance(1 / (1 + z_min))
    tracer = pyccl.Tracer()
    tracer.add_tracer(cosmology, kernel=(chi[behind], kernel[behind]), der_bessel=-1, der_angles=1)
    return tracer


def ccl_spectra(tracers, ell):
    """Limber's integrals, (tracers, tracers, ℓ)."""
    cosmology = ccl_cosmology()
    return np.array([[cosmology.angular_cl(a, b, ell) for b in tracers] for a in tracers])
