"""Commands whose output nobody reads."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

COMMAND = [sys.executable, "-m", "airmean"]


@contextmanager
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as pipe:
        yield pipe


@pytest.mark.slow
def test_a_run_outlives_its_reader(tmp_path):
    command = [*COMMAND, "run", "--loopback", "--nodes", "2", "--rounds", "9", "--out", "out"]
    with closed_pipe() as pipe:
        subprocess.run(command, cwd=tmp_path, stdout=pipe, stderr=pipe, check=True)
    assert json.loads((tmp_path / "out/summary.json").read_text())["rounds_done"] == 9


@pytest.mark.parametrize("redirection", ["", ">&- 2>&-", "2>/dev/full"])
def test_the_exit_status_is_the_commands_own(tmp_path, redirection):
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *COMMAND, "keys", "keys"]
    with closed_pipe() as pipe:
        first, again = (
            subprocess.call(command, cwd=tmp_path, stdout=pipe, stderr=pipe) for _ in "12"
        )
    assert (first, again) == (0, 2)


def test_a_result_lost_to_a_full_disk_is_a_failure(tmp_path):
    command = ["sh", "-c", 'exec "$@" >/dev/full', "sh", *COMMAND, "keys", "keys", "--json"]
    done = subprocess.run(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "error: [Errno 28] No space left on device\n")
