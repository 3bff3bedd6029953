"""The keys of [tracers.NAME], and AbacusHOD's names for them."""

import json

import pytest

from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import load_config
from coca_mpi.errors import InputError
from coca_mpi.output.record import first_difference

HALOES = {"haloes": {"find": True}}
TWO = HALOES | {"tracers": {"LRG": {"mass": "vir"}, "elg": {"model": "hmq"}}}


def test_a_file_a_dict_and_set_name_the_same_tracers_in_any_order_and_case(tmp_path):
    path = tmp_path / "two.toml"
    path.write_text('[haloes]\nfind = true\n[tracers.elg]\nmodel = "hmq"\n[tracers.LRG]\n')
    config = load_config(path, ["tracers.lrg.mass=vir"])
    assert config == load_config(TWO)
    assert config.tracers == load_config(json.loads(json.dumps(as_tables(config)))).tracers
    assert list(config.all_tracers) == ["LRG", "elg"] and not config.galaxies
    assert config.haloes.overdensities == ("200m", "vir")
    assert config.changed("tracers.elg", gamma=2.0).value("tracers.elg.gamma") == 2


def test_a_stored_run_differs_by_a_tracer_that_is_changed_added_or_removed():
    two = as_tables(load_config(TWO))
    changed = as_tables(load_config(TWO, ["tracers.elg.alpha=0.5"]))
    three = as_tables(load_config(TWO, ["tracers.qso.alpha=0.5"]))
    assert first_difference(two, two) is None
    assert first_difference(two, changed) == "tracers.elg.alpha was 1.0 and is now 0.5"
    assert first_difference(two, three) == "[tracers.qso] has been added"
    assert first_difference(three, two) == "[tracers.qso] has been removed"
    assert first_difference(three, changed, ["tracers"]) is None


def test_kappa_follows_the_last_cut_mass_and_parameters_that_are_off_are_taken():
    theirs = {"logM_cut": 13, "kappa": 0.1, "sigma": 0.5, "ic": 0.9, "Acent": 0, "s_v": 0.0}
    model = load_config(HALOES | {"galaxies": theirs}, ["galaxies.logM_cut=13.5"]).galaxies
    assert (model.log_m_min, model.log_m0, model.completeness) == (13.5, 12.5, 0.9)
    assert model.sigma_log_m == pytest.approx(0.70711, 1e-5)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"tracers": 1}, r"write \[tracers.lrg\]"),
        ({"tracers": {"alpha": 1}}, "follow its name"),
        ({"tracers": {"../up": {}}}, "cannot name"),
        ({"tracers": {"000": {}}}, "cannot name"),
        ({"tracers": {"a": {"alpha": 1}, "A": {"alpha": 1}}}, "tracers.a.alpha is given twice"),
        ({"tracers": {"a": {"alhpa": 1}}}, "did you mean 'tracers.a.alpha'"),
        ({"tracers": {"a": {"completeness": 2}}}, "tracers.a.completeness must be"),
        ({"tracers": {"a": {"gamma": 2}}}, 'needs tracers.a.model = "hmq"'),
        ({"tracers": {"a": {"model": "hmq", "Q": 2}}}, "no centrals"),
        ({"tracers": {"a": {"n_of_z": "nz.txt"}}}, "needs lightcone.haloes"),
        ({"tracers": {"a": {}}, "galaxies": {"alpha": 1}}, "cannot both be given"),
        ({"tracers": {"a": {}}, "haloes": {}}, r"\[tracers.a\] needs haloes"),
        ({"galaxies": {"logM_cut": 13, "log_m_min": 13}}, "given twice, once as logM_cut"),
        ({"galaxies": {"kappa": 1}}, "kappa needs logM_cut"),
        ({"galaxies": {"sigma": 3}}, "sigma_log_m, from sigma, must be"),
        ({"galaxies": {"sigma": -1}}, "logsigma"),
        ({"galaxies": {"Bsat": 0.1}}, "assembly bias"),
    ],
)
def test_unclear_tracers_are_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        load_config(HALOES | keys)
