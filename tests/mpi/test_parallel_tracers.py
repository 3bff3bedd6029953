"""Tracers and their surveys, on ranks that share the galaxies, the footprint and the randoms."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from halo_checks import assert_identical
from helpers import settings

import coca_mpi
from coca_mpi.catalogues.mocks import cone_tracers, populate_cone
from coca_mpi.output.results import context_of
from coca_mpi.parallel.quantiles import quantiles
from coca_mpi.simulation.afterwards import fill_again
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.shared_footprint import SharedFootprint

pytestmark = pytest.mark.mpi
TRACERS = {
    "lrg": {"number_density": 2e-3, "completeness": 0.6, "mass": "fof"},
    "elg": {"model": "hmq", "number_density": 2e-3, "redshift_error": 80},
}


@pytest.mark.parametrize("count", [1, 2, 1001])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_quantiles_are_numpys_to_the_last_bit(comm, count, dtype):
    values = np.random.default_rng(count).exponential(size=count).round(2).astype(dtype)
    shares = np.linspace(0, 1, 31)
    found = quantiles(comm, values[comm.rank :: comm.size], shares)
    np.testing.assert_array_equal(found, np.quantile(values, shares))


@pytest.mark.parametrize(("nside", "count"), [(1, 2), (4, 101), (2048, 101)])
def test_a_shared_footprint_answers_as_the_whole_one(comm, nside, count):
    random = np.random.default_rng(0)
    pixels = np.sort(random.choice(min(12 * nside**2, 400), count, replace=False))
    whole = Footprint(nside, pixels, random.uniform(0.1, 1, count).astype(np.float32))
    shared = SharedFootprint(comm, whole if comm.is_root else None)
    draws = np.random.default_rng(comm.rank).random((2, 500 * (comm.rank != 1)))
    for ours, theirs in zip(shared.drawn(*draws), whole.drawn(*draws), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    around = np.arange(min(12 * nside**2, 500))
    directions = np.transpose(healpy.pix2vec(nside, around, nest=True))
    np.testing.assert_array_equal(shared.at(directions), whole.at(directions))


@pytest.mark.parametrize("tiling", [{}, {"mode": "scola", "tile": 14.0, "buffer": 4.0}])
def test_surveys_are_the_same_on_any_ranks(comm, folder, tiling, monkeypatch):
    monkeypatch.setattr("coca_mpi.catalogues.survey._CHUNK", 128)
    config = settings(
        14,
        time={"steps": 4},
        tiling=tiling,
        haloes={"linking_length": 0.4, "min_particles": 5},
        lightcone={
            "z_max": 0.02,
            "half_angle": 70,
            "haloes": True,
            "particles": False,
            "shells": 0,
        },
        tracers=TRACERS,
        survey={"randoms": 3.3},
        output={"directory": str(folder / "run"), "redshifts": []},
    )
    result = coca_mpi.simulate(config, comm.mpi_comm, write=True)
    fill_again(comm, folder / "run", None, [], folder / "all", False)
    comm.on_first(1, lambda one: fill_again(one, folder / "run", None, [], folder / "one", False))
    loaded = coca_mpi.load(folder / "run", comm.mpi_comm)
    for name, made in result.tracers.items():
        galaxies = coca_mpi.populate(result, tracer=name)
        assert_identical(vars(made.lightcone_galaxies), vars(galaxies))
        observed = coca_mpi.observe(result, galaxies)
        reloaded = coca_mpi.observe(loaded, loaded.tracers[name].lightcone_galaxies)
        for index, subject in enumerate(("survey", "randoms")):
            paths = [folder / each / f"{subject}_{name}.fits" for each in ("one", "all", "run")]
            serial, *others = (np.array(fits.getdata(path)) for path in paths)
            assert len(serial) > 200 and all(each.tobytes() == serial.tobytes() for each in others)
            for rows in (getattr(made, subject), observed[index], reloaded[index]):
                np.testing.assert_array_equal(rows, serial[: len(serial) * comm.is_root])

    context = context_of(result)
    haloes = result.lightcone_haloes
    tracer = cone_tracers(comm, context.config, context.cone, haloes, context.abundance)["lrg"]
    counts = comm.allgather(len(populate_cone(comm, context.cone, haloes, tracer, evenly=True)))
    assert max(counts) < 1.2 * np.mean(counts)

    last_with_haloes = np.flatnonzero(comm.allgather(len(haloes)))[-1]

    def bad_on_one_rank(haloes):
        return (-1 if comm.rank == last_with_haloes else 1), 0

    with pytest.raises(coca_mpi.InputError, match="centrals of -1"):
        coca_mpi.populate(result, occupation=bad_on_one_rank)
    with pytest.raises(coca_mpi.InputError, match="no velocities"):
        coca_mpi.observe(result, galaxies if comm.rank else {"positions": np.ones((1, 3))})
    if comm.size > 1:
        with pytest.raises(coca_mpi.InputError, match="some ranks gave no galaxies"):
            coca_mpi.observe(result, None if comm.rank else galaxies, tracer=name)
