"""Each message that names a key is provoked, and then followed as it is worded."""

import re
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from given_fields import gaussian_field
from helpers import settings

from coca_mpi import InputError
from coca_mpi.analysis.accuracy import N_BODY_REFERENCE, REFERENCE
from coca_mpi.config.schema import load_config
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.boltzmann import camb_theory
from coca_mpi.cosmology.spectrum import fitted_spectrum
from coca_mpi.emulator import gauge
from coca_mpi.io.reference import ReferenceRun
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import load_recipe
from coca_mpi.research.validation.reference import config_for
from coca_mpi.simulation.report import warnings_for
from coca_mpi.simulation.resolve import prepare

COCA, PAIRS, SCOLA = "time.method=coca", "gravity.short_range=true", "tiling.mode=scola"
NU, TABLE = "cosmology.m_nu=0.1", "initial.power_spectrum"
FIELD, NOISE = "box.size=128 initial.field", "box.size=128 initial.white_noise"
CAMB_ONCE = cache(camb_theory)

# The keys that provoke a message, some of its words, and each remedy that it offers.
# In a remedy, `key` takes its value from the message's own `key = value`, `key=value` follows
# advice that is given in words, and `-key` removes the key.
RUNS = [
    ("time.steps=20 time.forces=30", "cannot exceed", "time.steps", "-time.steps"),
    ("box.mesh=100", "from 8 to 64", "box.mesh=8", "box.mesh=64"),
    ("cosmology.omega_b=0.4", "must be less", "cosmology.omega_m=0.5"),
    ("output.redshifts=30", "before the start", "-output.redshifts", "initial.a_start=0.03"),
    ("cosmology.a_s=2e-9 cosmology.sigma_8=0.8", "both", "-cosmology.a_s", "-cosmology.sigma_8"),
    (
        f"cosmology.a_s=2e-9 {TABLE}=eisenstein-hu",
        "replace it",
        TABLE,
        "-cosmology.a_s cosmology.sigma_8=0.8",
    ),
    ("cosmology.w0=-0.5 cosmology.wa=0.5", "below -0.1", "cosmology.wa=0.39"),
    ("cosmology.omega_k=-1 cosmology.omega_m=0.1", "stops expanding", "cosmology.omega_k=0"),
    (f"{NU} {TABLE}=eisenstein-hu", 'use "camb"', f"{TABLE}=camb"),
    (f"{NU} cosmology.n_eff=2", "under 3", "-cosmology.n_eff"),
    (f"{SCOLA} time.method=pm", '"coca" or "cola"', "time.method", "time.method=cola"),
    (f"{SCOLA} gravity.kernel=spectral", "needs", "gravity.kernel"),
    (f"{SCOLA} tiling.tile=0.1", "limit", "tiling.tile=16"),
    (f"{SCOLA} tiling.tile=16", "below 50", "tiling.tile=50"),
    (f"{SCOLA} tiling.buffer=8", "below 25", "tiling.buffer=25"),
    ("lightcone.z_max=25", "starting redshift (19)", "lightcone.z_max=0.1"),
    ("lightcone.z_max=19", "copies of the box", "lightcone.z_max=0.1", "box.size=500"),
    ("lightcone.z_max=0.1 lightcone.nside=6", "power of two", "-lightcone.nside"),
    ("lightcone.z_max=0.1", "no mass shells", "lightcone.shells"),
    ("initial.a_start=0.01", "loses", "initial.a_start", "box.mesh"),
    ("initial.a_start=0.01 output.redshifts=49,0", "Use box.mesh", "box.mesh"),
    ("initial.a_start=0.01 lightcone.z_max=25 box.size=2000", "an early start", "box.mesh"),
    ("gravity.kernel=spectral box.mesh=32", "feels the lattice", "gravity.kernel"),
    ("haloes.find=true", "small haloes", "gravity.short_range"),
    (f"haloes.find=true {COCA} {SCOLA}", "small haloes", "gravity.short_range"),
    (f"{PAIRS} gravity.kernel=spectral", "remove", "-gravity.kernel"),
    (f"{PAIRS} box.mesh=8", "too coarse", "box.mesh"),
    (f"{PAIRS} box.mesh=16", "as many pairs", "box.mesh"),
    (f"{PAIRS} box.mesh=24", "not a multiple", "box.mesh"),
    (
        f"{PAIRS} box.mesh=64 gravity.softening=3",
        "at most 1.26",
        "gravity.softening=1.26",
        "gravity.softening=auto",
    ),
    (f"{PAIRS} gravity.softening=0.06", "is small", "gravity.softening", "time.forces=60"),
    (f"{PAIRS} {COCA} gravity.softening=0.06", "is small", "gravity.softening", "time.forces=60"),
    (f"{PAIRS} {COCA} gravity.softening=0.3", "chooses its own", "gravity.softening"),
    (f"{PAIRS} {COCA} time.placement=last", "spreads its forces", "time.placement"),
    (f"{COCA} box.size=200", "cell size", "time.forces", "time.forces=30"),
    (f"{COCA} cosmology.n_s=0.5", "another shape", "time.forces"),
    (f"{COCA} time.spacing=log", "few percent", "time.spacing"),
    (f"{COCA} time.discretisation=standard", "few percent", "time.discretisation"),
    (f"{COCA} emulator.model=displacement time.forces=4", "cannot correct", "time.forces"),
    (f"{COCA} emulator.model=slow", "fast-2", "emulator.model=fast-2"),
    ("parallel.fft_engine=mpi4py-fft", 'use "portable"', "parallel.fft_engine=portable"),
    (f"{FIELD}=today.npy initial.f_nl=10", "cannot apply", "-initial.f_nl"),
    (f"{FIELD}=white.npy", "flat spectrum", "-initial.field initial.white_noise=white.npy"),
    (f"{NOISE}=today.npy", "unit variance", "-initial.white_noise initial.field=today.npy"),
    (f"{FIELD}=today.npy box.particles=8", "(16, 16, 16)", "box.particles=16"),
    (
        f"{FIELD}=half.npy",
        "times the power",
        "initial.field_scale_factor=0.4",
        "cosmology.sigma_8=0.405",
    ),
    ("initial.field=dated.h5", "another box", "box.size initial.field_scale_factor=0.5"),
    (f"{FIELD}=dated.h5", "To grow it", "initial.field_scale_factor=0.5"),
    (f"{FIELD}=dated.h5 {NU}", "cannot be grown", "initial.field_scale_factor"),
    (f"{TABLE}=dated.txt", "header says", "initial.table_redshift"),
    (f"{TABLE}=dated.txt {NU}", "cannot be grown", "initial.table_redshift"),
    (
        f"{TABLE}=early.txt",
        "another redshift",
        "cosmology.sigma_8",
        "initial.table_redshift=0",
        "initial.table_redshift=99",
    ),
    (f"{TABLE}=early.txt initial.table_redshift=99", "without radiation", "cosmology.radiation"),
    (
        f"{TABLE}=early.txt initial.table_redshift=1",
        "in place of",
        "-initial.table_redshift cosmology.sigma_8=0.81",
    ),
    (f"{TABLE}=today_z1.txt", "name says", "initial.table_redshift=0"),
    (f"{TABLE}=short.txt", "this box needs", "initial.extrapolate"),
    (f"{TABLE}=short.txt box.size=400 cosmology.sigma_8=0.8", "P off by", "-cosmology.sigma_8"),
    (f"{TABLE}=padded.txt", "zero outside", "initial.extrapolate"),
    (
        f"{TABLE}=transfer.txt",
        "not clear",
        "initial.table_layout initial.table_column cosmology.sigma_8=0.81",
    ),
    (
        f"{TABLE}=transfer.txt initial.table_layout=camb-transfer",
        "no amplitude",
        "cosmology.sigma_8",
    ),
    (f"{TABLE}=logs.txt", "logarithms", "initial.table_layout"),
    (
        f"{TABLE}=logs.txt initial.table_layout=log-k-log-delta2 cosmology.sigma_8=0.8",
        "It fits",
        "initial.table_layout",
    ),
    (f"{TABLE}=per_mpc.txt", "without h", "initial.table_units"),
    (f"{TABLE}=per_kpc.txt", 'to "h/Mpc"', "initial.table_units=h/Mpc"),
    (f"{TABLE}=today_z1.txt initial.table_column=5", "no column", "initial.table_column=2"),
]
RECIPES = [
    (
        f"{PAIRS} training.forces=4 training.last=[] network.architecture=paper",
        "needs",
        "network.architecture",
    ),
    (
        f"{PAIRS} training.forces=4 training.last=[] gravity.softening=1",
        "needs",
        "gravity.softening",
    ),
    (f"{PAIRS} training.forces=4 training.last=4", "no training.last", "-training.last"),
    ("training.forces=30", "must be below", "time.steps=31"),
    ("network.target=displacement", "needs", "network.architecture"),
    ("training.start=fast-2 network.architecture=paper", "needs", "network.architecture"),
    ("initial.f_nl=1", "takes no", "-initial.f_nl"),
]


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder, growth = tmp_path_factory.mktemp("inputs"), Background(0.3111).growth
    today, white = gaussian_field(16, 128.0, 0), np.random.default_rng(0).normal(size=(16,) * 3)
    for name, values in (("today", today), ("half", today / 2), ("white", white)):
        np.save(folder / f"{name}.npy", values)
    with h5py.File(folder / "dated.h5", "w") as file:
        file["delta"] = today * growth(0.5)
        file["info/scalars/L0"], file["info/scalars/time"] = 128.0, 0.5
    k, h = np.geomspace(1e-4, 50, 300), 0.6766
    power = fitted_spectrum(0.3111, 0.049, h, 0.9665, 0.81)(k)
    for name, columns, header in (
        ("today_z1", [k, power], ""),
        ("dated", [k, power * growth(0.5) ** 2], "P(k) at redshift z=1"),
        ("early", [k, power * growth(0.01) ** 2], ""),
        ("short", [k[k < 0.25], power[k < 0.25]], ""),
        ("padded", [k, power * (k < 2)], ""),
        ("transfer", [k, np.sqrt(power / k**0.9665)], ""),
        ("logs", [np.log10(k), np.log10(power)], ""),
        ("per_mpc", [k * h, power / h**3], "k [1/Mpc]  P [Mpc^3]"),
        ("per_kpc", [k, power], "k [1/kpc]  P"),
    ):
        np.savetxt(folder / f"{name}.txt", np.transpose(columns), header=header)
    return folder


def settings_in(message):
    """The last value that the message gives each key."""
    return dict(re.findall(r'([a-z]+\.\w+) = ("[^"]+"|[-+\w]+(?:\.[-+\w]+)?)', message))


def followed(keys, remedy, message):
    chosen = dict(word.split("=") for word in keys.split())
    for word in remedy.split():
        key, _, value = word.partition("=")
        if key.startswith("-"):
            del chosen[key[1:]]
        else:
            chosen[key] = value or settings_in(message)[key]
    return [f"{key}={value}" for key, value in chosen.items()]


def warnings_of_run(overrides):
    return warnings_for(prepare(Communicator(), load_config(settings(), overrides)))


def warnings_of_recipe(overrides):
    return warnings_for(prepare(Communicator(), load_recipe(settings(), overrides)))


def check_advice(warnings_of, keys, words, remedies):
    try:
        messages = warnings_of(followed(keys, "", ""))
    except InputError as refusal:
        messages = [str(refusal)]
    (message,) = [text for text in messages if words in text]
    for remedy in remedies:
        after = warnings_of(followed(keys, remedy, message))
        assert not [text for text in after if words in text or "no effect" in text], remedy


@pytest.mark.parametrize("row", RUNS, ids=lambda row: row[0])
def test_advice_on_a_run_works_as_worded(row, inputs, monkeypatch):
    monkeypatch.chdir(inputs)
    monkeypatch.setattr("coca_mpi.initial.linear_theory.camb_theory", CAMB_ONCE)
    monkeypatch.setattr("coca_mpi.simulation.report.has_healpy", lambda: False)
    monkeypatch.setattr("coca_mpi.simulation.resolve.has_fftw", lambda: False)
    check_advice(warnings_of_run, *row[:2], row[2:])


@pytest.mark.parametrize("row", RECIPES, ids=lambda row: row[0])
def test_advice_on_a_recipe_works_as_worded(row):
    check_advice(warnings_of_recipe, *row[:2], row[2:])


def test_a_model_that_takes_no_forces_does_not_advise_them():
    (warning,) = warnings_of_run([COCA, "emulator.model=displacement", "box.size=200"])
    assert "trained for" in warning and "time.forces" not in warning


@pytest.mark.parametrize(
    "keys",
    [
        "time.forces=4",
        "time.forces=12",
        "time.forces=20",
        "time.forces=30",
        "time.forces=all",
        "time.steps=3",
        "time.steps=8 time.forces=8",
        "time.forces=20 time.placement=last",
    ],
)
@pytest.mark.parametrize("pairs", [False, True])
def test_the_gauges_advice_adds_forces(keys, pairs):
    def prepared(overrides):
        tables = settings(method="coca", gravity={"short_range": pairs})
        return prepare(Communicator(), load_config(tables, overrides))

    before, reference = prepared(keys.split()), N_BODY_REFERENCE if pairs else REFERENCE
    reading = {"power": 0.1, "decorrelation": 0.1, "reference": reference, "omits_tiling": False}
    message = gauge.advice(before.config.time, reading)
    after = prepared(followed(keys, " ".join(settings_in(message)), message))
    assert after.force_solves >= 1.5 * before.force_solves


def test_steps_follow_the_forces_against_a_reference():
    reference = ReferenceRun.open(Path(__file__).parent / "data" / "gadget_48.h5")
    for keys, steps in (("time.forces=all", 40), ("time.forces=50", 50), ("time.steps=8", 8)):
        assert config_for(reference, None, [keys], 40).time.steps == steps
