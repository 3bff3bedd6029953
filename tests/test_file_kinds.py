"""A reader that is given another kind of file says what it is."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import ROOT

from coca_mpi import InputError
from coca_mpi.io.file_kinds import describe_file
from coca_mpi.io.fits import read_shell
from coca_mpi.io.formats import read_stamp, stamp_hdf5
from coca_mpi.io.snapshots import StoredSnapshot
from coca_mpi.sky.footprint_file import read_footprint
from coca_mpi.suites.stored import StoredSuite
from coca_mpi.suites.table import read_parameters

RELEASED = ROOT / "tests/data/released_3"
KINDS = {
    "snapshot_000*.hdf5": "snapshot",
    "haloes_000.0.hdf5": "halo catalogue",
    "galaxies_000.hdf5": "galaxy catalogue",
    "suite.hdf5": "suite",
    "shell_000.fits": "shell",
    "kappa_000.fits": "lensing map",
    "survey.fits": "survey",
}
READERS = {
    "snapshot": lambda path: StoredSnapshot.open(str(path)),
    "halo catalogue": lambda path: read_stamp("halo catalogue", path),
    "shell": read_shell,
    "mask": lambda path: read_footprint(str(path)),
    "table": read_parameters,
}


def released(pattern):
    return min(RELEASED.rglob(pattern))


@pytest.mark.parametrize("wanted", READERS)
def test_each_reader_names_each_other_kind(wanted):
    for pattern, kind in KINDS.items():
        if kind != wanted:
            with pytest.raises(InputError, match=f"is a {kind}") as refusal:
                READERS[wanted](released(pattern))
            assert "upgrade" not in str(refusal.value)


def test_spectra_of_a_snapshot_against_a_survey(cli):
    code, _, error = cli("spectra", released("snapshot_000*.hdf5"), released("survey.fits"))
    assert code == 2
    assert "survey.fits is a survey, not a snapshot" in error


def test_a_suite_names_a_catalogue_in_the_place_of_its_arrays(tmp_path):
    shutil.copy(released("haloes_000.0.hdf5"), tmp_path / "suite.hdf5")
    with pytest.raises(InputError, match="is a halo catalogue, not a suite"):
        StoredSuite(tmp_path)


def test_a_later_version_of_the_right_kind_still_asks_for_an_upgrade(tmp_path):
    with h5py.File(tmp_path / "haloes.hdf5", "w") as file:
        file.create_group("Group")
        stamp_hdf5("halo catalogue", file, {}).attrs["format_version"] = 99
    with pytest.raises(InputError, match="format version 99.*upgrade"):
        read_stamp("halo catalogue", tmp_path / "haloes.hdf5")


def test_files_of_other_programs_are_named_by_their_format(tmp_path):
    np.savez(tmp_path / "design.npz", a=1)
    assert "zip archive" in describe_file(tmp_path / "design.npz")
    assert "model" in describe_file(min((ROOT / "coca_mpi").rglob("*.safetensors")))
    assert describe_file(Path(__file__)) is None
    with h5py.File(tmp_path / "groups.hdf5", "w") as file:
        file.create_group("Header")
        file.create_group("Group")
    with pytest.raises(InputError, match="is a halo catalogue"):
        StoredSnapshot.open(str(tmp_path / "groups.hdf5"))
