"""A user's code on its way to a process that works for its owner: a local node, or a worker.

It goes down a child's own pipe or to the cluster that the user named. It is never stored, and
never sent on the control wire.
"""

import functools
import io
import pickle
import sys
from collections.abc import Callable, Iterable
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import msgspec

from airmean.errors import InputError
from airmean.rules.identity import RuleIdentity, identify
from airmean.system.loading import UserCode, recipe_of, run_as_module, source_of
from airmean.system.tracebacks import described

_CACHED = type(functools.cache(int))


class SerializedRule(msgspec.Struct, frozen=True):
    """A rule, or a channel model, that needs no shared disk.

    Attributes:
        modules: The name, path and text of each of its files. An installed package is not among
            them, and what a script or a notebook defines is pickled whole.
    """

    identity: RuleIdentity
    modules: list[tuple[str, str, str]]
    pickled: bytes


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the modules that a pickle refers to."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: dict[str, None] = {}

    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, ModuleType):
            self.modules[item.__name__] = None
        elif isinstance(item, type | FunctionType | _CACHED):
            self.modules[item.__module__] = None
        # Of a script's cached function, cloudpickle would keep only the name.
        if type(item) is _CACHED and item.__module__ == "__main__":
            return _cached, (item.__wrapped__, item.cache_parameters())
        return super().reducer_override(item)


class _Remade:
    """Unpickles as whatever a function gives."""

    def __init__(self, recipe: Callable[[], object]) -> None:
        self._recipe = recipe

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe, ()


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def pack(code: UserCode | type[UserCode]) -> SerializedRule:
    """Make code ready to travel. If it holds a file or a lock, the other process makes it anew."""
    recipe, failures = recipe_of(code), []
    kind = code if isinstance(code, type) else type(code)  # A driver travels as its class.
    for item in [code, _Remade(recipe)] if recipe else [code]:
        pickler = _Pickler(pickled := io.BytesIO())
        try:
            pickler.dump(item)
        except Exception as error:
            failures.append(error)
        else:
            files = _files(pickler.modules, kind.__module__)
            identity = RuleIdentity(kind.__name__) if isinstance(code, type) else identify(code)
            return SerializedRule(identity, files, pickled.getvalue())
    raise InputError(
        f"{kind.__name__} cannot be handed to another process ({failures[0]}); name it as "
        "FILE.py:NAME, or open files and connections inside its methods"
    ) from failures[0]


def _files(names: Iterable[str], own: str) -> list[tuple[str, str, str]]:
    """Give the files that were loaded by their path, and the class's own if it is in no package."""
    files = []
    for name in names:
        if (module := sys.modules.get(name)) is None or name == "__main__":
            continue
        alone = name == own and not getattr(module, "__package__", "")
        if (alone or "__source__" in vars(module)) and (source := source_of(module)):
            files.append((name, str(module.__file__), source))
    return files


def unpack(serialized: SerializedRule) -> Any:
    """Give the code back, in this process."""
    try:
        for module in serialized.modules:
            run_as_module(*module)
        return pickle.loads(serialized.pickled)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{serialized.identity.name} does not load in another process: {described(error)}; "
            "install there whatever it imports, or define it in a file of its own"
        ) from error
