"""The last release, checked out beside this code so that a benchmark can time both in one run."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

RELEASE = "cc1f379"
CURRENT = Path(__file__).resolve().parent.parent


class Usage(NamedTuple):
    """What a command printed and used. Its CPU time counts the children that it waited for."""

    stdout: str
    cpu_s: float
    peak_mb: float


@contextmanager
def released_tree() -> Iterator[Path | None]:
    """Give a temporary folder that holds the release, or None if this copy has no git history."""
    command = ["git", "-C", str(CURRENT), "archive", RELEASE]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"git cannot find commit {RELEASE}, so it is left out", file=sys.stderr)
        yield None
        return
    with tempfile.TemporaryDirectory(prefix="airmean-released-") as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        yield Path(folder)


def run_python(tree: Path, *arguments: str, **variables: str) -> Usage:
    """Run Python in a scratch folder, with the airmean of a tree. A failure ends the benchmark.

    Args:
        tree: ``CURRENT``, or the folder from ``released_tree``.
        arguments: Python's, such as ``"-m", "airmean", "paper"``. Paths must be absolute.
        variables: Added to the environment.
    """
    command = [sys.executable, *arguments]
    environment = os.environ | {"PYTHONPATH": str(tree)} | variables
    # Both trees keep their bytecode, as an installed package does.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with (
        tempfile.TemporaryDirectory() as scratch,
        tempfile.TemporaryFile("w+") as out,
        tempfile.TemporaryFile("w+") as log,
    ):
        process = subprocess.Popen(command, cwd=scratch, env=environment, stdout=out, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        log.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(command)} failed in {tree}:\n{log.read()}")
        peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
        return Usage(out.read(), usage.ru_utime + usage.ru_stime, peak_mb)
