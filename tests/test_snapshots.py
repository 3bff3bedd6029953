import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from snapshot_files import CODES, IDS, MASS, POINTS, POSITIONS, SIZE, VELOCITIES, A, H, edit, store

from coca_mpi.analysis.snapshot_spectra import measure_snapshots, measuring_bytes
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator


@pytest.mark.parametrize("code", CODES)
def test_each_code_is_read_in_its_own_units(code, tmp_path):
    snapshot = StoredSnapshot.open(store(tmp_path, code))
    header, particles = snapshot.header, snapshot.read(Communicator())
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


def assert_refused(cli, name, *causes):
    for command in ("haloes", "spectra"):
        code, _, error = cli(command, name, "--output", "refused")
        assert code == 2 and all(cause in error for cause in causes), error
    assert not list(Path().glob("refused/*"))


def assert_read_rightly(name):
    particles = StoredSnapshot.open(name).read(Communicator())
    np.testing.assert_allclose(particles.positions, POSITIONS[particles.ids - 1], atol=1e-9)
    np.testing.assert_allclose(particles.velocities, VELOCITIES[particles.ids - 1], atol=1e-4)


@pytest.mark.parametrize("wider", [1.5, 7, 100])
@pytest.mark.parametrize(("code", "outer"), [("arepo", 2), ("gadget2", 5)])
def test_a_zoom_is_refused(code, outer, wider, cli, tmp_path):
    header = {"BoxSize": 1000 * SIZE * wider, "NumPart_Total": 1000 * np.isin(range(6), [1, outer])}
    assert_refused(cli, edit(store(tmp_path, code), header), "zoom", f"PartType{outer}")


def test_a_zoom_without_its_outer_particles_is_refused(cli, tmp_path):
    header = {"BoxSize": 7000 * SIZE}
    name = edit(store(tmp_path, "arepo"), header, Coordinates=lambda x: x - 500 * SIZE)
    assert_refused(cli, name, "zoom", "84% of its box empty")


@pytest.mark.parametrize(
    ("factor", "cause"),
    [(1e-3, "empty"), (A, "empty"), ([1, 1, 0.5], "along z"), (1 / H, "outside"), (1e3, "outside")],
)
def test_coordinates_in_another_unit_than_the_box_are_refused(factor, cause, cli, tmp_path):
    name = edit(store(tmp_path, "gadget4"), Coordinates=lambda x: x * factor)
    assert_refused(cli, name, cause, "BoxSize")


@pytest.mark.parametrize("edge", [0.05, 0.5, 1])
def test_positions_need_not_be_wrapped_at_zero(edge, tmp_path):
    name = store(tmp_path, "gadget4")
    assert_read_rightly(edit(name, Coordinates=lambda x: x - SIZE * (x > SIZE * (1 - edge))))


@pytest.mark.parametrize(
    ("others", "share"), [([1000, 1000, 0, 9, 9, 9], 0.5), ([0, 1000, 1000], 0.95)]
)
def test_gas_and_neutrinos_make_no_zoom(others, share, tmp_path):
    header = {"NumPart_Total": others, "MassTable": [0, share * MASS], "OmegaBaryon": 0.15}
    assert_read_rightly(edit(store(tmp_path, "gadget2"), header))


@pytest.mark.parametrize(("code", "dataset"), [("eagle", "Velocity"), ("arepo", "Velocities")])
def test_a_datasets_own_powers_of_a_and_h_count(code, dataset, cli, tmp_path):
    name = edit(store(tmp_path, code), **{dataset: lambda v: v * A**0.5})
    with h5py.File(name, "r+") as file:
        attributes = file["PartType1"][dataset].attrs
        attributes.update(dict.fromkeys(attributes, 0))
    assert_read_rightly(name)
    with h5py.File(name, "r+") as file:
        attributes = file["PartType1/Coordinates"].attrs
        attributes.update(dict.fromkeys(attributes, 0))
    assert_refused(cli, name, "a^0 h^0")


def test_unequal_masses_are_refused_under_eagles_name_too(cli, tmp_path):
    name = edit(store(tmp_path, "eagle"), numbers=[2], Mass=lambda m: 1.1 * m)
    assert_refused(cli, name, "differ in mass")


def test_a_set_of_files_must_be_one_whole_snapshot(cli, tmp_path):
    name = edit(store(tmp_path, "quijote"), {"Time": 0.5, "Redshift": 1.0}, numbers=[2])
    assert_refused(cli, name, "quijote.2.h5 is from another snapshot")
    (tmp_path / "quijote.2.h5").unlink()
    assert_refused(cli, name, "one of 3 files", "quijote.2.h5 is missing")
    assert_refused(cli, tmp_path, "is a folder")


def record(data, order="<"):
    return struct.pack(f"{order}i", len(data)) + data + struct.pack(f"{order}i", len(data))


@pytest.mark.parametrize(
    ("name", "file", "content", "kind"),
    [
        ("snap_000", "snap_000", record(bytes(256)), "GADGET's binary"),
        ("snap_000", "snap_000.0", record(bytes(256), ">"), "GADGET's binary"),
        ("snap_000", "snap_000", record(b"HEAD" + bytes(4)), "GADGET's binary"),
        ("run.00100", "run.00100", struct.pack(">d6i", A, 8, 3, 0, 8, 0, 0), "tipsy"),
        ("rv.asdf", "rv.asdf", b"#ASDF 1.0.0", "Abacus"),
        ("m000.499", "m000.499", b"HACC01L", "GenericIO"),
        ("fastpm_1.0000", "fastpm_1.0000/Header/attr-v2", b"", "bigfile"),
        ("output_00080", "output_00080/info_00080.txt", b"", "RAMSES"),
        ("part.out1", "part.out1", record(b"\2\0\0\0") + record(b"\3\0\0\0"), "RAMSES"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_refused_by_name(name, file, content, kind, cli):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_bytes(content)
    assert_refused(cli, name, kind, "HDF5")


def unwritten(side):
    """A snapshot whose rows take no space on disk."""
    with h5py.File("large.hdf5", "w") as file:
        header = {"BoxSize": 5.0 * side, "Redshift": 0, "Omega0": 0.3, "MassTable": [0, MASS]}
        file.create_group("Header").attrs.update(header, NumPart_Total=[0, side**3])
        file.create_dataset("PartType1/Coordinates", (side**3, 3), "f4", chunks=(1024, 3))
    return "large.hdf5"


def test_what_memory_cannot_hold_is_refused(cli, tmp_path):
    assert_refused(cli, unwritten(16384), "of memory", "more ranks")
    code, _, error = cli("spectra", store(tmp_path, "gadget2"), "--mesh", 16384)
    assert code == 2 and "smaller --mesh" in error


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_a_limit_on_address_space_counts(cli):
    command = f'ulimit -v 2097152; exec "$0" -m coca_mpi haloes {unwritten(320)} --output .'
    done = subprocess.run(["sh", "-c", command, sys.executable], capture_output=True, text=True)
    assert done.returncode == 2 and "ulimit -v" in done.stderr, done.stderr


@pytest.mark.parametrize(
    "options", [(True, False, False), (True, True, False), (False, False, True)]
)
def test_the_memory_of_a_large_mesh_is_foreseen(options, tmp_path):
    comm, snapshots = Communicator(), [StoredSnapshot.open(store(tmp_path, "gadget2"))] * 2
    measure_snapshots(SlabFFT(comm, 8), snapshots, *options)
    tracemalloc.start()
    try:
        measure_snapshots(SlabFFT(comm, 64), snapshots, *options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0.8 < measuring_bytes(comm, 64, snapshots, *options) / peak < 1.4
