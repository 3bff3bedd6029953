"""The shell logic of job scripts, with stand-ins for the scheduler and for the simulation."""

import os
import re
import signal
import subprocess
import sys

import pytest
from helpers import MPIRUN, ROOT, options, settings

SCOLA = options(settings(8, tiling={"mode": "scola", "tile": 8}))

# It notes its words, sends $SIGNALS to the job's shell, and stops as a run does when told to.
SIMULATION = """
echo "coca $* MPI=$SLURM_MPI_TYPE" >> calls
trap 'stopped=yes' USR1
for name in $SIGNALS; do
    kill -$name "$(cat shell)"
done
while [ -n "$STOPS" ] && [ -z "$stopped" ]; do sleep 0.01; done
exit ${STATUS:-0}
"""
SKIP_OPTIONS = 'while [ "$1" != -n ]; do shift; done; shift 2; '
STAND_INS = {
    "python": SIMULATION,
    "mpirun": SKIP_OPTIONS + 'exec "$@"',
    "hydra_pmi_proxy": "",
    "sbatch": 'echo sbatch "$@" >> calls; echo 77; exit ${REFUSAL:-0}',
    "qsub": 'echo qsub "$@" >> calls; echo 77',
    "scontrol": 'if [ "$1" = show ]; then echo "$SITE"; else echo scontrol "$@" >> calls; fi',
}


def install(folder, name, body):
    (folder / name).write_text(f"#!/bin/bash\n{body}\n")
    (folder / name).chmod(0o755)


@pytest.fixture
def tools(tmp_path):
    folder = tmp_path / ".venv/bin"
    folder.mkdir(parents=True)
    for name, body in STAND_INS.items():
        install(folder, name, body)
    return folder


@pytest.fixture
def script(cli, tools, monkeypatch):
    def write(scheduler, *words):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "executable", str(tools / "python"))
            code, text, error = cli("job", "--scheduler", scheduler, *words)
        assert code == 0, error
        return text

    return write


@pytest.fixture
def start(tmp_path, tools):
    """Runs a script as job 5; returns its exit code and the calls that it made."""

    def run(text, *words, **variables):
        (tmp_path / "job.sh").write_text(text)
        (tmp_path / "calls").write_text("")
        done = subprocess.run(
            ["bash", "-c", 'echo $$ > shell; exec bash job.sh "$@"', "-", *words],
            env={"PATH": f"{tools}:{os.defpath}", "SLURM_JOB_ID": "5", **variables},
            cwd=tmp_path,
            stdin=subprocess.DEVNULL,
            timeout=60,
        )
        return done.returncode, (tmp_path / "calls").read_text()

    return run


def test_slurms_mpi_plug_in_is_kept_from_the_bundled_mpirun_but_not_from_srun(script, start, tools):
    for text in (script("slurm", *SCOLA, "--array", 0), (ROOT / "launch/slurm.sh").read_text()):
        assert "MPI=none" in start(text, SLURM_MPI_TYPE="pmix", SLURM_NTASKS="2")[1]
    install(tools, "srun", SKIP_OPTIONS + 'exec "$@"')
    assert (
        "MPI=pmix" in start(script("slurm", *SCOLA, "--launcher", "srun"), SLURM_MPI_TYPE="pmix")[1]
    )


@pytest.mark.parametrize(("scheduler", "again"), [("slurm", "requeue 5"), ("pbs", "qsub")])
@pytest.mark.parametrize("signals", ["USR1", "TERM", "USR1 TERM"])
def test_a_warned_job_goes_on_and_a_cancelled_one_does_not(
    script, start, scheduler, again, signals
):
    text = script(scheduler, *options(settings(8)))
    code, calls = start(text, SIGNALS=signals, STOPS="yes", STATUS="75")
    assert code == 75 and (again in calls) == (signals == "USR1")


def test_an_array_task_requeues_itself_alone_unless_cancelled(script, start):
    last = {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "2", "STATUS": "75"}
    text = script("slurm", *SCOLA, "--array", 3)
    for each in (text, (ROOT / "launch/slurm.sh").read_text()):
        assert start(each, "tiles", SLURM_NTASKS="1", **last)[1].endswith("requeue 5_2\n")
    assert "requeue" not in start(text, "tiles", SIGNALS="TERM", STOPS="yes", **last)[1]


@pytest.mark.parametrize(
    ("site", "jobs"), [("", 1001), ("MaxArraySize   = 300", 300), ("MaxArraySize = 9000", 2000)]
)
def test_an_array_is_cut_to_the_sites_limit_and_still_shares_out_every_tile(
    script, start, site, jobs
):
    text = script("slurm", *SCOLA, "--array", 2000)
    code, calls = start(text, SITE=site)
    submitted = re.search(rf"--parsable --array=0-{jobs - 1} .* job.sh (.*)", calls)
    assert code == 0 and submitted
    assert f"--part 7/{jobs} " in start(text, *submitted[1].split(), SLURM_ARRAY_TASK_ID="7")[1]


def test_an_array_that_slurm_refuses_fails_before_the_preparation(script, start):
    code, calls = start(script("slurm", *SCOLA), REFUSAL="1")
    assert code == 1 and "coca" not in calls


def test_no_node_gets_more_ranks_than_its_memory_was_sized_for(script):
    text = script("slurm", *options(settings(8)), "--ranks", 7, "--ranks-per-node", 4)
    assert "--nodes=2\n" in text and "--ntasks-per-node=4\n" in text


def test_stitching_outlives_the_warning_but_not_a_cancellation(script, start):
    text = script("slurm", *SCOLA)
    assert start(text, "stitch", SIGNALS="USR1")[0] == 0
    assert start(text, "stitch", SIGNALS="TERM")[0] == -signal.SIGTERM


def test_the_tiles_are_submitted_only_once_the_preparation_has_finished(script, start):
    text = script("slurm", *SCOLA)
    code, calls = start(text, SIGNALS="USR1")
    assert code == 0 and "afterok:77" in calls
    code, calls = start(text, SIGNALS="USR1", STOPS="yes", STATUS="75")
    assert code == 75 and "requeue 5" in calls and "--parsable" not in calls
    for status in ("0", "75"):
        calls = start(text, SIGNALS="TERM", STOPS="yes", STATUS=status)[1]
        assert "requeue" not in calls and "--parsable" not in calls


def test_a_suites_array_shares_out_its_runs_and_then_gathers_them(script, start, tmp_path):
    (tmp_path / "my $table.txt").write_text("0.3\n0.2\n0.4\n")
    words = *options(settings(8)), "--parameters", "my $table.txt", "--columns", "omega_m"
    text = script("slurm", *words, "--seeds", "1-2", "--ranks", 2, "--groups", 2)
    code, calls = start(text)
    assert code == 0 and "--parsable --array=0-2 job.sh runs 3" in calls
    assert "afterany:77 job.sh gather" in calls and "coca" not in calls
    calls = start(text, "runs", "3", SLURM_ARRAY_TASK_ID="1")[1]
    assert "my $table.txt --columns=omega_m --seeds=1-2 --groups=2" in calls
    assert "--resume --part 1/3" in calls and "--part" not in start(text, "gather")[1]
    assert "-J 0-2 -v STEP=runs" in start(script("pbs", *words))[1]


def test_a_summary_is_passed_on_as_text_to_the_steps_that_take_it(script, start, tmp_path):
    (tmp_path / "my $(date).py").write_text("def f(result): ...")
    summary = "--summary", "my $(date).py:f", "--summary-only"
    passed = f"--summary={tmp_path}/my $(date).py:f --summary-only --resume"
    (tmp_path / "table.csv").write_text("galaxies.alpha,seed\n1,1\n1.1,1\n1,2\n1.1,2\n")
    words = *options(settings(8, haloes={"find": True})), "--parameters", "table.csv"
    text = script("slurm", *words, *summary)
    assert "--array=0-1 job.sh runs 2" in start(text)[1]  # one task for each simulation
    assert f"{passed} --part 1/2" in start(text, "runs", "2", SLURM_ARRAY_TASK_ID="1")[1]
    assert passed in start(text, "gather")[1]
    text = script("slurm", *SCOLA, *summary)
    assert "--summary" not in start(text)[1] and passed in start(text, "stitch")[1]


def test_a_suites_script_keeps_other_columns_if_asked(script, start, tmp_path):
    (tmp_path / "table.csv").write_text("omega_m,A_SN1\n0.3,1\n0.2,2\n")
    words = *options(settings(8)), "--parameters", "table.csv", "--array", 0
    assert "--other-columns=keep" in start(script("slurm", *words, "--other-columns", "keep"))[1]
    assert "--other-columns" not in script("slurm", *words, "--columns", "omega_m,skip")


def test_under_pbs_the_bundled_mpirun_needs_no_ssh(script, start, tools, tmp_path):
    """The real mpirun, to which a second loopback address is another node."""
    install(tools, "mpirun", f'exec "{MPIRUN}" -localhost 127.0.0.1 "$@"')
    install(tools, "pbs_tmrsh", 'echo "tmrsh $1" >> calls; shift; exec bash -c "$*"')
    for name in ("ssh", "rsh"):
        install(tools, name, "exit 255")
    (tmp_path / "nodes").write_text("127.0.0.1\n127.0.0.2\n")
    site = {"PBS_NODEFILE": str(tmp_path / "nodes"), "PBS_O_WORKDIR": str(tmp_path)}
    site |= {"PBS_JOBID": "5", "SLURM_JOB_ID": "", "HYDRA_LAUNCHER_EXEC": str(tools / "ssh")}
    generated = script("pbs", *options(settings(8)), "--ranks", 2, "--ranks-per-node", 1)
    for text in (generated, (ROOT / "launch/pbs.sh").read_text()):
        code, calls = start(text, **site)
        assert code == 0 and "tmrsh 127.0.0.2" in calls and calls.count("coca -m") == 2


# At a site with KillOnBadExit=1. An option overrides the variable, and that overrides the site.
# Each node gets its own GPUs, and a task's signal outranks the exit codes of the others.
SRUN = """
kills=${SLURM_KILL_BAD_EXIT:-1} nodes=1
while [[ $1 == -* ]]; do
    case $1 in
    --kill-on-bad-exit=*) kills=${1#*=} ;;
    -N) nodes=$2 ;;
    esac
    case $1 in -N | -n | --input | --nodelist) shift ;; esac
    shift
done
echo "srun kills=$kills" >> calls
for ((node = 0; node < nodes; node++)); do
    SLURM_NODEID=$node CUDA_VISIBLE_DEVICES=$((2 * node)) ROCR_VISIBLE_DEVICES=$node "$@" &
    tasks+=($!)
done
status=0
for task in "${tasks[@]}"; do wait $task || status=$?; done
[ $status -ne 0 ] && [ $kills -ne 0 ] && exit 137
exit $status
"""
TWO_SLURM_NODES = {
    "SLURM_NODELIST": "127.0.0.1,127.0.0.2",
    "SLURM_JOB_NODELIST": "127.0.0.1,127.0.0.2",
    "SLURM_JOB_NUM_NODES": "2",
    "SLURM_NNODES": "2",
    "SLURM_NTASKS": "2",
    "SLURM_TASKS_PER_NODE": "1(x2)",
}


@pytest.fixture
def two_nodes(tools, tmp_path):
    """The real mpirun on two loopback addresses. Returns the variables of each scheduler."""
    install(tools, "mpirun", f'exec "{MPIRUN}" -localhost 127.0.0.1 "$@"')
    install(tools, "srun", SRUN)
    second_node = "env -i CUDA_VISIBLE_DEVICES=2 ROCR_VISIBLE_DEVICES=1"
    install(tools, "pbs_tmrsh", f'shift; exec {second_node} bash -c "$*"')
    (tmp_path / "nodes").write_text("127.0.0.1\n127.0.0.2\n")
    pbs = {"PBS_NODEFILE": str(tmp_path / "nodes"), "PBS_O_WORKDIR": str(tmp_path)}
    return {"slurm": TWO_SLURM_NODES, "pbs": pbs | {"PBS_JOBID": "5", "SLURM_JOB_ID": ""}}


def test_a_job_requeues_under_srun_at_a_site_that_kills_on_a_bad_exit(script, start, tools):
    install(tools, "srun", SRUN)
    words = *options(settings(8)), "--launcher"
    text = script("slurm", *words, "srun --mpi=pmix")
    assert "srun --kill-on-bad-exit=0 --wait=300 --mpi=pmix" in text
    code, calls = start(text, STATUS="75", SLURM_KILL_BAD_EXIT="1")
    assert code == 75 and "requeue 5" in calls
    code, calls = start(script("slurm", *words, "srun --kill-on-bad-exit=1"), STATUS="75")
    assert code == 137 and "requeue" not in calls


def test_the_srun_that_mpirun_starts_kills_no_task_either(script, start, two_nodes):
    generated = script("slurm", *options(settings(8)), "--ranks", 2, "--ranks-per-node", 1)
    for text in (generated, (ROOT / "launch/slurm.sh").read_text()):
        code, calls = start(text, STATUS="75", **two_nodes["slurm"])
        assert code == 75 and "srun kills=0" in calls and "requeue 5" in calls


@pytest.mark.parametrize("scheduler", ["slurm", "pbs"])
def test_each_node_keeps_its_own_gpus_and_gets_the_other_variables(
    script, start, tools, two_nodes, scheduler
):
    report = "rank $PMI_RANK: $CUDA_VISIBLE_DEVICES $ROCR_VISIBLE_DEVICES $OMP_NUM_THREADS $MINE"
    install(tools, "python", f'echo "{report}" >> calls')
    first_node = {"CUDA_VISIBLE_DEVICES": "0", "ROCR_VISIBLE_DEVICES": "0", "MINE": "a, b"}
    modules = {f"A_VARIABLE_OF_SOME_MODULE_{number}": "x" for number in range(300)}
    words = *options(settings(16, "coca")), "--ranks", 2, "--gpus-per-node", 1
    for text in (script(scheduler, *words), (ROOT / f"launch/{scheduler}.sh").read_text()):
        code, calls = start(text, **two_nodes[scheduler], **first_node, **modules)
        seen = sorted(re.findall("rank .*", calls))
        assert code == 0 and seen == ["rank 0: 0 0 1 a, b", "rank 1: 2 1 1 a, b"]


def test_only_mpichs_mpirun_is_given_its_option(script, tools):
    words = *options(settings(16, "coca")), "--gpus-per-node", 1
    assert "-genvlist" in script("slurm", *words)
    assert "-genvlist" not in script("slurm", *words, "--launcher", "mpirun")
    (tools / "hydra_pmi_proxy").unlink()
    assert "-genvlist" not in script("slurm", *words)


def test_a_job_with_gpus_must_use_them_or_say_that_it_will_not(cli, script, start):
    coca, gpus = options(settings(16, "coca")), ("--gpus-per-node", 1)
    assert "emulator.device=cuda" in start(script("slurm", *coca, *gpus))[1]
    assert "emulator.device" not in script("slurm", *coca)
    for words in (options(settings(8)), [*coca, "--set", "emulator.device=cpu"]):
        code, text, warned = cli("job", "--scheduler", "pbs", *words, *gpus)
        assert code == 0 and "will be idle" in warned and "cuda" not in text
