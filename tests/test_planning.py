import os
import re
import shutil
import subprocess
import sys

import pytest
from helpers import MPIRUN, ROOT, command, options, settings

from coca_mpi.checks.disk import disk_space
from coca_mpi.checks.memory import memory_per_rank
from coca_mpi.config.schema import load_config
from coca_mpi.modes.choice import mode_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.resolve import resolve

HUGE = options({"box": {"particles": 4096, "size": 8192}})


def test_plan_describes_both_modes_and_runs_nothing(cli, tmp_path):
    code, printed, _ = cli("plan", ROOT / "configs/survey_global.toml", "--ranks", 256)
    assert code == 0 and all(
        word in printed for word in ("blocks: 8 x 8 x 4", "tiles of", "memory:", "disk:", "model")
    )
    code, printed, warned = cli(
        "plan", "--set", "tiling.mode=scola", "--set", "tiling.tile=32", "--set", "tiling.buffer=16"
    )
    assert code == 0 and "64 tiles" in printed and "8.0 times" in printed
    assert "below 25" in warned and "below 50" in warned and not list(tmp_path.iterdir())
    assert "only 64 ranks" in cli("plan", "--ranks", 100)[2]


def test_the_model_knows_that_very_large_tiles_are_slower():
    def seconds(tile):
        box, tiling = (
            {"particles": 1024, "size": 2048, "mesh": 2048},
            {"mode": "scola", "tile": tile},
        )
        setup = resolve(load_config({"box": box, "tiling": tiling}))
        return mode_of(setup.config).forecast(setup, 1).seconds

    assert seconds(256) < min(seconds(64), seconds(1024))


@pytest.mark.parametrize("words", [["run"], ["plan", "--ranks", 2]])
def test_a_run_too_large_for_memory_is_refused_with_settings_that_fit(
    cli, tmp_path, words, monkeypatch
):
    for module in ("coca_mpi.checks.memory", "coca_mpi.cli.plan"):
        monkeypatch.setattr(f"{module}.node_memory", lambda: 16 << 30)
    code, _, error = cli(*words, *HUGE)
    assert code == 2 and "of memory" in error and not list(tmp_path.iterdir())
    for remedy in error.split("It would fit with ")[1].split(", or ")[1:]:
        advice = ["=".join(pair) for pair in re.findall(r"(\w+\.\w+) = (\S+)", remedy)]
        setup = resolve(load_config(None, HUGE[1::2] + advice))
        assert memory_per_rank(setup, 1) < 16 << 30


def test_a_run_too_large_for_the_disk_is_refused(cli, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(0, 0, 1 << 20))
    code, _, error = cli()
    # 8 MB of particles, and two pictures
    assert code == 2 and "8.89 MB of disk" in error and "box.particles = 20" in error


@pytest.mark.pictures
def test_planned_disk_is_what_a_run_writes(cli, tmp_path):
    config = settings(32, lightcone={"z_max": 0.03, "shells": 0}, output={"redshifts": [1, 0]})
    assert cli(*options(config))[0] == 0
    written = sum(path.stat().st_size for path in (tmp_path / "output").iterdir())
    assert disk_space(resolve(load_config(config))).results == pytest.approx(written, rel=0.05)


@pytest.fixture
def fake_scheduler(tmp_path):
    """Stand-ins for the schedulers' commands, which note how they were called."""
    for name in ("sbatch", "scontrol", "qsub"):
        (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@" >> {tmp_path}/calls\necho 77\n')
        (tmp_path / name).chmod(0o755)

    def submit(script, *words, **variables):
        (tmp_path / "job.sh").write_text(script)
        environment = {
            **os.environ,
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
            "SLURM_JOB_ID": "5",
            **variables,
        }
        done = subprocess.run(
            ["bash", tmp_path / "job.sh", *words],
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=200,
        )
        return done.returncode, (tmp_path / "calls").read_text() if (
            tmp_path / "calls"
        ).exists() else ""

    return submit


@pytest.mark.parametrize(("scheduler", "again"), [("slurm", "scontrol requeue 5"), ("pbs", "qsub")])
def test_a_job_script_requeues_itself_and_keeps_text_as_text(
    cli, tmp_path, fake_scheduler, scheduler, again
):
    name = "it's $(touch hacked) `here`"
    words = options(settings(8, time={"steps": 1}, output={"directory": name, "pictures": False}))
    code, script, _ = cli(
        "job",
        *words,
        "--scheduler",
        scheduler,
        "--ranks",
        2,
        "--time",
        "00:00:01",
        "--gpus-per-node",
        2,
    )
    assert code == 0 and ("--gpus-per-node=2" in script or "ngpus=2" in script)
    code, calls = fake_scheduler(script)
    assert code == 75 and calls.startswith(again)
    assert (tmp_path / name / "checkpoint_00001").exists() and not (tmp_path / "hacked").exists()
    assert cli("job", "--scheduler", scheduler, "--name", "a\n#SBATCH -x")[0] == 2


def test_an_array_script_runs_its_three_steps(cli, tmp_path, fake_scheduler):
    tiling = {"mode": "scola", "tile": 8}
    words = options(settings(8, time={"steps": 2}, tiling=tiling, output={"pictures": False}))
    script = cli("job", *words, "--scheduler", "pbs", "--array", 2)[1]
    code, calls = fake_scheduler(script)
    assert code == 0 and "-J 0-1" in calls and "depend=afterok:77" in calls
    for index in "10":
        assert fake_scheduler(script, STEP="tiles", PBS_ARRAY_INDEX=index)[0] == 0
    assert fake_scheduler(script, STEP="stitch")[0] == 0 and (tmp_path / "output/run.json").exists()


def test_another_mpis_launcher_is_caught_before_anything_is_written(tmp_path):
    launched = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    done = command(cwd=tmp_path, env=launched, expect=2)
    assert "started 4 processes" in done.stderr and not list(tmp_path.iterdir())
    assert not command(cwd=tmp_path, env={**launched, "SLURM_PROCID": "1"}, expect=2).stderr
    assert "speaks PMIx" in command(cwd=tmp_path, env={"PMIX_RANK": "0"}, expect=2).stderr


@pytest.mark.skipif(not shutil.which("mpirun.openmpi"), reason="needs Debian's Open MPI")
def test_a_sites_mpi_works_once_mpi4py_is_pointed_at_it(tmp_path):
    line = [
        "mpirun.openmpi",
        "--oversubscribe",
        "-n",
        "2",
        sys.executable,
        "-m",
        "coca_mpi",
        *options(settings(8, time={"steps": 2}, tiling={"mode": "scola", "tile": 8, "buffer": 4})),
    ]
    as_root = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_btl": "self,tcp",
        "OMPI_MCA_osc": "^sm,ucx,pt2pt",  # as between nodes, where it has no one-sided windows
        "OMPI_MCA_btl_tcp_if_include": "lo",
    }

    def launch(**variables):
        return subprocess.run(
            line,
            cwd=tmp_path,
            env={**os.environ, **as_root, **variables},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=200,
        )

    mismatched = launch()
    assert mismatched.returncode == 2 and mismatched.stderr.count("does not belong") == 1
    assert not list(tmp_path.iterdir())
    assert (
        "2 ranks" in launch(MPI4PY_LIBMPI="libmpi.so.40").stdout
        and (tmp_path / "output/run.json").exists()
    )


def test_ranks_times_threads_never_exceeds_the_cores(monkeypatch):
    from coca_mpi.simulation import resolve as setup

    config = load_config({"box": {"particles": 512}})
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(setup, "usable_cores", lambda: 16)
    assert [setup._threads(config, ranks, ranks) for ranks in (1, 3, 16, 40)] == [16, 5, 1, 1]
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert setup._threads(config, 1, 1) == 3


@pytest.mark.parametrize(("node", "ranks"), [(0, 4), (2, 4), (3, 3), (4, 2)])
def test_a_rank_on_its_own_learns_its_place_from_srun(monkeypatch, node, ranks):
    monkeypatch.setenv("SLURM_STEP_TASKS_PER_NODE", "4(x3),3,2")
    monkeypatch.setenv("SLURM_NODEID", str(node))
    monkeypatch.setenv("SLURM_LOCALID", "1")
    assert Communicator().local_rank() == (1, ranks)
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    assert Communicator().local_rank() == (0, 1)


def test_the_bundled_mpirun_works_with_the_variables_of_an_srun_above_it():
    program = "from coca_mpi.parallel.launcher import world; print(world().allreduce(1))"
    done = subprocess.run(
        [MPIRUN, "-n", "2", sys.executable, "-c", program],
        env={**os.environ, "PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.5.0"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 0 and done.stdout.count("2") == 2, done.stderr
