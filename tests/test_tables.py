import re

import numpy as np
import pytest
from helpers import alone, settings
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi import InputError
from coca_mpi.config.schema import load_config
from coca_mpi.cosmology.background import Background
from coca_mpi.cosmology.spectrum import fitted_spectrum
from coca_mpi.initial.linear_theory import spectrum_of

TRUE = fitted_spectrum(0.3111, 0.049, 0.6766, 0.9665, 0.81)
K = np.geomspace(1e-4, 50, 300)
P = TRUE(K)
T = np.sqrt(P / K**0.9665)
H = 0.6766
PROBES = np.array([0.004, 0.06, 0.3, 2.0])


def read(path, *overrides):
    return spectrum_of(load_config({"initial": {"power_spectrum": path}}, overrides))


def following_advice(path):
    """The spectrum once each message's `key = value` settings are taken, and those messages."""
    overrides, messages = [], []
    for _ in range(4):
        try:
            return read(path, *overrides), messages
        except InputError as error:
            messages.append(str(error))
            overrides += [
                "=".join(pair)
                for pair in re.findall(r'(\w+\.\w+) = ("[^"]+"|\w+(?:\.\d+)?)', str(error))
            ]
    raise AssertionError(messages)


CLASS_TITLES = "1:k (h/Mpc)  2:d_g  3:d_cdm  4:d_m  5:d_tot  6:phi"
CLASS_AS_CAMB = "1:k (h/Mpc) " + " ".join(f"{n}:-T_x/k2" for n in range(2, 9)) + " 9:-T_tot/k2"
CLASS_COLUMNS = [K, -K, -(K**2) * T * (1 + K), -(K**2) * T, -(K**2) * T, K]


@pytest.mark.parametrize(
    ("columns", "header", "causes"),
    [
        ([K, P], "k/h P", []),
        ([K, P], "Matter power spectrum P(k) at redshift z=0\n1:k (h/Mpc)  2:P (Mpc/h)^3", []),
        ([K, P / 6000], "", ["another redshift"]),
        (
            [K, P * Background(0.3111).growth(1 / 1.5) ** 2],
            "Matter power spectrum P(k) at redshift z=0.5",
            ["says z = 0.5"],
        ),
        ([K, *[T * (1 + K)] * 5, T], "", ["no amplitude"]),
        ([K, *[T * (1 + K)] * 5, T, *[K] * 6], "k/h CDM", ["no amplitude"]),
        (CLASS_COLUMNS, CLASS_TITLES, ["no amplitude"]),
        (CLASS_COLUMNS, CLASS_TITLES + " 7:psi", ["7 titles", "no amplitude"]),
        ([np.log10(K), np.log10(P)], "", ["logarithms"]),
        ([np.log10(K), np.log10(K**3 * P / (2 * np.pi**2))], "", ["logarithms"]),
        ([K, P, P * 3], "", ["not clear"]),
        ([K[K > 0.0035], T[K > 0.0035]], "", ["not clear", "no amplitude"]),
        ([K, K**3 * P / (2 * np.pi**2)], "k Delta^2", []),
        ([K, T * (1 + K), *[0 * K] * 6, T], CLASS_AS_CAMB, ["no amplitude"]),
        ([np.append(0, K), np.append(0, P)], "", []),
        ([K, P * (K < 20)], "", []),
        ([np.geomspace(1e-4, 50, 900).round(4), TRUE(np.geomspace(1e-4, 50, 900))], "", []),
        ([K, P / H**3], "k [h/Mpc]  P [Mpc^3]", ["only one of k and P"]),
        ([K * H, P], "k [1/Mpc]  P [(Mpc/h)^3]", ["without h", "only one of k and P"]),
        ([K, T], "", ["not clear", "no amplitude"]),
        ([K * 0.6766, P / 0.6766**3], "k [1/Mpc]  P [Mpc^3]", ["1/Mpc"]),
        ([np.arange(300), K, P], "", []),
    ],
)
def test_every_layout_is_read_or_says_how_to_read_it(tmp_path, columns, header, causes):
    np.savetxt(tmp_path / "table.dat", np.transpose(columns), header=header)
    spectrum, messages = following_advice(tmp_path / "table.dat")
    assert len(messages) == len(causes) and all(
        c in m for c, m in zip(causes, messages, strict=True)
    )
    np.testing.assert_allclose(spectrum(PROBES), TRUE(PROBES), rtol=3e-3)


def saved(tmp_path, k, values, header="", footer="", name="table.dat"):
    np.savetxt(tmp_path / name, np.c_[k, values], header=header, footer=footer, encoding="utf-8")
    return tmp_path / name


@pytest.mark.parametrize(
    "text",
    [
        "Units: k in 1/Mpc, P in Mpc^3\nk P",
        "k (1 / Mpc)  P (Mpc3)",
        "h = 0.6766; k [Mpc^-1]",
        "k [Mpc⁻¹]",
        r"$k\,[\mathrm{Mpc}^{-1}]$",
        "k_per_Mpc,P",
        "k in inverse Mpc",
        "k [Mpc**-1]",
        "P in Mpc^3",
        "converted from h/Mpc to 1/Mpc",
    ],
)
@pytest.mark.parametrize("place", ["header", "footer"])
def test_units_without_h_are_seen_wherever_they_are_stated(tmp_path, text, place):
    path = saved(tmp_path, K * H, P / H**3, **{place: text})
    with pytest.raises(InputError, match='table_units = "1/Mpc"'):
        read(path, "cosmology.sigma_8=0.81")
    spectrum = read(path, "initial.table_units=1/Mpc")
    assert spectrum.sigma_8 == pytest.approx(0.81, rel=1e-3) and not spectrum.warnings


@pytest.mark.parametrize(
    "header",
    [
        "Linear power at z = 0.5\nk P",
        "redshift = 0.5",
        "Redshift: 0,5",
        "a = 0.66667",
        "k P(z=0.5)",
        "scale factor 0.66667",
        "k,Pk_z0p5",
        "z_pk = 5e-1, z_reio = 7.7",
        "z=0.5; sigma8(z=0)=0.81",
    ],
)
def test_a_redshift_is_seen_however_it_is_stated(tmp_path, header):
    path = saved(tmp_path, K, P * Background(0.3111).growth(1 / 1.5) ** 2, header)
    spectrum, (message,) = following_advice(path)
    assert "table_redshift" in message and not spectrum.warnings
    assert spectrum.sigma_8 == pytest.approx(0.81, rel=1e-3)


@pytest.mark.parametrize(
    "header",
    [
        "H0 = 67.66 km/s/Mpc, k_pivot = 0.05 /Mpc",
        "z_reio = 7.7, w_a = 0.1, wa = 0.1, z = 0",
        "k [h Mpc^-1] P [h^-3 Mpc^3]",
        "k [h Mpc⁻¹]  P [Mpc³/h³]",
        "k_h_per_Mpc,P_Mpc3_h3",
        "converted from 1/Mpc to h/Mpc",
        "Omega_m = 0.3111, n_s = 0.9665, a = 1",
        "size 300",
    ],
)
def test_an_innocent_header_raises_no_warning(tmp_path, header):
    assert not read(saved(tmp_path, K, P, header)).warnings


@pytest.mark.parametrize(
    ("k", "values", "header", "keys", "cause"),
    [
        (K * H, P / H**3, "", ["cosmology.sigma_8=0.81"], 'table_units = "1/Mpc"'),
        (K, P, "", ["initial.table_units=1/Mpc"], 'table_units = "h/Mpc"'),
        (K, P * 0.6, "", [], "table_redshift"),
        (K, P, "", ["initial.table_redshift=9"], "check initial.table_redshift"),
        (K, P * 0.6, "z = 0.5", ["initial.table_redshift=1"], "says z = 0.5"),
        (K, P, "Omega_m = 0.29", [], "cosmology.omega_m"),
        (K, P * (1 + 4 * K), "", [], "the table is linear"),
        (K, K**-2.0, "", ["cosmology.sigma_8=0.8"], "Unless that is meant"),
        (K, 1 + 0 * K, "", ["cosmology.sigma_8=0.8"], "Unless that is meant"),
        (K, T, "", ["cosmology.sigma_8=0.8", "initial.table_layout=k-p"], '"camb-transfer"'),
        (K, P * (K < 1), "", [], "get no power"),
        (K[K < 0.2], P[K < 0.2], "", ["cosmology.sigma_8=0.81", "box.size=4000"], "rests on extra"),
    ],
)
def test_a_doubtful_table_runs_with_a_warning(tmp_path, k, values, header, keys, cause):
    assert cause in "\n".join(read(saved(tmp_path, k, values, header), *keys).warnings)


def test_zeros_are_a_cut_unless_the_table_is_continued(tmp_path):
    path = saved(tmp_path, K, P * (K < 1))
    assert read(path)(1.3) < 1e-20
    assert read(path, "initial.extrapolate=true")(1.3) == pytest.approx(TRUE(1.3), rel=0.05)


def test_an_early_table_names_radiation_and_is_right_with_it(tmp_path):
    growth = Background(0.3111, omega_r=9.14e-5).growth(0.01)
    path, early = saved(tmp_path, K, P * growth**2), "initial.table_redshift=99"
    assert "cosmology.radiation = true" in read(path, early).warnings[0]
    spectrum = read(path, early, "cosmology.radiation=true")
    assert spectrum.sigma_8 == pytest.approx(0.81, rel=1e-3) and not spectrum.warnings
    assert f"its own sigma_8 of {0.81 * growth:.3g}"[:-1] in spectrum.source


def test_an_untitled_delta_squared_is_refused_wherever_it_starts(tmp_path):
    path = saved(tmp_path, K[K > 0.005], (K**3 * P / (2 * np.pi**2))[K > 0.005])
    with pytest.raises(InputError, match="shape of Delta"):
        read(path, "cosmology.sigma_8=0.81")


def test_k_may_run_along_a_row_but_not_hold_two_spectra(tmp_path):
    np.savetxt(tmp_path / "rows.dat", [K, P])
    np.testing.assert_array_equal(read(tmp_path / "rows.dat").power, P)
    with pytest.raises(InputError, match="one redshift to a file"):
        read(saved(tmp_path, K.repeat(2), np.c_[P, 0.9 * P].ravel()))


def test_a_table_keeps_its_amplitude_unless_told(tmp_path):
    path = tmp_path / "table.dat"
    np.savetxt(path, np.c_[K, 1.21 * P])
    assert read(path).sigma_8 == pytest.approx(0.891, rel=1e-3)
    assert read(path, "cosmology.sigma_8=0.7").sigma_8 == pytest.approx(0.7)
    np.savetxt(path, np.c_[K, P * Background(0.3111).growth(0.02) ** 2])
    assert read(path, "initial.table_redshift=49").sigma_8 == pytest.approx(0.81, rel=1e-3)


def test_a_short_table_is_continued_only_on_request(tmp_path):
    np.savetxt(tmp_path / "short.dat", np.c_[K, P][K < 1])
    spectrum, (message,) = following_advice(tmp_path / "short.dat")
    assert "needs 0.0491 to 2.72" in message and spectrum(1.3) == pytest.approx(TRUE(1.3), rel=0.05)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(
        [(" ", "."), ("\t", "."), (",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ",")]
    ),
    st.sampled_from("eEdD"),
    st.booleans(),
    st.sampled_from(["", '"']),
    st.sampled_from(["", "K;P", "Spectre linéaire, 2024\nk,P_k", "# k P", "30", ",,"]),
)
def test_a_table_reads_the_same_however_it_was_saved(
    tmp_path_factory, encoding, end, marks, letter, falling, quote, title
):
    cells = [[f"{value:.6e}" for value in row] for row in np.c_[K, P][::10]]
    rows = [
        marks[0].join(quote + c.replace("e", letter).replace(".", marks[1]) + quote for c in row)
        for row in cells
    ]
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(
        "\n".join([title, *rows[:: -1 if falling else 1]]).replace("\n", end).encode(encoding)
    )
    spectrum = read(path)
    np.testing.assert_array_equal(np.c_[spectrum.k, spectrum.power], np.array(cells, float))


@pytest.mark.parametrize("line", [1, 7, 300])
@pytest.mark.parametrize(
    "text", ["{k} nan", "{k} -3.0", "{k} 0", "{k} inf", "nan 5.0", "{k} 1.2.3", "{k} 1,234.5"]
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, line, text):
    line = 150 if text == "{k} 0" else line  # zeros at either end are a cut or padding
    rows = [f"{k:.6e} {p:.6e}" for k, p in zip(K, P, strict=True)]
    rows[line - 1] = text.format(k=f"{K[line - 1]:.6e}")
    (tmp_path / "bad.dat").write_text("\n".join(rows))
    with pytest.raises(InputError, match=rf"line {line}\b"):
        read(tmp_path / "bad.dat")


@given(st.text('0123456789.,;e-# \n\tn"', max_size=120))
def test_any_text_is_read_or_refused_cleanly(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "fuzz.dat"
    path.write_text("0.01 5\n0.1 4\n0.5 3\n" + text + "\n90 1\n")
    try:
        assert np.isfinite(read(path, "cosmology.sigma_8=0.8")(PROBES)).all()
    except InputError as error:
        assert "\n" not in str(error)


def test_tables_that_are_too_large_or_hold_two_redshifts_are_refused(tmp_path):
    (tmp_path / "long.dat").write_text("1 1\n" * 200_001)
    with pytest.raises(InputError, match="limit of 200000 rows"):
        read(tmp_path / "long.dat")
    np.savetxt(tmp_path / "two.dat", np.r_[np.c_[K, P], np.c_[K, P / 2]])
    with pytest.raises(InputError, match="line 301: k must only rise"):
        read(tmp_path / "two.dat")


def test_the_log_says_what_was_understood(cli, tmp_path):
    np.savetxt(tmp_path / "a\nb.dat", np.c_[K, P])
    code, printed, _ = cli(
        "--set",
        "initial.power_spectrum=a\nb.dat",
        "--set",
        "box.particles=8",
        "--set",
        "time.method=pm",
    )
    assert (
        code == 0
        and "layout k-p, column 2, 300 rows, k = 0.0001 to 50 h/Mpc; sigma_8 = 0.81" in printed
    )
    assert np.loadtxt("output/power_000.txt").shape == (4, 4)


def test_camb_agrees_with_the_fit_and_with_our_background():
    camb = pytest.importorskip("camb")
    np.testing.assert_allclose(read("camb")(PROBES), TRUE(PROBES), rtol=0.06)

    cosmology = {"w0": -0.85, "wa": -0.4, "omega_k": 0.04, "radiation": True}
    from coca_mpi.initial.linear_theory import background_of

    ours, z = background_of(load_config({"cosmology": cosmology})), np.array([19, 3, 1, 0.3, 0])
    parameters = camb.set_params(
        H0=67.66, ombh2=0.049 * 0.6766**2, omch2=0.2621 * 0.6766**2, omk=0.04, mnu=0, nnu=3.044,
        w=-0.85, wa=-0.4, dark_energy_model="ppf", WantCls=False, redshifts=list(z), kmax=1.0,
    )  # fmt: skip
    theirs, a = camb.get_results(parameters), 1 / (1 + z)
    np.testing.assert_allclose(ours.expansion(a), theirs.hubble_parameter(z) / 67.66, rtol=2e-5)
    np.testing.assert_allclose(
        ours.comoving_distance(a), theirs.comoving_radial_distance(z) * 0.6766, rtol=5e-5, atol=1e-6
    )
    np.testing.assert_allclose(
        ours.growth(a), theirs.get_sigma8() / theirs.get_sigma8()[-1], rtol=3e-3
    )


@pytest.mark.parametrize("method", ["pm", "bullfrog"])
def test_integrators_agree_in_a_general_background(method):
    cosmology = {"w0": -0.8, "wa": -0.5, "omega_k": -0.1, "radiation": True}
    cola, other = (
        alone(settings(12, m, cosmology=cosmology, time={"steps": 150})) for m in ("cola", method)
    )
    assert np.abs(other.displacements - cola.displacements).max() < 0.01
    assert (
        np.abs(alone(settings(12, time={"steps": 150})).displacements - cola.displacements).max()
        > 0.02
    )
