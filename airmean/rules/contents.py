"""What a user's rule holds and reaches: to compare it, to copy it, and to see it change."""

import copy
import gc
import hashlib
import inspect
import io
import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from airmean.core.rule import Rule
from airmean.errors import name_list
from airmean.system.loading import recipe_of
from airmean.system.tracebacks import is_users

_MOST_ITEMS = 1000  # Of a list or a dict, so many are searched for functions.
_MOST_COPIED_BYTES = 2**28  # The simulated nodes share an array whose copies would take more.
_MOST_WATCHED_BYTES = 2**26  # A larger array is a data set, and too slow to digest within a round.

Holder = Literal["attribute", "binding"] | ModuleType


class Part(NamedTuple):
    """The code of a user's function, or a value that such code can reach.

    Attributes:
        holder: The module of a global. ``binding`` for a closure's variable, a default, an argument
            of a ``partial``, and an attribute of an object that is called. Else ``attribute``.
    """

    name: str
    value: object
    holder: Holder


def parts_of(code: object) -> Iterator[Part]:
    """Walk an instance's attributes, its methods, and all that the user's functions refer to."""
    waiting, seen = _members(code, "attribute"), {id(code): code}
    while waiting:
        part = waiting.pop()
        if not isinstance(part.value, int | float | str):
            if id(part.value) in seen:
                continue
            seen[id(part.value)] = part.value
        if not isinstance(part.value, FunctionType | MethodType | ModuleType):
            yield part
        waiting += _inner_parts(part)


def _inner_parts(part: Part) -> list[Part]:
    name, value, holder = part
    if isinstance(value, FunctionType) and is_users(value.__code__.co_filename):
        return [Part(name, value.__code__, holder), *_references(value)]
    if isinstance(value, partial):
        bound = [(name, each) for each in (value.func, *value.args)] + list(value.keywords.items())
        return [Part(key, each, "binding") for key, each in bound]
    if isinstance(value, MethodType):
        return [Part(name, value.__func__, holder), *_members(value.__self__, "binding")]
    if isinstance(value, property):
        return [Part(name, value.fget, holder)]
    if isinstance(value, list | tuple | dict):
        items = islice(value.values() if isinstance(value, dict) else value, _MOST_ITEMS)
        return [Part(name, item, holder) for item in items if callable(item)]
    if _is_users(value if inspect.isclass(value) else type(value)):
        return _members(value, "binding" if callable(value) else "attribute")
    # Decorators, such as functools.cache and staticmethod, keep the function under this name.
    if inspect.getattr_static(value, "__wrapped__", None) and not inspect.isclass(value):
        return [Part(name, getattr(value, "__wrapped__", None), holder)]
    return []


def _members(thing: object, holder: Holder) -> list[Part]:
    """Give the attributes of an instance, and those of its classes that a user wrote."""
    kinds = thing.__mro__ if isinstance(thing, type) else type(thing).__mro__
    own = {} if isinstance(thing, type) else _attributes(thing)
    return [Part(name, value, holder) for name, value in sorted(own.items())] + [
        Part(name, value, "attribute")
        for kind in kinds
        if _is_users(kind)
        for name, value in sorted(vars(kind).items())
        if not name.startswith(("__", "_abc_")) or name in ("__call__", "__init__")
    ]


def _attributes(instance: object) -> dict[str, object]:
    """Give an instance's own attributes, those in slots included."""
    state = object.__getstate__(instance)
    tables = state if isinstance(state, tuple) else [state]
    return {name: value for table in tables for name, value in cast("Any", table or {}).items()}


def _references(function: FunctionType) -> list[Part]:
    """Give a function's closure, its defaults, and the globals that it names."""
    code, defaults = function.__code__, function.__defaults__ or ()
    bound = dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
    bound |= function.__kwdefaults__ or {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The variable has no value yet.
            bound[name] = cell.cell_contents
    parts = [Part(name, value, "binding") for name, value in bound.items()]
    names, home = sorted(_names(code)), sys.modules.get(function.__module__) or ModuleType("")
    parts += [Part(n, function.__globals__[n], home) for n in names if n in function.__globals__]
    modules = []
    for part in parts:  # The list grows, so that ``package.helpers.step`` is followed too.
        if isinstance(module := part.value, ModuleType) and module not in modules:
            modules.append(module)
            scope = vars(module) if _is_users(module) else {}
            parts += [Part(name, scope[name], module) for name in names if name in scope]
    return parts


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _is_users(thing: type | ModuleType) -> bool:
    module = thing if isinstance(thing, ModuleType) else sys.modules.get(thing.__module__)
    if module is None or module.__name__ == "__main__":
        return module is not None
    folders = vars(module).get("__path__") or ()
    file = vars(module).get("__file__") or next(iter(folders), None)
    return isinstance(file, str) and is_users(file)


def own_copy(rule: Rule, nodes: int = 1) -> Rule:
    """Give one of so many nodes in a process a rule of its own, as it would have on a radio.

    The copies share open files, connections and locks, and arrays that are too large to copy.
    """
    shared: dict[int, Any] = {}
    waiting, seen = list[object](_attributes(rule).values()), {id(rule)}
    while waiting:
        if id(item := waiting.pop()) in seen or isinstance(item, type | FunctionType):
            continue
        seen.add(id(item))
        is_large = isinstance(item, np.ndarray) and item.nbytes * nodes > _MOST_COPIED_BYTES
        is_open = any(hasattr(type(item), name) for name in ("close", "acquire", "__del__"))
        if is_large or is_open or isinstance(item, ModuleType):
            shared[id(item)] = item
        else:
            waiting += gc.get_referents(item)
    recipe = recipe_of(rule)
    # A generator cannot be copied, so a rule that holds one is made anew, where that is possible.
    if recipe and any(map(inspect.isgenerator, shared.values())) and (made := recipe()) is not rule:
        return cast("Rule", made)
    try:
        twin = copy.copy(rule)
    except Exception:  # Its class forbids pickling.
        twin = object.__new__(type(rule))
    shared[id(rule)] = twin
    for name, value in _attributes(rule).items():
        object.__setattr__(twin, name, value)
        with suppress(Exception):
            object.__setattr__(twin, name, copy.deepcopy(value, shared))
    return twin


class ChangeWatch:
    """Notices a rule that remembers something outside its state, as a replay cannot.

    It looks after rounds 1, 2, 4, 8 and so on, and after the last. A value that was missing or
    empty before is taken for a cache that has been filled.
    """

    def __init__(self, rule: Rule, rounds: int) -> None:
        self._rule, self._rounds = rule, rounds
        self._before: Mapping[tuple[str, Holder], bytes] | None = {}

    def warning_after(self, number: int) -> str | None:
        """Give a warning, the first time that a change shows."""
        if self._before is None or (number.bit_count() > 1 and number != self._rounds):
            return None
        now: dict[tuple[str, Holder], bytes] = {}
        for name, value, holder in parts_of(self._rule):
            if fingerprint := _fingerprint(value):
                now[name, holder] = now.get((name, holder), b"") + fingerprint
        changed = {key[0] for key, old in self._before.items() if now.get(key) != old}
        self._before = None if changed else now
        if not changed:
            return None
        return (
            f"the rule {type(self._rule).__name__} changes {name_list(sorted(changed))} as it "
            "runs, and that cannot be replayed or resumed; keep all that a node remembers in its "
            "state, and draw from node.rng"
        )


def _fingerprint(value: object) -> bytes | None:
    """Digest a value. Give None for code, and for what is empty, huge or cannot be pickled."""
    if value is None or callable(value) or (isinstance(value, list | dict | set) and not value):
        return None
    if isinstance(value, np.ndarray) and value.nbytes > _MOST_WATCHED_BYTES:
        return None
    if inspect.isgenerator(value):
        value = repr(inspect.getgeneratorlocals(value))
    pickler = pickle.Pickler(pickled := io.BytesIO())
    pickler.fast = True  # Without a memo, equal values give equal bytes.
    try:
        pickler.dump(value)
    except Exception:
        return None
    return hashlib.sha256(pickled.getbuffer()).digest()
