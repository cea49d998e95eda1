"""What ``design`` found."""

from dataclasses import dataclass

from airmean.core.forecast.prediction import Prediction
from airmean.core.plan import Plan


@dataclass(frozen=True, eq=False)
class Design:
    """A plan, and what to expect of it.

    Attributes:
        gap_bound: The widest gap that any power control could give, when gamma is capped.
        target_ce: The error that the plan's rounds were chosen to reach, if one was asked for.
    """

    plan: Plan
    spectral_gap: float
    prediction: Prediction
    gap_bound: float | None = None
    target_ce: float | None = None
