"""Summaries and shared simulations, in groups of ranks of unequal sizes."""

import time

import h5py
import numpy as np
import pytest
from helpers import alone, settings, stored_numbers

from coca_mpi.cli.afterwards import execute
from coca_mpi.cli.arguments import parse
from coca_mpi.errors import RunError
from coca_mpi.suites.runs import run_suite
from coca_mpi.suites.suite import load_suite
from coca_mpi.suites.summary import Summary

pytestmark = pytest.mark.mpi
MODELS = [12.4, 12.6, 12.8]
FUNCTION = """
import sys

def measure(result):
    if FAILS and result.report["config"]["galaxies"]["log_m_min"] == 12.4:
        sys.exit(3)
    return {"particles": len(result.positions), "galaxies": len(result.galaxies)}
"""


def config_in(folder):
    return settings(
        10,
        time={"steps": 2},
        haloes={"find": True, "linking_length": 0.5, "min_particles": 3},
        galaxies={"mass": "fof"},
        output={"directory": str(folder / "output"), "particles": False, "pictures": False},
    )


@pytest.mark.parametrize("seeds", [[1], [1, 2]], ids=["fewer simulations", "whole simulations"])
def test_groups_share_simulations_and_summarise_whole_results(comm, folder, seeds):
    config = config_in(folder)
    table = folder / "table.txt"
    comm.on_root(lambda: np.savetxt(table, MODELS))
    suite = load_suite(config, (), table, ["galaxies.log_m_min"], seeds)

    def run(fails):
        source = FUNCTION.replace("FAILS", str(fails)).encode()
        summary = Summary(folder / "mine.py", "measure", source, only=True, replace=False)
        options = {"overwrite": False, "resume": True, "signals": [], "summary": summary}
        run_suite(comm, suite, min(comm.size, 2), None, time.monotonic(), **options)

    with pytest.raises(RunError, match=f"{len(seeds)} of {len(suite)} runs failed.*SystemExit: 3"):
        run(fails=True)
    run(fails=False)
    comm.barrier()
    assert not list(folder.glob("output/*/haloes_*")) + list(folder.glob("output/*/snapshot_*"))
    reports = [path.read_text() for path in folder.glob("output/*/run.json")]
    assert sum("simulated_in" not in report for report in reports) == len(seeds)

    config["galaxies"]["log_m_min"] = MODELS[-1]
    expected = alone(config | {"initial": {"seed": seeds[-1]}})
    with h5py.File(folder / "output/suite.hdf5", locking=False) as file:
        assert set(file["summaries/particles"]) == {1000}
        assert file["summaries/galaxies"][-1] == len(expected.galaxies) > 0


def test_groups_fill_a_suites_haloes_again(comm, folder):
    suite = load_suite(config_in(folder), ["galaxies.log_m_min=12.5"], None, None, [1, 2, 3])
    run_suite(comm, suite, 1, None, time.monotonic(), overwrite=False, resume=False, signals=[])
    words = ["galaxies", str(folder / "output"), f"--output={folder}/made"]
    execute(comm, parse([*words, f"--groups={min(comm.size, 2)}"]))
    before, after = (
        stored_numbers(folder / name / "suite.hdf5")["galaxy_multipoles/P0"]
        for name in ("output", "made")
    )
    np.testing.assert_allclose(after, before, 1e-4, equal_nan=False)
