"""A user's text stays text in every stored file, and a picture that fails loses nothing."""

import json
import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from helpers import options, settings
from hypothesis import example, given
from hypothesis import strategies as st
from matplotlib.image import imread

from coca_mpi.errors import RunError
from coca_mpi.io import figures, files
from coca_mpi.io.columns import read_columns, read_columns_config, write_columns
from coca_mpi.io.fits import write_table
from coca_mpi.io.formats import read_stamp, stamp_hdf5

LATIN_1 = os.fsdecode(b"caf\xe9")
PIECES = ["'", "/", " ", "&", '"', "\\", "\n", "\x7f", "é", "銀", LATIN_1, "a: 1", "x" * 31]
SMALL = options(settings(8, time={"steps": 2}))
SKY = [
    *("--set", "lightcone.z_max=0.01", "--set", "lightcone.shells=2"),
    *("--set", "lightcone.nside=4", "--set", "lightcone.particles=false"),
]


@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
@example("Jones'/maps")
@example("a: 1")
@example("x" * 80 + "&")
def test_any_text_comes_back_from_cards_tables_and_hdf5(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "with_text"
    config = {"output": {"directory": text}}
    write_table("survey", path, np.dtype([("RA", "f8")]), 0, [], {"SOURCE": text}, config)
    header = fits.getheader(path, 1)
    assert json.loads(header["CONFIG"]) == config
    assert header["SOURCE"].encode().decode("unicode_escape") == text

    write_columns(path, [text], {"k": np.ones(2)}, config)
    assert read_columns_config(path) == config
    assert read_columns(path)["k"].tolist() == np.loadtxt(path).tolist() == [1, 1]

    with h5py.File(path, "w") as file:
        stamp_hdf5("snapshot", file, config)
    assert read_stamp("snapshot", path) == config


@pytest.mark.pictures
def test_a_title_that_no_font_has_is_drawn(tmp_path):
    figure = figures.density_figure(np.eye(4) + 1, 10.0, f"{LATIN_1} 銀河\t")
    figures.save_figure(figure, tmp_path / "picture.png")
    assert imread(tmp_path / "picture.png").std() > 0.1


@pytest.mark.pictures
def test_a_run_finishes_with_a_latin_1_file_name_and_a_quote_in_its_folder(cli):
    Path(f"{LATIN_1}.txt").write_text("0.002 0\n0.005 1\n0.008 0\n")
    code, _, error = cli(
        *SMALL,
        *SKY,
        *("--set", f"lensing.sources={LATIN_1}.txt", "--set", "output.directory=Jones'/maps"),
        *("--set", "output.pictures=true", "--set", "output.redshifts=[]"),
    )
    assert code == 0, error
    folder = Path("Jones'/maps")
    report = json.loads((folder / "run.json").read_text())
    assert Path(report["config"]["lensing"]["sources"][0]).exists()
    assert json.loads(fits.getval(folder / "kappa_000.fits", "CONFIG", 1)) == report["config"]
    assert (folder / "lensing_000.png").exists()


@pytest.mark.parametrize("broken", ["__init__", "savefig"])
@pytest.mark.pictures
def test_a_run_finishes_without_the_pictures_that_fail(cli, monkeypatch, broken):
    def fail(*arguments, **keywords):
        raise TypeError("no such font")

    monkeypatch.setattr(f"matplotlib.figure.Figure.{broken}", fail)
    code, _, error = cli(*SMALL, "--set", "output.pictures=true")
    assert code == 0
    assert "summary_000.png is left out: TypeError: no such font" in error
    assert Path("output/run.json").exists()
    assert not [name for name in os.listdir("output") if "png" in name]


def test_a_failed_picture_does_not_hide_that_the_folder_was_lost(monkeypatch):
    def lost():
        raise RunError("another job has the folder")

    monkeypatch.setattr(files, "confirm_claims", lost)
    with pytest.raises(RunError), files.optional_picture(Path("sky.png")):
        lost()
