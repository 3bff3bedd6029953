"""The whole state of a global run between two force solves, readable on any rank count."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coca_mpi.config.syntax import JsonDict
from coca_mpi.dynamics.frames import FrameFields
from coca_mpi.dynamics.particles import Particles
from coca_mpi.dynamics.stages import Stage
from coca_mpi.dynamics.state import State, total_moments
from coca_mpi.errors import InputError, RunError, Stopped
from coca_mpi.io.archives import Archive, Damaged, save_archive
from coca_mpi.io.files import partial_name, writing
from coca_mpi.io.removal import remove, set_aside
from coca_mpi.output.clock import Clock
from coca_mpi.output.folder import (
    CHECKPOINT_MANIFEST,
    CHECKPOINTS,
    SPOOL,
    drop_old_checkpoints,
    matching,
)
from coca_mpi.output.observer import BlockOutput, Observer, Part
from coca_mpi.output.record import RunRecord
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.regions import Layout, Region, blocks

log = logging.getLogger(__name__)


@dataclass
class Checkpointer(Observer):
    """Saves every checkpoint.every steps, and saves and stops when the deadline says so."""

    comm: Communicator
    record: RunRecord
    stages: Sequence[Stage]
    step_times: np.ndarray
    deadline: Deadline
    clock: Clock
    block_output: BlockOutput

    def before_force(self, state: State) -> None:
        reason = self.comm.first(self.deadline.reason())
        every = self.record.config.checkpoint.every
        times = [
            stage.force_time or 0.0 for stage in self.stages[state.index - 1 : state.index + 1]
        ]
        # The steps that have ended by the last force, and by the next.
        before, now = np.searchsorted(self.step_times[1:], np.add(times, 1e-12))
        if reason or (every and now // every > before // every):
            with self.clock.timing("output"):
                path = save_checkpoint(self.comm, self.record, state, self.block_output)
            if reason:
                raise Stopped(f"stopped {reason} at {path}; go on with --resume")
            if self.comm.is_root:
                log.info("wrote %s", path.name)


def save_checkpoint(
    comm: Communicator, record: RunRecord, state: State, block_output: BlockOutput
) -> Path:
    """Write a checkpoint, and return its folder. Collective.

    The folder gets its name only once every rank is done. The checkpoint before it is kept.
    """
    folder = Path(record.config.output.directory)
    final = folder / f"checkpoint_{state.index:05d}"
    partial = partial_name(final)
    arrays = {"x": state.particles.x, "p": state.particles.p, "lpt": state.frame.lpt}
    if len(state.frame.network):
        arrays["network"] = state.frame.network
    for name, particles in block_output.held.items():
        arrays |= {f"{name}_x": particles.x, f"{name}_p": particles.p}
    rows = {name: values for store in block_output.stores for name, values in store().items()}
    card = {
        **record.card,
        "rows": {name: (values.shape[1:], values.dtype.name) for name, values in rows.items()},
        "index": state.index,
        "blocks": blocks(record.config.box.particles, comm.size).bounds.tolist(),
        "arrays": {name: (len(values), values.dtype.name) for name, values in arrays.items()},
        "moments": {i: m.tolist() for i, m in total_moments(comm, state.moments).items()},
        "parts": [part for parts in comm.allgather(block_output.parts) for part in parts],
    }

    def begin() -> None:
        with writing(final):
            partial.mkdir(exist_ok=True)

    def publish() -> None:
        save_archive("checkpoint", partial / CHECKPOINT_MANIFEST, card, {})
        with writing(final):
            os.rename(partial, final)
        drop_old_checkpoints(folder)

    try:
        comm.on_root(begin)
        with comm.sharing_errors():
            path = partial / f"rank_{comm.rank:05d}.npz"
            save_archive("checkpoint", path, {"index": state.index}, arrays | rows)
        comm.on_root(publish)
    except RunError as error:
        comm.on_root(lambda: remove(partial))
        raise RunError(
            f"{error}. Earlier checkpoints are whole: make room, then use --resume"
        ) from None
    return final


def _read_block(path: Path, card: JsonDict, block: Region) -> dict[str, np.ndarray]:
    """Gather a block's arrays, each (rows, particles), from the stored blocks that overlap it."""
    arrays = {
        name: np.empty((rows, *block.shape), kind) for name, (rows, kind) in card["arrays"].items()
    }
    layout = Layout(card["blocks"])
    for rank in layout.overlapping(block, card["config"]["box"]["particles"]):
        stored = layout[rank]
        archive = Archive("checkpoint", path / f"rank_{rank:05d}.npz")
        shared = stored.overlap(block)
        if archive.card["index"] != card["index"]:
            raise Damaged(f"{archive.path} belongs to another checkpoint")
        for name, target in arrays.items():
            source = archive[name].reshape(-1, *stored.shape)
            target[:, *shared.within(block)] = source[:, *shared.within(stored)]
    return {name: values.reshape(len(values), -1) for name, values in arrays.items()}


def _read_rows(path: Path, card: JsonDict, comm: Communicator) -> dict[str, np.ndarray]:
    """Read this rank's share of the `BlockOutput.stores`, taking the stored ranks in turn."""
    if not card.get("rows"):
        return {}
    ranks = range(comm.rank, len(card["blocks"]), comm.size)
    archives = [Archive("checkpoint", path / f"rank_{rank:05d}.npz") for rank in ranks]
    return {
        name: np.concatenate([np.empty((0, *shape), kind), *(each[name] for each in archives)])
        for name, (shape, kind) in card["rows"].items()
    }


def _load(comm: Communicator, record: RunRecord, path: Path, block_output: BlockOutput) -> State:
    """Load one checkpoint. If it is `Damaged`, `block_output` is left as it was. Collective."""
    card = comm.on_root(lambda: Archive("checkpoint", path / CHECKPOINT_MANIFEST).card)
    record.check_same(card, str(path))
    parts = [Part(*part) for part in card["parts"]]
    block = blocks(record.config.box.particles, comm.size)[comm.rank]
    with comm.sharing_errors():
        arrays = _read_block(path, card, block)
        rows = _read_rows(path, card, comm)
        for part in parts[comm.rank :: comm.size]:
            Archive("light-cone part", path.parent / SPOOL / part.name).verify()
    moments = {}
    if comm.is_root:
        moments = {int(index): np.array(values) for index, values in card["moments"].items()}
        block_output.parts = parts
    block_output.rows = rows
    names = [name.removesuffix("_x") for name in arrays if name.endswith("_x")]
    block_output.held = {
        name: Particles.of(block, arrays[f"{name}_x"], arrays[f"{name}_p"]) for name in names
    }
    frame = FrameFields.of(block, arrays["lpt"], arrays.get("network"))
    return State(card["index"], Particles.of(block, arrays["x"], arrays["p"]), frame, moments)


def load_checkpoint(
    comm: Communicator, record: RunRecord, block_output: BlockOutput
) -> State | None:
    """Load the newest checkpoint that is whole, or return None if none was written. Collective.

    This rank's share goes into the state and `block_output`. Only the root gets the moments and the
    parts.
    """
    folder = Path(record.config.output.directory)
    damaged: dict[Path, Damaged] = {}
    for path in reversed(comm.on_root(lambda: matching(folder, CHECKPOINTS))):
        try:
            state = _load(comm, record, path, block_output)
        except Damaged as error:
            damaged[path] = error
            continue
        with comm.sharing_errors():
            if comm.is_root:
                for broken, reason in damaged.items():
                    kept = set_aside(broken).name
                    log.warning("%s; kept as %s, falling back to %s", reason, kept, path.name)
                log.info("resuming from %s", path.name)
        return state
    if damaged:
        reason = next(iter(damaged.values()))
        raise InputError(f"no checkpoint is whole: {reason}. Start again with --overwrite")
    return None
