"""What a run settles before its rounds, and each round as it is committed."""

import math
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from airmean.core.plan import Plan
from airmean.core.rule import State
from airmean.core.units import Floats
from airmean.core.values import ValueRange
from airmean.planning.forecast import Prediction
from airmean.rules.identity import MEAN, RuleIdentity

RadioSource = Literal["loopback", "virtual", "hardware"]

Value = float | tuple[float, ...]
"""One node's value, in the user's units."""


def to_value(numbers: Floats) -> Value:
    """Give one number as a float, and several as a tuple."""
    return numbers.item() if numbers.size == 1 else tuple(numbers.tolist())


def reveals(value_range: ValueRange, values: ArrayLike) -> bool:
    """Tell whether a range was taken from these values, and so gives two of them away."""
    if not np.size(values):
        return False
    taken = ValueRange.around(values)
    if np.shape(taken.low) != np.shape(value_range.low):
        return False
    gaps = np.subtract([taken.low, taken.high], [value_range.low, value_range.high])
    return bool(np.all(np.abs(gaps) <= 1e-9 * value_range.half_widths))


def shareable_range(value_range: ValueRange, values: ArrayLike) -> tuple[Value, Value] | None:
    """Give the ``range`` for an experiment file, or None if it was taken from the values."""
    return None if reveals(value_range, values) else (value_range.low, value_range.high)


class Participants(msgspec.Struct, frozen=True):
    """Who is to take part, as the input files had it.

    Attributes:
        values: The values that the controller can supply.
        air_gain: (listener, sender) the software air's true gains, in a loopback run.
    """

    nodes: tuple[str, ...]
    values: dict[str, Value]
    value_range: ValueRange
    air_gain: Floats | None = None

    @property
    def size(self) -> int:
        """The numbers in a value."""
        return int(np.size(next(iter(self.values.values()), 0.0)))


class Header(msgspec.Struct, frozen=True):
    """All that is known before a node joins, which is enough to start the run again."""

    run: str
    began_unix_s: float
    experiment: dict[str, Any]
    versions: dict[str, str]
    lineup: Participants
    rule: RuleIdentity = MEAN


class Start(msgspec.Struct, frozen=True):
    """The starting values, once the nodes have said which they hold themselves.

    Attributes:
        range_is_public: False if the range came from the values, so that no node may learn it.
        estimates: Each node's first ``state["x"]``, if the rule does not begin at the values.
        sent_pairs: What the rule's ``send`` gives; None for one pair to each entry of the estimate.
        tracks: Whether the readings may change, so that each round records them.
    """

    values: dict[str, Value]
    value_range: ValueRange
    range_is_public: bool
    estimates: dict[str, tuple[float, ...]] = {}
    sent_pairs: int | None = None
    tracks: bool = False

    @property
    def size(self) -> int:
        """The numbers in a node's estimate."""
        return int(np.size(next(iter((self.estimates or self.values).values()))))

    @property
    def pairs(self) -> int:
        """The pairs of subcarriers that a node sends in a round."""
        return self.sent_pairs or self.size

    @property
    def units(self) -> ValueRange:
        """What maps an estimate to the user's units."""
        return self.value_range.for_size(self.size)

    def of(self, nodes: tuple[str, ...]) -> Floats:
        """Give these nodes' starting values."""
        return np.array([self.values[name] for name in nodes])

    def scaled(self, value: ArrayLike) -> Floats:
        """Give a value or a reading as a rule sees it, with the range mapped to [-1, 1]."""
        return self.value_range.to_state(np.atleast_1d(value)).clip(-1, 1)

    def state_of(self, name: str) -> Floats:
        """Give (size,) a node's starting value, scaled."""
        return self.scaled(self.values[name])

    def moved_to(self, values: dict[str, Value]) -> "Start":
        """Give the same start, with these nodes at other values."""
        return msgspec.structs.replace(self, values=self.values | values)

    def first_estimates(self, nodes: tuple[str, ...]) -> Floats:
        """Give (nodes, size) where these nodes begin, in the user's units."""
        if self.estimates:
            return self.units.to_values([self.estimates[name] for name in nodes])
        return self.of(nodes).reshape(len(nodes), -1)

    def to_average(self, nodes: tuple[str, ...]) -> Floats:
        """Give (nodes, size) what CE takes the mean of: the values, if the estimate is as long."""
        values = self.of(nodes).reshape(len(nodes), -1)
        return values if values.shape[1] == self.size else self.first_estimates(nodes)


class Stage(msgspec.Struct, frozen=True, eq=False):
    """Rounds under one plan. A run has one stage, and another whenever nodes leave or return.

    Every node starts its rule afresh in a stage, so that no trace of an absent node remains.

    Attributes:
        first_round: The round that takes the plan's first steps.
        noise_mw: (nodes,) each node's sounded sigma².
        share: The share of rounds in which a node hears a given neighbour.
        prediction: None for any rule but ``mean``, and for readings that change.
        values: The readings that the nodes begin from, where they replace the starting values.
        target: (size,) the right answer for these nodes, if the rule names one.
        endless: Whether it goes on past the end of the plan, whose last steps then hold.
    """

    first_round: int
    plan: Plan
    noise_mw: Floats
    share: float
    spectral_gap: float
    prediction: Prediction | None
    values: dict[str, Value] = {}
    target: Floats | None = None
    endless: bool = False

    @property
    def last_round(self) -> int:
        """The round that takes the plan's last steps."""
        return self.first_round + self.plan.rounds - 1

    def step(self, number: int) -> int:
        """Count a round of the run within the stage, from 1."""
        return number - self.first_round + 1

    def planned_step(self, number: int) -> int:
        """Give the round of the plan, from 1, whose steps a round of the run takes."""
        return min(self.step(number), self.plan.rounds)

    def rounds_after(self, number: int) -> float:
        """Count the rounds that are left once this one is done."""
        return math.inf if self.endless else self.last_round - number


class Round(NamedTuple):
    """One committed round. Arrays and lists follow the nodes of its stage.

    Attributes:
        round: Its number in the run, from 1.
        elapsed_s: When it was committed, since the run began.
        duration_s: How long its last attempt took.
        attempts: How often it was tried.
        energy_mw: (nodes, pairs, 2) the power heard on each subcarrier, noise included.
        state: (nodes, size) each node's ``state["x"]`` after it.
        value: (nodes, size) the same in the user's units.
        peak: (nodes,) the highest sample captured, as a share of full scale.
        gamma: (nodes,) the receive scaling that each node used.
        noise_mw: (nodes,) the noise that each node subtracted.
        gain: (listener, sender) as measured; NaN where a link was not heard.
        gain_variance: (listener, sender) of that measurement.
        memory: The rest of each node's state.
        scores: The rule's own figures at each node.
        movement_db: How far the links have strayed from their means so far (RMS), if known.
        bias: The bound so far on the bias, as a share of the starting error, if known.
        reading: (nodes, entries) each node's reading in the user's units, if readings change.
        target: (size,) the right answer for those readings, if the rule names one.
    """

    round: int
    elapsed_s: float
    duration_s: float
    attempts: int
    energy_mw: Floats
    state: Floats
    value: Floats
    peak: Floats
    gamma: Floats
    noise_mw: Floats
    gain: Floats
    gain_variance: Floats
    memory: list[State]
    scores: list[dict[str, float]]
    movement_db: float | None
    bias: float | None
    reading: Floats | None = None
    target: Floats | None = None

    @property
    def states(self) -> list[State]:
        """Each node's whole state after the round."""
        return [{"x": x, **rest} for x, rest in zip(self.state, self.memory, strict=True)]
