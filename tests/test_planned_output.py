"""The disk and the time that `plan` and `job` give to output, against what small runs write."""

import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import options, settings

from coca_mpi.checks.disk import disk_space, file_sizes
from coca_mpi.config.schema import load_config
from coca_mpi.config.values import seconds_in
from coca_mpi.output import checkpoints
from coca_mpi.simulation.resolve import resolve

UNITS = {"MB": 2**20, "GB": 2**30, "TB": 2**40}
BARE = {"particles": False, "pictures": False}


def written(pattern):
    return sum(path.stat().st_size for path in Path("output").glob(pattern))


def sizes_in(text, start):
    (line,) = (line for line in text.splitlines() if line.startswith(start))
    return [float(number) * UNITS[unit] for number, unit in re.findall(r"([\d.]+) (.B)", line)]


@pytest.mark.pictures
def test_every_kind_of_file_is_planned_at_its_size(cli):
    output = {"redshifts": [0.5, 0], "subsample": 0.2, "density_grid": 24, "redshift_space": True}
    config = settings(
        32,
        gravity={"short_range": True},
        haloes={"find": True, "min_particles": 2},
        lightcone={"z_max": 0.02, "nside": 16},
        output=output | {"files": 3},
    )
    assert cli(*options(config))[0] == 0
    files = {
        "snapshots": ("snapshot_*", 0.02),
        "subsamples": ("subsample_*", 0.03),
        "grids": ("density_*.hdf5", 0.05),
        "light-cone": ("lightcone*", 0.05),
        "shells": ("shell_*", 0.05),
        "haloes": ("haloes_*", 0.2),
        "pictures": ("*.png", 0.2),
        "tables": ("*.[tj][xs][to]*", 0.2),
    }
    found = {kind: written(pattern) for kind, (pattern, _) in files.items()}
    assert sum(found.values()) == written("*")
    assert file_sizes(resolve(load_config(config))) == {
        kind: pytest.approx(found[kind], rel=tolerance) for kind, (_, tolerance) in files.items()
    }


@pytest.fixture
def checkpoint_peaks(monkeypatch):
    """The bytes of all checkpoints, each time that one has just been written."""
    peaks, drop = [], checkpoints.drop_old_checkpoints

    def measure(folder):
        peaks.append(written("checkpoint_*/*"))
        drop(folder)

    monkeypatch.setattr(checkpoints, "drop_old_checkpoints", measure)
    return peaks


@pytest.mark.parametrize(("method", "every"), [("cola", 1), ("cola", 4), ("cola", 7), ("coca", 1)])
def test_checkpoints_are_planned_at_their_peak(cli, checkpoint_peaks, method, every):
    config = settings(32, method, time={"steps": 6}, checkpoint={"every": every}, output=BARE)
    assert cli(*options(config))[0] == 0
    planned = disk_space(resolve(load_config(config))).working
    assert planned == pytest.approx(max(checkpoint_peaks, default=0), rel=0.02)


def test_plan_and_job_count_the_checkpoints_of_a_job_that_is_requeued(
    cli, checkpoint_peaks, monkeypatch
):
    words = options(settings(32, time={"steps": 6}, output=BARE))
    each, most = sizes_in(cli("plan", *words)[1], "checkpoints:")
    assert sizes_in(cli("job", "--scheduler", "pbs", *words)[1], "# Disk:")[1] == most
    monkeypatch.setattr(checkpoints.Deadline, "reason", lambda self: "out of time")
    assert [cli(*words, "--resume")[0] for _ in range(4)] == [75] * 4
    assert [each, most] == pytest.approx([checkpoint_peaks[0], max(checkpoint_peaks)], rel=0.02)


def test_scolas_files_are_planned_at_their_size(cli):
    tiling, output = {"mode": "scola", "tile": 32, "buffer": 4}, BARE | {"redshifts": [1, 0]}
    config = settings(
        48, time={"steps": 2}, tiling=tiling, output=output, lightcone={"z_max": 0.02, "shells": 0}
    )
    assert [cli(step, *options(config))[0] for step in ("prepare", "tiles")] == [0, 0]
    # The fields' files have holes between their bricks.
    taken = sum(512 * path.stat().st_blocks for path in Path("output").rglob("*"))
    assert disk_space(resolve(load_config(config))).working == pytest.approx(taken, rel=0.1)


def test_a_suites_job_counts_every_row_and_seed_and_the_runs_under_way(cli, tmp_path, monkeypatch):
    (tmp_path / "table.csv").write_text("box.particles\n32\n16\n")
    words = options(settings(32, time={"steps": 3}, output={"pictures": False}))
    words += ["--parameters", "table.csv", "--seeds", "1-3"]
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10 << 20))
    _, script, warned = cli("job", "--scheduler", "slurm", "--array", 2, *words)
    results, working = sizes_in(script, "# Disk:")
    assert working == pytest.approx(2 * 3 * 48 * 32**3, rel=0.01) and "MB of disk" in warned
    assert cli(*words)[0] == 0
    assert results == pytest.approx(written("row_*/*"), rel=0.02)


def test_a_job_has_time_to_write_a_deep_cone(cli):
    config = settings(2048, "coca", box={"size": 2048}, lightcone={"z_max": 3})
    words = "job", "--scheduler", "slurm", "--ranks", 512, *options(config)
    crossings = resolve(load_config(config)).cone_particles
    least = 1070e-9 * crossings / 512 + 2 * 36 * crossings / 5e9  # spooled, and then written
    printed = cli("plan", *words[3:])[1]
    assert sizes_in(printed, "disk:")[0] > 10 << 40 and "5 GB/s to disk" in printed
    assert least < float(re.search(r"of which (\d+) s for output", printed)[1]) < 2.5 * least
    assert seconds_in(re.search(r"--time=(\S+)", cli(*words)[1])[1]) > 2 * least
    advised = re.search(r"give --time (\S+)", cli(*words, "--time", "00:20:00")[2])[1]
    code, _, warned = cli(*words, "--time", advised)
    assert code == 0 and seconds_in(advised) > least and "--time" not in warned


def test_a_job_is_warned_in_time_to_write_its_checkpoint(cli):
    script = cli("job", "--scheduler", "slurm", "--ranks", 2048, *options(settings(4096)))[1]
    assert int(re.search(r"USR1@(\d+)", script)[1]) > 48 * 4096**3 / 5e9
