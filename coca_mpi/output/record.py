"""What stored work says of the run that made it, so that only that run goes on from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config, with_defaults
from coca_mpi.errors import InputError

# What may differ when a stored run is taken up again, since the particles do not depend on it.
INCIDENTAL = (
    "parallel",
    "checkpoint",
    "emulator.tile",
    "emulator.device",
    "emulator.precision",
    "tiling.memory_gb",
    "tiling.scratch",
    "output.directory",
    "output.files",
    "output.pictures",
)


@dataclass(frozen=True)
class RunRecord:
    """A resolved config, and the checksums of its input files by config key."""

    config: Config
    checksums: dict[str, int]

    @cached_property
    def card(self) -> dict[str, Any]:
        """As it is stored."""
        return {"config": as_tables(self.config), "checksums": self.checksums}

    @property
    def essence(self) -> dict[str, Any]:
        """Only what the particles depend on, by key."""
        tables = self.card["config"].items()
        keys = {
            f"{s}.{k}": v for s, table in tables if s not in INCIDENTAL for k, v in table.items()
        }
        return {key: value for key, value in keys.items() if key not in INCIDENTAL} | self.checksums

    def check_same(self, card: dict[str, Any], what: str) -> None:
        """Refuse to go on from another run's `card`. An input file may move, but not change."""
        stored = card["checksums"]
        files = [key for key in self.checksums if key in stored]
        unknown = ["time.forces"] * (self.config.time.forces == "auto")  # until a row's run starts
        free = (*INCIDENTAL, *files, *unknown)
        change = first_difference(card["config"], self.card["config"], free)
        for key in files:
            if change is None and stored[key] != self.checksums[key]:
                change = f"the content of {key} has changed"
        if change:
            raise InputError(f"cannot go on from {what}: {change}")


def _completed(record: Mapping[str, Any], schema: type[Config]) -> dict[str, dict[str, Any]]:
    """An earlier `as_tables`, with the keys that it lacks at their defaults."""
    config = schema()
    for section, defaults in as_tables(config).items():
        stored = record.get(section, {})
        config = config.changed(section, **{key: stored[key] for key in defaults if key in stored})
    return as_tables(with_defaults(config))


def first_difference(
    before: Mapping[str, Any],
    now: Mapping[str, Any],
    free: Sequence[str] = (),
    schema: type[Config] = Config,
) -> str | None:
    """Describe a key whose value changed between two `as_tables`, or return None.

    `free` names sections and keys that may change. A key that `before` lacks is newer than it, and
    must have its default in `schema`, which keeps the old behaviour.
    """
    completed = _completed(before, schema)
    for section, keys in now.items():
        old = {**completed.get(section, {}), **before.get(section, {})}
        for key, value in keys.items():
            if section in free or f"{section}.{key}" in free:
                continue
            if key not in old:
                return f"{section}.{key} was not recorded and is now {value!r}"
            if old[key] != value:
                return f"{section}.{key} was {old[key]!r} and is now {value!r}"
    return None
