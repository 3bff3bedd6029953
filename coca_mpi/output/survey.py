"""The files, picture and warnings of a tracer's survey."""

from pathlib import Path

import numpy as np

from coca_mpi.catalogues.survey import GALAXY, RANDOM, Selection
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config
from coca_mpi.config.tracers import section_of
from coca_mpi.io.files import optional_picture
from coca_mpi.io.fits import write_shared_table
from coca_mpi.io.groups import survey_name
from coca_mpi.parallel.routing import on_the_root

_SHORTFALL = 0.01  # of the galaxies that n(z) asks for, that goes without a warning
_MOST_DRAWN = 1 << 19  # galaxies, that the root takes for the picture


def square_degrees(selection: Selection) -> float:
    """Return the survey's area, weighted by its completeness."""
    return selection.footprint.effective_area * (180 / np.pi) ** 2


def write_survey(config: Config, selection: Selection, random_count: int) -> None:
    """Write a survey, so many randoms, and its picture to the run's folder. Collective."""
    comm = selection.comm
    tracer = selection.tracer
    folder = Path(config.output.directory)
    tables = as_tables(config)
    cards: dict[str, object] = {"AREA": square_degrees(selection), "TUNIT1": "deg", "TUNIT2": "deg"}
    for name, value in tracer.stored_keys.items():
        cards[f"HIERARCH {name.upper()}"] = value
    path = folder / survey_name("survey", tracer.name)
    write_shared_table(
        comm, "survey", path, GALAXY, selection.count, [selection.rows], cards, tables
    )
    randoms = selection.randoms(random_count)
    path_of_randoms = folder / survey_name("randoms", tracer.name)
    write_shared_table(
        comm, "survey", path_of_randoms, RANDOM, random_count, randoms, cards, tables
    )
    if config.output.pictures:
        _draw(config, selection, path.with_suffix(".png"))


def survey_warnings(selection: Selection, n_of_z_key: str) -> list[str]:
    """Warn of a survey that is empty, or has fewer galaxies than the n(z) under that key."""
    if not selection.candidates:
        return []  # the cone has had its own warning
    warnings = _shortfall(selection, n_of_z_key)
    if not selection.count:
        warnings.append(
            f"the survey has no {selection.tracer.label}, of the cone's {selection.candidates}. "
            f"Widen survey.footprint, or raise {n_of_z_key}"
        )
    return warnings


def _shortfall(selection: Selection, n_of_z_key: str) -> list[str]:
    z = selection.redshifts
    volumes = selection.distances**2
    wanted = selection.wanted(z)
    reached = selection.density(z)
    if (wanted - reached) @ volumes <= _SHORTFALL * (wanted @ volumes):
        return []
    short = z[reached < wanted]
    worst = (reached[wanted > 0] / wanted[wanted > 0]).min()
    tracer = selection.tracer
    section = section_of(tracer.name)
    if np.any(wanted > selection.mean_density(z)):
        remedy = f"Lower {section}.log_m_min, or raise {section}.number_density"
    elif tracer.options.redshift_error:
        remedy = f"Velocities and {section}.redshift_error carry galaxies out of the cone: widen it"
    else:
        remedy = "Velocities carry galaxies out of the cone's ends: widen it by 0.01 in redshift"
    return [
        f"between z = {short[0]:.3g} and {short[-1]:.3g} the run has fewer {tracer.label} than "
        f"{n_of_z_key} asks, and at worst {worst:.0%} of them. NZ and the randoms follow what it "
        f"has. {remedy}"
    ]


def _draw(config: Config, selection: Selection, path: Path) -> None:
    """Draw the survey's n(z), and a fair sample of its galaxies. Collective."""
    comm = selection.comm
    rows = selection.rows
    z = selection.redshifts
    distances = selection.distances
    edges = z[::100]
    volumes = selection.footprint.effective_area / 3 * np.diff(distances[::100] ** 3)
    counts = comm.sum(np.histogram(rows["Z"], edges)[0])
    curves = {
        "The survey": ((edges[:-1] + edges[1:]) / 2, counts / volumes),
        "All the run's galaxies": (z, selection.available),
        "Asked for": (z, selection.wanted(z)),
    }
    draws = rows["RA"] * 1e6 % 1
    sample = on_the_root(comm, rows[draws * selection.count < _MOST_DRAWN]).view(np.recarray)

    def draw() -> None:
        with optional_picture(path):
            from coca_mpi.io.figures import save_figure, survey_figure

            title = f"{selection.count:,} {selection.tracer.label}"
            figure = survey_figure(sample, np.interp(sample["Z"], z, distances), curves, title)
            save_figure(figure, path, as_tables(config))

    comm.on_root(draw)
