import numpy as np
import pytest
from snapshot_files import CODES, IDS, MASS, POINTS, POSITIONS, SIZE, VELOCITIES, A, H, store

from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.parallel.team import Team


@pytest.mark.parametrize("code", CODES)
def test_each_code_is_read_in_its_own_units(code, tmp_path):
    snapshot = StoredSnapshot.open(store(tmp_path, code))
    header, particles = snapshot.header, snapshot.read(Team())
    found = header.size, header.a, header.omega_m, header.h, header.particle_mass
    assert found == pytest.approx((SIZE, A, 0.3, H, 1e10 * MASS))
    np.testing.assert_allclose(particles.positions, POSITIONS[particles.ids - 1], atol=1e-9)
    np.testing.assert_allclose(particles.velocities, VELOCITIES[particles.ids - 1], atol=1e-4)


@pytest.mark.parametrize("ids", [IDS, POINTS @ [1, 10, 100] + 2**40])
@pytest.mark.parametrize("code", CODES[1:])
def test_spectra_do_not_depend_on_the_code(code, ids, cli, tmp_path):
    names = store(tmp_path, code, ids), store(tmp_path, "gadget2")
    assert cli("spectra", *names, "--velocity", "--output", "s")[0] == 0
    for table in (np.loadtxt("s/power.txt"), np.loadtxt("s/velocity.txt")):
        assert table[0, 0] == pytest.approx(1.276 * 2 * np.pi / SIZE, rel=1e-3)
        np.testing.assert_allclose(table[:, 1], table[:, 3], rtol=1e-3)


TILED = POINTS // 5 @ [500, 250, 125] + POINTS % 5 @ [25, 5, 1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ids": TILED}, "another order"),
        ({"ids": 3 * IDS}, "not consecutive"),
        ({"ids": np.where(IDS == 5, 6, IDS)}, "repeats"),
        ({"count": 900}, "no cube"),
        ({"without": "Velocities"}, "no Velocities"),
    ],
)
def test_only_the_velocity_needs_a_lattice(options, cause, cli, tmp_path):
    name = store(tmp_path, "gadget2", **options)
    assert cli("spectra", name)[0] == 0
    code, _, error = cli("spectra", name, "--velocity")
    assert code == 2 and cause in error
