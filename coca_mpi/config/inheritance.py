"""The keys that galaxies take from a finished run when its haloes are filled again."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from coca_mpi.config.reader import ConfigLayer, filled
from coca_mpi.config.schema import Config
from coca_mpi.config.syntax import JsonDict
from coca_mpi.config.tracers import OCCUPATION_KEYS, GalaxyOptions, section_of


def inherited_tables(
    run: Mapping[str, GalaxyOptions], layers: Sequence[ConfigLayer]
) -> dict[str, JsonDict]:
    """Return the sections of a run's tracers, to be read under the user's `layers`.

    A tracer that the user gives another model takes none of the run's occupation. Named tracers
    take the place of the run's [galaxies].
    """
    # AbacusHOD's kappa cannot be read without log_m_min.
    masses = {section_of(name): {"log_m_min": each.log_m_min} for name, each in run.items()}
    given = filled(Config, [ConfigLayer(masses, Path.cwd()), *layers])
    if "" in run and given.tracers:
        return {}
    tables = {}
    for name, options in run.items():
        keys = dict(vars(options))
        if given.value(f"{section_of(name)}.model") not in (None, options.model):
            keys = {key: value for key, value in keys.items() if key not in OCCUPATION_KEYS}
        if keys["n_of_z"]:
            keys["n_of_z"] = Path(keys["n_of_z"])  # so that a $ is not expanded a second time
        tables[section_of(name)] = keys
    return tables
