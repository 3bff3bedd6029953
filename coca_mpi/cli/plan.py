"""`plan` and `job`."""

import logging
from argparse import Namespace
from functools import partial
from pathlib import Path

from coca_mpi.cli.configs import config_of, suite_of
from coca_mpi.config.schema import Config
from coca_mpi.config.suite import Suite
from coca_mpi.errors import InputError
from coca_mpi.parallel.placement import usable_cores
from coca_mpi.parallel.team import Team
from coca_mpi.planning.batch import Request, batch_script
from coca_mpi.planning.plan import make_plan
from coca_mpi.simulation.resources import check_disk, memory_per_rank, memory_refusal, node_memory
from coca_mpi.simulation.scola.layout import ScolaTiles, ranges
from coca_mpi.simulation.setup import Setup, prepare
from coca_mpi.simulation.suite_checks import for_rows, row_setup

log = logging.getLogger(__name__)
_RANKS_PER_NODE = 32
_NODE_GB = 128.0  # what `job` sizes for, unless told
_ARRAY_JOBS = 64
_SECONDS_BESIDES = 0.5  # for each run of a suite: its linear theory and its small files


def _refuse_unless_fits(setup: Setup, ranks: int, per_node: int, memory: float) -> None:
    if refusal := memory_refusal(setup, ranks, per_node, memory):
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
        _refuse_unless_fits(setup, ranks, per_node, arguments.node_memory * 2**30)
    elif here:
        _refuse_unless_fits(setup, ranks, ranks, node_memory())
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
        "seeds": suite.seeds and ranges(list(suite.seeds)),
        "groups": arguments.groups,
    }
    return [f"--{name}={value}" for name, value in options.items() if value]


def _largest_row(team: Team, suite: Suite) -> int:
    """By memory. Every row is checked on the way. Collective."""
    rows = range(suite.row_of(len(suite)))
    sizes = for_rows(team, suite, rows, lambda n: memory_per_rank(row_setup(team, suite, n), 1))
    return team.combined(max(((size, n) for n, size in sizes.items()), default=(0.0, 0)), max)[1]


def _job(setup: Setup, arguments: Namespace, suite: Suite | None) -> None:
    """A suite's script is sized for the run of `setup`, on each group of ranks."""
    config, memory = setup.config, (arguments.node_memory or _NODE_GB) * 2**30
    most = arguments.ranks_per_node or arguments.gpus_per_node or _RANKS_PER_NODE
    groups = arguments.groups or 1
    if arguments.ranks and groups > arguments.ranks:
        raise InputError(f"--groups {groups} needs as many --ranks")
    each = (arguments.ranks or 0) // groups or max(1, min(most, config.box.particles**3 >> 21))
    while (
        not arguments.ranks
        and each < 1 << 16
        and memory_refusal(setup, each, min(most, each * groups), memory)
    ):
        each *= 2
    ranks = arguments.ranks or each * groups
    per_node, plan = min(most, ranks), make_plan(setup, each)
    if arguments.node_memory:
        _refuse_unless_fits(setup, each, per_node, memory)
    words = [str(Path(arguments.config).absolute())] if arguments.config else []
    overrides = arguments.overrides + ["emulator.device=cuda"] * (config.emulator.device == "cuda")
    words += [word for override in overrides for word in ("--set", override)]
    array = arguments.array
    if suite:
        words += _suite_words(suite, arguments)
        array = min(_ARRAY_JOBS if array is None else array, -(-len(suite) // groups))
        turns = -(-len(suite) // (groups * max(array, 1)))
        plan = plan._replace(seconds=turns * (plan.seconds + _SECONDS_BESIDES))
    elif array is None and config.tiling.mode == "scola":
        array = min(_ARRAY_JOBS, ScolaTiles(config).count)
    request = Request(
        arguments.scheduler, words, ranks, per_node, arguments.threads, arguments.gpus_per_node,
        arguments.time, array, arguments.launcher, arguments.name, arguments.account,
        arguments.queue, suite is not None,
    )  # fmt: skip
    print(batch_script(setup, plan, request))
    for warning in plan.warnings:
        log.warning("%s", warning)


def execute(team: Team, arguments: Namespace) -> None:
    if arguments.command == "plan":
        setup = prepare(team, config_of(team, arguments))
        team.on_leader(lambda: _plan(setup, arguments))
        return
    suite = suite_of(team, arguments)
    config = suite.row_config(_largest_row(team, suite)) if suite else config_of(team, arguments)
    if arguments.gpus_per_node:
        config = team.on_leader(partial(_for_gpus, config))
    setup = prepare(team, config)
    team.on_leader(lambda: _job(setup, arguments, suite))
