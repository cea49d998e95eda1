"""What a run record holds, and its tables. Every composite entry is JSON text."""

from typing import Any, Literal, TypeVar

import msgspec
import numpy as np

from airmean.core.forecast.prediction import Prediction
from airmean.core.plan import Plan
from airmean.core.types import Floats
from airmean.core.values import ValueRange

RECORD_FILE = "record.sqlite"
FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"airm")

RadioSource = Literal["loopback", "virtual", "hardware"]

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


class Lineup(msgspec.Struct, frozen=True):
    """Who is to take part, as the input files had it.

    Attributes:
        values: The values that the controller can supply.
        air_gain: (listener, sender) the software air's true gains, in a loopback run.
    """

    nodes: tuple[str, ...]
    values: dict[str, float]
    value_range: ValueRange
    air_gain: Floats | None = None


class Header(msgspec.Struct, frozen=True):
    """All that is known before a node joins, which is enough to start the run again."""

    run: str
    began_unix_s: float
    experiment: dict[str, Any]
    versions: dict[str, str]
    lineup: Lineup


class Start(msgspec.Struct, frozen=True):
    """The starting values, once the nodes have said which they hold themselves.

    Attributes:
        range_is_public: False if the range came from the values, so that no node may learn it.
    """

    values: dict[str, float]
    value_range: ValueRange
    range_is_public: bool

    def of(self, nodes: tuple[str, ...]) -> Floats:
        """Give these nodes' starting values."""
        return np.array([self.values[name] for name in nodes])


class Stage(msgspec.Struct, frozen=True, eq=False):
    """Rounds under one plan. A run has one stage, and another each time that it loses nodes.

    Every node begins a stage at its starting value.

    Attributes:
        first_round: The round that takes the plan's first steps.
        noise_mw: (nodes,) the sigma² that each node subtracts.
        share: The share of rounds in which a node hears a given neighbour.
    """

    first_round: int
    plan: Plan
    noise_mw: Floats
    share: float
    spectral_gap: float
    prediction: Prediction

    @property
    def last_round(self) -> int:
        """The round that takes the plan's last steps."""
        return self.first_round + self.plan.rounds - 1


_Part = TypeVar("_Part")


def to_json(part: object) -> str:
    """Write a part, with every number exact."""
    return msgspec.json.encode(part, enc_hook=lambda numbers: numbers.tolist()).decode()


def from_json(text: str, kind: type[_Part]) -> _Part:
    """Read what ``to_json`` wrote."""
    return msgspec.json.decode(text, type=kind, dec_hook=lambda _, numbers: np.array(numbers))
