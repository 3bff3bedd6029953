"""Cheap runs against analytic solutions, and against many-step runs with no network."""

import numpy as np
from helpers import alone, numpy_errors, rms, settings


def test_two_bullfrog_steps_give_the_second_order_growth(tmp_path):
    """For two crossed waves, the part of the motion that is even in δ is D2 Ψ2."""
    side, amplitude, k = 32, 0.1, 2 * np.pi / 64
    x, y, _ = 2.0 * k * np.indices((side,) * 3)
    second_growth = -3 / 7 * 0.3111 ** (-1 / 143)  # Bouchet et al. 1995
    expected = second_growth * amplitude**2 / (2 * k) * (np.sin(x) * np.cos(y)).ravel()

    def share_of_expected(method):
        even = 0
        for sign in (1, -1):
            np.save(tmp_path / "waves.npy", sign * amplitude * (np.cos(x) + np.cos(y)))
            initial = {"field": str(tmp_path / "waves.npy")}
            result = alone(settings(side, method, initial=initial, time={"steps": 2}))
            even = even + result.displacements[:, 0] / 2
        return even @ expected / (expected @ expected)

    bullfrog, fastpm = share_of_expected("bullfrog"), share_of_expected("fastpm")
    assert abs(bullfrog - 1) < 0.05 < abs(fastpm - 1), (bullfrog, fastpm)


def test_coca_on_a_fine_mesh_is_near_the_many_step_run():
    def run(method, **time):
        return alone(settings(24, method, box={"mesh": 48}, time=time))

    truth, default = run("cola", steps=60), run("coca")
    bias, decorrelation = numpy_errors(default, truth, 48, 24)
    assert default.report["model"] == "fine-mesh-2"
    assert np.abs(bias).max() < 0.025 and decorrelation.max() < 0.002

    coca, cola = (
        np.abs(numpy_errors(run(method, forces=4), truth, 48, 24)[0]).max()
        for method in ("coca", "cola")
    )
    assert coca < min(0.015, cola / 3)


def test_a_coca_light_cone_is_near_the_many_step_one():
    cone = {"z_max": 0.5, "half_angle": 0.3, "direction": [1, 2, 3], "shells": 0}

    def run(method, **time):
        return alone(settings(16, method, box={"size": 40}, time=time, lightcone=cone))

    truth, coca = run("cola", steps=60).lightcone, run("coca")
    cola = run("cola", forces=coca.report["force_solves"])

    def errors(cone):
        """In Mpc/h and km/s, between the same copies of the same particles."""
        rows, others = np.nonzero(cone.ids[:, None] == truth.ids)
        moved = cone.positions[rows] - truth.positions[others]
        same = np.abs(moved).max(axis=1) < 20
        assert same.sum() > 0.8 * len(truth.ids) > 500
        return np.array(
            [rms(moved[same]), rms((cone.velocities[rows] - truth.velocities[others])[same])]
        )

    ours, theirs = errors(coca.lightcone), errors(cola.lightcone)
    assert (ours < 0.85 * theirs).all() and (ours < [0.15, 8]).all(), (ours, theirs)
