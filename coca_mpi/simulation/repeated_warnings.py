"""Give each warning once to a program that runs the same config many times."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.output.record import sections_without

_NUMBER = re.compile(r"(?<![\w.])-?\d+(\.\d+)?(e[-+]?\d+)?")
# What a loop or a sampler changes from call to call, besides the cosmology and the galaxy model.
_VARIED = (("initial", "seed"), ("initial", "f_nl"), ("output", "directory"))


def _fixed_settings(config: Config) -> str:
    """Return the config as text, without what a loop or a sampler varies."""
    tables = sections_without(as_tables(config), ("cosmology", "galaxies", "tracers"))
    for section, key in _VARIED:
        tables[section].pop(key, None)
    return repr(tables)


@lru_cache(maxsize=256)
def given_warnings(settings: str) -> set[str]:
    """Return the warnings that runs with these settings have given, without their numbers.

    The cache is the store: callers add to the set that it keeps.
    """
    return set()


@contextmanager
def without_repeats(log: logging.Logger, config: Config) -> Iterator[None]:
    """Drop the warnings to `log` that an earlier run of this config gave.

    Warnings that differ only in their numbers count as one, since they may quote a parameter
    that a sampler varies.
    """
    given = given_warnings(_fixed_settings(config))
    earlier = frozenset(given)

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno != logging.WARNING:
            return True
        wording = _NUMBER.sub("", record.getMessage())
        given.add(wording)
        return wording not in earlier

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
