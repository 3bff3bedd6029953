import json

import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi import InputError
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import load_config

DEFAULTS = as_tables(load_config())
NAMES = [(section, key) for section, keys in DEFAULTS.items() for key in keys]
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=12),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)


def test_the_defaults_are_the_papers_box():
    assert DEFAULTS["box"] == {"size": 128.0, "particles": 64, "mesh": 64}
    assert DEFAULTS["cosmology"]["sigma_8"] == 0.8102
    assert (DEFAULTS["time"]["method"], DEFAULTS["time"]["steps"]) == ("coca", 20)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("box.particle=32", "did you mean 'box.particles'"),
        ("time.seed=3", "did you mean 'initial.seed'"),
        ("box.particles=33", "box.particles must be an even number"),
        ("box.particles=true", "box.particles must be"),
        ("box.particles=100000", "to 16384"),
        ("box.size=nan", "box.size must be a number"),
        ("box.size=-1", "box.size must be a number"),
        ("box.mesh=300", "half to four times"),
        ("time.method=gadget", '"bullfrog"'),
        ("time.forces=21 time.steps=20", "cannot exceed time.steps"),
        ("cosmology.omega_b=0.5", "less than cosmology.omega_m"),
        ("output.redshifts=[30]", "before the start"),
        ("output.redshifts=[-0.1]", "output.redshifts must be"),
        ("particles=32", "section.key=VALUE"),
    ],
)
def test_a_bad_value_is_named(option, message):
    with pytest.raises(InputError, match=message):
        load_config(None, option.split())


@pytest.mark.parametrize(
    ("time", "steps"),
    [
        ({"forces": 30}, 30),
        ({"forces": 8}, 20),
        ({"forces": "all"}, 20),
        ({"forces": 30, "steps": 40}, 40),
        ({"steps": 5}, 5),
    ],
)
def test_steps_follow_the_forces_unless_they_were_given(time, steps):
    config = load_config({"time": time})
    assert config.time.steps == steps
    assert config.time == load_config({"time": {**time, "steps": steps}}).time


def test_paths_follow_the_file_or_the_working_folder(tmp_path, monkeypatch):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/run.toml").write_text('[initial]\nfield = "a.npy"\n[output]\ndirectory = "x"')
    monkeypatch.chdir(tmp_path)
    config = load_config("sub/run.toml", ["output.directory=my run"])
    assert config.initial.field == str(tmp_path / "sub/a.npy")
    assert config.output.directory == str(tmp_path / "my run")


def test_a_syntax_error_quotes_its_line(tmp_path):
    (tmp_path / "bad.toml").write_text("[box]\nsize = 128,5\n")
    with pytest.raises(InputError, match="line 2.*size = 128,5"):
        load_config(tmp_path / "bad.toml")


@given(st.sampled_from(NAMES), anything)
def test_any_value_is_refused_cleanly_or_survives_a_round_trip(name, value):
    try:
        config = load_config({name[0]: {name[1]: value}})
    except InputError as error:
        assert "\n" not in str(error)
    else:
        again = load_config(json.loads(json.dumps(as_tables(config))))
        assert again == config.changed("output", directory=again.output.directory)


@given(st.binary(max_size=60) | st.text('[]=."\n abox1e-#', max_size=40).map(str.encode))
def test_any_file_is_read_or_refused_cleanly(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzz.toml"
    path.write_bytes(content)
    try:
        assert load_config(path).box.particles == 64
    except InputError as error:
        assert "\n" not in str(error)


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([str.lower, str.upper, str.title]),
    st.sampled_from(["250.0", "250", "2.5D2", "2.5d+02", "250.", ".25e3"]),
    st.sampled_from(" \t"),
)
def test_a_config_reads_the_same_however_it_was_saved(
    tmp_path_factory, encoding, end, case, size, gap
):
    text = f"# café\n[box]\n\nsize{gap}={gap}{size}\n"
    text += '[time]\nmethod = "cola"\n[output]\ninterlace = false\n'
    path = tmp_path_factory.getbasetemp() / "saved.toml"
    path.write_bytes(case(text).replace("\n", end).encode(encoding))
    clean = {"box": {"size": 250}, "time": {"method": "cola"}, "output": {"interlace": False}}
    assert load_config(path) == load_config(clean)


def test_a_huge_config_is_refused(tmp_path):
    (tmp_path / "big.toml").write_bytes(b"#" * (2 << 20))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        load_config(tmp_path / "big.toml")


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda p: p.name)
def test_shipped_configs_load(path):
    from coca_mpi.research.training.recipe import load_recipe

    config = (load_recipe if path.name.startswith("train") else load_config)(path)
    assert config.box.mesh >= config.box.particles
