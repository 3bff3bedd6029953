"""Fills the haloes of an .npz with halotools, in a process of its own: python THIS IN OUT."""

import sys

import numpy as np
from astropy.cosmology import FlatLambdaCDM
from halotools import empirical_models as models
from halotools.sim_manager import UserSuppliedHaloCatalog

given = dict(np.load(sys.argv[1]))
z, size, ids = float(given["z"]), float(given["size"]), np.arange(len(given["masses"]))
catalogue = UserSuppliedHaloCatalog(
    Lbox=size,
    redshift=z,
    particle_mass=1e10,
    halo_id=ids,
    halo_hostid=ids,
    halo_upid=-1 + 0 * ids,
    halo_mvir=given["masses"],
    halo_nfw_conc=given["concentrations"],
    halo_rvir=given["radii"],
    **{f"halo_{axis}": given["positions"][:, n] for n, axis in enumerate("xyz")},
    **{f"halo_v{axis}": given["velocities"][:, n] for n, axis in enumerate("xyz")},
)
space = {"cosmology": FlatLambdaCDM(H0=67.66, Om0=0.3111), "redshift": z}
centrals = models.Zheng07Cens(redshift=z)
model = models.HodModelFactory(
    centrals_occupation=centrals,
    centrals_profile=models.TrivialPhaseSpace(**space),
    satellites_occupation=models.Zheng07Sats(modulate_with_cenocc=True, cenocc_model=centrals),
    satellites_profile=models.NFWPhaseSpace(concentration_bins=np.arange(1, 12, 0.1), **space),
)
names = "logMmin", "sigma_logM", "logM0", "logM1", "alpha"
model.param_dict.update(zip(names, given["parameters"], strict=True))
model.populate_mock(catalogue, Num_ptcl_requirement=0, seed=1)
table = model.mock.galaxy_table
np.savez(
    sys.argv[2],
    hosts=table["halo_id"],
    is_central=table["gal_type"] == "centrals",
    positions=np.column_stack([table[axis] for axis in "xyz"]),
    velocities=np.column_stack([table[f"v{axis}"] for axis in "xyz"]),
)
