"""The folded tables, against the paper's operators applied to particles one step at a time."""

import numpy as np
import pytest

from coca_mpi.cosmology.background import Background
from coca_mpi.dynamics.frames import TimeBasis, lpt_displacement, lpt_gravity, lpt_momentum
from coca_mpi.dynamics.leapfrog import (
    Operators,
    drift_operator,
    frame_operator,
    kick_operator,
    leapfrog_stages,
    ml_acceleration,
)
from coca_mpi.dynamics.schedule import last_forces, spread_forces, step_times
from coca_mpi.dynamics.stages import stage_at

BACKGROUND, STEPS = Background(0.3), 7
TIMES = step_times(BACKGROUND, 0.1, STEPS, "log")
SCHEDULES = {
    "none": last_forces(STEPS, 0),
    "last": last_forces(STEPS, 3),
    "all": last_forces(STEPS, STEPS),
    "spread": spread_forces(STEPS, 3, lead=0.3),
}


def gravity(x, a):
    """Any force will do that depends on where the particles are, and when."""
    return np.sin(3 * x) + a * np.roll(x, 1)


def from_tables(stages, fields, a):
    x = p = np.zeros(fields.shape[1])
    last = stage_at(stages, a)
    for index, stage in enumerate(stages[: last + 1]):
        r = stage.impulse @ fields
        if stage.force_time is not None:
            r = r + stage.gravity * gravity(x, stage.force_time)
        move = stage.sample(a) if index == last else stage.advance
        x = x + move.x_p * p + move.x_r * r + move.x_fields @ fields
        p = move.p_p * p + move.p_r * r + move.p_fields @ fields
    return x, p


def one_by_one(operators, basis, schedule, comoving, fields):
    """L+ E L-, eqs. (A22) and (A23). Returns x at the end of every step, and the final p."""

    def lpt(weights, a):
        return weights(BACKGROUND, a) @ fields[:2]

    def frame(weights, a):
        return lpt(weights, a) * comoving

    def p_ml(a):
        return basis.momentum(BACKGROUND, a) @ fields[2:] * (a > TIMES[0])

    covers = dict(zip(schedule.kicks, schedule.covers, strict=True))
    halves = [TIMES[0], *(TIMES[:-1] + TIMES[1:]) / 2, 1.0]
    x, path = lpt(lpt_displacement, TIMES[0]), []
    p = lpt(lpt_momentum, TIMES[0])
    p = frame_operator(p, -1, frame(lpt_momentum, TIMES[0]), p_ml(TIMES[0]))
    for i, a in enumerate(TIMES):
        if i in covers:
            beta = operators.kick(halves[i], halves[i + 1], a)
            g_ml = ml_acceleration(p_ml(halves[i]), p_ml(halves[i + 1]), beta)
            kicks_covered = np.ptp(covers[i]) * (2 if i in (0, STEPS) else 1)
            p = kick_operator(p, kicks_covered * beta, gravity(x, a), frame(lpt_gravity, a), g_ml)
        if i < STEPS:
            change = frame(lpt_displacement, TIMES[i + 1]) - frame(lpt_displacement, a)
            x = drift_operator(x, operators.drift(a, TIMES[i + 1]), p, p_ml(halves[i + 1]), change)
            path.append(x)
    return path, frame_operator(p, +1, frame(lpt_momentum, 1.0), p_ml(1.0))


def frame_of(rank):
    random = np.random.default_rng(0)
    basis = TimeBasis(np.linspace(0, 1, 5), random.normal(size=(5, rank)))
    return basis, random.normal(size=(2 + rank, 11))


@pytest.mark.parametrize("placement", SCHEDULES)
@pytest.mark.parametrize("discretisation", ["standard", "modified"])
@pytest.mark.parametrize(("rank", "comoving"), [(0, False), (0, True), (3, True)])
def test_the_tables_equal_the_operators_one_by_one(rank, comoving, discretisation, placement):
    operators, schedule = Operators(BACKGROUND, discretisation), SCHEDULES[placement]
    basis, fields = frame_of(rank)
    stages = leapfrog_stages(operators, TIMES, basis, schedule, comoving)
    path, momentum = one_by_one(operators, basis, schedule, comoving, fields)
    for a, x in zip(TIMES[1:], path, strict=True):
        # Between spread forces, an output takes in only part of the impulse.
        if placement != "spread" or a == 1:
            np.testing.assert_allclose(from_tables(stages, fields, a)[0], x, atol=1e-11, rtol=0)
    np.testing.assert_allclose(from_tables(stages, fields, 1.0)[1], momentum, atol=1e-11, rtol=0)


@pytest.mark.parametrize("discretisation", ["standard", "modified"])
def test_with_every_force_the_networks_frame_drops_out(discretisation):
    """This holds only if D, K, g_ML and L+ agree in their signs."""
    operators, (basis, fields) = Operators(BACKGROUND, discretisation), frame_of(3)
    coca = one_by_one(operators, basis, SCHEDULES["all"], True, fields)
    cola = one_by_one(operators, frame_of(0)[0], SCHEDULES["all"], True, fields[:2])
    for ours, plain in zip(coca, cola, strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-11, rtol=0)
