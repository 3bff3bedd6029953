"""One universe with its converged run, against which runs of other kinds are judged."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from coca_mpi.analysis.accuracy import REDSHIFT_SPACE_K, FourierFields, converged_steps
from coca_mpi.analysis.power import Spectra
from coca_mpi.analysis.redshift_space import in_redshift_space, multipoles
from coca_mpi.assembly.loop import particles_at
from coca_mpi.assembly.setup import Setup
from coca_mpi.assembly.start import assemble, frame_of, lpt_of
from coca_mpi.catalogues.friends import find_haloes
from coca_mpi.catalogues.haloes import Haloes
from coca_mpi.config.schema import Config, with_method
from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.stepper import Stepper, total_moments
from coca_mpi.emulator.model import Model
from coca_mpi.output.results import batches
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.report import gauge_indicators
from coca_mpi.simulation.resolve import predictor_for, resolve


class TrialFields(FourierFields):
    background: Background

    @cached_property
    def poles(self) -> np.ndarray:
        """The monopole and quadrupole in redshift space, (2, shells), as far as they are judged."""
        shifted = in_redshift_space(self.particles, self.background, self.a)
        found = multipoles(self.fft, self.box.size, self.density_of(shifted).modes(self.fft))
        count = max(1, np.count_nonzero(found.k <= REDSHIFT_SPACE_K))
        return np.array([found.monopole, found.quadrupole])[:, :count]

    @cached_property
    def haloes(self) -> Haloes:
        particles = batches(self.particles, self.box, self.a)
        return find_haloes(self.comm, particles, self.box.size, self.box.particles**3, 1.0)


class Trial(NamedTuple):
    """One run. Its `fields` and their `references` are by time."""

    setup: Setup
    fields: list[TrialFields]
    references: list[TrialFields]
    solves: int
    indicators: np.ndarray | None  # see `emulator.gauge`

    def spectra(self, name: str = "delta") -> list[Spectra]:
        pairs = zip(self.fields, self.references, strict=True)
        return [ours.against(theirs, name) for ours, theirs in pairs]


class Universe:
    """2LPT and each network's frame are computed once. Every method is collective.

    The reference is COLA with so many `steps`, at each of the `times`.
    """

    def __init__(
        self,
        comm: Communicator,
        config: Config,
        times: Sequence[float] = (1.0,),
        steps: int | None = None,
    ) -> None:
        self.comm = comm
        self.config = config
        self._frames = dict[int, np.ndarray]()
        setup = resolve(with_method(config, "cola", steps or converged_steps(config)))
        self._plain = frame_of(comm, lpt_of(comm, setup), None)
        fields, _ = self._evolve(setup, self._plain, times)
        self.references = dict(zip(times, fields, strict=True))

    def frame(self, setup: Setup) -> FrameFields:
        if setup.model is None:
            return self._plain
        if (key := setup.model.weights_checksum) not in self._frames:
            predictor = predictor_for(self.comm, setup)
            self._frames[key] = frame_of(self.comm, lpt_of(self.comm, setup), predictor).network
        return self._plain._replace(network=self._frames[key])

    def _evolve(
        self, setup: Setup, frame: FrameFields, times: Sequence[float]
    ) -> tuple[list[TrialFields], Stepper]:
        stepper = assemble(self.comm, setup, frame)
        config = self.config
        times = [max(a, config.initial.a_start) for a in times]
        fields = []
        for state, a in zip(particles_at(stepper, times), times, strict=True):
            fields.append(TrialFields(self.comm, config.box, state, a, config.gravity.short_range))
            fields[-1].background = setup.background
        return fields, stepper

    def run(
        self,
        config: Config,
        times: Sequence[float] = (1.0,),
        model: Model | None = None,
        frame: FrameFields | None = None,
    ) -> Trial:
        """At some of the references' times. `config` may differ from this universe's only in its
        forces and its integrator; its seed is ignored. `frame` replaces the model's."""
        setup = resolve(config.changed("initial", seed=self.config.initial.seed), model)
        fields, stepper = self._evolve(setup, frame or self.frame(setup), times)
        readings = gauge_indicators(setup, total_moments(self.comm, stepper.moments), fields[-1].a)
        return Trial(setup, fields, [self.references[a] for a in times], stepper.index, readings)

    def coca(
        self,
        model: Model,
        forces: int,
        steps: int | None = None,
        placement: str = "spread",
        **options: Any,
    ) -> Trial:
        config = with_method(self.config, "coca", steps or model.steps, forces, placement)
        return self.run(config, model=model, **options)
