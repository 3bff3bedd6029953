"""Judges runs over many seeds, which are shared among the ranks."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from coca_mpi.config.schema import Config
from coca_mpi.emulator.model import Model
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.validation.trials import Trial, Universe, converged

Item = TypeVar("Item")
Value = TypeVar("Value")


def _gather(
    comm: Communicator, work: Callable[[Item], Value], local_items: Mapping[int, Item]
) -> dict[int, Value]:
    """Apply `work` to this rank's items, and return all ranks' results by their items' keys."""
    with comm.sharing_errors():
        local = {key: work(item) for key, item in local_items.items()}
    return comm.allreduce(local, operator.or_)


def map_over_ranks(
    comm: Communicator, work: Callable[[Item], Value], items: Sequence[Item]
) -> list[Value]:
    """Apply `work` to each item on one rank, and give all ranks the results in order. Collective.

    This suits seeds that are visited once, whose universes need not stay in memory.
    """
    local_items = {index: items[index] for index in range(comm.rank, len(items), comm.size)}
    results = _gather(comm, work, local_items)
    return [results[index] for index in range(len(items))]


class RankGroup(NamedTuple):
    """The ranks that run a seed together with this one. They are group `number` of `total`."""

    comm: Communicator
    number: int
    total: int


class Panel:
    """Many seeds of one config, whose references stay in memory to judge one run after another.

    `times` and `reference_of` are passed to each seed's `Universe`. Each rank runs whole seeds
    alone, unless it is given a `group`. Every method is collective.
    """

    def __init__(
        self,
        comm: Communicator,
        config: Config,
        seeds: Sequence[int],
        times: Sequence[float] = (1.0,),
        reference_of: Callable[[Config], Config] = converged,
        group: RankGroup | None = None,
    ) -> None:
        self.comm = comm
        self.config = config
        self.times = times
        ranks, number, total = group or RankGroup(comm.alone(), comm.rank, comm.size)
        with comm.sharing_errors():
            self._universes = {
                seed: Universe(ranks, config.changed("initial", seed=seed), times, reference_of)
                for seed in seeds[number::total]
            }

    def judge(
        self,
        config: Config,
        measure: Callable[[Trial], list[Value]],
        times: Sequence[float] = (),
        model: Model | None = None,
    ) -> list[list[Value]]:
        """Run the config with every seed, and return its measurements, indexed [time][seed].

        `measure` returns a value for each time, as `Trial.spectra` does. By default the times are
        all of the panel's.
        """
        times = times or self.times

        def run_and_measure(universe: Universe) -> list[Value]:
            return measure(universe.run(config, times, model))

        by_seed = _gather(self.comm, run_and_measure, self._universes).values()
        return [[values[index] for values in by_seed] for index in range(len(times))]
