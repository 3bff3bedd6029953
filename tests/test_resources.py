"""Refusals for want of memory or disk, and their advice, which is followed as it is worded."""

import copy
import json
import re
import resource
import shutil
from types import SimpleNamespace

import psutil
import pytest
from helpers import options, settings

from coca_mpi.checks.machine import free_memory, require_memory
from coca_mpi.checks.memory import memory_refusal
from coca_mpi.config.schema import load_config
from coca_mpi.errors import InputError
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.simulation.resolve import resolve


@pytest.fixture(params=[(resource.RLIMIT_AS, "vms", "-v"), (resource.RLIMIT_DATA, "data", "-d")])
def ulimit(request):
    """Leaves this process 1 GB more than it has mapped, and gives the limit's name."""
    kind, field, flag = request.param
    before = resource.getrlimit(kind)
    mapped = getattr(psutil.Process().memory_info(), field)
    resource.setrlimit(kind, (mapped + (1 << 30), before[1]))
    yield f"ulimit {flag}"
    resource.setrlimit(kind, before)


def test_work_beyond_a_process_limit_is_refused_by_its_name(ulimit):
    assert 1 << 29 < free_memory() <= 1 << 30
    require_memory(Communicator(), 1 << 28, "a little", "do less")
    with pytest.raises(InputError, match=f"a lot needs about 1.5 GB .*{ulimit}.*, or do less"):
        require_memory(Communicator(), 3 << 29, "a lot", "do less")


def test_work_beyond_the_nodes_memory_is_refused():
    with pytest.raises(InputError, match=r"900 TB of memory on each rank, .* is free: do less"):
        require_memory(Communicator(), 900 << 40, "a lot", "do less")


def test_a_run_beyond_a_process_limit_is_refused_at_once(cli, ulimit, tmp_path):
    config = settings(256, gravity={"short_range": True})
    code, _, error = cli(*options(config))
    assert code == 2 and ulimit in error and not list(tmp_path.iterdir())
    assert cli("plan", *options(config))[0] == 2
    assert cli("plan", *options(followed(config, remedy_naming("box.particles", error))))[0] == 0


def remedies_in(error):
    return error.strip().split("It would fit with ")[1].split(", or ")


def remedy_naming(key, error):
    (remedy,) = (remedy for remedy in remedies_in(error) if key in remedy)
    return remedy


def followed(config, remedy):
    config = copy.deepcopy(config)
    for section, key, value in re.findall(r"(\w+)\.(\w+) = (\[.*?\]|\S+)", remedy):
        config.setdefault(section, {})[key] = json.loads(value)
    for section, key in re.findall(r"no (\w+)\.(\w+)", remedy):
        del config[section][key]
    return config


def machine(ranks, per_node, memory):
    return "--ranks", ranks, "--ranks-per-node", per_node, "--node-memory", memory


def layout_in(remedy):
    found = re.match(r"(\d+) ranks to a run and (\d+) to a node", remedy)
    return found and tuple(map(int, found.groups()))


def test_crowded_nodes_are_first_advised_fewer_ranks_on_each(cli):
    code, _, error = cli("plan", *options(settings(2048, "coca")), *machine(4096, 128, 96))
    assert code == 2 and remedies_in(error)[0].endswith("64 to a node (32 such nodes)")


@pytest.mark.parametrize(
    ("config", "nodes", "named", "unnamed"),
    [
        (settings(2048, "coca"), (4096, 128, 96), "2048 ranks", "nside"),
        (settings(1024), (2, 2, 16), "scola", "nside"),
        (settings(1024, "fastpm"), (2, 2, 16), "box.particles", "scola"),
        (settings(1024, gravity={"kernel": "spectral"}), (1, 1, 16), "box.particles", "scola"),
        (settings(1024, gravity={"short_range": True}), (3, 2, 16), "box.mesh", "nside"),
        (settings(64, output={"density_grid": 4096}), (1, 1, 16), "density_grid", "box.particles"),
        (settings(64, output={"power_mesh": 2048}), (1, 1, 16), "power_mesh", "box.particles"),
    ],
)
def test_every_remedy_for_memory_is_accepted_and_fits(cli, config, nodes, named, unnamed):
    code, _, error = cli("plan", *options(config), *machine(*nodes))
    assert code == 2 and named in error and unnamed not in error
    for remedy in remedies_in(error):
        words = machine(*(layout_in(remedy) or nodes[:2]), nodes[2])
        assert cli("plan", *options(followed(config, remedy)), *words)[0] == 0, remedy


def test_a_lattice_that_a_file_fixes_is_not_advised_to_shrink():
    setup = resolve(load_config(settings(1024, initial={"white_noise": "noise.npy"})))
    assert "box.particles" not in memory_refusal(setup, 1, 1, 16 << 30)


@pytest.mark.parametrize(
    ("sections", "named"),
    [
        ({"box": {"mesh": 1024}, "output": {"redshifts": [3, 2, 1, 0]}}, "output.redshifts"),
        ({"output": {"redshifts": [1, 0]}}, "output.subsample"),
        ({"output": {"density_grid": 600}}, "output.density_grid"),
        ({"checkpoint": {"every": 2}}, "no checkpoint.every"),
        ({"lightcone": {"z_max": 0.5}}, "lightcone.z_max"),
        ({"tiling": {"mode": "scola", "scratch": "work"}}, "tiling.scratch"),
    ],
)
def test_every_remedy_for_the_disk_is_accepted_and_fits(cli, monkeypatch, sections, named):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=800 << 20))
    monkeypatch.setattr("coca_mpi.cli.plan.node_memory", lambda: 1 << 40)
    config = settings(256, **sections)
    code, _, error = cli("plan", *options(config))
    *changes, move = remedies_in(error)
    assert code == 2 and named in error and changes and "output.directory" in move
    for remedy in changes:
        assert cli("plan", *options(followed(config, remedy)))[0] == 0, remedy


@pytest.mark.parametrize("method", ["cola", "fastpm"])
def test_scola_is_advised_for_idle_ranks_and_arrays_only_where_it_can_run(cli, method):
    words = options(settings(16, method))
    for command in (["plan", "--ranks", 20], ["job", "--scheduler", "pbs", "--array", 2]):
        advised = 'tiling.mode = "scola"' in cli(*command, *words)[2]
        accepted = cli(*command, *words, "--set", "tiling.mode=scola")[0] == 0
        assert advised == accepted == (method == "cola")


def test_a_job_asks_for_no_more_memory_than_a_node_has(cli):
    words = "job", "--scheduler", "slurm", *options(settings(2048, "coca"))
    script = cli(*words, *machine(2048, 64, 100))[1]
    assert 80 << 10 < int(re.search(r"--mem=(\d+)M", script)[1]) <= 100 << 10


def test_a_job_that_no_number_of_nodes_would_hold_is_refused(cli):
    words = "job", "--scheduler", "slurm", *options(settings(2048, "coca"))
    code, _, error = cli(*words, "--ranks-per-node", 256)
    ranks, per_node = layout_in(remedies_in(error)[0])
    assert code == 2 and cli(*words, *machine(ranks, per_node, 128))[0] == 0
    assert cli(*words, "--ranks-per-node", 256, "--node-memory", 512)[0] == 0
