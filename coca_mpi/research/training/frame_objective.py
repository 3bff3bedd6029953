"""What the ways of training the one-pass V-net share: fresh simulations, and the optimisers."""

import json
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.model import Model
from coca_mpi.errors import InputError
from coca_mpi.initial.lpt import SECOND_ORDER
from coca_mpi.research.training.muon import Muon
from coca_mpi.research.training.objective import Objective
from coca_mpi.research.training.predict import folded_inputs, unfolded
from coca_mpi.research.training.recipe import Recipe
from coca_mpi.research.training.rollout import LearntBasis
from coca_mpi.research.training.samples import Sample, TrainingBox, run_reference, transformed

TIMES = (*(round(0.15 + 0.05 * i, 2) for i in range(17)), 1.0)
VALIDATION_BOXES = 4
_EARLY_TIMES = 5  # that each simulation keeps
_POOL = 32  # simulations in use at once


class FrameObjective(Objective):
    """`groups` are the rollout's parameters, each with its share of the learning rate."""

    def __init__(
        self,
        recipe: Recipe,
        device: Device,
        rollout: LearntBasis,
        groups: list[tuple[list[torch.nn.Parameter], float]],
    ) -> None:
        shape = recipe.network
        training = recipe.training
        layout = {"widths": shape.widths, "depths": shape.depths, "rank": shape.rank}
        super().__init__(recipe, {"kind": "one-pass", **layout}, device)
        self.rollout = rollout
        if training.start:
            self._start_from(find_model(training.start))
        self.to(device.torch_device)
        self.simulation = lru_cache(_POOL + VALIDATION_BOXES + 2)(self.reference)
        named = list(self.network.named_parameters())
        matrices = [p for name, p in named if p.ndim == 2 and not name.startswith("head")]
        others = [p for name, p in named if p.ndim == 1 or name.startswith("head")]
        adam = [{"params": others}, *({"params": parameters} for parameters, _ in groups)]
        self.optimisers = [
            Muon(matrices, training.learning_rate),
            torch.optim.AdamW(adam, betas=(0.9, 0.99), weight_decay=0.0),
        ]
        self._shares = [1.0, 0.15, *(share for _, share in groups)]

    def _start_from(self, model: Model) -> None:
        if json.dumps(model.architecture) != json.dumps(self.architecture):
            raise InputError(
                f"training.start: [network] must match the model {model.name!r}, "
                f"which has {model.architecture}"
            )
        self.network.load_state_dict({k: torch.tensor(v) for k, v in model.weights.items()})
        self.rollout.start_from(model)

    def plan(self, box: TrainingBox, rng: np.random.Generator) -> tuple[int, np.ndarray]:
        """A simulation's steps, and the times before today at which it is kept."""
        early = np.array([a for a in TIMES[:-1] if a > box.config.initial.a_start + 0.04])
        odds = np.minimum(early, 0.4) / np.minimum(early, 0.4).sum()  # little happens early on
        chosen = rng.choice(early, min(_EARLY_TIMES, len(early)), replace=False, p=odds)
        return self.recipe.training.reference_steps, chosen

    def reference(self, box: TrainingBox) -> Sample:
        steps, early = self.plan(box, np.random.default_rng([box.config.initial.seed, 2]))
        return run_reference(box, steps, [*sorted(early.tolist()), 1.0])

    def draw(self, iteration: int, rank: int, rng: np.random.Generator, early: int = 1) -> Sample:
        """A training simulation, turned at random, at some `early` times and today."""
        training = self.recipe.training
        index = (iteration * training.batch) // training.reuse + int(rng.integers(_POOL))
        sample = self.simulation(self.universes.training(rank * 10**6 + index % 10**6))
        chosen = np.unique(rng.integers(len(sample.times) - 1, size=early))
        return transformed(sample.at([*chosen, -1]), rng)

    def frame(self, sample: Sample, rng: np.random.Generator | None = None) -> Tensor:
        """A large box also has long waves in Ψ2, which the network must learn to ignore. With
        `rng`, it is given one."""
        psi = sample.psi.copy()
        if rng is not None:
            psi[SECOND_ORDER] += rng.normal(0, 0.15 * psi[SECOND_ORDER].std(), 3)[
                :, None, None, None
            ]
        inputs = folded_inputs(self.network, psi, sample.tidal)
        output = self.network(inputs.to(self.device.torch_device, self.device.dtype))
        return unfolded(output, self.network.fold)

    def set_rates(self, iteration: int, validation: list[float]) -> None:
        """A short ramp, then a linear decay to zero."""
        training = self.recipe.training
        ramp = (iteration + 1) / 50
        decay = 1 - iteration / training.iterations
        rate = training.learning_rate * min(ramp, decay)
        groups = [group for optimiser in self.optimisers for group in optimiser.param_groups]
        for group, share in zip(groups, self._shares, strict=True):
            group["lr"] = rate * share

    def frame_model(self) -> Model:
        """With no tuning yet."""
        weights = {name: v.cpu().numpy() for name, v in self.network.state_dict().items()}
        return Model(
            "model",
            self.architecture,
            weights,
            self.rollout.basis(),
            self.universes.domain,
            self.recipe.time.steps,
            self.recipe.training.lead,
        )
