"""Figures drawn by a second process, from a script that has not loaded matplotlib."""

import pytest

import airmean

SCRIPT = """
import sys, threading, psutil, airmean
from examples.plain import Plain
import airmean.api.report
airmean.api.report.usable_cores = lambda: 2

def progress(done, total):
    if sys.argv[2] == "killed":
        for child in psutil.Process().children():
            child.kill()

rule = Plain()
Plain.__getstate__ = lambda _: threading.Lock()  # Which cannot be pickled.
experiment = airmean.load_experiment(nodes=3, scheme="dpgd", rounds=20, rule=rule)
airmean.simulate(experiment, out=sys.argv[1], progress=progress)
print("matplotlib" in sys.modules, psutil.Process().children())
"""


@pytest.mark.parametrize("child", ["lives", "killed"])
def test_the_files_are_the_same_whoever_draws_them(python, tmp_path, child):
    printed = python("-c", SCRIPT, str(tmp_path), child)
    assert printed.split() == [str(child == "killed"), "[]"]
    drawn = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert {"report.html", "errors.pdf", "trajectories.png"} < drawn.keys()
    airmean.report(tmp_path)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == drawn
