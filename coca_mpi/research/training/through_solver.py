"""Trains the one-pass V-net on what COCA makes of it, with fresh simulations.

The loss is on the particles after the force solves. The network therefore spends its few weights
on what the forces cannot mend, and the force tuning is learnt along with it.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.model import Model
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.frame_objective import TIMES, VALIDATION_BOXES, FrameObjective
from coca_mpi.research.training.losses import errors
from coca_mpi.research.training.recipe import Recipe
from coca_mpi.research.training.rollout import LearntTuning, Rollout
from coca_mpi.research.training.samples import Sample

_CELL_BANDS = 3
_ERROR_WEIGHTS = (1.0, 0.4, 0.5)  # density, displacement, momentum
_EARLY_WEIGHT = 0.7  # of an earlier output's loss, beside today's


def _penalty(tuning: LearntTuning) -> Tensor:
    """Return a penalty on a tuning's size, so that the frame does the work for all schedules."""
    return 0.5 * (tuning.offsets.square().sum() + tuning.interim.square().sum()).cpu()


class ThroughSolver(FrameObjective):
    """The objective for mesh forces.

    A schedule here is a pair: the number of forces, and whether they are placed last.
    """

    rollout: Rollout
    typical: Tensor
    largest_gradient = 3.0

    def __init__(self, recipe: Recipe, device: Device) -> None:
        training = recipe.training
        rank = recipe.network.rank
        rollout = Rollout(rank, recipe.time.steps, training.lead, recipe.initial.a_start)
        super().__init__(recipe, device, rollout, [(list(rollout.parameters()), 0.2)])
        self._choices = [(n, False) for n in training.forces] + [(n, True) for n in training.last]
        self._schedules = sorted({(0, False), *self._choices})
        # Running means of each error, which put schedules, cell sizes and times on a level.
        shape = len(self._schedules), _CELL_BANDS, len(TIMES), 3
        self.register_buffer("typical", torch.zeros(shape, device=device.torch_device))

    def _errors(self, sample: Sample, frame: Tensor, schedule: tuple[int, bool]) -> Tensor:
        """Return the errors in density, displacement and momentum, (times, 3)."""
        states = self.rollout(sample, frame, *schedule)
        tilt = self.recipe.training.tilt
        measured = [errors(sample, index, x, p, tilt) for index, (x, p) in enumerate(states)]
        return torch.stack([torch.stack(row) for row in measured])

    def forward(self, iteration: int, rank: int) -> Tensor:
        training = self.recipe.training
        total = torch.zeros(())
        for member in range(training.batch):
            rng = np.random.default_rng([training.seed, iteration, rank, member])
            sample = self.draw(iteration, rank, rng)
            box = sample.box
            times = [TIMES.index(a) for a in sample.times]
            if iteration < training.frame_first * training.iterations:
                schedule = (0, False)
            else:
                schedule = self._choices[rng.integers(len(self._choices))]
            measured = self._errors(sample, self.frame(sample, rng), schedule)
            row = self._schedules.index(schedule)
            now = measured.detach()
            cell = box.config.box.cell / self.recipe.box.cell
            band = int(np.digitize(cell, (0.75, 1.35)))
            typical = self.typical[row, band, times].cpu()
            typical = torch.where(typical > 0, typical.lerp(now, 0.07), now)
            self.typical[row, band, times] = typical.to(self.typical.device)
            # A square root lets rare, massive haloes count without letting them take over.
            terms = (measured / typical).sqrt() @ torch.tensor(_ERROR_WEIGHTS)
            total = total + _EARLY_WEIGHT * terms[0] + terms[1]
            self.last_loss = float(now[1, 0].log10())
            forces, last = schedule
            if forces and not last:
                total = total + _penalty(self.rollout.tuning(forces))
        return total / training.batch

    def final_error(self, sample: Sample, frame: Tensor) -> Tensor:
        """Return the error in the density."""
        return self._errors(sample, frame, self._choices[0])[0, 0]

    def finish(self, comm: Communicator) -> None:
        """With the network fixed, fit every number of forces on validation seeds. Collective."""
        options = self.recipe.calibration
        side = self.recipe.training.particles[0]
        if not (options.seeds and options.iterations):
            return
        boxes = (self.universes.validation(VALIDATION_BOXES + i) for i in range(3 * options.seeds))
        samples = [self.reference(replace(box, config=box.config.resized(side))) for box in boxes]
        with torch.no_grad():
            frames = [self.frame(sample) for sample in samples]
        self.rollout.mixture.requires_grad_(False)
        counts = list(map(int, self.rollout.tunings))
        for forces in counts[comm.rank :: comm.size]:
            self._fit_tuning(forces, samples, frames)
        for number, forces in enumerate(counts):
            tuning = self.rollout.tuning(forces)
            # A CUDA tensor would arrive on the sender's GPU.
            own = {name: values.cpu() for name, values in tuning.state_dict().items()}
            tuning.load_state_dict(comm.allgather(own)[number % comm.size])

    def _fit_tuning(self, forces: int, samples: list[Sample], frames: list[Tensor]) -> None:
        tuning = self.rollout.tuning(forces)
        iterations = self.recipe.calibration.iterations
        trained = forces in self.recipe.training.forces
        if trained or forces > 8:
            iterations //= 2  # these start close to where they end
        optimiser = torch.optim.Adam(tuning.parameters(), betas=(0.7, 0.95))
        rate = 0.002 if trained else 0.025
        for iteration in range(iterations):
            optimiser.param_groups[0]["lr"] = rate * (1 - iteration / iterations)
            pick = iteration % len(samples)
            measured = self._errors(samples[pick], frames[pick], (forces, False))
            terms = measured.log() @ torch.tensor(_ERROR_WEIGHTS) / 2
            (terms[:-1].mean() * 2 * _EARLY_WEIGHT + terms[-1] + _penalty(tuning)).backward()
            optimiser.step()
            optimiser.zero_grad()

    def model(self) -> Model:
        fitted = self.recipe.calibration.seeds and self.recipe.calibration.iterations
        counts = (
            n for n in map(int, self.rollout.tunings) if fitted or n in self.recipe.training.forces
        )
        tunings = {forces: self.rollout.tuning(forces).frozen() for forces in counts}
        return replace(
            self.network_model(self.rollout.basis(), self.recipe.training.lead), tunings=tunings
        )
