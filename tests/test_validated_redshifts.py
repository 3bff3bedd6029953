"""`validate` judges a config at its own redshifts."""

import json
from pathlib import Path

import pytest
from helpers import options, settings

from coca_mpi.analysis.accuracy import Errors
from coca_mpi.config.schema import load_config
from coca_mpi.parallel.communicator import Communicator
from coca_mpi.research.training.recipe import TEST_SEEDS
from coca_mpi.research.validation import n_body, paper_cases
from coca_mpi.research.validation.panel import Panel
from coca_mpi.research.validation.trials import Trial, Universe


@pytest.mark.parametrize(
    ("redshifts", "reported"),
    [
        ([0.5, 1.5], ["1.5", "0.5"]),
        ([0], ["3", "2", "1.5", "1", "0.7", "0.5", "0.35", "0.15", "0"]),
    ],
)
def test_pair_forces_are_judged_at_the_configs_redshifts(cli, monkeypatch, redshifts, reported):
    monkeypatch.setattr("coca_mpi.analysis.accuracy.N_BODY_STEPS", 10)
    cases = n_body.cases
    monkeypatch.setattr(n_body, "cases", lambda *given: cases(*given)[:1])
    tables = settings(8, "coca", gravity={"short_range": True}, output={"redshifts": redshifts})
    code, printed, _ = cli("validate", "--quick", "--seeds=1", *options(tables))
    found = json.loads(Path("validation/n_body.json").read_text())["cases"]["base"]["COCA, 8"]
    assert code == 0 and list(found) == reported and f"z = {reported[0]}" in printed

    config = load_config(tables, [f"initial.seed={TEST_SEEDS}", "time.forces=8"])
    times = [1 / (1 + float(reported[0]))]
    spectra = Universe(Communicator(), config, times).run(config, times).spectra()
    assert found[reported[0]]["power"] == pytest.approx(Errors.of(spectra).power)


@pytest.mark.parametrize(
    ("redshifts", "times"),
    [([1.5, 0.5, 0], {"z = 1.5": 0.4, "z = 0.5": 2 / 3}), ([0], {"z = 1": 0.5})],
)
def test_mesh_forces_have_a_case_for_each_redshift_before_today(redshifts, times):
    listed = paper_cases.cases(load_config({"output": {"redshifts": redshifts}}), 1, 0, 0)
    found = {case.name: a for case in listed for a in case.config.output_times if a < 1}
    assert found == pytest.approx(times)


def test_a_reference_may_have_twice_the_particles_per_side():
    """Both lattices have the seed's long waves, and the coarse one grows short waves too slowly."""

    def finer(config):
        return config.resized(2 * config.box.particles, cell=config.box.cell / 2)

    config = load_config(settings(16, box={"size": 128.0}, gravity={"short_range": True}))
    panel = Panel(Communicator(), config, [TEST_SEEDS, TEST_SEEDS + 1], reference_of=finer)
    (seeds,) = panel.judge(config, Trial.spectra)
    assert len(seeds) == 2
    for spectra in seeds:
        assert spectra.r_squared[0] > 0.99 and spectra.ratio[0] == pytest.approx(1, abs=0.05)
        assert spectra.ratio[-1] < spectra.ratio[0]
    (seeds,) = panel.judge(finer(config), Trial.spectra)
    assert Errors.of(seeds).excess < 1e-4
