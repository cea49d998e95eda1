"""What a run record holds, and its tables. Every composite entry is JSON text."""

from typing import TypeVar

import msgspec
import numpy as np

RECORD_FILE = "record.sqlite"
FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"airm")

SCHEMA = """
CREATE TABLE parts (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE stages (id INTEGER PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE rounds (
    round INTEGER PRIMARY KEY,
    elapsed_s REAL NOT NULL,
    duration_s REAL NOT NULL,
    attempts INTEGER NOT NULL,
    energy_mw TEXT NOT NULL,
    state TEXT NOT NULL,
    value TEXT NOT NULL,
    peak TEXT NOT NULL
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    round INTEGER NOT NULL,
    elapsed_s REAL NOT NULL,
    kind TEXT NOT NULL,
    text TEXT NOT NULL
);
"""


_Part = TypeVar("_Part")


def to_json(part: object) -> str:
    """Write a part, with every number exact."""
    return msgspec.json.encode(part, enc_hook=lambda numbers: numbers.tolist()).decode()


def from_json(text: str, kind: type[_Part]) -> _Part:
    """Read what ``to_json`` wrote."""
    return msgspec.json.decode(text, type=kind, dec_hook=lambda _, numbers: np.array(numbers))
