"""What users of other particle-mesh codes expect."""

import json

import h5py
import numpy as np
import pytest
from helpers import alone, command, numpy_density, options, read_particles, rms, settings

from coca_mpi import InputError
from coca_mpi.config.schema import load_config
from coca_mpi.initial.linear_theory import linear_modes, spectrum_of
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator


def modes(side, **initial):
    config = load_config({"box": {"particles": side}, "initial": initial})
    return linear_modes(SlabFFT(Communicator(), side), config, spectrum_of(config))


def test_one_seed_gives_the_same_large_scales_at_any_resolution():
    n = np.arange(-3, 4)
    np.testing.assert_allclose(
        modes(8)[np.ix_(n, n, range(4))], modes(20)[np.ix_(n, n, range(4))], rtol=1e-5
    )


def test_a_seed_keeps_its_meaning():
    np.testing.assert_allclose(modes(8)[1, -2, 3], (0.02328809 + 0.0012013767j), rtol=1e-4)


def test_fixed_and_paired_amplitudes():
    free, fixed, paired = (
        modes(8),
        modes(8, fixed_amplitude=True),
        modes(8, fixed_amplitude=True, invert_phases=True),
    )
    np.testing.assert_allclose(
        np.abs(fixed), np.abs(modes(8, seed=2, fixed_amplitude=True)), rtol=1e-5
    )
    np.testing.assert_allclose(fixed * np.abs(free), free * np.abs(fixed), atol=1e-8)
    np.testing.assert_array_equal(paired, -fixed)
    assert abs(fixed[0, 1, 0]) ** 2 * 128**3 == pytest.approx(
        spectrum_of(load_config())(2 * np.pi / 128), 1e-4
    )


def test_white_noise_is_coloured_by_the_spectrum(tmp_path):
    noise = np.random.default_rng(0).normal(size=(12, 12, 12))
    np.save(tmp_path / "noise.npy", noise)
    expected = np.fft.rfftn(noise, norm="ortho").swapaxes(0, 1) * np.abs(
        modes(12, fixed_amplitude=True)
    )
    np.testing.assert_allclose(modes(12, white_noise=tmp_path / "noise.npy"), expected, atol=1e-6)
    np.save(tmp_path / "noise.npy", 3 * noise)
    with pytest.raises(InputError, match="unit variance"):
        alone(settings(12, initial={"white_noise": tmp_path / "noise.npy"}))


@pytest.mark.parametrize("as_datasets", [False, True])
def test_a_simbelmyne_field_is_checked_against_its_own_description(tmp_path, as_datasets):
    field, path = np.random.default_rng(0).normal(size=(8, 8, 8)), tmp_path / "ics.h5"
    np.save(tmp_path / "plain.npy", np.asfortranarray(field.astype(">f8")))
    with h5py.File(path, "w") as file:
        file["/scalars/field"] = field * 0.0012735  # D(0.001)
        (file if as_datasets else file.attrs).update(
            {"/info/scalars/L0": 16.0, "/info/scalars/time": 0.001}
        )
    with pytest.raises(InputError, match="field_scale_factor = 0.001"):
        alone(settings(8, initial={"field": path}))
    with pytest.raises(InputError, match="box.size = 16"):
        alone(settings(8, box={"size": 20}, initial={"field": path}))
    grown = alone(settings(8, initial={"field": path, "field_scale_factor": 0.001}))
    plain = alone(settings(8, initial={"field": tmp_path / "plain.npy"}))
    assert rms(grown.displacements - plain.displacements) < 0.003 * rms(plain.displacements)


def test_density_grids_and_subsamples(tmp_path):
    output = {
        "directory": tmp_path,
        "redshifts": [1, 0],
        "density_grid": 10,
        "subsample": 0.25,
        "particles": False,
    }
    result = alone(settings(16, output=output), write=True)
    assert not list(tmp_path.glob("snapshot*"))
    with h5py.File(tmp_path / "density_001.hdf5") as file:
        np.testing.assert_allclose(
            file["scalars/field"], numpy_density(result.positions, 32, 10) - 1, atol=1e-4
        )
        assert file.attrs["/info/scalars/L0"] == 32
    early, late = (read_particles(tmp_path, f"subsample_00{i}") for i in range(2))
    np.testing.assert_array_equal(early["ParticleIDs"], late["ParticleIDs"])
    np.testing.assert_allclose(
        late["Velocities"], result.velocities[late["ParticleIDs"] - 1], rtol=1e-6
    )
    count = len(late["ParticleIDs"])
    with h5py.File(tmp_path / "subsample_001.hdf5") as file:
        assert abs(count - 1024) < 100
        assert file["Header"].attrs["MassTable"][1] * count == pytest.approx(
            27.7536627 * 0.3111 * 32**3
        )


def test_groups_of_ranks_share_a_range_of_seeds(tmp_path):
    config = settings(8, time={"steps": 2}, output={"pictures": False})
    command(*options(config), "--seeds", "4-6", "--groups", 2, ranks=3, cwd=tmp_path)
    for seed, ranks in ((4, 2), (5, 1), (6, 2)):
        folder = tmp_path / f"output/seed_{seed:04d}"
        assert json.loads((folder / "run.json").read_text())["ranks"] == ranks
        expected = alone({**config, "initial": {"seed": seed}}).velocities
        np.testing.assert_allclose(read_particles(folder)["Velocities"], expected, atol=0.01)


@pytest.mark.parametrize("files", [1, 3])
@pytest.mark.parametrize("reader", ["yt", "pynbody", "readgadget"])
def test_other_codes_read_our_snapshots(tmp_path, reader, files):
    library = pytest.importorskip(reader)
    result = alone(
        settings(8, output={"directory": tmp_path, "redshifts": [1], "files": files}), write=True
    )
    stem = str(tmp_path / "snapshot_000")
    if reader == "yt":
        data = library.load(stem + (".hdf5" if files == 1 else ".0.hdf5"))
        region, box = data.all_data(), data.domain_width.to("Mpccm/h")[0]
        names = {
            "index": "dimensionless",
            "position": "Mpccm/h",
            "velocity": "km/s",
            "mass": "Msun/h",
        }
        ids, x, v, mass = (
            region["PartType1", f"particle_{n}"].to(unit).d for n, unit in names.items()
        )
    elif reader == "pynbody":
        data = library.load(stem + ".hdf5" * (files == 1))
        ids, x, v = (
            data["iord"],
            data["pos"].in_units("Mpc a h**-1"),
            data["vel"].in_units("km s**-1"),
        )
        mass, box = (
            data["mass"].in_units("Msol h**-1"),
            data.properties["boxsize"].in_units("Mpc a h**-1"),
        )
    else:
        name = stem + ".hdf5" * (files == 1)
        ids, x, v = (library.read_block(name, block, [1]) for block in ("ID  ", "POS ", "VEL "))
        x, box, mass = (
            x / 1000,
            library.header(name).boxsize / 1000,
            library.header(name).massarr[1] * 1e10,
        )
    order = np.argsort(np.asarray(ids))
    np.testing.assert_allclose(np.asarray(x)[order], result.positions, atol=1e-4)
    np.testing.assert_allclose(np.asarray(v)[order], result.velocities, rtol=1e-4)
    np.testing.assert_allclose(np.asarray(mass), 27.7536627e10 * 0.3111 * 8, rtol=1e-3)
    assert float(box) == pytest.approx(16, rel=1e-5)
