"""The paper's training, validation and test simulations, one HDF5 file each."""

import json
import logging
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from coca_mpi.config.reader import as_tables
from coca_mpi.errors import InputError
from coca_mpi.io.files import atomic, open_hdf5
from coca_mpi.io.formats import read_stamp, stamp_hdf5
from coca_mpi.io.ownership import owning
from coca_mpi.output.record import first_difference
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import TEST_SEEDS, Recipe
from coca_mpi.research.training.samples import Sample, TrainingBox, run_reference
from coca_mpi.research.training.universes import Universes

log = logging.getLogger(__name__)
_SHAPING = ("particles", "reference_steps", "cell", "omega_m", "sigma_8", "seed")


class Entry(NamedTuple):
    path: Path
    box: TrainingBox


class StoredSet:
    """Each file holds `psi`, `tidal`, and `x` and `p` at every step's end, in lattice cells."""

    def __init__(self, universes: Universes) -> None:
        recipe = self.recipe = universes.recipe
        self.folder = Path(recipe.training.data or Path(recipe.output.directory) / "simulations")
        self.times = tuple(
            np.linspace(recipe.initial.a_start, 1, recipe.time.steps + 1)[1:].tolist()
        )
        boxes = (universes.training, universes.validation, lambda i: universes.box(TEST_SEEDS + i))
        names = ("training", "validation", "test")
        self.training, self.validation, self.test = (
            [
                Entry(
                    self.folder / f"{name}_{index:04d}.hdf5",
                    replace(box(index), bulk_flow=False, peak=0.0),
                )
                for index in range(count)
            ]
            for name, box, count in zip(names, boxes, recipe.training.simulations, strict=True)
        )
        tables = as_tables(recipe)
        self._settings = {name: tables[name] for name in ("box", "cosmology", "initial", "gravity")}
        self._settings["time"] = {"steps": recipe.time.steps}
        self._settings["training"] = {key: tables["training"][key] for key in _SHAPING}

    def make(self, comm: Communicator) -> None:
        """Run the simulations that are not there yet. Collective."""
        entries = [*self.training, *self.validation, *self.test]
        if comm.is_root:
            log.info("keeping %d simulations in %s", len(entries), self.folder)
        missing = comm.on_root(lambda: [e.path.name for e in entries if not e.path.exists()])
        shared = self.folder.resolve() != Path(self.recipe.output.directory).resolve()
        claim = owning(comm, self.folder, missing) if missing and shared else nullcontext()
        with claim, comm.sharing_errors():
            for entry in entries[comm.rank :: comm.size]:
                if not entry.path.exists():
                    self._write(entry)
                elif change := first_difference(
                    read_stamp("training set", entry.path), self._settings, schema=Recipe
                ):
                    raise InputError(f"{entry.path} belongs to another recipe: {change}")

    def _write(self, entry: Entry) -> None:
        sample = run_reference(entry.box, self.recipe.training.reference_steps, self.times)
        with atomic(entry.path) as raw, h5py.File(raw, "w") as file:
            stamp_hdf5("training set", file, self._settings)
            seed = entry.box.config.initial.seed
            size = entry.box.config.box.size
            file.attrs.update(seed=seed, size=size, times=json.dumps(self.times))
            for name in ("psi", "tidal", "x", "p"):
                file[name] = getattr(sample, name)

    def read(self, entry: Entry, snapshot: int) -> Sample:
        with open_hdf5(entry.path) as file:
            x, p = (file[name][snapshot][None] for name in ("x", "p"))
            psi = file["psi"][:]
            tidal = file["tidal"][:]
        return Sample(entry.box, psi, tidal, np.zeros(3), (self.times[snapshot],), x, p)
