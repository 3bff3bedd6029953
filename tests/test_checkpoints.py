import json
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from helpers import command, command_line, options, periodic, read_particles, settings

from coca_mpi.io import archives
from coca_mpi.output import checkpoints

CONFIG = settings(
    14,
    "coca",
    time={"forces": 6},
    checkpoint={"every": 1},
    output={"redshifts": [1.5, 0.1, 0], "pictures": False},
    lightcone={"z_max": 0.02, "shells": 0},
    emulator={"precision": "float32"},
)
STEMS = ("snapshot_000", "snapshot_001", "snapshot_002", "lightcone")


def assert_same(folder, expected, stems=STEMS, exact=True):
    assert sorted(os.listdir(folder)) == sorted(os.listdir(expected))
    for stem in stems:
        ours, theirs = read_particles(folder, stem), read_particles(expected, stem)
        np.testing.assert_array_equal(np.sort(ours["ParticleIDs"]), np.sort(theirs["ParticleIDs"]))
        for name in ours if exact else ():
            np.testing.assert_array_equal(ours[name], theirs[name])
        speeds = [np.sort(part["Velocities"], axis=0) for part in (ours, theirs)]
        np.testing.assert_allclose(*speeds, atol=0.5)


class Crash(Exception):
    pass


@pytest.fixture
def crashed(cli, monkeypatch):
    """Runs CONFIG until just after the checkpoint of a given stage."""

    def until(stage, config=CONFIG):
        save = checkpoints.save_checkpoint

        def save_and_crash(comm, setup, state, watcher):
            path = save(comm, setup, state, watcher)
            if state.index == stage:
                raise Crash
            return path

        with monkeypatch.context() as patch, pytest.raises(Crash):
            patch.setattr(checkpoints, "save_checkpoint", save_and_crash)
            cli(*options(config))

    assert cli(*options(CONFIG), "--set", "output.directory=whole")[0] == 0
    return until


@pytest.mark.parametrize("stage", [1, 3, 6])
def test_a_resumed_run_is_the_uninterrupted_one(cli, crashed, tmp_path, stage):
    crashed(stage)
    early = {path: path.stat().st_mtime_ns for path in (tmp_path / "output").glob("snapshot*")}
    assert "--resume" in cli(*options(CONFIG))[2]
    code, printed, _ = cli(*options(CONFIG), "--resume")
    assert code == 0 and f"resuming from checkpoint_{stage:05d}" in printed
    assert_same("output", "whole")
    assert early == {path: path.stat().st_mtime_ns for path in early}
    gauges = [
        json.loads((tmp_path / name / "run.json").read_text())["error_gauge"]
        for name in ("output", "whole")
    ]
    assert gauges[0] == gauges[1]
    assert "already finished" in cli(*options(CONFIG), "--resume")[1]


@pytest.mark.parametrize("method", ["cola", "coca"])
def test_a_run_with_pair_forces_resumes_bit_for_bit(cli, crashed, method):
    config = {**CONFIG, "time": {"method": method, "steps": 6}, "gravity": {"short_range": True}}
    del config["emulator"]
    assert cli(*options(config), "--set", "output.directory=with_pairs")[0] == 0
    crashed(4, config)
    assert "softening" in cli(*options(config), "--resume", "--set", "gravity.softening=0.3")[2]
    assert "resuming from checkpoint_00004" in cli(*options(config), "--resume")[1]
    assert_same("output", "with_pairs")


def test_a_checkpoint_resumes_on_another_rank_count(crashed, tmp_path):
    crashed(4)
    command(*options(CONFIG), "--resume", ranks=3, cwd=tmp_path)
    assert_same("output", "whole", exact=False)
    difference = (
        read_particles("output", "snapshot_002")["Coordinates"]
        - read_particles("whole", "snapshot_002")["Coordinates"]
    )
    assert np.abs(periodic(difference, 28000)).max() < 0.1


@pytest.mark.parametrize("damage", ["flip", "cut", "missing", "manifest"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, crashed, tmp_path, damage):
    crashed(5)
    path = (
        tmp_path
        / "output/checkpoint_00005"
        / ("manifest.npz" if damage == "manifest" else "rank_00000.npz")
    )
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 4
    path.unlink()
    if damage != "missing":
        path.write_bytes(data[:-50] if damage == "cut" else data)
    shutil.copytree(tmp_path / "output", tmp_path / "hopeless")
    code, _, warned = cli(*options(CONFIG), "--resume")
    assert code == 0 and "falling back to checkpoint_00004" in warned
    shutil.move("output/damaged_1_checkpoint_00005", "set_aside")
    assert_same("output", "whole")

    shutil.rmtree(tmp_path / "hopeless/checkpoint_00004")
    code, _, error = cli(*options(CONFIG), "--resume", "--set", "output.directory=hopeless")
    assert code == 2 and "no checkpoint is whole" in error


def test_a_changed_config_or_input_is_refused_by_name(cli, crashed, tmp_path):
    field = np.random.default_rng(0).normal(size=(14, 14, 14))
    np.save(tmp_path / "field.npy", field)
    config = {**CONFIG, "initial": {"field": "field.npy"}}
    crashed(2, config)
    code, _, error = cli(*options(config), "--resume", "--set", "cosmology.omega_m=0.3")
    assert code == 2 and "cosmology.omega_m was 0.3111 and is now 0.3" in error
    (tmp_path / "field.npy").rename(tmp_path / "moved.npy")
    np.save(tmp_path / "field.npy", -field)
    assert "content of initial.field" in cli(*options(config), "--resume")[2]
    assert (
        cli(
            *options(config),
            "--resume",
            "--set",
            "initial.field=moved.npy",
            "--set",
            "checkpoint.every=9",
        )[0]
        == 0
    )


@pytest.mark.parametrize("words", [(), ("--seeds", "3-4")], ids=["one", "ensemble"])
def test_a_run_keeps_the_model_that_an_earlier_release_picked(cli, monkeypatch, tmp_path, words):
    words = [*options({**CONFIG, "time": {"placement": "last", "forces": 2}}), *words]
    with monkeypatch.context() as earlier:
        earlier.setattr("coca_mpi.emulator.catalogue._automatic", lambda config: "frame")
        assert cli(*words, "--set", "output.directory=whole")[0] == 0
        earlier.setattr("coca_mpi.output.stopping.seconds_in", lambda text: 0)
        assert cli(*words, "--set", 'checkpoint.wall_time="00:00:01"')[0] == 75

    def models():
        return {json.loads(path.read_text())["model"] for path in reports}

    assert cli(*words, "--resume")[0] == 0
    reports = list((tmp_path / "output").rglob("run.json"))
    for path in reports:
        assert_same(path.parent, "whole" / path.parent.relative_to(tmp_path / "output"))
    assert models() == {"frame"}
    assert cli(*words, "--overwrite")[0] == 0
    assert models() == {"frame-2"}


def test_a_full_disk_leaves_the_last_checkpoint_whole(cli, crashed, tmp_path, monkeypatch):
    crashed(2)

    def full(*arguments, **keywords):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(archives.np.lib.format, "write_array", full)
        code, _, error = cli(*options(CONFIG), "--resume")
    assert code == 1 and "disk or the quota is full" in error
    assert [path.name for path in sorted((tmp_path / "output").glob("*checkpoint*"))] == [
        "checkpoint_00001",
        "checkpoint_00002",
    ]
    assert cli(*options(CONFIG), "--resume")[0] == 0
    assert_same("output", "whole")


@pytest.mark.parametrize(
    "tiling", [{}, {"mode": "scola", "tile": 14, "buffer": 6}], ids=["global", "scola"]
)
def test_a_short_wall_time_still_makes_progress(cli, tiling, monkeypatch):
    words = options({**CONFIG, "tiling": tiling, "checkpoint": {"wall_time": "00:00:01"}})
    assert cli(*options({**CONFIG, "tiling": tiling}), "--set", "output.directory=whole")[0] == 0
    if tiling:  # stopping while the fields are made has a test of its own
        assert cli("prepare", *options({**CONFIG, "tiling": tiling}))[0] == 0
    monkeypatch.setattr("coca_mpi.output.stopping.seconds_in", lambda text: 0)
    codes = [cli(*words, "--resume")[0]]
    while codes[-1] == 75 and len(codes) < 12:
        codes.append(cli(*words, "--resume")[0])
    assert codes == [75] * (7 if tiling else 6) + [0]
    assert_same("output", "whole")


LONG = settings(
    24,
    time={"steps": 60},
    checkpoint={"every": 2},
    output={"redshifts": [3, 1, 0], "pictures": False},
    box={"size": 600},
    lightcone={"z_max": 0.2, "shells": 0},
)


def started(folder, *words, ranks=2):
    """A run of LONG, once it has begun to step, and its ranks."""
    line = command_line(*options(LONG), *words, ranks=ranks)
    job = subprocess.Popen(
        line,
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    for printed in job.stdout:
        if printed.startswith(("force", "wrote")):
            break
    return job, [
        child for child in psutil.Process(job.pid).children(True) if "python" in child.name()
    ]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    command(*options(LONG), ranks=2, cwd=folder)
    return folder / "output"


def test_signals_stop_at_a_checkpoint(tmp_path, uninterrupted):
    job, ranks = started(tmp_path)
    ranks[1].send_signal(signal.SIGTERM)
    assert "stopped on SIGTERM" in job.communicate(timeout=100)[0] and job.returncode == 75
    job, _ = started(tmp_path, "--resume")
    job.send_signal(signal.SIGUSR1)
    assert "stopped on SIGUSR1" in job.communicate(timeout=100)[0] and job.returncode == 75
    command(*options(LONG), "--resume", ranks=2, cwd=tmp_path)
    assert_same(tmp_path / "output", uninterrupted)


@pytest.mark.parametrize("seed", range(int(os.environ.get("COCA_MPI_KILLS", "2"))))
def test_a_killed_run_resumes_to_the_same_result(tmp_path, uninterrupted, seed):
    """Killed at a random moment, or as soon as a checkpoint or a snapshot is being written."""
    rng = np.random.default_rng(seed)
    job, ranks = started(tmp_path)
    pattern = (".snapshot*", ".checkpoint*", None)[seed % 3]
    time.sleep(rng.uniform(0, 0.3 if pattern else 1.5))
    while pattern and job.poll() is None and not list((tmp_path / "output").glob(pattern)):
        pass
    for rank in ranks if seed % 2 else [ranks[rng.integers(2)]]:
        if rank.is_running():
            rank.kill()
    job.communicate(timeout=100)
    assert not [
        rank for rank in psutil.wait_procs(ranks, timeout=5)[1] if rank.status() != "zombie"
    ]
    again = 3 if seed % 4 == 1 else 2
    command(*options(LONG), "--resume", ranks=again, cwd=tmp_path)
    assert_same(tmp_path / "output", uninterrupted, exact=again == 2)
