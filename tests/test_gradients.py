import gc
import json
import resource
import tracemalloc
from functools import partial

import numpy as np
import psutil
import pytest
import torch
from helpers import ROOT, alone, numpy_density, settings
from hypothesis import given
from hypothesis import strategies as st
from pair_helpers import orbit_table

import coca_mpi
from coca_mpi.checks import machine
from coca_mpi.config.schema import load_config
from coca_mpi.dynamics.orbit_kernels import evaluate_terms, terms_adjoint
from coca_mpi.dynamics.orbits import OrbitNetwork, Orbits
from coca_mpi.emulator.catalogue import find_model
from coca_mpi.gradients import recorded
from coca_mpi.gradients.gradient import PARAMETERS
from coca_mpi.simulation.repeated_warnings import given_warnings

SIDE = 16
NOISE, DIRECTION = np.random.default_rng(0).normal(size=(2, SIDE, SIDE, SIDE)).astype("f")
PAIRS = {"short_range": True}
RUNS = {
    "coca": {"time": {"method": "coca", "forces": 4}},
    "coca, redshift space": {
        "time": {"method": "coca", "forces": 5},
        "output": {"redshifts": [2, 0.5], "redshift_space": True},
    },
    "coca, pairs": {"time": {"method": "coca", "forces": 5}, "gravity": PAIRS},
    "no forces": {"time": {"method": "coca", "forces": 0}},
    "cola, spectral": {"time": {"steps": 4}, "gravity": {"kernel": "spectral"}},
    "pm, inverted": {"time": {"method": "pm", "steps": 5}, "initial": {"invert_phases": True}},
    "fastpm, pairs": {"time": {"method": "fastpm", "steps": 4}, "gravity": PAIRS},
    "bullfrog, fixed": {
        "time": {"method": "bullfrog", "steps": 3},
        "initial": {"fixed_amplitude": True},
    },
}  # fmt: skip


def smooth(name, **cosmology):
    """With cells so large that few orbits cross."""
    cell = 16.0 if "pairs" in name else 8.0
    return settings(SIDE, box={"size": cell * SIDE}, cosmology=cosmology, **RUNS[name])


def loss(config, noise, output):
    """Half a sum of squares, and its gradient. Velocities count in units of 100 km/s."""
    value, pullback = coca_mpi.differentiate(config, noise, output=output)
    arrays, units = (value, (1, 1e-4)) if output == "particles" else ([value], [1])
    grad_arrays = [array * unit for array, unit in zip(arrays, units, strict=True)]
    total = sum(np.sum(a * b, dtype=float) for a, b in zip(arrays, grad_arrays, strict=True))
    return total / 2, lambda: pullback(*grad_arrays)


@pytest.mark.parametrize("name", ["coca", "coca, pairs", "bullfrog, fixed"])
def test_the_value_is_that_of_simulate(name, tmp_path):
    np.save(tmp_path / "noise.npy", NOISE)
    config = settings(SIDE, emulator={"precision": "float32"}, **RUNS[name])
    given = {**config.get("initial", {}), "white_noise": str(tmp_path / "noise.npy")}
    result = alone({**config, "initial": given})
    (x, v), _ = coca_mpi.differentiate(config, NOISE, output="particles")
    np.testing.assert_array_equal(x.reshape(-1, 3), result.displacements)
    np.testing.assert_array_equal(v.reshape(-1, 3), result.velocities)
    expected = numpy_density(result.positions, 2 * SIDE, SIDE)
    density, _ = coca_mpi.differentiate(config, NOISE)
    np.testing.assert_allclose(density + 1, expected / expected.mean(), atol=1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_gradients_match_finite_differences(name):
    output = "density" if name in ("coca", "coca, redshift space", "pm, inverted") else "particles"
    gradient = loss(smooth(name), NOISE, output)[1]()
    # With fixed amplitudes, the gradient is mostly in a few modes that were nearly zero.
    steepest = gradient.white_noise / gradient.white_noise.std() / (10 if "fixed" in name else 1)
    for direction in (steepest, steepest + 3 * steepest.std() * DIRECTION):
        above, below = (loss(smooth(name), NOISE + s * direction, output)[0] for s in (1e-3, -1e-3))
        expected = np.sum(gradient.white_noise * direction, dtype=float)
        assert (above - below) / 2e-3 == pytest.approx(expected, rel=0.01)

    cosmology, floor = load_config().cosmology, 1e-4 * abs(gradient.cosmology["sigma_8"])
    keys = ["omega_m", "sigma_8", "omega_b", "h", "n_s", "w0", "wa"]
    assert list(gradient.cosmology) == [*keys, "f_nl"]
    for key in keys if name in ("coca, redshift space", "coca, pairs") else ["omega_m"]:
        step, value = (1.5 if "pairs" in name else 5) * PARAMETERS[key], getattr(cosmology, key)
        ends = [loss(smooth(name, **{key: value + s}), NOISE, output)[0] for s in (step, -step)]
        expected = pytest.approx(gradient.cosmology[key], rel=0.01, abs=floor)
        assert (ends[0] - ends[1]) / (2 * step) == expected, key


@pytest.mark.parametrize(("cell", "redshift", "tolerance"), [(2.0, 1, 0.01), (4.0, 0, 0.03)])
def test_the_n_body_modes_gradient_matches_finite_differences_in_its_trained_range(
    cell, redshift, tolerance, caplog
):
    """Orbits cross in cells so small, so the run is linear only over very small steps."""
    output = {"redshifts": [redshift]}
    config = settings(SIDE, "coca", box={"size": cell * SIDE}, gravity=PAIRS, output=output)
    given_warnings.cache_clear()
    gradient = loss(config, NOISE, "density")[1]()
    assert gradient.held_fixed == {"time.forces": 12, "emulator.model": "n-body-2"}
    assert not caplog.messages  # a run outside the model's range would warn

    steepest = gradient.white_noise / gradient.white_noise.std()
    for step in (1e-4 * steepest, 1e-4 * (steepest + 3 * DIRECTION)):
        above = loss(config, NOISE + step, "density")[0]
        below = loss(config, NOISE - step, "density")[0]
        expected = np.sum(gradient.white_noise * step, dtype=float)
        assert (above - below) / 2 == pytest.approx(expected, rel=tolerance)
    for key in ("sigma_8", "omega_m"):
        value = getattr(load_config().cosmology, key)
        above = loss(config | {"cosmology": {key: value + 3e-4}}, NOISE, "density")[0]
        below = loss(config | {"cosmology": {key: value - 3e-4}}, NOISE, "density")[0]
        assert (above - below) / 6e-4 == pytest.approx(gradient.cosmology[key], rel=tolerance), key


def test_a_softening_that_is_given_does_not_vary_with_the_cosmology():
    def at(omega_m):
        sections = {"time": {"forces": 6}, "gravity": PAIRS | {"softening": 2.0}}
        sections["emulator"] = {"model": "n-body"}
        config = settings(16, "coca", box={"size": 64}, cosmology={"omega_m": omega_m}, **sections)
        return loss(config, np.random.default_rng(4).normal(size=NOISE.shape), "density")

    found = at(0.3)[1]().cosmology["omega_m"]
    assert found == pytest.approx((at(0.301)[0] - at(0.299)[0]) / 0.002, rel=5e-3)
    assert found == pytest.approx(3293, rel=5e-3)


@pytest.mark.parametrize(
    ("key", "value", "step"),
    [
        ("omega_b", 0.311, -2e-3),
        ("omega_b", 0.0, 5e-4),
        ("w0", -0.1001, -2e-3),
        ("wa", 0.8999, -2e-3),
        ("sigma_8", 1e-4, 1e-4),
        ("omega_m", 0.0491, 1e-4),
    ],
)
def test_at_the_edge_of_valid_cosmologies_the_derivative_is_one_sided(key, value, step):
    def at(steps):
        config = smooth("cola, spectral", **{key: value + steps * step})
        return loss(config, NOISE, "particles")

    total, gradient = at(0)
    expected = (-1.5 * total + 2 * at(1)[0] - 0.5 * at(2)[0]) / step
    assert gradient().cosmology[key] == pytest.approx(expected, rel=0.01)


def test_a_cosmology_with_no_valid_neighbours_is_refused():
    gradient = loss(smooth("cola, spectral", omega_m=1.0, w0=0.0), NOISE, "density")[1]()
    with pytest.raises(coca_mpi.InputError, match="no derivative by cosmology.omega_m at 1"):
        _ = gradient.cosmology


def test_fixed_amplitudes_have_no_derivative_where_a_mode_is_zero():
    config = smooth("bullfrog, fixed")
    for noise in (0 * NOISE, 1 + 0 * NOISE, NOISE - NOISE.mean(0), NOISE + np.roll(NOISE, 1, 0)):
        with pytest.raises(coca_mpi.InputError, match="modes that are zero"):
            loss(config, noise, "particles")[1]()
    # The mean counts for nothing, and nor does the scale.
    plain, centred = (loss(config, n, "particles")[1]() for n in (NOISE, NOISE - NOISE.mean()))
    small = loss(config, NOISE / 2**30, "particles")[1]()
    for found in (centred.white_noise, small.white_noise / 2**30):
        assert np.std(found - plain.white_noise) < 1e-3 * plain.white_noise.std()


def test_a_gradient_too_faint_for_float32_is_refused_and_not_zero():
    density, pullback = coca_mpi.differentiate(smooth("cola, spectral"), NOISE)
    plain, faint = (pullback(scale * density.astype(float)).white_noise for scale in (1, 1e-24))
    np.testing.assert_allclose(1e24 * faint, plain, atol=1e-4 * plain.std())
    assert not pullback(0 * density).white_noise.any()
    with pytest.raises(coca_mpi.RunError, match="underflow"):
        pullback(1e-60 * density.astype(float))


@pytest.mark.parametrize(
    ("sections", "output", "idle"),
    [
        *(({"time": {"method": m}}, "density", []) for m in ("cola", "fastpm", "bullfrog")),
        ({"emulator": {"precision": "float32"}}, "density", ["emulator.precision"]),
        ({"output": {"redshift_space": True, "redshifts": []}}, "density", []),
        ({"output": {"redshift_space": True}}, "particles", ["output.redshift_space"]),
        (
            {"output": {"density_grid": 32}, "initial": {"seed": 5}},
            "density",
            ["initial.seed", "output.density_grid"],
        ),
    ],
)
def test_the_warnings_name_just_the_idle_keys_that_were_set(sections, output, idle, caplog):
    given_warnings.cache_clear()
    coca_mpi.differentiate(settings(8, **sections), NOISE[:8, :8, :8], output=output)
    assert [text.split()[0] for text in caplog.messages if "no effect" in text] == idle


def test_gradients_match_pmwds():
    theirs = np.load(ROOT / "tests/data/pmwd_gradient_16.npz")
    cosmology = dict(zip(theirs["names"].tolist(), theirs["cosmology"].tolist(), strict=True))
    as_pmwd = {"gravity": {"kernel": "spectral", "mesh_offset": 0}, "time": {"steps": 100}}
    config = settings(16, box={"size": 128}, cosmology=cosmology, **as_pmwd)
    value, pullback = loss(config, theirs["noise"], "density")
    ours = pullback()
    assert value == pytest.approx(theirs["loss"], rel=3e-3)
    assert np.std(ours.white_noise - theirs["by_noise"]) < 7.5e-4 * theirs["by_noise"].std()
    found = [ours.cosmology[name] for name in cosmology]
    np.testing.assert_allclose(found, theirs["by_cosmology"], rtol=4e-3)


def orbit_terms_in_torch(weights, numbers, drifted, rows, is_output, strength):
    """The orbit network in float64, (6, n). `numbers` are α, β and the context."""
    (drift, kick, *setting), centred = numbers, is_output and "output_first" in weights
    trunk, head = "output_" * centred, "output" if is_output else "advance"
    share, (stiffness, crowd, gate) = drifted / drift, rows[9:]
    moves = drift * torch.stack([kick * rows[:3], rows[3:6], rows[6:9]])
    phase, squares = drift * kick * stiffness, moves.square().sum(1) + 1e-4
    cosines = (moves[0] * moves[1:]).sum(1) / (squares[0] * squares[1:]).sqrt()
    sizes = (phase + 0.02).log() / 2, (crowd + 0.5).log() / 2 - 1.5
    features = torch.vstack([*sizes, squares.log() / 4 + 1, cosines, gate])
    context = torch.stack([*setting[:5], 2 * share - 1, 8 * share**2 * centred, *setting[5:]])

    def layer(name, values):
        return weights[name] @ values + weights[f"{name}_bias"][:, None]

    mixing = weights[f"{trunk}context"]
    first = layer(f"{trunk}first", features) + (mixing @ context[: mixing.shape[1]])[:, None]
    hidden = first.relu() + layer(f"{trunk}second", first.relu()).relu()
    to_x, to_p = torch.einsum("omn,man->oan", layer(head, hidden).tanh().view(2, 3, -1), moves)
    chord = weights["chord"] * (2 * share - 1) ** 2 if is_output and "chord" in weights else 0
    to_x = to_x * (0.5 if centred else share) + chord * moves[0]
    return strength * (phase - 0.1) / (phase + 0.3) * torch.vstack([to_x, to_p / drift])


@given(st.integers(0, 999), st.booleans(), st.sampled_from(["n-body", "n-body-2"]))
def test_the_orbit_network_and_its_adjoint_are_those_of_torch(seed, is_output, model):
    random, weights, count = np.random.default_rng(seed), find_model(model).orbits, 19
    rows, w = random.normal(size=(12, count)), random.normal(size=(6, count))
    rows[9:11] = random.uniform(20, 500, (2, count))
    numbers = np.array([0.1, 0.2, *random.normal(size=11)])
    orbits = Orbits(weights, *numbers[:2], 0.7, numbers[2:], feedback=0.6)
    network, table = OrbitNetwork(orbits, 0.07, is_output), orbit_table(rows)
    grad_terms = np.pad(w, [(0, 0), (0, table.shape[1] - count)]).astype("f")
    grad_table, grad_numbers = terms_adjoint(network, table, grad_terms)
    by = network.numbers_adjoint(grad_numbers)

    leaf = partial(torch.tensor, dtype=float, requires_grad=True)
    given, named = list(map(leaf, (numbers, 0.07, rows))), {n: leaf(v) for n, v in weights.items()}
    terms = orbit_terms_in_torch(named, *given, is_output, 0.7 * (1 if is_output else 0.6))
    (terms * torch.tensor(w)).sum().backward()
    np.testing.assert_allclose(evaluate_terms(network, table)[:, :count], terms.detach(), atol=1e-5)
    used = {name for name, each in named.items() if each.grad is not None}
    assert by.weights.keys() == used - {"chord"}  # which is calibrated, not trained
    ours = by.numbers, by.drifted, *grad_table[:, :count], *by.weights.values()
    theirs = given[0].grad, given[1].grad, *given[2].grad, *(named[n].grad for n in by.weights)
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4 * expected.abs().max())


@pytest.mark.parametrize("name", ["coca, pairs", "cola, spectral"])
def test_recomputing_from_checkpoints_changes_no_bit(name, monkeypatch):
    config = settings(SIDE, **RUNS[name])
    kept = loss(config, NOISE, "density")[1]()
    monkeypatch.setattr(recorded, "_spacing", lambda comm, setup: 3)
    pullback = loss(config, NOISE, "density")[1]
    for again in (pullback(), pullback()):
        np.testing.assert_array_equal(again.white_noise, kept.white_noise)
        assert again.cosmology == kept.cosmology


def test_short_memory_spaces_the_states_and_then_refuses(monkeypatch):
    spacings, plain = [], recorded.Tape
    monkeypatch.setattr(recorded, "Tape", lambda n: spacings.append(n) or plain(n))
    monkeypatch.setattr(recorded, "memory_per_rank", lambda setup, ranks: 0)
    config = settings(SIDE, time={"steps": 15})

    def leave(each):
        for module in (recorded, machine):
            monkeypatch.setattr(module, "free_memory", lambda sharers: each * SIDE**3)

    for each in (1000, 450):
        leave(each)
        coca_mpi.differentiate(config, NOISE)
    assert spacings == [1, 2]
    leave(200)
    with pytest.raises(coca_mpi.InputError, match="a gradient of this run needs about"):
        coca_mpi.differentiate(config, NOISE)


def test_a_limit_on_the_address_space_is_met_with_a_refusal():
    noise, before = np.zeros((128,) * 3, "f"), resource.getrlimit(resource.RLIMIT_AS)
    limit = psutil.Process().memory_info().vms + (400 << 20)
    resource.setrlimit(resource.RLIMIT_AS, (limit, before[1]))
    try:
        with pytest.raises(coca_mpi.InputError, match="a gradient of this run needs .*ulimit -v"):
            coca_mpi.differentiate(settings(128, gravity=PAIRS), noise)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize(
    ("sections", "noise", "message"),
    [
        ({}, NOISE[1:], r"shape \(16, 16, 16\) on rank 0, not \(15"),
        ({}, NOISE * np.inf, "NaN or infinity"),
        ({}, NOISE * 1j, "real numbers"),
        ({}, [[1], [1, 2]], "must be an array"),
        ({"tiling": {"mode": "scola"}}, NOISE, "sCOLA"),
        ({"lightcone": {"z_max": 0.1}}, NOISE, "light-cone"),
        ({"haloes": {"find": True}}, NOISE, "haloes"),
        ({"emulator": {"precision": "int16"}}, NOISE, "float32"),
    ],
)
def test_what_has_no_gradient_is_refused(sections, noise, message):
    with pytest.raises(coca_mpi.InputError, match=message):
        coca_mpi.differentiate(settings(SIDE, **sections), noise)


def test_automatic_choices_are_reported():
    density, pullback = coca_mpi.differentiate(settings(SIDE, "coca"), NOISE)
    assert pullback(density).held_fixed == {"time.forces": 5, "emulator.model": "fast-2"}


def test_the_torch_function_chains_the_noise_and_the_cosmology():
    config, noise = smooth("coca"), torch.tensor(NOISE, dtype=float, requires_grad=True)
    logarithm = torch.tensor(np.log(0.3), requires_grad=True)
    density = coca_mpi.torch_simulate(config, 2 * noise, {"omega_m": logarithm.exp()})
    (density.square().sum() / 2).backward()
    expected = loss(smooth("coca", omega_m=0.3), 2 * NOISE, "density")[1]()
    np.testing.assert_allclose(noise.grad, 2 * expected.white_noise, atol=1e-3)
    assert logarithm.grad.item() == pytest.approx(0.3 * expected.cosmology["omega_m"], rel=1e-3)
    x, _ = coca_mpi.torch_simulate(config, noise, output="particles")
    assert torch.autograd.grad(x.square().sum(), noise)[0].abs().max() > 0


def test_many_calls_leak_nothing():
    def calls(count):
        for n in range(count):
            config = settings(SIDE, "coca", time={"forces": 1})
            density, pullback = coca_mpi.differentiate(config, NOISE + 1e-3 * n)
            pullback(density)
        return tracemalloc.get_traced_memory()[0]

    calls(1)
    gc.disable()  # a tape in a reference cycle would wait for the collector
    tracemalloc.start()
    try:
        before, after = calls(2), calls(10)
    finally:
        tracemalloc.stop()
        gc.enable()
    assert after - before < 10 * 3 * NOISE.nbytes


def test_the_benchmark_times_gradients_beside_runs(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "coca_mpi.research.benchmarks.gradients.time_peer", lambda *a, **k: "left out"
    )
    words = ["--set=box.particles=8", "--set=box.size=32"]
    assert cli("bench", "--quick", *words, "--only", "gradients")[0] == 0
    results = json.loads((tmp_path / "benchmark/gradients.json").read_text())
    assert results["cola"]["solves"] == 11 and results["coca, pair forces"]["solves"] == 12
