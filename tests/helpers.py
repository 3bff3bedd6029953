"""What several test files need."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
from mpi4py import MPI

import coca_mpi
from coca_mpi.mesh.fft_engines import has_fftw

ROOT = Path(__file__).parent.parent
PMWD = np.load(Path(__file__).parent / "data" / "pmwd_32.npz")
ENGINES = ["portable", *(["mpi4py-fft"] if has_fftw() else [])]
MPIRUN = Path(sys.executable).with_name("mpirun")


def settings(particles=16, method="cola", **sections):
    """A small config with cells of 2 Mpc/h; keyword arguments add to its sections."""
    config = {"box": {"particles": particles, "size": 2.0 * particles}, "time": {"method": method}}
    for section, keys in sections.items():
        config[section] = {**config.get(section, {}), **keys}
    return config


def alone(config, **options):
    return coca_mpi.simulate(config, MPI.COMM_SELF, **options)


def alone_for_all(config):
    """Simulate on the first rank alone, and give every rank the result. Collective."""
    world = MPI.COMM_WORLD
    return world.bcast(alone(config) if world.rank == 0 else None)


def rms(vectors):
    return float(np.sqrt(np.mean(np.sum(np.square(vectors, dtype=float), axis=-1))))


def periodic(difference, size):
    return (difference + size / 2) % size - size / 2


def options(config):
    """A config as --set options."""
    return [
        word
        for section, keys in config.items()
        for key, value in keys.items()
        for word in ("--set", f"{section}.{key}={json.dumps(value, default=str)}")
    ]


def command_line(*words, ranks=None):
    launcher = [] if ranks is None else [str(MPIRUN), "-n", str(ranks)]
    return [*launcher, sys.executable, "-m", "coca_mpi", *map(str, words)]


def command(*words, ranks=None, cwd=None, expect=0, env=None):
    """Run a command in new processes, and check its exit code."""
    done = subprocess.run(
        command_line(*words, ranks=ranks),
        cwd=cwd,
        env={**os.environ, **(env or {})},
        capture_output=True,
        text=True,
        timeout=300,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == expect, done.stdout + done.stderr
    return done


def read_particles(folder, stem="snapshot_000"):
    """The datasets of one or several files, in order of ID."""
    parts = []
    for path in sorted(Path(folder).glob(f"{stem}*.hdf5")):
        with h5py.File(path) as file:
            parts.append({name: data[:] for name, data in file["PartType1"].items()})
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    keys = [*np.round(joined["Coordinates"].T / 5000), joined["ParticleIDs"]]
    order = np.lexsort([joined["ScaleFactor"], *keys] if "ScaleFactor" in joined else keys)
    return {name: values[order] for name, values in joined.items()}


def numpy_density(positions, size, side, offset=0.0):
    """ρ/ρ̄ by cloud-in-cell, written with none of the package's code."""
    mesh = np.zeros((side,) * 3)
    for nodes, weights in cic_corners(positions, size, side, offset):
        np.add.at(mesh, nodes, weights)
    return mesh / mesh.mean()


def cic_corners(positions, size, side, offset):
    place = np.asarray(positions, float) * side / size - offset
    low = np.floor(place).astype(int)
    for corner in np.ndindex(2, 2, 2):
        yield tuple(((low + corner) % side).T), np.prod(1 - np.abs(place - low - corner), axis=1)


def numpy_errors(result, reference, size, side, k_max=1.0):
    """P / P_reference - 1 and 1 - r² in shells up to k_max, from NumPy alone."""
    a, b = (np.fft.fftn(numpy_density(r.positions, size, side)) for r in (result, reference))
    n = np.fft.fftfreq(side, 1 / side)
    shell = np.rint(np.sqrt(n[:, None, None] ** 2 + n[:, None] ** 2 + n**2)).astype(int).ravel()
    kept = slice(1, int(k_max * size / (2 * np.pi)) + 1)
    aa, bb, ab = (
        np.bincount(shell, (u * v.conj()).real.ravel())[kept] for u, v in ((a, a), (b, b), (a, b))
    )
    return aa / bb - 1, 1 - ab**2 / (aa * bb)


def stored_numbers(path):
    """The arrays of a table, a FITS file or an HDF5 file, without its record of the config."""
    if path.suffix == ".txt":
        return np.loadtxt(path)
    if path.suffix == ".fits":
        from astropy.io import fits

        return fits.getdata(path, memmap=False).tobytes()
    arrays = {}
    with h5py.File(path) as file:
        file.visititems(lambda name, each: arrays.update({name: each}))
        return {
            name: each[()]
            for name, each in arrays.items()
            if isinstance(each, h5py.Dataset) and name != "coca_mpi/config"
        }


def assert_same_results(ours, theirs):
    """Two runs' folders have the same files, numbers and reports, whatever they cost to make."""
    names = sorted(path.name for path in theirs.iterdir())
    assert sorted(path.name for path in ours.iterdir()) == names
    for name in names:
        if name.endswith((".txt", ".fits", ".hdf5")):
            np.testing.assert_equal(
                stored_numbers(ours / name), stored_numbers(theirs / name), name
            )
    reports = [json.loads((folder / "run.json").read_text()) for folder in (ours, theirs)]
    for report in reports:
        del report["config"]["output"]["directory"]
        report.get("tiles", {}).pop("seconds", None)
        for name in ("seconds", "peak_rss_mb", "sent", "simulated_in"):
            report.pop(name, None)
    assert reports[0] == reports[1]
