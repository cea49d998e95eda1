"""Files as each released format version wrote them. They are never regenerated."""

import json
import shutil
from pathlib import Path

import pytest

import airmean


@pytest.fixture(params=["1", "2"])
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("unfinished", None),
        ("unfinished_shared", None),
        ("unfinished_zoom", None),
        ("unfinished_vector", None),
        ("unfinished_own", "Own"),
        ("unfinished_learner", "Fit"),
    ],
)
def test_a_run_that_version_2_left_unfinished_resumes_and_replays(name, rule, cli, tmp_path):
    stored = shutil.copytree(Path(__file__).parent / "released/2", tmp_path / "stored")
    flags = ["--rule", f"{stored / 'rules.py'}:{rule}"] if rule else []
    before = airmean.load_record(stored / name)
    cli("run", "--resume", stored / name, *flags)
    after = airmean.load_record(stored / name)
    assert (before.rounds_done, after.rounds_done) == (12, 30)
    assert after.values[:12].tolist() == before.values.tolist()
    replayed = json.loads(cli("replay", stored / name, *flags, "--json").stdout)
    assert replayed["max_difference"] <= 1e-9
