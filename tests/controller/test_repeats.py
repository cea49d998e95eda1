"""Sets of repeats: several schemes, again and again, on nodes that start once."""

import shutil
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from matplotlib.image import imread
from scipy import stats

import airmean
from airmean.files.record.sets import load_set
from airmean.views.figures.style import DPI
from tests.controller.lab import VALUES, assert_whole, experiment_in, rounds_done
from tests.controller.test_own_rules import MINE, rule_file
from tests.sdr.rig import eventually

SCHEMES = ("ac", "dpgd", "dpgd-pcss")
MEAN = np.mean(list(VALUES.values()))


def final_ce(folder):
    return np.sqrt(np.mean((airmean.load_record(folder).values[-1] - MEAN) ** 2))


def test_nodes_start_once_and_a_repeats_schemes_share_a_sounding_in_rotating_order(lab):
    order, processes = {}, set()

    def note(status):
        order[status.in_set.runs_done] = status.in_set.scheme
        processes.update(p.pid for p in psutil.Process().children())

    keys = {"scheme": SCHEMES, "repeats": 2, "rounds": 5, "record_iq": True}
    airmean.run(lab.experiment(loopback=True, **keys), out=lab.out, on_status=note)
    assert list(order.values()) == ["ac", "dpgd", "dpgd-pcss", "dpgd", "dpgd-pcss", "ac"]
    assert len(processes) == 3
    assert imread(lab.out / "comparison.png").shape[1] == 3.5 * DPI
    runs = load_set(lab.out).runs
    soundings = [str(run.record().sounding.gain) for run in runs]
    assert soundings == [soundings[0]] * 3 + [soundings[3]] * 3 and soundings[0] != soundings[3]
    assert len({run.record().experiment.seed for run in runs}) == 2
    assert len(list((lab.out / "iq").iterdir())) == 6
    for run in runs:
        assert_whole(run.folder, 5)
        assert list(airmean.load_results(run.folder).schemes) == [run.scheme]


def test_the_papers_runs_on_radios_resume_and_are_judged_beside_their_dry_run(lab):
    keys = {"radio": lab.bench.uris, "rounds": 12, "repeats": 2}
    airmean.save_experiment(lab.experiment(**keys), lab.folder / "paper.toml")
    first = lab.start("paper", "paper.toml", "--bins", 64, "--out", lab.out)
    eventually(lambda: rounds_done(lab.out / "repeat-01" / "dpgd") >= 2)
    first.terminate()
    assert "resume with `airmean paper`" in first.ends(130).said
    found = lab.start("paper", "--resume", lab.out, "--json").ends().json
    assert (found["tones"], found["bins"], found["weights"]) == ("shared", 64, "sounded")
    assert len(found["claims"]) == 6 and all(
        "of 2 repeats" in c["evidence"] for c in found["claims"]
    )
    assert list(airmean.load_results(lab.out / "dry-run").schemes) == list(found["schemes"])
    assert all((lab.out / f"{name}.pdf").exists() for name in ("fig2", "fig2_dry_run", "fig3"))


def test_a_set_on_several_hosts_that_is_killed_resumes_and_pools_its_records(lab):
    nodes = lab.nodes()
    controller = lab.controller(listen=lab.address, scheme=SCHEMES[1:], repeats=3, rounds=30)
    cut_short = lab.out / "repeat-02" / "dpgd"
    eventually(lambda: rounds_done(cut_short) >= 2)
    with pytest.raises(airmean.InputError, match="still going"):
        airmean.resume(lab.out)
    controller.kill(), controller.wait()
    kept = {run: run.record().values for run in load_set(lab.out).runs if run.record()}
    summary = lab.start("run", "--resume", lab.out, "--json").ends().json
    for run, values in kept.items():
        assert not len(values) or np.array_equal(run.record().values[: len(values)], values)
    for scheme, figures in summary["schemes"].items():
        folders = [lab.out / f"repeat-0{number}" / scheme for number in (1, 2, 3)]
        assert figures["runs"] == list(map(str, folders))
        errors = list(map(final_ce, folders))
        assert figures["final_ces"] == pytest.approx(errors)
        assert figures["final_ce"] == pytest.approx(np.mean(errors))
        assert figures["final_ce_sem"] == pytest.approx(stats.sem(errors))
        for folder in folders:
            assert_whole(folder, 30)
    assert lab.start("replay", lab.out, "--json").ends().json["rounds_done"] == 6 * 30
    assert all(node.ends().json["stopped"] is None for node in nodes.values())


def test_an_interrupted_set_keeps_its_sounding_and_its_random_values_when_moved(lab):
    def interrupt(status):
        if status.in_set.runs_done == 1 and status.note == "planning":
            raise KeyboardInterrupt

    experiment = lab.experiment(loopback=True, values=None, scheme=SCHEMES[:2], repeats=2, rounds=4)
    with pytest.raises(KeyboardInterrupt):
        airmean.run(experiment, out=lab.out, on_status=interrupt)
    (lab.folder / "links.csv").unlink()
    moved = shutil.move(lab.out, lab.folder / "moved")
    assert [each.failure for each in airmean.resume(moved).repeats] == [None] * 4
    first, second, third, _ = (run.record() for run in load_set(moved).runs)
    assert first.sounding.gain == second.sounding.gain and first.start == third.start
    alone = airmean.load_experiment(moved / "repeat-02/ac/experiment.toml", loopback=None)
    assert airmean.simulate(alone).values.tolist() == list(first.start.values.values())


def test_a_rule_that_fails_under_one_scheme_is_counted_and_the_set_goes_on(lab):
    needs_a_pull = MINE.replace("        pull =", "        assert node.eta > 0\n        pull =")
    keys = {"scheme": ("ac", "dpgd"), "repeats": 2, "rounds": 4}
    with pytest.raises(airmean.RunStoppedError, match="failed under ac in repeat 1") as stop:
        lab.run(radio=lab.bench.uris, rule=rule_file(lab.folder, needs_a_pull), **keys)
    failed = {(each.scheme, each.number): bool(each.failure) for each in stop.value.results.repeats}
    assert failed == {("dpgd", 1): False, ("dpgd", 2): False, ("ac", 1): True, ("ac", 2): True}
    assert not lab.bench.transmitting()


def test_a_record_that_cannot_fit_is_refused_before_anything_is_sent(lab, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=20e6))
    with pytest.raises(airmean.InputError, match=r"take about \d+(\.\d)? MB.* has 20 MB free"):
        lab.run(radio=lab.bench.uris, rounds=1000, repeats=50)
    assert not lab.out.exists() and not lab.bench.air.clock.slot


def test_a_large_record_is_announced_with_its_true_size(lab, monkeypatch):
    monkeypatch.setattr("airmean.controller.session.LARGE_RECORD_BYTES", 1e6)
    values = {name: np.linspace(0, value, 1000) for name, value in VALUES.items()}
    lab.run(loopback=True, values=values, vector=True, rounds=15, scheme="dpgd")
    sizes = [each.text for each in airmean.load_record(lab.out).events if each.kind == "size"]
    stated_mb = float(sizes[0].split("about ")[1].split(" MB")[0])
    assert (lab.out / "record.sqlite").stat().st_size / 1e6 == pytest.approx(stated_mb, rel=0.2)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"keep_rounds": 10}, "add --forever"),
        ({"forever": True, "keep_rounds": 10, "record_iq": True}, "cannot bound"),
        ({"forever": True, "scheme": SCHEMES}, "one --scheme"),
        ({"forever": True, "rule": "zoom"}, "use --rule track"),
        ({"loopback": None, "listen": "tcp://127.0.0.1:0", "driver": "a.py:B"}, "its own"),
    ],
)
def test_keys_that_a_run_cannot_obey_are_refused(tmp_path, keys, complaint):
    with pytest.raises(airmean.InputError, match=complaint):
        airmean.run(experiment_in(tmp_path, **{"loopback": True} | keys), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
