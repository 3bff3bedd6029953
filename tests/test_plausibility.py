"""Users' fields and keys: what is read, and what is warned of."""

import json
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from given_fields import gaussian_field
from helpers import alone, numpy_density, options, settings

from coca_mpi import InputError
from coca_mpi.checks.keys import idle_keys
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import METHODS, load_config, with_method
from coca_mpi.cosmology.background import Background
from coca_mpi.io.fields import LatticeField
from coca_mpi.io.reference import ReferenceRun
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.validation.reference import config_for
from coca_mpi.simulation.resolve import prepare

TODAY, WHITE = gaussian_field(16, 128.0, 0), np.random.default_rng(0).normal(size=(16,) * 3)
EARLY = TODAY * Background(0.3111).growth(1 / 128)


def prepared(tmp_path, values, key="field", size=128.0, **initial):
    np.save(tmp_path / "field.npy", values)
    initial[key] = tmp_path / "field.npy"
    return prepare(
        Communicator(), load_config(settings(len(values), box={"size": size}, initial=initial))
    )


@pytest.mark.parametrize(("side", "size"), [(2, 8.0), (4, 8.0), (16, 128.0), (50, 1000.0)])
def test_right_fields_raise_no_warning(tmp_path, side, size):
    for seed in range(6):
        setup = prepared(tmp_path, gaussian_field(side, size, seed), size=size)
        assert not setup.warnings and setup.field_sigma_8 == pytest.approx(0.8102)
        noise = np.random.default_rng(seed).normal(size=(side,) * 3)
        assert not prepared(tmp_path, noise, "white_noise", size).warnings


@pytest.mark.parametrize(
    ("values", "key", "cause"),
    [
        (WHITE, "field", "initial.white_noise"),
        (TODAY / TODAY.std(), "white_noise", "give it as initial.field"),
        (gaussian_field(32, 2000.0, 0), "field", "box.size"),
        (np.exp(TODAY) / np.exp(TODAY).mean() - 1, "field", "evolved"),
        (0 * TODAY, "field", "Unless that is meant"),
        (0.1 * np.cos(np.pi / 8 * np.indices((16,) * 3)[2]), "field", "Unless that is meant"),
    ],
)
def test_a_field_of_another_shape_warns_and_has_no_sigma_8(tmp_path, values, key, cause):
    setup = prepared(tmp_path, values, key)
    assert cause in setup.warnings[0] and setup.field_sigma_8 is None


def test_an_early_field_is_dated_in_the_log_and_the_record(cli, tmp_path):
    np.save("early.npy", EARLY)
    config = settings(box={"size": 128}, time={"steps": 2}, initial={"field": "early.npy"})
    code, _, logged = cli(*options(config))
    report = json.loads(Path("output/run.json").read_text())
    (warning,) = [text for text in report["warnings"] if "weaken gravity" not in text]
    assert code == 0 and warning in logged and "field_scale_factor, which is about 0.00" in warning
    assert report["sigma_8"] == pytest.approx(0.8102 * EARLY.std() / TODAY.std(), rel=0.06)
    assert not prepared(tmp_path, EARLY, field_scale_factor=1 / 128).warnings


@pytest.mark.parametrize("shape", [(16,) * 3, (1, 16, 16, 16), (1, 16, 16, 16, 1)])
@pytest.mark.parametrize("order", "CF")
def test_every_container_gives_the_same_planes(tmp_path, monkeypatch, shape, order):
    monkeypatch.setattr("coca_mpi.io.fields._BATCH_VALUES", 3 * 16**2)
    values = np.array(TODAY.reshape(shape), ">f8", order=order)
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "b.npz", size=128.0, delta=values)
    np.savez_compressed(tmp_path / "c.npz", other=WHITE, delta=values)
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file["group/delta"] = values
    for name in ("a.npy", "b.npz", "c.npz:delta", "d.h5"):
        planes = LatticeField("initial.field", str(tmp_path / name), 16).read(5, 13)
        np.testing.assert_array_equal(planes, TODAY[5:13].astype(np.float32))


def test_short_and_pickled_arrays_are_refused(tmp_path):
    np.save(tmp_path / "whole.npy", TODAY)
    (tmp_path / "short.npy").write_bytes((tmp_path / "whole.npy").read_bytes()[:-8])
    for name, method in (("stored", zipfile.ZIP_STORED), ("deflated", zipfile.ZIP_DEFLATED)):
        with zipfile.ZipFile(tmp_path / f"{name}.npz", "w", method) as archive:
            archive.write(tmp_path / "short.npy", "delta.npy")
    np.savez(tmp_path / "objects.npz", TODAY.astype(object))
    for name in ("short.npy", "stored.npz", "deflated.npz", "objects.npz"):
        with pytest.raises(InputError, match="cannot read|not real numbers"):
            LatticeField("initial.field", str(tmp_path / name), 16).read(0, 16)


@pytest.mark.parametrize(
    "keys",
    [
        "initial.table_redshift=9",
        "initial.field_scale_factor=0.5",
        "cosmology.n_eff=2",
        "emulator.tile=8",
        "time.placement=last",
        "time.discretisation=modified time.method=fastpm",
        "gravity.kernel=spectral time.forces=0",
        "tiling.buffer=8",
        "lightcone.half_angle=10",
        "checkpoint.every=2 tiling.mode=scola",
        "output.subsample=0.1 output.redshifts=[]",
        "output.files=2 output.particles=false",
        "output.redshift_space=true output.redshifts=[]",
        "output.particles=false output.redshifts=[] lightcone.z_max=0.01 lightcone.shells=0",
        "time.placement=last time.forces=0",
        "box.mesh=32 time.forces=0",
        "gravity.softening=1 time.forces=0 time.method=coca",
    ],
)
def test_a_key_with_no_effect_warns(keys):
    (warning,) = prepare(Communicator(), load_config(settings(), keys.split())).warnings
    assert warning.startswith(f"{keys.split('=')[0]} has no effect")


@pytest.mark.parametrize(
    ("keys", "idle"),
    [
        ("time.method=coca", True),
        ("time.method=coca time.forces=2", True),
        ("time.method=coca time.forces=19 box.mesh=16", True),
        ("time.method=coca time.forces=3 gravity.short_range=true", True),
        ("time.method=fastpm time.forces=4", True),
        ("time.method=cola time.forces=4", False),
        ("time.method=coca time.forces=20", False),
        ("time.method=bullfrog time.forces=4 time.placement=last", False),
    ],
)
def test_steps_are_called_idle_exactly_when_they_change_nothing(keys, idle):
    config = {"box": {"particles": 8, "size": 16}}
    few, many = (
        alone(as_tables(load_config(config, [*keys.split(), f"time.steps={n}"]))) for n in (20, 31)
    )
    assert np.array_equal(few.positions, many.positions) == idle
    assert any("time.steps has no effect" in text for text in many.report["warnings"]) == idle
    assert not any("no effect" in text for text in few.report["warnings"])


@pytest.mark.parametrize("method", METHODS)
def test_keys_that_the_package_sets_are_not_called_idle(method):
    assert not idle_keys(with_method(load_config(), method, 6))
    assert not idle_keys(load_config({"time": {"method": method, "forces": 30}}))
    reference = ReferenceRun.open(Path(__file__).parent / "data" / "gadget_48.h5")
    assert not idle_keys(config_for(reference, {"time": {"method": method}}, (), 160))


def test_an_early_start_warns_where_it_loses_power():
    for mesh, loses in ((16, True), (32, False)):
        late, early = (
            alone(settings(box={"mesh": mesh}, initial={"a_start": a})) for a in (0.05, 0.01)
        )
        power = [
            np.abs(np.fft.fftn(numpy_density(run.positions, 32, 16))[:4, :4, 3]) ** 2
            for run in (late, early)
        ]
        assert (power[1].sum() < 0.9 * power[0].sum()) == loses
        assert any("a_start" in warning for warning in early.report["warnings"]) == loses
        assert not late.report["warnings"]


@pytest.mark.parametrize(("mesh", "rings"), [(24, False), (32, True), (48, False), (64, True)])
def test_the_spectral_kernel_warns_where_it_feels_the_lattice(mesh, rings):
    box = {"particles": 16, "size": 400.0, "mesh": mesh}
    plain, spectral = (
        alone({"box": box, "time": {"method": "cola"}, "gravity": {"kernel": kernel}})
        for kernel in ("finite-difference", "spectral")
    )
    waves = [
        np.fft.rfft(run.displacements[:, 0].reshape(16, -1).mean(axis=1))[1]
        for run in (plain, spectral)
    ]
    assert (abs(waves[1] / waves[0]) ** 2 > 1.1) == rings
    assert any("gravity.kernel" in warning for warning in spectral.report["warnings"]) == rings
    assert not plain.report["warnings"]
