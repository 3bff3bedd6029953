"""COCA in torch, differentiable in the network, its time basis and the force tuning.

It applies the very tables that the stepper does. They are linear in the time basis, so they are
built once for a set of polynomials, and the learnt basis is a mixture of those.
"""

from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.frames import TimeBasis
from coca_mpi.dynamics.leapfrog import Operators, closing_share, leapfrog_stages
from coca_mpi.dynamics.schedule import (
    Tuning,
    interim_shares,
    last_forces,
    spread_forces,
    step_times,
)
from coca_mpi.dynamics.stages import Move, Stage, stage_at
from coca_mpi.training.adjoint import Accelerate, Field
from coca_mpi.training.samples import Sample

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
    background: Background, a_start: float, steps: int, forces: int, lead: float | None
) -> list[Stage]:
    times = step_times(background, a_start, steps, "a")
    schedule = last_forces(steps, forces) if lead is None else spread_forces(steps, forces, lead)
    operators = Operators(background, "modified")
    return leapfrog_stages(operators, times, _polynomials(a_start), schedule, comoving=True)


class _Script(NamedTuple):
    """A run's stages, each with its outputs and their share of the closing tuning.

    `fields` lists, in the order of use, the weights of Ψ1, Ψ2 and the polynomials in each sum of
    fields; `tuned` the weights in it of each force's offsets, the closing and the interim rows.
    """

    stages: list[tuple[Stage, list[tuple[Move, float]]]]
    fields: Tensor
    tuned: Tensor


@lru_cache(maxsize=2048)
def _script(
    background: Background, a_start: float, steps: int, forces: int, lead: float | None,
    times: tuple[float, ...],
) -> _Script:  # fmt: skip
    stages = _stages(background, a_start, steps, forces, lead)
    pending, which = list(times), np.eye(len(stages) + _INTERIM)
    script, rows = [], []
    for index, stage in enumerate(stages):
        start, last = stage.force_time, index == len(stages) - 1
        if start is not None:
            rows.append((stage.impulse, which[index - 1] * background.growth_momentum(start)))
        samples = []
        while pending and stage_at(stages, pending[0]) <= index:
            a = pending.pop(0)
            move, closing = stage.sample(a), closing_share(start, a) if last else 0.0
            samples.append((move, closing))
            rows.append((move.x_fields, interim_shares(a, a_start) @ which[-_INTERIM:]))
            rows.append((move.p_fields, which[index] * closing * background.growth_momentum(a)))
        if not last:
            rows.append((stage.advance.x_fields, 0 * which[0]))
        script.append((stage, samples))
    fields, tuned = (
        torch.from_numpy(np.array(part, np.float32)) for part in zip(*rows, strict=True)
    )
    return _Script(script, fields, tuned)


_field = lru_cache(maxsize=8)(Field)


@lru_cache(maxsize=8)
def lattice(side: int) -> Tensor:
    """q in cells, (3, side³)."""
    return torch.from_numpy(np.indices((side,) * 3, np.float32).reshape(3, -1))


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


class Rollout(nn.Module):
    """The time basis of `rank` fields, and a tuning for each spread schedule on `steps`."""

    def __init__(self, rank: int, steps: int, lead: float, a_start: float) -> None:
        super().__init__()
        self.steps, self.lead, self.a_start = steps, lead, a_start
        self.mixture = nn.Parameter(torch.eye(_POLYNOMIALS, rank))
        counts = range(1, min(steps, _MOST_TUNED + 1))
        self.tunings = nn.ModuleDict({str(count): LearntTuning(count, rank) for count in counts})

    def basis(self) -> TimeBasis:
        shapes = _polynomials(self.a_start)
        mixture = self.mixture.detach().cpu().double().numpy()
        return TimeBasis(shapes.growth, shapes.values @ mixture)

    @torch.no_grad()
    def start_from(self, basis: TimeBasis, tunings: dict[int, Tuning]) -> None:
        mixture = np.linalg.lstsq(_polynomials(self.a_start).values, basis.values)[0]
        self.mixture.copy_(torch.tensor(mixture))
        for forces in tunings.keys() & map(int, self.tunings):
            state = {name: torch.tensor(part) for name, part in vars(tunings[forces]).items()}
            self.tuning(forces).load_state_dict(state)

    def tuning(self, forces: int) -> LearntTuning:
        return cast(LearntTuning, self.tunings[str(forces)])

    def forward(
        self, sample: Sample, network: Tensor, forces: int, last: bool = False
    ) -> list[tuple[Tensor, Tensor]]:
        """x and p, each (3, particles), at the sample's times, given the network's fields.

        With `last`, forces are placed as in the paper, and are not tuned.
        """
        box, lead = sample.box, None if last else self.lead
        script = _script(box.background, self.a_start, self.steps, forces, lead, sample.times)
        if last or not forces:
            tuning = LearntTuning(len(script.stages) - 1, self.mixture.shape[1])
            tuning.requires_grad_(False)
        else:
            tuning = self.tuning(forces)
        log_weights, gates, offsets, closing, interim = (part.cpu() for part in tuning.parameters())
        learnt, gate = network.split([len(network) - 1, 1])
        signal = nn.functional.softsign(gate)
        weights = log_weights.exp()
        # Every sum of fields that the run needs comes from one matrix product.
        tuned = torch.cat([offsets, closing[None, 1:], interim])
        mixed = script.fields[:, 2:] @ self.mixture.cpu() + script.tuned @ tuned
        lpt = script.fields[:, :2] @ torch.from_numpy(sample.psi).view(2, -1)
        sums = lpt.addmm_(mixed, learnt.view(mixed.shape[1], -1)).view(len(mixed), 3, -1)
        frames = iter(sums.unbind())
        field = _field(box.particles, box.mesh, box.kernel)
        nodes = lattice(box.particles) * (box.mesh / box.particles) - box.mesh_offset

        def displaced(move: Move) -> Tensor:
            if not index:
                return next(frames)
            moved = (next(frames) + x).add_(r, alpha=move.x_r)
            return moved.add_(p, alpha=move.x_p) if index > 1 else moved

        x = p = r = torch.zeros(())
        outputs = []
        for index, (stage, samples) in enumerate(script.stages):
            if stage.force_time is not None:
                g = Accelerate.apply(nodes.add(x, alpha=box.mesh / box.particles), field)
                fall = sample.flow[:, None] * box.background.growth(stage.force_time)
                r = next(frames).add(g - torch.from_numpy(fall).float(), alpha=stage.gravity)
                r = r * (weights[index - 1] * (1 + gates[index - 1] * signal))
            for move, share in samples:
                kick = (move.p_r + share * closing[0]) * r
                outputs.append((displaced(move), next(frames) + p + kick))
            if index < len(script.stages) - 1:
                x, p = displaced(stage.advance), p + r
        return outputs
