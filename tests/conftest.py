import numpy as np
import pytest
from helpers import PMWD
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def pmwd_field(tmp_path_factory):
    path = tmp_path_factory.mktemp("pmwd") / "delta.npy"
    np.save(path, PMWD["delta_linear"])
    return str(path)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path):
    """Runs a command in this process, in a new folder; returns its code and what it printed."""
    import logging
    import signal

    from coca_mpi.cli.entry import main

    monkeypatch.chdir(tmp_path)
    logger = logging.getLogger("coca_mpi")

    def call(*words):
        try:
            code = main([str(word) for word in words])
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            logger.handlers, logger.propagate = [], True
            logger.setLevel(logging.NOTSET)
        printed = capsys.readouterr()
        return code, printed.out, printed.err

    return call
