"""A rule on its way to a process that works for its owner: a local node, or a sweep's worker.

A parcel is code. It goes down a child's own pipe or to the cluster that the user named, and is
never stored or sent on the control wire.
"""

import functools
import io
import pickle
import sys
from typing import Any

import cloudpickle
import msgspec

from airmean.core.rule import Rule
from airmean.errors import InputError
from airmean.rules.identity import RuleIdentity, identify
from airmean.system.loading import run_as_module, source_of

_CACHED = type(functools.cache(int))


class SerializedRule(msgspec.Struct, frozen=True):
    """A rule that needs no shared disk.

    Attributes:
        module: The name, path and text of the rule's file. None for a rule from an installed
            package, and for one from a script or a notebook, which is pickled whole.
    """

    identity: RuleIdentity
    module: tuple[str, str, str] | None
    pickled: bytes


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Also takes a script's ``functools.cache`` along, of which cloudpickle keeps only the name."""

    def reducer_override(self, item: Any) -> Any:
        if type(item) is _CACHED and item.__module__ == "__main__":
            return _cached, (item.__wrapped__, item.cache_parameters())
        return super().reducer_override(item)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def pack(rule: Rule) -> SerializedRule:
    """Make a rule ready to travel."""
    name = type(rule).__module__
    module = sys.modules.get(name)
    alone = module is not None and name != "__main__" and not getattr(module, "__package__", "")
    source = source_of(module) if module and alone else None
    try:
        _Pickler(pickled := io.BytesIO()).dump(rule)
    except Exception as error:
        raise InputError(
            f"rule {type(rule).__name__} cannot be handed to another process ({error}); open "
            "files and connections inside its methods, and keep none in its attributes"
        ) from error
    file = (name, str(module.__file__), source) if module and source else None
    return SerializedRule(identify(rule), file, pickled.getvalue())


def unpack(serialized: SerializedRule) -> Rule:
    """Give the rule back, in this process."""
    try:
        if serialized.module is not None:
            run_as_module(*serialized.module)
        rule: Rule = pickle.loads(serialized.pickled)
    except Exception as error:
        raise InputError(
            f"rule {serialized.identity.name} does not load in another process ({error!r}); "
            "install there whatever it imports, or define it in a file of its own"
        ) from error
    return rule
