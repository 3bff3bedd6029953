"""Fixtures for every test, and the settings that keep the tests cheap."""

import fcntl
import gc
import hashlib
import logging
import os
import pickle
import signal
from functools import lru_cache
from pathlib import Path

import numpy as np
import pytest
from helpers import PMWD
from hypothesis import settings

from coca_mpi.cli.entry import main
from coca_mpi.cli.process import collect_seldom
from coca_mpi.cosmology import boltzmann

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def share_camb_results(folder):
    """Make all workers and ranks keep CAMB's results in one folder, so that each is computed once.

    Call it before any module imports `camb_theory` by name.
    """
    compute = boltzmann.camb_theory.__wrapped__

    @lru_cache(**boltzmann.camb_theory.cache_parameters())
    def camb_theory(cosmology, k_max):
        path = Path(folder, hashlib.sha256(repr((cosmology, k_max)).encode()).hexdigest())
        with path.open("a+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            if not path.stat().st_size:
                file.write(pickle.dumps(compute(cosmology, k_max)))
            file.seek(0)
            return pickle.load(file)

    boltzmann.camb_theory = camb_theory


def pytest_configure():
    collect_seldom()
    if folder := os.environ.get("COCA_MPI_CAMB_RESULTS"):
        share_camb_results(folder)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not pytest.importorskip("torch").cuda.is_available():
        pytest.skip("needs a GPU")


def pytest_collection_finish():
    """Keep later garbage collections from searching all that torch, JAX and the rest have made."""
    gc.freeze()


@pytest.fixture(autouse=True)
def blank_pictures(request, monkeypatch):
    """Build figures but save them as empty files, unless the test is marked `pictures`.

    Rendering would take most of a small run's time.
    """
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
        monkeypatch.setattr("matplotlib.figure.Figure.findobj", lambda *_, **__: [])


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """Only a power cut could tell whether a file was flushed to the disk."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(scope="session")
def pmwd_field(tmp_path_factory):
    """The path of the linear field from which pmwd's stored runs start."""
    path = tmp_path_factory.mktemp("pmwd") / "delta.npy"
    np.save(path, PMWD["delta_linear"])
    return str(path)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs a command in this process, in a new folder; returns its code and what it printed."""
    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("coca_mpi")

    def call(*words):
        try:
            code = main([str(word) for word in words])
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            logger.handlers = []
            logger.propagate = True
            logger.setLevel(logging.NOTSET)
        printed = capsys.readouterr()
        return code, printed.out, printed.err

    return call
