"""What a result remembers of its run, so that later stages can go on from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol, Self

from coca_mpi.catalogues.mean_density import BoxAbundance
from coca_mpi.config.schema import Config
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import LinearSpectrum
from coca_mpi.dynamics.lightcone import Cone
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import background_of
from coca_mpi.parallel.communicator import Communicator, joined
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.inputs import SkyInputs

if TYPE_CHECKING:
    from coca_mpi.parallel.communicator import MPI


class Ranks:
    """The ranks among which a result's rows are shared, and this one's number.

    A pickle cannot hold a communicator, so an unpickled share of several cannot be `joined`.
    """

    def __init__(self, comm: Communicator, mpi_comm: "MPI.Comm | None" = None) -> None:
        """Take the ranks of `comm`. An `mpi_comm` of the same ranks may outlive it."""
        self.rank = comm.rank
        self.size = comm.size
        self.threads = comm.threads
        self._mpi_comm: MPI.Comm | None = None
        if comm.size > 1:
            self._mpi_comm = comm.mpi_comm if mpi_comm is None else mpi_comm

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_mpi_comm": None}

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @contextmanager
    def joined(self) -> Iterator[Communicator]:
        """Yield a communicator of these ranks. Collective."""
        if self.size == 1:
            yield Communicator(threads=self.threads)
            return
        if not self._mpi_comm:
            raise InputError(
                f"this result is one of {self.size} ranks' shares, and has lost the others: it was "
                "pickled, or its communicator was freed. Keep the run's files, and `load` them"
            )
        with joined(self._mpi_comm) as comm:
            comm.threads = self.threads
            yield comm


class RunInputs(Protocol):
    """What a run read or measured besides its config. A loaded run reads each on first use."""

    @property
    def spectrum(self) -> LinearSpectrum: ...

    @property
    def cover(self) -> Footprint | None: ...

    @property
    def sky(self) -> SkyInputs: ...

    @property
    def abundance(self) -> BoxAbundance | None: ...

    def confirm(self) -> None:
        """Raise InputError if the run's folder has been rewritten since it was opened."""


@dataclass(frozen=True)
class HeldInputs:
    """The `RunInputs` of a run that was made in this process."""

    spectrum: LinearSpectrum
    sky: SkyInputs
    abundance: BoxAbundance | None

    @property
    def cover(self) -> Footprint | None:
        return self.sky.cover

    def confirm(self) -> None:
        """Do nothing, since no folder is read."""


@dataclass(frozen=True)
class RunContext:
    """A run's resolved config, its input files' `checksums` by key, and what follows from them.

    Only `joined` is collective. For a loaded run, the properties read files, and may raise
    InputError on one rank alone.
    """

    config: Config
    checksums: dict[str, int]
    inputs: RunInputs
    ranks: Ranks

    @property
    def background(self) -> Background:
        return background_of(self.config)

    @property
    def spectrum(self) -> LinearSpectrum:
        return self.inputs.spectrum

    @property
    def sky(self) -> SkyInputs:
        """The part of the sky that the cone covers, and the survey's n(z)."""
        return self.inputs.sky

    @property
    def abundance(self) -> BoxAbundance | None:
        """The whole box's halo abundance across the cone, if the run counted it."""
        return self.inputs.abundance

    @property
    def cone(self) -> Cone | None:
        return Cone.of(self.config, self.background, self.inputs.cover)

    def on(self, ranks: Ranks) -> Self:
        """Return the context of the same run, for rows that are shared among other `ranks`."""
        return replace(self, ranks=ranks)

    @contextmanager
    def joined(self) -> Iterator[Communicator]:
        """Yield a communicator of the ranks that share the result. Collective.

        If a loaded run's folder has been rewritten by the end of the block, InputError is raised.
        """
        with self.ranks.joined() as comm:
            comm.on_root(self.inputs.confirm)
            yield comm
            comm.on_root(self.inputs.confirm)
