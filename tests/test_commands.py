import json
import os
import pty
import subprocess
import sys

import h5py
import numpy as np
import pytest
from helpers import (
    MPIRUN,
    ROOT,
    alone,
    command,
    command_line,
    options,
    periodic,
    read_particles,
    settings,
)


def test_the_quickstart_runs_on_two_ranks(tmp_path):
    done = command(ROOT / "configs/quickstart.toml", ranks=2, cwd=tmp_path)
    names = {path.name for path in (tmp_path / "output").iterdir()}
    kinds = ("snapshot_{}.hdf5", "power_{}.txt", "density_{}.png", "summary_{}.png")
    kinds += ("haloes_{}.0.hdf5", "halo_multipoles_{}.txt", "mass_function_{}.txt")
    assert names == {"run.json", *(kind.format(n) for kind in kinds for n in ("000", "001"))}
    assert json.loads((tmp_path / "output/run.json").read_text())["ranks"] == 2
    assert done.stdout.count("force 1/") == 1 and "\r" not in done.stdout and not done.stderr


def test_seven_ranks_with_some_idle_match_one(tmp_path):
    config = settings(6, box={"mesh": 5}, time={"steps": 3}, output={"files": 3, "pictures": False})
    command(*options(config), ranks=7, cwd=tmp_path)
    difference = read_particles(tmp_path / "output")["Coordinates"] / 1000 - alone(config).positions
    assert np.abs(periodic(difference, 12)).max() < 1e-4


def test_a_terminal_gets_a_bar(tmp_path):
    ours, theirs = pty.openpty()
    line = command_line(*options(settings(8, output={"redshifts": []})), ranks=2)
    subprocess.run(
        line, stdout=theirs, stdin=subprocess.DEVNULL, cwd=tmp_path, check=True, timeout=200
    )
    assert "100%|" in os.read(ours, 1 << 16).decode()


def test_bad_input_on_one_rank_is_one_message_from_all(tmp_path):
    field = np.zeros((8, 8, 8))
    field[7, 2, 3] = np.nan
    np.save(tmp_path / "field.npy", field)
    done = command(
        *options(settings(8, initial={"field": "field.npy"})), ranks=3, cwd=tmp_path, expect=2
    )
    assert done.stderr.count("\n") == 1 and "nan at [7, 2, 3]" in done.stderr
    assert not (tmp_path / "output").exists()


def test_an_exception_on_one_rank_ends_them_all():
    script = (
        "import coca_mpi, mpi4py.MPI as MPI, coca_mpi.assembly.loop as loop\n"
        "if MPI.COMM_WORLD.rank == 1: loop.step = lambda *a, **k: 1 / 0\n"
        "coca_mpi.simulate({'box': {'particles': 8}, 'time': {'method': 'cola'}})"
    )
    line = [MPIRUN, "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(
        line, capture_output=True, text=True, timeout=200, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 1 and "ZeroDivisionError" in done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.toml"], "cannot read the config"),
        (["trian"], "did you mean 'train'"),
        (["--overwite"], "--overwite"),
        (["--set", "emulator.model=best"], "shipped model"),
        (["--set", "output.directory=taken/x"], "cannot write in"),
        (["--set", "initial.field=small.npy"], "shape (4, 4, 4)"),
        (["--set", "initial.field=objects.npy"], "cannot read"),
        (["--set", "initial.field=taken"], "as HDF5"),
        (["--set", "initial.field=two.h5"], "name one of"),
        (["--set", "initial.field=two.h5:/c"], "no dataset '/c'"),
    ],
)
def test_bad_input_is_one_line_and_exit_code_2(cli, tmp_path, words, message):
    (tmp_path / "taken").write_text("a file")
    np.save(tmp_path / "small.npy", np.zeros((4, 4, 4)))
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file["a"] = file["b"] = np.zeros((2, 2, 2))
    code, _, error = cli(*words)
    assert code == 2 and message in error and error.count("\n") == 1
    assert not (tmp_path / "output").exists()


def test_info_lists_the_engine_and_the_models(cli):
    code, printed, _ = cli("info")
    assert code == 0 and all(
        word in printed for word in ("MPI library", "FFT engine", "model fast")
    )


def test_kernels_compile_with_nowhere_to_cache():
    from coca_mpi.kernels.jit import kernel

    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # has no file, so numba finds no cache folder
    assert kernel(namespace["double"])(4) == 8
