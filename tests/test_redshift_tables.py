"""n(z) in the forms that surveys publish, with means that are worked by hand."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from coca_mpi.config.paths import split_column
from coca_mpi.config.schema import load_config
from coca_mpi.errors import InputError
from coca_mpi.initial.linear_theory import background_of
from coca_mpi.io.numbers import read_numbers
from coca_mpi.io.redshift_table import read_redshift_table, read_redshift_tables
from coca_mpi.sky.inputs import read_sky_inputs
from coca_mpi.sky.lensing import Source

LEFT_EDGES = "# binstart, density\n0.0 0\n0.1 1\n0.2 4\n0.3 4\n0.4 1\n0.5 0\n"
TWO_BINS = """# Z_LOW Z_MID Z_HIGH BIN1 BIN2
0.0 0.1 0.2 0 0
0.2 0.3 0.4 3 0
0.4 0.5 0.6 1 1
0.6 0.7 0.8 0 3
0.8 0.9 1.0 0 0
"""
DESI = """#area is 100square degrees
#zmid zlow zhigh n(z) Nbin Vol_bin
0.1 0.0 0.2 0 0 1e6
0.3 0.2 0.4 1e-3 7000 7e6
0.5 0.4 0.6 4e-4 7000 1.75e7
0.7 0.6 0.8 2.5e-4 7000 2.8e7
0.9 0.8 1.0 0 0 4e7
"""
NOISY = "0.05 0\n0.15 2\n0.25 6\n0.35 2\n0.45 0.01\n0.55 -0.004\n0.65 0.002\n0.75 0\n"
FORMS = {
    "lower edges": (LEFT_EDGES, [0.3]),
    "full end bins": ("# z_bin_left n_of_z\n0.2 1\n0.3 2\n0.4 5\n", [0.4]),
    "upper edges": ("z_high,dN/dz\n0.3,1\n0.4,2\n0.5,5\n", [0.4]),
    "both edges": ("zmin zmax nz\n0.0 0.2 0\n0.2 0.4 3\n0.4 0.6 1\n0.6 0.8 0\n", [0.35]),
    "falling": ("zmin zmax nz\n0.4 0.6 1\n0.2 0.4 3\n", [0.35]),
    "a gap between bins": ("zmin zmax nz\n0.1 0.2 1\n0.6 0.7 3\n", [0.525]),
    "counts in uneven bins": ("zmin zmax counts\n0.0 0.2 10\n0.2 1.0 10\n", [0.35]),
    "dN/dz in uneven bins": ("zlo zmid zhi dndz\n0.0 0.1 0.2 4\n0.2 0.6 1.0 1\n", [0.35]),
    "counts beside a density": (DESI, [0.5]),
    "noise below zero": (NOISY, [2.5036 / 10.008]),
    "tomography": (TWO_BINS, [0.35, 0.65]),
    "tomography at points": ("# z n1 n2\n0 0 0\n1 1 0\n2 0 1\n3 0 0\n", [1, 2]),
    "wider than long": ("z_low z_high BIN1 BIN2\n0.2 0.4 1 3\n0.4 0.6 3 1\n", [0.45, 0.35]),
    "edges with no titles": ("0 .1 .2 0\n.2 .3 .4 3\n.4 .5 .6 1\n.6 .7 .8 0\n", [0.35]),
    "an empty row that overlaps": ("zlo zhi nz\n0.2 0.4 3\n0.4 0.6 1\n0.5 0.7 0\n", [0.35]),
    "an empty first row that overlaps": ("zlo zhi nz\n0 0.3 0\n0.2 0.4 3\n0.4 0.6 1\n", [0.35]),
    "limits in a comment": ("# zmin=0.2 zmax=0.4\n0.2 1\n0.4 1\n", [0.3]),
    "labels and notes": ("name,z,dndz,note\nLRG,0.2,1,very good\nLRG,0.4,1,\n", [0.3]),
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def means(given="nz.txt"):
    readings = read_redshift_tables("key", given, density=False)
    return [Source.spread(each.name, each.table).mean_redshift for each in readings]


def sky_of(**sections):
    config = load_config(sections)
    return read_sky_inputs(config, background_of(config))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_its_mean_redshift(form):
    text, expected = FORMS[form]
    Path("nz.txt").write_text(text)
    assert means() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("delimiter", "decimal", "start", "end", "encoding"),
    [
        (",", ".", "", ",,\r\n", "utf-8-sig"),
        (";", ",", "", "\r\n", "cp1252"),
        (";", ",", ";", ";\r\n", "utf-8"),
        ("\t", ",", "", "\t\r\n", "utf-16"),
        ('","', ".", '"', '"\n', "utf-8"),
    ],
)
def test_tomography_is_read_as_spreadsheets_save_it(delimiter, decimal, start, end, encoding):
    rows = [line.split() for line in TWO_BINS.removeprefix("#").replace(".", decimal).splitlines()]
    text = "".join(start + delimiter.join(row) + end for row in rows)
    Path("nz.txt").write_bytes(text.encode(encoding))
    assert means() == pytest.approx([0.35, 0.65], abs=1e-5)


@examples(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(1, 40), st.integers(1, 999)), min_size=2, max_size=12))
def test_a_histogram_of_counts_has_the_mean_of_its_galaxies(bins):
    widths, counts = np.transpose(bins)
    edges = np.append(0, widths.cumsum()) / 100
    np.savetxt("nz.txt", np.c_[edges[:-1], edges[1:], counts], header="z_min z_max ngal")
    assert means() == pytest.approx([np.average((edges[:-1] + edges[1:]) / 2, weights=counts)])


def test_a_column_is_picked_by_its_title_or_number():
    Path("nz.txt").write_text(TWO_BINS)
    assert means("nz.txt:BIN2") == means("nz.txt:bin2") == means("nz.txt:5") == means()[1:]
    with pytest.raises(InputError, match="'BIN3', only in: BIN1, BIN2"):
        means("nz.txt:BIN3")
    Path("at:noon").write_text(LEFT_EDGES)
    assert split_column("at:noon") == ("at:noon", None)
    assert split_column("a:b/nz.txt") == ("a:b/nz.txt", None)
    assert split_column("at:noon:2") == ("at:noon", "2")


def write_two_point(path, **tables):
    """Each table has one bin for each list of four values, from z = 0 to 0.8."""
    low = 0.2 * np.arange(4)
    pairs = np.rec.fromarrays([[1, 1], [1, 2], [0.1, 0.2]], names="BIN1,BIN2,VALUE")
    extensions = [fits.PrimaryHDU(), fits.ImageHDU(np.eye(2)), fits.BinTableHDU(pairs, name="xip")]
    for name, bins in tables.items():
        titles = ["Z_LOW", "Z_MID", "Z_HIGH", *(f"BIN{n + 1}" for n in range(len(bins)))]
        rows = np.rec.fromarrays([low, low + 0.1, low + 0.2, *bins], names=titles)
        extensions.append(fits.BinTableHDU(rows, name=name))
    fits.HDUList(extensions).writeto(path)


def test_a_two_point_file_gives_its_sources():
    near, far = [0, 3, 1, 0], [0, 1, 3, 0]
    write_two_point("des.fits", nz_lens=[far], nz_source=[near, far])
    assert means("des.fits") == pytest.approx([0.35, 0.45], abs=1e-5)
    assert means("des.fits:nz_lens") == means("des.fits:BIN2") == means("des.fits")[1:]
    Path("des.fits.gz").write_bytes(gzip.compress(Path("des.fits").read_bytes()))
    assert means("des.fits.gz") == means("des.fits")

    write_two_point("joint.fits", nz_source_kids=[near], nz_source_des=[near, far])
    with pytest.raises(InputError, match="nz_source_kids, nz_source_des: pick one"):
        means("joint.fits")
    assert means("joint.fits:nz_source_des.BIN2") == means("des.fits")[1:]

    write_two_point("none.fits")
    Path("cut.fits").write_bytes(Path("des.fits").read_bytes()[:-2860])
    for name, cause in (
        ("none.fits", "no table with a column of redshifts"),
        ("cut.fits", "damaged"),
    ):
        with pytest.raises(InputError, match=cause):
            means(name)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 0 0\n1 1 0\n2 0 1\n3 0 0", "3 columns.*FILE:2"),
        ("z n(z) Vol_bin\n0.2 1e-3 7e6\n0.4 4e-4 2e7", "number in each volume"),
        ("z n(z)[h^3/Mpc^3]\n0.2 1e-3\n0.4 4e-4", "number in each volume"),
        ("zmin zmax density\n0.2 0.4 1e-3\n0.4 0.6 4e-4", "number in each volume"),
        ("bin_edges nz\n0.2 1\n0.4 1", "either edge"),
        ("# z is the lower edge of each bin\n0.2 1\n0.4 1", "lower edge"),
        ("z_low nz\n0.1 1\n0.2 1\n0.5 1", "last one's end is unknown"),
        ("z counts\n0.1 1\n0.2 1\n0.5 1", "need their bins"),
        ("zmin zmax nz\n0.1 0.4 1\n0.3 0.5 1", "line 3 overlaps"),
        ("z nz\n0.1 1\n0.2 -0.1\n0.3 0", "0 or more.*line 3"),
        ("z n1 n2\n0.1 1 0\n0.2 1 0", "n2 is all 0"),
        ("0.1 1 ok\n0.2 1 ok", "line 1 .* no titles"),
    ],
)
def test_what_is_unclear_is_refused_with_the_cause(text, cause):
    Path("nz.txt").write_text(text)
    with pytest.raises(InputError, match=f"key: .*nz.txt.*{cause}"):
        means()


@pytest.mark.parametrize(
    "row",
    ["n/a,0.0001", "0.40,n/a", "O.40,0.0001", "0.40,", ",0.0001", "#N/A,0.0001", "0.40,#REF!"],
)
def test_a_broken_first_row_is_refused_by_its_line(row):
    Path("nz.txt").write_text(f"z,nbar\n{row}\n0.45,0.0002\n0.50,0.0003\n")
    with pytest.raises(InputError, match="line 2"):
        read_redshift_table("key", "nz.txt", density=True)


@pytest.mark.parametrize("row", ["n/a,5", "0.1,NA", "#VALUE!,5"])
def test_no_table_of_numbers_drops_a_broken_first_row(row):
    Path("power.csv").write_text(f"k,P\n{row}\n1,4\n2,3\n3,2\n4,1\n")
    with pytest.raises(InputError, match="line 2"):
        read_numbers(Path("power.csv"))


def test_a_density_is_read_beside_empty_cells_and_text():
    Path("nz.txt").write_text("z,nbar,note\n0.45,0.0002,ok\n0.55,0.0003,ok\n")
    table = read_redshift_table("key", "nz.txt", density=True)
    assert np.array_equal(table, [[0.45, 0.55], [2e-4, 3e-4]])

    Path("nz.txt").write_text(
        "zmid,zlow,zhigh,nbar,\n0.45,0.4,0.5,0.0002,\n0.55,0.5,0.6,0.0003,\n"
        "0.65,0.6,0.7,0.0001,\n0.75,0.7,0.8,0.00005,\n"
    )
    (reading,) = read_redshift_tables("key", "nz.txt", density=True)
    assert np.array_equal(reading.rows, [[0.45, 0.55, 0.65, 0.75], [2e-4, 3e-4, 1e-4, 5e-5]])
    assert reading.table.span == (0.4, 0.8)
    assert np.trapezoid(reading.table.values, reading.table.redshifts) == pytest.approx(6.5e-5)


def test_a_density_is_never_negative_nor_a_share_of_the_galaxies():
    Path("nz.txt").write_text("z_low nbar\n0.1 4e-4\n0.2 -1e-6\n0.3 2e-4\n")
    table = read_redshift_table("key", "nz.txt", density=True)
    assert list(table.at(np.array([0.09, 0.11, 0.25, 0.39, 0.41]))) == [0, 4e-4, 0, 2e-4, 0]
    for text, cause in (
        ("# binstart, density\n0.1 0.3\n0.2 0.4\n0.3 0.3\n", "add up to 1"),
        (TWO_BINS, "another quantity"),
    ):
        Path("nz.txt").write_text(text)
        with pytest.raises(InputError, match=cause):
            read_redshift_table("key", "nz.txt", density=True)


def test_checksums_are_those_that_earlier_checkpoints_hold():
    Path("a.txt").write_text("z dN/dz\n0.1 1\n0.2 3\n0.4 2\n")
    Path("b.txt").write_text(
        "#zmid zlow zhigh n(z) Nbin Vol_bin\n0.15 .1 .2 1e-4 9 9e4\n0.25 .2 .3 3e-4 60 2e5\n"
    )
    Path("c.txt").write_text(LEFT_EDGES)
    sky = sky_of(
        lightcone={"z_max": 0.6, "haloes": True},
        galaxies={"alpha": 1},
        survey={"n_of_z": "b.txt"},
        lensing={"sources": [0.3, "a.txt", "c.txt"]},
    )
    assert dict(sky.checksums) == {"survey.n_of_z": 417135875, "lensing.sources": 3239776789}


def test_each_bin_counts_towards_the_limit_of_sources():
    Path("nz.txt").write_text(TWO_BINS)
    for sources in (["nz.txt"] * 33, ["nz.txt"] * 32 + [0.5]):
        with pytest.raises(InputError, match="limit of 64"):
            sky_of(lightcone={"z_max": 1}, lensing={"sources": sources})


def test_untitled_lower_edges_get_a_warning_whose_advice_works(caplog):
    edges = 0.05 * np.arange(30)
    rows = np.c_[edges, np.exp(-((edges / 0.4) ** 2))]
    keys = {"lightcone": {"z_max": 2}, "lensing": {"sources": ["nz.txt"]}}
    np.savetxt("nz.txt", rows)
    sky_of(**keys)
    assert "put the line '# z_low dndz' above it" in caplog.text
    caplog.clear()
    np.savetxt("nz.txt", rows, header="z_low dndz")
    (source,) = sky_of(**keys).sources
    assert "no titles" not in caplog.text
    assert source.mean_redshift == pytest.approx(np.average(edges + 0.025, weights=rows[:, 1]))
