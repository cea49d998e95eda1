import io
import os
import pty
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import pytest
from rich.console import Console

from airmean.experiment.results import NodeStatus, RoundStatus, SetProgress
from airmean.views import live
from airmean.views.live import Dashboard, live_view

NODES = (
    NodeStatus("[red]door\x1b[2J", 21.47, snr_db=41.2, last_contact_s=0.1),
    *(NodeStatus(f"n{at}", 21.5, snr_db=30.0) for at in range(40)),
    NodeStatus("rack", 22.0, snr_db=7.0, clipped=3, last_contact_s=4.0),
)


def status(done):
    return RoundStatus(done, 300, NODES, 10 / (done + 1), 21.5, rounds_per_second=2.0)


def drawn(*statuses, width=100, height=60):
    dashboard, console = Dashboard(), Console(file=io.StringIO(), width=width, height=height)
    for each in statuses:
        dashboard.update(each)
    console.print(dashboard)
    return console.file.getvalue()


def screen(width, height):
    return drawn(*map(status, range(101)), width=width, height=height)


def test_it_shows_the_pace_the_curve_and_each_node_with_its_name_as_text():
    shown = screen(100, 60)
    assert "round 100 of 300, 2.0 rounds/s, 1 min 40 s left" in shown
    assert "█" in shown and "\x1b" not in shown
    assert r"[red]door\x1b[2J 21.470 41 dB no 0.1 s" in " ".join(shown.split())


@pytest.mark.parametrize(("width", "height"), [(80, 24), (60, 12)])
def test_a_small_terminal_keeps_the_node_in_trouble(width, height):
    lines = screen(width, height).splitlines()
    assert len(lines) <= height and max(map(len, lines)) <= width
    assert ["rack", "22.000", "7", "dB", "3", "4.0", "s"] in [line.split() for line in lines]


def test_without_a_terminal_it_prints_a_few_plain_lines(capsys):
    with live_view() as show:
        for done in range(300):
            show(status(done))
    assert capsys.readouterr().err == "round 0 of 300: CE 10.0, 2.0 rounds/s\n"


def test_on_a_real_terminal_it_draws_and_leaves_stdout_to_the_result(tmp_path):
    ours, theirs = pty.openpty()
    arguments = "run", "--loopback", "--nodes=2", "--rounds=150", "--scheme=dpgd", "--json"
    with subprocess.Popen(
        [sys.executable, "-m", "airmean", *arguments],
        cwd=tmp_path,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "80", "LINES": "24"},
        stdout=subprocess.PIPE,
        stderr=theirs,
    ) as run:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # Linux ends a terminal with EIO.
            while chunk := os.read(ours, 65536):
                shown += chunk
        os.close(ours)
        assert run.stdout.read().startswith(b'{"format_version"')
    assert b"last contact" in shown and b"rounds/s" in shown
    assert b"\x1b[?25h" in shown  # The cursor is given back.


def test_the_time_left_leaves_out_the_planning(monkeypatch, capsys):
    now_s = [0.0]
    monkeypatch.setattr(live.time, "monotonic", lambda: now_s[0])
    with live.progress_bar("simulating") as progress:
        for now_s[0], done in (8.0, 3), (9.0, 53), (13.0, 253):
            progress(done, 1003)
    assert capsys.readouterr().err == "simulating: 25 %, 15 s left\n"


def test_it_shows_the_progress_of_a_whole_set():
    within = replace(status(100), in_set=SetProgress("dpgd", 2, 3, runs_done=3, runs=6))
    assert "run 4 of 6 (dpgd, repeat 2), round 100 of 300, 2.0 rounds/s, 6 min 40 s" in drawn(
        within
    )


def test_a_run_with_no_end_shows_the_readings_and_the_mean_of_the_moment():
    nodes = NodeStatus("a", 21.4, reading=20.0), NodeStatus("b", 21.6, reading=23.0, quiet=True)
    shown = drawn(*(RoundStatus(t, 0, nodes, 0.1, 21.5, 2.0, spread=1.5) for t in range(900)))
    assert "round 899, 2.0 rounds/s\n" in shown and "left" not in shown
    assert "from the mean of the moment, 21.50" in shown and "quiet at 23.00" in shown
