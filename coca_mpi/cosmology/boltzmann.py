"""Linear theory from CAMB, which is an optional dependency."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from coca_mpi.config.schema import Cosmology
from coca_mpi.cosmology.background import CMB_TEMPERATURE, background_for
from coca_mpi.cosmology.neutrinos import Neutrinos
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.errors import InputError

if TYPE_CHECKING:
    from camb import CAMBparams

_NEUTRINO_TIMES = np.geomspace(1e-3, 1, 36)  # scale factors, from the earliest initial.a_start


@contextmanager
def _camb(cosmology: Cosmology) -> Iterator[ModuleType]:
    """Yield the camb module, and turn its absence or its errors into an `InputError`."""
    try:
        import camb
    except ImportError:
        if cosmology.m_nu or cosmology.a_s:
            key = "cosmology.m_nu" if cosmology.m_nu else "cosmology.a_s"
            raise InputError(f"{key} needs CAMB: run `pip install camb`") from None
        raise InputError(
            'initial.power_spectrum = "camb" needs CAMB: run `pip install camb`, or give a table'
        ) from None
    try:
        yield camb
    except (camb.CAMBError, ValueError) as error:
        raise InputError(
            f"CAMB cannot use this cosmology: {' '.join(str(error).split())}"
        ) from None


def camb_parameters(c: Cosmology) -> "CAMBparams":
    """Return CAMB's parameters. This is quick, so it also serves to check a cosmology."""
    omega_c = background_for(c).omega_cb - c.omega_b
    optional: dict[str, float] = {}
    if c.m_nu:
        optional["num_massive_neutrinos"] = 3
    if c.a_s:
        optional["As"] = c.a_s
    with _camb(c) as camb:
        return camb.set_params(
            H0=100 * c.h,
            ombh2=c.omega_b * c.h**2,
            omch2=omega_c * c.h**2,
            omk=c.omega_k,
            mnu=c.m_nu,
            nnu=c.n_eff,
            TCMB=CMB_TEMPERATURE,
            ns=c.n_s,
            w=c.w0,
            wa=c.wa,
            dark_energy_model="ppf",
            WantCls=False,
            **optional,
        )


@lru_cache(maxsize=16)
def camb_theory(cosmology: Cosmology, k_max: float) -> tuple[LinearSpectrum, Neutrinos | None]:
    """Return the spectrum of all matter today, and the response of any massive neutrinos.

    The spectrum reaches `k_max` h/Mpc, and has the amplitude `a_s`.
    """
    parameters = camb_parameters(cosmology)
    times = _NEUTRINO_TIMES if cosmology.m_nu else [1.0]
    with _camb(cosmology) as camb:
        redshifts = [1 / a - 1 for a in times]
        parameters.set_matter_power(redshifts, kmax=1.2 * k_max * cosmology.h, silent=True)
        results = camb.get_results(parameters)
        k, _, power = results.get_matter_power_spectrum(1e-4, k_max, 1500)  # by rising redshift
        transfers = results.get_matter_transfer_data().transfer_data.astype(float)
    source = f"CAMB {camb.__version__}, k up to {k_max:.3g} h/Mpc"
    spectrum = LinearSpectrum(k, power[0], source, a_s=parameters.InitPower.As)
    if not cosmology.m_nu:
        return spectrum, None
    columns = camb.model.Transfer_kh, camb.model.Transfer_nu, camb.model.Transfer_nonu
    k, warm, cold = (transfers[column - 1].T for column in columns)
    return spectrum, Neutrinos(background_for(cosmology), k[0], _NEUTRINO_TIMES, warm / cold)
