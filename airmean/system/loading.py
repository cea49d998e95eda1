"""From a name to a user's code: a rule, a channel model or a radio's driver.

Code runs only where its owner has named it, on a command line or in Python. A user's file becomes
a submodule of this module, with its path spelt out in its name. So any process that has airmean
can import it by that name, as the workers of ``multiprocessing`` do.
"""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import linecache
import logging
import os
import shlex
import sys
import weakref
from abc import ABC
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

from airmean.errors import InputError, name_list
from airmean.system.process import divert_prints
from airmean.system.tracebacks import described, hidden_neighbour, located, raised_at

logger = logging.getLogger(__name__)

__path__: list[str] = []
_FILE, _FOLDER = f"{__name__}.file_", f"{__name__}.folder_"

_searched: list[str] = []  # The users' folders that were added to sys.path.
_recipes: dict[int, Callable[[], object]] = {}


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
    arguments = arguments or {}
    if not inspect.isclass(found):
        if arguments:
            raise InputError(
                f"--set {name_list(arguments)} is for a class, and this {key} is an instance of "
                f"{type(found).__name__}; set it where the instance is made, or name a class"
            )
        return found
    signature = inspect.signature(found)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        how = f"with {name_list(arguments)}" if arguments else "without arguments"
        takes = name_list(signature.parameters) or "no arguments"
        remedy = ", as --set NAME=VALUE" if key == "rule" and signature.parameters else ""
        raise InputError(
            f"{key} {found.__name__} cannot be made {how} ({error}); it takes {takes}{remedy}"
        ) from None
    try:
        made = found(**arguments)
    except (Exception, SystemExit) as error:
        how = f" with {name_list(f'{k}={v!r:.60}' for k, v in arguments.items())}" * bool(arguments)
        raise _unusable(error, f"{key} {found.__name__} cannot be made{how}") from error
    _keep_recipe(made, partial(found, **arguments))
    return made


def recipe_of(code: object) -> Callable[[], object] | None:
    """Give a function that makes an instance anew in another process, if it was made here."""
    return _recipes.get(id(code))


def _keep_recipe(code: object, recipe: Callable[[], object]) -> None:
    _recipes[id(code)] = recipe
    weakref.finalize(code, _recipes.pop, id(code), None)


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
    divert_prints()
    try:
        is_file = source.endswith(".py")
        module = _from_file(Path(source).expanduser(), key) if is_file else _import(source)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise _unusable(error, f"{key} {choice} cannot be loaded") from error
    if not hasattr(module, name):
        others = [
            each
            for each, thing in vars(module).items()
            if _derives(thing, base) or isinstance(thing, base)
        ]
        raise InputError(f"{source} has no {name}; its {key}s are: {name_list(others or '-')}")
    if isinstance(found := getattr(module, name), base):
        _keep_recipe(found, partial(getattr, module, name))
    return found


def _derives(kind: object, base: type) -> bool:
    return inspect.isclass(kind) and issubclass(kind, base) and kind is not base


def _unusable(error: BaseException, what: str) -> InputError:
    if isinstance(error, SyntaxError):
        return InputError(f"{error.filename}, line {error.lineno}: {what}: {error.msg}")
    return InputError(located(raised_at(error), f"{what}: {described(error)}"))


def _import(name: str) -> ModuleType:
    _search_last(Path.cwd())
    return importlib.import_module(name)


def _from_file(path: Path, key: str) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{path}: no such file; give --{key} FILE.py:CLASS")
    path = path.resolve()
    source = importlib.util.decode_source(path.read_bytes())
    digest = hashlib.sha256(source.encode()).hexdigest()[:16]  # An edited file is a new module.
    return run_as_module(f"{_FILE}{os.fsencode(path).hex()}_{digest}", str(path), source)


def run_as_module(name: str, file: str, source: str) -> ModuleType:
    """Run source text as a module, unless it has run already. No bytecode is read or left."""
    if (module := sys.modules.get(name)) is not None and source_of(module) == source:
        return module
    tree = ast.parse(source, file)
    package = _prepare_imports(Path(file), tree)
    module = sys.modules[name] = ModuleType(name)
    vars(module).update(__file__=file, __source__=source, __package__=package)
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    try:
        exec(compile(tree, file, "exec", dont_inherit=True), vars(module))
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


def _prepare_imports(file: Path, tree: ast.Module) -> str:
    """Let a file import its neighbours, and give the package that its relative imports start at."""
    depth, names = 0, set[str]()
    for statement in ast.walk(tree):
        if isinstance(statement, ast.Import):
            names |= {alias.name for alias in statement.names}
        elif isinstance(statement, ast.ImportFrom) and statement.level:
            depth = max(depth, statement.level)
        elif isinstance(statement, ast.ImportFrom):
            names.add(str(statement.module))
    in_packages = [(folder / "__init__.py").is_file() for folder in file.parents]
    if packages := [*in_packages, False].index(False):
        _search_last(file.parents[packages - 1].parent)
    _search_last(file.parent)
    for name in sorted(names):
        if remedy := hidden_neighbour(name, file):
            logger.warning("%s", remedy)
    if not depth:
        return ""
    root = file.parents[min(max(depth, packages), len(file.parents)) - 1]
    return ".".join([_FOLDER + os.fsencode(root).hex(), *file.parent.relative_to(root).parts])


def _search_last(folder: Path) -> None:
    """Search a folder after the installed packages, which it must not hide, but before others.

    Two users' folders may each have a ``helpers.py``, so a module from the other is forgotten.
    """
    if str(folder) in sys.path and str(folder) not in _searched:
        return
    others = [each for each in _searched if each != str(folder)]
    _searched[:] = [str(folder), *others]
    sys.path[:] = [each for each in sys.path if each not in _searched] + _searched
    for name, module in list(sys.modules.items()) if others else []:
        top = name.partition(".")[0]
        if (folder / f"{top}.py").is_file() or (folder / top / "__init__.py").is_file():
            stems = tuple(str(Path(other, top)) for other in others)
            if str(getattr(module, "__file__", "")).startswith(stems):
                del sys.modules[name]


class _Importer(MetaPathFinder, Loader):
    """Imports the file or the folder that a module's name spells out."""

    def find_spec(self, fullname: str, *_: object) -> ModuleSpec | None:
        if fullname.startswith(_FILE):
            return ModuleSpec(fullname, self, origin=_spelt_path(fullname))
        if not fullname.startswith(_FOLDER) or fullname.rpartition(".")[0] != __name__:
            return None
        folder = _spelt_path(fullname)
        if (first := Path(folder, "__init__.py")).is_file():
            return importlib.util.spec_from_file_location(fullname, first)
        spec = ModuleSpec(fullname, None, is_package=True)
        spec.submodule_search_locations = [folder]
        return spec

    def exec_module(self, module: ModuleType) -> None:
        file = _spelt_path(module.__name__)
        run_as_module(module.__name__, file, importlib.util.decode_source(Path(file).read_bytes()))


def _spelt_path(name: str) -> str:
    return os.fsdecode(bytes.fromhex(name.rpartition(".")[2].split("_")[1]))


sys.meta_path.append(_Importer())
