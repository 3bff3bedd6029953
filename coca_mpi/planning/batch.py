"""`job`: batch scripts for Slurm and PBS that resume until the run is done."""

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
from coca_mpi.modes.sizes import in_words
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
    """`words` are the config and its options. `array` jobs share the tiles, or a `suite`'s runs."""

    scheduler: str
    words: list[str]
    ranks: int
    per_node: int
    threads: int
    gpus: int
    time: str | None
    array: int | None
    launcher: str | None
    name: str
    account: str | None
    queue: str | None
    suite: bool = False
    node_memory: float = math.inf  # bytes

    def __post_init__(self) -> None:
        # Directives are not read by a shell, so quoting cannot make text safe in them.
        for option, value in (
            ("name", self.name),
            ("account", self.account),
            ("queue", self.queue),
        ):
            if value is not None and not re.fullmatch(r"[\w.@,+-]{1,100}", value, re.ASCII):
                raise InputError(
                    f"--{option} may hold only letters, digits and _.@,+- (not {value!r})"
                )
        for text in (*self.words, self.launcher or "", str(Path.cwd())):
            if not text.isprintable():
                raise InputError(f"{text!r} has a control character, which no job script may hold")

    @property
    def nodes(self) -> int:
        return -(-self.ranks // self.per_node)


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(int(seconds), 60)
    return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"


def _with_margin(seconds: float) -> int:
    return 600 * math.ceil(1 + _TIME_MARGIN * seconds / 600)


def _limits(setup: Setup, plan: Plan, request: Request) -> tuple[str, str, int]:
    """The scheduler's time limit, the run's own, and the warning signal's lead in seconds."""
    own = setup.config.checkpoint.wall_time
    saving = storing_seconds(mode_of(setup.config).checkpoint_bytes(setup), request.ranks)
    lead = max(300, math.ceil(2 * saving))
    if request.time:
        total = seconds_in(request.time)
    elif own:
        total = seconds_in(own) + 2 * lead
    else:
        total = min(_with_margin(plan.seconds + saving), _LONGEST)
    if total < plan.writing + saving:
        log.warning(
            "output will take about %s, and a job cannot stop in the middle of a file: "
            "give --time %s",
            _clock(plan.writing + saving),
            _clock(_with_margin(plan.writing + saving)),
        )
    lead = min(lead, total // 10)
    return _clock(total), _clock(min(seconds_in(own) if own else total, total - 2 * lead)), lead


def _directives(request: Request, memory_mb: int, limit: str, lead: int) -> list[str]:
    r = request
    if r.scheduler == "slurm":
        options = [
            f"--job-name={r.name}",
            f"--nodes={r.nodes}",
            f"--ntasks={r.ranks}",
            f"--cpus-per-task={r.threads}",
            f"--mem={memory_mb}M",
            f"--time={limit}",
            f"--signal=B:USR1@{lead}",
            "--requeue",
            "--open-mode=append",
        ]
        options += [f"--ntasks-per-node={r.per_node}"] * (r.nodes > 1)
        options += [f"--gpus-per-node={r.gpus}"] * bool(r.gpus)
        options += [f"--account={r.account}"] * bool(r.account)
        options += [f"--partition={r.queue}"] * bool(r.queue)
        return [f"#SBATCH {option}" for option in options]
    chunk = (
        f"select={r.nodes}:ncpus={r.per_node * r.threads}:mpiprocs={r.per_node}:mem={memory_mb}mb"
    )
    options = [
        f"-N {r.name}",
        f"-l {chunk}{f':ngpus={r.gpus}' * bool(r.gpus)}",
        f"-l walltime={limit}",
        "-j oe",
        "-r y",
    ]
    options += [f"-A {r.account}"] * bool(r.account) + [f"-q {r.queue}"] * bool(r.queue)
    return [f"#PBS {option}" for option in options]


def _default_mpirun() -> Path:
    beside = Path(sys.executable).with_name("mpirun")
    return beside if beside.exists() else Path("mpirun")


def _lists_variables(request: Request) -> bool:
    """Whether the job has GPUs and MPICH's mpirun, which must be told what variables to copy."""
    bundled = Path(sys.executable).with_name("hydra_pmi_proxy").exists()
    return bundled and request.gpus > 0 and not request.launcher


def _environment(request: Request) -> list[str]:
    """The script's lines that set variables for the launcher and the ranks."""
    lines = [f"export OMP_NUM_THREADS={request.threads}"]
    if request.scheduler == "slurm":
        lines.append(_KEEP_EXIT_CODE)
    if not request.launcher:
        lines.append(_FOR_MPIRUN[request.scheduler])
    if _lists_variables(request):
        lines.append(_SHARED_VARIABLES)
    return lines


def _launcher(request: Request) -> str:
    """Ranks see all of their node's GPUs, and each takes the one of its node-local rank."""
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
    """`then` follows once the command has succeeded."""
    lines = [f"supervise {command}", "if out_of_time; then", f"    {again}", "fi"]
    return (
        [*lines, '[ $status -eq 0 ] && [ -z "$cancelled" ] || exit $status', *then]
        if then
        else [*lines, "exit $status"]
    )


def _command(launch: str, name: str, *options: str) -> str:
    return " ".join([launch, '"${coca[@]}"', name, '"${settings[@]}"', *options]).strip()


def _again(request: Request, step: str | None = None) -> str:
    """How a job that is no part of an array goes on when it is out of time."""
    if request.scheduler == "slurm":
        return 'scontrol requeue "$SLURM_JOB_ID"'
    return f'qsub -v STEP={step} "$0"' if step else 'qsub "$0"'


class _ArrayWords(NamedTuple):
    """A scheduler's shell code for an array: which step this is, lines for before and after the
    preparation, a task's share of the work, and what it does when it is out of time."""

    step: str
    check: list[str]
    submit: list[str]
    part: str
    again: str


def _steps(request: Request) -> tuple[str, str, str]:
    """The array's step, the one after it, and on what condition. Failed runs hold up no others."""
    return ("runs", "gather", "afterany") if request.suite else ("tiles", "stitch", "afterok")


def _slurm_array(request: Request, jobs: int, memory_mb: int) -> _ArrayWords:
    one = f"--nodes=1 --ntasks=1 --ntasks-per-node=1 --mem={memory_mb}M "
    one += "--gpus-per-node=0 " * bool(request.gpus)
    shared, last, after = _steps(request)
    return _ArrayWords(
        step="${1:-prepare}",
        check=[
            "most=$(scontrol show config | sed -n 's/^MaxArraySize *= *//p')",
            f"most=${{most:-{_SLURM_ARRAY_JOBS}}}",
            f"jobs=$(({jobs} < most ? {jobs} : most))",
            f'array=("--array=0-$((jobs - 1))" {one * (not request.suite)}"$0" {shared} "$jobs")',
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


def _pbs_array(request: Request, jobs: int, memory_mb: int) -> _ArrayWords:
    jobs = min(jobs, _PBS_ARRAY_JOBS)
    (shared, last, after) = _steps(request)
    options = f"-J 0-{jobs - 1} " * (jobs > 1)
    if not request.suite:
        options += f"-l select=1:ncpus={request.threads}:mpiprocs=1:mem={memory_mb}mb "
    return _ArrayWords(
        step="${STEP:-prepare}",
        check=[],
        submit=[
            f'tasks=$(qsub {options}-v STEP={shared} "$0") || exit',
            f'qsub -W "depend={after}:$tasks" -v STEP={last} "$0"',
        ],
        part=f"${{PBS_ARRAY_INDEX:-0}}/{jobs}",
        again='echo "out of time: submit this script again" >&2',
    )


def _array(request: Request, launch: str, memory_mb: int) -> list[str]:
    """The script submits itself for the array, and for the step that joins the tasks' results."""
    words_for = _slurm_array if request.scheduler == "slurm" else _pbs_array
    words = words_for(request, request.array or 1, memory_mb)
    part = f'--part "{words.part}"'
    if request.suite:
        steps = {
            "prepare": [*words.check, *words.submit],
            "runs": _resumable(_command(launch, "run", "--resume", part), words.again),
            "gather": _resumable(_command(launch, "run", "--resume"), _again(request, "gather")),
        }
    else:
        prepare = _command(launch, "prepare", "--resume")
        steps = {
            "prepare": [*words.check, *_resumable(prepare, _again(request), words.submit)],
            "tiles": _resumable(_command("", "tiles", part), words.again),
            "stitch": [_command(launch, "stitch")],
        }
    lines = [f'case "{words.step}" in']
    for name, body in steps.items():
        lines += [f"{name})", *(f"    {line}" for line in body), "    ;;"]
    return [*lines, "esac"]


def _single(request: Request, launch: str) -> list[str]:
    return _resumable(_command(launch, "run", "--resume"), _again(request))


def batch_script(setup: Setup, plan: Plan, disk: Disk, request: Request) -> str:
    """`disk` is that of all its runs."""
    if request.array and not request.suite and not mode_of(setup.config).tiles:
        scola = ', set tiling.mode = "scola"' * can_use_scola(setup)
        raise InputError(
            f"--array is for sCOLA and suites: leave it out{scola}, or give --parameters or --seeds"
        )
    limit, wall_time, lead = _limits(setup, plan, request)
    # No queue would ever start a job that asks for more than a node has.
    each = math.ceil(_MEMORY_MARGIN * plan.memory / 2**20)
    each = int(min(each, request.node_memory / 2**20 / request.per_node))
    settings = [*request.words, "--set", f'checkpoint.wall_time="{wall_time}"']
    launch = _launcher(request)
    lines = [
        "#!/usr/bin/env bash",
        *_directives(request, each * request.per_node, limit, lead),
        "",
        f"# Disk: about {in_words(disk.results)} of output, and up to {in_words(disk.working)} "
        "more while running.",
        f"cd {shlex.quote(str(Path.cwd()))} || exit",
        *_environment(request),
        f"coca=({shlex.quote(sys.executable)} -m coca_mpi)",
        f"settings=({shlex.join(settings)})",
        "",
        _SUPERVISE,
        "",
        *(_array(request, launch, each) if request.array else _single(request, launch)),
    ]
    return "\n".join(lines)
