"""The folder that results go to, and writing into it without leaving half a file."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from airmean.errors import InputError, name_list

RUNS = Path("runs")

# What any command writes. A user's own gains.csv is as safe as an earlier result.
_RESULT_FILES = (
    "summary.json",
    "curves.csv",
    "results.csv",
    "results.npz",
    "gains.csv",
    "values.csv",
    "experiment.toml",
    "plan.json",
    "report.html",
    "*.sqlite",
    "fig[23].p[nd][gf]",
    "trajectories.p[nd][gf]",
    "errors.p[nd][gf]",
)


def claim_folder(out: Path | str | None, command: str) -> Path:
    """Make the folder for a command's results: ``out``, or a new dated one under ``runs/``.

    Raises:
        InputError: If the folder holds results already, or cannot be written.
    """
    try:
        folder = _new_dated_folder(command) if out is None else Path(out).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot make the folder {out or RUNS}: {cause}; choose another with --out"
        ) from None
    if held := [path.name for pattern in _RESULT_FILES for path in folder.glob(pattern)]:
        raise InputError(
            f"{folder} already holds results ({name_list(held, most=3)}), which are never "
            "overwritten; choose another folder with --out"
        )
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write in {folder}; choose another folder with --out")
    return folder


def _new_dated_folder(command: str) -> Path:
    RUNS.mkdir(exist_ok=True)
    name = f"{datetime.now():%Y-%m-%d_%H%M%S}_{command}"
    attempts = itertools.count(2)
    folder = RUNS / name
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = RUNS / f"{name}_{next(attempts)}"
        else:
            return folder


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path that takes the place of ``path`` once it is written whole."""
    scratch = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        if error.filename in (None, str(scratch)) and error.strerror:
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")
