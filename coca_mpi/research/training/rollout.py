"""The stepper's tables as torch functions of the time basis and the force tuning.

They are linear in the time basis, so they are built once for a set of polynomials, and the learnt
basis is a mixture of those.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.filtered_fields import FilteredField, with_filtered
from coca_mpi.dynamics.frames import TimeBasis
from coca_mpi.dynamics.leapfrog import Operators, closing_share, leapfrog_stages
from coca_mpi.dynamics.schedule import (
    Tuning,
    interim_shares,
    last_forces,
    spread_forces,
    step_times,
)
from coca_mpi.dynamics.stages import Stage
from coca_mpi.dynamics.stepper_adjoint import Coefficients
from coca_mpi.emulator.model import Model
from coca_mpi.gradients.tape import uses
from coca_mpi.research.training.autograd import Evolve
from coca_mpi.research.training.samples import Sample

_POLYNOMIALS = 8
_INTERIM = 9
_MOST_TUNED = 19


@lru_cache(maxsize=4)
def _polynomials(a_start: float) -> TimeBasis:
    growth = np.linspace(0, 1, 101)
    onset = -np.expm1(-np.maximum(growth - a_start, 0) / 0.1)
    shapes = np.polynomial.legendre.legvander(2 * growth - 1, _POLYNOMIALS - 1)
    return TimeBasis(growth, shapes * (onset * (0.3 + growth))[:, None])


@lru_cache(maxsize=256)
def _stages(
    background: Background,
    a_start: float,
    steps: int,
    forces: int,
    lead: float | None,
    centred: bool,
) -> list[Stage]:
    times = step_times(background, a_start, steps, "a")
    schedule = last_forces(steps, forces) if lead is None else spread_forces(steps, forces, lead)
    operators = Operators(background, "modified")
    schedule = replace(schedule, centred=centred)
    return leapfrog_stages(operators, times, _polynomials(a_start), schedule, comoving=True)


class Script(NamedTuple):
    """A run's stages with no tuning, and then a row for each of their `uses`.

    `weights` are of `FrameFields.lpt` and the polynomials, and `tuned` of each force's offsets,
    the closing and the interim rows; both are (uses, rows, 3), for r, x and p.
    """

    stages: list[Stage]
    numbers: Tensor  # of each use's stage
    factors: Tensor
    weights: Tensor
    tuned: Tensor
    closing: Tensor  # each use's share of it


def script_for(
    sample: Sample, steps: int, forces: int, lead: float | None, centred: bool = False
) -> Script:
    setup = sample.box.setup()
    start = setup.background, setup.config.initial.a_start
    return _script(*start, steps, forces, lead, centred, sample.times, setup.filtered_fields)


@lru_cache(maxsize=2048)
def _script(
    background: Background,
    a_start: float,
    steps: int,
    forces: int,
    lead: float | None,
    centred: bool,
    times: tuple[float, ...],
    filtered: tuple[FilteredField, ...],
) -> Script:
    stages = with_filtered(_stages(background, a_start, steps, forces, lead, centred), filtered)
    moves = uses(stages, times)
    count = len(stages) - 1
    tuned = np.zeros((len(moves), count + 1 + _INTERIM, 3))
    closing = np.zeros(len(moves))
    for row, (index, a) in enumerate(moves):
        if (start := stages[index].force_time) is not None:
            tuned[row, index - 1, 0] = background.growth_momentum(start)
        if a is not None:
            closing[row] = closing_share(start, a) if index == count else 0.0
            tuned[row, count, 2] = closing[row] * background.growth_momentum(a)
            tuned[row, -_INTERIM:, 1] = interim_shares(a, a_start)
    plain = [Coefficients.of(stages[use.stage], use.move(stages)) for use in moves]
    tables = [each.factors for each in plain], [each.weights for each in plain], tuned, closing
    numbers = torch.tensor([use.stage for use in moves])
    return Script(stages, numbers, *(torch.from_numpy(np.array(v, np.float32)) for v in tables))


def roll_out(
    script: Script,
    sample: Sample,
    network: Tensor,
    mixture: Tensor,
    tuning: Sequence[Tensor],
    orbit_weights: Mapping[str, Tensor] | None = None,
) -> list[tuple[Tensor, Tensor]]:
    """x and p, each (3, particles), at the sample's times.

    `tuning` has the fields of a `Tuning`, and with `orbit_weights` the softenings too.
    """
    (log_weights, gates, offsets, closing, interim, *softer) = tuning
    orbits = orbit_weights or {}

    def by_use(of_forces: Tensor) -> Tensor:
        return nn.functional.pad(of_forces, (1, 0))[script.numbers]

    scale = by_use(log_weights).exp()
    one = torch.ones(len(script.numbers))
    of_lpt = script.weights[:, :-_POLYNOMIALS]
    of_polynomials = script.weights[:, -_POLYNOMIALS:]
    learnt = mixture.T @ of_polynomials
    learnt = learnt + torch.cat([offsets, closing[None, 1:], interim]).T @ script.tuned
    weights = torch.cat([of_lpt, learnt], 1) * torch.stack([scale, one, one], 1)[:, None]
    gravity, _, x_p, x_r, p_p, p_r = script.factors.T
    factors = gravity * scale, by_use(gates), x_p, x_r, p_p, p_r + script.closing * closing[0]
    states = Evolve.apply(
        sample,
        script.stages,
        list(orbits),
        network,
        torch.stack(factors, 1),
        weights,
        by_use(softer[0]) if softer else 0 * one,
        *orbits.values(),
    )
    return list(zip(states[::2], states[1::2], strict=True))


class LearntTuning(nn.Module):
    """A `Tuning` as parameters."""

    def __init__(self, forces: int, rank: int) -> None:
        super().__init__()
        self.log_weights = nn.Parameter(torch.zeros(forces))
        self.gates = nn.Parameter(torch.zeros(forces))
        self.offsets = nn.Parameter(torch.zeros(forces, rank))
        self.closing = nn.Parameter(torch.zeros(1 + rank))
        self.interim = nn.Parameter(torch.zeros(_INTERIM, rank))

    def frozen(self) -> Tuning:
        return Tuning(*(part.detach().cpu().double().numpy() for part in self.parameters()))


class LearntBasis(nn.Module):
    """The time basis of `rank` fields."""

    def __init__(self, rank: int, a_start: float) -> None:
        super().__init__()
        self.a_start = a_start
        self.mixture = nn.Parameter(torch.eye(_POLYNOMIALS, rank))

    def basis(self) -> TimeBasis:
        shapes = _polynomials(self.a_start)
        mixture = self.mixture.detach().cpu().double().numpy()
        return TimeBasis(shapes.growth, shapes.values @ mixture)

    @torch.no_grad()
    def start_from(self, model: Model) -> None:
        mixture = np.linalg.lstsq(_polynomials(self.a_start).values, model.basis.values)[0]
        self.mixture.copy_(torch.tensor(mixture))


class Rollout(LearntBasis):
    """With a tuning for each spread schedule on `steps`."""

    def __init__(self, rank: int, steps: int, lead: float, a_start: float) -> None:
        super().__init__(rank, a_start)
        self.steps = steps
        self.lead = lead
        counts = range(1, min(steps, _MOST_TUNED + 1))
        self.tunings = nn.ModuleDict({str(count): LearntTuning(count, rank) for count in counts})

    def start_from(self, model: Model) -> None:
        super().start_from(model)
        for forces in model.tunings.keys() & map(int, self.tunings):
            state = {name: torch.tensor(v) for name, v in vars(model.tunings[forces]).items()}
            self.tuning(forces).load_state_dict(state)

    def tuning(self, forces: int) -> LearntTuning:
        return cast(LearntTuning, self.tunings[str(forces)])

    def forward(
        self, sample: Sample, network: Tensor, forces: int, last: bool = False
    ) -> list[tuple[Tensor, Tensor]]:
        """x and p, each (3, particles), at the sample's times, given the network's fields.

        With `last`, forces are placed as in the paper, and are not tuned.
        """
        script = script_for(sample, self.steps, forces, None if last else self.lead)
        if last or not forces:
            tuning = LearntTuning(len(script.stages) - 1, self.mixture.shape[1])
            tuning.requires_grad_(False)
        else:
            tuning = self.tuning(forces)
        parts = [part.cpu() for part in tuning.parameters()]
        return roll_out(script, sample, network, self.mixture.cpu(), parts)
