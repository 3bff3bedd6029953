"""Caches follow their sources, and their failures cost only time."""

import importlib
import os
import resource
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest

from coca_mpi.emulator.catalogue import find_model
from coca_mpi.emulator.model_file import save_model
from coca_mpi.kernels import cache

FILES = {
    "__init__": "",
    "unrelated": "VALUE = 1",
    "constants": "SCALE = 2",
    "offsets": "OFFSET = 30",
    "intrinsics": """
from numba import int64
from numba.extending import intrinsic

@intrinsic
def hundreds(typing):
    return int64(), lambda context, builder, signature, arguments: (
        context.get_constant(signature.return_type, 400)
    )
""",
    "helpers": """
from coca_mpi.kernels.jit import inline
from .constants import SCALE

@inline
def scaled(x):
    return SCALE * x + 5000
""",
    "loops": """
import toy.intrinsics
from coca_mpi.kernels.jit import kernel
from toy import (
    offsets,
)
from toy.helpers import scaled

@kernel
def total(values, index):
    return scaled(values[index]) + offsets.OFFSET + toy.intrinsics.hundreds()
""",
}
ONES = np.ones(4, int)


@pytest.fixture(autouse=True)
def toy(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    for name, text in FILES.items():
        (tmp_path / f"toy/{name}.py").write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))


def imported():
    """The kernel, as a new process would find it."""
    for name in [name for name in sys.modules if name.split(".")[0] == "toy"]:
        del sys.modules[name]
    importlib.import_module("toy.unrelated")
    return importlib.import_module("toy.loops").total


def outcome():
    total = imported()
    return total(ONES, 0), "loaded" if total.stats.cache_hits else "compiled"


def edit(name, old, new):
    """The file keeps its size and its time."""
    path = Path(f"toy/{name}.py")
    before = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@contextmanager
def room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_kernel_follows_all_that_is_compiled_into_it_and_nothing_else():
    assert outcome() == (5432, "compiled")
    for *change, expected in [
        ("helpers", "5000", "6000", 6432),
        ("constants", "2", "7", 6437),
        ("offsets", "30", "80", 6487),
        ("intrinsics", "400", "900", 6987),
    ]:
        edit(*change)
        assert outcome() == (expected, "compiled")
    edit("unrelated", "1", "2")
    assert outcome() == (6987, "loaded")
    assert len(list(Path("cache").rglob("*.nbc"))) == 1


def test_a_job_that_outlives_an_update_leaves_no_old_code_for_the_next():
    running = imported()
    edit("constants", "2", "7")
    assert running(ONES, 0) == 5432
    assert outcome() == (5437, "compiled")


def test_numbas_settings_are_followed(monkeypatch):
    assert imported()(ONES[:2], 3) == 5432
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    with pytest.raises(IndexError):
        imported()(ONES[:2], 3)


@pytest.mark.parametrize("room", [0, 3000], ids=["no room", "room for an index"])
def test_a_full_disk_costs_only_time(room):
    outcome()
    edit("loops", "+ offsets", "- offsets")
    with room_for(room):
        found = outcome()
    assert found == outcome() == (5372, "compiled")
    assert outcome() == (5372, "loaded")


def test_a_folder_that_goes_away_costs_only_time():
    total = imported()
    Path("cache").rename("purged")
    Path("cache").touch()
    assert total(ONES, 0) == 5432


@pytest.mark.parametrize(
    "damaged",
    [lambda data: data[: len(data) // 2], lambda data: data[:500] + bytes(500) + data[1000:]],
    ids=["cut short", "a hole"],
)
def test_a_damaged_cache_is_made_again(damaged):
    outcome()
    for path in Path("cache").rglob("*.nb?"):
        path.write_bytes(damaged(path.read_bytes()))
    assert [outcome(), outcome()] == [(5432, "compiled"), (5432, "loaded")]


def test_mass_assignment_follows_its_stencil_and_options_but_not_the_commands(monkeypatch):
    for name in ("mesh.cic", "cli.entry"):
        importlib.import_module(f"coca_mpi.{name}")
    before, read = cache.source_digest("coca_mpi.mesh.cic"), Path.read_bytes

    def follows(changed):
        monkeypatch.setattr(cache, "_sources", {})
        monkeypatch.setattr(
            Path, "read_bytes", lambda path: read(path) + b"#" * path.match(changed)
        )
        return cache.source_digest("coca_mpi.mesh.cic") != before

    assert all(map(follows, ["mesh/stencil.py", "kernels/vectors.py", "kernels/jit.py"]))
    assert not follows("cli/*.py")


def test_a_model_that_is_replaced_by_one_of_the_same_size_and_time_is_read_again(tmp_path):
    model, path = find_model("fast"), tmp_path / "model.safetensors"
    for lead in (0.25, 0.75):
        save_model(replace(model, lead=lead), path)
        os.utime(path, (0, 0))
        assert find_model(str(path)).lead == lead
