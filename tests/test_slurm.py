"""Submits generated scripts to a real one-node Slurm on the loopback interface.

It needs root, and Debian's slurm-wlm, munge and libpmix-dev. Opt in with COCA_MPI_SLURM=1.
"""

import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, alone, command, command_line, options, read_particles, settings

pytestmark = pytest.mark.skipif(
    not os.environ.get("COCA_MPI_SLURM"), reason="opt in with COCA_MPI_SLURM=1"
)

SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
ReturnToService=2
MpiDefault=pmix
MaxArraySize=3
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def wait_for(condition, seconds=200):
    for _ in range(5 * seconds):
        if condition():
            return
        time.sleep(0.2)
    raise TimeoutError


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slurm")
    with socket.socket() as one, socket.socket() as two:
        for probe in (one, two):
            probe.bind(("127.0.0.1", 0))
        ports = [probe.getsockname()[1] for probe in (one, two)]
    host = socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(SLURM_CONF.format(host=host, ports=ports, folder=folder))
    (folder / "key").write_bytes(os.urandom(64))
    (folder / "key").chmod(0o600)
    environment = {**os.environ, "SLURM_CONF": str(folder / "slurm.conf"), "UCX_NET_DEVICES": "lo"}

    def call(*words, cwd=None):
        return subprocess.run(
            list(map(str, words)),
            env=environment,
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=60,
        ).stdout.strip()

    munge = ["munged", "-F", "-f", f"--key-file={folder}/key", f"--socket={folder}/munge.socket"]
    munge += [f"--pid-file={folder}/munge.pid", f"--seed-file={folder}/seed"]
    daemons = []
    with open(folder / "daemons.log", "w") as log:
        try:
            for line in (munge, ["slurmctld", "-D", "-i"], ["slurmd", "-D"]):
                daemons.append(subprocess.Popen(line, env=environment, stdout=log, stderr=log))
                wait_for((folder / "munge.socket").exists, 10)
            wait_for(lambda: call("sinfo", "-h", "-o", "%t") == "idle", 30)
            yield call
            # A job that outlived the daemons would never end.
            call("scancel", "--partition=main")
            wait_for(lambda: not call("squeue", "-h"), 60)
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(30)


def submit(slurm, folder, config, *words):
    script = command(
        "job", *options(config), "--scheduler", "slurm", "--ranks", 2, *words, cwd=folder
    ).stdout
    Path(folder, "job.sh").write_text(script)
    return slurm("sbatch", "--parsable", "job.sh", cwd=folder)


def test_a_signalled_job_requeues_itself_and_finishes(slurm, tmp_path):
    config = settings(48, time={"steps": 1500}, checkpoint={"every": 100})
    job = submit(slurm, tmp_path, config, "--time", "01:00:00")
    wait_for(lambda: list(tmp_path.glob("output/checkpoint_*")))
    slurm("scancel", "--batch", "--signal=USR1", job)
    wait_for(lambda: slurm("squeue", "-h", "-o", "%t") == "PD")
    wait_for((tmp_path / "output/run.json").exists)
    log = (tmp_path / f"slurm-{job}.out").read_text()
    assert "stopped on SIGUSR1" in log and "resuming from" in log and "2 ranks" in log
    np.testing.assert_allclose(
        read_particles(tmp_path / "output")["Velocities"], alone(config).velocities, atol=1
    )


def test_a_cancelled_job_stays_cancelled(slurm, tmp_path):
    config = settings(16, time={"steps": 5000}, checkpoint={"every": 100})
    job = submit(slurm, tmp_path, config, "--time", "01:00:00")
    wait_for(lambda: list(tmp_path.glob("output/checkpoint_*")))
    slurm("scancel", job)
    wait_for(lambda: slurm("squeue", "-h", "-j", job, "-o", "%t") not in ("R", "CG"))
    assert "JobState=CANCELLED" in slurm("scontrol", "show", "job", job)
    assert not (tmp_path / "output/run.json").exists()


def test_steps_outlive_the_warning_and_the_last_task_requeues_only_itself(slurm, tmp_path):
    config = settings(16, time={"steps": 100}, tiling={"mode": "scola", "tile": 8, "buffer": 8})
    first = submit(slurm, tmp_path, config, "--array", 2, "--time", "01:00:00")
    wait_for((tmp_path / "output").exists)
    slurm("scancel", "--batch", "--signal=USR1", first)
    array = int(first) + 2  # the trial submission takes a number too
    wait_for(lambda: slurm("squeue", "-h", "-j", f"{array}_1", "-o", "%t") == "R")
    wait_for(lambda: list(tmp_path.glob("output/*/tile_000001.npz")))
    slurm("scancel", "--batch", "--signal=USR1", f"{array}_1")
    wait_for(lambda: slurm("squeue", "-h", "-j", f"{array}_1", "-o", "%t") == "PD")
    assert "Restarts=0" in slurm("scontrol", "show", "job", f"{array}_0")
    wait_for((tmp_path / "output/run.json").exists)


def test_the_bundled_mpirun_works_in_a_script_of_ones_own(slurm, tmp_path):
    line = shlex.join(command_line(*options(settings(8)), ranks=2))
    slurm(
        "sbatch", "--wait", "--ntasks=2", "--mem=2G", "--output=log", "--wrap", line, cwd=tmp_path
    )
    assert "2 ranks" in (tmp_path / "log").read_text() and (tmp_path / "output/run.json").exists()


@pytest.mark.skipif(not shutil.which("mpirun.openmpi"), reason="needs Debian's Open MPI")
def test_under_srun_every_communicator_knows_its_place_on_the_node(slurm):
    program = """
from coca_mpi.parallel.communicator import Communicator, joined
before = Communicator().local_rank()
with joined() as comm, comm.groups(2) as (_, group):
    print(*before, *group.local_rank(), *Communicator().local_rank())
"""
    variables = "--export=ALL,MPI4PY_LIBMPI=libmpi.so.40,OMPI_MCA_btl=^tcp"
    printed = slurm("srun", "-n", 2, "--mem=1G", variables, sys.executable, "-c", program)
    assert sorted(printed.splitlines()) == ["0 2 0 2 0 2", "1 2 1 2 1 2"]


def test_an_scola_array_is_cut_to_the_sites_limit_and_runs_through(slurm, tmp_path):
    config = settings(16, tiling={"mode": "scola", "tile": 16, "buffer": 8})
    submit(slurm, tmp_path, config, "--array", 2000)
    wait_for((tmp_path / "output/run.json").exists)
    expected = alone(config)
    np.testing.assert_array_equal(
        read_particles(tmp_path / "output")["Velocities"],
        expected.velocities[np.argsort(expected.ids)],
    )
    assert len(list(tmp_path.glob("slurm-*_*.out"))) == 3


def test_the_example_and_a_scaling_sweep_run(slurm, tmp_path):
    (tmp_path / ".venv").symlink_to(ROOT / ".venv")
    slurm("sbatch", "--mem=2G", ROOT / "launch/slurm.sh", *options(settings(8)), cwd=tmp_path)
    slurm(ROOT / "launch/scaling.sh", "slurm", "weak", 16, "1 2", cwd=tmp_path)
    for name, side in (("output", 8), ("scaling/weak_1", 16), ("scaling/weak_2", 20)):
        wait_for((tmp_path / name / "run.json").exists)
        assert (
            json.loads((tmp_path / name / "run.json").read_text())["config"]["box"]["particles"]
            == side
        )
