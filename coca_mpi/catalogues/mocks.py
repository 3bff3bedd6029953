"""Fills haloes with a tracer's galaxies, and selects a survey from those of a cone.

These functions neither write nor log. A run, the command `galaxies`, `populate` and `observe` all
call them. Where they take `means`, (2, n), those of centrals and satellites replace the model's.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from coca_mpi.catalogues.galaxies import Galaxies, Hosts, draw_hosts, place_galaxies
from coca_mpi.catalogues.haloes import Haloes, first_row
from coca_mpi.catalogues.mean_density import BoxAbundance, MeanDensity, fitted_density
from coca_mpi.catalogues.occupation import Tracer, density_in, tracers_of
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.io.gadget import wrapped
from coca_mpi.parallel.communicator import Communicator


def box_tracers(comm: Communicator, config: Config, haloes: Haloes) -> dict[str, Tracer]:
    """Return the tracers for all ranks' haloes of a periodic box. Collective."""
    return tracers_of(config, density_in(comm, haloes, config.box.size**3))


def cone_tracers(
    comm: Communicator, config: Config, cone: Cone, haloes: Haloes, abundance: BoxAbundance | None
) -> dict[str, Tracer]:
    """Return the tracers for all ranks' haloes of a cone. Collective.

    A number_density is met in the mean by the box's `abundance`, or else in the cone itself.
    """
    density = abundance.density_on(cone) if abundance else density_in(comm, haloes, cone.volume)
    return tracers_of(config, density)


def populate_box(
    background: Background,
    size: float,
    a: float,
    haloes: Haloes,
    tracer: Tracer,
    means: np.ndarray | None = None,
) -> Galaxies:
    """Fill this rank's haloes of a periodic box of `size` Mpc/h, at the scale factor `a`."""

    def in_the_box(galaxies: Galaxies) -> Galaxies:
        return replace(galaxies, positions=wrapped(galaxies.positions, size), keys=None)

    hosts = draw_hosts(haloes, a, tracer, size, means)
    return place_galaxies(hosts, background, tracer.options, in_the_box)


def _evened_out(comm: Communicator, hosts: Hosts) -> Hosts:
    """Share the hosts out, in the same order, so that the ranks have as many galaxies. Collective.

    The first rank has the heaviest haloes, and would otherwise have most of the galaxies.
    """
    totals = comm.allgather(int(hosts.counts.sum()))
    earlier = sum(totals[: comm.rank]) + np.cumsum(hosts.counts) - hosts.counts
    return hosts.routed(comm, earlier * comm.size // max(sum(totals), 1))


def populate_cone(
    comm: Communicator,
    cone: Cone,
    haloes: Haloes,
    tracer: Tracer,
    means: np.ndarray | None = None,
    evenly: bool = False,
) -> Galaxies:
    """Fill all ranks' haloes of a cone, each at its own time. Collective.

    A rank gets the galaxies of its own haloes, or with `evenly` an even share of them all.
    """
    assert haloes.z_cosmo is not None
    a = 1 / (1 + haloes.z_cosmo)
    rows = first_row(comm, haloes) + np.arange(len(haloes))
    hosts = replace(draw_hosts(haloes, a, tracer, cone.size, means), rows=rows)
    if evenly and comm.size > 1:
        hosts = _evened_out(comm, hosts.taken(np.flatnonzero(hosts.counts)))
    seen = partial(Galaxies.on_the_sky, background=cone.background, observer=cone.observer)
    return place_galaxies(hosts, cone.background, tracer.options, seen)


def mean_density_of(
    comm: Communicator,
    cone: Cone,
    galaxies: Galaxies,
    tracer: Tracer,
    abundance: BoxAbundance | None,
) -> MeanDensity:
    """Return the mean density of all ranks' galaxies of a cone. Collective.

    It follows from their model and the box's `abundance`, or else is fitted to them.
    """
    if abundance:
        return partial(abundance.galaxy_density, tracer)
    return fitted_density(comm, cone, galaxies.positions, cone.sky_share)
