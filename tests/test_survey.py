"""Users' footprints and tables of n(z), and the survey that they select."""

import json
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from helpers import ROOT, alone, options, settings
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st
from scipy.stats import ks_2samp

from coca_mpi.catalogues.galaxies import Galaxies
from coca_mpi.catalogues.occupation import Tracer
from coca_mpi.catalogues.survey import Selection, box_repeats
from coca_mpi.config.schema import load_config
from coca_mpi.config.tracers import GalaxyOptions
from coca_mpi.errors import InputError
from coca_mpi.io.redshift_table import RedshiftTable, read_redshift_table
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.resolve import resolve
from coca_mpi.sky.footprint import Footprint
from coca_mpi.sky.footprint_file import read_footprint
from coca_mpi.sky.shared_footprint import SharedFootprint

NSIDE = 16
LON, LAT = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
MASK = ((np.abs(LAT - 20) < 15) & (np.cos(np.radians(LON)) > 0.8)) * np.where(LAT > 20, 1.0, 0.5)
DIRECTIONS = np.random.default_rng(0).normal(size=(200_000, 3))
HOLES = np.where(MASK > 0, MASK, healpy.UNSEEN)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "values", "keywords", "frame"),
    [
        ("a.fits", MASK, {}, "icrs"),
        ("a.fits.gz", healpy.reorder(HOLES, r2n=True), {"nest": True, "coord": "C"}, "icrs"),
        ("a.fits", HOLES, {"partial": True, "coord": "G"}, "galactic"),
        ("a.fits", np.where(MASK > 0, MASK, np.nan), {"coord": "E"}, "barycentricmeanecliptic"),
        ("a.fits:good", [1 - MASK, MASK], {"column_names": ["BAD", "GOOD"]}, "icrs"),
    ],
)
def test_a_footprint_is_read_in_any_ordering_and_frame(name, values, keywords, frame):
    healpy.write_map(name.partition(":")[0], values, dtype=np.float64, **keywords)
    place = SkyCoord(*healpy.vec2ang(DIRECTIONS, lonlat=True), unit=units.deg).transform_to(frame)
    angles = place.spherical.lon.deg, place.spherical.lat.deg
    expected = MASK[healpy.ang2pix(NSIDE, *angles, lonlat=True)]
    assert np.mean(read_footprint(name).at(DIRECTIONS) != expected) < 1e-4 < expected.mean()


@pytest.mark.parametrize(
    ("values", "cards", "cause"),
    [
        (100 * MASK, {}, "from 0 to 1, not 0 to 100"),
        (0 * MASK, {}, "no pixel"),
        ([MASK, MASK], {}, "name one"),
        (MASK, {"ORDERING": "NUNIQ"}, "NUNIQ"),
        (MASK, {"ORDERING": ""}, "RING or NESTED"),
        (MASK, {"NSIDE": 32}, "NSIDE = 32"),
        (MASK, {"COORDSYS": "B1950"}, "B1950"),
        (b"RA DEC", {}, "cannot use"),
        (None, {}, "No such file"),
    ],
)
def test_a_footprint_that_is_unclear_is_refused_by_name(values, cards, cause):
    if isinstance(values, bytes):
        Path("mask.fits").write_bytes(values)
    elif values is not None:
        healpy.write_map("mask.fits", values, dtype=np.float64)
    for card, value in cards.items():
        fits.setval("mask.fits", card, value=value, ext=1)
    with pytest.raises(InputError, match=f"survey.footprint.*{cause}|{cause}.*mask.fits"):
        read_footprint("mask.fits")


@given(st.integers(0, 11), st.integers(0, 999), st.floats(0.002, 0.1))
@examples(max_examples=20)
def test_a_cover_and_its_cap_hold_the_footprint_and_its_margin(order, seed, margin):
    random = np.random.default_rng(seed)
    pixels = np.unique(random.integers(12 << 2 * order, size=3))
    footprint = Footprint(1 << order, pixels, np.ones(len(pixels)))
    inside, _ = footprint.drawn(*random.random((2, 3000)))
    aside = np.cross(inside, DIRECTIONS[:3000])
    moved = (
        np.cos(margin) * inside + np.sin(margin) * aside / np.linalg.norm(aside, axis=1)[:, None]
    )
    cover = footprint.cover(margin)
    axis, radius = cover.cap()
    assert footprint.at(inside).all() and cover.at(moved).all()
    assert (moved @ axis).min() >= np.cos(radius)


@pytest.mark.parametrize(
    "text",
    [
        "0.4 1e-4\n0.6 3e-4",
        "z,n(z)\r\n0.6,3e-4\r\n0.4,1e-4\r\n",
        "nbar [h^3/Mpc^3];redshift\n0,0001;0,4\n0,0003;0,6",
        "# area: 6851\n# zcen,zlow,zhigh,nbar,wfkp\n0.4 0.3 0.5 1e-4 0.5\n0.6 0.5 0.7 3e-4 0.25",
        "#zmid zlow zhigh n(z) Nbin Vol_bin\n0.4 .3 .5 1e-4 9 9e4\n0.6 .5 .7 3e-4 60 2e5",
        "# z\tn (h/Mpc)^3\n0.4\t1.0D-04\n0.6\t3.0D-04",
    ],
)
def test_a_table_is_read_however_it_was_saved(text):
    Path("nz.txt").write_bytes(text.encode())
    table = read_redshift_table("key", "nz.txt", density=True)
    low, high = (0.3, 0.7) if "zlow" in text else (0.4, 0.6)  # the outer bins count in full
    z = np.array([low - 0.01, low, 0.5, high, high + 0.01])
    assert table.at(z) == pytest.approx([0, 1e-4, 2e-4, 3e-4, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.4 1 2\n0.6 1 2", "3 columns"),
        ("0.4 1200\n0.6 3400", "another unit"),
        ("z n[10^-4 h^3/Mpc^3]\n0.4 0.1\n0.6 0.3", "another unit"),
        ("z n[Mpc^-3]\n0.4 1e-4\n0.6 3e-4", "without h"),
        ("z dN/dz\n0.4 0.1\n0.6 0.3", "another quantity"),
        ("0.4 1e-4\n0.6 1e-4\n0.5 1e-4", "rise or fall"),
        ("0.4 -1e-4\n0.6 1e-4", "0 or more"),
        ("0.4 1e-4", "at least 2 rows"),
    ],
)
def test_a_table_that_is_unclear_is_refused_by_name(text, cause):
    Path("nz.txt").write_text(text)
    with pytest.raises(InputError, match=f"key: .*nz.txt.*{cause}"):
        read_redshift_table("key", "nz.txt", density=True)


def cone_of(size, **keys):
    return resolve(load_config(settings(8, box={"size": size}, lightcone=keys))).cone


def test_galaxies_and_randoms_follow_the_footprint_and_what_there_is_of_n_of_z():
    healpy.write_map("mask.fits", MASK, dtype=np.float64)
    cone, footprint = cone_of(500, z_min=0.2, z_max=0.5), read_footprint("mask.fits")
    x = np.random.default_rng(1).uniform([0, -900, 0], [1400, 900, 900], (700_000, 3))
    x = x[np.random.default_rng(2).random(len(x)) < np.exp(-np.linalg.norm(x, axis=1) / 1000)]
    columns = dict.fromkeys(("is_central", "halo_ids", "halo_masses", "halo_rows"), np.ones(len(x)))
    galaxies = Galaxies(x, 0 * x, keys=np.arange(len(x)), **columns)
    galaxies = galaxies.on_the_sky(cone.background, (0, 0, 0))
    table = RedshiftTable(np.array([0.25, 0.45]), np.array([0.5e-4, 1.5e-4]))

    def mean_density(z):
        distances = cone.background.comoving_distance(1 / (1 + z))
        return 700_000 / (1400 * 1800 * 900) * np.exp(-distances / 1000)

    comm = Communicator()
    tracer = Tracer("", GalaxyOptions().completed(), seed=1)
    shared = SharedFootprint(comm, footprint)
    selection = Selection(comm, cone, shared, table, galaxies, tracer, mean_density)
    rows, randoms = selection.gathered(200_000)

    z = np.linspace(0.25, 0.45, 400)
    distances = cone.background.comoving_distance(1 / (1 + z))
    density = np.minimum(table.at(z), mean_density(z))
    expected = 4 * np.pi * MASK.mean() * np.trapezoid(density * distances**2, distances)
    assert len(rows) == pytest.approx(expected, abs=3 * expected**0.5) and expected > 1e4
    np.testing.assert_allclose(rows.NZ, np.interp(rows.Z, z, density), 0.02)
    for name in ("RA", "DEC", "Z", "COMP"):
        assert ks_2samp(rows[name], randoms[name]).pvalue > 0.003, name
    pixels = healpy.ang2pix(NSIDE, randoms.RA, randoms.DEC, lonlat=True)
    np.testing.assert_array_equal(MASK[pixels], randoms.COMP)


def test_repeats_count_the_copies_along_a_beam_and_not_just_its_volume():
    cone, beam = cone_of(200, z_min=0.2, z_max=0.5), Footprint.within((0, 0, 1), 0.02)
    assert 2.5 < box_repeats(cone, beam, None) < 3.8  # it is 3.7 boxes long, and hardly widens
    assert box_repeats(cone_of(200, z_min=0.2, z_max=0.5, shuffle=True), beam, None) < 1.3
    sky = Footprint.within((0, 0, 1), np.pi)
    assert box_repeats(cone, sky, None) == pytest.approx(cone.volume / 200**3, rel=0.02)


@pytest.mark.pictures
def test_one_run_gives_a_survey_and_the_command_gives_it_again(cli):
    healpy.write_map("mask.fits", HOLES, partial=True, coord="G", dtype=np.float64)
    Path("nz.txt").write_text("0.03 1e-3\n0.05 2e-3\n0.0501 0.1\n0.055 0.1")
    config = settings(
        24,
        "coca",
        gravity={"short_range": True},
        time={"forces": 6},
        output={"redshifts": []},
        lightcone={"z_min": 0.02, "z_max": 0.06, "haloes": True, "particles": False, "shells": 0},
        haloes={"min_particles": 8},
        galaxies={"number_density": 5e-3},
        survey={"footprint": "mask.fits", "n_of_z": "nz.txt", "randoms": 3},
    )
    result = alone(config, write=True)
    report = json.loads(Path("output/run.json").read_text())
    assert sorted(path.name for path in Path("output").glob("[!.]*")) == [
        "lightcone_galaxies.hdf5",
        "lightcone_haloes.0.hdf5",
        "randoms.fits",
        "run.json",
        "run_footprint.fits",
        "run_inputs.npz",
        "survey.fits",
        "survey.png",
    ]
    assert "between z = 0.05 and 0.055 the run has fewer" in report["warnings"][-1]
    assert report["survey"]["box_repeats"] > 5 and len(result.randoms) == 3 * len(result.survey)
    assert len(result.lightcone_galaxies) < 4 * 5e-3 * 4.19 * 178**3 * (MASK > 0).mean()
    assert cli("galaxies", "output", "--output=again")[0] == 0
    for name, rows in (("survey", result.survey), ("randoms", result.randoms)):
        for table in (Table.read(f"{folder}/{name}.fits") for folder in ("output", "again")):
            assert table["RA"].unit == units.deg and len(table) > 500
            for column in ("RA", "DEC", "Z", "NZ"):
                np.testing.assert_allclose(table[column], rows[column], 1e-9)
    healpy.write_map("other.fits", MASK, dtype=np.float64)
    error = cli("galaxies", "output", "--output=new", "--set=survey.footprint=other.fits")[2]
    assert "outside the run's cone" in error
    Path("nz.txt").write_text("0.03 1e-3\n0.05 3e-3")
    assert "content of survey.n_of_z" in cli(*options(config), "--resume")[2]


@pytest.mark.parametrize("name", ["survey_mock", "survey_cmass", "lensing"])
def test_the_shipped_configs_plan_with_no_warning(cli, name):
    code, printed, warned = cli("plan", ROOT / f"configs/{name}.toml", "--ranks=64")
    assert code == 0 and not warned and f"{name.partition('_')[0]}: " in printed
