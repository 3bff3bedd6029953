import numpy as np
import pytest
from helpers import alone, read_particles, settings
from scipy.integrate import quad

OBSERVER = np.array([10.0, -20.0, 33.0])
CONE = {"z_max": 0.25, "observer": list(OBSERVER), "shells": 0}
BOX = {"size": 400.0}
TILED = {"mode": "scola", "tile": 200, "buffer": 50}


def distance(a):
    return 2997.92458 * quad(lambda z: (0.3111 * (1 + z) ** 3 + 0.6889) ** -0.5, 0, 1 / a - 1)[0]


def copies(cone, side, size):
    """Each particle's ID and the replica of the box that it belongs to."""
    index = cone.ids.astype(np.int64) - 1
    q = np.stack(np.unravel_index(index, (side,) * 3), 1) * size / side
    return np.c_[index, np.rint((cone.positions - q) / size)].astype(int)


@pytest.mark.parametrize(("method", "tiling"), [("coca", {}), ("bullfrog", {}), ("cola", TILED)])
def test_every_particle_crosses_once_at_its_own_distance(method, tiling):
    result = alone(
        settings(12, method, box=BOX, lightcone=CONE, tiling=tiling, output={"redshifts": [0.25]})
    )
    cone = result.lightcone
    radius = np.linalg.norm(cone.positions - OBSERVER, axis=1)
    assert (
        max(
            abs(r - distance(float(a)))
            for r, a in zip(radius[::37], cone.scale_factors[::37], strict=True)
        )
        < 0.01
    )

    # Exactly those copies that were inside the cone's radius at z_max must cross it by today.
    index = result.ids.astype(np.int64) - 1
    start = np.stack(np.unravel_index(index, (12,) * 3), 1) * 400 / 12 + result.displacements
    expected = {
        (int(i), *shift)
        for shift in (tuple(s - 3 for s in corner) for corner in np.ndindex(7, 7, 7))
        for i in index[
            np.linalg.norm(start + 400 * np.array(shift) - OBSERVER, axis=1) < distance(0.8)
        ]
    }
    found = list(map(tuple, copies(cone, 12, 400).tolist()))
    assert len(found) == len(set(found)) > 30000 and set(found) == expected


def test_crossings_lie_on_the_particles_paths():
    base = settings(12, box=BOX, lightcone=CONE)
    cone = alone(base).lightcone
    picks = np.argsort(cone.scale_factors)[::4000]
    redshifts = [1 / float(a) - 1 for a in cone.scale_factors[picks]]
    for pick, snapshot in zip(
        picks, alone(settings(12, box=BOX, output={"redshifts": redshifts})).snapshots, strict=True
    ):
        row = cone.ids[pick] - 1
        assert (
            np.abs((cone.positions[pick] - snapshot.positions[row] + 200) % 400 - 200).max() < 0.005
        )
        assert np.abs(cone.velocities[pick] - snapshot.velocities[row]).max() < 1


def test_a_narrow_cone_is_part_of_the_sky_and_spares_tiles():
    base = settings(16, box={"size": 1600}, tiling={**TILED, "tile": 400}, output={"redshifts": []})
    sky = alone({**base, "lightcone": {**CONE, "z_max": 0.5}})
    narrow = alone(
        {
            **base,
            "lightcone": {
                **CONE,
                "z_max": 0.5,
                "z_min": 0.1,
                "direction": [1, 2, 2],
                "half_angle": 20,
            },
        }
    )
    offset = sky.lightcone.positions - OBSERVER
    seen = offset @ [1, 2, 2] / 3 >= np.linalg.norm(offset, axis=1) * np.cos(np.radians(20))
    seen &= sky.lightcone.scale_factors <= 1 / 1.1
    assert sorted(narrow.lightcone.ids) == sorted(sky.lightcone.ids[seen]) and seen.sum() > 100
    tiles = narrow.report["tiles"]
    assert tiles["skipped"] > 20 and tiles["force_solves"] < 19 * (64 - tiles["skipped"])


@pytest.mark.pictures
def test_shells_hold_the_mass_and_the_projected_power(tmp_path):
    healpy = pytest.importorskip("healpy")
    cone = {"z_min": 0.07, "z_max": 0.17, "shells": 2, "nside": 64, "observer": [500, 500, 500]}
    output = {"directory": tmp_path, "redshifts": [0.145], "particles": False}
    result = alone(
        settings(96, box={"size": 1000}, time={"steps": 6}, lightcone=cone, output=output),
        write=True,
    )
    stored = read_particles(tmp_path, "lightcone")
    order = np.argsort(result.lightcone.ids)
    by_id = np.argsort(stored["ParticleIDs"])
    np.testing.assert_allclose(
        (stored["Velocities"] * np.sqrt(stored["ScaleFactor"])[:, None])[by_id],
        result.lightcone.velocities[order],
        rtol=1e-5,
    )
    near, (far, header) = (
        healpy.read_map(tmp_path / "shell_000.fits"),
        healpy.read_map(tmp_path / "shell_001.fits", h=True),
    )
    header = dict(header)
    assert near.sum() + far.sum() == pytest.approx(
        len(order) * 27.7536627 * 0.3111 * (1000 / 96) ** 3
    )
    assert (tmp_path / "sky.png").exists() and '"z_max": 0.17' in header["CONFIG"]

    # The exact projection of the run's own P(k); Limber's form fails for so thin a shell.
    from scipy.special import spherical_jn

    k_table, p_table = np.loadtxt(tmp_path / "power_000.txt")[:, :2].T
    k, chi = np.linspace(0.002, 0.25, 500), np.linspace(header["CHI_MIN"], header["CHI_MAX"], 120)
    ells = np.arange(8, 48)
    windows = np.array(
        [spherical_jn(ell, np.outer(k, chi)) @ chi**2 / np.sum(chi**2) for ell in ells]
    )
    projected = 2 / np.pi * np.trapezoid(k**2 * np.interp(k, k_table, p_table) * windows**2, k)
    ratio = healpy.anafast(far / far.mean() - 1, lmax=48)[ells] / projected
    for band in (slice(0, 20), slice(20, 40)):
        modes = 2 * ells[band] + 1
        assert np.average(ratio[band], weights=modes) == pytest.approx(
            1, abs=3 * np.sqrt(2 / modes.sum())
        )
