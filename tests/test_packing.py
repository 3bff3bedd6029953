"""Tiles pack the particles that only a cone's haloes need, and the catalogue stays the same."""

import numpy as np
import pytest
from halo_checks import assert_identical
from helpers import alone, options, settings
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from coca_mpi.config.schema import OVERDENSITIES, load_config
from coca_mpi.io.packing import pack, unpack
from coca_mpi.modes.sizes import spooled_bytes
from coca_mpi.simulation.resolve import resolve


def tiled_cone(**cone):
    return settings(
        16,
        time={"steps": 4},
        tiling={"mode": "scola", "tile": 16.0, "buffer": 4.0},
        lightcone={"z_max": 0.025, "half_angle": 70, "haloes": True, "shells": 0} | cone,
        haloes={"linking_length": 0.4, "members": True, "overdensities": list(OVERDENSITIES)},
        output={"redshifts": []},
    )


@given(st.sampled_from([np.int32, np.int64]), st.integers(1, 3), st.integers(1, 40), st.data())
def test_any_integers_come_back(kind, count, length, data):
    columns = data.draw(arrays(kind, (count, length)))
    np.testing.assert_array_equal(unpack(pack(columns), count, kind), columns, strict=True)


def test_haloes_and_a_subsample_are_those_of_unpacked_particles():
    whole = alone(tiled_cone())
    packed = alone(tiled_cone(particles=False, subsample=0.1))
    assert whole.lightcone_haloes.m200m.any()
    assert_identical(whole.lightcone_haloes.columns(), packed.lightcone_haloes.columns())
    chosen = np.isin(whole.lightcone.ids, packed.lightcone.ids)
    assert chosen.mean() == pytest.approx(0.1, rel=0.2)
    for every, some in zip(whole.lightcone, packed.lightcone, strict=True):
        np.testing.assert_array_equal(every[chosen], some)


def test_packed_particles_take_half_the_disk_or_less_as_planned(cli, tmp_path):
    config = tiled_cone(particles=False, half_angle=180)
    assert [cli(step, *options(config))[0] for step in ("prepare", "tiles")] == [0, 0]
    taken = sum(path.stat().st_size for path in tmp_path.rglob("0*_*_*.npz"))
    setup = resolve(load_config(config))
    assert taken == pytest.approx(spooled_bytes(setup, tiled=True), rel=0.12)
    assert taken < 0.5 * 36 * setup.cone_particles
