"""The `bench` command: each part writes its numbers as JSON and a plot."""

import logging
import platform
from argparse import Namespace
from functools import partial
from pathlib import Path

from coca_mpi.cli.configs import config_writing_to
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Box, Config
from coca_mpi.io.figures import save_figure
from coca_mpi.io.formats import write_json
from coca_mpi.io.ownership import owning_files
from coca_mpi.mesh.fft_engines import best_engine
from coca_mpi.output.progress import quiet
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.launcher import usable_cores
from coca_mpi.research.benchmarks.catalogues import galaxies, haloes
from coca_mpi.research.benchmarks.charts import plot
from coca_mpi.research.benchmarks.commands import lightcone, plans, startup, suites
from coca_mpi.research.benchmarks.gradients import gradients
from coca_mpi.research.benchmarks.pairs import pairs
from coca_mpi.research.benchmarks.peers import peers
from coca_mpi.research.benchmarks.race import race
from coca_mpi.research.benchmarks.scaling import memory, scaling, traffic, volume
from coca_mpi.research.benchmarks.scola import scola
from coca_mpi.research.benchmarks.stages import stages
from coca_mpi.research.benchmarks.timing import Benchmark

log = logging.getLogger(__name__)

_ON_ONE_RANK = (stages, pairs, haloes, galaxies, suites, plans)  # the other ranks sleep meanwhile
_ON_ALL_RANKS = (peers, scaling, memory, volume, traffic, scola, gradients, startup, lightcone)
_PARTS = {part.__name__: part for part in (*_ON_ONE_RANK, *_ON_ALL_RANKS)}


def _run_part(name: str, comm: Communicator, config: Config, repeats: int, seeds: int) -> Benchmark:
    if name == "race":
        return race(comm, config, repeats, seeds)
    part = _PARTS[name]
    if part in _ON_ONE_RANK:
        return comm.on_first(1, lambda alone: part(alone, config, repeats))
    return part(comm, config, repeats)


def _write(path: Path, config: Config, ranks: int, outcome: Benchmark) -> None:
    machine = {"machine": platform.machine(), "cores": usable_cores(), "fft_engine": best_engine()}
    tables = as_tables(config)
    write_json(
        "benchmark",
        path,
        {"config": tables, "ranks": ranks, **machine, "summary": outcome.lines, **outcome.numbers},
    )
    save_figure(plot(outcome.charts), path.with_suffix(".png"), tables)
    for line in outcome.lines:
        log.info("  %s", line)


def execute(comm: Communicator, arguments: Namespace) -> None:
    config = config_writing_to("benchmark", comm, arguments).changed("output", redshifts=(0.0,))
    factor = 2 if config.gravity.short_range else 1
    if config.box == Box(mesh=factor * Box.particles) and not arguments.quick:
        config = config.resized(128, factor)  # the default box is too small to time
    if config.parallel.threads == "auto":
        config = config.changed("parallel", threads=1)
    paths = {name: Path(config.output.directory, f"{name}.json") for name in arguments.only}
    repeats = 2 if arguments.quick else 5
    seeds = 1 if arguments.quick else arguments.seeds
    with owning_files(comm, paths.values(), arguments.overwrite):
        for name, path in paths.items():
            if comm.is_root:
                log.info("%s:", name)
            with quiet():
                outcome = _run_part(name, comm, config, repeats, seeds)
            comm.on_root(partial(_write, path, config, comm.size, outcome))
