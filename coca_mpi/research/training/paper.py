"""Trains the paper's V-net as the paper does, on residual momenta or on displacements."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from scipy.optimize import curve_fit
from torch import Tensor

from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.filtered_fields import lpt_weights
from coca_mpi.dynamics.frames import TimeBasis
from coca_mpi.emulator.devices import Device
from coca_mpi.emulator.model import Model
from coca_mpi.emulator.styled import StyledVNet
from coca_mpi.initial.linear_theory import background_of
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.objective import Objective
from coca_mpi.research.training.predict import folded_inputs
from coca_mpi.research.training.recipe import Recipe
from coca_mpi.research.training.samples import Sample, transformed
from coca_mpi.research.training.stored_set import StoredSet

_ADAMW = {"betas": (0.85, 0.994), "eps": 3e-9, "weight_decay": 8e-3}
_PLATEAU = {"factor": 0.35, "threshold": 1e-3, "threshold_mode": "abs"}
_SCALING_SIMULATIONS = 20


class PaperTraining(Objective):
    """The network's output has unit variance. It is scaled, in lattice cells, by
    D ℋ ϖ with ϖ = (θ0 a)^θ1 for momenta, or by ψ = θ0 (a^θ1 - a_start^θ1) for displacements."""

    network: StyledVNet
    theta: Tensor

    def __init__(self, recipe: Recipe, device: Device) -> None:
        self._momenta = recipe.network.target == "momentum"
        nodes = np.linspace(recipe.initial.a_start, 1, recipe.time.steps + 1)
        # COCA needs momenta at its kicks and at the end; displacements are wanted at outputs.
        styles = np.append((nodes[1:] + nodes[:-1]) / 2, 1) if self._momenta else nodes[1:]
        layout = {"kind": "paper", "channels": recipe.network.channels, "styles": styles.tolist()}
        super().__init__(recipe, layout, device)
        self.register_buffer("theta", torch.zeros(2, dtype=torch.float64))
        self.to(device.torch_device)
        self.data = StoredSet(self.universes)
        self.optimisers = [torch.optim.AdamW(self.parameters(), **_ADAMW)]  # type: ignore[arg-type]
        self._epochs_seen = -1

    def _scale(self, background: Background, a: np.ndarray | float, *theta: float) -> np.ndarray:
        if self._momenta:
            return background.growth(a) * a * background.expansion(a) * (theta[0] * a) ** theta[1]
        return np.asarray(theta[0] * (a ** theta[1] - self.recipe.initial.a_start ** theta[1]))

    def _lpt_and_truth(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        box = sample.box
        truth = sample.p[0] if self._momenta else sample.x[0]
        in_x, in_p = lpt_weights(box.background, box.setup().filtered_fields, sample.times[0])
        weights = (in_p if self._momenta else in_x).astype(np.float32)
        return np.tensordot(weights, sample.psi.reshape(-1, *truth.shape), 1), truth

    def prepare(self, comm: Communicator) -> None:
        self.data.make(comm)
        if not self.theta.any():
            self.theta[:] = torch.tensor(comm.on_root(self._fit_scaling))

    def _fit_scaling(self) -> list[float]:
        times = np.array(self.data.times)
        background = background_of(self.recipe)
        spreads = [
            [
                np.subtract(*self._lpt_and_truth(self.data.read(entry, i))).std()
                for i in range(len(times))
            ]
            for entry in self.data.training[:_SCALING_SIMULATIONS]
        ]
        if len(times) < 3:
            return [1.0, 2.0]
        curve = partial(self._scale, background)
        theta, _ = curve_fit(curve, times, np.mean(spreads, axis=0), (1, 2), bounds=(0, 100))
        return theta.tolist()

    def _loss(self, samples: Sequence[Sample]) -> Tensor:
        """log L1 + log L2, with means in place of sums."""
        place = self.device.torch_device
        dtype = self.device.dtype
        inputs = [folded_inputs(self.network, s.psi, s.tidal).to(place, dtype) for s in samples]
        outputs = self.network.styled(inputs, [sample.times[0] for sample in samples])
        first = second = torch.zeros((), device=place)
        for sample, output in zip(samples, outputs, strict=True):
            lpt, truth = (torch.from_numpy(v).to(place) for v in self._lpt_and_truth(sample))
            scale = self._scale(sample.box.background, sample.times[0], *self.theta.tolist())
            predicted = lpt + float(scale) * output.float()
            first = first + (predicted - truth).square().mean() / len(samples)
            second = second + (predicted.square() - truth.square()).square().mean() / len(samples)
        return first.log() + second.log()

    def forward(self, iteration: int, rank: int) -> Tensor:
        training = self.recipe.training
        # With small batches, statistics of one time would differ from those stored for all.
        self.network.train(iteration < (training.freeze_norms or np.inf))
        rng = np.random.default_rng([training.seed, iteration, rank])
        entries = rng.integers(len(self.data.training), size=training.batch)
        snapshots = rng.integers(len(self.data.times), size=training.batch)
        picks = zip(entries, snapshots, strict=True)
        loss = self._loss(
            [transformed(self.data.read(self.data.training[e], s), rng) for e, s in picks]
        )
        self.last_loss = loss.item()
        return loss

    def validation_loss(self, rank: int, ranks: int) -> float:
        """Each validation simulation at one time, spread evenly over the run."""
        entries = self.data.validation
        times = len(self.data.times)
        return sum(
            self._loss([self.data.read(entries[i], int((i + 0.5) * times / len(entries)))]).item()
            for i in range(rank, len(entries), ranks)
        ) / len(entries)

    def set_rates(self, iteration: int, validation: list[float]) -> None:
        """Lowered on plateaus. Replaying the history leaves the schedule no state to save."""
        training = self.recipe.training
        (optimiser,) = self.optimisers
        if self._epochs_seen == len(validation):
            return
        optimiser.param_groups[0]["lr"] = training.learning_rate
        plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimiser,
            patience=training.patience,
            cooldown=training.cooldown,
            **_PLATEAU,  # type: ignore[arg-type]
        )
        for loss in validation:
            plateau.step(loss)
        self._epochs_seen = len(validation)

    def _basis(self) -> TimeBasis:
        """Each output field holds at its own time, and neighbours are interpolated."""
        background = background_of(self.recipe)
        styles = np.array(self.network.styles)
        scales = self._scale(background, styles, *self.theta.tolist())
        times = np.append(self.recipe.initial.a_start, styles)
        growth = background.growth(times)
        hats = np.vstack([0 * scales, np.diag(scales)])
        if self._momenta:
            return TimeBasis(growth, hats / background.growth_momentum(times)[:, None])
        return TimeBasis(growth, np.gradient(hats, growth, axis=0), hats)

    def model(self) -> Model:
        weights = {name: v.cpu().numpy() for name, v in self.network.state_dict().items()}
        # Half precision halves the file, and changes the output far less than bfloat16 does.
        weights = {name: v.astype(np.float16) if v.ndim == 5 else v for name, v in weights.items()}
        return Model(
            "model",
            self.architecture,
            weights,
            self._basis(),
            self.universes.domain,
            self.recipe.time.steps,
            lead=0.25,
            training={"theta": self.theta.tolist()},
        )
