"""What a simulation or a run found."""

from dataclasses import dataclass, field
from typing import Literal

from airmean.core.forecast.prediction import Prediction
from airmean.core.metrics import Curves
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.types import Floats
from airmean.core.values import ValueRange
from airmean.model.experiment import Experiment
from airmean.model.rule_identity import RuleIdentity

Source = Literal["simulation", "loopback", "virtual", "hardware"]


@dataclass(frozen=True, eq=False)
class Outcome:
    """One plan, what it did, and, for the rule ``mean``, what it was expected to do."""

    plan: Plan
    spectral_gap: float
    prediction: Prediction | None
    curves: Curves


@dataclass(frozen=True)
class Claim:
    """One claim, whether this run bears it out, and the figures that say so."""

    statement: str
    holds: bool
    evidence: str


@dataclass(frozen=True)
class Event:
    """Something worth knowing that happened in a run."""

    round: int
    elapsed_s: float
    kind: str
    text: str


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One capture as a node heard it, with the two bands in which it measures energy."""

    node: str
    frequency_hz: Floats
    power_dbfs: Floats
    bands_hz: tuple[tuple[float, float], tuple[float, float]]


@dataclass(frozen=True, eq=False)
class RunDetails:
    """What only a run has.

    Attributes:
        stopped: Why the run ended early; None if it finished.
        lost: The nodes that the run went on without.
        target_mean: The mean that the remaining nodes sought, if any were lost.
    """

    rounds_done: int
    rounds_per_second: float
    events: tuple[Event, ...] = ()
    spectrum: Spectrum | None = None
    stopped: str | None = None
    lost: tuple[str, ...] = ()
    target_mean: float | None = None


@dataclass(frozen=True, eq=False)
class Results:
    """A simulation or a run, in the user's units. Arrays follow ``network.nodes``.

    Attributes:
        command: The command that repeats it from its experiment file.
        source: Where the numbers come from. Only ``hardware`` is measured on real air.
        network: The gains that the plans were made for; in a run, the sounded ones.
        values: (nodes,) or (nodes, size) the starting values. If the rule's estimate has another
            size, these are its starting estimates.
        schemes: Each plan's outcome, by its name. A run has one.
        claims: The verdicts on the paper's claims, from ``paper``.
        rule: What the nodes ran. Unless it ``finds_mean``, CE is a distance and no error.
        warnings: Every warning that was given.
    """

    command: Literal["paper", "simulate", "run"]
    source: Source
    experiment: Experiment
    network: Network
    values: Floats
    value_range: ValueRange
    schemes: dict[str, Outcome]
    run: RunDetails | None = None
    claims: tuple[Claim, ...] = field(default=())
    rule: RuleIdentity = field(default_factory=RuleIdentity)
    warnings: tuple[str, ...] = ()

    @property
    def true_mean(self) -> float:
        """The mean of the starting values."""
        return float(self.values.mean())

    @property
    def initial_ce(self) -> float:
        """CE before the first round."""
        return float(self.values.std())

    @property
    def target_mean(self) -> float:
        """The mean that CE is measured from at the end: the true one, unless nodes were lost."""
        if self.run and self.run.target_mean is not None:
            return self.run.target_mean
        return self.true_mean

    @property
    def best(self) -> Outcome:
        """The outcome with the least final CE; in a run, the only one."""
        return min(self.schemes.values(), key=lambda outcome: outcome.curves.final_ce)
