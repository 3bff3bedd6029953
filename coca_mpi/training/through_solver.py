"""Trains the one-pass V-net on what COCA makes of it, with fresh simulations.

The loss is on the particles after the force solves. The network therefore spends its few weights
on what the forces cannot mend, and the force tuning is learnt along with it.
"""

import json
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.model import Model
from coca_mpi.errors import InputError
from coca_mpi.parallel.team import Team
from coca_mpi.training.losses import errors
from coca_mpi.training.muon import Muon
from coca_mpi.training.objective import Objective
from coca_mpi.training.predict import folded_inputs, unfolded
from coca_mpi.training.recipe import Recipe
from coca_mpi.training.rollout import LearntTuning, Rollout
from coca_mpi.training.samples import Sample, TrainingBox, run_reference, transformed

_TIMES = (*(round(0.15 + 0.05 * i, 2) for i in range(17)), 1.0)
_EARLY_TIMES = 5  # that each simulation keeps
_CELL_BANDS = 3
_POOL = 32  # simulations in use at once
_VALIDATION_BOXES = 4
_ERROR_WEIGHTS = (1.0, 0.4, 0.5)  # density, displacement, momentum
_EARLY_WEIGHT = 0.7


def _restraint(tuning: LearntTuning) -> Tensor:
    """Keeps a tuning small, so that the shared frame does the work and serves other schedules."""
    return 0.5 * (tuning.offsets.square().sum() + tuning.interim.square().sum()).cpu()


class ThroughSolver(Objective):
    typical: Tensor
    largest_gradient = 3.0

    def __init__(self, recipe: Recipe, device: Device) -> None:
        shape, training = recipe.network, recipe.training
        layout = {"widths": shape.widths, "depths": shape.depths, "rank": shape.rank}
        super().__init__(recipe, {"kind": "one-pass", **layout}, device)
        a_start = recipe.initial.a_start
        self.rollout = Rollout(shape.rank, recipe.time.steps, training.lead, a_start)
        if training.start:
            self._start_from(find_model(training.start))
        self._choices = [(n, False) for n in training.forces] + [(n, True) for n in training.last]
        self._schedules = sorted({(0, False), *self._choices})
        # Running means of each error, which put schedules, cell sizes and times on a level.
        self.register_buffer(
            "typical", torch.zeros(len(self._schedules), _CELL_BANDS, len(_TIMES), 3)
        )
        self.to(device.torch_device)
        self._simulate = lru_cache(_POOL + _VALIDATION_BOXES + 2)(self._reference)
        named = list(self.network.named_parameters())
        matrices = [p for name, p in named if p.ndim == 2 and not name.startswith("head")]
        others = [p for name, p in named if p.ndim == 1 or name.startswith("head")]
        groups = [{"params": others}, {"params": list(self.rollout.parameters())}]
        self.optimisers = [
            Muon(matrices, training.learning_rate),
            torch.optim.AdamW(groups, betas=(0.9, 0.99), weight_decay=0.0),
        ]

    def _start_from(self, model: Model) -> None:
        if json.dumps(model.architecture) != json.dumps(self.architecture):
            raise InputError(
                f"training.start: [network] must match the model {model.name!r}, "
                f"which has {model.architecture}"
            )
        self.network.load_state_dict({k: torch.tensor(v) for k, v in model.weights.items()})
        self.rollout.start_from(model.basis, model.tunings)

    def _reference(self, box: TrainingBox) -> Sample:
        early = np.array([a for a in _TIMES[:-1] if a > box.a_start + 0.04])
        odds = np.minimum(early, 0.4) / np.minimum(early, 0.4).sum()  # little happens early on
        rng = np.random.default_rng([box.seed, 2])
        chosen = rng.choice(early, min(_EARLY_TIMES, len(early)), replace=False, p=odds)
        times = [*sorted(chosen.tolist()), 1.0]
        return run_reference(box, self.recipe.training.reference_steps, times)

    def _frame(self, sample: Sample, long_tide: np.ndarray) -> Tensor:
        psi = sample.psi.copy()
        psi[3:] += long_tide[:, None, None, None]
        inputs = folded_inputs(self.network, psi, sample.tidal)
        output = self.network(inputs.to(self.device.torch_device, self.device.dtype))
        return unfolded(output, self.network.fold)

    def _errors(self, sample: Sample, frame: Tensor, schedule: tuple[int, bool]) -> Tensor:
        """Shape (times, 3)."""
        states, tilt = self.rollout(sample, frame, *schedule), self.recipe.training.tilt
        measured = [errors(sample, index, x, p, tilt) for index, (x, p) in enumerate(states)]
        return torch.stack([torch.stack(row) for row in measured])

    def forward(self, iteration: int, rank: int) -> Tensor:
        training = self.recipe.training
        total = torch.zeros(())
        for member in range(training.batch):
            rng = np.random.default_rng([training.seed, iteration, rank, member])
            index = (iteration * training.batch) // training.reuse + int(rng.integers(_POOL))
            box = self.universes.training(rank * 10**6 + index % 10**6)
            sample = self._simulate(box)
            sample = transformed(sample.at([int(rng.integers(len(sample.times) - 1)), -1]), rng)
            times = [_TIMES.index(a) for a in sample.times]
            alone = iteration < training.frame_first * training.iterations
            schedule = (0, False) if alone else self._choices[rng.integers(len(self._choices))]
            # A large box also has long waves in Ψ2, which the network must learn to ignore.
            frame = self._frame(sample, rng.normal(0, 0.15 * sample.psi[3:].std(), 3))
            measured = self._errors(sample, frame, schedule)
            row, now = self._schedules.index(schedule), measured.detach()
            cell = box.size / box.particles / self.recipe.box.cell
            band = int(np.digitize(cell, (0.75, 1.35)))
            typical = self.typical[row, band, times].cpu()
            typical = torch.where(typical > 0, typical.lerp(now, 0.07), now)
            self.typical[row, band, times] = typical.to(self.typical.device)
            # A square root lets rare, massive haloes count without letting them take over.
            terms = (measured / typical).sqrt() @ torch.tensor(_ERROR_WEIGHTS)
            total = total + _EARLY_WEIGHT * terms[0] + terms[1]
            self.last_loss = float(now[1, 0].log10())
            if schedule[0] and not schedule[1]:
                total = total + _restraint(self.rollout.tuning(schedule[0]))
        return total / training.batch

    def validation_loss(self, rank: int, ranks: int) -> float:
        """The logarithm of the final density error, with the recipe's first number of forces."""
        total = 0.0
        for index in range(rank, _VALIDATION_BOXES, ranks):
            box = self.universes.validation(index)
            sample = self._simulate(box).at([-1])
            measured = self._errors(sample, self._frame(sample, np.zeros(3)), self._choices[0])
            total += float(measured[0, 0].log10())
        return total / _VALIDATION_BOXES

    def set_rates(self, iteration: int, validation: list[float]) -> None:
        """A short ramp, then a linear decay to zero."""
        training = self.recipe.training
        ramp, decay = (iteration + 1) / 50, 1 - iteration / training.iterations
        rate = training.learning_rate * min(ramp, decay)
        groups = [group for optimiser in self.optimisers for group in optimiser.param_groups]
        for group, share in zip(groups, (1.0, 0.15, 0.2), strict=True):
            group["lr"] = rate * share

    def finish(self, team: Team) -> None:
        """With the network fixed, fit every number of forces on validation seeds."""
        options, side = self.recipe.calibration, self.recipe.training.particles[0]
        if not (options.seeds and options.iterations):
            return
        boxes = (self.universes.validation(_VALIDATION_BOXES + i) for i in range(3 * options.seeds))
        samples = [self._reference(box.resized(side, self.recipe.mesh_for(side))) for box in boxes]
        with torch.no_grad():
            frames = [self._frame(sample, np.zeros(3)) for sample in samples]
        self.rollout.mixture.requires_grad_(False)
        counts = list(map(int, self.rollout.tunings))
        for forces in counts[team.rank :: team.size]:
            self._fit_tuning(forces, samples, frames)
        for place, forces in enumerate(counts):
            tuning = self.rollout.tuning(forces)
            # A CUDA tensor would arrive on the sender's GPU.
            mine = {name: values.cpu() for name, values in tuning.state_dict().items()}
            tuning.load_state_dict(team.allgather(mine)[place % team.size])

    def _fit_tuning(self, forces: int, samples: list[Sample], frames: list[Tensor]) -> None:
        tuning, iterations = self.rollout.tuning(forces), self.recipe.calibration.iterations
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
            (terms[:-1].mean() * 2 * _EARLY_WEIGHT + terms[-1] + _restraint(tuning)).backward()
            optimiser.step()
            optimiser.zero_grad()

    def model(self) -> Model:
        fitted = self.recipe.calibration.seeds and self.recipe.calibration.iterations
        counts = (
            n for n in map(int, self.rollout.tunings) if fitted or n in self.recipe.training.forces
        )
        tunings = {forces: self.rollout.tuning(forces).frozen() for forces in counts}
        weights = {name: v.cpu().numpy() for name, v in self.network.state_dict().items()}
        return Model(
            "model", self.architecture, weights, self.rollout.basis(), self.universes.domain,
            self.recipe.time.steps, self.recipe.training.lead, tunings,
        )  # fmt: skip
