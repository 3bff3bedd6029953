"""`plan` and `job`."""

import logging
import math
from argparse import Namespace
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
from coca_mpi.cli.configs import config_of, suite_of
from coca_mpi.config.schema import Config
from coca_mpi.errors import InputError
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.scola.layout import ranges
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.launcher import usable_cores
from coca_mpi.planning.batch import Request, batch_script
from coca_mpi.planning.plan import make_plan
from coca_mpi.simulation.resolve import prepare
from coca_mpi.suites.checks import for_rows, row_setup
from coca_mpi.suites.suite import Suite

log = logging.getLogger(__name__)
_RANKS_PER_NODE = 32
_NODE_GB = 128.0  # what `job` sizes for, unless told
_ARRAY_JOBS = 64
_SECONDS_BESIDES = 0.5  # for each run of a suite: its linear theory and its small files


def _refuse(refusal: str | None) -> None:
    if refusal:
        raise InputError(refusal)


def _plan(setup: Setup, arguments: Namespace) -> None:
    """With no word of other nodes, ranks that this machine has cores for are planned for it."""
    ranks = arguments.ranks or 1
    plan = make_plan(setup, ranks)
    print("\n".join(plan.lines), flush=True)
    for warning in plan.warnings:
        log.warning("%s", warning)
    here = not (arguments.node_memory or arguments.ranks_per_node) and ranks <= max(
        usable_cores(), 8
    )
    if arguments.node_memory:
        per_node = min(ranks, arguments.ranks_per_node or _RANKS_PER_NODE)
        _refuse(memory_refusal(setup, ranks, per_node, arguments.node_memory * 2**30))
    elif here:
        _refuse(memory_refusal(setup, ranks, ranks, node_memory(), ulimit=ulimit_for(setup)))
        check_disk(setup)
    else:
        print("to check that it fits, give --node-memory and --ranks-per-node")


def _for_gpus(config: Config) -> Config:
    """A job that pays for GPUs is sized for them, and fails if it cannot use them."""
    if config.time.method != "coca":
        log.warning('the GPUs of --gpus-per-node will be idle: only time.method = "coca" uses them')
    elif config.emulator.device == "cpu":
        log.warning('the GPUs of --gpus-per-node will be idle, since emulator.device is "cpu"')
    else:
        return config.changed("emulator", device="cuda")
    return config


def _suite_words(suite: Suite, arguments: Namespace) -> list[str]:
    options = {
        "parameters": arguments.parameters and arguments.parameters.absolute(),
        "columns": ",".join(arguments.columns or ()),
        "other-columns": arguments.other_columns != "refuse" and arguments.other_columns,
        "seeds": suite.seeds and ranges(list(suite.seeds)),
        "groups": arguments.groups,
    }
    return [f"--{name}={value}" for name, value in options.items() if value]


def _survey(comm: Communicator, suite: Suite) -> tuple[int, Disk]:
    """The row that needs most memory; and the disk for all results, and for the largest run's
    working files. Every row is checked on the way. Collective."""

    def sizes(row: int) -> tuple[float, Disk]:
        setup = row_setup(comm, suite, row)
        return memory_per_rank(setup, 1), disk_space(setup, requeued=True)

    mine = for_rows(comm, suite, range(suite.row_of(len(suite))), sizes)
    largest = max(((memory, row) for row, (memory, _) in mine.items()), default=(0.0, 0))
    results = suite.runs_per_row * float(comm.sum(sum(disk.results for _, disk in mine.values())))
    working = max((disk.working for _, disk in mine.values()), default=0.0)
    return comm.allreduce(largest, max)[1], Disk(results, comm.allreduce(working, max))


def _job(setup: Setup, arguments: Namespace, suite: Suite | None, disk: Disk) -> None:
    """A suite's script is sized for the run of `setup`, on each group of ranks."""
    config = setup.config
    memory = (arguments.node_memory or _NODE_GB) * 2**30
    most = arguments.ranks_per_node or arguments.gpus_per_node or _RANKS_PER_NODE
    groups = arguments.groups or 1
    if arguments.ranks and groups > arguments.ranks:
        raise InputError(f"--groups {groups} needs as many --ranks")
    each = (arguments.ranks or 0) // groups or max(1, min(most, config.box.particles**3 >> 21))
    if not arguments.ranks:
        counts = (each << n for n in range(max(1, MOST_RANKS // each).bit_length()))
        fitting = (n for n in counts if fits_in_memory(setup, n, min(most, n * groups), memory))
        each = next(fitting, each)
    ranks = arguments.ranks or each * groups
    per_node = min(most, ranks)
    plan = make_plan(setup, each)
    if arguments.node_memory:
        _refuse(memory_refusal(setup, each, per_node, memory))
    elif not arguments.ranks and (refusal := memory_refusal(setup, each, per_node, memory)):
        raise InputError(f"{refusal}. If nodes have more than {_NODE_GB:g} GB, give --node-memory")
    words = [str(Path(arguments.config).absolute())] if arguments.config else []
    overrides = arguments.overrides + ["emulator.device=cuda"] * (config.emulator.device == "cuda")
    words += [word for override in overrides for word in ("--set", override)]
    array = arguments.array
    at_once = 1
    if suite:
        words += _suite_words(suite, arguments)
        array = min(_ARRAY_JOBS if array is None else array, -(-len(suite) // groups))
        at_once = min(groups * max(array, 1), len(suite))
        turns = -(-len(suite) // at_once)
        plan = plan._replace(seconds=turns * (plan.seconds + _SECONDS_BESIDES))
    elif array is None:
        array = min(_ARRAY_JOBS, mode_of(config).tiles)
    request = Request(
        arguments.scheduler,
        words,
        ranks,
        per_node,
        arguments.threads,
        arguments.gpus_per_node,
        arguments.time,
        array,
        arguments.launcher,
        arguments.name,
        arguments.account,
        arguments.queue,
        suite is not None,
        memory if arguments.node_memory else math.inf,
    )
    print(batch_script(setup, plan, Disk(disk.results, at_once * disk.working), request))
    for warning in plan.warnings:
        log.warning("%s", warning)
    try:
        check_disk(setup, disk.results, at_once, requeued=True)
    except InputError as error:  # there may be more room by the time that it runs
        log.warning("%s", error)


def execute(comm: Communicator, arguments: Namespace) -> None:
    if arguments.command == "plan":
        setup = prepare(comm, config_of(comm, arguments))
        comm.on_root(lambda: _plan(setup, arguments))
        return
    suite = suite_of(comm, arguments)
    row, disk = _survey(comm, suite) if suite else (0, None)
    config = suite.row_config(row) if suite else config_of(comm, arguments)
    if config.parallel.threads == "auto":
        config = config.changed("parallel", threads=arguments.threads)
    if arguments.gpus_per_node:
        config = comm.on_root(partial(_for_gpus, config))
    setup = prepare(comm, config)
    comm.on_root(lambda: _job(setup, arguments, suite, disk or disk_space(setup, requeued=True)))
