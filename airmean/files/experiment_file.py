"""Experiments from TOML files, flags and keyword arguments, all checked in the same way."""

import itertools
import math
import os
import re
import shutil
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import msgspec
import tomli_w
from msgspec import inspect as schema

from airmean.core.values import ValueRange
from airmean.errors import InputError
from airmean.experiment.effects import conflicts, given_bench, implied_keys, is_given
from airmean.experiment.keys import CODE_KEYS, FILE_KEYS, Experiment
from airmean.experiment.schema import all_keys, allowed, nearest_key
from airmean.files.folder import VERSION_KEY, check_version, write_text
from airmean.files.inputs import hold, is_in_memory
from airmean.files.reading.source import read_toml
from airmean.rules.loading import BUILT_IN
from airmean.system.loading import StoredName, UserCode

FORMAT_VERSION = 2
_MOST_VARIED = 100_000  # An iterable may be endless.

# Each group answers one question, so giving one of its keys replaces the others.
_ALTERNATIVES = (
    ("gains", "trace", "positions", "nodes"),
    ("values", "series"),
    ("scheme", "plan"),
    ("loopback", "radio", "listen"),
)
# Saved even at their defaults, so that a file outlives a change of default.
_ALWAYS_SAVED = ("pcss", "alpha_max", "noise_dbm", "seed")
_SAVED_FOR_SIMULATIONS = ("channel", "realizations")

# tomli_w gives each item of a list a line, even the two of a range.
_SHORT_LIST = re.compile(r"\[\n(?: {4}.{1,16},\n){1,5}\]")
_LIST_ITEM = re.compile(r" {4}(.*),\n")

_Place = Callable[[str], str]
"""Gives the start of a message about a key: its file and line, or nothing for a flag."""


def load_experiment(path: Path | str | None = None, **overrides: object) -> Experiment:
    """Read an experiment file, or start from the defaults, and replace some keys.

    Args:
        path: A TOML file. Paths in it are relative to it.
        overrides: Keys, as the flags with underscores. A file's key also takes an array, a dict
            or a data frame, and None restores a default.

    Returns:
        The experiment, with every key checked.

    Example:
        >>> airmean.load_experiment(nodes=4, air={"ideal": True}).air.ideal
        True
    """
    if path is None:
        return _settled(change(Experiment(), **overrides), {}, overrides, lambda key: "")
    path = Path(path).expanduser()
    document = read_toml(path)
    version = document.content.pop(VERSION_KEY, FORMAT_VERSION)
    check_version(path, version, FORMAT_VERSION)
    experiment = _validate(document.content, document.place)
    # Version 1 saved ``duplex`` and the whole of [bench], whether the user had set them or not.
    if version > 1 or not document.content.keys() >= {*_ALWAYS_SAVED}:
        experiment = _pinned(experiment, document.content)

    def locate(key: str, given: Path) -> Path:
        if re.search(r"[\b\t\n\f\r]", str(given)):
            raise InputError(
                f"{document.place(key)}the path {str(given)!r} has a backslash that TOML takes "
                "for an escape; write a path with / between its folders"
            )
        return _beside(path, given)

    experiment = change(_with_paths(experiment, locate), **overrides)
    return _settled(experiment, document.content, overrides, document.place)


def _settled(
    experiment: Experiment,
    in_file: Mapping[str, object],
    overrides: Mapping[str, object],
    place: _Place,
) -> Experiment:
    """Add the keys that others imply, and refuse one that cannot take effect.

    A flag wins over the file, so it also drops the file's keys that it leaves without a use.
    """
    named = {key for key, given in {**in_file, **overrides}.items() if given is not None}
    if implied := implied_keys(experiment, named):
        experiment = change(experiment, **implied)
    for key, causes, message in list(conflicts(experiment)):
        if key in overrides or not overrides.keys() & {*causes}:
            raise InputError(("" if key in overrides else place(key)) + message)
        experiment = change(experiment, **{key: None})
    return experiment


def _pinned(experiment: Experiment, given: Mapping[str, object]) -> Experiment:
    """Note which keys were set to their defaults, of those for which a default means "not set"."""
    pinned, table = set(experiment.pinned), given.get("bench", {})
    if not isinstance(table, Mapping):  # A whole model replaces the table.
        pinned, table = pinned & {"duplex"}, {}
    unpinned = msgspec.structs.replace(experiment, pinned=())
    for key, value in {**given, **{f"bench.{name}": each for name, each in table.items()}}.items():
        if key == "duplex" or key.startswith("bench."):
            pinned -= {key}
            pinned |= set() if value is None or is_given(unpinned, key) else {key}
    return msgspec.structs.replace(experiment, pinned=tuple(sorted(pinned)))


def change(experiment: Experiment, /, **overrides: object) -> Experiment:
    """Give a checked copy of an experiment with some keys replaced.

    Numbers may come as text, a key of a table is dotted (``bench.overlap``), and None restores
    a key's default. A key replaces its alternatives: ``gains`` drops ``nodes``, for one.
    """
    loose = {key: _storable(key, getattr(experiment, key)) for key in (*FILE_KEYS, "vary")}
    experiment = msgspec.structs.replace(experiment, **loose)
    overrides = {key: _storable(key, given) for key, given in overrides.items()}
    content = _plain(experiment)
    changes = {key: _plain(value) for key, value in overrides.items()}
    for group in _ALTERNATIVES:
        if any(changes.get(key) for key in group):
            content = {key: value for key, value in content.items() if key not in group}
    for key, value in changes.items():
        table, dot, inner = key.partition(".")
        if dot and isinstance(content.get(table), dict):
            content[table][inner] = value
        elif isinstance(value, dict) and key in all_keys() and all_keys()[key].is_table:
            content[key] |= value
        elif value is None and key in all_keys():
            content.pop(key, None)
        else:
            content[key] = value
    return _pinned(_with_own_code(from_builtins(content), experiment, overrides), overrides)


def _storable(key: str, given: Any) -> Any:
    """Turn what only Python can give into what a file can: data to paths, iterables to lists."""
    if key == "vary" and isinstance(given, Mapping):
        return {name: _varied(name, each) for name, each in given.items()}
    return hold(key, given) if key in FILE_KEYS else given


def _varied(key: str, given: Any) -> list[Any]:
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    items = list(itertools.islice(given, _MOST_VARIED + 1)) if several else [given]
    if len(items) > _MOST_VARIED:
        raise InputError(f"vary: {key} has over {_MOST_VARIED:,} values; give fewer")
    return [_storable(key, item) for item in items]


def _with_own_code(checked: Experiment, old: Experiment, given: Mapping[str, Any]) -> Experiment:
    """Put code back as it came, since the checks forget that its owner named it."""
    code, vary = {}, dict(checked.vary)
    for key in CODE_KEYS:
        if (chosen := given.get(key, getattr(old, key))) is not None:
            code[key] = chosen
        if key in vary:
            vary[key] = (given.get("vary") or old.vary).get(key, vary[key])
    return msgspec.structs.replace(checked, vary=vary, **code)


def save_experiment(experiment: Experiment, path: Path | str) -> None:
    """Write an experiment file. Paths to files in its folder stay valid when the folder moves.

    Args:
        experiment: Data that it holds in place of a file is saved beside it.
        path: The TOML file to write.

    Example:
        >>> airmean.save_experiment(airmean.load_experiment(rounds=500), "lab.toml")
        >>> airmean.load_experiment("lab.toml").rounds
        500
    """
    folder = Path(path).parent

    def keep(key: str, given: Path) -> Path:
        return Path(shutil.copy(given, folder)) if is_in_memory(given) else given

    write_text(Path(path), experiment_text(_with_paths(change(experiment), keep), folder))


def experiment_text(experiment: Experiment, folder: Path) -> str:
    """Give an experiment as the TOML for a file in this folder."""
    defaults = _plain(Experiment())
    is_run = experiment.loopback or experiment.radio or experiment.listen
    always = {*_ALWAYS_SAVED, *(() if is_run else _SAVED_FOR_SIMULATIONS)}
    # A key is saved at its default if the other keys would imply another value.
    always |= {*implied_keys(experiment, ()), *experiment.pinned} - (
        {"channel"} if is_run else set()
    )
    content = {
        key: _without_none(value)
        for key, value in _plain(relative_to(experiment, folder)).items()
        if key != "pinned" and (value != defaults[key] or key in always)
    }
    content |= {"bench": bench} if (bench := given_bench(experiment)) else {}
    text = tomli_w.dumps({VERSION_KEY: FORMAT_VERSION} | content)
    return _SHORT_LIST.sub(lambda found: f"[{', '.join(_LIST_ITEM.findall(found[0]))}]", text)


def relative_to(experiment: Experiment, folder: Path) -> Experiment:
    """Make the paths inside a folder relative to it, and all others absolute."""
    folder = folder.resolve()

    def shorten(key: str, given: Path) -> Path:
        target = given.parent.resolve() / given.name
        return target.relative_to(folder) if target.is_relative_to(folder) else target

    return _with_paths(experiment, shorten)


def located_in(experiment: Experiment, folder: Path) -> Experiment:
    """Undo ``relative_to``, for wherever the folder is now."""
    return _with_paths(experiment, lambda key, given: folder / given)


def as_written(experiment: Experiment) -> dict[str, Any]:
    """Give an experiment as plain data for JSON, with its paths as they are."""
    return dict(_plain(experiment))


def to_builtins(experiment: Experiment) -> dict[str, Any]:
    """Give an experiment as plain data for JSON, with absolute paths."""
    return as_written(_with_paths(experiment, lambda key, given: given.absolute()))


def from_builtins(content: Mapping[str, Any]) -> Experiment:
    """Check plain data, as ``to_builtins`` gives it, and make it an experiment."""
    keys = {key: value for key, value in content.items() if key != "pinned"}
    pinned = tuple(key for key in content.get("pinned", ()) if key in all_keys())
    return msgspec.structs.replace(_validate(keys, lambda key: ""), pinned=pinned)


def _validate(given: Mapping[str, Any], place: _Place) -> Experiment:
    content = _checked_table(given, "", place)
    for group in _ALTERNATIVES:
        if len(both := [key for key in group if content.get(key)]) > 1:
            raise InputError(
                f"{place(both[1])}{both[0]} and {both[1]} are both given; choose one of them"
            )
    try:
        experiment = msgspec.convert(content, Experiment, strict=False, dec_hook=_to_path)
    except msgspec.ValidationError as error:
        raise _explain(str(error), content, place) from None
    if experiment.range is not None:
        _check_range(*experiment.range, place=place("range"))
    schemes = tuple(dict.fromkeys(experiment.scheme))
    vary = {
        key: [StoredName(each) for each in given] if key.strip() in CODE_KEYS else given
        for key, given in experiment.vary.items()
    }
    code = {key: StoredName(getattr(experiment, key)) for key in CODE_KEYS}
    return msgspec.structs.replace(experiment, scheme=schemes, vary=vary, **code)


def _check_range(low: Any, high: Any, *, place: str) -> None:
    if isinstance(low, float) and isinstance(high, float) and not 0 < high - low < math.inf:
        raise InputError(
            f"{place}range is {low:g} to {high:g}; give two finite numbers, the lower first"
        )
    try:
        ValueRange(low, high)
    except InputError as error:
        raise InputError(f"{place}{error}") from None


def _checked_table(table: Mapping[str, Any], prefix: str, place: _Place) -> dict[str, Any]:
    """Refuse unknown keys, and let one item stand for a list of one."""
    checked = {}
    for name, value in table.items():
        key = all_keys().get(prefix + name)
        if key is None:
            raise InputError(place(prefix + name) + _unknown(prefix + name))
        if key.is_table and isinstance(value, dict):
            value = _checked_table(value, f"{key.name}.", place)
        elif isinstance(key.kind, schema.DictType) and isinstance(value, dict):
            value = _dotted(value)
        elif isinstance(key.kind, schema.VarTupleType):
            items = value if isinstance(value, list | tuple) else [value]
            names = isinstance(key.kind.item_type, schema.StrType)
            value = [str(item) if names and type(item) is int else item for item in items]
        checked[name] = value
    return checked


def _dotted(table: dict[Any, Any], prefix: str = "") -> dict[str, Any]:
    """Undo the nesting that TOML makes of a name with a dot, such as ``bench.overlap``."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        nested = isinstance(value, dict)
        flat |= _dotted(value, f"{prefix}{name}.") if nested else {f"{prefix}{name}": value}
    return flat


def _unknown(name: str) -> str:
    nearest = nearest_key(name)
    if nearest is None:
        return f"unknown key {name!r}; `airmean init` writes a file that lists every key"
    table, _, inner = nearest.rpartition(".")
    if table == name.rpartition(".")[0]:
        return f"unknown key {name!r}; did you mean {nearest!r}?"
    where = f"under [{table}]" if table else "above the first [table]"
    return f"unknown key {name!r}; did you mean {inner!r}, {where}?"


def _explain(problem: str, content: dict[str, Any], place: _Place) -> InputError:
    """Turn msgspec's complaint into the key, its value and what it may hold."""
    cause, _, location = problem.rpartition(" - at `")
    name = re.split(r"[\[`]", location.rpartition("$.")[2])[0]
    if name not in all_keys():
        return InputError(place(name) + problem)
    key = all_keys()[name]
    if key.is_table and not cause.startswith("Expected `object`"):
        return InputError(f"{place(name)}[{name}]: {cause}")  # The table's own check spoke.
    value: Any = content
    for part in name.split("."):
        value = value[part]
    kind = key.kind
    if isinstance(kind, schema.VarTupleType) and (item := re.search(r"\[(\d+)\]", location)):
        value, kind = value[int(item[1])], kind.item_type
    return InputError(f"{place(name)}{name} is {value!r:.80}; give {allowed(kind)}")


def _to_path(kind: type, value: object) -> Path:
    if not isinstance(value, str) or not value:
        raise TypeError("not a path")
    return Path(os.path.expanduser(value))  # noqa: PTH111 (Path.expanduser raises on "~typo")


def _beside(file: Path, given: Path) -> Path:
    """Locate a path that a file gives, even one written on Windows."""
    portable = file.parent / str(given).replace("\\", "/")
    return portable if os.path.exists(portable) else file.parent / given  # noqa: PTH110


def _with_paths(experiment: Experiment, move: Callable[[str, Path], Path]) -> Experiment:
    """Pass every path through ``move``, with its key; those that a sweep varies too."""
    keys = [name for name, key in all_keys().items() if key.is_path]
    moved = {key: move(key, Path(given)) for key in keys if (given := getattr(experiment, key))}
    varied = {
        key: [move(f"vary.{key}", Path(str(each))).as_posix() for each in experiment.vary[key]]
        for key in keys
        if key in experiment.vary
    }
    return msgspec.structs.replace(experiment, vary=experiment.vary | varied, **moved)


def _plain(value: object) -> Any:
    def simplify(item: Any) -> object:
        if isinstance(item, str):
            return str(item)
        if isinstance(item, UserCode) or (isinstance(item, type) and issubclass(item, UserCode)):
            return _code_name(item if isinstance(item, type) else type(item))
        if isinstance(item, os.PathLike):
            return Path(item).as_posix()
        return item.tolist() if hasattr(item, "tolist") else repr(item)

    return msgspec.to_builtins(value, enc_hook=simplify)


def _code_name(kind: type) -> str:
    """Name a class that Python gave, as its flag would."""
    names: dict[type, str] = {each: name for name, each in BUILT_IN.items()}
    return names.get(kind, f"{kind.__module__}:{kind.__name__}")


def _without_none(value: object) -> object:
    """Drop the entries that TOML cannot hold."""
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return value
