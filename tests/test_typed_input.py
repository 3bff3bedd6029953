"""Keys and values as people type them, and records from before a key existed."""

from dataclasses import dataclass, field
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coca_mpi import InputError
from coca_mpi.config.reader import as_tables
from coca_mpi.config.schema import Config, load_config
from coca_mpi.output.record import first_difference


@pytest.fixture(params=["--set", "file"])
def typed(request, tmp_path, monkeypatch):
    """Loads one section.key=VALUE, from the command line or from a file."""
    monkeypatch.chdir(tmp_path)

    def load(option):
        if request.param == "--set":
            return load_config(None, [option])
        section, line = option.split(".", 1)
        Path("run.toml").write_text(f"[{section}]\n{line}  # a = 1\n", encoding="utf-8")
        return load_config("run.toml")

    return load


@pytest.mark.parametrize(
    ("option", "hint"),
    [
        ("cosmology.Om0=0.3", "'cosmology.omega_m'"),
        ("cosmology.omega_cdm=0.12", "'cosmology.omega_m'.*baryons.*h²"),
        ("cosmology.ombh2=0.022", "'cosmology.omega_b'.*/ h²"),
        ("cosmology.Omega_L=0.7", "leave it out"),
        ("cosmology.A_s_1e9=2", "here 2e-09"),
        ("cosmology.m_ncdm=0.06", "sum of three equal masses"),
        ("cosmology.w=-1", "'cosmology.w0'"),
        ("cosmology.H0=67.7", "'cosmology.h'.*0.677"),
        ("cosmology.h=67.7", "here 0.677"),
        ("cosmology.sigma8=0.8", "'cosmology.sigma_8'"),
        ("cosmology.omgea_m=0.3", "'cosmology.omega_m'"),
        ("box.nc=64", "'box.particles'.*one side"),
        ("box.particles=262144", "here 64"),
        ("setup.GridRes=64", "'box.particles'"),
        ("initial.redshift=49", "'initial.a_start'.*here 0.02$"),
        ("initial.a_start=49", "z = 49 is 0.02"),
        ("output.redshift=1", "'output.redshifts'"),
        ("time.a_stop=0.5", "'output.redshifts'.*1 / a - 1"),
        ("tiling.buffer_size=8", "'tiling.buffer'"),
        ("cosmolgy.h=0.7", "'cosmology.h'"),
    ],
)
def test_a_hint_goes_by_meaning(typed, option, hint):
    with pytest.raises(InputError, match=hint):
        typed(option)


@pytest.mark.parametrize(
    "name",
    [
        "cosmology.omega_x",
        "cosmology.omega_mu",
        "cosmology.sigma_12",
        "cosmology.n_t",
        "cosmology.w1",
        "initial.file",
        "box.particle_type",
    ],
)
def test_another_quantity_gets_no_spelling_hint(name):
    with pytest.raises(InputError, match=r"; \[\w+\] has \w+, "):
        load_config(None, [f"{name}=1"])


def test_hints_name_only_keys_that_exist():
    from coca_mpi.config.hints import MEANINGS

    keys = {f"{section}.{key}" for section, keys in as_tables(Config()).items() for key in keys}
    assert {meaning.key for meaning in MEANINGS} - {None} <= keys


@pytest.mark.parametrize(
    "name", ["2024-05-01", "0.3", "0.30", "1_000", "007", "1e3", "1d2", "0x10", "12:30:00", "+5"]
)
def test_a_folder_is_named_as_typed(typed, tmp_path, name):
    assert typed(f"output.directory={name}").output.directory == str(tmp_path / name)


@given(st.text("01_.-+:edxT,[] ", min_size=1, max_size=8).filter(str.strip))
def test_any_unquoted_folder_is_kept(name):
    config = load_config(None, [f"output.directory={name}"])
    assert config.output.directory == f"{Path.cwd()}/{name.strip()}"


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("initial.seed=007", 7),
        ("initial.seed=010", 10),
        ("initial.seed=1_000", 1000),
        ("initial.seed=9223372036854775807", 2**63 - 1),
        ('box.size="250"', 250),
        ("output.redshifts=0,1,2", [2, 1, 0]),
        ("output.redshifts=0.5, 1", [1, 0.5]),
        ("output.redshifts=0 .5", [0.5, 0]),
        ("output.redshifts=[]", []),
        ("lightcone.observer=-1,2.5,3", [-1, 2.5, 3]),
        ("output.interlace=.false.", False),
        ("checkpoint.wall_time=2-00:00:00", "2-00:00:00"),
        ("time.method=“pm”", "pm"),
    ],
)
def test_a_value_is_taken_as_meant(typed, option, value):
    section, key = option.partition("=")[0].split(".")
    assert as_tables(typed(option))[section][key] == value


@pytest.mark.parametrize(
    "option",
    ["box.size=1,000", "cosmology.h=0,7", "output.redshifts=0,5; 1,5", "output.redshifts=0,05"],
)
def test_a_decimal_comma_is_refused(typed, option):
    with pytest.raises(InputError, match="decimals take a point"):
        typed(option)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("redshifts = 0,5", "decimals take a point"),
        ('directory = "runs\\new"', "escape"),
        ('directory = "runs\\old"', "escape"),
        ("directory = 'C:\\runs'", "Windows path"),
        ("directory = 12 ; the run", "line 2"),
        ("directory = run", "need quotes"),
    ],
)
def test_a_doubtful_line_is_refused(tmp_path, line, message):
    (tmp_path / "run.toml").write_text(f"[output]\n{line}\n")
    with pytest.raises(InputError, match=message):
        load_config(tmp_path / "run.toml")


def test_strings_and_inline_tables_keep_their_text(tmp_path):
    text = 'output = {directory = 1_0, redshifts = [1, 0], files = 2}\ninitial.field = "a = 01"'
    (tmp_path / "run.toml").write_text(text)
    config = load_config(tmp_path / "run.toml")
    assert (config.output.directory, config.output.files) == (str(tmp_path / "1_0"), 2)
    assert config.initial.field == str(tmp_path / "a = 01")


def test_variables_in_paths_are_expanded_or_named(typed, monkeypatch, tmp_path):
    monkeypatch.setenv("SCRATCH", "/big")
    for text in ("$SCRATCH/run1", "${SCRATCH}/run1", "%SCRATCH%/run1"):
        assert typed(f'output.directory="{text}"').output.directory == "/big/run1"
    assert typed('output.directory="/a$$SCRATCH"').output.directory == "/a$SCRATCH"
    monkeypatch.setenv("SCRATCH", "")
    with pytest.raises(InputError, match="output.directory: .*SCRATCH is empty"):
        typed('output.directory="$SCRATCH/run1"')
    monkeypatch.delenv("SCRATCH")
    with pytest.raises(InputError, match="initial.power_spectrum: .*SCRATCH is not set"):
        typed('initial.power_spectrum="$SCRATCH/pk.txt"')
    (tmp_path / "a$SCRATCH").mkdir()
    real = f"{tmp_path}/a$SCRATCH/run"
    assert typed(f'output.directory="{real}"').output.directory == real


@pytest.mark.parametrize(
    ("option", "change"),
    [
        ("gravity.kernel=spectral", "was 'finite-difference' and is now 'spectral'"),
        ("box.mesh=128", "was 64 and is now 128"),
        ("time.spacing=log", "was 'a' and is now 'log'"),
        ("lightcone.z_max=1", "was None and is now 1.0"),
    ],
)
def test_a_key_that_a_record_lacks_matches_only_its_default(option, change):
    name = option.partition("=")[0]
    section, key = name.split(".")
    old, changed = as_tables(load_config()), as_tables(load_config(None, [option]))
    del old[section][key]
    for record in (old, {title: keys for title, keys in old.items() if title != section}):
        assert first_difference(record, as_tables(load_config())) is None
        assert first_difference(record, changed) == f"{name} {change}"
        assert first_difference(record, changed, [name]) is None


def test_a_new_section_needs_only_its_defaults():
    @dataclass(frozen=True)
    class Voids:
        find: bool = False
        radii: tuple[float, ...] = (1.0, 2.0)

    @dataclass(frozen=True)
    class Later(Config):
        voids: Voids = field(default_factory=Voids)

    old, now = as_tables(Config()), Later()
    assert first_difference(old, as_tables(now), schema=Later) is None
    found = as_tables(now.changed("voids", find=True))
    assert first_difference(old, found, schema=Later) == "voids.find was False and is now True"
