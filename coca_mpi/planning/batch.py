"""Writes batch scripts for Slurm and PBS that resume until the run is done."""

import logging
import math
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.disk import Disk
from coca_mpi.checks.remedies import can_use_scola
from coca_mpi.config.values import seconds_in
from coca_mpi.errors import InputError
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.sizes import format_bytes
from coca_mpi.planning.output_cost import storing_seconds
from coca_mpi.planning.plan import Plan

log = logging.getLogger(__name__)
_MEMORY_MARGIN = 1.3
_TIME_MARGIN = 8  # over the model, for slower cores and disks
_LONGEST = 24 * 3600  # seconds that are asked for, unless the user says
_SLURM_ARRAY_JOBS = 1001  # the default of MaxArraySize
_PBS_ARRAY_JOBS = 10000  # the default of max_array_size

# The launcher runs in the background so that the shell can pass a signal on to it. It is polled,
# because bash can lose an exit code if a signal interrupts `wait`. A cancelled run also leaves a
# checkpoint and exits with 75.
_SUPERVISE = """\
stop= cancelled=
trap 'stop=yes' USR1  # the warning of the time limit; steps that cannot stop early go on

supervise() {
    trap 'stop=yes cancelled=yes' TERM
    "$@" &
    local child=$!
    while sleep 0.2; kill -0 $child 2>/dev/null; do
        if [ -n "$stop" ]; then
            stop=
            kill -USR1 $child
        fi
    done
    wait $child
    status=$?
}

out_of_time() {
    [ $status -eq 75 ] && [ -z "$cancelled" ]
}"""

# The bundled mpirun reaches other nodes with srun, whose MPI plug-in must stay out of it, or with
# ssh, which many PBS sites forbid.
_FOR_MPIRUN = {
    "slurm": "export SLURM_MPI_TYPE=none",
    "pbs": """\
if tmrsh=$(command -v pbs_tmrsh); then
    export HYDRA_LAUNCHER=rsh HYDRA_LAUNCHER_EXEC=$tmrsh
fi""",
}

# With a site's KillOnBadExit, srun kills the other tasks when the first exits with 75, and reports
# their signal instead. The variable reaches an srun that mpirun starts.
_KEEP_EXIT_CODE = "export SLURM_KILL_BAD_EXIT=0"
_SRUN_WAIT = 300  # seconds after the first rank's end, so that a crash leaves none waiting for good

# MPICH's mpirun writes its own variables over those that the scheduler set on each node.
_SHARED_VARIABLES = """\
# Each node keeps its own list of GPUs.
shared=$(compgen -e | grep -vE '_VISIBLE_DEVICES$|^GPU_DEVICE_ORDINAL$' | paste -sd, -)"""


@dataclass(frozen=True)
class Request:
    """What a script asks of the scheduler, and the run or suite that it starts."""

    scheduler: str  # "slurm" or "pbs"
    words: list[str]  # the config and its options, as on a command line
    summary_words: list[str]  # the options of --summary, which only `run` takes
    ranks: int
    per_node: int
    threads: int  # cores for each rank
    gpus: int  # on each node
    time: str | None  # the limit for one job, as HH:MM:SS
    array: int  # jobs that share the tiles or a suite's runs; 0 for no array
    launcher: str | None
    name: str
    account: str | None
    queue: str | None
    suite: bool
    node_memory: float  # bytes, or infinity if it is not known

    def __post_init__(self) -> None:
        # Directives are not read by a shell, so quoting cannot make text safe in them.
        for option in ("name", "account", "queue"):
            value = getattr(self, option)
            if value is not None and not re.fullmatch(r"[\w.@,+-]{1,100}", value, re.ASCII):
                raise InputError(
                    f"--{option} may hold only letters, digits and _.@,+- (not {value!r})"
                )
        for text in (*self.words, *self.summary_words, self.launcher or "", str(Path.cwd())):
            if not text.isprintable():
                raise InputError(f"{text!r} has a control character, which no job script may hold")

    @property
    def nodes(self) -> int:
        return math.ceil(self.ranks / self.per_node)


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(int(seconds), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"


def _with_margin(seconds: float) -> int:
    """Return the seconds to ask for, in whole ten minutes, for work modelled to take `seconds`."""
    return 600 * math.ceil(1 + _TIME_MARGIN * seconds / 600)


def _limits(setup: Setup, plan: Plan, request: Request) -> tuple[str, str, int]:
    """Return the scheduler's time limit, the run's own, and the warning's lead in seconds."""
    wall_time = setup.config.checkpoint.wall_time
    saving = storing_seconds(mode_of(setup.config).checkpoint_bytes(setup), request.ranks)
    lead = max(300, math.ceil(2 * saving))
    if request.time:
        total = seconds_in(request.time)
    elif wall_time:
        total = seconds_in(wall_time) + 2 * lead
    else:
        total = min(_with_margin(plan.seconds + saving), _LONGEST)
    writing = plan.writing + saving
    if total < writing:
        log.warning(
            "output will take about %s, and a job cannot stop in the middle of a file: "
            "give --time %s",
            _clock(writing),
            _clock(_with_margin(writing)),
        )
    lead = min(lead, total // 10)
    running = total - 2 * lead
    if wall_time:
        running = min(running, seconds_in(wall_time))
    return _clock(total), _clock(running), lead


def _slurm_directives(request: Request, node_mb: int, limit: str, lead: int) -> list[str]:
    options = [
        f"--job-name={request.name}",
        f"--nodes={request.nodes}",
        f"--ntasks={request.ranks}",
        f"--cpus-per-task={request.threads}",
        f"--mem={node_mb}M",
        f"--time={limit}",
        f"--signal=B:USR1@{lead}",
        "--requeue",
        "--open-mode=append",
    ]
    optional = {
        "ntasks-per-node": request.per_node if request.nodes > 1 else None,
        "gpus-per-node": request.gpus,
        "account": request.account,
        "partition": request.queue,
    }
    options += [f"--{name}={value}" for name, value in optional.items() if value]
    return [f"#SBATCH {option}" for option in options]


def _pbs_directives(request: Request, node_mb: int, limit: str) -> list[str]:
    cores = request.per_node * request.threads
    chunk = f"select={request.nodes}:ncpus={cores}:mpiprocs={request.per_node}:mem={node_mb}mb"
    if request.gpus:
        chunk += f":ngpus={request.gpus}"
    options = [
        ("N", request.name),
        ("l", chunk),
        ("l", f"walltime={limit}"),
        ("j", "oe"),
        ("r", "y"),
        ("A", request.account),
        ("q", request.queue),
    ]
    return [f"#PBS -{flag} {value}" for flag, value in options if value]


def _default_mpirun() -> Path:
    beside = Path(sys.executable).with_name("mpirun")
    return beside if beside.exists() else Path("mpirun")


def _lists_variables(request: Request) -> bool:
    """Return whether the job has GPUs and MPICH's mpirun, which needs a list of variables."""
    bundled = Path(sys.executable).with_name("hydra_pmi_proxy").exists()
    return bundled and request.gpus > 0 and not request.launcher


def _environment(request: Request) -> list[str]:
    """Return the script's lines that set variables for the launcher and the ranks."""
    lines = [f"export OMP_NUM_THREADS={request.threads}"]
    if request.scheduler == "slurm":
        lines.append(_KEEP_EXIT_CODE)
    if not request.launcher:
        lines.append(_FOR_MPIRUN[request.scheduler])
    if _lists_variables(request):
        lines.append(_SHARED_VARIABLES)
    return lines


def _launcher(request: Request) -> str:
    """Return the start of a parallel command.

    Ranks see all of their node's GPUs, and each takes the one of its node-local rank.
    """
    program, *options = (request.launcher or "").split() or [str(_default_mpirun())]
    if Path(program).name == "srun":
        # These come first, so that the user's own options override them.
        options = ["--kill-on-bad-exit=0", f"--wait={_SRUN_WAIT}", *options]
        options.append(f"--cpus-per-task={request.threads}")
        if request.gpus:
            options.append("--gpu-bind=none")
    launch = shlex.join([program, *options])
    if _lists_variables(request):
        launch += ' -genvlist "$shared"'
    return f"{launch} -n {request.ranks}"


def _resumable(command: str, again: str, then: Sequence[str] = ()) -> list[str]:
    """Return lines that run `command`, and `again` if it is out of time or `then` if it is done."""
    lines = [f"supervise {command}", "if out_of_time; then", f"    {again}", "fi"]
    if then:
        return [*lines, '[ $status -eq 0 ] && [ -z "$cancelled" ] || exit $status', *then]
    return [*lines, "exit $status"]


def _command(launch: str, name: str, *options: str) -> str:
    return " ".join([launch, '"${coca[@]}"', name, '"${settings[@]}"', *options]).strip()


def _run_command(request: Request, launch: str, *options: str) -> str:
    return _command(launch, "run", *map(shlex.quote, request.summary_words), "--resume", *options)


def _resubmit(request: Request, step: str | None = None) -> str:
    """Return the line by which a job that is no part of an array goes on when it is out of time."""
    if request.scheduler == "slurm":
        return 'scontrol requeue "$SLURM_JOB_ID"'
    return f'qsub -v STEP={step} "$0"' if step else 'qsub "$0"'


class _ArrayCode(NamedTuple):
    """A scheduler's shell code for a job array."""

    step: str  # expands to the name of the step that this job runs
    check: list[str]  # tries the array's request, before the preparation is paid for
    submit: list[str]  # submits the array and the last step, after the preparation
    part: str  # expands to a task's share of the work, as I/N
    again: str  # what a task does when it is out of time


def _steps(request: Request) -> tuple[str, str, str]:
    """Return the array's step, the last step, and the dependency of the last on the array.

    A suite's failed runs do not hold up the gathering of the others.
    """
    return ("runs", "gather", "afterany") if request.suite else ("tiles", "stitch", "afterok")


def _slurm_array(request: Request, rank_mb: int) -> _ArrayCode:
    jobs = request.array
    shared, last, after = _steps(request)
    options = ""
    if not request.suite:  # a task evolves its tiles on one rank, with no GPU
        options = f"--nodes=1 --ntasks=1 --ntasks-per-node=1 --mem={rank_mb}M "
        if request.gpus:
            options += "--gpus-per-node=0 "
    return _ArrayCode(
        step="${1:-prepare}",
        check=[
            "most=$(scontrol show config | sed -n 's/^MaxArraySize *= *//p')",
            f"most=${{most:-{_SLURM_ARRAY_JOBS}}}",
            f"jobs=$(({jobs} < most ? {jobs} : most))",
            f'array=("--array=0-$((jobs - 1))" {options}"$0" {shared} "$jobs")',
            'sbatch --test-only "${array[@]}" || exit',
        ],
        submit=[
            'tasks=$(sbatch --parsable "${array[@]}") || exit',
            f'sbatch --dependency="{after}:${{tasks%%;*}}" "$0" {last}',
        ],
        part=f"$SLURM_ARRAY_TASK_ID/${{2:-{jobs}}}",
        # The last task's SLURM_JOB_ID names the whole array.
        again='scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"',
    )


def _pbs_array(request: Request, rank_mb: int) -> _ArrayCode:
    jobs = min(request.array, _PBS_ARRAY_JOBS)
    shared, last, after = _steps(request)
    options = f"-J 0-{jobs - 1} " if jobs > 1 else ""
    if not request.suite:
        options += f"-l select=1:ncpus={request.threads}:mpiprocs=1:mem={rank_mb}mb "
    return _ArrayCode(
        step="${STEP:-prepare}",
        check=[],
        submit=[
            f'tasks=$(qsub {options}-v STEP={shared} "$0") || exit',
            f'qsub -W "depend={after}:$tasks" -v STEP={last} "$0"',
        ],
        part=f"${{PBS_ARRAY_INDEX:-0}}/{jobs}",
        again='echo "out of time: submit this script again" >&2',
    )


def _array(request: Request, launch: str, rank_mb: int) -> list[str]:
    """Return the body of a script that submits itself as an array, and then to join the results."""
    code_for = _slurm_array if request.scheduler == "slurm" else _pbs_array
    code = code_for(request, rank_mb)
    part = f'--part "{code.part}"'
    if request.suite:
        steps = {
            "prepare": code.check + code.submit,
            "runs": _resumable(_run_command(request, launch, part), code.again),
            "gather": _resumable(_run_command(request, launch), _resubmit(request, "gather")),
        }
    else:
        prepare = _command(launch, "prepare", "--resume")
        # `run` stitches finished tiles too, and can then summarise.
        stitch = (
            _run_command(request, launch) if request.summary_words else _command(launch, "stitch")
        )
        steps = {
            "prepare": code.check + _resumable(prepare, _resubmit(request), code.submit),
            "tiles": _resumable(_command("", "tiles", part), code.again),
            "stitch": [stitch],
        }
    lines = [f'case "{code.step}" in']
    for name, body in steps.items():
        lines += [f"{name})", *(f"    {line}" for line in body), "    ;;"]
    return [*lines, "esac"]


def batch_script(setup: Setup, plan: Plan, disk: Disk, request: Request) -> str:
    """Return the script's text. `disk` is the space that all its runs need together."""
    if request.array and not request.suite and not mode_of(setup.config).tiles:
        scola = ', set tiling.mode = "scola"' if can_use_scola(setup) else ""
        raise InputError(
            f"--array is for sCOLA and suites: leave it out{scola}, or give --parameters or --seeds"
        )
    limit, wall_time, lead = _limits(setup, plan, request)
    # No queue would ever start a job that asks for more than a node has.
    wanted_mb = math.ceil(_MEMORY_MARGIN * plan.memory / 2**20)
    rank_mb = int(min(wanted_mb, request.node_memory / 2**20 / request.per_node))
    node_mb = rank_mb * request.per_node
    if request.scheduler == "slurm":
        directives = _slurm_directives(request, node_mb, limit, lead)
    else:
        directives = _pbs_directives(request, node_mb, limit)
    settings = [*request.words, "--set", f'checkpoint.wall_time="{wall_time}"']
    launch = _launcher(request)
    if request.array:
        body = _array(request, launch, rank_mb)
    else:
        body = _resumable(_run_command(request, launch), _resubmit(request))
    lines = [
        "#!/usr/bin/env bash",
        *directives,
        "",
        f"# Disk: about {format_bytes(disk.results)} of output, and up to "
        f"{format_bytes(disk.working)} more while running.",
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        *_environment(request),
        f"coca=({shlex.quote(sys.executable)} -m coca_mpi)",
        f"settings=({shlex.join(settings)})",
        "",
        _SUPERVISE,
        "",
        *body,
    ]
    return "\n".join(lines)
