"""Tables of parameters in the forms that designs and chains are published in."""

import json
import logging

import numpy as np
import pytest
from helpers import options, settings
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc

from coca_mpi import InputError
from coca_mpi.catalogues.occupation import mean_occupation
from coca_mpi.cli.arguments import parse
from coca_mpi.cli.configs import suite_of
from coca_mpi.cosmology.boltzmann import camb_parameters
from coca_mpi.cosmology.spectrum import fitted_spectrum
from coca_mpi.suites.table import read_parameters
from coca_mpi.suites.table_titles import quantities_of

SMALL = options(settings(8, time={"steps": 2}))
KEEP = "--other-columns", "keep"
TABULATED = "--set", "initial.power_spectrum=pk.txt"
CLASS_LIKE = """\
root , notes     , omega_b, omega_cdm, h  , n_s , alpha_s, N_ur  , N_ncdm, omega_ncdm, w0_fld, sigma8_m
one  , "plain, a", 0.0225 , 0.118    , 0.7, 0.96, 0.0    , 2.0328, 1     , 0.001     , -1.0  , 0.80
two  , "a pair"  , 0.0225 , 0.118    , 0.6, 0.96, 0.02   , 1.5196, 2     ,"0.001,0.002", -0.9, 0.75
"""  # noqa: E501


class Alone:
    def on_root(self, work):
        return work()


@pytest.fixture
def load(tmp_path, monkeypatch, caplog):
    """The suite that `run` would make of a table. What it says is in `caplog`."""
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "coca_mpi")
    k = np.geomspace(1e-4, 50, 200)
    power = fitted_spectrum(0.3111, 0.049, 0.6766, 0.9665, 0.81)(k)
    np.savetxt("pk.txt", np.c_[k, power])
    np.savetxt("tk.txt", np.c_[k, np.sqrt(power / k**0.9665)])

    def suite(text, *words):
        (tmp_path / "t_1.txt").write_text(text)
        return suite_of(Alone(), parse(["run", *SMALL, "--parameters", "t_1.txt", *words]))

    return suite


def warnings(caplog):
    return " ".join(each.getMessage() for each in caplog.records if each.levelname == "WARNING")


def test_a_chain_runs_with_its_own_cosmology(cli, tmp_path):
    pytest.importorskip("camb")
    (tmp_path / "c.txt").write_text(
        "# weight ombh2 omch2 H0 ns logA\n1 0.0224 0.12 68.0 0.965 3.04"
    )
    code, said, _ = cli(*SMALL, "--parameters", "c.txt", "--set", "cosmology.sigma_8=0.5")
    assert code == 0 and "H0 to cosmology.h" in said and "keep: weight" in said
    ran = json.loads((tmp_path / "output/row_0001/run.json").read_text())["config"]["cosmology"]
    found = [ran[key] for key in ("omega_m", "omega_b", "h", "a_s")]
    np.testing.assert_allclose(found, [0.3080, 0.04844, 0.68, 2.091e-9], rtol=3e-4)


def test_a_job_script_holds_no_notes(cli, tmp_path):
    (tmp_path / "t.csv").write_text("H0\n67\n")
    code, script, said = cli("job", *SMALL, "--parameters", "t.csv", "--scheduler", "slurm")
    assert code == 0 and script.startswith("#!") and "H0 to cosmology.h" in said


@pytest.mark.parametrize(
    ("text", "expected", "warning"),
    [
        ("omega_b,Omega_m,h\n0.0224,0.31,0.68", {"omega_b": 0.04844, "omega_m": 0.31}, ""),
        ("omega_m omega_b h w_0\n0.147 0.0224 0.7 -1", {"omega_m": 0.3, "omega_b": 0.04571}, "h²"),
        ("omega_m omega_b h\n0.147 0.0224 0.7", {"omega_m": 0.147, "omega_b": 0.0224}, "Ω h²"),
        ("omega_m omega_b h w_0\n0.3 0.05 0.7 -1", {"omega_m": 0.3, "omega_b": 0.05}, ""),
        ("Omega_m,omega_b\n0.3,0.05", {"omega_b": 0.05}, ""),
        ("Omega_m,cosmology.omega_b\n0.3,0.02", {"omega_b": 0.02}, ""),
        ("omega_b,omega_cdm,h\n0.04,0.12,0.8", {"omega_b": 0.0625, "omega_m": 0.25}, "Ω h²"),
        ("Omega_b,Omega_cdm,h\n0.04,0.12,0.8", {"omega_b": 0.04, "omega_m": 0.16}, ""),
        ("OMEGA_B,OMEGA_CDM\n0.02,0.12", {"omega_b": 0.02, "omega_m": 0.14}, "Ω h²"),
        ("omega_b,omega_c\n0.05,0.25", {"omega_b": 0.05, "omega_m": 0.3}, ""),
        ("ωb,$\\Omega_c h^2$,$H_0$\n0.02,0.08,50", {"omega_b": 0.08, "omega_m": 0.4}, ""),
        ("ombh2\n0.0224", {"omega_b": 0.04893}, "no column for h"),
        ("Omega_Lambda,omk\n0.7,0.05", {"omega_m": 0.25}, ""),
        ("hubble,nnu,ln10^{10}A_s\n70,3.5,3", {"h": 0.7, "n_eff": 3.5, "a_s": 2.0086e-9}, ""),
        ('m_ncdm,N_ur\n"0.05,0.01",1.0196', {"m_nu": 0.06, "n_eff": 3.046}, ""),
        ("#Name Omega0 OmegaBaryon HubbleParam\nA_0 0.4 0.03 0.6", {"omega_m": 0.4, "h": 0.6}, ""),
        ("omegam,ombh2,omch2,H0\n0.3095,0.0224,0.12,68", {"omega_m": 0.3095}, "gives 0.30796"),
    ],
)
def test_titles_mean_what_their_authors_meant(load, caplog, text, expected, warning):
    cosmology = load(text).row_config(0).cosmology
    found = [getattr(cosmology, key) for key in expected]
    np.testing.assert_allclose(found, list(expected.values()), rtol=2e-4)
    assert warning in warnings(caplog) and bool(warning) == bool(warnings(caplog))


def test_camb_gets_back_the_densities_of_a_table_for_class(load, caplog):
    pytest.importorskip("camb")
    suite = load(CLASS_LIKE, *KEEP)
    for row, (neutrinos, n_eff) in enumerate([(0.001, 3.046), (0.003, 3.546)]):
        given = camb_parameters(suite.row_config(row).cosmology)
        np.testing.assert_allclose([given.ombh2, given.omch2], [0.0225, 0.118], rtol=1e-4)
        np.testing.assert_allclose([given.omnuh2, given.N_eff], [neutrinos, n_eff], rtol=3e-3)
    labels = {"root": ["one", "two"], "notes": ["plain, a", "a pair"], "alpha_s": ["0.0", "0.02"]}
    assert suite.table.labels == labels and "labels: root, notes, alpha_s" in caplog.text
    assert "running spectral index, in row 2. That is NOT simulated" in warnings(caplog)


def test_sigma_8_is_used_and_a_s_is_checked_in_the_row_that_is_furthest_off(load, caplog):
    """Planck 2018 has sigma_8 = 0.811 with neutrinos of 0.06 eV, and 1.5% more without."""
    pytest.importorskip("camb")
    titles, row = "# As, ns, H0, ombh2, omch2, sigma8\n", "2.1 0.9649 67.36 0.02237 0.12 {}\n"
    config = load(titles + row.format(0.823)).row_config(0)
    assert (config.cosmology.sigma_8, config.initial.power_spectrum) == (0.823, "camb")
    assert "sigma_8 is used, and A_s is checked" in caplog.text and not warnings(caplog)
    load(titles + row.format(0.811))
    assert "cosmology.m_nu" in warnings(caplog)
    with pytest.raises(InputError, match=r"row 3 .* sigma_8 is 0\.9, but A_s gives 0\.82"):
        load(titles + "".join(map(row.format, (0.823, 0.823, 0.9, 0.823))))


def test_a_getdist_chain_takes_its_titles_from_beside_it(load, tmp_path):
    (tmp_path / "t.paramnames").write_text("omegabh2\t\\Omega_b h^2\ntheta\t\\theta\nH0*\tH_0\n")
    table = load("2 511.5 0.02 1.04 50\n", *KEEP).table
    assert table.rows == [["0.08", "0.5"]]
    assert table.labels == {"weight": ["2"], "minuslogpost": ["511.5"], "theta": ["1.04"]}


@pytest.mark.parametrize(
    ("text", "words", "rows", "warning"),
    [
        ("name,Om,seed\nfid,0.3,1\n#2,0.31,2\nlast,0.32,3", (), "0.3 1|0.31 2|0.32 3", ""),
        ("name,Om\n#1,0.3\n#2,0.31", (), "0.3|0.31", ""),
        ("name,Om,seed\nfid,0.3,1\nrun #2,0.31,2", (), "0.3 1|0.31 2", ""),
        ("Om,seed,note\n0.3,1,fiducial; Planck\n0.31,2,x", (), "0.3 1|0.31 2", ""),
        ("Om,method\n0.3,cola # fast, rough\n0.31,pm", (), "0.3 cola|0.31 pm", ""),
        ("auto\n1\n2", ("--columns", "forces"), "auto|1|2", ""),
        ("kicks\n1\n2", ("--columns", "forces"), "1|2", "line 1 is taken for titles"),
        ("seed,Om\n1,0.3\n#2,0.31\n3,0.32", (), "1 0.3|3 0.32", "comments: line 3"),
        ("My design\n\nOm,seed\n0.3,1", (), "0.3 1", "above the titles is left out: line 1"),
        ("#\n# Om  seed\n#\n0 0.3 5\n1 0.4 6", (), "0.3 5|0.4 6", ""),
        ('Om,redshifts\n0.3,"2,1"', (), "0.3 2,1", ""),
        ('Om,redshifts\n"0,3","2,1"', (), "0.3 2.1", ""),
        ("Om,nrun\n0.3,0", (), "0.3", ""),
        ("Om,sigam_8\n0.3,0.9", KEEP, "0.3", "did you mean 'cosmology.sigma_8'"),
    ],
)
def test_no_row_is_dropped_or_reread_in_silence(load, caplog, text, words, rows, warning):
    assert "|".join(map(" ".join, load(text, *words).table.rows)) == rows
    assert warning in warnings(caplog) and bool(warning) == bool(warnings(caplog))


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("ombh2,h\n0.0224,0.68", ("--columns", "omega_b,h"), "'ombh2' for cosmology.omega_b"),
        ("omega_b,omega_cdm\n0.02,0.1", ("--columns", "omega_b,skip"), "title means ombh2"),
        ("#Name Om sigma_8 wind\na 0.3 0.9 1", ("--columns", "skip,sigma_8,om,skip"), "'Om' for"),
        ("#Name Om sigma_8 wind\na 0.3 0.9 1", (), "'wind' names no one config key"),
        ("Om,seed\n0.30,1\n#N/A,2\n0.32,3", (), "row 2 (line 3): cosmology.omega_m"),
        ("H0,seed\n67,1\n#DIV/0!,2", (), "row 2 (line 3): '#DIV/0!' is no value for H0"),
        ("NaN NaN\n0.3 1", ("--columns", "om,seed"), "row 1 (line 1): cosmology.omega_m"),
        ("name,Om\na,0.3\nb,0.31\nTotal,0.61", (), "row 3 (line 4) is named 'Total'"),
        ('seed,redshifts\n1,"2,1"', (), "'2,1' is ambiguous"),
        ("# Om h\n0.3 0.7\n# h Om\n0.7 0.3", (), "line 3 gives the titles again"),
        ('name,Om\n"two\nlines",0.3', (), "line 2 has a line break"),
        ("Om,alpha_s\n0.3,0\n0.3,0.02", (), "running spectral index, in row 2"),
        ("ombh2,theta_MC_100\n0.022,1.04", KEEP, "add one for cosmology.h"),
        ("Om,S8\n0.3,0.8", KEEP, "add one for cosmology.sigma_8"),
        ("Om,Ob,Omega_cdm\n0.3,0.05,0.25\n0.3,0.05,0.3", (), "row 2 (line 3): Om gives"),
        ("h,ombh2\n0,0.02", (), "row 1 (line 2): 0 is no value for cosmology.h"),
        ("H0\n67\n\f", (), "row 2 (line 3) has no value for H0"),
        ("ns,Ob,h\n0.9,0.04,0.6\n1,0.05,0.7", TABULATED, "n_s, cosmology.omega_b, cosmology.h, "),
        ("ns,mnu\n0.9,0.1\n1,0.1", TABULATED, "no effect: cosmology.n_s, since"),
        ("sigma8\n0.7\n0.8", ("--set", "initial.field=delta.npy"), "no effect: cosmology.sigma_8"),
        ("Neff\n3.044\n4", (), "no effect: cosmology.n_eff, since cosmology.radiation"),
        ("linking_length\n0.3\n0.2", (), "no effect: haloes.linking_length"),
    ],
)
def test_what_cannot_be_run_as_written_is_refused(load, text, words, message):
    with pytest.raises(InputError) as refusal:
        suite = load(text, *words)
        [suite.row_config(row) for row in range(len(suite))]
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("ns,Om\n0.9,0.3\n0.90,0.4", "initial.seed=1"),
        ("ns\n0.9\n1", "initial.f_nl=100"),
        ("ns,table_layout\n0.9,camb-transfer\n1,camb-transfer", "initial.power_spectrum=tk.txt"),
        ("h,Ob\n0.6,0.04\n0.7,0.05", "cosmology.m_nu=0.1"),
        ("h\n0.6\n0.7", "cosmology.radiation=true"),
        ("h\n0.6\n0.7", "initial.table_units=1/mpc"),
        ("ns,power_spectrum\n0.9,pk.txt\n1,other.txt", "initial.seed=1"),
        ("find,linking_length\nfalse,0.3\ntrue,0.2", "initial.seed=1"),
    ],
)
def test_a_column_that_still_acts_beside_a_tabulated_spectrum_is_accepted(load, text, key):
    assert len(load(text, *TABULATED, "--set", key)) == 2


@given(
    st.lists(st.from_regex(r"#\d{1,2}|run #\d|[a-d]{1,3}(; x)?", fullmatch=True), min_size=1),
    st.sampled_from([",", "\t"]),
    st.booleans(),
)
def test_every_label_stays_with_its_row(tmp_path_factory, names, gap, first):
    path, order = tmp_path_factory.getbasetemp() / "labelled", 1 if first else -1
    names = ["fiducial", *names]
    rows = [("name", "seed"), *((name, str(seed)) for seed, name in enumerate(names))]
    path.write_text("\n".join(gap.join(row[::order]) for row in rows))
    table = read_parameters(path, keep=True)
    assert table.labels == {"name": names} and table.rows == [[seed] for _, seed in rows[1:]]


def test_titles_keep_their_meaning_beside_newer_keys_of_the_same_name():
    found = quantities_of(["seed", "particles", "subsample", "alpha", "mass"], [[1]] * 5)[0]
    assert found == ["initial.seed", "box.particles", "output.subsample", None, None]


ABACUS_HOD = """\
# logM_cut, logM_1, sigma, alpha, kappa, alpha_c, alpha_s
13.4,14.2,0.2,1.1,0.5,0.1,0.9
13.6,14.4,0.4,0.9,0.8,0.2,1.1
"""
HALOES = "--set", "haloes.find=true"


@pytest.mark.parametrize("words", [(), KEEP])
def test_abacus_hod_s_columns_set_the_same_occupation(load, caplog, words):
    model = load(ABACUS_HOD, *HALOES, *words).row_config(0).galaxies
    found = model.log_m_min, model.sigma_log_m, model.log_m0
    assert found == pytest.approx((13.4, 0.283, 13.099), abs=5e-4)
    assert (model.central_velocity_bias, model.satellite_velocity_bias) == (0.1, 0.9)
    assert "AbacusHOD" in caplog.text and "running" not in caplog.text

    # The equations of Yuan et al. (2022, MNRAS 510, 3301).
    masses = np.geomspace(5e12, 1e15, 30)
    centrals = erfc(np.log10(10**13.4 / masses) / (np.sqrt(2) * 0.2)) / 2
    satellites = centrals * (np.maximum(masses - 0.5 * 10**13.4, 0) / 10**14.2) ** 1.1
    np.testing.assert_allclose(mean_occupation(model, masses), [centrals, satellites], 1e-8)


def test_columns_name_tracers_by_our_keys_or_abacus_hod_s(load):
    text = (
        "tracers.lrg.alpha,tracers.elg.logM_cut,tracers.elg.kappa,tracers.elg.ic\n0.8,12,10,0.5\n"
    )
    suite = load(text, *HALOES, "--set=tracers.ELG.model=hmq")
    values = {key: suite.row_config(0).value(key) for key in suite.keys}
    assert values == {
        "tracers.lrg.alpha": 0.8,
        "tracers.ELG.log_m_min": 12,
        "tracers.ELG.log_m0": 13,
        "tracers.ELG.completeness": 0.5,
    }
    text = "logM_cut,p_max,Q,gamma,A_s,ic\n12,0.4,50,3,0.7,0.9\n"
    model = load(text, *HALOES, "--set=galaxies.model=hmq").row_config(0).galaxies
    assert (model.p_max, model.q, model.gamma) == (0.4, 50, 3)
    assert (model.satellite_amplitude, model.completeness) == (0.7, 0.9)


def test_a_sigma_that_may_be_a_logarithm_is_refused_until_it_is_renamed(load):
    text = "logM_cut,sigma,kappa\n13,0.1,0\n13.2,-1,1\n"
    with pytest.raises(InputError, match="row 2.*log10 σ.*logsigma"):
        load(text, *HALOES)
    suite = load(text, *HALOES, "--columns", "logM_cut,logsigma,kappa")
    assert suite.row_config(1).galaxies.sigma_log_m == pytest.approx(0.14142, 1e-4)
    assert suite.row_config(0).galaxies.log_m0 == 8


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("logMmin,logM_cut\n13,13.1\n", "would both set galaxies.log_m_min"),
        ("logM_cut,sigma,logsigma\n13,1,0\n", "would both set galaxies.sigma_log_m"),
        ("logM_cut,kappa\n13,-1\n", "kappa must be 0 or more"),
        ("logM_cut,kappa\n13,x\n", "no value for kappa"),
        ("logM_cut,B_cen\n13,0\n13,0.2\n", "assembly bias, in row 2"),
        ("tracers.a.kappa\n1\n", "kappa needs logM_cut"),
        ("tracers.a.alpha,tracers.a.Acent\n1,0.1\n", "assembly bias"),
        ("tracers.a.alhpa\n1\n", "names no one config key"),
        ("logM_cut,p_max\n13,0.3\n", "emission-line"),
        ("logM_cut,alpha_s\n13,0.02\n", "running spectral index"),
        ("logM_cut,alpha_s,alpha_c,alpha_s\n13,0.02,0,1\n", "running spectral index"),
    ],
)
def test_what_abacus_hod_s_columns_leave_unclear_is_refused(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text, *HALOES)


@pytest.mark.parametrize(
    ("last_mass", "density", "warns"),
    [(14.3, True, True), (14.4, True, False), (14.3, False, False)],
)
def test_rows_that_differ_by_a_shift_that_is_undone(load, caplog, last_mass, density, warns):
    words = ("--set", "galaxies.number_density=1e-3") if density else ()
    load(f"log_m_min,log_m0,log_m1\n13.3,13.3,14.0\n13.6,13.6,{last_mass}\n", *HALOES, *words)
    assert ("in rows 1, 2, log_m_min, log_m0 and log_m1 differ only" in caplog.text) == warns
