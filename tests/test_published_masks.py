"""Masks with the headers and columns that surveys and libraries write."""

import logging
from pathlib import Path

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from coca_mpi import InputError
from coca_mpi.sky.footprint_file import read_footprint

NSIDE = 16
CENTRE = healpy.ang2vec(0.0, 60.0, lonlat=True)
RING_PIXELS = healpy.query_disc(NSIDE, CENTRE, np.radians(20))
NESTED_PIXELS = healpy.ring2nest(NSIDE, RING_PIXELS)
INSIDE = np.isin(np.arange(12 * NSIDE**2), RING_PIXELS)
NESTED = healpy.reorder(INSIDE.astype(float), r2n=True)
HALVES = np.full(len(RING_PIXELS), 0.5)
# Longitude 0° and latitude 60° of each frame, as RA and Dec, from astropy.coordinates.
CENTRES = {"equatorial": (0.0, 60.0), "Galactic": (218.2, 9.3), "ecliptic": (325.4, 52.6)}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO, "coca_mpi")


def write(columns, cards, primary=None):
    table = fits.table_to_hdu(Table(columns))
    table.header.update(cards)
    first = fits.PrimaryHDU()
    first.header.update(primary or {})
    fits.HDUList([first, table]).writeto("mask.fits")


def assert_is_the_disc(frame="equatorial", location="mask.fits"):
    footprint = read_footprint(location)
    np.testing.assert_array_equal(footprint.pixels, np.sort(NESTED_PIXELS))
    expected = healpy.ang2vec(*CENTRES[frame], lonlat=True)
    assert np.dot(footprint.cap()[0], expected) > np.cos(np.radians(1))
    return footprint


@pytest.mark.parametrize(
    ("cards", "primary", "frame", "reason"),
    [
        ({"COORD": "G"}, {}, "Galactic", "COORD = G"),
        ({"COORDSYS": "GAL"}, {}, "Galactic", "COORDSYS = GAL"),
        ({"COORDSYS": "GALACTIC", "COORD": "G"}, {}, "Galactic", "COORDSYS = GALACTIC"),
        ({}, {"SKYCOORD": "Galactic"}, "Galactic", "SKYCOORD = GALACTIC"),
        ({"COORDSYS": "ECL"}, {}, "ecliptic", "COORDSYS = ECL"),
        ({"COORDSYS": "EQU"}, {"COORDSYS": "G"}, "equatorial", "COORDSYS = EQU"),
        ({"COORDSYS": "unknown"}, {}, "equatorial", "it names none"),
        ({}, {}, "equatorial", "it names none"),
    ],
)
def test_the_frame_is_found_under_any_card_and_logged(cards, primary, frame, reason, caplog):
    write({"T": INSIDE.astype("f4")}, {"ORDERING": "RING", **cards}, primary)
    assert_is_the_disc(frame)
    assert f"in {frame} coordinates ({reason})" in caplog.text
    assert "Galactic cut" not in caplog.text


@pytest.mark.parametrize(
    ("values", "cards"),
    [
        (np.where(INSIDE, 1, -9999).astype("f4"), {"BAD_DATA": -9999.0}),
        (np.where(INSIDE, 1, -99.9).astype("f4"), {"BAD_DATA": "-9.99E+01"}),
        (np.where(INSIDE, 1, 255).astype("u1"), {"TNULL1": 255}),
        (np.where(INSIDE, 1, -1e-9), {}),
        (INSIDE + np.random.default_rng(0).normal(0, 1e-9, len(INSIDE)), {}),
        (INSIDE, {}),
    ],
)
def test_blanks_and_round_off_are_outside(values, cards):
    write({"T": values}, {"ORDERING": "RING", **cards})
    assert assert_is_the_disc().completeness.min() == 1


@pytest.mark.parametrize(
    ("columns", "cards", "completeness"),
    [
        ({"HPXPIXEL": np.arange(len(NESTED)), "A": NESTED}, {"HPXNSIDE": 16, "HPXNEST": True}, 1),
        ({"FRACGOOD": HALVES, "HPIX": RING_PIXELS}, {"NSIDE": 16, "NEST": 0}, 0.5),
        ({"HP_PIXEL_NEST_16": NESTED_PIXELS, "SIGNAL": HALVES}, {}, 0.5),
        ({"PIXEL": RING_PIXELS}, {"NSIDE": 16, "ORDERING": "RING"}, 1),
    ],
    ids=["DESI", "redMaPPer", "in the title", "pixels alone"],
)
def test_tables_of_pixels(columns, cards, completeness):
    write(columns, cards)
    assert set(assert_is_the_disc().completeness) == {completeness}


def test_a_map_may_be_an_image_with_one_axis():
    fits.writeto("mask.fits", NESTED, fits.Header({"HPXNSIDE": 16, "HPXNEST": True}))
    assert_is_the_disc()


@pytest.mark.parametrize("cards", [{}, {"COORDSYS": "C"}])
def test_a_galactic_cut_that_names_no_frame_gets_a_warning(cards, caplog):
    _, latitudes = healpy.pix2ang(NSIDE, np.arange(len(INSIDE)), lonlat=True)
    write({"TEMPERATURE": 1.0 * (np.abs(latitudes) > 15)}, {"ORDERING": "RING", **cards})
    read_footprint("mask.fits")
    assert ("looks like a Galactic cut" in caplog.text) == (not cards)


@pytest.mark.parametrize(
    ("columns", "cards", "cause"),
    [
        ({"T": NESTED}, {"COORDSYS": "C", "COORD": "G"}, "two frames"),
        ({"T": NESTED}, {"HPXNEST": False}, "both RING and NESTED"),
        ({"T": NESTED}, {"PIXTYPE": "HEALSPARSE"}, "HealSparse"),
        ({"T": NESTED - 0.01}, {}, "not -0.01 to 0.99"),
        ({"T": np.where(NESTED, 1, -9999)}, {}, "BAD_DATA"),
        ({"HPIX": NESTED_PIXELS, "FRACGOOD": HALVES}, {}, "no card NSIDE"),
        ({"T": NESTED.astype(str)}, {}, "does not hold numbers"),
    ],
)
def test_an_unclear_mask_is_refused_with_the_cause(columns, cards, cause):
    write(columns, {"ORDERING": "NESTED", **cards})
    with pytest.raises(InputError, match=cause):
        read_footprint("mask.fits")


def test_a_flat_image_and_an_array_are_named():
    fits.writeto("tile.fits", np.ones((48, 64)))
    np.save("mask.npy", NESTED)
    Path("polygons.ply").write_text("1 polygons\n")
    causes = {"tile.fits": "an image", "mask.npy": "a NumPy array", "polygons.ply": "FITS"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_footprint(name)
