"""What stored work says of the run that made it, so that only that run goes on from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config, with_defaults
from coca_mpi.config.syntax import JsonDict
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


def _is_among(section: str, key: str, names: Sequence[str]) -> bool:
    """Tell whether `names` has a key, or its whole section. "tracers" stands for each tracer's."""
    return any(name in names for name in (section.partition(".")[0], section, f"{section}.{key}"))


def sections_without(tables: JsonDict, names: Sequence[str]) -> JsonDict:
    """Return `as_tables` without the sections in `names`, where "tracers" stands for each one."""
    return {section: keys for section, keys in tables.items() if not _is_among(section, "", names)}


@dataclass(frozen=True)
class RunRecord:
    """A resolved config, and the checksums of its input files by config key."""

    config: Config
    checksums: dict[str, int]

    @cached_property
    def card(self) -> JsonDict:
        """The record in the form in which files store it."""
        return {"config": as_tables(self.config), "checksums": self.checksums}

    @property
    def essence(self) -> JsonDict:
        """The values that the particles depend on, by "section.key", with files as checksums."""
        values = {
            f"{section}.{key}": value
            for section, keys in self.card["config"].items()
            for key, value in keys.items()
            if not _is_among(section, key, INCIDENTAL)
        }
        return values | self.checksums

    def check_same(self, card: JsonDict, what: str) -> None:
        """Refuse to go on from another run's `card`. An input file may move, but not change."""
        stored = card["checksums"]
        files = [key for key in self.checksums if key in stored]
        free = [*INCIDENTAL, *files]
        if self.config.time.forces == "auto":  # as in a suite's row, until its run starts
            free.append("time.forces")
        change = first_difference(card["config"], self.card["config"], free)
        for key in files:
            if change is None and stored[key] != self.checksums[key]:
                change = f"the content of {key} has changed"
        if change:
            raise InputError(f"cannot go on from {what}: {change}")


def _tracer_sections(tables: JsonDict) -> set[str]:
    return {section for section in tables if section.startswith("tracers.")}


def _completed(record: JsonDict, schema: type[Config]) -> JsonDict:
    """Return an earlier `as_tables`, with the keys that it lacks at their defaults."""
    config = schema()
    sections = as_tables(config)
    sections.update(dict.fromkeys(_tracer_sections(record), sections["galaxies"]))
    for section, defaults in sections.items():
        stored = record.get(section, {})
        config = config.changed(section, **{key: stored[key] for key in defaults if key in stored})
    return as_tables(with_defaults(config))


def first_difference(
    before: JsonDict,
    now: JsonDict,
    free: Sequence[str] = (),
    schema: type[Config] = Config,
) -> str | None:
    """Describe a key whose value changed between two `as_tables`, or return None.

    `free` names sections and keys that may change. A key that `before` lacks is newer than it, and
    must have its default in `schema`, which keeps the old behaviour.
    """
    for section in sorted(_tracer_sections(before) ^ _tracer_sections(now)):
        if not _is_among(section, "", free):
            return f"[{section}] has been {'added' if section in now else 'removed'}"
    completed = _completed(before, schema)
    for section, keys in now.items():
        old = {**completed.get(section, {}), **before.get(section, {})}
        for key, value in keys.items():
            if _is_among(section, key, free):
                continue
            if key not in old:
                return f"{section}.{key} was not recorded and is now {value!r}"
            if old[key] != value:
                return f"{section}.{key} was {old[key]!r} and is now {value!r}"
    return None
