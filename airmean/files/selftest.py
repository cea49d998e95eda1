"""The one file that a self-test writes, for a bug report."""

import json
import os
from datetime import datetime
from pathlib import Path

import msgspec

from airmean.errors import InputError
from airmean.files.folder import write_text
from airmean.files.versions import VERSION_KEY
from airmean.model.selftest import SelfTest

FORMAT_VERSION = 1


def choose_path(out: Path | str | None) -> Path:
    """Name a new file that can be written: ``out`` itself, or a dated one in that folder."""
    path = Path(out or "")
    if not path.suffix or path.is_dir():
        path /= f"selftest_{datetime.now():%Y-%m-%d_%H%M%S}.json"
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is never overwritten; name another with --out")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        path.unlink()
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; name another file with --out"
        ) from None
    return path


def describe(result: SelfTest) -> dict[str, object]:
    """Give the result as the file holds it."""
    return {VERSION_KEY: FORMAT_VERSION, "ok": result.ok, **msgspec.to_builtins(result)}


def write_selftest(result: SelfTest) -> None:
    """Write the result to its path."""
    write_text(Path(result.path), json.dumps(describe(result), indent=1) + "\n")
