"""Whatever went wrong in a run is said where its user reads: the verdict, JSON and report."""

import itertools
import shutil

import numpy as np
import pytest

import airmean
from airmean.files.summary import summary
from airmean.views.text import results_text
from airmean.views.words import share
from tests.controller.lab import VALUES


def interrupt():
    raise KeyboardInterrupt


def everywhere(folder):
    results = airmean.load_results(folder)
    verdict = results_text(results).splitlines()[-1]
    return verdict, " ".join(summary(results)["warnings"]), airmean.report(folder).read_text()


def test_a_late_loss_is_judged_by_the_stage_that_ran(lab):
    (lab.folder / "far.csv").write_text("a,20\nb,22\nc,90\n")
    nodes = lab.ready_nodes()
    keys = {"values": lab.folder / "far.csv", "on_loss": "continue", "wait_s": 3}
    results = lab.run({16: nodes["c"].kill}, listen=lab.address, rounds=20, **keys)
    found = summary(results)
    assert (found["initial_ce"], found["target_mean"], found["true_mean"]) == (1, 21, 44)
    scheme = found["schemes"]["tuned"]
    assert (scheme["rounds"], scheme["alpha"][2]) == (4, None)
    assert scheme["predicted_ce"] == airmean.load_record(lab.out).stages[1].prediction.ce
    assert results_text(results).splitlines()[-1].startswith("After 4 rounds of tuned, the 2 rem")
    assert all("lost node c" in text for text in everywhere(lab.out))
    assert airmean.load_experiment(lab.out / "experiment.toml").rounds == 20
    assert nodes["a"].ends().json["missing"] == 1


def test_a_node_that_never_joins_is_named_with_the_mean_that_was_meant(lab):
    lab.ready_nodes("ab")
    results = lab.run(listen=lab.address, on_loss="continue", wait_s=3, rounds=10)
    assert summary(results)["lost"] == ["c"]
    for text in everywhere(lab.out):
        assert "ode c never took part" in text and "21.5" in text
    assert (
        airmean.read_values(airmean.load_experiment(lab.out / "experiment.toml").values) == VALUES
    )


def test_a_changed_value_is_named_and_a_stopped_node_offers_no_mean(lab):
    nodes = {name: lab.node(name, "--value", value) for name, value in VALUES.items()}

    def restart():
        nodes["b"].kill()
        nodes["b"] = lab.node("b", "--value", 3.25)

    with pytest.raises(KeyboardInterrupt):
        lab.run({3: restart, 6: interrupt}, listen=lab.address, range=(0, 40))
    verdict, warnings, page = everywhere(lab.out)
    assert "stopped early" in verdict and "some were changed since" in verdict
    assert all("node b came back with --value 3.25" in text for text in (warnings, page))
    assert nodes["b"].ends().json["value"] is None and "another value" in nodes["b"].said


def test_inputs_edited_before_the_sounding_are_named_and_the_folder_keeps_what_ran(lab):
    experiment = lab.experiment(loopback=True, rounds=5)
    original = experiment.gains.read_text()
    with pytest.raises(KeyboardInterrupt):
        airmean.run(experiment, out=lab.out, on_status=lambda _: interrupt())
    experiment.gains.write_text(original.replace("-5", "-7"))
    results = airmean.resume(lab.out)
    assert "links.csv has changed since the run began" in " ".join(results.warnings)
    assert (lab.out / "inputs" / "gains.csv").read_text() == original


def test_a_run_whose_folder_is_deleted_saves_its_rounds_beside_it(lab):
    def replace_folder():
        shutil.rmtree(lab.out)
        lab.out.mkdir()

    with pytest.raises(airmean.RunStoppedError, match="was deleted, moved or replaced") as stop:
        lab.run({4: replace_folder}, loopback=True, rounds=8)
    (rescued,) = lab.folder.glob("run_rescued_*")
    assert stop.value.results.run.rounds_done == 4 and not list(lab.out.iterdir())
    assert airmean.resume(rescued).run.rounds_done == 8


def test_people_spoil_sounded_weights_and_the_run_names_the_remedy(lab):
    keys = {"loopback": True, "room": "people", "rounds": 60}
    sounded = lab.run(weights="sounded", **keys)
    live = airmean.run(lab.experiment(**keys), out=lab.folder / "live")
    assert "use --weights live" in " ".join(sounded.warnings) and not live.warnings
    assert live.best.curves.final_ce < 0.2 * sounded.best.curves.final_ce
    moved = abs(sounded.best.curves.final_values.mean() - sounded.true_mean)
    assert moved < 1.1 * sounded.run.links.bias * sounded.initial_ce
    assert sounded.run.links.explained_shift == pytest.approx(moved, rel=0.25)
    trace = airmean.read_trace(lab.folder / "live" / "trace.csv.gz")
    link = trace.listener * 3 + trace.sender
    scatter_db = np.sqrt(np.mean([trace.gain_db[link == at].var() for at in set(link)]))
    assert scatter_db == pytest.approx(live.run.links.movement_db, rel=0.15)
    assert summary(live)["air_time_s"] == pytest.approx(60 * 0.11)


def dying_trace(folder, dies_s=5.0, rounds=26):
    """Write links on which the transmitter of c dies, by default a few rounds into the run."""
    rows = [
        f"{time_s},{tx},{rx},{-150 if tx == 'c' and time_s >= dies_s else -56}\n"
        for time_s in (0, dies_s - 0.001, dies_s, 100)
        for tx, rx in itertools.permutations("abc", 2)
    ]
    (folder / "dying.csv").write_text("time_s,tx,rx,gain_db\n" + "".join(rows))
    (folder / "values.csv").write_text("a,12\nb,20\nc,31\n")
    inputs = "--trace", "dying.csv", "--values", "values.csv"
    return "--loopback", *inputs, "--rounds", rounds, "--noise-dbm", -110


def test_a_dead_transmitter_is_named_with_its_round_and_stays_in_the_trace(cli, tmp_path):
    found = cli("run", *dying_trace(tmp_path), "--scheme", "dpgd", "--out", "run", "--json").json
    record = airmean.load_record(tmp_path / "run")
    unheard = record.rounds[np.nanmax(record.gain[:, :, 2], axis=1) < 1e-9]
    assert unheard[0] > 1 and f"heard node c from round {unheard[0]} on" in found["warnings"][-1]
    assert "selftest" not in found["warnings"][-1]
    folder = tmp_path / "run"
    again = airmean.load_experiment(folder / "dry_run.toml", trace=folder / "trace.csv.gz")
    assert airmean.simulate(again).best.curves.final_ce == pytest.approx(found["final_ce"], rel=0.3)


@pytest.mark.parametrize("flags", [("--rule", "tdma"), ("--bins", 500)])
def test_it_is_named_under_another_rule_and_where_no_link_is_measured(cli, tmp_path, flags):
    before_it_sends = dying_trace(tmp_path, dies_s=3.8, rounds=40)
    found = cli("run", *before_it_sends, *flags, "--json").json
    assert found["cause"] == "dead link" and "no node heard node c" in found["warnings"][-1]


def test_a_bias_that_the_measured_links_do_not_explain_is_not_bounded_by_them(cli, tmp_path):
    (tmp_path / "echo.toml").write_text('room = "people"\n[air]\ndelay_spread_ns = 300\n')
    said = cli(
        "run", "echo.toml", "--loopback", "--nodes", 3, "--rounds", 12, "--out", "run"
    ).stdout
    results = airmean.load_results(tmp_path / "run")
    moved = abs(results.best.curves.final_values.mean() - results.true_mean) / results.initial_ce
    assert f"mean moved by {share(moved, 1)} of the starting error; the measured links" in said
    assert "at most" not in said
