import json
import subprocess
import sys

import h5py
import numpy as np
import pytest
from helpers import alone, numpy_density, options, periodic, read_particles, settings
from matplotlib.image import imread

import coca_mpi
from coca_mpi.io import gadget
from coca_mpi.parallel.regions import Region


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    output = {"directory": folder, "redshifts": [0, 1], "interlace": False}
    return folder, alone(settings(16, output=output), write=True)


def test_a_snapshot_is_in_gadget_units(written):
    folder, result = written
    stored, snapshot = read_particles(folder), result.snapshots[0]
    np.testing.assert_array_equal(stored["ParticleIDs"], np.arange(1, 16**3 + 1))
    lattice = np.indices((16,) * 3).reshape(3, -1).T * 2.0
    assert (
        np.abs(periodic(stored["Coordinates"] / 1000 - lattice - snapshot.displacements, 32)).max()
        < 1e-5
    )
    np.testing.assert_allclose(stored["Velocities"] * np.sqrt(0.5), snapshot.velocities, rtol=1e-6)
    with h5py.File(folder / "snapshot_000.hdf5") as file:
        header = file["Header"].attrs
        assert (header["Time"], header["Redshift"], header["BoxSize"]) == (0.5, 1, 32000)
        assert header["MassTable"][1] == pytest.approx(27.7536627 * 0.3111 * 8)
        assert file["coca_mpi"].attrs["format_version"] == 1
        assert json.loads(file["coca_mpi/config"][()]) == result.report["config"]


def test_the_power_spectrum_matches_numpy(written):
    folder, result = written
    k, power, modes, _ = np.loadtxt(folder / "power_001.txt").T
    n = np.meshgrid(*[np.fft.fftfreq(16, 1 / 16)] * 3, indexing="ij")
    delta = np.fft.fftn(numpy_density(result.positions, 32, 16)) / 16**3
    delta /= np.prod(np.sinc(np.array(n) / 16) ** 2, axis=0)
    shell = np.rint(np.linalg.norm(n, axis=0))
    expected = [32**3 * np.mean(np.abs(delta[shell == i]) ** 2) for i in range(1, 9)]
    np.testing.assert_allclose(power, expected, rtol=1e-4)
    assert modes[0] == 9 and k[0] == pytest.approx(2 * np.pi / 32 * (1 + 2 * 2**0.5) / 3)
    header = (folder / "power_001.txt").read_text()
    assert all(word in header for word in ("window", "Nyquist", "Shot noise", "not interlaced"))


def test_interlacing_removes_most_aliasing(tmp_path):
    def power(name, **output):
        alone(settings(32, output={"directory": tmp_path / name, **output}), write=True)
        return np.loadtxt(tmp_path / name / "power_000.txt")[12:15, 1]

    exact = power("fine", power_mesh=128)
    aliased, interlaced = power("plain", interlace=False), power("interlaced")
    assert np.abs(interlaced / exact - 1).max() < 0.03 < np.abs(aliased / exact - 1).max()


@pytest.mark.parametrize("method", ["cola", "fastpm", "bullfrog"])
def test_large_scales_grow_linearly_with_few_steps_and_an_output_between(method, tmp_path):
    config = settings(
        32,
        method,
        box={"size": 4000, "mesh": 64},
        time={"steps": 4},
        output={"directory": tmp_path, "redshifts": [19, 0.83]},
    )
    alone(config, write=True)
    start, later = (np.loadtxt(tmp_path / f"power_00{i}.txt")[0] for i in range(2))
    assert later[1] / start[1] == pytest.approx(later[3] / start[3], rel=0.02)


def test_the_report_and_the_picture(written):
    folder, result = written
    report = json.loads((folder / "run.json").read_text())
    assert report == result.report and report["coca_mpi_version"] == coca_mpi.__version__
    assert (report["ranks"], report["force_solves"], len(report["peak_rss_mb"])) == (1, 21, 1)
    seconds = report["seconds"]
    assert 0 < seconds["forces"] + seconds["initial"] < seconds["simulate"]
    assert seconds["startup"] + seconds["simulate"] + seconds["output"] == pytest.approx(
        seconds["total"], rel=0.01
    )
    assert imread(folder / "density_000.png")[100:500, 100:500, :3].std() > 0.1
    np.testing.assert_array_equal(alone(report["config"]).positions, result.positions)


def test_no_coordinate_lands_on_the_box_size():
    for size in (1000.0, 128000.0, 77777.7):
        inside = gadget.wrapped(np.array([-1e-17, -1e-4, size, size - 1e-6, 3 * size]), size)
        assert inside.min() >= 0 and float(inside.max()) < size


def test_counts_offsets_and_ids_past_32_bits():
    total = 2240**3
    header = gadget.Header(1.0, 1.0, total, 0.3, 0.7, 0.7, {}).attributes(5, total, 9)
    assert (int(header["NumPart_Total_HighWord"][1]) << 32) + int(
        header["NumPart_Total"][1]
    ) == total
    points = gadget.lattice_points(Region((2239, 2238, 2238), (2240,) * 3), 1, 2)
    assert gadget.particle_ids(points, 2240).tolist() == [total - 1, total]
    edges = gadget.file_edges([2**32 + 5, 0, 2**31], files=1)
    assert edges[-1] == 2**32 + 2**31 + 5 and 0 < max(np.diff(edges)) < 2**31


def test_rows_past_4_gib_land_where_hdf5_looks(tmp_path):
    from coca_mpi.io.files import write_at
    from coca_mpi.io.parallel_hdf5 import Dataset, lay_out

    path, row = tmp_path / "sparse.hdf5", 2**32 + 7
    offset = lay_out(path, {"ids": Dataset((row + 1,), np.uint64)}, lambda file: None)["ids"]
    with open(path, "r+b") as file:
        write_at(file, offset + 8 * row, np.array([2**40], np.uint64))
    with h5py.File(path) as file:
        assert file["ids"][row] == 2**40
    path.unlink()


def test_simulate_writes_nothing_unless_asked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert alone(settings(8, output={"redshifts": []})).positions.shape == (512, 3)
    assert not list(tmp_path.iterdir())


def test_output_is_replaced_only_with_overwrite(cli, tmp_path):
    words = options(settings(8, output={"redshifts": [0, 1]}))
    assert cli(*words)[0] == 0
    (tmp_path / "output/notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in (tmp_path / "output").iterdir()}
    code, _, error = cli(*words)
    assert code == 2 and "--overwrite" in error
    assert cli(*words, "--overwrite", "--set", "initial.field=absent.npy")[0] == 2
    assert before == {path: path.read_bytes() for path in (tmp_path / "output").iterdir()}
    assert cli(*words, "--overwrite", "--set", "output.redshifts=[]")[0] == 0
    assert sorted(path.name for path in (tmp_path / "output").iterdir()) == [
        "notes.txt",
        "run.json",
    ]


def test_a_failed_write_leaves_no_file_under_a_final_name(cli, tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(gadget, "write_at", full)
    code, _, error = cli(*options(settings(8)))
    assert code == 1 and "disk" in error and "snapshot_000" in error
    assert not list((tmp_path / "output").glob("*snapshot*"))


def test_plain_integrators_never_load_torch_and_import_does_nothing():
    script = (
        "import sys, coca_mpi; assert not {'numpy', 'mpi4py'} & set(sys.modules);"
        "coca_mpi.simulate({'box': {'particles': 8}, 'time': {'method': 'cola'}});"
        "print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"
