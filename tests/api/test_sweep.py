"""Sweeps on real dask clusters, all on 127.0.0.1."""

import csv
import json
import logging
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from distributed import Client
from scipy import stats

import airmean
from airmean import InputError, RunError, load_experiment
from airmean.api.simulate import simulate
from airmean.files.experiment_file import change
from airmean.scenario.sweep_job import make_job
from tests.controller.lab import all_gone
from tests.sdr.rig import eventually

GAINS = "tx,rx,gain_db\na,b,-60\nb,a,-61\nb,c,{}\nc,b,-66\n"
SMALL = {"scheme": "dpgd", "rounds": 200, "realizations": 20}


def read_table(folder):
    with (folder / "results.csv").open(newline="") as file:
        return list(csv.DictReader(file))


class Cluster:
    """`dask scheduler` and `dask worker` processes, in a folder of their own."""

    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self._start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")

        def address():
            with suppress(OSError, ValueError):
                return json.loads((folder / "scheduler.json").read_text())["address"]

        self.address = eventually(address)

    def add_worker(self, threads=1):
        return self._start("worker", self.address, "--no-nanny", "--nthreads", str(threads))

    def _start(self, *arguments):
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        command = [sys.executable, "-m", "dask", *arguments, *local]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self.folder)}
        self.processes.append(
            subprocess.Popen(command, cwd=self.folder, env=environment, stderr=subprocess.DEVNULL)
        )
        return self.processes[-1]

    def stop(self):
        for process in self.processes:
            process.kill()
            process.wait()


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


def test_a_killed_worker_changes_no_bit(cluster, cli):
    flags = "--vary", "seed=0..7", "--vary", "channel=paper,bench", "--scheme", "dpgd-pcss"
    flags += "--nodes", 4, "--rounds", 2000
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


def test_losing_the_scheduler_is_an_error_not_a_hang(tmp_path, caplog):
    idle = Cluster(tmp_path)

    def stop_once_waiting(record):
        idle.stop()
        return True

    logger = logging.getLogger("airmean.sim.cluster.jobs")
    logger.addFilter(stop_once_waiting)
    try:
        with pytest.raises(RunError, match="the dask scheduler failed"):
            airmean.sweep(load_experiment(**SMALL, vary={"seed": [0]}, scheduler=idle.address))
    finally:
        logger.removeFilter(stop_once_waiting)
        idle.stop()
    assert "has no workers" in caplog.text


def test_no_scheduler_at_the_address(monkeypatch):
    monkeypatch.setattr("airmean.sim.cluster.jobs.CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(RunError, match="no dask scheduler answers"):
            airmean.sweep(load_experiment(vary={"seed": [0]}, scheduler=address))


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
