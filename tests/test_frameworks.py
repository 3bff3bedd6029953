"""Each documented use of `torch_simulate` and `jax_simulate` is right, or else refused."""

import gc
import sys
import weakref
from functools import cache

import jax
import numpy as np
import pytest
import torch
from helpers import settings
from torch.autograd import forward_ad, functional
from torch.utils.checkpoint import checkpoint

import coca_mpi
from coca_mpi.cosmology.spectrum import fitted_spectrum
from coca_mpi.emulator.architectures import trained_network
from coca_mpi.gradients import differentiate as gradients

NOISES = np.random.default_rng(0).normal(size=(2, 8, 8, 8)).astype("f")
SIGMAS = np.array([0.75, 0.875], "f")
CONFIG = settings(8, box={"size": 64.0}, time={"steps": 2}, cosmology={"omega_m": 0.25})
NOT_OFFERED = "second and forward derivatives .* are not offered"


@cache
def expected(member=0):
    """The gradient of ½ Σ δ², by the noise and by σ8."""
    cosmology = {**CONFIG["cosmology"], "sigma_8": SIGMAS[member]}
    density, pullback = coca_mpi.differentiate(CONFIG | {"cosmology": cosmology}, NOISES[member])
    gradient = pullback(density)
    return gradient.white_noise, gradient._slope("sigma_8")


def assert_right(found, member=0):
    grad_noise, grad_sigma = (each.tolist() for each in found)
    np.testing.assert_allclose(grad_noise, expected(member)[0], atol=1e-5)
    assert grad_sigma == pytest.approx(expected(member)[1], rel=1e-4)


@pytest.fixture
def runs(monkeypatch):
    """Weak references to each run that is recorded."""
    made, plain = [], gradients.RecordedRun

    def recorded(*arguments):
        made.append(weakref.ref(run := plain(*arguments)))
        return run

    expected()
    monkeypatch.setattr(gradients, "RecordedRun", recorded)
    gc.disable()
    yield made
    gc.enable()


def alive(runs):
    return sum(run() is not None for run in runs)


@pytest.fixture
def with_table(tmp_path):
    k = np.geomspace(1e-4, 100, 300)
    np.savetxt(tmp_path / "p.txt", np.c_[k, fitted_spectrum(0.25, 0.049, 0.68, 0.96, 0.8)(k)])
    return CONFIG | {"initial": {"power_spectrum": str(tmp_path / "p.txt"), "f_nl": 50.0}}


def leaves(member=0, dtype=torch.float32):
    given = NOISES[member], SIGMAS[member]
    return tuple(torch.tensor(each, dtype=dtype, requires_grad=True) for each in given)


def torch_density(noise, sigma):
    return coca_mpi.torch_simulate(CONFIG, noise, {"sigma_8": sigma})


def torch_loss(noise, sigma):
    return torch_density(noise, sigma).square().sum() / 2


def torch_grad(loss=torch_loss, **options):
    return lambda *given: torch.autograd.grad(loss(*given), given, **options)


def within(context):
    def gradient(*given):
        with context():
            return torch_grad()(*given)

    return gradient


def changing_its_input(noise, sigma):
    own = noise.clone(), sigma.clone()
    loss = torch_loss(*own)
    own[0].zero_(), own[1].zero_()
    return loss


def going_back_in_inference_mode(*given):
    loss = torch_loss(*given)
    with torch.inference_mode():
        return torch.autograd.grad(loss, given)


def through_reentrant_checkpoint(*given):
    checkpoint(torch_loss, *given, use_reentrant=True).backward()
    return [each.grad for each in given]


TORCH_USES = {
    "autograd.grad": torch_grad(),
    "create_graph": torch_grad(create_graph=True),
    "functional.vjp": lambda *given: functional.vjp(torch_loss, given)[1],
    "functional.jacobian": lambda *given: functional.jacobian(torch_loss, given),
    "func.grad": torch.func.grad(torch_loss, (0, 1)),
    "func.vjp": lambda *given: torch.func.vjp(torch_loss, *given)[1](torch.tensor(1.0)),
    "func.jacrev": torch.func.jacrev(torch_loss, (0, 1)),
    "autocast": within(lambda: torch.autocast("cpu")),
    "default device": within(lambda: torch.device("meta")),
    "hooks": within(lambda: torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone)),
    "inference mode": going_back_in_inference_mode,
    "input changed": torch_grad(changing_its_input),
    "output changed": torch_grad(lambda *x: torch_density(*x).mul_(2).square().sum() / 8),
    "checkpoint": torch_grad(lambda *x: checkpoint(torch_loss, *x, use_reentrant=False)),
    "reentrant checkpoint": through_reentrant_checkpoint,
    "compile": lambda *given: torch.compile(torch_grad(), backend="eager")(*given),
}


@pytest.mark.parametrize("use", TORCH_USES)
def test_torchs_first_derivatives_are_right(use):
    assert_right(TORCH_USES[use](*leaves()))


def with_a_dual(loss, sigma):
    with forward_ad.dual_level():
        return loss(forward_ad.make_dual(sigma, torch.ones(())))


TORCH_REFUSALS = {
    "functional.jvp": lambda loss, sigma: functional.jvp(loss, sigma),
    "functional.hessian": functional.hessian,
    "functional.hvp": functional.hvp,
    "functional.vhp": functional.vhp,
    "penalty": lambda loss, x: torch_grad(loss, create_graph=True)(x)[0].square().backward(),
    "forward_ad": with_a_dual,
    "func.jacfwd": lambda loss, sigma: torch.func.jacfwd(loss)(sigma),
    "func.hessian": lambda loss, sigma: torch.func.hessian(loss)(sigma),
    "func.grad twice": lambda loss, sigma: torch.func.grad(torch.func.grad(loss))(sigma),
}


@pytest.mark.parametrize("power", [1, 2])  # with 1, the density's own gradient is a constant
@pytest.mark.parametrize("use", TORCH_REFUSALS)
def test_torchs_second_and_forward_derivatives_are_refused(use, power):
    def loss(sigma):
        return torch_density(torch.tensor(NOISES[0]), sigma)[0, 0, 0] ** power

    with pytest.raises(NotImplementedError, match=NOT_OFFERED):
        TORCH_REFUSALS[use](loss, leaves()[1])


def test_torch_maps_over_noises_and_parameters():
    given = leaves(slice(None))
    inside = torch.func.vmap(torch.func.grad(torch_loss, (0, 1)))(*given)
    outside = torch.autograd.grad(torch.func.vmap(torch_loss)(*given).sum(), given)
    for found in (inside, outside):
        for member in range(2):
            assert_right([each[member] for each in found], member)
    one_noise = torch.func.vmap(torch.func.grad(torch_loss, (0, 1)), (None, 0))
    assert_right([each[0] for each in one_noise(given[0][0], given[1])])


def test_torchs_older_batching_is_refused_with_advice_that_works(runs):
    def losses(*given):
        return torch_loss(*given) * torch.tensor([2.0, 1.0])

    found = torch.func.jacrev(losses, (0, 1))(*leaves())
    assert_right([each[0] / 2 for each in found])
    assert_right([each[1] for each in found])
    assert len(runs) == 1
    with pytest.raises(NotImplementedError, match="is_grads_batched .* torch.func.jacrev"):
        functional.jacobian(losses, leaves(), vectorize=True)


def test_torch_frees_a_run_when_it_frees_saved_tensors(runs):
    given = leaves()
    loss = torch_loss(*given)
    assert_right(torch.autograd.grad(loss, given, retain_graph=True))
    assert alive(runs) == 1
    assert_right(torch.autograd.grad(loss, given))
    assert len(runs) == 1 and not alive(runs)
    with pytest.raises(RuntimeError, match="a second time"):
        loss.backward()
    with torch.no_grad():
        unrecorded = torch_loss(*given)
    waiting = checkpoint(torch_loss, *given, use_reentrant=False)
    assert unrecorded == waiting == loss and not alive(runs)


def test_a_first_call_in_inference_mode_spoils_no_later_gradient():
    config, (noise, _) = settings(8, "coca", time={"forces": 1}), leaves()
    trained_network.cache_clear()
    with torch.inference_mode():
        first = coca_mpi.torch_simulate(config, noise)
    coca_mpi.torch_simulate(config, noise).square().sum().backward()
    np.testing.assert_allclose(
        noise.grad, coca_mpi.differentiate(config, NOISES[0])[1](2 * first.numpy()).white_noise
    )


@pytest.mark.parametrize("default", [torch.float64, torch.bfloat16])
def test_torchs_default_type_changes_nothing(default):
    given = leaves(dtype=torch.float64)
    plain = coca_mpi.torch_simulate(CONFIG, given[0], {"sigma_8": 0.8102})
    torch.set_default_dtype(default)
    try:
        assert_right(torch_grad()(*given))
        density = coca_mpi.torch_simulate(CONFIG, given[0], {"sigma_8": 0.8102})
    finally:
        torch.set_default_dtype(torch.float32)
    assert density.dtype == torch.float64 and torch.equal(density, plain)


@pytest.mark.parametrize("dtype", [torch.int64, torch.bfloat16])
def test_torch_takes_noise_of_any_real_type(dtype):
    whole = NOISES[0].round()
    density = coca_mpi.torch_simulate(CONFIG, torch.tensor(whole).to(dtype))
    plain = coca_mpi.differentiate(CONFIG, whole)[0]
    np.testing.assert_allclose(density.float(), plain, rtol=2**-8)


def test_an_unused_output_counts_as_zero():
    (x, v), pullback = coca_mpi.differentiate(CONFIG, NOISES[0], output="particles")
    right, (noise, _) = pullback(0 * x, v).white_noise, leaves()
    coca_mpi.torch_simulate(CONFIG, noise, output="particles")[1].backward(torch.tensor(v))
    np.testing.assert_array_equal(noise.grad, right)

    def along(noise):
        return (coca_mpi.jax_simulate(CONFIG, noise, output="particles")[1] * v).sum()

    np.testing.assert_allclose(jax.grad(along)(NOISES[0]), right, atol=1e-5 * right.std())


def test_with_a_table_only_the_derivatives_that_are_needed_are_taken(with_table):
    density, pullback = coca_mpi.differentiate(with_table, NOISES[0])
    right, (noise, _) = pullback(density), leaves()
    f_nl, omega_m = torch.tensor(50.0, requires_grad=True), torch.tensor(0.25)

    def loss(simulate, noise, f_nl, omega_m):
        return (simulate(with_table, noise, {"f_nl": f_nl, "omega_m": omega_m}) ** 2).sum() / 2

    by_torch = torch.autograd.grad(
        loss(coca_mpi.torch_simulate, noise, f_nl, omega_m), (noise, f_nl)
    )
    by_jax = jax.jit(jax.grad(loss, (1, 2)), static_argnums=0)(
        coca_mpi.jax_simulate, NOISES[0], 50.0, 0.25
    )
    for grad_noise, grad_f_nl in (by_torch, by_jax):
        np.testing.assert_allclose(grad_noise, right.white_noise, atol=1e-5)
        assert grad_f_nl.item() == pytest.approx(right.f_nl, rel=1e-4)

    def grad_tilt(simulate, noise, n_s):
        gaussian = with_table | {"initial": with_table["initial"] | {"f_nl": 0}}
        return simulate(gaussian, noise, {"n_s": n_s}).sum()

    with pytest.raises(coca_mpi.InputError, match="cosmology.n_s, since .* is a table"):
        grad_tilt(coca_mpi.torch_simulate, noise, torch.tensor(0.9, requires_grad=True)).backward()
    with pytest.raises(coca_mpi.InputError, match="cosmology.n_s, since .* is a table"):
        jax.grad(grad_tilt, 2)(coca_mpi.jax_simulate, NOISES[0], 0.9)


@pytest.mark.parametrize(
    ("config", "noise", "cosmology", "message"),
    [
        (CONFIG, NOISES[0], {"n_eff": 3.1}, "no gradient by 'n_eff'"),
        (CONFIG, NOISES[0], {"sigma_8": SIGMAS}, "sigma_8 must be one number"),
        (CONFIG, NOISES, {}, r"shape \(8, 8, 8\)"),
        (CONFIG, NOISES[0] * 1j, {}, "real numbers"),
        (CONFIG | {"haloes": {"find": True}}, NOISES[0], {}, "haloes have no gradient"),
    ],
)
@pytest.mark.parametrize("name", ["torch_simulate", "jax_simulate"])
def test_bad_input_is_named(name, config, noise, cosmology, message):
    with pytest.raises(coca_mpi.InputError, match=message):
        getattr(coca_mpi, name)(config, noise, cosmology)


def jax_loss(noise, sigma):
    return (coca_mpi.jax_simulate(CONFIG, noise, {"sigma_8": sigma}) ** 2).sum() / 2


def in_a_scan(*given):
    return jax.lax.scan(lambda total, _: (total + jax_loss(*given) / 2, None), 0.0, length=2)[0]


JAX_USES = {
    "grad": jax.grad(jax_loss, (0, 1)),
    "jit of grad": jax.jit(jax.grad(jax_loss, (0, 1))),
    "grad of jit": jax.grad(jax.jit(jax_loss), (0, 1)),
    "jacrev": jax.jacrev(jax_loss, (0, 1)),
    "checkpoint": jax.grad(jax.checkpoint(jax_loss), (0, 1)),
    "scan": jax.grad(in_a_scan, (0, 1)),
}


@pytest.mark.parametrize("use", JAX_USES)
def test_jaxs_first_derivatives_are_right(use):
    assert_right(JAX_USES[use](NOISES[0], SIGMAS[0]))


def test_jax_keeps_float64_where_it_is_enabled():
    jax.config.update("jax_enable_x64", True)
    try:
        for dtype in (np.float64, np.float32):
            given = NOISES[0].astype(dtype), SIGMAS[0].astype(dtype)
            loss, found = jax.jit(jax.value_and_grad(jax_loss, (0, 1)))(*given)
            assert_right(found)
            assert loss.dtype == found[0].dtype == found[1].dtype == dtype
    finally:
        jax.config.update("jax_enable_x64", False)


def test_jax_maps_over_noises_and_parameters():
    inside = jax.jit(jax.vmap(JAX_USES["grad"]))(NOISES, SIGMAS)
    outside = jax.grad(lambda *given: jax.vmap(jax_loss)(*given).sum(), (0, 1))(NOISES, SIGMAS)
    for found in (inside, outside):
        for member in range(2):
            assert_right([each[member] for each in found], member)


def test_jax_runs_once_for_a_gradient_and_then_keeps_nothing(runs):
    jax.block_until_ready(JAX_USES["jit of grad"](NOISES[0], SIGMAS[0]))
    assert len(runs) == 1 and not alive(runs)
    jax_loss(NOISES[0], SIGMAS[0]).block_until_ready()
    assert not alive(runs)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (jax.hessian, NOT_OFFERED),
        (lambda loss: jax.grad(jax.grad(loss)), NOT_OFFERED),
        (jax.jacfwd, "forward-mode"),
    ],
    ids=["hessian", "grad twice", "jacfwd"],
)
def test_jaxs_second_and_forward_derivatives_are_refused(transform, message):
    with pytest.raises((NotImplementedError, TypeError), match=message):
        transform(lambda sigma: jax_loss(NOISES[0], sigma))(SIGMAS[0])


def test_without_jax_all_names_load_and_the_call_says_what_to_install(monkeypatch):
    for name in ("jax", "jax.numpy"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "coca_mpi.gradients.jax_function", raising=False)
    exec("from coca_mpi import *", names := {})
    with pytest.raises(coca_mpi.InputError, match="pip install jax"):
        names["jax_simulate"](CONFIG, NOISES[0])
