"""Results in one NumPy archive, from which the figures and the report can be made again.

Each array is an entry named by its place, such as ``schemes/0/curves/ce``. The entry ``index`` is
JSON that holds everything else, with those names where the arrays belong. Nothing is pickled.
"""

import dataclasses
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from airmean.errors import InputError
from airmean.files.experiment_file import as_written, located_in, relative_to
from airmean.files.folder import replacing
from airmean.files.versions import VERSION_KEY, check_version
from airmean.model.experiment import Experiment
from airmean.model.results import Results
from airmean.model.rule_identity import StoredName

FORMAT_VERSION = 2


def write_archive(results: Results, path: Path) -> None:
    """Store every field of the results, with paths relative to the archive."""
    results = dataclasses.replace(results, experiment=relative_to(results.experiment, path.parent))
    arrays: dict[str, Any] = {}
    index = {VERSION_KEY: FORMAT_VERSION} | _set_arrays_aside(results, "", arrays)
    with replacing(path) as scratch:
        np.savez(scratch, index=np.array(json.dumps(index)), **arrays)


def _set_arrays_aside(item: Any, place: str, arrays: dict[str, Any]) -> Any:
    if isinstance(item, np.ndarray):
        arrays[place.lstrip("/")] = item
        return place.lstrip("/")
    if isinstance(item, Experiment):
        return as_written(item)
    if isinstance(item, msgspec.Struct):
        return msgspec.to_builtins(item)
    if dataclasses.is_dataclass(item):
        names = [field.name for field in dataclasses.fields(item)]
        return {
            name: _set_arrays_aside(getattr(item, name), f"{place}/{name}", arrays)
            for name in names
        }
    # Numbered, because a key may be any text that a user chose.
    if isinstance(item, dict):
        return dict(zip(item, _set_arrays_aside(list(item.values()), place, arrays), strict=True))
    if isinstance(item, list | tuple):
        return [_set_arrays_aside(each, f"{place}/{at}", arrays) for at, each in enumerate(item)]
    return item.item() if isinstance(item, np.generic) else item


def read_archive(path: Path) -> Results:
    """Load what ``write_archive`` stored."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            index = json.loads(str(arrays["index"]))
            check_version(path, index.pop(VERSION_KEY, None), FORMAT_VERSION)
            results = msgspec.convert(
                index,
                Results,
                dec_hook=lambda kind, name: Path(name) if kind is Path else arrays[name],
            )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged ({error!s:.80}); repeat the experiment from its experiment.toml"
        ) from None
    stored = msgspec.structs.replace(results.experiment, rule=StoredName(results.experiment.rule))
    return dataclasses.replace(results, experiment=located_in(stored, path.parent))
