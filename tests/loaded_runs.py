"""A small run with every part, and the comparison of two results."""

import numpy as np
from releases import THIRD

INPUTS = THIRD / "inputs"
SIZE = 24.0


def everything(folder, **sections):
    """A config whose cone has a footprint. Keyword arguments add to its sections."""
    config = {
        "box": {"particles": 12, "size": SIZE},
        "initial": {"seed": 2},
        "time": {"method": "cola", "steps": 5},
        "haloes": {"find": True, "linking_length": 0.4, "min_particles": 8, "members": True},
        "galaxies": {"mass": "vir", "log_m_min": 12.0, "log_m0": 11.8, "log_m1": 12.4},
        "lightcone": {"z_max": 0.02, "shells": 3, "nside": 8, "subsample": 0.1, "haloes": True},
        "survey": {
            "footprint": str(INPUTS / "mask.fits"),
            "n_of_z": str(INPUTS / "n_of_z.txt"),
            "randoms": 2,
        },
        "lensing": {"sources": [0.02, 0.015]},
        "output": {
            "directory": str(folder),
            "redshifts": [1.0, 0.0],
            "subsample": 0.2,
            "files": 2,
            "pictures": False,
        },
    }
    for section, keys in sections.items():
        config[section] = {**config.get(section, {}), **keys}
    return config


def assert_same_array(found, wanted, name=""):
    """Equal in shape and type, and in value to float32's precision."""
    assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype), name
    if wanted.dtype.kind == "f":
        scale = np.nanmax(np.abs(wanted), initial=0)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-6 * scale, err_msg=name)
    else:
        np.testing.assert_array_equal(found, wanted, err_msg=name)


def assert_same_columns(found, wanted):
    """Of two catalogues. Files do not hold the galaxies' streams of random numbers."""
    assert type(found) is type(wanted)
    assert vars(found).keys() == vars(wanted).keys()
    for name, values in vars(found).items():
        assert_same_array(values, getattr(wanted, name), name)
