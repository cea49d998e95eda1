"""Data that Python gave in place of a file, held as one so that a folder of results can keep it."""

import functools
import hashlib
import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.trace import Trace
from airmean.errors import InputError
from airmean.files.inputs import write_gains, write_trace
from airmean.files.plan_file import save_plan
from airmean.files.reading.headings import GAINS, POSITIONS, TRACE, VALUES
from airmean.files.reading.records import as_file

_KINDS = {"gains": GAINS, "trace": TRACE, "positions": POSITIONS, "values": VALUES}


def hold(key: str, given: Any) -> Any:
    """Give a file's key a path: its own, or that of a file which lasts as long as this process."""
    if given is None or isinstance(given, str | os.PathLike | int | float):
        return given
    with tempfile.TemporaryDirectory(dir=_folder().name) as scratch:
        path = Path(scratch, key)
        suffix = _write(key, given, path)
        # Named by its content, so that equal data makes equal experiments.
        digest = hashlib.sha256(path.read_bytes()).hexdigest()[:12]
        return path.replace(Path(_folder().name, f"{key}-{digest}{suffix}"))


def is_held(path: Path) -> bool:
    """Tell whether a path is one that ``hold`` gave."""
    return bool(_folder.cache_info().currsize) and path.parent == Path(_folder().name)


@functools.cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="airmean-")


def _write(key: str, given: Any, path: Path) -> str:
    """Write the data, and give the suffix that suits it."""
    match key, given:
        case "gains", Network():
            write_gains(given, path)
            return ".csv"
        case "trace", Trace():
            write_trace(given, path)
            return ".csv.gz"
        case "plan", Plan():
            save_plan(given, path)
            return ".json"
        case "plan", Mapping():
            path.write_text(json.dumps({"name": "plan", **given}, default=_as_list))
            return ".json"
        case "plan", _:
            raise InputError(f"plan is {given!r:.80}; give a file, a Plan or a dict")
    path.write_bytes(content := as_file(given, _KINDS[key]))
    return ".npy" if content.startswith(b"\x93NUMPY") else ".csv"


def _as_list(item: Any) -> object:
    return item.tolist() if hasattr(item, "tolist") else repr(item)
