"""Files as each released format version wrote them. They are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest

import airmean


@pytest.fixture(params=["1"])
def stored(request, tmp_path):
    return shutil.copytree(Path(__file__).parent / "released" / request.param, tmp_path / "stored")


def test_a_run_opens_and_replays(stored):
    summary = json.loads((stored / "run/summary.json").read_text())
    assert airmean.load_record(stored / "run").values[-1].tolist() == summary["final_values"]
    assert airmean.load_results(stored / "run").best.curves.final_ce == summary["final_ce"]
    assert airmean.replay(stored / "run").max_difference <= 1e-9


def test_experiment_files_and_plans_load(stored):
    assert airmean.load_experiment(stored / "run/experiment.toml").loopback
    dry_run = airmean.load_experiment(stored / "run/dry_run.toml", plan=stored / "plan.json")
    results = airmean.simulate(dry_run)
    assert results.best.curves.final_ce < 0.05 * results.initial_ce
