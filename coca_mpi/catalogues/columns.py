"""Tables whose columns are NumPy arrays, and the columns that haloes and galaxies share."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Self

import numpy as np

from coca_mpi.cosmology.background import HUBBLE_DISTANCE, Background
from coca_mpi.cosmology.units import HUBBLE
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.parallel.routing import route
from coca_mpi.sky.footprint import angles_of

Columns = dict[str, np.ndarray]
OptionalColumn = np.ndarray | None
SPEED_OF_LIGHT = HUBBLE * HUBBLE_DISTANCE  # km/s


def indices_within(lengths: np.ndarray) -> np.ndarray:
    """Count from 0 to length - 1 for each of the `lengths` in turn."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)


@dataclass(frozen=True)
class ColumnTable:
    """A dataclass whose fields are arrays with a row for each object, or None if not asked for.

    A field named `members` has a row for each particle instead: lengths[0] rows for the first
    object, then those of the next.
    """

    def columns(self) -> Columns:
        """Return the columns that are not None, by name, as files take them."""
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: values for name, values in arrays.items() if values is not None}

    @classmethod
    def stacked(cls, tables: Sequence[Self]) -> Self:
        """Concatenate one or more tables that have the same columns."""
        parts = [table.columns() for table in tables]
        return cls(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def taken(self, rows: np.ndarray | slice) -> Self:
        """Return the objects that `rows` selects: indices, a boolean mask, or a slice."""
        columns = self.columns()
        members = columns.pop("members", None)
        chosen = {name: values[rows] for name, values in columns.items()}
        if members is not None:
            starts = (np.cumsum(columns["lengths"]) - columns["lengths"])[rows]
            lengths = chosen["lengths"]
            chosen["members"] = members[np.repeat(starts, lengths) + indices_within(lengths)]
        return replace(self, **chosen)

    def routed(self, comm: Communicator, owners: np.ndarray) -> Self:
        """Send object i to the rank owners[i], and return those that arrive here. Collective."""
        columns = self.columns()
        members = columns.pop("members", None)
        arrived = dict(zip(columns, route(comm, owners, *columns.values()), strict=True))
        if members is not None:
            (arrived["members"],) = route(comm, np.repeat(owners, columns["lengths"]), members)
        return replace(self, **arrived)


@dataclass(frozen=True)
class Catalogue(ColumnTable):
    """Haloes or galaxies, in a periodic box or on a light-cone."""

    positions: np.ndarray  # (n, 3), comoving Mpc/h; in a box, in [0, size)
    velocities: np.ndarray  # (n, 3), peculiar km/s
    _: KW_ONLY
    # Only a cone's catalogues have these, each (n,).
    ra: OptionalColumn = None  # degrees
    dec: OptionalColumn = None  # degrees
    z_cosmo: OptionalColumn = None  # from the distance alone
    z_obs: OptionalColumn = None  # with the Doppler shift

    def __post_init__(self) -> None:
        # Users' programs read vars() as the columns that exist. The others stay None on the class.
        for name in [name for name, values in vars(self).items() if values is None]:
            del vars(self)[name]

    def __len__(self) -> int:
        return len(self.positions)

    def on_the_sky(self, background: Background, observer: tuple[float, ...]) -> Self:
        """Add the angles and redshifts that an observer measures, at rest at a point in Mpc/h."""
        offsets = self.positions - observer
        distances = np.linalg.norm(offsets, axis=1)
        ra, dec = angles_of(offsets)
        recession = np.einsum("na,na->n", offsets, self.velocities) / np.maximum(distances, 1e-30)
        stretch = 1 / background.scale_factor_at_distance(distances)
        observed_stretch = stretch * (1 + recession / SPEED_OF_LIGHT)
        return replace(self, ra=ra, dec=dec, z_cosmo=stretch - 1, z_obs=observed_stretch - 1)
