"""The commands `plan`, which predicts what a run needs, and `job`, which prints its script."""

import logging
import math
from argparse import Namespace
from collections import Counter
from functools import partial
from pathlib import Path

from coca_mpi.assembly.setup import Setup
from coca_mpi.checks.disk import Disk, check_disk, disk_space
from coca_mpi.checks.machine import node_memory
from coca_mpi.checks.memory import (
    MOST_RANKS,
    fits_in_memory,
    memory_per_rank,
    memory_refusal,
    ulimit_for,
)
from coca_mpi.cli.configs import config_of, suite_of, summary_of
from coca_mpi.config.schema import Config
from coca_mpi.errors import InputError
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.scola.layout import ranges
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.launcher import usable_cores
from coca_mpi.planning.batch import Request, batch_script
from coca_mpi.planning.plan import make_plan
from coca_mpi.simulation.resolve import prepare
from coca_mpi.suites.checks import for_rows, row_setup, run_bytes
from coca_mpi.suites.suite import Suite
from coca_mpi.suites.summary import Summary

log = logging.getLogger(__name__)
_RANKS_PER_NODE = 32
_NODE_GB = 128.0  # what `job` sizes for, unless told
_ARRAY_JOBS = 64
_PARTICLES_PER_RANK = 128**3  # the fewest for which `job` adds a rank, if memory allows
_SECONDS_BESIDES = 0.5  # for each run of a suite: its linear theory and its small files


def _refuse(refusal: str | None) -> None:
    if refusal:
        raise InputError(refusal)


def _print_plan(setup: Setup, arguments: Namespace) -> None:
    """Print the plan, and refuse a run that would not fit.

    If no option describes other nodes, a run of few ranks is checked against this machine.
    """
    ranks = arguments.ranks or 1
    forecast = make_plan(setup, ranks)
    print("\n".join(forecast.lines), flush=True)
    for warning in forecast.warnings:
        log.warning("%s", warning)
    if arguments.node_memory:
        per_node = min(ranks, arguments.ranks_per_node or _RANKS_PER_NODE)
        _refuse(memory_refusal(setup, ranks, per_node, arguments.node_memory * 2**30))
    elif not arguments.ranks_per_node and ranks <= max(usable_cores(), 8):
        _refuse(memory_refusal(setup, ranks, ranks, node_memory(), ulimit=ulimit_for(setup)))
        check_disk(setup)
    else:
        print("to check that it fits, give --node-memory and --ranks-per-node")


def plan(comm: Communicator, arguments: Namespace) -> None:
    setup = prepare(comm, config_of(comm, arguments))
    comm.on_root(lambda: _print_plan(setup, arguments))


def _for_gpus(config: Config) -> Config:
    """Put the network on GPUs, so that a job is sized for them and fails if it cannot use them."""
    if config.time.method != "coca":
        log.warning('the GPUs of --gpus-per-node will be idle: only time.method = "coca" uses them')
    elif config.emulator.device == "cpu":
        log.warning('the GPUs of --gpus-per-node will be idle, since emulator.device is "cpu"')
    else:
        return config.changed("emulator", device="cuda")
    return config


def _run_words(config: Config, suite: Suite | None, arguments: Namespace) -> list[str]:
    """Return the config's path and the options, for the commands in the script."""
    words = [str(Path(arguments.config).absolute())] if arguments.config else []
    for override in arguments.overrides:
        words += ["--set", override]
    if config.emulator.device == "cuda":
        words += ["--set", "emulator.device=cuda"]
    if arguments.parameters:
        words.append(f"--parameters={arguments.parameters.absolute()}")
    if arguments.columns:
        words.append(f"--columns={','.join(arguments.columns)}")
    if suite and arguments.other_columns == "keep":
        words.append("--other-columns=keep")
    if suite and suite.seeds:
        words.append(f"--seeds={ranges(list(suite.seeds))}")
    if arguments.groups:
        words.append(f"--groups={arguments.groups}")
    return words


def _summary_words(summary: Summary | None) -> list[str]:
    if summary is None:
        return []
    words = [f"--summary={summary.path}:{summary.name}"]
    if summary.only:
        words.append("--summary-only")
    if summary.replace:
        words.append("--replace-summaries")
    return words


def _size_suite(comm: Communicator, suite: Suite, summary: Summary | None) -> tuple[int, Disk]:
    """Check every row, and return the one that needs most memory, and the disk space. Collective.

    The space is that of all runs' results, and of the largest run's working files.
    """
    simulated = comm.on_root(lambda: Counter(suite.row_of(runs[0]) for runs in suite.simulations()))

    def sizes(row: int) -> tuple[float, Disk]:
        setup = row_setup(comm, suite, row)
        size = run_bytes(setup, summary)
        results = simulated[row] * size.first + (suite.runs_per_row - simulated[row]) * size.later
        working = disk_space(setup, requeued=True).working + size.passing
        return memory_per_rank(setup, 1), Disk(results, working)

    largest = (0.0, 0)  # bytes of memory, and the row
    results = working = 0.0
    rows = range(suite.row_of(len(suite)))
    for row, (memory, disk) in for_rows(comm, suite, rows, sizes).items():
        largest = max(largest, (memory, row))
        results += disk.results
        working = max(working, disk.working)
    _, row = comm.allreduce(largest, max)
    return row, Disk(float(comm.sum(results)), comm.allreduce(working, max))


def _choose_ranks(setup: Setup, arguments: Namespace, groups: int) -> tuple[int, int]:
    """Return the job's ranks in all and on a node, and refuse a run that would not fit them.

    Unless --ranks gives them, the ranks of each group's run are doubled until it fits. Ranks that
    were given are checked only against --node-memory.
    """
    memory = (arguments.node_memory or _NODE_GB) * 2**30
    most = arguments.ranks_per_node or arguments.gpus_per_node or _RANKS_PER_NODE
    ranks = arguments.ranks
    if not ranks:
        fewest = max(1, min(most, setup.config.box.particles**3 // _PARTICLES_PER_RANK))
        counts = (fewest << n for n in range(max(1, MOST_RANKS // fewest).bit_length()))
        fitting = (n for n in counts if fits_in_memory(setup, n, min(most, n * groups), memory))
        ranks = groups * next(fitting, fewest)
    elif groups > ranks:
        raise InputError(f"--groups {groups} needs as many --ranks")
    per_node = min(most, ranks)
    if arguments.node_memory or not arguments.ranks:
        refusal = memory_refusal(setup, ranks // groups, per_node, memory)
        if refusal and not arguments.node_memory:
            refusal += f". If nodes have more than {_NODE_GB:g} GB, give --node-memory"
        _refuse(refusal)
    return ranks, per_node


def _print_script(
    setup: Setup, arguments: Namespace, suite: Suite | None, summary: Summary | None, disk: Disk
) -> None:
    """Print the batch script. A suite's is sized for the run of `setup` on each group of ranks."""
    groups = arguments.groups or 1
    ranks, per_node = _choose_ranks(setup, arguments, groups)
    forecast = make_plan(setup, ranks // groups)
    array = arguments.array
    at_once = 1  # runs
    if suite:
        simulations = len(suite.simulations())
        array = min(_ARRAY_JOBS if array is None else array, math.ceil(simulations / groups))
        all_groups = groups * max(array, 1)
        at_once = min(all_groups, simulations)
        simulating = math.ceil(simulations / all_groups) * forecast.seconds
        besides = math.ceil(len(suite) / all_groups) * _SECONDS_BESIDES
        forecast = forecast._replace(seconds=simulating + besides)
    elif array is None:
        array = min(_ARRAY_JOBS, mode_of(setup.config).tiles)
    request = Request(
        scheduler=arguments.scheduler,
        words=_run_words(setup.config, suite, arguments),
        summary_words=_summary_words(summary),
        ranks=ranks,
        per_node=per_node,
        threads=arguments.threads,
        gpus=arguments.gpus_per_node,
        time=arguments.time,
        array=array,
        launcher=arguments.launcher,
        name=arguments.name,
        account=arguments.account,
        queue=arguments.queue,
        suite=suite is not None,
        node_memory=(arguments.node_memory or math.inf) * 2**30,
    )
    print(batch_script(setup, forecast, Disk(disk.results, at_once * disk.working), request))
    for warning in forecast.warnings:
        log.warning("%s", warning)
    try:
        check_disk(setup, disk.results, at_once, requeued=True)
    except InputError as error:  # more may be free by the time that the job runs
        log.warning("%s", error)


def job(comm: Communicator, arguments: Namespace) -> None:
    suite = suite_of(comm, arguments)
    summary = summary_of(comm, arguments)
    if summary:
        comm.on_root(summary.load)
    if suite:
        row, disk = _size_suite(comm, suite, summary)
        config = suite.row_config(row)
    else:
        config = config_of(comm, arguments)
    if config.parallel.threads == "auto":
        config = config.changed("parallel", threads=arguments.threads)
    if arguments.gpus_per_node:
        config = comm.on_root(partial(_for_gpus, config))
    setup = prepare(comm, config)
    if not suite:
        disk = comm.on_root(lambda: disk_space(setup, requeued=True))
    comm.on_root(lambda: _print_script(setup, arguments, suite, summary, disk))
