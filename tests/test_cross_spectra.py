"""`spectra` of a catalogue against a snapshot or another catalogue."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import numpy_density
from hypothesis import given
from hypothesis import strategies as st
from releases import THIRD

from coca_mpi.analysis.cross_spectra import count_in_common
from coca_mpi.io.columns import read_columns
from coca_mpi.io.gadget import Batch, Header, write_particles
from coca_mpi.io.groups import write_galaxies
from coca_mpi.io.snapshot_headers import SnapshotHeader
from coca_mpi.parallel.communicator import Communicator

MOCK = THIRD / "mock"
FILES = {
    "matter": (MOCK / "snapshot_001.hdf5", "PartType1/Coordinates", 1e-3),
    "haloes": (MOCK / "haloes_001.0.hdf5", "Group/GroupPos", 1),
    "galaxies": (MOCK / "galaxies_001.hdf5", "Galaxies/Position", 1),
}


def positions_of(kind):
    path, dataset, unit = FILES[kind]
    with h5py.File(path) as file:
        return unit * file[dataset][:].astype(float)


def numpy_cross(first, second, size, side):
    """The cross-spectrum of two sets of points by cloud-in-cell, in shells 1, 2, …, side / 2."""
    n = np.array(np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 3, indexing="ij"))
    window = np.prod(np.sinc(n / side) ** 2, axis=0)
    a, b = (np.fft.fftn(numpy_density(x, size, side)) / (window * side**3) for x in (first, second))
    shell = np.rint(np.linalg.norm(n, axis=0)).astype(int).ravel()
    power = np.bincount(shell, (a * b.conj()).real.ravel()) / np.bincount(shell)
    return size**3 * power[1 : side // 2 + 1]


def measured(cli, *words):
    assert cli("spectra", *words, "--output=cross", "--overwrite")[0] == 0
    return read_columns(Path("cross/power.txt"))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("haloes", "matter"),
        ("matter", "galaxies"),
        ("galaxies", "haloes"),
        ("galaxies", "galaxies"),
    ],
)
def test_spectra_and_bias_agree_with_numpy(cli, first, second):
    table = measured(cli, FILES[first][0], FILES[second][0], "--no-interlace")
    a, b = positions_of(first), positions_of(second)
    wanted = {"P": (a, a), "P_reference": (b, b), "P_cross": (a, b)}
    wanted = {title: numpy_cross(*pair, 24.0, 12) for title, pair in wanted.items()}
    for title, power in wanted.items():
        np.testing.assert_allclose(table[title], power, rtol=1e-4, atol=1e-3)

    common = len(a) if first == second else 0
    if (first, second) == ("galaxies", "haloes"):
        with h5py.File(FILES["galaxies"][0]) as file:
            common = file["Galaxies/IsCentral"][:].sum()
        assert 0 < common < len(a)
    cross = wanted["P_cross"] - 24.0**3 * common / (len(a) * len(b))
    base = wanted["P" if first == "matter" else "P_reference"]
    if "matter" not in (first, second):
        base = base - 24.0**3 / len(b)
    bias = np.where(base > 0, cross / base, np.nan)
    assert np.isfinite(bias).any()
    np.testing.assert_allclose(table["bias"], bias, rtol=1e-3)


def write_sample(name, positions, size):
    header = SnapshotHeader(size, 1.0, 0.3, 0.7, 0.7, 1.0, len(positions))
    columns = {"positions": positions.astype(np.float32)}
    write_galaxies(Communicator(), Path(name), header, columns, {}, {})
    return name


def test_known_biases_are_found_under_heavy_shot_noise(cli):
    """A displaced lattice, a random tenth of it, and samples with a bias of 2 and of 1."""
    size, side = 100.0, 48
    rng = np.random.default_rng(5)
    lattice = np.indices((side,) * 3).reshape(3, -1).T * (size / side)
    k = np.array(np.meshgrid(*[np.fft.fftfreq(side, 1 / side)] * 3, indexing="ij"))
    radius = np.linalg.norm(k, axis=0)
    modes = np.fft.fftn(rng.standard_normal((side,) * 3)) * (radius < 5.5)
    modes *= 0.25 / np.fft.ifftn(modes).real.std()
    gradients = 1j * k * modes * size / (2 * np.pi * np.maximum(radius, 1) ** 2)
    psi = np.fft.ifftn(gradients, axes=(1, 2, 3)).real.reshape(3, -1).T

    def write_matter(stem, kept):
        positions = (lattice + psi)[kept]
        batch = Batch(np.flatnonzero(kept) + 1, positions, 0 * positions)
        header = Header(1.0, size, kept.sum(), 0.3, 0.7, 0.7, {"box": {"particles": side}})
        write_particles(Communicator(), Path(stem), header, kept.sum(), [batch])
        return f"{stem}.hdf5"

    draws = rng.random((2, side**3))
    matter = write_matter("all", draws[0] < 1)
    tenth = write_matter("tenth", draws[0] < 0.1)
    biased = write_sample("biased.hdf5", (lattice + 2 * psi)[draws[1] < 0.1] % size, size)
    few = write_sample("few.hdf5", (lattice + psi)[draws[1] > 0.95] % size, size)
    more = write_sample("more.hdf5", (lattice + psi)[draws[1] > 0.9] % size, size)
    for first, second, bias, common in (
        (few, more, 1, np.sum(draws[1] > 0.95)),
        (tenth, biased, 2, 0),
        (biased, matter, 2, 0),
    ):
        table = measured(cli, first, second, "--mesh=16")
        for title in ("bias", "bias_auto"):
            mean = np.average(table[title][2:5], weights=table["modes"][2:5])
            assert mean == pytest.approx(bias, rel=0.05), (first, title)
        notes = Path("cross/power.txt").read_text()
        assert f"from {common} objects in common" in notes
    (large_scale,) = re.findall(r"up to k = 0.0802 h/Mpc is (\S+)", notes)
    assert float(large_scale) == pytest.approx(table["bias"][0], 1e-4)


POINTS = st.lists(st.tuples(*[st.sampled_from([0.0, 1.0, 2.5])] * 3), max_size=12)


@given(POINTS, POINTS)
def test_points_in_common_are_counted_in_pairs(first, second):
    arrays = [np.array(points, np.float32).reshape(-1, 3) for points in (first, second)]
    assert count_in_common(Communicator(), *arrays) == sum(map(second.count, first))


def test_what_cannot_be_crossed_is_refused(cli):
    haloes = FILES["haloes"][0]
    for words, message in (
        ([MOCK / "lightcone_galaxies.hdf5"], "is a light-cone"),
        ([MOCK / "lightcone.hdf5"], "is a light-cone"),
        ([MOCK / "survey.fits"], "is a survey"),
        ([FILES["matter"][0], "--velocity"], "need snapshots"),
        ([write_sample("wide.hdf5", np.ones((1, 3)), 30.0)], "the boxes differ: 24 and 30"),
        ([write_sample("none.hdf5", np.ones((0, 3)), 24.0)], "none.hdf5 has no galaxies"),
    ):
        code, _, error = cli("spectra", haloes, *words, "--output=refused")
        assert code == 2 and message in error and not Path("refused").exists()
