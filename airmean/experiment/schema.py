"""The experiment's keys as data: what each holds, for checks, messages and the starter file."""

import difflib
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import inspect as schema

from airmean.errors import name_list
from airmean.experiment.keys import Experiment


@dataclass(frozen=True)
class Key:
    """One key of an experiment.

    Attributes:
        name: As in the file; a key of a table is dotted, as in ``bench.overlap``.
        kind: Its type, less its description and less None.
        default: What it holds when it is not given.
        description: A sentence for the user; may be empty inside a table.
        metavar: What stands for its value in a flag's help, as in ``FILE``.
    """

    name: str
    kind: schema.Type
    default: object
    description: str
    metavar: str | None

    @property
    def is_table(self) -> bool:
        """Whether it holds keys of its own."""
        return isinstance(self.kind, schema.StructType)

    @property
    def is_path(self) -> bool:
        """Whether it names a file or a folder."""
        return isinstance(self.kind, schema.CustomType) and self.kind.cls is Path


@functools.cache
def all_keys() -> dict[str, Key]:
    """List every key by name, each table followed by its own."""
    keys = _keys_of(schema.type_info(Experiment), "")
    return {key.name: key for key in keys if key.name != "pinned"}


def _keys_of(table: schema.Type, prefix: str) -> Iterable[Key]:
    assert isinstance(table, schema.StructType)
    for field in table.fields:
        default = field.default if field.default is not msgspec.NODEFAULT else None
        if field.default_factory is not msgspec.NODEFAULT:
            default = field.default_factory()
        notes = (
            field.type if isinstance(field.type, schema.Metadata) else schema.Metadata(field.type)
        )
        description = (notes.extra_json_schema or {}).get("description", "")
        metavar = (notes.extra or {}).get("metavar")
        key = Key(prefix + field.name, _bare(field.type), default, description, metavar)
        yield key
        if key.is_table:
            yield from _keys_of(key.kind, f"{key.name}.")


def _bare(kind: schema.Type) -> schema.Type:
    while isinstance(kind, schema.Metadata | schema.UnionType):
        kind = kind.type if isinstance(kind, schema.Metadata) else kind.types[0]
    return kind


def nearest_key(unknown: str) -> str | None:
    """Find the key that a misspelt or misplaced one most likely meant."""
    spelling = unknown.casefold().replace("-", "_").strip("_")
    last = spelling.rpartition(".")[2]
    names = list(all_keys())
    guesses = (
        [name for name in names if name == spelling]
        or [name for name in names if name.rpartition(".")[2] == last]
        or difflib.get_close_matches(spelling, names, n=1)
        or [name for name in names if name.rpartition(".")[2].startswith(f"{last}_")]
    )
    return guesses[0] if guesses else None


def allowed(kind: schema.Type) -> str:
    """Say in words what a type holds, as in "a whole number from 1 to 100"."""
    match kind := _bare(kind):
        case schema.LiteralType(values=choices):
            return f"one of {name_list(map(str, choices))}"
        case schema.IntType() | schema.FloatType():
            noun = "a whole number" if isinstance(kind, schema.IntType) else "a number"
            return noun + _bounds(kind)
        case schema.TupleType(item_types=items):
            return f"a list of {len(items)} numbers"
        case schema.VarTupleType(item_type=item) | schema.ListType(item_type=item):
            return "a list" + _each(item)
        case schema.DictType(value_type=item):
            return "a table of names" + _each(item)
    words = {schema.BoolType: "true or false", schema.StructType: "a table of keys"}
    return words.get(type(kind), "text in quotes")


def _each(item: schema.Type) -> str:
    return "" if isinstance(item, schema.AnyType) else f", each {allowed(item)}"


def _bounds(kind: schema.IntType | schema.FloatType) -> str:
    style = "," if isinstance(kind, schema.IntType) else "g"
    limits = {"at least": kind.ge, "above": kind.gt, "at most": kind.le, "below": kind.lt}
    given = [f" {words} {limit:{style}}" for words, limit in limits.items() if limit is not None]
    if kind.ge is not None and kind.le is not None:
        given = [f" from {kind.ge:{style}} to {kind.le:{style}}"]
    if kind.multiple_of:
        given.append(f" a multiple of {kind.multiple_of}")
    return " and".join(given)


class Section(NamedTuple):
    """A heading, and what to know before choosing among its keys."""

    title: str
    advice: str = ""


# Each begins at this key, and runs through the fields of Experiment up to the next.
_BY_FIRST_KEY = {
    "gains": Section("The network", "give one of gains, trace, positions and nodes"),
    "values": Section("The values"),
    "gain_unit": Section("Reading files", "airmean says when it needs one of these"),
    "rule": Section("The rule and the plan", "give scheme or plan"),
    "channel": Section("The channel"),
    "realizations": Section("Random draws"),
    "loopback": Section("Radios and hosts", "give one of loopback, radio and listen"),
    "vary": Section("Sweeps"),
    "signal": Section("What the radios send and capture"),
    "air": Section("The software air of loopback runs and virtual Plutos"),
    "bench": Section("The bench channel of the simulator", "a sounding measures these"),
}


@functools.cache
def sections() -> dict[str, Section]:
    """Give every key's section, in the order of the keys."""
    found, section = {}, Section("")
    for key in all_keys():
        found[key] = section = _BY_FIRST_KEY.get(key, section)
    return found
