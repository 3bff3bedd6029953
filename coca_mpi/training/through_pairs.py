"""Trains the one-pass V-net, a smooth tuning and the orbit network through P³M."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from coca_mpi.dynamics.orbits import CONTEXT, FEATURES, HIDDEN, TERMS, orbits_at
from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.model import Model
from coca_mpi.emulator.smooth_tuning import (
    SCALES,
    SHAPES,
    even_forces,
    lead_for,
    setting_terms,
    tuning_parts,
)
from coca_mpi.training.frame_objective import VALIDATION_BOXES, FrameObjective
from coca_mpi.training.halo_losses import HaloLoss, halo_loss
from coca_mpi.training.recipe import Recipe
from coca_mpi.training.rollout import LearntBasis, roll_out, script_for
from coca_mpi.training.samples import Sample

_EARLY_WEIGHT = 0.6


class PairRollout(LearntBasis):
    """It starts neutral: as if it had no tuning and no orbit network."""

    def __init__(self, rank: int, lead: float, a_start: float, seed: int) -> None:
        super().__init__(rank, a_start)
        self.lead, generator = lead, torch.Generator().manual_seed(seed)
        self.tuning = nn.ParameterDict({
            "forces": torch.zeros(SCALES, SHAPES, 3 + rank),
            "outputs": torch.zeros(SCALES, 1 + 10 * rank),
        })  # fmt: skip
        self.orbits = nn.ParameterDict({
            "first": 0.4 * torch.randn(HIDDEN, FEATURES, generator=generator),
            "context": 0.15 * torch.randn(HIDDEN, CONTEXT, generator=generator),
            "first_bias": torch.full((HIDDEN,), 0.2),
            "second": 0.25 * torch.randn(HIDDEN, HIDDEN, generator=generator),
            "second_bias": torch.zeros(HIDDEN),
            "advance": torch.zeros(TERMS, HIDDEN), "advance_bias": torch.zeros(TERMS),
            "output": torch.zeros(TERMS, HIDDEN), "output_bias": torch.zeros(TERMS),
        })  # fmt: skip

    def start_from(self, model: Model) -> None:
        super().start_from(model)
        for own, given in ((self.tuning, model.smooth_tuning), (self.orbits, model.orbits)):
            if given:
                own.load_state_dict({name: torch.tensor(given[name]) for name in own})

    def forward(self, sample: Sample, network: Tensor, forces: int) -> list[tuple[Tensor, Tensor]]:
        """x and p, each (3, particles), at the sample's times, given the network's fields."""
        box, background = sample.box, sample.box.background
        (steps, schedule), lead = even_forces(forces, self.lead), lead_for(forces, self.lead)
        script = script_for(sample, steps, forces, lead)
        sigma_8 = box.spectrum.sigma_8 * box.amplitude
        setting = setting_terms(box.config.box.cell, background.omega_m, sigma_8)
        tuning, weights = ({k: v.cpu() for k, v in d.items()} for d in (self.tuning, self.orbits))
        arrays = {name: values.detach().numpy() for name, values in weights.items()}
        gaps = np.ptp(schedule.covers, axis=1) / steps * (1 - self.a_start)
        opening, *forced = script.stages
        stages = [
            replace(
                stage, orbits=orbits_at(background, stage.force_time, gap, forces, arrays, setting)
            )
            for stage, gap in zip(forced, gaps, strict=True)
            if stage.force_time is not None
        ]
        script = script._replace(stages=[opening, *stages])
        parts = tuning_parts(torch, tuning, forces, setting)
        return roll_out(script, sample, network, self.mixture.cpu(), parts, weights)


class ThroughPairs(FrameObjective):
    rollout: PairRollout
    largest_gradient = 100.0

    def __init__(self, recipe: Recipe, device: Device) -> None:
        training = recipe.training
        rollout = PairRollout(
            recipe.network.rank, training.lead, recipe.initial.a_start, training.seed
        )
        groups = [
            ([rollout.mixture], 0.2),
            (list(rollout.tuning.values()), 0.5),
            (list(rollout.orbits.values()), 0.2),
        ]
        super().__init__(recipe, device, rollout, groups)
        self._weights = HaloLoss(*torch.tensor([2.0, 0.4 * training.power_weight, 0.4, 0.7, 0.4]))

    def _losses(self, sample: Sample, frame: Tensor, forces: int) -> list[Tensor]:
        """One for each of the sample's times."""
        states = enumerate(self.rollout(sample, frame, forces))
        terms = (halo_loss(sample, index, x, p) for index, (x, p) in states)
        return [torch.stack(each) @ torch.stack(self._weights) for each in terms]

    def forward(self, iteration: int, rank: int) -> Tensor:
        training, total = self.recipe.training, torch.zeros(())
        for member in range(training.batch):
            rng = np.random.default_rng([training.seed, iteration, rank, member])
            sample, forces = self.draw(iteration, rank, rng), int(rng.choice(training.forces))
            early, today = self._losses(sample, self.frame(sample, rng), forces)
            total = total + _EARLY_WEIGHT * early + today
            self.last_loss = float(today.detach().log10())
        return total / training.batch

    def validation_loss(self, rank: int, ranks: int) -> float:
        """The logarithm of today's loss, with the recipe's first number of forces."""
        total = 0.0
        for index in range(rank, VALIDATION_BOXES, ranks):
            sample = self.simulation(self.universes.validation(index)).at([-1])
            (today,) = self._losses(sample, self.frame(sample), self.recipe.training.forces[0])
            total += float(today.log10())
        return total / VALIDATION_BOXES

    def model(self) -> Model:
        tuning, orbits = (
            {name: values.detach().cpu().numpy() for name, values in group.items()}
            for group in (self.rollout.tuning, self.rollout.orbits)
        )
        return replace(self.frame_model(), smooth_tuning=tuning, orbits=orbits)
