from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch
from helpers import alone, command, options, rms, settings

from coca_mpi import InputError
from coca_mpi.assembly.loop import outputs_at
from coca_mpi.assembly.start import frame_of, system_of
from coca_mpi.config.schema import load_config
from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.model_file import load_model
from coca_mpi.initial.linear_theory import linear_modes
from coca_mpi.initial.lpt import LptFields
from coca_mpi.mesh.fft import SlabFFT
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import cube
from coca_mpi.research.calibration.calibrate import calibrate
from coca_mpi.research.training import autograd, loop, paper
from coca_mpi.research.training.losses import errors
from coca_mpi.research.training.recipe import TEST_SEEDS, load_recipe
from coca_mpi.research.training.rollout import Rollout
from coca_mpi.research.training.samples import highest_peak, peak_modes, run_reference, transformed
from coca_mpi.research.training.universes import Universes
from coca_mpi.simulation.resolve import resolve

SMALL = {
    "network": {"widths": [16, 8, 8], "depths": [0, 1, 0], "rank": 2},
    "training": {
        "iterations": 8,
        "epoch": 4,
        "particles": [8],
        "reference_steps": 8,
        "forces": [3],
    },
    "calibration": {"seeds": 0},
    "emulator": {"precision": "float32"},
}


def train(recipe, **options):
    return loop.train(Communicator(), recipe, calibrate, **options)


def recipe(folder, **sections):
    merged = {
        name: {**SMALL.get(name, {}), **sections.get(name, {})} for name in {*SMALL, *sections}
    }
    return {**merged, "output": {"directory": str(folder)}}


@pytest.fixture(scope="module")
def sample():
    box = replace(Universes(load_recipe(SMALL)).training(0), bulk_flow=False)
    return run_reference(box, 8, (0.2, 0.55, 0.97, 1.0))


def test_the_derivative_of_neighbours_matches_finite_differences():
    generator = torch.Generator().manual_seed(0)
    cells = torch.randint(-12, 24, (3, 512), generator=generator)
    x = ((cells + 0.2 + 0.6 * torch.rand(3, 512, generator=generator)) / 2).requires_grad_()
    weights, direction = torch.randn(2, 3, 512, generator=generator)

    def total(at):
        return autograd.Neighbours.apply(at, 8, 16) @ weights[0]

    total(x).backward()
    difference = (total(x + 0.003 * direction) - total(x - 0.003 * direction)) / 0.006
    assert (x.grad * direction).sum().item() == pytest.approx(difference.item(), rel=5e-3)


@pytest.mark.parametrize(("forces", "placement"), [(0, "spread"), (4, "spread"), (6, "last")])
def test_training_goes_through_the_same_dynamics_as_a_run(sample, forces, placement):
    torch.manual_seed(1)
    rollout, network = Rollout(3, 20, 0.3, 0.05), 0.3 * torch.randn(10, 512)
    with torch.no_grad():
        for parameter in rollout.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
        expected = rollout(sample, network, forces, placement == "last")
    model = replace(
        find_model("fast"),
        basis=rollout.basis(),
        tunings={4: rollout.tuning(4).frozen()},
        lead=0.3,
        cases=(),
    )
    config = load_config(settings(8, "coca", time={"forces": forces, "placement": placement}))
    frame = FrameFields.of(cube(8), sample.psi, network.numpy())
    system = system_of(Communicator(), resolve(config, model), frame.block)
    outputs, _ = outputs_at(system, frame, sample.times)
    for state, (x, p) in zip(outputs, expected, strict=True):
        np.testing.assert_allclose(state.x, x, atol=2e-5)
        np.testing.assert_allclose(state.p, p, atol=2e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_transformed_sample_is_itself_a_solution(sample, seed):
    moved, fft = transformed(sample, np.random.default_rng(seed)), SlabFFT(Communicator(), 8)
    lpt = LptFields(fft, fft.forward(moved.tidal[:3].sum(0)) / 512)
    np.testing.assert_allclose(lpt.tidal, moved.tidal, atol=1e-5)
    setup = resolve(load_config(settings(8, time={"steps": 8})))
    frame = frame_of(Communicator(), lpt, None)
    (today,), _ = outputs_at(system_of(Communicator(), setup, frame.block), frame, [1.0])
    np.testing.assert_allclose(today.x, moved.x[-1].reshape(3, -1), atol=1e-4)


@pytest.mark.parametrize("size", [32.0, 64.0])
def test_an_added_peak_has_the_height_of_one_in_a_large_box(size):
    def filtered(modes, size):
        n = np.fft.fftfreq(len(modes), size / len(modes) / (2 * np.pi)) ** 2
        squares = n[:, None, None] + n[:, None] + n[: modes.shape[2]]
        return np.fft.irfftn(modes * np.exp(-18 * squares), norm="forward")

    config = load_config({"box": {"particles": 96, "size": 480}})
    spectrum = resolve(config).spectrum
    large = filtered(linear_modes(SlabFFT(Communicator(), 96), config, spectrum), 480)
    height = filtered(peak_modes(spectrum, size, 16), size).max()
    assert height == pytest.approx(large.std(), rel=0.04)
    assert highest_peak(config) == pytest.approx(large.max(), rel=1e-4)


def test_a_tilt_makes_large_scales_count_for_more(sample):
    long, short = (
        0.02 * torch.sin(2 * np.pi * n * torch.tensor(np.indices((8,) * 3, "f")).view(3, -1) / 8)
        for n in (1, 2)
    )
    x = 0.5 + long + short
    waves = replace(sample, x=x[None].numpy(), p=x[None].numpy())

    def cost(wave, tilt):
        return errors(waves, 0, x + 0.1 * wave, x, tilt).density.item()

    assert cost(long, 0) / cost(short, 0) == pytest.approx(1, rel=0.05)
    assert cost(long, 2) / cost(short, 2) == pytest.approx(4, rel=0.05)


def test_the_three_sets_of_seeds_cannot_meet():
    universes = Universes(load_recipe({"training": {"seed": 999}}))
    assert Universes(load_recipe({})).training(0).config.initial.seed > TEST_SEEDS + 10**6
    assert (
        universes.training(10**9 - 1).config.initial.seed
        < universes.validation(0).config.initial.seed
    )


def test_training_can_start_from_a_model_of_the_same_shape(tmp_path):
    fast = find_model("fast")
    shape = {name: fast.architecture[name] for name in ("widths", "depths", "rank")}
    training = {"start": "fast", "iterations": 1, "learning_rate": 1e-8, "forces": [4]}
    tuned = load_model(train(load_recipe(recipe(tmp_path, network=shape, training=training))))
    for name, values in fast.weights.items():
        np.testing.assert_allclose(tuned.weights[name], values, atol=1e-6)
    np.testing.assert_allclose(tuned.basis.values, fast.basis.values, atol=1e-5)
    np.testing.assert_allclose(tuned.tunings[4].offsets, fast.tunings[4].offsets, atol=1e-6)
    with pytest.raises(InputError, match="training.start.*widths"):
        train(load_recipe(recipe(tmp_path / "other", training=training)))


@pytest.mark.pictures
def test_training_for_a_users_set_up_makes_a_model_that_helps(cli, tmp_path):
    physics = {"box": {"particles": 16, "size": 48, "mesh": 24}, "gravity": {"kernel": "spectral"}}
    training = {"iterations": 200, "epoch": 100, "particles": [16], "frame_first": 0, "reuse": 20}
    calibration = {"seeds": 1, "iterations": 4, "particles": 16, "reference_steps": 20}
    config = recipe(tmp_path / "made", training=training, calibration=calibration, **physics)
    assert cli("train", *options(config))[0] == 0
    assert cli("train", *options(config))[0] == 2
    path = tmp_path / "made/model.safetensors"
    assert (tmp_path / "made/losses.png").exists() and str(
        tmp_path
    ).encode() not in path.read_bytes()
    assert load_model(path).domain.mesh_factor == 1.5 and load_model(path).cases

    truth = alone({**physics, "time": {"method": "cola", "steps": 40}}).displacements
    coca = alone({**physics, "time": {"forces": 3}, "emulator": {"model": str(path)}})
    cola = alone({**physics, "time": {"forces": 3, "method": "cola"}})
    assert not any("trained for" in warning for warning in coca.report["warnings"])
    assert rms(coca.displacements - truth) < 0.95 * rms(cola.displacements - truth)


def weights(folder):
    return np.concatenate(
        [v.ravel() for _, v in sorted(load_model(folder / "model.safetensors").weights.items())]
    )


def test_an_interrupted_training_resumes_exactly(tmp_path, monkeypatch):
    train(load_recipe(recipe(tmp_path / "whole")))
    epoch = loop._epoch
    with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
        broken.setattr(loop, "_epoch", lambda *a: 1 / 0 if a[-1].done else epoch(*a))
        train(load_recipe(recipe(tmp_path / "cut")))
    with pytest.raises(ValueError, match="training.lead was"):
        train(load_recipe(recipe(tmp_path / "cut", training={"lead": 0.1})), resume=True)
    train(load_recipe(recipe(tmp_path / "cut")), resume=True)
    np.testing.assert_array_equal(weights(tmp_path / "cut"), weights(tmp_path / "whole"))


def test_a_stopped_overwrite_is_not_resumed_from_the_old_training(tmp_path, monkeypatch):
    train(load_recipe(recipe(tmp_path)))
    other = load_recipe(recipe(tmp_path, training={"lead": 0.1}))
    with monkeypatch.context() as broken, pytest.raises(ZeroDivisionError):
        broken.setattr(loop, "_epoch", lambda *a: 1 / 0)
        train(other, overwrite=True)
    assert not list(tmp_path.glob("*.safetensors"))
    assert load_model(train(other, resume=True)).lead == 0.1


def test_ranks_train_one_model_on_different_data(tmp_path):
    command("train", *options(recipe(tmp_path / "two")), ranks=2)
    train(load_recipe(recipe(tmp_path / "one")))
    assert load_model(tmp_path / "two/model.safetensors").training["ranks"] == 2
    assert 1e-5 < np.abs(weights(tmp_path / "two") - weights(tmp_path / "one")).max() < 0.1


@pytest.mark.parametrize("target", ["momentum", "displacement"])
def test_the_papers_training_stores_its_simulations_and_learns(target, tmp_path, monkeypatch):
    trained = []
    monkeypatch.setattr(paper.PaperTraining, "finish", lambda self, comm: trained.append(self))
    network = {"architecture": "paper", "channels": 4, "target": target}
    training = {
        "simulations": [3, 2, 1],
        "batch": 2,
        "iterations": 40,
        "epoch": 10,
        "learning_rate": 0.01,
    }
    path = train(load_recipe(recipe(tmp_path, network=network, training=training)))
    files = sorted((tmp_path / "simulations").iterdir())
    assert len({h5py.File(file).attrs["seed"] for file in files}) == 6
    assert h5py.File(files[0])["p"].shape == (20, 3, 8, 8, 8)
    losses = load_model(path).training["validation"]
    assert losses[-1] < losses[0]

    # A run with the stored model and no forces must give what the training predicted.
    (objective,) = trained
    sample = objective.data.read(objective.data.test[0], -1)
    with torch.no_grad():
        inputs = paper.folded_inputs(objective.network, sample.psi, sample.tidal)
        (output,) = objective.network.styled([inputs], [1.0])
    scale = objective._scale(sample.box.background, 1.0, *objective.theta.tolist())
    predicted = (scale * output.numpy()).reshape(3, -1).T * 2  # cells of 2 Mpc/h
    np.save(tmp_path / "delta.npy", sample.tidal[:3].sum(0))
    given = {"initial": {"field": tmp_path / "delta.npy"}, "time": {"forces": 0}}
    emulator = {"model": str(path), "precision": "float32"}
    framed, plain = (
        alone(settings(8, "coca", emulator=emulator, **given)),
        alone(settings(8, **given)),
    )
    if target == "momentum":
        found = (framed.velocities - plain.velocities) / 100
    else:
        found = framed.displacements - plain.displacements
    assert rms(found - predicted) < 0.01 * rms(predicted)


@pytest.mark.parametrize("varied", ["network", "mixture", "tuning"])
def test_gradients_through_a_whole_rollout_match_finite_differences(sample, varied):
    torch.manual_seed(2)
    rollout, network = Rollout(3, 20, 0.3, 0.05), (0.1 * torch.randn(10, 512)).requires_grad_()
    parameters = {
        "network": [network],
        "mixture": [rollout.mixture],
        "tuning": list(rollout.tuning(4).parameters()),
    }[varied]

    def loss():
        return sum((x.double() ** 2 + p**2).sum() for x, p in rollout(sample, network, 4))

    gradients = torch.autograd.grad(loss(), parameters)
    slope = sum(gradient.square().sum() for gradient in gradients).sqrt().item()
    ends = []
    with torch.no_grad():
        for step in (0.01, -0.02):
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter += step * gradient / slope
            ends.append(loss().item())
    assert (ends[0] - ends[1]) / 0.02 == pytest.approx(slope, rel=0.02)
