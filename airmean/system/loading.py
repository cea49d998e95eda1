"""From a name to a user's code: a rule, a channel model or a radio's driver.

Code runs only where its owner has named it, on a command line or in Python.
"""

import hashlib
import importlib
import importlib.util
import inspect
import linecache
import shlex
import sys
from abc import ABC
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from airmean.errors import InputError, name_list
from airmean.system.tracebacks import raised_at

FILE_MODULE = "airmean_rule_"
"""Followed by a digest, the name of the module that a user's file becomes."""


class UserCode(ABC):  # noqa: B024
    """The base of the classes that users subclass, and name by ``--rule`` and its like."""


class StoredName(str):
    """A name as a file or a record gave it. Only what is built in is loaded by one."""

    __slots__ = ()


def find_code(choice: object, base: type, *, key: str, built_in: Iterable[str] = ()) -> Any:
    """Give the subclass of ``base``, or the instance of one, that a user chose.

    Args:
        choice: ``FILE.py:NAME``, ``MODULE:NAME``, or the thing itself.
        base: The public class that it must derive from.
        key: The experiment's key that chose it, for messages.
        built_in: The other names that the key takes, for messages.
    """
    found = _named(choice, base, key, built_in) if isinstance(choice, str) else choice
    name = choice if isinstance(choice, str) else repr(choice)
    if isinstance(found, base):
        return found
    if not _derives(found, base):
        raise InputError(f"{key} {name:.200} is not a subclass of airmean.{base.__name__}")
    if lacking := sorted(getattr(found, "__abstractmethods__", ())):
        raise InputError(f"{key} {name} has no method {name_list(lacking)}; write it")
    return found


def instantiate(found: Any, *, key: str, arguments: Mapping[str, Any] | None = None) -> Any:
    """Make an instance of what ``find_code`` gave, unless it is one already."""
    if not inspect.isclass(found):
        return found
    try:
        return found(**arguments or {})
    except Exception as error:
        how = f"with {name_list(arguments)}" if arguments else "without arguments"
        raise _unusable(error, f"{key} {found.__name__} cannot be made {how}") from error


def _named(choice: str, base: type, key: str, built_in: Iterable[str]) -> object:
    source, _, name = choice.rpartition(":")
    if not (source and name.isidentifier()):
        raise InputError(
            f"{key} is {choice!r:.200}; give {name_list(built_in)}, or your own as FILE.py:CLASS "
            "or MODULE:CLASS"
        )
    if isinstance(choice, StoredName):
        raise InputError(
            f"this experiment uses the {key} {choice}, and airmean never runs code because a file "
            f"names it. If you trust that code, give --{key} {shlex.quote(choice)}"
        )
    try:
        is_file = source.endswith(".py")
        module = _from_file(Path(source).expanduser(), key) if is_file else _import(source)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise _unusable(error, f"{key} {choice} cannot be loaded") from error
    if not hasattr(module, name):
        others = [each for each, thing in vars(module).items() if _derives(thing, base)]
        raise InputError(f"{source} has no {name}; its {key}s are: {name_list(others or '-')}")
    return getattr(module, name)


def _derives(kind: object, base: type) -> bool:
    return inspect.isclass(kind) and issubclass(kind, base) and kind is not base


def run_as_module(name: str, file: str, source: str) -> ModuleType:
    """Run source text as a module, unless it has run already. No bytecode is read or left."""
    if (module := sys.modules.get(name)) is not None and source_of(module) == source:
        return module
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(__file__=file, __source__=source)
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    try:
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    return module


def source_of(module: ModuleType) -> str | None:
    """Give a module's text, with the same line ends on every system; None if it has none."""
    if "__source__" in vars(module):
        return str(module.__source__)
    file = Path(getattr(module, "__file__", None) or "")
    readable = file.suffix == ".py" and file.is_file()
    return importlib.util.decode_source(file.read_bytes()) if readable else None


def _from_file(path: Path, key: str) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: no such file; give --{key} FILE.py:CLASS")
    path = path.resolve()
    source = importlib.util.decode_source(path.read_bytes())
    _search_last(path.parent)
    name = FILE_MODULE + hashlib.sha256(f"{path}\n{source}".encode()).hexdigest()[:16]
    return run_as_module(name, str(path), source)


def _import(name: str) -> ModuleType:
    _search_last(Path.cwd())
    return importlib.import_module(name)


def _search_last(folder: Path) -> None:
    """Let a user's file import its neighbours, but let none of them hide an installed package."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _unusable(error: BaseException, what: str) -> InputError:
    if isinstance(error, SyntaxError):
        return InputError(f"{error.filename}, line {error.lineno}: {what}: {error.msg}")
    line = raised_at(error)
    return InputError(f"{f'{line}: ' if line else ''}{what}: {type(error).__name__} ({error})")
