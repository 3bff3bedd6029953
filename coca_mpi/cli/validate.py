"""`validate`."""

from argparse import Namespace

from coca_mpi.cli.configs import config_writing_to
from coca_mpi.errors import InputError
from coca_mpi.parallel.communicator import Communicator


def _refuse_beside(option: str, names: tuple[str, ...], arguments: Namespace) -> None:
    for name in names:
        if getattr(arguments, name) is not None:
            raise InputError(f"{option}: remove --{name.replace('_', '-')}")


def _against_n_body(comm: Communicator, arguments: Namespace) -> None:
    unused = ("seeds", "paper_seeds", "large_seeds", "tolerance")
    _refuse_beside("--reference takes its fields from the files", unused, arguments)
    from coca_mpi.research.validation.reference import validate_against

    steps = 40 if arguments.quick else 160
    validate_against(
        comm, arguments.reference, arguments.config, arguments.overrides, steps, arguments.overwrite
    )


def execute(comm: Communicator, arguments: Namespace) -> None:
    if arguments.reference:
        _against_n_body(comm, arguments)
        return
    config = config_writing_to("validation", comm, arguments)
    if config.initial.field or config.initial.white_noise:
        raise InputError("validate draws its own test seeds: remove initial.field and white_noise")
    if arguments.tolerance:
        _refuse_beside("--tolerance has one case", ("paper_seeds", "large_seeds"), arguments)
        from coca_mpi.research.validation.tolerance import validate_tolerance

        few = arguments.seeds or (2 if arguments.quick else None)
        validate_tolerance(comm, config, arguments.tolerance, few, arguments.overwrite)
        return
    defaults = (2, 0, 0) if arguments.quick else (30 if config.gravity.short_range else 20, 4, 2)
    given = (arguments.seeds, arguments.paper_seeds, arguments.large_seeds)
    seeds, paper, large = (d if g is None else g for g, d in zip(given, defaults, strict=True))
    if config.gravity.short_range and arguments.paper_seeds:
        raise InputError("the paper's network has no pair forces: remove --paper-seeds")
    from coca_mpi.research.validation.suite import validate

    validate(comm, config, seeds, paper, large, arguments.overwrite)
