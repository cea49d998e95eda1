"""Sweeps on real dask clusters, all on 127.0.0.1."""

import csv
import json
import logging
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import dask.config
import psutil
import pytest
from distributed import Client, Security
from scipy import stats

import airmean
from airmean import InputError, RunError, load_experiment
from airmean.api.simulate import simulate
from airmean.files.experiment_file import change
from airmean.scenario.sweep_job import make_job
from airmean.sim.local_cluster import local_cluster
from tests.api.cluster import Cluster
from tests.controller.lab import all_gone
from tests.sdr.rig import eventually

GAINS = "tx,rx,gain_db\na,b,-60\nb,a,-61\nb,c,{}\nc,b,-66\n"
SMALL = {"scheme": "dpgd", "rounds": 200, "realizations": 20}


def read_table(folder):
    with (folder / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    started = Cluster(tmp_path_factory.mktemp("cluster"))
    started.add_worker(threads=2)
    yield started
    started.stop()


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    """Relative paths then mean nothing to the workers, as if they had no shared disk."""
    monkeypatch.chdir(tmp_path)
    for name, gain_db in ("near.csv", -65), ("far.csv", -75):
        Path(name).write_text(GAINS.format(gain_db))


def stop_after(points):
    def progress(done, total):
        if done >= points:
            raise KeyboardInterrupt

    return progress


def test_each_point_is_what_simulate_gives(cluster):
    experiment = load_experiment(
        **SMALL | {"scheme": ["tuned", "ac-pcss"]},
        vary={"gains": ["near.csv", "far.csv"]},
        scheduler=cluster.address,
    )
    found = airmean.sweep(experiment)
    assert [(row.settings["gains"], row.scheme) for row in found.rows] == [
        (name, scheme) for name in ("near.csv", "far.csv") for scheme in ("tuned", "ac-pcss")
    ]
    alone = simulate(change(experiment, gains="far.csv"))
    for row in found.rows[2:]:
        curves = alone.schemes[row.scheme].curves
        assert (row.final_ce, row.final_rmse) == (curves.final_ce, curves.final_rmse)
        assert row.initial_ce == alone.initial_ce
        expected = stats.t.interval(0.95, 19, curves.final_ce, curves.ce_sem[-1])
        assert (row.final_ce_low, row.final_ce_high) == pytest.approx(expected)
    assert sorted(path.name for path in Path().iterdir()) == ["far.csv", "near.csv"]


@pytest.mark.slow
def test_a_killed_worker_changes_no_bit(cluster, cli):
    flags = "--vary", "seed=0..7", "--vary", "channel=paper,bench", "--scheme", "dpgd-pcss"
    flags += "--nodes", 4, "--rounds", 200, "--realizations", 16
    here = cli("sweep", *flags, "--out", "here", "--json")
    assert len(here.json["results"]) == 16
    assert Path("here/sweep.png").read_bytes().startswith(b"\x89PNG")

    doomed = cluster.add_worker()
    with Client(cluster.address, set_as_default=False) as client:
        client.wait_for_workers(2)
        (address,) = (worker for worker, threads in client.nthreads().items() if threads == 1)
        doomed.send_signal(signal.SIGSTOP)  # So that it is sure to die with points in hand.

        def kill(done, total):
            if doomed.poll() is None:
                assert client.processing()[address]
                doomed.kill()
                doomed.wait()

        experiment = load_experiment("here/experiment.toml", scheduler=cluster.address)
        airmean.sweep(experiment, out="there", progress=kill)
    assert Path("there/results.csv").read_bytes() == Path("here/results.csv").read_bytes()


def test_a_stopped_sweep_goes_on_from_its_folder_alone(cluster):
    vary = {"gains": ["near.csv", "far.csv"], "scheme": ["ac", "dpgd"]}
    experiment = load_experiment(**SMALL, vary=vary, scheduler=cluster.address)
    whole = airmean.sweep(experiment)
    with pytest.raises(KeyboardInterrupt):
        airmean.sweep(experiment, out="first", progress=stop_after(1))
    assert len(read_table(Path("first"))) == 1

    with pytest.raises(InputError, match="other settings"):
        airmean.sweep(change(experiment, rounds=201), out="first")
    seen = []
    with pytest.raises(KeyboardInterrupt):
        airmean.sweep(experiment, out="first", progress=stop_after(3))
    Path("near.csv").write_text(GAINS.format(-64))
    with pytest.raises(InputError, match="input files"):
        airmean.sweep(experiment, out="first")

    folder = Path("first").rename("moved")
    min(folder.glob("points/*")).write_text("{")
    found = airmean.resume_sweep(
        folder, scheduler=cluster.address, progress=lambda done, _: seen.append(done)
    )
    assert seen == [3, 4]
    assert found == whole == airmean.resume_sweep(folder)
    table = read_table(folder)
    assert list(table[0])[:4] == ["gains", "scheme", "final_ce", "final_rmse"]
    assert [float(row["final_ce"]) for row in table] == [row.final_ce for row in whole.rows]
    with pytest.raises(InputError, match="finished sweep"):
        airmean.sweep(experiment, out=folder)


def test_a_point_that_fails_stops_no_other(cluster, monkeypatch):
    def from_another_release(point, settings, **options):
        job = make_job(point, settings, **options)
        return replace(job, release="0.0") if point.seed == 1 else job

    monkeypatch.setattr("airmean.api.sweep.make_job", from_another_release)
    experiment = load_experiment(**SMALL, vary={"seed": ["0..2"]}, scheduler=cluster.address)
    with pytest.raises(RunError, match=r"1 of 3 points failed, the first at seed=1: .*install 0.0"):
        airmean.sweep(experiment, out="out")
    assert [row["seed"] for row in read_table(Path("out"))] == ["0", "2"]


@pytest.mark.slow
def test_losing_the_scheduler_is_an_error_not_a_hang(tmp_path, caplog, monkeypatch):
    idle = Cluster(tmp_path)

    def stop_once_waiting(record):
        idle.stop()
        monkeypatch.setattr("airmean.sim.cluster.CONNECT_TIMEOUT_S", 0.2)
        return True

    logger = logging.getLogger("airmean.sim.cluster")
    logger.addFilter(stop_once_waiting)
    try:
        with pytest.raises(RunError, match="the dask scheduler failed"):
            airmean.sweep(load_experiment(**SMALL, vary={"seed": [0]}, scheduler=idle.address))
    finally:
        logger.removeFilter(stop_once_waiting)
        idle.stop()
    assert "has no workers" in caplog.text


def test_no_scheduler_at_the_address(monkeypatch):
    monkeypatch.setattr("airmean.sim.cluster.CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(RunError, match="no dask scheduler answers"):
            airmean.sweep(load_experiment(vary={"seed": [0]}, scheduler=address))


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_script_needs_no_main_guard_and_leaves_no_process_when_stopped(stop):
    Path("study.py").write_text(
        "import airmean\n"
        "print('started', flush=True)\n"
        "vary = {'realizations': [10, 100_000]}\n"
        "experiment = airmean.load_experiment(vary=vary, scheme='ac', rounds=50_000)\n"
        "airmean.sweep(experiment, out='out')\n"
    )
    script = subprocess.Popen(
        [sys.executable, "study.py"], stdout=subprocess.PIPE, text=True, start_new_session=True
    )
    try:
        eventually(lambda: Path("out/results.csv").exists() or script.poll() is not None)
        family = [parent := psutil.Process(script.pid), *parent.children(recursive=True)]
        bound = {each.laddr.ip for process in family for each in process.net_connections()}
        assert bound == {"127.0.0.1"}
        os.killpg(script.pid, stop)
        assert script.communicate()[0] == "started\n"
        eventually(lambda: all_gone(family))
    finally:
        script.kill()
    assert [row["realizations"] for row in read_table(Path("out"))] == ["10"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"vary": {"gains": ["near.csv", "lost.csv"]}}, "at gains=lost.csv: lost.csv"),
        ({"vary": {"noise_offset_db.z": [1]}}, "names z, which the network lacks"),
        ({"vary": {"bench.jitter": [0, 0.1]}}, "add --channel bench"),
        ({"vary": {"room": ["still", "people"]}, "channel": "paper"}, "add --channel bench"),
        ({"vary": {"rule": ["mean", "lost.py:Mine"]}}, "lost.py: no such file"),
        ({"vary": {"seed": [0]}, "scheduler": "127.0.0.1"}, "tcp://HOST:8786"),
    ],
)
def test_every_point_is_checked_before_any_runs(keys, message):
    with pytest.raises(InputError, match=message):
        airmean.sweep(load_experiment(**keys), out="out")
    assert not Path("out").exists()


def test_without_dask_the_remedy_is_one_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"^[^\n]*pip install[^\n]*$"):
        airmean.sweep(load_experiment(vary={"seed": [0]}))


def test_resume_takes_no_other_flags(cli):
    assert "--resume takes" in cli("sweep", "--resume", "out", "--rounds", 5, status=2).stderr


# Rules, vectors and links that move

RULE = """
import airmean
from pathlib import Path

if Path("near.csv").exists():
    Path("ran").touch()


class Mine(airmean.Rule):
    def __init__(self, pace=1.0):
        self.pace = pace

    def start(self, node):
        return {"x": node.value}

    def send(self, state, node):
        return airmean.encode(state["x"])

    def update(self, state, heard, node):
        x = state["x"]
        step = self.pace * node.zeta * airmean.combine(heard, x)
        return {"x": (x + step - node.eta * (x - node.value)).clip(-1, 1)}

    def score(self, state, node):
        return {"pace": self.pace}
"""
TINY = {"scheme": "dpgd", "rounds": 30, "realizations": 3, "nodes": 3}


def test_a_rules_file_reaches_workers_that_cannot_read_it(cluster):
    Path("mine.py").write_text(RULE)
    vary = {"rule": ["mean", "mine.py:Mine"], "seed": [0, 1]}
    experiment = load_experiment(**TINY, vary=vary, scheduler=cluster.address)
    found = airmean.sweep(experiment, out="out", progress=lambda *_: Path("mine.py").unlink(True))
    errors = [row.final_ce for row in found.rows]
    assert errors[2:] == pytest.approx(errors[:2], rel=1e-4)
    assert [row["score_pace"] for row in read_table(Path("out"))] == ["", "", "1", "1"]
    stored = json.loads(Path("out/summary.json").read_text())["rules"]["mine.py:Mine"]
    assert (stored["name"], len(stored["digest"])) == ("Mine", 64)


def test_a_notebooks_instances_are_told_apart_by_their_settings(cluster):
    exec(RULE, notebook := {"__name__": "__main__"})
    rules = [notebook["Mine"](pace) for pace in (1.0, 0.5)]
    experiment = load_experiment(**TINY, vary={"rule": rules}, scheduler=cluster.address)
    rows = airmean.sweep(experiment).rows
    assert [row.settings["rule"] for row in rows] == ["Mine(pace=1.0)", "Mine(pace=0.5)"]
    assert rows[1].final_ce == simulate(load_experiment(**TINY, rule=rules[1])).best.curves.final_ce
    assert rows[1].final_ce != rows[0].final_ce


@pytest.mark.parametrize(
    "keys",
    [
        {"rule": "mine.py:Mine", "vary": {"seed": [0, 1]}},
        {"vary": {"rule": ["mean", "mine.py:Mine"]}},
    ],
)
def test_a_stored_sweep_runs_no_code_until_it_is_named_again(cluster, keys):
    Path("mine.py").write_text(RULE)
    with pytest.raises(KeyboardInterrupt):
        experiment = load_experiment(**TINY, **keys, scheduler=cluster.address)
        airmean.sweep(experiment, out="out", progress=stop_after(1))
    Path("ran").unlink()
    Path("mine.py").write_text(RULE + "# Edited.")
    with pytest.raises(InputError, match=r"never runs code.*--rule mine.py:Mine"):
        airmean.resume_sweep("out")
    with pytest.raises(InputError, match="never runs code"):
        airmean.sweep(load_experiment("out/experiment.toml"))
    assert not Path("ran").exists()

    with pytest.raises(InputError, match=r"ran .*Mine \(digest [^)]+\), and not Mine"):
        airmean.resume_sweep("out", rule="mine.py:Mine")
    with pytest.raises(InputError, match="other settings, rules"):
        airmean.sweep(experiment, out="out")
    Path("moved.py").write_text(RULE)
    found = airmean.resume_sweep("out", rule="moved.py:Mine", scheduler=cluster.address)
    assert len(found.rows) == 2
    assert airmean.resume_sweep("out") == found


def test_a_rule_that_raises_is_named_with_its_line(cluster):
    Path("mine.py").write_text(RULE.replace("self.pace *", "1 / (node.round - 7) * 0 *"))
    experiment = load_experiment(
        **TINY, rule="mine.py:Mine", vary={"seed": [0]}, scheduler=cluster.address
    )
    with pytest.raises(airmean.RuleError, match=r"at seed=0: .*mine.py, line 21.*round 7"):
        airmean.sweep(experiment)


@pytest.mark.parametrize(
    ("keys", "key", "settings"),
    [
        ({"gains": "near.csv", "values": "vectors.csv", "vector": True}, "seed", [0, 1]),
        ({"gains": "near.csv"}, "room", ["still", "people"]),
        ({"trace": "trace.csv"}, "trace_start_s", [0, 2]),
    ],
)
def test_vectors_rooms_and_traces_give_what_simulate_gives(cluster, keys, key, settings):
    Path("vectors.csv").write_text("node,hot,wet\na,20,41\nb,25,55\nc,21,70\n")
    samples = [f"{t},{link},{-60 - t % 3 * 2}\n" for t in range(9) for link in ("a,b", "b,a")]
    Path("trace.csv").write_text("time_s,tx,rx,gain_db\n" + "".join(samples))
    experiment = load_experiment(**TINY | keys | {"nodes": None}, vary={key: settings})
    first, last = airmean.sweep(change(experiment, scheduler=cluster.address)).rows
    alone = simulate(change(experiment, **{key: settings[-1]}))
    assert first.final_ce != last.final_ce == alone.best.curves.final_ce
    assert last.initial_ce == pytest.approx(alone.initial_ce)


# What an earlier release left, and a bad day

RELEASED = Path(__file__).parents[1] / "files/released"


def test_an_unfinished_sweep_of_the_first_release_finishes(cluster):
    folder = shutil.copytree(RELEASED / "1/sweep", Path("old"))
    before = read_table(folder)
    found = airmean.resume_sweep(folder, scheduler=cluster.address)
    assert len(before) == 2 and read_table(folder)[:2] == before
    assert [row.settings["noise_dbm"] for row in found.rows] == [-110, -90, -70]
    assert "started by another airmean" in found.warnings[0]


def test_a_client_that_the_scheduler_forgot_goes_on(cluster):
    def hang_up_on_clients(dask_scheduler, spared):
        for name, stream in list(dask_scheduler.client_comms.items()):
            if name != spared:
                stream.abort()

    def sleep(done, total):
        if done == 1:
            with Client(cluster.address, set_as_default=False) as other:
                other.run_on_scheduler(hang_up_on_clients, spared=other.id)

    experiment = load_experiment(**TINY, vary={"seed": ["0..9"]}, scheduler=cluster.address)
    assert airmean.sweep(experiment, progress=sleep) == airmean.sweep(experiment)


def own_workers():
    return [each for each in psutil.Process().children() if "airmean-worker" in each.cmdline()]


@pytest.mark.slow
def test_its_own_cluster_outlasts_a_sleep_and_the_death_of_every_worker(monkeypatch):
    monkeypatch.setattr("airmean.api.sweep.usable_cores", lambda: 1)
    seen = []

    def trouble(done, total):
        (worker,) = own_workers()
        seen.append(worker.pid)
        if done == 1:
            worker.suspend()
            time.sleep(7)  # dask's shortest deadline is 5 s.
            worker.resume()
        elif done == 4:
            worker.kill()
            eventually(lambda: all_gone([worker]))

    with dask.config.set({"distributed.scheduler.worker-ttl": "0.5s"}):
        found = airmean.sweep(load_experiment(**TINY, vary={"seed": ["0..9"]}), progress=trouble)
    assert len(found.rows) == 10 and len(set(seen[:4])) == 1 and seen[-1] != seen[0]


def test_its_own_cluster_admits_nobody_without_its_keys():
    with local_cluster(0) as own:
        assert own.address.startswith("tls://127.0.0.1:")
        with Client(own.address, security=own.security, set_as_default=False) as owner:
            assert owner.nthreads() == {}
        plain = own.address.replace("tls", "tcp")
        for address, keys in (plain, None), (own.address, Security.temporary()):
            with pytest.raises(OSError):
                Client(address, security=keys, timeout=0.5, set_as_default=False)


class Scaled(airmean.Rule):
    """The paper's rule with no pull, and a factor on its step."""

    finds_mean = True

    def __init__(self, factor):
        self.factor = factor

    def start(self, node):
        return {"x": node.value}

    def send(self, state, node):
        return airmean.encode(state["x"])

    def update(self, state, heard, node):
        return {"x": state["x"] + self.factor * node.zeta * airmean.combine(heard, state["x"])}


@pytest.mark.slow
def test_a_rules_argument_and_the_papers_steps_can_vary(tmp_path):
    keys = {"nodes": 3, "rounds": 20, "scheme": "ac", "realizations": 4, "rule": Scaled}
    vary = {"rule.factor": [0.1, 0.2], "zeta_scale": [0.5, 1]}
    results = airmean.sweep(airmean.load_experiment(**keys, vary=vary), out=tmp_path / "grid")
    least, one, other, most = (row.final_ce for row in results.rows)
    assert most < one == pytest.approx(other) and one < least
    alone = airmean.simulate(airmean.load_experiment(**keys, set={"factor": 0.2}))
    assert alone.best.curves.final_ce == most
    for name in "summary.json", "points/000003.json":
        (tmp_path / "grid" / name).unlink()
    assert airmean.resume_sweep(tmp_path / "grid", rule=Scaled) == results
