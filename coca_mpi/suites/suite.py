"""The runs of a suite: one for each row of a table of parameters, and for each of some seeds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from coca_mpi.config import limits
from coca_mpi.config.reader import Given, Source, filled, layers_of
from coca_mpi.config.schema import Config, Initial, check_seed, checked
from coca_mpi.errors import InputError
from coca_mpi.suites.galaxy_models import shift_warnings
from coca_mpi.suites.table import ParameterTable, read_parameters


@dataclass(frozen=True)
class Suite:
    """Runs are numbered by row, and then by seed. With no table, there is one row."""

    layers: list[Given]
    table: ParameterTable | None
    seeds: Sequence[int]

    @property
    def runs_per_row(self) -> int:
        return max(1, len(self.seeds))

    def __len__(self) -> int:
        return (len(self.table.rows) if self.table else 1) * self.runs_per_row

    def row_of(self, run: int) -> int:
        return run // self.runs_per_row

    @contextmanager
    def naming(self, row: int) -> Iterator[None]:
        """Add the row to a refusal."""
        try:
            yield
        except InputError as error:
            if self.table is None:
                raise
            raise InputError(f"{self.table.place(row)}: {error}") from None

    def row_config(self, row: int) -> Config:
        """Its output.directory is the whole suite's."""
        if self.table is None:
            return checked(filled(Config, self.layers))
        tables: dict[str, dict[str, str | None]] = {}
        if {"cosmology.sigma_8", "cosmology.a_s"} & set(self.table.keys):
            tables["cosmology"] = {"sigma_8": None, "a_s": None}  # either replaces both
        for name, text in zip(self.table.keys, self.table.rows[row], strict=True):
            section, _, key = name.partition(".")
            tables.setdefault(section, {})[key] = text
        with self.naming(row):
            config = filled(
                Config, [*self.layers, Given(tables, self.table.path.absolute().parent)]
            )
            boltzmann = "cosmology.m_nu" in self.table.keys or self.table.unused_a_s
            if boltzmann and config.initial.power_spectrum == "auto":
                config = config.changed("initial", power_spectrum="camb")  # for massless rows too
            return checked(config)

    def _parts(self, run: int) -> dict[str, int]:
        row, place = divmod(run, self.runs_per_row)
        parts = {"row": row + 1} if self.table else {}
        return parts | ({"seed": self.seeds[place]} if self.seeds else {})

    @property
    def varies_phases(self) -> bool:
        has_column = self.table is not None and "initial.seed" in self.table.keys
        return bool(self.seeds or has_column or self.row_config(0).initial.seed_step)

    def label(self, run: int) -> str:
        return ", ".join(f"{word} {number}" for word, number in self._parts(run).items())

    def folder_name(self, run: int) -> str:
        return "_".join(f"{word}_{number:04d}" for word, number in self._parts(run).items())

    def check_seeds(self, row: int, initial: Initial) -> None:
        """Refuse a row whose highest seed its generator cannot take."""
        highest = max(self.seeds, default=initial.seed) + initial.seed_step * row
        check_seed(initial.generator, highest)

    def run_config(self, run: int, row_config: Config) -> Config:
        directory = str(Path(row_config.output.directory, self.folder_name(run)))
        seed = self._parts(run).get("seed", row_config.initial.seed)
        seed += row_config.initial.seed_step * self.row_of(run)
        return row_config.changed("initial", seed=seed).changed("output", directory=directory)


def load_suite(
    source: Source,
    overrides: Sequence[str],
    parameters: Path | None,
    columns: Sequence[str] | None,
    seeds: Sequence[int] | None,
    keep: bool = False,
) -> Suite:
    """A table's values replace those of the config and of its `overrides`.

    `keep` turns its other columns into labels.
    """
    # For a small run, the pictures take longer than the simulation.
    defaults = {"output": {"pictures": False}} if parameters else None
    layers = layers_of(Config, source, overrides, defaults)
    base = filled(Config, layers).cosmology  # so that a fault of the config is not blamed on a row
    table = read_parameters(parameters, columns, keep, base) if parameters else None
    suite = Suite(layers, table, seeds or ())
    if table and seeds and "initial.seed" in table.keys:
        raise InputError(f"{table.path} has a column of seeds, so --seeds cannot apply")
    if table and len(suite) > limits.SUITE_RUNS:
        raise InputError(f"this suite has more than the limit of {limits.SUITE_RUNS} runs")
    if table:
        table.warnings += shift_warnings(table, suite.row_config)
    return suite
