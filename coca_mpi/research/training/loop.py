"""`train`: the optimisation, its checkpoints, and the model file at the end."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from coca_mpi.config.reader import as_tables
from coca_mpi.emulator.devices import choose_device
from coca_mpi.emulator.model import Model
from coca_mpi.emulator.model_file import save_model
from coca_mpi.errors import InputError, RunError
from coca_mpi.io.figures import save_figure
from coca_mpi.io.ownership import owning
from coca_mpi.io.removal import finish_removing, remove_all, spare_inputs
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.checkpoints import History, load_checkpoint, save_checkpoint
from coca_mpi.research.training.data_parallel import data_parallel
from coca_mpi.research.training.objective import Objective
from coca_mpi.research.training.paper import PaperTraining
from coca_mpi.research.training.recipe import Recipe
from coca_mpi.research.training.through_pairs import ThroughCentredPairs, ThroughPairs
from coca_mpi.research.training.through_solver import ThroughSolver

log = logging.getLogger(__name__)
_MODEL = "model.safetensors"
_STATE = "training_state.safetensors"
_CURVES = "losses.png"


def _inspect(folder: Path, start: str | None, resume: bool, overwrite: bool) -> bool:
    """Whether there is a checkpoint to go on from."""
    finish_removing(folder, {"training.start": start})
    spare_inputs([folder / _MODEL], {"training.start": start})
    if resume and (folder / _STATE).exists():
        return True
    for name in (_MODEL, _STATE):
        if (folder / name).exists() and not overwrite:
            raise InputError(
                f"{folder / name} exists: pass --resume to go on, --overwrite to start again, "
                "or choose another output.directory"
            )
    return False


def _portable(tables: dict[str, Any]) -> dict[str, Any]:
    """Without the folders of this machine, since the model will travel."""
    return {
        section: {
            key: Path(value).name if isinstance(value, str) and "/" in value else value
            for key, value in keys.items()
        }
        for section, keys in tables.items()
    }


def _plot(history: History, path: Path, tables: dict[str, Any]) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(history.iterations, history.training, ".-", label="training")
    axes.plot(history.iterations, history.validation, ".-", label="validation")
    axes.set(xlabel="iteration", ylabel="loss (logarithmic)")
    axes.legend()
    save_figure(figure, path, tables)


def _epoch(
    comm: Communicator, objective: Objective, shared: torch.nn.Module, history: History
) -> None:
    training = objective.recipe.training
    started = time.process_time()
    stop = min(history.done + training.epoch, training.iterations)
    losses = []
    objective.train()
    for iteration in range(history.done, stop):
        objective.set_rates(iteration, history.validation)
        shared(iteration, comm.rank).backward()
        size = torch.nn.utils.clip_grad_norm_(objective.parameters(), objective.largest_gradient)
        if torch.isfinite(size):
            for optimiser in objective.optimisers:
                optimiser.step()
        objective.zero_grad()
        losses.append(objective.last_loss)
    objective.eval()
    with torch.no_grad():
        validation = objective.validation_loss(comm.rank, comm.size)
    totals = comm.sum([np.mean(losses) / comm.size, validation, time.process_time() - started])
    if not np.isfinite(totals).all():
        raise RunError("the loss is no longer finite: lower training.learning_rate")
    history.iterations.append(stop)
    history.training.append(float(totals[0]))
    history.validation.append(float(totals[1]))
    history.cpu_seconds += float(totals[2])


def train(
    comm: Communicator,
    recipe: Recipe,
    calibrate: Callable[[Communicator, Recipe, Model], Model],
    resume: bool = False,
    overwrite: bool = False,
) -> Path:
    """Train a model, `calibrate` it, and return the path of its file. Collective."""
    with owning(comm, Path(recipe.output.directory)):
        return _train(comm, recipe, calibrate, resume, overwrite)


def _train(
    comm: Communicator,
    recipe: Recipe,
    calibrate: Callable[[Communicator, Recipe, Model], Model],
    resume: bool,
    overwrite: bool,
) -> Path:
    folder = Path(recipe.output.directory)
    tables = _portable(as_tables(recipe))
    place = comm.place_on_node()
    threads = recipe.parallel.threads
    torch.set_num_threads(1 if threads == "auto" else threads)
    with comm.sharing_errors():
        device = choose_device(recipe.emulator.device, recipe.emulator.precision, *place)
    device.make_current()
    resuming = comm.on_root(lambda: _inspect(folder, recipe.training.start, resume, overwrite))
    with comm.sharing_errors():
        pairs = ThroughCentredPairs if recipe.training.centred else ThroughPairs
        frame = pairs if recipe.gravity.short_range else ThroughSolver
        way = PaperTraining if recipe.network.architecture == "paper" else frame
        objective = way(recipe, device)
        history = load_checkpoint(folder / _STATE, objective, tables) if resuming else History()
    if not resuming:  # or else --resume, after an early stop, would take up the old training
        old = [folder / name for name in (_MODEL, _STATE, _CURVES)]
        comm.on_root(lambda: remove_all(folder, [path for path in old if path.exists()]))
    objective.prepare(comm)

    def save() -> None:
        save_checkpoint(folder / _STATE, objective, history, tables)
        _plot(history, folder / _CURVES, tables)
        log.info(
            "iteration %d/%d  training %.3f  validation %.3f  %.0f CPU-seconds",
            history.done,
            recipe.training.iterations,
            history.training[-1],
            history.validation[-1],
            history.cpu_seconds,
        )

    with data_parallel(comm, objective) as shared:
        while history.done < recipe.training.iterations:
            _epoch(comm, objective, shared, history)
            comm.on_root(save)

    objective.finish(comm)
    model = calibrate(comm, recipe, comm.bcast(objective.model()))
    record = {**model.training, "recipe": tables, "ranks": comm.size, **asdict(history)}
    model = replace(model, training=record)
    comm.on_root(lambda: save_model(model, folder / _MODEL))
    if comm.is_root:
        log.info("wrote %s; use it as emulator.model", folder / _MODEL)
    return folder / _MODEL
