"""What a forecast says."""

from dataclasses import dataclass
from typing import Literal

from airmean.core.types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Prediction:
    """The CE that a plan is expected to reach, in the user's units.

    Attributes:
        ce: CE after the last round, averaged over realizations.
        initial_ce: CE before the first round.
        limits: ``ce`` split by cause, so that the squares add up to its square: ``mixing`` that
            is unfinished, ``interference`` and fading, ``noise``, and ``imbalance`` of the weights.
        rounds: (points,) the rounds at which ``curve`` is given, from 0.
        curve: (points,) the expected CE on the way.
        diverges: Whether the error grows toward the end.
        warning: The cause and the remedy, if the plan diverges or ends over half ``initial_ce``,
            or if the range is far wider than the values.
        method: Where ``ce`` comes from. Steps too large for the ``recursion`` get a ``pilot``
            simulation, or only a ``rough`` figure if that would take long.

    Example:
        >>> network, channel = airmean.random_network(3), airmean.Channel()
        >>> plan = airmean.make_plan(network, channel, rounds=100)
        >>> prediction = airmean.predict(plan, network, channel, values=[20, 22, 27])
        >>> prediction.method, prediction.limited_by
        ('recursion', 'interference')
    """

    ce: float
    initial_ce: float
    limits: dict[str, float]
    rounds: Ints
    curve: Floats
    diverges: bool
    warning: str | None
    method: Literal["recursion", "pilot", "rough"] = "recursion"

    @property
    def limited_by(self) -> str:
        """The largest of the ``limits``."""
        return max(self.limits, key=self.limits.__getitem__)
