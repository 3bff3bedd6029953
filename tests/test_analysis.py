import numpy as np
import pytest
from helpers import alone, settings

from coca_mpi.analysis.accuracy import FourierFields
from coca_mpi.analysis.bispectrum import Bispectrum, opening
from coca_mpi.analysis.power import spectra
from coca_mpi.analysis.velocity import divergence_modes, velocity_field
from coca_mpi.config.schema import Box
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.output.results import pieces_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import cube

SIDE, SIZE = 32, 128.0
THETA = np.array([0.0, 0.9, 2.0, np.pi])
# What Pylians 0.12 gives for `skewed_field`: Q for k = 0.15 and 0.4.
PYLIANS_Q = [0.788135, 0.951695, 0.952163, 0.868718]


def skewed_field():
    """Made from integers alone, so that it is the same on every platform."""
    i, j, k = np.indices((SIDE,) * 3)
    rough = (
        (i * 7919 + j * j * 104729 + k**3 * 1299709 + i * j * k * 15485863) % 1009
    ) / 1009 - 0.5
    smooth = sum(np.roll(rough, shift, (0, 1, 2)) for shift in np.ndindex(2, 2, 2))
    return (np.exp(smooth) / np.exp(smooth).mean() - 1).astype(np.float32)


def our_bispectrum():
    fft = SlabFFT(Communicator(), SIDE)
    modes = fft.forward(skewed_field()) / SIDE**3
    third = np.sqrt(0.15**2 + 0.4**2 + 2 * 0.15 * 0.4 * np.cos(THETA))
    return Bispectrum(fft, SIZE, [(0.15, 0.4, k) for k in third]).reduced(modes)


def test_the_bispectrum_matches_stored_pylians_values():
    np.testing.assert_allclose(our_bispectrum(), PYLIANS_Q, rtol=1e-3)


def test_the_bispectrum_matches_pylians():
    library = pytest.importorskip("Pk_library")
    q = our_bispectrum()
    np.testing.assert_allclose(
        q, library.Bk(skewed_field(), SIZE, 0.15, 0.4, THETA, "None", 1).Q, rtol=1e-3
    )


def test_the_power_of_particles_matches_pylians():
    library, assignment = pytest.importorskip("Pk_library"), pytest.importorskip("MAS_library")
    result, fft = alone(settings(SIDE, box={"size": SIZE})), SlabFFT(Communicator(), SIDE)
    counts = np.zeros((SIDE,) * 3, np.float32)
    assignment.MA(result.positions, counts, SIZE, "CIC")
    # Its shells start at whole frequencies and ours are centred on them: keep what both share.
    n = np.fft.fftfreq(SIDE, 1 / SIDE) ** 2
    shared = np.sqrt(n[:, None, None] + n[:, None] + n[: SIDE // 2 + 1]) % 1 < 0.5
    delta = np.fft.irfftn(np.fft.rfftn(counts - 1) * shared).astype(np.float32)
    theirs = library.Pk(delta, SIZE, 0, "CIC", 1, False)
    modes = FourierFields(Communicator(), Box(SIZE, SIDE), *pieces_of(result.snapshots[0])).delta
    ours = spectra(fft, SIZE, modes * shared)
    expected = theirs.Pk[:, 0] * theirs.Nmodes3D
    np.testing.assert_allclose((ours.first * ours.modes)[:15], expected[:15], rtol=1e-4)


def test_three_waves_give_the_analytic_spectra():
    fft, q = SlabFFT(Communicator(), SIDE), 2 * np.pi * np.indices((SIDE,) * 3) / SIDE
    first, shifted = (
        fft.forward(np.cos(3 * q[0] + 4 * q[1] + phase).astype("f")) / SIDE**3 for phase in (0, 1)
    )
    both = spectra(fft, SIZE, first, shifted)
    assert both.first[4] * both.modes[4] == pytest.approx(SIZE**3 / 4, rel=1e-5)
    assert both.r_squared[4] == pytest.approx(np.cos(1) ** 2, rel=1e-5)
    assert np.isnan(Bispectrum(fft, SIZE, [(0.05, 0.05, 0.6)]).reduced(first)).all()
    assert opening()[0][2] == pytest.approx(1.1) and opening()[-1][2] == pytest.approx(0.9)


@pytest.mark.parametrize("side", [32, 21])
def test_the_velocity_estimator_recovers_an_analytic_flow(side):
    def flow(at):
        u = 2 * np.pi * at / SIDE
        return np.array(
            [np.sin(u[0]) + np.cos(u[1]), np.sin(u[1] + u[2]), np.cos(u[0]) * np.sin(u[2])]
        )

    q = np.indices((SIDE,) * 3).reshape(3, -1)
    x = (1.8 * flow(q[[2, 0, 1]]) + 40).astype(np.float32)
    estimate = velocity_field(
        Communicator(), cube(SIDE), SIDE, x, flow(q + x).astype(np.float32), side
    )
    nodes = np.indices((side,) * 3) * SIDE / side
    assert np.abs(estimate - flow(nodes)).max() < 0.04  # of an amplitude of 2

    fft, u = SlabFFT(Communicator(), side), 2 * np.pi * nodes / SIDE
    exact = 2 * np.pi / SIZE * (np.cos(u[0]) + np.cos(u[1] + u[2]) + np.cos(u[0]) * np.cos(u[2]))
    assert np.std(fft.backward(divergence_modes(fft, estimate, SIZE)) - exact) < 0.04 * exact.std()


def test_streams_are_weighted_by_their_density():
    """Three streams overlap at the centre of a collapsed plane wave."""
    q = np.indices((64,) * 3).reshape(3, -1) - 32.0
    x, v = np.zeros((2, 3, 64**3), np.float32)
    x[0] = -2 * np.sin(2 * np.pi * q[0] / 64) * 64 / (2 * np.pi)
    v[1] = np.abs(q[0]) < 10  # only the central stream moves
    outer = 1 - 2 * np.cos(1.89549)  # dx/dq where u = 2 sin u
    estimate = velocity_field(Communicator(), cube(64), 64, x + np.float32(0.01), v, 64)
    assert estimate[1, 32, 5, 5] == pytest.approx(1 / (1 + 2 / outer), rel=0.05)


def test_spectra_reads_snapshots_back(cli, tmp_path):
    for name, method, files in (("a", "cola", 3), ("b", "bullfrog", 1)):
        alone(
            settings(16, method, output={"directory": tmp_path / name, "files": files}), write=True
        )
    words = (
        "spectra",
        "a/snapshot_000.1.hdf5",
        "b/snapshot_000",
        "--velocity",
        "--bispectrum",
        "--output",
        "s",
    )
    assert cli(*words)[0] == 0 and cli(*words)[0] == 2
    power, velocity = np.loadtxt("s/power.txt"), np.loadtxt("s/velocity.txt")
    np.testing.assert_allclose(power[:, :3], np.loadtxt("a/power_000.txt")[:, :3], rtol=1e-4)
    np.testing.assert_allclose(power[:, 3], np.loadtxt("b/power_000.txt")[:, 1], rtol=1e-4)
    assert 0.99 < power[3, 5] < 1 and 0.99 < velocity[1, 5] < 1
    assert np.loadtxt("s/bispectrum.txt").shape == (17, 5)
    code, _, error = cli("spectra", "a/power_000.txt")
    assert code == 2 and "HDF5" in error
