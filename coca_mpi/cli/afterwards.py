"""The commands `galaxies` and `lensing`, which work on a finished run or suite."""

from argparse import Namespace
from pathlib import Path

from coca_mpi.config.schema import Config
from coca_mpi.errors import InputError
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.afterwards import (
    Products,
    check_filling,
    check_lensing,
    fill_again,
    lens_again,
)
from coca_mpi.suites.afterwards import SuiteCommand, is_suite


def execute(comm: Communicator, arguments: Namespace) -> None:
    command = arguments.command
    overrides = arguments.overrides
    overwrite = arguments.overwrite

    def check(folder: Path, output: Path) -> Config:
        if command == "galaxies":
            return check_filling(folder, arguments.config, overrides, output)
        return check_lensing(folder, arguments.sources, arguments.beyond, overrides)

    def make(group: Communicator, folder: Path, output: Path) -> Products:
        if command == "galaxies":
            return fill_again(group, folder, arguments.config, overrides, output, overwrite)
        sources = arguments.sources
        return lens_again(group, folder, sources, arguments.beyond, output, overwrite, overrides)

    folder = arguments.folder
    output = arguments.output.absolute()
    if comm.on_root(lambda: is_suite(folder)):
        on_suite = SuiteCommand(command, folder, output, overwrite, check, make)
        on_suite.run(comm, arguments.groups or 1)
    elif arguments.groups:
        raise InputError(f"--groups shares out a suite's runs, and {folder} holds no suite")
    else:
        make(comm, folder, output)
