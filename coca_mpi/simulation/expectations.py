"""What is known of a run's resolution and errors before it starts."""

from typing import Any

from coca_mpi.analysis.accuracy import N_BODY_REFERENCE, Errors, highest_n_body_k
from coca_mpi.analysis.mesh_reach import mesh_reach
from coca_mpi.assembly.setup import Setup
from coca_mpi.emulator.catalogue import departures
from coca_mpi.io.snapshot_headers import MASS_UNIT
from coca_mpi.modes.choice import mode_of
from coca_mpi.output.snapshots import header_for

_TOO_FAR = 2  # times the tolerances
_LINEAR_K = 0.05  # h/Mpc; users expect any run to follow linear theory up to here
_MEASURE = "`validate --tolerance 0.01`"


def masses(setup: Setup) -> dict[str, float]:
    """In M☉/h."""
    particle = MASS_UNIT * header_for(setup.config, setup.background, 1.0).particle_mass
    return {
        "particle_mass": particle,
        "lightest_halo": particle * setup.config.haloes.min_particles,
    }


def _outputs(setup: Setup) -> dict[str, list[float]]:
    """The scale factors of each, by name."""
    snapshots = {f"z = {1 / a - 1:.6g}": [a] for a in setup.snapshot_times}
    return snapshots | ({"the light-cone": setup.cone_nodes} if setup.cone else {})


def _tabulated(setup: Setup) -> dict[str, Errors]:
    """By output. Empty unless the model has measured errors, and was trained for this run."""
    model = setup.model
    config = setup.config
    if not (model and model.errors and config.time.forces):
        return {}
    if departures(model, config, setup.spectrum):
        return {}
    cell = config.box.cell
    forces = config.time.forces
    return {name: model.errors.at(cell, forces, times) for name, times in _outputs(setup).items()}


def reach_at(setup: Setup, a: float) -> float | None:
    """The `mesh_reach`. None with pair forces, or with no force."""
    box = setup.config.box
    if setup.pair_law or not setup.force_solves:
        return None
    amplitude = setup.spectrum.sigma_8 * float(setup.background.growth(a))
    return round(mesh_reach(box.cell, box.mesh / box.particles, amplitude), 3)


def expected_errors(setup: Setup) -> list[dict[str, Any]]:
    """For each output. What is not known is None."""
    known = _tabulated(setup)
    return [
        {
            "output": name,
            **(known[name]._asdict() if known else dict.fromkeys(Errors._fields)),
            "n_body_k": reach_at(setup, times[-1]),
        }
        for name, times in _outputs(setup).items()
    ]


def tabulated_estimate(setup: Setup) -> dict[str, Any] | None:
    """Of the worst output, in the form of `gauge.estimate`."""
    if not (known := _tabulated(setup)):
        return None
    errors = Errors(*map(max, zip(*known.values(), strict=True)))
    return {
        **errors._asdict(),
        "warning": errors.excess > _TOO_FAR,
        "reference": N_BODY_REFERENCE,
        "omits_tiling": bool(mode_of(setup.config).tiles),
        "of_this_seed": False,
    }


def _too_few_forces(setup: Setup) -> list[str]:
    if not ((estimate := tabulated_estimate(setup)) and estimate["warning"]):
        return []
    return [
        f"with {setup.config.time.forces} forces, runs like this one are about "
        f"{estimate['power']:.1%} from N-body in P(k), with 1 - r^2 near "
        f"{estimate['decorrelation']:.2g}. Raise time.forces: {_MEASURE} finds how many you need"
    ]


def _too_coarse_a_mesh(setup: Setup) -> list[str]:
    box = setup.config.box
    reach = reach_at(setup, setup.end)
    if reach is None or reach >= _LINEAR_K or box.mesh > box.particles:
        return []
    return [
        f"mesh cells of {box.size / box.mesh:.3g} Mpc/h weaken gravity even on linear scales: "
        f"P(k) can be over 5% low beyond k of about {reach:.2g} h/Mpc, and far lower at higher k. "
        f"Use box.mesh = {2 * box.particles}, or more particles"
    ]


def too_few_forces(setup: Setup) -> list[str]:
    """Return a warning for each known cause of a large error: the forces, and the mesh."""
    return _too_few_forces(setup) + _too_coarse_a_mesh(setup)


def in_words(setup: Setup) -> list[str]:
    particle, halo = masses(setup).values()
    lines = [f"masses: {particle:.3g} Msun/h for a particle, {halo:.3g} for the lightest halo"]
    outputs = expected_errors(setup)
    if outputs[0]["power"] is not None:
        each = ", ".join(f"{found['power']:.1%} for {found['output']}" for found in outputs)
        lines.append(
            f"expected error in P(k) up to k = {highest_n_body_k(setup.config.box.cell):.2g} "
            f"h/Mpc: {each}. That is the model's mean on other seeds, not this seed's"
            + "; it leaves out the tiling's error"
            * bool(mode_of(setup.config).tiles)
        )
    elif outputs[0]["n_body_k"]:
        each = ", ".join(f"{found['n_body_k']:.2g} for {found['output']}" for found in outputs)
        lines.append(f"expected error in P(k): under 5% up to k in h/Mpc of about {each}")
    elif setup.force_solves:
        lines.append(f"expected error: not known for these settings; {_MEASURE} measures it")
    return lines
