"""No command removes an input, or finished work that it was not told to replace."""

import errno
import io
import json
import os
import shutil
import tempfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import options, read_particles, settings
from hypothesis import given, stateful
from hypothesis import settings as budget
from hypothesis import strategies as st
from matplotlib.figure import Figure

from coca_mpi.io import disk_field, figures, files
from coca_mpi.io.archives import Damaged
from coca_mpi.io.disk_field import DiskField
from coca_mpi.parallel.regions import Region

TILED = {"mode": "scola", "tile": 8, "buffer": 4}
CHECKPOINTED = settings(8, time={"steps": 3}, checkpoint={"every": 1}, output={"redshifts": [1, 0]})


@pytest.fixture(autouse=True)
def empty_figures(monkeypatch):
    """Even building figures takes most of the time of such small runs. Their files still appear."""
    monkeypatch.setattr(figures, "density_figure", lambda *_: Figure())
    monkeypatch.setattr(figures, "summary_layout", lambda plots: (Figure(), [None] * (plots + 1)))
    for name in ("draw_slice", "draw_power"):
        monkeypatch.setattr(figures, name, lambda *_: None)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


class Killed(BaseException):
    pass


def killed(cli, words, after):
    """Run until just before the file system's next change of a name; from then on, change none.

    Returns the exit code, or None if the kill came.
    """
    left = [after]

    def guarded(change):
        def call(*arguments, **keywords):
            left[0] -= 1
            if left[0] < 0:
                raise Killed
            return change(*arguments, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, guarded(getattr(os, name)))
        try:
            return cli(*words)[0]
        except Killed:
            return None


COMMANDS = [
    "run",
    "run --resume",
    "run --overwrite",
    "prepare",
    "prepare --resume",
    "prepare --overwrite",
    "tiles",
    "tiles --part 0/2",
    "stitch",
]


@pytest.mark.parametrize("mode", ["global", "scola", "scratch"])
def test_no_sequence_of_commands_and_kills_loses_work(cli, tmp_path, mode):
    tiling = {"global": {}, "scola": TILED, "scratch": {**TILED, "scratch": "scratch"}}[mode]
    words = {
        seed: options({**CHECKPOINTED, "tiling": tiling, "initial": {"seed": seed}})
        for seed in (1, 2)
    }
    expected = {}
    for seed in words:
        assert cli(*words[seed], "--set", f"output.directory=seed{seed}")[0] == 0
        expected[seed] = read_particles(f"seed{seed}", "snapshot_001")["Coordinates"]

    def finished_work():
        names = ("tile_*.npz", "snapshot_*", "power_*", "run.json", "fields.npz", "*.field")
        paths = [path for name in names for path in Path().rglob(name)]
        return {
            path: path.read_bytes()
            for path in paths
            if ".partial" not in str(path)
            and (path.suffix != ".field" or path.with_name("fields.npz").exists())
        }

    def newest_checkpoint():
        return max(map(str, Path().glob("output/checkpoint_*")), default="")

    class User(stateful.RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            os.chdir(tempfile.mkdtemp(dir=tmp_path))
            self.own = [Path("output/notes.txt"), Path("output/.a.partial"), Path("scratch/data")]
            for path in self.own:
                path.parent.mkdir(exist_ok=True)
                path.write_text("mine")

        @stateful.rule(
            command=st.sampled_from(COMMANDS if tiling else COMMANDS[:3]),
            seed=st.sampled_from([1, 1, 1, 2]),
            kill=st.none() | st.integers(0, 40),
        )
        def ask(self, command, seed, kill):
            before, checkpoint = finished_work(), newest_checkpoint()
            if any(Path("output").glob(".removing_*.json")):  # an --overwrite has given it all up
                before, checkpoint = None, ""
            line = [*command.split(), *words[seed]]
            code = cli(*line)[0] if kill is None else killed(cli, line, kill)
            assert code in (None, 0, 2)
            after = finished_work()
            if before is None:
                assert code != 0 or not any(Path("output").glob(".removing_*.json"))
            elif code == 2:
                assert after == before and newest_checkpoint() == checkpoint
            elif "--overwrite" not in command:
                done = Path("output/run.json").exists()
                assert done or newest_checkpoint() >= checkpoint
                for path, data in before.items():
                    spent = done and command.startswith("run") and "scola_tiles" in str(path)
                    assert spent or after.get(path) == data
            if code == 0 and command.split()[0] in ("run", "stitch"):
                assert self.finished_seed() == seed

        def finished_seed(self):
            return json.loads(Path("output/run.json").read_text())["config"]["initial"]["seed"]

        @stateful.invariant()
        def a_report_means_the_right_result(self):
            assert all(path.read_text() == "mine" for path in self.own)
            if Path("output/run.json").exists():
                found = read_particles("output", "snapshot_001")["Coordinates"]
                np.testing.assert_array_equal(found, expected[self.finished_seed()])

    stateful.run_state_machine_as_test(User, settings=budget(max_examples=6, stateful_step_count=9))


@pytest.mark.parametrize("last", ["stitch", "run --resume"])
def test_tiles_in_a_scratch_folder_become_the_outputs(cli, last):
    words = options({**CHECKPOINTED, "tiling": {**TILED, "scratch": "scratch"}})
    assert cli("prepare", *words)[0] == cli("tiles", *words)[0] == 0
    tiles = contents("scratch")
    for command in ("run", "prepare"):
        code, _, error = cli(command, *words)
        assert code == 2 and "--resume" in error and contents("scratch") == tiles
    assert cli(*last.split(), *words)[0] == 0
    assert len(read_particles("output")["ParticleIDs"]) == 8**3
    assert contents("scratch") == (tiles if last == "stitch" else {})


@pytest.mark.parametrize(
    "given",
    [
        "initial.field=output/density_000.hdf5",
        "initial.field=output/density_000.hdf5:/scalars/field",
        "initial.field=link.hdf5",
        "initial.field=output/checkpoint_00007/delta.hdf5",
        "emulator.model=output/checkpoint_00007/model.safetensors",
    ],
)
def test_overwrite_spares_an_input(cli, given):
    from coca_mpi.emulator.catalogue import shipped_models

    words = options(settings(8, time={"steps": 2}, output={"density_grid": 8}))
    assert cli(*words)[0] == 0
    os.symlink("output/density_000.hdf5", "link.hdf5")
    os.mkdir("output/checkpoint_00007")
    shutil.copy("link.hdf5", "output/checkpoint_00007/delta.hdf5")
    shutil.copy(shipped_models()["fast"], "output/checkpoint_00007/model.safetensors")
    before = contents("output")
    code, _, error = cli(*words, "--set", given, "--overwrite")
    assert code == 2 and given.split("=")[0] in error and "would remove" in error
    assert contents("output") == before


def stopped(cli, seed=1):
    words = options({**CHECKPOINTED, "initial": {"seed": seed}})
    for after in range(99):
        shutil.rmtree("output", ignore_errors=True)
        killed(cli, words, after)
        if Path("output/checkpoint_00002").exists():
            return words
    raise AssertionError("no checkpoint was written")


@pytest.mark.parametrize("error", [MemoryError(), OSError(errno.EIO, "Input/output error")])
@pytest.mark.parametrize("where", [(np.lib.format, "read_array"), (zipfile, "_EndRecData")])
def test_a_passing_error_is_not_damage(cli, monkeypatch, where, error):
    words = stopped(cli)
    before = contents("output/checkpoint_00002")
    errors, works = [error], getattr(*where)

    def fail_once(*arguments, **keywords):
        if errors:
            raise errors.pop()
        return works(*arguments, **keywords)

    monkeypatch.setattr(*where, fail_once)
    code, _, message = cli(*words, "--resume")
    assert code == 1 and "try again" in message and contents("output/checkpoint_00002") == before
    assert "resuming from checkpoint_00002" in cli(*words, "--resume")[1]


def test_without_its_marker_a_run_does_not_adopt_anothers_results(cli):
    assert cli(*options(CHECKPOINTED), "--set", "output.directory=other")[0] == 0
    words = stopped(cli, seed=2)
    os.remove("output/.unfinished.json")
    shutil.copy("other/snapshot_001.hdf5", "output")
    code, _, error = cli(*words, "--resume")
    assert code == 2 and "snapshot_001.hdf5" in error and "initial.seed was 1" in error
    os.remove("output/snapshot_001.hdf5")
    assert cli(*words, "--resume")[0] == 0


def test_damaged_fields_are_noticed_and_can_be_made_again(cli):
    words = options({**CHECKPOINTED, "tiling": TILED})
    assert cli("prepare", *words)[0] == cli("tiles", "--select", "0", *words)[0] == 0
    work = Path("output/scola_tiles")
    with open(next(work.glob("psi.*")), "r+b") as file:
        file.seek(disk_field.PAGE)
        file.write(bytes(4096))  # a page that another node's stale copy has replaced
    code, _, error = cli("tiles", *words)
    assert code == 2 and "checksum" in error and "fields.npz" in error
    first = (work / "tile_000000.npz").stat().st_mtime_ns
    (work / "fields.npz").unlink()
    assert cli("prepare", "--resume", *words)[0] == cli("tiles", *words)[0] == 0
    assert (work / "tile_000000.npz").stat().st_mtime_ns == first


@budget(max_examples=25)
@given(st.data(), st.sampled_from([np.float32, np.uint16, np.complex64]), st.integers(3, 9))
def test_bricks_share_no_page_and_read_back_whole(data, dtype, side):
    brick = data.draw(st.tuples(*[st.integers(1, side)] * 2))
    values = np.random.default_rng(0).uniform(1, 999, (2, side, side, side)).astype(dtype)
    writers = {}
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(disk_field, "_RUN", 4)
        path, write = Path(folder, "a.field"), disk_field.write_at
        DiskField(path, (values.shape, dtype, brick)).create()
        field = DiskField(path)
        with pytest.raises(Damaged):
            field.read(Region((0, 0, 0), (1, 1, 1)))

        def watched(file, offset, rows):
            for page in (offset // 65536, (offset + rows.nbytes - 1) // 65536):
                assert writers.setdefault(page, (x, y)) == (x, y)
            write(file, offset, rows)

        patch.setattr(disk_field, "write_at", watched)
        for x in range(0, side, brick[0]):
            for y in range(0, side, brick[1]):
                field.write(0, (x, y), values[:, x : x + brick[0], y : y + brick[1]])
        lo = data.draw(st.tuples(*[st.integers(-side, side)] * 3))
        region = Region(lo, tuple(start + data.draw(st.integers(1, 2 * side)) for start in lo))
        rows = np.ix_(*(np.arange(*run) % side for run in zip(*region, strict=True)))
        np.testing.assert_array_equal(field.read(region), values[:, *rows])


def test_a_short_read_does_not_leave_zeros(tmp_path, monkeypatch):
    """Linux reads at most 2 GiB at a time. Here the limit is 1000 bytes."""
    values = np.arange(1.0, 50001)
    with h5py.File(tmp_path / "field.h5", "w") as file:
        file["delta"] = values

    class Short(io.FileIO):
        def readinto(self, buffer):
            return super().readinto(memoryview(buffer)[:1000])

    def short_open(path, mode, buffering=-1):
        return io.BufferedReader(Short(path)) if buffering else Short(path)

    monkeypatch.setattr(files, "open", short_open, raising=False)
    with files.open_hdf5(tmp_path / "field.h5") as file:
        np.testing.assert_array_equal(file["delta"][:], values)


def test_training_does_not_replace_the_model_that_it_starts_from(cli):
    from coca_mpi.emulator.catalogue import shipped_models

    os.mkdir("training")
    shutil.copy(shipped_models()["fast"], "training/model.safetensors")
    given = {
        "training": {"start": "training/model.safetensors"},
        "output": {"directory": "training"},
    }
    code, _, error = cli("train", "--overwrite", *options(given))
    assert code == 2 and "training.start" in error and "would remove" in error
