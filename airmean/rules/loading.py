"""From a rule's name to its code. Code runs only where its owner has named it."""

import hashlib
import importlib
import importlib.util
import inspect
import linecache
import shlex
import sys
from pathlib import Path
from types import ModuleType

from airmean.core.rule import Rule
from airmean.errors import InputError, name_list
from airmean.rules.mean import Mean
from airmean.rules.tdma import Tdma
from airmean.rules.zoom import Zoom
from airmean.system.tracebacks import raised_at

BUILT_IN: dict[str, type[Rule]] = {"mean": Mean, "zoom": Zoom, "tdma": Tdma}


class StoredName(str):
    """A rule's name as a file or a record gave it. Only a built-in rule is loaded by one."""

    __slots__ = ()


FILE_MODULE = "airmean_rule_"
"""Followed by a digest, the name of the module that a rule's file becomes."""


def load_rule(choice: str | Rule | type[Rule]) -> Rule:
    """Give the rule that a user named: built in, ``FILE.py:CLASS``, ``MODULE:CLASS``, or itself."""
    if not isinstance(choice, str):
        return choice if isinstance(choice, Rule) else _instantiate(choice, repr(choice))
    if choice in BUILT_IN:
        return BUILT_IN[choice]()
    source, _, class_name = choice.rpartition(":")
    if not (source and class_name.isidentifier()):
        raise InputError(
            f"rule is {choice!r:.200}; give {name_list(BUILT_IN)}, or your own as FILE.py:CLASS "
            "or MODULE:CLASS"
        )
    if isinstance(choice, StoredName):
        raise InputError(
            f"this experiment uses the rule {choice}, and airmean never runs code because a file "
            f"names it. If you trust that code, give --rule {shlex.quote(choice)}"
        )
    try:
        module = (
            _from_file(Path(source).expanduser()) if source.endswith(".py") else _import(source)
        )
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError):
            raise
        raise _unusable(error, f"rule {choice} cannot be loaded") from error
    if not hasattr(module, class_name):
        rules = [name for name, each in vars(module).items() if _is_rule(each)]
        raise InputError(f"{source} has no {class_name}; its rules are: {name_list(rules or '-')}")
    return _instantiate(getattr(module, class_name), choice)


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


def _from_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: no such file; give --rule FILE.py:CLASS")
    path = path.resolve()
    source = importlib.util.decode_source(path.read_bytes())
    _search_last(path.parent)
    name = FILE_MODULE + hashlib.sha256(f"{path}\n{source}".encode()).hexdigest()[:16]
    return run_as_module(name, str(path), source)


def _import(name: str) -> ModuleType:
    _search_last(Path.cwd())
    return importlib.import_module(name)


def _search_last(folder: Path) -> None:
    """Let a rule import its neighbours, but let none of them hide an installed package."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _is_rule(kind: object) -> bool:
    return inspect.isclass(kind) and issubclass(kind, Rule) and kind is not Rule


def _instantiate(kind: object, name: str) -> Rule:
    if isinstance(kind, Rule):
        return kind
    if not (inspect.isclass(kind) and issubclass(kind, Rule)):
        raise InputError(f"rule {name:.200} is not a subclass of airmean.Rule")
    if lacking := sorted(kind.__abstractmethods__):
        raise InputError(f"rule {name} has no method {name_list(lacking)}; write it")
    try:
        return kind()
    except Exception as error:
        raise _unusable(error, f"rule {name} cannot be made without arguments") from error


def _unusable(error: BaseException, what: str) -> InputError:
    if isinstance(error, SyntaxError):
        return InputError(f"{error.filename}, line {error.lineno}: {what}: {error.msg}")
    line = raised_at(error)
    return InputError(f"{f'{line}: ' if line else ''}{what}: {type(error).__name__} ({error})")
