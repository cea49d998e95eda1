"""Repeats pooled as one result, and results in the forms that other tools read."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import io, stats

import airmean
from airmean.core.metrics import Curves
from airmean.experiment.results import Repeat
from airmean.files.pooling import Member, member, pool
from airmean.files.results import save_results
from airmean.sim.claims import judge_repeats
from airmean.views.text import results_text

SCHEMES, SEEDS = ("dpgd", "ac"), range(4)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """A folder for each scheme and seed, as a user's loop would leave them."""
    root = tmp_path_factory.mktemp("seeds")
    keys = {"nodes": 4, "layout_seed": 1, "rounds": 60, "realizations": 1}
    for scheme in SCHEMES:
        for seed in SEEDS:
            results = airmean.simulate(airmean.load_experiment(scheme=scheme, seed=seed, **keys))
            save_results(results, root / f"{scheme}{seed}")
    return {scheme: [root / f"{scheme}{seed}" for seed in SEEDS] for scheme in SCHEMES}


def finals(folders):
    return np.array([airmean.load_results(each).best.curves.final_ce for each in folders])


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_report_pools_one_experiment_as_scipy_would_and_draws_one_column(cli, tmp_path, folders):
    shuffled = *folders["dpgd"], *folders["ac"][::-1]
    flags = "--one-column", "--label", "dpgd=D-PGD", "--unit", "°C", "--out", "all"
    (found,) = cli("report", *shuffled, *flags, "--json").json["pooled"]
    errors = {scheme: finals(each) for scheme, each in folders.items()}
    for scheme, each in errors.items():
        low, high = stats.ttest_1samp(each, 0).confidence_interval()
        assert found["schemes"][scheme]["final_ce"] == pytest.approx(each.mean())
        assert found["schemes"][scheme]["final_ce_interval"] == pytest.approx([max(low, 0), high])
    (difference,) = found["differences"]
    paired = stats.ttest_rel(errors[difference["scheme"]], errors[difference["other"]])
    assert (difference["low"], difference["high"]) == pytest.approx(paired.confidence_interval())

    out = tmp_path / "all"
    assert (out / "report.html").read_text().count('class="verdict"') == 1
    assert b"/MediaBox [ 0 0 252 " in (out / "errors.pdf").read_bytes()  # 3.5 inches, in points.
    last = rows_of(out / "curves.csv")[60]
    assert [float(last["ce_low"]), float(last["ce_high"])] == found["schemes"]["dpgd"][
        "final_ce_interval"
    ]
    listed = [float(row["final_ce"]) for row in rows_of(out / "finals.csv")]
    assert listed[:4] == errors["dpgd"].tolist()


def test_a_label_for_nothing_is_refused(folders):
    with pytest.raises(airmean.InputError, match="--label tuned: the figures have only dpgd"):
        airmean.report(folders["dpgd"][0], labels={"tuned": "Ours"})


def test_a_repeat_that_failed_or_warned_is_counted_and_shown(folders):
    loaded = [replace(airmean.load_results(each), warnings=()) for each in folders["dpgd"][:3]]
    loaded[1] = replace(loaded[1], warnings=("noise spoiled the result: it did",))
    members = [member("dpgd", at, Path(str(at)), each) for at, each in enumerate(loaded, 1)]
    members.append(Member(Repeat("dpgd", 4, "4", None, "node b hung"), None))
    results = pool(loaded[0].experiment, members)
    assert results.best.curves.final_ces.tolist() == finals(folders["dpgd"][:3]).tolist()
    warned, failed = results.warnings
    assert warned.startswith("1 of 4 repeats of dpgd warned") and "noise spoiled" in warned
    assert "leave out repeat 4; node b hung" in failed
    assert "3 of 4, 1 warned" in results_text(results)


def test_matlab_and_csv_hold_each_realization_and_the_scores(tmp_path):
    def score(weights, node):
        return {"first, weight": weights[0]}

    rule = airmean.Learner(lambda weights, node: weights - 0.5, np.zeros(2), score=score)
    results = airmean.simulate(
        airmean.load_experiment(nodes=3, rounds=20, realizations=5, rule=rule)
    )
    save_results(results, tmp_path)
    curves = results.best.curves
    stored = io.loadmat(tmp_path / "results.mat", simplify_cells=True)
    assert list(stored["nodes"]) == ["0", "1", "2"] and stored["schemes"]["name"] == "tuned"
    assert stored["schemes"]["rmse"].tolist() == curves.rmse.tolist()
    assert stored["schemes"]["final_ces"].mean() == pytest.approx(curves.final_ce)
    assert len(rows_of(tmp_path / "finals.csv")) == 5
    last = rows_of(tmp_path / "scores.csv")[-1]
    assert (last["round"], last["node"], last["score"]) == ("20", "2", "first, weight")
    assert float(last["value"]) == curves.scores["first, weight"][-1, 2]


@pytest.mark.parametrize(
    ("biases", "holds"), [([3.0, 3.1, 3.2], True), ([1.0, 1.1, 0.9], False), ([1, 4, 2.5], None)]
)
def test_a_claim_is_undecided_where_the_repeats_cannot_tell(biases, holds):
    def ending_at(ce):
        course, exact = np.array([10.0, ce]), np.zeros(2)
        return Curves(np.arange(2), course, exact, course / 20, exact, np.zeros((2, 1)), exact)

    others = {"ac": ending_at(2.0), "dpgd": ending_at(0.5), "dpgd-pcss": ending_at(0.4)}
    repeats = [others | {"ac-pcss": ending_at(bias)} for bias in biases]
    claim = judge_repeats(repeats[0], repeats)[2]
    assert "larger for ac-pcss" in claim.statement and claim.holds is holds


def test_the_papers_figures_come_from_a_bench_beside_their_dry_run(cli, tmp_path):
    flags = "--nodes", 3, "--rounds", 3, "--repeats", 2, "--realizations", 2, "--out", "paper"
    found = cli("paper", "--loopback", *flags, "--json").json
    conditions = [found[key] for key in ("source", "tones", "bins", "weights", "room")]
    assert conditions == ["loopback", "shared", 2000, "sounded", "still"]
    assert len(found["claims"]) == 6 and "undecided" in {
        each["verdict"] for each in found["claims"]
    }
    moved = (tmp_path / "paper").rename(tmp_path / "moved")
    assert json.loads((moved / "summary.json").read_text()) == found
    assert {"fig2.pdf", "fig2_dry_run.pdf", "fig3.pdf"} < {path.name for path in moved.iterdir()}
    for repeat in airmean.load_results(moved).repeats:
        assert airmean.load_results(repeat.folder).best.curves.final_ce == repeat.final_ce


def test_the_paper_takes_vectors(cli, tmp_path):
    (tmp_path / "both.csv").write_text("node,a,b\n0,1,50\n1,2,70\n2,4,20\n")
    flags = "--values", "both.csv", "--vector", "--nodes", 3, "--rounds", 20, "--realizations", 2
    assert len(cli("paper", *flags, "--json").json["claims"]) == 7
