"""The runs of a suite: one for each row of a table of parameters, and for each of some seeds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from coca_mpi.config import limits
from coca_mpi.config.reader import ConfigLayer, Source, as_tables, filled, layers_of
from coca_mpi.config.schema import Config, Initial, check_seed, checked
from coca_mpi.config.tracers import section_of
from coca_mpi.errors import InputError
from coca_mpi.output.folder import is_product_key
from coca_mpi.suites.table import ParameterTable, read_parameters
from coca_mpi.suites.table_cells import listing

_MASSES = ("log_m_min", "log_m0", "log_m1")


@dataclass(frozen=True)
class Suite:
    """The configs of many runs, numbered by row and then by seed. No table counts as one row."""

    layers: list[ConfigLayer]
    table: ParameterTable | None
    seeds: Sequence[int]

    @property
    def runs_per_row(self) -> int:
        return max(1, len(self.seeds))

    def __len__(self) -> int:
        return (len(self.table.rows) if self.table else 1) * self.runs_per_row

    @property
    def keys(self) -> list[str]:
        """The config keys of the table's columns."""
        return self.table.keys if self.table else []

    def row_of(self, run: int) -> int:
        return run // self.runs_per_row

    @contextmanager
    def naming(self, row: int) -> Iterator[None]:
        """Add the row's place in the table to any refusal from the block."""
        try:
            yield
        except InputError as error:
            if self.table is None:
                raise
            raise InputError(f"{self.table.place(row)}: {error}") from None

    def row_config(self, row: int) -> Config:
        """Return a row's checked config. Its output.directory is the whole suite's."""
        if self.table is None:
            return checked(filled(Config, self.layers))
        tables: dict[str, dict[str, str | None]] = {}
        if {"cosmology.sigma_8", "cosmology.a_s"} & set(self.table.keys):
            tables["cosmology"] = {"sigma_8": None, "a_s": None}  # either replaces both
        for name, text in zip(self.table.keys, self.table.rows[row], strict=True):
            section, _, key = name.rpartition(".")
            tables.setdefault(section, {})[key] = text
        with self.naming(row):
            row_layer = ConfigLayer(tables, self.table.path.absolute().parent)
            config = filled(Config, [*self.layers, row_layer])
            boltzmann = "cosmology.m_nu" in self.table.keys or self.table.unused_a_s
            if boltzmann and config.initial.power_spectrum == "auto":
                config = config.changed("initial", power_spectrum="camb")  # for massless rows too
            return checked(config)

    def _parts(self, run: int) -> dict[str, int]:
        """Return the row, from 1, and the seed that name a run, where the suite has them."""
        row, index = divmod(run, self.runs_per_row)
        parts = {}
        if self.table:
            parts["row"] = row + 1
        if self.seeds:
            parts["seed"] = self.seeds[index]
        return parts

    @property
    def varies_phases(self) -> bool:
        has_column = "initial.seed" in self.keys
        return bool(self.seeds or has_column or self.row_config(0).initial.seed_step)

    def label(self, run: int) -> str:
        return ", ".join(f"{word} {number}" for word, number in self._parts(run).items())

    def folder_name(self, run: int) -> str:
        return "_".join(f"{word}_{number:04d}" for word, number in self._parts(run).items())

    def check_seeds(self, row: int, initial: Initial) -> None:
        """Refuse a row whose highest seed its generator cannot take."""
        highest = max(self.seeds, default=initial.seed) + initial.seed_step * row
        check_seed(initial.generator, highest)

    def _seed(self, run: int, row_config: Config) -> int:
        initial = row_config.initial
        return self._parts(run).get("seed", initial.seed) + initial.seed_step * self.row_of(run)

    def run_config(self, run: int, row_config: Config | None = None) -> Config:
        """Return a run's config: its row's, with its own seed and folder."""
        config = row_config or self.row_config(self.row_of(run))
        directory = str(Path(config.output.directory, self.folder_name(run)))
        seed = self._seed(run, config)
        return config.changed("initial", seed=seed).changed("output", directory=directory)

    def simulations(self) -> list[list[int]]:
        """Return the runs that share each simulation, in the order of the first of each."""
        if not any(map(is_product_key, self.keys)):
            return [[run] for run in range(len(self))]
        by_simulation: dict[tuple[str, int], list[int]] = {}
        for row in range(self.row_of(len(self))):
            config = self.row_config(row)
            keys = _simulation_keys(config)
            for run in range(row * self.runs_per_row, (row + 1) * self.runs_per_row):
                by_simulation.setdefault((keys, self._seed(run, config)), []).append(run)
        return list(by_simulation.values())


def _simulation_keys(config: Config) -> str:
    """Return as text all that a run's particles, shells and haloes depend on.

    The galaxies' masses count through haloes.overdensities, and a survey through its footprint.
    """
    values = {
        f"{section}.{key}": value
        for section, keys in as_tables(config).items()
        for key, value in keys.items()
        if not is_product_key(f"{section}.{key}")
    }
    return repr((values, config.counts_box_haloes))


def _respelt(key: str, config: Config) -> str:
    """Return a key with its tracer's name, if it has one, as the config spells that."""
    group, *inner, name = key.split(".")
    return f"{group}.{config.tracer_named(inner[0])}.{name}" if inner else key


def _warn_of_undone_shifts(suite: Suite, table: ParameterTable, tracer: str) -> None:
    """Warn of the rows whose three masses differ by one shift, which number_density undoes."""
    section = section_of(tracer)
    if not all(f"{section}.{key}" in table.keys for key in _MASSES):
        return
    by_gaps: dict[tuple[float, float], dict[int, float]] = {}
    for row in range(len(table.rows)):
        model = suite.row_config(row).all_tracers[tracer]
        if model.number_density is not None:
            gap_0 = round(model.log_m0 - model.log_m_min, 6)
            gap_1 = round(model.log_m1 - model.log_m_min, 6)
            by_gaps.setdefault((gap_0, gap_1), {})[row + 1] = model.log_m_min
    alike = [row for rows in by_gaps.values() if len(set(rows.values())) > 1 for row in rows]
    if alike:
        table.warnings.append(
            f"in {listing('row', sorted(alike))}, log_m_min, log_m0 and log_m1 differ only by a "
            f"shift that {section}.number_density undoes: theta differs, but the shift has no "
            "effect. Hold one of the masses fixed. suite.hdf5 has the masses as they were run"
        )


def load_suite(
    source: Source,
    overrides: Sequence[str],
    parameters: Path | None,
    columns: Sequence[str] | None,
    seeds: Sequence[int] | None,
    keep: bool = False,
) -> Suite:
    """Read a config, and any table of `parameters`, whose values replace those of the config.

    `columns` replaces the table's titles, and `keep` turns its other columns into labels.
    """
    # For a small run, the pictures take longer than the simulation.
    defaults = {"output": {"pictures": False}} if parameters else None
    layers = layers_of(Config, source, overrides, defaults)
    base = filled(Config, layers).cosmology  # so that a fault of the config is not blamed on a row
    table = read_parameters(parameters, columns, keep, base) if parameters else None
    suite = Suite(layers, table, seeds or ())
    if table is None:
        return suite
    if seeds and "initial.seed" in table.keys:
        raise InputError(f"{table.path} has a column of seeds, so --seeds cannot apply")
    if len(suite) > limits.SUITE_RUNS:
        raise InputError(f"this suite has more than the limit of {limits.SUITE_RUNS} runs")
    first = suite.row_config(0)
    table.keys = [_respelt(key, first) for key in table.keys]
    for tracer in first.all_tracers:
        _warn_of_undone_shifts(suite, table, tracer)
    return suite
