import itertools
import json

import numpy as np
import pytest
from helpers import alone, numpy_errors, options, read_particles, rms, settings
from pair_helpers import all_rows, at_rest

from coca_mpi.config.schema import load_config
from coca_mpi.cosmology.background import Background
from coca_mpi.errors import RunError
from coca_mpi.gravity.dirichlet import DirichletGravity, Wall, lattice_under, mesh_window
from coca_mpi.gravity.forces import Forces
from coca_mpi.io.disk_field import DiskField
from coca_mpi.modes.choice import mode_of
from coca_mpi.modes.scola import tiles
from coca_mpi.modes.scola.layout import ScolaTiles
from coca_mpi.output.stopping import Deadline
from coca_mpi.parallel.regions import Region

SMALL = {"mode": "scola", "tile": 16, "buffer": 8}


@pytest.mark.parametrize(("ratio", "offset"), [(1, 0.5), (2, 0.5), (1, 0.0)])
def test_the_walls_carry_an_outside_tide_into_the_box(ratio, offset):
    """With no density contrast, a harmonic potential on the walls must hold throughout."""
    block = Region((-3, 4, 10), (7, 16, 19))
    lattice = lattice_under(mesh_window(block, ratio, offset), ratio, offset)
    i, j, k = np.indices(lattice.shape) + np.reshape(lattice.lo, (3, 1, 1, 1))
    walls = [Wall((i * j - 2.0 * k).astype("f"), Background(1.0).growth)]
    gravity = DirichletGravity(block, ratio, offset, walls)
    x, forces = np.zeros((3, block.size), "f"), Forces.zeros(block.size)
    field = gravity.solve(at_rest(block, x), 0.5)
    x[:, 0] = -50
    field.read(all_rows(block), forces)
    g, inside = forces.g[:, : block.size], forces.on_mesh[: block.size] == 1
    i, j, _ = (np.indices(block.shape) + np.reshape(block.lo, (3, 1, 1, 1))).reshape(3, -1)
    assert not inside[0] and inside.mean() > 0.5
    np.testing.assert_allclose(
        g[:3, inside], -0.5 * np.array([j, i, 0 * i - 2])[:, inside], atol=2e-4
    )


@pytest.mark.parametrize("method", ["cola", "coca"])
def test_tiles_approach_the_global_run_as_buffers_grow(method):
    """Even the wider box, of 112 Mpc/h, sees only part of the universe."""
    base = settings(64, method, time={"steps": 10} if method == "cola" else {})
    whole = alone(base)

    def errors(buffer):
        tiled = alone({**base, "tiling": {"mode": "scola", "tile": 64, "buffer": buffer}})
        return [np.abs(error).max() for error in numpy_errors(tiled, whole, 128, 64)]

    (_, narrow), (bias, wide) = errors(4), errors(24)
    assert wide < min(0.01, narrow / 5) and bias < 0.03, (narrow, wide, bias)


@pytest.mark.parametrize("pairs", [False, True])
def test_second_order_walls_come_closer_to_the_global_run(pairs):
    base = settings(32, box={"size": 128}, time={"steps": 5}, gravity={"short_range": pairs})
    whole = alone(base)

    def decorrelation(boundary):
        tiled = alone({**base, "tiling": {"mode": "scola", "buffer": 24, "boundary": boundary}})
        return numpy_errors(tiled, whole, 128, 32, k_max=0.5)[1].max()

    assert decorrelation("second-order") < decorrelation("linear") / 4


def test_tiles_get_the_universe_of_n_genics_seed():
    initial = {"generator": "n-genic", "f_nl": 500, "fixed_amplitude": True}
    sections = {"time": {"forces": 0}, "initial": initial}
    tiled, whole = (alone(settings(16, **sections, **mode)) for mode in ({"tiling": SMALL}, {}))
    np.testing.assert_allclose(
        tiled.displacements[tiled.ids.argsort()], whole.displacements, atol=1e-4
    )
    other = alone(settings(16, time={"forces": 0}))
    assert np.std(other.displacements - whole.displacements) > whole.displacements.std()


@pytest.mark.parametrize("how", ["stopped", "killed"])
def test_preparing_the_fields_goes_on_from_where_it_was(cli, tmp_path, monkeypatch, how):
    tiling = SMALL | {"boundary": "second-order"}
    words = options(settings(16, "coca", tiling=tiling, initial={"f_nl": 500}))
    written, write = [], DiskField.write

    def watched(field, *arguments):
        written.append(field.path.name)
        if how == "killed" and len(written) % 37 == 0 and "whole" not in str(field.path):
            raise RunError("killed")
        write(field, *arguments)

    monkeypatch.setattr(DiskField, "write", watched)
    assert cli("prepare", *words, "--set", "output.directory=whole")[0] == 0
    needed, asked = len(written), itertools.count(1)
    written.clear()
    if how == "killed":
        monkeypatch.setattr("coca_mpi.io.ledger._SECONDS_BETWEEN_RECORDS", 0)
    else:
        monkeypatch.setattr(Deadline, "reason", lambda _: None if next(asked) % 12 else "early")
    attempts = next(n for n in range(1, 30) if cli("prepare", *words, "--resume")[0] == 0)
    assert attempts > 4 and (len(written) == needed or how == "killed")
    whole, resumed = (
        {path.name: path.read_bytes() for path in (tmp_path / name / "scola_tiles").iterdir()}
        for name in ("whole", "output")
    )
    assert whole.pop("fields.npz") and resumed.pop("fields.npz") and whole == resumed


def test_half_made_fields_are_never_finished_for_another_universe(cli, tmp_path, monkeypatch):
    words = options(settings(16, tiling=SMALL, time={"steps": 1}))
    with monkeypatch.context() as patch:
        patch.setattr(Deadline, "reason", lambda _: "early")
        assert cli("prepare", *words)[0] == 75
    (tmp_path / "output/.unfinished.json").unlink()
    for folder in ("output", "whole"):
        other = "--set", "initial.seed=2", "--set", f"output.directory={folder}"
        assert cli("prepare", *words, *other, "--resume")[0] == 0
    resumed, whole = (tmp_path / name / "scola_tiles/psi.field" for name in ("output", "whole"))
    assert resumed.read_bytes() == whole.read_bytes()


@pytest.mark.parametrize("source", ["seed", "field", "white_noise"])
def test_fields_made_on_disk_are_the_global_modes(source, tmp_path):
    np.save(tmp_path / "given.npy", np.random.default_rng(0).normal(size=(22, 22, 22)))
    initial = {source: 7 if source == "seed" else tmp_path / "given.npy"}
    base = settings(
        22, "coca", initial=initial, time={"forces": 0}, emulator={"precision": "float32"}
    )
    tiled, whole = alone({**base, "tiling": {**SMALL, "memory_gb": 1e-4}}), alone(base)
    assert sorted(tiled.ids) == list(whole.ids)
    assert rms(tiled.displacements - whole.displacements[tiled.ids - 1]) < 2e-5


def test_the_network_sees_each_particle_once(monkeypatch):
    from coca_mpi.emulator.inference import Predictor

    alone(settings(8, "coca"))
    sizes, predict = [], Predictor.predict
    monkeypatch.setattr(
        Predictor, "predict", lambda s, i, t: sizes.append(t.block.size) or predict(s, i, t)
    )
    alone(settings(24, "coca", tiling=SMALL))
    assert sum(sizes) == 24**3


def test_a_job_array_equals_one_run(cli, tmp_path, monkeypatch):
    config = settings(16, "coca", tiling=SMALL, lightcone={"z_max": 0.01, "shells": 0})
    words, work = options(config), tmp_path / "output/scola_tiles"
    assert "prepare" in cli("tiles", *words)[2]
    assert cli("prepare", *words)[0] == 0
    assert cli("tiles", *words, "--select", "7,2-3")[0] == 0
    (work / "tile_000003.npz").write_bytes((work / "tile_000003.npz").read_bytes()[:-99])
    code, _, error = cli("stitch", *words)
    assert code == 2 and "--select 0-1,3-6" in error
    assert "initial.seed was 1" in cli("tiles", *words, "--set", "initial.seed=2")[2]

    computed, run_tile = [], tiles.run_tile
    monkeypatch.setattr(tiles, "run_tile", lambda *a: computed.append(a[-1]) or run_tile(*a))
    assert cli("tiles", *words, "--part", "1/2")[0] == cli("tiles", *words, "--part", "0/2")[0] == 0
    assert computed == [1, 3, 5, 0, 4, 6] and cli("stitch", *words)[0] == 0

    assert cli(*words, "--set", "output.directory=once")[0] == 0
    assert not (tmp_path / "once/scola_tiles").exists()
    for stem in ("snapshot_000", "lightcone"):
        for name, values in read_particles("once", stem).items():
            np.testing.assert_array_equal(read_particles("output", stem)[name], values)
    assert json.loads((tmp_path / "output/run.json").read_text())["tiles"]["count"] == 8


def test_a_job_array_keeps_the_model_that_an_earlier_release_picked(cli, tmp_path, monkeypatch):
    words = options(settings(16, "coca", tiling=SMALL, time={"forces": 2}))
    with monkeypatch.context() as earlier:
        earlier.setattr("coca_mpi.emulator.catalogue._automatic", lambda config: "frame")
        assert cli("prepare", *words)[0] == 0
    assert cli("prepare", "--resume", *words)[0] == 0
    assert cli("tiles", *words)[0] == cli("stitch", *words)[0] == 0
    assert json.loads((tmp_path / "output/run.json").read_text())["model"] == "frame"


def test_tiles_that_do_not_divide_the_box_still_cover_it():
    layout = ScolaTiles(config := load_config(settings(22, tiling={**SMALL, "tile": 15})))
    assert layout.count == 27 and sum(layout.tile(n).size for n in range(27)) == 22**3
    assert len(mode_of(config).warnings()) == 2
