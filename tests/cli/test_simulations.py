"""paper, simulate and design, run as a user runs them."""

import csv
import json

import numpy as np
import pytest

import airmean

LINKS = "tx,rx,gain_db\na,b,-60\nb,a,-61\nb,c,-65\nc,b,-64\na,c,-72\nc,a,-72\n"
VALUES = "node,value\na,20\nb,22\nc,27\n"
FILES = ("--gains", "links.csv", "--values", "values.csv")


@pytest.fixture(autouse=True)
def inputs(tmp_path):
    (tmp_path / "links.csv").write_text(LINKS)
    (tmp_path / "values.csv").write_text(VALUES)


def test_paper_judges_its_claims_and_repeats_from_its_folder(cli, tmp_path):
    found = cli("paper", "--json", "--out", "first").json
    with (tmp_path / "first" / "curves.csv").open() as file:
        ce = {(row["scheme"], int(row["round"])): float(row["ce"]) for row in csv.DictReader(file)}
    for name in "ac", "ac-pcss":
        assert ce[name, 10_000] == pytest.approx(ce[name, 2000], rel=0.05)
        assert ce[name, 10_000] > 5 * max(ce["dpgd", 10_000], ce["dpgd-pcss", 10_000])
    for name in "dpgd", "dpgd-pcss":
        assert ce[name, 10_000] < 0.9 * ce[name, 5000]
    assert ce["dpgd-pcss", 10_000] < ce["dpgd", 10_000]
    # The last claim is that AC's bias grows with N. Past about nine nodes it does not.
    assert [claim["holds"] for claim in found["claims"]] == [True] * 6 + [False]
    for figure in "fig2.png", "fig2.pdf", "fig3.png", "fig3.pdf":
        assert (tmp_path / "first" / figure).stat().st_size > 5000
    assert cli("paper", "first/experiment.toml", "--json").json == found


def test_paper_refuses_to_judge_another_rule():
    with pytest.raises(airmean.InputError, match="leave out rule"):
        airmean.paper(airmean.load_experiment(rule="tdma"))


def test_paper_says_when_a_claim_fails(cli):
    done = cli("paper", "--channel", "selective", "--rounds", 500, "--realizations", 16)
    assert "FAILS  All four schemes agree" in done.stdout
    assert "warning: dpgd-pcss is predicted" in done.stderr


def test_simulate_works_in_the_users_units_and_keeps_its_results(cli, tmp_path):
    arguments = ("simulate", *FILES, "--scheme", "tuned,dpgd", "--rounds", 2000, "--out", "dry")
    found = cli(*arguments, "--json").json
    assert found["nodes"] == ["a", "b", "c"]
    assert (found["true_mean"], found["initial_ce"]) == pytest.approx((23, np.std([20, 22, 27])))
    assert found["schemes"]["tuned"]["final_ce"] < 0.02 * found["initial_ce"]
    assert "never overwritten" in cli(*arguments, status=2).stderr
    assert json.loads((tmp_path / "dry" / "summary.json").read_text()) == found


def test_simulate_on_measured_links_and_temperatures(cli, measured):
    found = cli(
        *("simulate", "--gains", measured / "links/basement10.csv", "--noise-dbm", -110),
        *("--values", measured / "readings/ten.csv", "--rounds", 2000, "--json"),
    ).json
    assert found["schemes"]["tuned"]["final_ce"] < 0.1 * found["initial_ce"]


def test_a_designed_plan_ignores_the_values_and_runs_from_its_file(cli, tmp_path):
    common = ("--range", 15, 30, "--rounds", 500, "--json")
    designed = cli("design", *FILES, *common, "--out", "plan").json
    blind = cli("design", "--gains", "links.csv", *common).json
    assert all(designed[key] == blind[key] for key in ("alpha", "gamma", "zeta", "eta"))
    assert len(designed["zeta"]) == len(designed["eta"]) == 500
    outcome = cli("simulate", *FILES, *common, "--plan", "plan/plan.json").json["schemes"]["tuned"]
    assert outcome["alpha"] == designed["alpha"]
    assert outcome["final_ce"] == pytest.approx(designed["predicted_ce"], rel=0.25)
    for flags, cause in (("--alpha-max", 1), "over the cap"), (("--rounds", 9), "500 rounds"):
        assert cause in cli("simulate", *FILES, "--plan", "plan", *flags, status=2).stderr


def test_design_finds_the_rounds_for_a_target_and_bounds_the_gap(cli):
    common = ("design", *FILES, "--scheme", "dpgd-pcss", "--gamma-max", 1e4, "--noise-dbm", -120)
    found = cli(*common, "--target-ce", 0.2, "--json").json
    assert 0.18 < found["predicted_ce"] <= 0.2
    assert found["spectral_gap"] <= found["gap_bound"]
    assert cli(*common, "--rounds", found["rounds"] // 2, "--json").json["predicted_ce"] > 0.2


def test_a_name_that_the_terminal_cannot_show_is_escaped(cli, tmp_path, monkeypatch):
    (tmp_path / "places.csv").write_text("node,x,y\nJosé,0,0\nb,40,0\n", encoding="utf-8")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    assert r"Jos\xe9" in cli("design", "--positions", "places.csv", "--rounds", 50).stdout


@pytest.mark.parametrize(
    ("files", "flags", "cause"),
    [
        ({}, ("--gains", "absent.csv"), "absent.csv"),
        ({"values.csv": VALUES.replace("22", "warm")}, (), "warm"),
        ({}, ("--range", 0, 25), "node c has 27"),
        ({"values.csv": VALUES.replace("c,", "d,")}, (), "no value for node c"),
        (
            {
                "links.csv": "tx,rx,gain_db\na,b,-60\nb,a,-60\nc,d,-60\nd,c,-60\n",
                "values.csv": VALUES + "d,1\n",
            },
            (),
            "{a, b}, {c, d}",
        ),
        ({}, ("--scheme", "best"), "one of ac"),
        ({}, ("--rounds", 10**9), "10,000,000"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(cli, tmp_path, files, flags, cause):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    done = cli("simulate", *FILES, *flags, "--json", status=2)
    assert cause in done.stderr
    assert done.stdout == ""
    assert not (tmp_path / "runs").exists()


def test_files_that_differ_in_six_nodes_name_them_and_the_flag(cli, measured):
    arguments = (
        *("design", "--positions", measured / "readings/intel_mote_locs.txt", "--scheme", "dpgd"),
        *("--values", measured / "readings/intel_temperature.csv", "--rounds", 100, "--json"),
    )
    message = cli(*arguments, status=2).stderr
    assert "--common-nodes to run on the other 48" in message
    kept = cli(*arguments, "--common-nodes").json["nodes"]
    assert ", ".join(str(n) for n in range(1, 55) if str(n) not in kept) in message
