"""Folders of results, whole files, and the version that every stored format carries."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from airmean.errors import InputError, name_list

RUNS = Path("runs")
VERSION_KEY = "format_version"

# What any command writes. A user's own gains.csv is as safe as an earlier result.
_RESULT_FILES = (
    "summary.json",
    "curves.csv",
    "finals.csv",
    "scores.csv",
    "results.mat",
    "results.csv",
    "results.npz",
    "gains.csv",
    "values.csv",
    "experiment.toml",
    "plan.json",
    "set.json",
    "repeat-[0-9][0-9]*",
    "report.html",
    "*.sqlite",
    "fig[23].p[nd][gf]",
    "trajectories.p[nd][gf]",
    "errors.p[nd][gf]",
    "comparison.p[nd][gf]",
)


def new_folder_name(command: str) -> Path:
    """Name a dated folder under ``runs/``. Its random end keeps simultaneous commands apart."""
    return RUNS / f"{datetime.now():%Y-%m-%d_%H%M%S}_{command}_{secrets.token_hex(3)}"


def check_folder(out: Path | str) -> None:
    """Refuse a folder that holds results already, or that cannot be written. Create nothing."""
    folder = Path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        cause = "is read-only" if nearest.is_dir() else "is not a folder"
        raise InputError(f"{nearest} {cause}; choose another folder with --out")
    if held := [
        path.name
        for pattern in _RESULT_FILES
        for path in nearest.glob(pattern)
        if nearest == folder
    ]:
        raise InputError(
            f"{folder} already holds results ({name_list(held, most=3)}), which are never "
            "overwritten; choose another folder with --out"
        )


def require_unicode(*paths: Path | None) -> None:
    """Refuse a path that a run could neither record nor hand to its nodes."""
    for path in filter(None, paths):
        try:
            str(path.absolute()).encode()
        except UnicodeEncodeError:
            raise InputError(
                f"{os.fsencode(path.absolute()).decode(errors='backslashreplace')} has a name "
                "that is not UTF-8, which a record cannot hold; rename it"
            ) from None


def claim_folder(out: Path | str | None, command: str) -> Path:
    """Check and make the folder for a command's results: ``out``, or a new dated one."""
    folder = new_folder_name(command) if out is None else Path(out)
    check_folder(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {folder}: {error.strerror}; choose another with --out"
        ) from None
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


def check_version(path: Path, found: object, newest: int) -> None:
    """Refuse a file whose format this release does not know."""
    number = str(found).removesuffix(".0")
    if not re.fullmatch("[1-9][0-9]{0,8}", number):
        raise InputError(f"{path}: {VERSION_KEY} is {found!r:.40}; it should be {newest}")
    if int(number) > newest:
        raise InputError(
            f"{path} has format version {found}, which is newer than this airmean reads "
            f"({newest}); upgrade airmean"
        )
