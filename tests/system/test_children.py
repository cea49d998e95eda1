"""Real child processes. None is ever sent a signal that Windows lacks."""

import subprocess
import sys
import sysconfig
import venv
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from airmean.system.children import Child, end_children
from tests.controller.lab import all_gone
from tests.sdr.rig import eventually
from tests.system import child_programs

ROOT = Path(__file__).parents[2]


def says(note, text):
    with suppress(OSError):
        return note.read_text() == text


def run_to_its_end(main, instructions=b""):
    child = Child(main, instructions, label=[])
    eventually(lambda: child.status is not None)
    end_children([child], grace_s=0)
    return child.status


def test_a_child_has_the_parents_path_and_stderr_and_no_stdin(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    assert run_to_its_end(child_programs.describe, bytes(5_000_000)) == 0
    assert capsys.readouterr().err == f"5000000 True\nγ {tmp_path}\n"


def test_messages_arrive_whole_and_in_order(capsys):
    child = Child(child_programs.count_messages, b"", label=[])
    for message in bytes(5_000_000), b"", b"\n":
        child.send(message)
    assert child.wait() == 0
    child.send(b"too late, and no error")
    end_children([child], grace_s=0)
    assert capsys.readouterr().err == "[5000000, 0, 1]\n"


def test_a_hung_thread_does_not_keep_a_child_alive(capsys):
    assert run_to_its_end(child_programs.fail) == 1
    assert "ValueError: on purpose" in capsys.readouterr().err


def test_a_child_is_asked_first_and_killed_only_if_it_stays(tmp_path, monkeypatch):
    monkeypatch.delattr(subprocess.Popen, "terminate")  # On Windows it is a kill.
    notes = tmp_path / "willing", tmp_path / "stubborn"
    willing = Child(child_programs.tidy_up, bytes(notes[0]), label=[])
    stubborn = Child(child_programs.never_leave, bytes(notes[1]), label=[])
    eventually(lambda: all(says(note, "ready") for note in notes))
    end_children([willing], grace_s=60)
    end_children([stubborn], grace_s=0)
    assert (willing.status, notes[0].read_text(), stubborn.status) == (0, "tidy", -9)


def test_children_follow_a_parent_that_is_killed(tmp_path):
    script = (
        "import time\n"
        f"import sys; sys.path.insert(0, {str(ROOT)!r})\n"
        "from airmean.system.children import Child\n"
        "from tests.system.child_programs import never_leave, tidy_up\n"
        "children = Child(tidy_up, b'a', label=[]), Child(never_leave, b'b', label=[])\n"
        "time.sleep(100)"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as parent:
        try:
            eventually(lambda: says(tmp_path / "a", "ready") and says(tmp_path / "b", "ready"))
            children = psutil.Process(parent.pid).children()
        finally:
            parent.kill()
    eventually(lambda: all_gone(children))
    assert len(children) == 2 and says(tmp_path / "a", "tidy")


def test_on_windows_a_child_gets_a_console_of_its_own(monkeypatch):
    asked, start = {}, subprocess.Popen

    def popen(command, *, creationflags, **options):
        asked["flags"] = creationflags
        return start(command, **options)

    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        windows.setattr(subprocess, "CREATE_NO_WINDOW", 0x08000000, raising=False)
        windows.setattr(subprocess, "Popen", popen)
        child = Child(child_programs.describe, b"", label=[])
    end_children([child], grace_s=0)
    assert asked == {"flags": 0x08000000}


@pytest.mark.slow
def test_a_clone_that_is_only_on_the_path_runs_and_sweeps(tmp_path):
    venv.create(tmp_path / "bare", symlinks=True)
    (packages := tmp_path / "packages").mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "airmean" not in entry.name:
            (packages / entry.name).symlink_to(entry)
    script = (
        f"import sys; sys.path += {[str(ROOT), str(packages)]!r}\n"
        "from airmean import load_experiment, run, sweep\n"
        "small = dict(nodes=2, rounds=5, scheme='dpgd')\n"
        "run(load_experiment(loopback=True, **small), out='run')\n"
        "sweep(load_experiment(vary={'seed': [0]}, **small), out='sweep')\n"
    )
    subprocess.run([tmp_path / "bare/bin/python", "-c", script], cwd=tmp_path, env={}, check=True)
    assert (tmp_path / "run/report.html").exists() and (tmp_path / "sweep/results.csv").exists()
