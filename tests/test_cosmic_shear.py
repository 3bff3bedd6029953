"""The example of docs/cosmic-shear.md, at a small size. BaryonForge cannot be installed with it."""

import runpy

import h5py
import numpy as np
import pyccl
from helpers import ROOT, options
from lensing_checks import ccl_cosmology, ccl_spectra

SCRIPT = ROOT / "configs/cosmic_shear.py"
SMALL = {
    "box": {"particles": 64, "size": 256.0, "mesh": 128},
    "initial": {"lattice_correction": False, "fixed_amplitude": True},
    "gravity": {"short_range": False},
    "time": {"method": "cola", "steps": 8},
    "lightcone": {"z_max": 0.3, "half_angle": 180, "shells": 10, "nside": 32},
}


def test_the_data_vector_has_pyccls_lensing_and_alignments_and_the_stated_noise(cli):
    words = ROOT / "configs/cosmic_shear.toml", *options(SMALL), "--summary", f"{SCRIPT}:spectra"
    assert cli(*words, "--seeds=1", "--summary-only")[0] == 0
    with h5py.File("output/suite.hdf5") as file:
        found = {
            name: values[0, :, 0] for name, values in file["summaries"].items() if name != "ell"
        }
    example = runpy.run_path(str(SCRIPT))
    z = example["Z"]
    pairs = np.triu_indices(4)
    ell = np.arange(30, 60)

    def band_powers(amplitude):
        tracers = [
            pyccl.WeakLensingTracer(ccl_cosmology(), dndz=(z, n), ia_bias=(z, amplitude))
            for n in example["DNDZ"]
        ]
        return np.average(ccl_spectra(tracers, ell), -1, 2 * ell + 1)[pairs]

    lensing = band_powers(0 * z)
    np.testing.assert_allclose(found["pyccl"], lensing, rtol=1e-3)
    # The band has 2,700 modes, so it scatters by 3%.
    np.testing.assert_allclose(found["noiseless"], lensing, rtol=0.08)
    in_the_cone = np.interp(z, [0.275, 0.325], [0.5, 0])
    aligned = band_powers(in_the_cone) - lensing
    np.testing.assert_allclose(
        (found["aligned"] - found["noiseless"])[1:4], aligned[1:4], rtol=0.08
    )

    noise = 0.26**2 / (1.4 * 3600 * 41253 / (4 * np.pi))
    signal = found["aligned"][pairs[0] == pairs[1]]
    variance = noise * (noise + signal[pairs[0]] + signal[pairs[1]]) / 2700
    variance *= 1 + (pairs[0] == pairs[1])
    chi_squared = np.sum((found["data"] - found["aligned"]) ** 2 / variance)
    assert 2 < chi_squared < 30  # for ten pairs of bins
