"""One finished round, as the controller commits it and the record gives it back."""

from typing import NamedTuple

from airmean.core.rule import State
from airmean.core.types import Floats


class Round(NamedTuple):
    """Arrays and lists follow the nodes of the round's stage.

    Attributes:
        round: Its number in the run, from 1.
        elapsed_s: When it was committed, since the run began.
        duration_s: How long its last attempt took.
        attempts: How often it was tried.
        energy_mw: (nodes, size, 2) the power heard on each subcarrier, noise included.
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

    @property
    def states(self) -> list[State]:
        """Each node's whole state after the round."""
        return [{"x": x, **rest} for x, rest in zip(self.state, self.memory, strict=True)]
