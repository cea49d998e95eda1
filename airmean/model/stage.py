"""What a run settles before its rounds: who takes part, from which values, under which plan."""

from typing import Any, Literal

import msgspec
import numpy as np

from airmean.core.forecast.prediction import Prediction
from airmean.core.plan import Plan
from airmean.core.types import Floats
from airmean.core.values import ValueRange

RadioSource = Literal["loopback", "virtual", "hardware"]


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
