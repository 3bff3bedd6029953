import numpy as np
import pytest
from helpers import PMWD, alone, rms, settings
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.schedule import spread_forces

PLAIN = ["cola", "pm", "fastpm", "bullfrog"]
AS_PMWD = {"kernel": "spectral", "mesh_offset": 0}


@pytest.mark.parametrize("mesh", [32, 64])
@pytest.mark.parametrize("method", PLAIN)
def test_200_steps_match_pmwd(method, mesh, pmwd_field):
    config = settings(
        32,
        method,
        box={"mesh": mesh},
        initial={"field": pmwd_field},
        time={"steps": 200},
        gravity=AS_PMWD,
        output={"redshifts": [0, 1]},
    )
    half, today = alone(config).snapshots
    for ours, name, limit in (
        (half.displacements, "displacement_a0p5", 0.005),
        (half.velocities, "velocity_a0p5", 1),
        (today.displacements, "final_displacement", 0.005),
        (today.velocities, "final_velocity", 1),
    ):
        assert rms(ours[::7] - PMWD[f"mesh{mesh}_{name}"]) < limit


@pytest.mark.parametrize(
    ("method", "discretisation"),
    [*((method, "auto") for method in PLAIN), ("cola", "standard"), ("pm", "modified")],
)
def test_convergence_is_of_second_order(method, discretisation):
    def run(steps):
        time = {"steps": steps, "discretisation": discretisation}
        config = settings(
            16, method, time=time, initial={"a_start": 0.2}, output={"redshifts": [0, 2 / 3]}
        )
        return alone(config).snapshots

    coarse, fine, exact = run(24), run(48), run(400)
    for a, b, c in zip(coarse, fine, exact, strict=True):
        assert (
            3.3
            < rms(a.displacements - c.displacements) / rms(b.displacements - c.displacements)
            < 4.8
        )
        assert 3.0 < rms(a.velocities - c.velocities) / rms(b.velocities - c.velocities) < 5.5


@pytest.mark.parametrize("method", PLAIN)
def test_a_plane_wave_collapses_as_zeldovich_found(method, tmp_path):
    """Exact until shells cross, which this wave does at D = 1.25."""
    side, size, amplitude = 64, 128.0, 0.8
    k, q = 2 * np.pi / size, np.repeat(np.arange(side) * size / side, side**2)
    np.save(tmp_path / "wave.npy", (amplitude * np.cos(k * q)).reshape(side, side, side))
    config = settings(
        side,
        method,
        initial={"field": str(tmp_path / "wave.npy")},
        time={"steps": 40},
        output={"redshifts": [0.8, 0]},
    )
    background, shape = Background(0.3111), -amplitude / k * np.sin(k * q)
    for snapshot in alone(config).snapshots:
        x = background.growth(snapshot.a) * shape
        v = 100 * background.growth_momentum(snapshot.a) / snapshot.a * shape
        assert np.std(snapshot.displacements[:, 0] - x) < 0.015 * x.std()
        assert np.std(snapshot.velocities[:, 0] - v) < 0.03 * v.std()
        assert np.abs(snapshot.displacements[:, 1:]).max() < 1e-4


@pytest.mark.parametrize("method", [*PLAIN, "coca"])
def test_an_output_between_steps_does_not_change_the_run(method):
    plain = alone(settings(16, method))
    busy = alone(settings(16, method, output={"redshifts": [0, 0.01, 0.5, 1.234, 7]}))
    early = alone(settings(16, method, output={"redshifts": [1.234]}))
    np.testing.assert_array_equal(busy.positions, plain.positions)
    np.testing.assert_array_equal(busy.velocities, plain.velocities)
    np.testing.assert_array_equal(busy.snapshots[1].velocities, early.velocities)
    assert early.report["force_solves"] < plain.report["force_solves"]


@pytest.mark.parametrize("method", ["cola", "fastpm", "bullfrog"])
def test_with_no_forces_particles_follow_2lpt(method):
    late = alone(settings(16, method, time={"forces": 0}, output={"redshifts": [0.5]}))
    start = alone(settings(16, initial={"a_start": 1 / 1.5}, output={"redshifts": [0.5]}))
    assert late.report["force_solves"] == 0
    assert rms(late.displacements - start.displacements) < 1e-5
    assert rms(late.velocities - start.velocities) < 1e-3


@pytest.mark.parametrize(
    ("method", "forces", "placement", "solves"),
    [
        ("cola", "all", "spread", 21),
        ("cola", 10, "last", 11),
        ("cola", 5, "spread", 5),
        ("coca", 0, "last", 0),
        ("coca", 19, "spread", 19),
        ("coca", 1, "spread", 1),
        ("bullfrog", "all", "spread", 20),
        ("fastpm", 7, "last", 7),
        ("bullfrog", 7, "spread", 7),
    ],
)
def test_the_reported_solves_are_the_true_count(method, forces, placement, solves, monkeypatch):
    from coca_mpi.gravity.periodic import PeriodicGravity

    sides, solve = [], PeriodicGravity.solve
    monkeypatch.setattr(
        PeriodicGravity, "solve", lambda s, *a: sides.append(s.mesh.side) or solve(s, *a)
    )
    result = alone(settings(12, method, time={"forces": forces, "placement": placement}))
    assert result.report["force_solves"] == sides.count(12) == solves


@given(st.integers(1, 300), st.floats(0, 1), st.floats(0, 0.9))
def test_spread_forces_are_distinct_and_cover_the_run_once(steps, share, lead):
    forces = max(1, round(share * steps))
    schedule = spread_forces(steps, forces, lead)
    assert len(set(schedule.kicks)) == forces + (forces == steps)
    assert all(
        lo < hi and 0 <= kick <= steps
        for kick, (lo, hi) in zip(schedule.kicks, schedule.covers, strict=True)
    )
    starts, ends = zip(*schedule.covers, strict=True)
    assert starts[1:] == ends[:-1] and ends[-1] == steps
