"""What ``design`` found."""

from dataclasses import dataclass

from airmean.core.forecast.prediction import Prediction
from airmean.core.plan import Plan


@dataclass(frozen=True, eq=False)
class Design:
    """A plan, and what to expect of it.

    Attributes:
        plan: The powers and steps.
        spectral_gap: That of the plan's mean weights.
        prediction: The error to expect. Only the rule ``mean`` has one.
        gap_bound: The widest gap that any power control could give, when gamma is capped.
        target_ce: The error that the plan's rounds were chosen to reach, if one was asked for.
        warnings: Every warning that was given on the way.

    Example:
        >>> found = airmean.design(airmean.load_experiment(nodes=3, rounds=100))
        >>> found.plan.rounds, found.warnings
        (100, ())
    """

    plan: Plan
    spectral_gap: float
    prediction: Prediction | None
    gap_bound: float | None = None
    target_ce: float | None = None
    warnings: tuple[str, ...] = ()
