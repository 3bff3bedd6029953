"""`plan` and `job`."""

import logging
from argparse import Namespace
from functools import partial
from pathlib import Path

from coca_mpi.cli.configs import config_of
from coca_mpi.config.schema import Config
from coca_mpi.errors import InputError
from coca_mpi.kernels.threads import usable_cores
from coca_mpi.parallel.team import Team
from coca_mpi.planning.batch import Request, batch_script
from coca_mpi.planning.plan import make_plan
from coca_mpi.simulation.resources import check_disk, memory_refusal, node_memory
from coca_mpi.simulation.scola.layout import ScolaTiles
from coca_mpi.simulation.setup import Setup, prepare

log = logging.getLogger(__name__)
_RANKS_PER_NODE = 32
_NODE_GB = 128.0  # what `job` sizes for, unless told
_ARRAY_JOBS = 64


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


def _job(setup: Setup, arguments: Namespace) -> None:
    config, memory = setup.config, (arguments.node_memory or _NODE_GB) * 2**30
    most = arguments.ranks_per_node or arguments.gpus_per_node or _RANKS_PER_NODE
    ranks = arguments.ranks or max(1, min(most, config.box.particles**3 >> 21))
    while (
        not arguments.ranks
        and ranks < 1 << 16
        and memory_refusal(setup, ranks, min(most, ranks), memory)
    ):
        ranks *= 2
    per_node, plan = min(most, ranks), make_plan(setup, ranks)
    if arguments.node_memory:
        _refuse_unless_fits(setup, ranks, per_node, memory)
    words = [str(Path(arguments.config).absolute())] if arguments.config else []
    overrides = arguments.overrides + ["emulator.device=cuda"] * (config.emulator.device == "cuda")
    words += [word for override in overrides for word in ("--set", override)]
    array = arguments.array
    if array is None and config.tiling.mode == "scola":
        array = min(_ARRAY_JOBS, ScolaTiles(config).count)
    request = Request(
        arguments.scheduler, words, ranks, per_node, arguments.threads, arguments.gpus_per_node,
        arguments.time, array, arguments.launcher, arguments.name, arguments.account,
        arguments.queue,
    )  # fmt: skip
    print(batch_script(setup, plan, request))
    for warning in plan.warnings:
        log.warning("%s", warning)


def execute(team: Team, arguments: Namespace) -> None:
    config = config_of(team, arguments)
    if arguments.command == "job" and arguments.gpus_per_node:
        config = team.on_leader(partial(_for_gpus, config))
    setup = prepare(team, config)
    team.on_leader(lambda: (_plan if arguments.command == "plan" else _job)(setup, arguments))
