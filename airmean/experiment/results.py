"""What a design, a simulation or a run found, and how a run stands meanwhile."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np

from airmean.core.metrics import Curves, errors_of, mean_interval
from airmean.core.network import Network
from airmean.core.plan import Plan
from airmean.core.units import Bools, Floats, Ints
from airmean.core.values import ValueRange
from airmean.experiment.keys import Experiment
from airmean.planning.forecast import Prediction
from airmean.rules.identity import RuleIdentity
from airmean.sdr.sounding.result import Spectrum

Source = Literal["simulation", "loopback", "virtual", "hardware"]

Cause = Literal[
    "mixing",
    "noise",
    "interference",
    "imbalance",
    "dead link",
    "push",
    "distortion",
    "lag",
    "entry",
    "bound",
    "divergence",
]
"""What spoiled a result."""


@dataclass(frozen=True)
class Repeat:
    """One run of a set, whether or not it finished.

    Attributes:
        number: From 1. The schemes' repeats of one number shared a sounding.
        folder: Where the run is.
        final_ce: None if it did not finish. It is then left out of the pooled figures.
        failure: Why it did not finish.
        warnings: Those that it gave.
    """

    scheme: str
    number: int
    folder: str
    final_ce: float | None
    failure: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """One plan, what it did, and, for the rule ``mean``, what it was expected to do.

    In a set of repeats the errors are pooled, and the plan and the values are the first repeat's.
    """

    plan: Plan
    spectral_gap: float
    prediction: Prediction | None
    curves: Curves


@dataclass(frozen=True)
class Claim:
    """One claim, whether the results bear it out, and the figures that say so.

    Attributes:
        holds: None if the repeats cannot tell.
    """

    statement: str
    holds: bool | None
    evidence: str

    @property
    def verdict(self) -> str:
        """``holds``, ``fails`` or ``undecided``."""
        return "undecided" if self.holds is None else "holds" if self.holds else "fails"


class Difference(NamedTuple):
    """One scheme's final CE less another's, paired by repeat or by realization.

    Attributes:
        mean: Over the ``pairs`` in which both finished.
        low: With ``high``, the 95 % interval of that mean.
    """

    scheme: str
    other: str
    mean: float
    low: float
    high: float
    pairs: int


class Outage(NamedTuple):
    """Rounds in which a sounded link was not heard.

    Attributes:
        sender: None if the listener heard no node at all.
        listener: None if no node heard the sender.
        last_round: None if it lasted to the end.
    """

    sender: str | None
    listener: str | None
    first_round: int
    last_round: int | None


@dataclass(frozen=True)
class Event:
    """Something worth knowing that happened in a run."""

    round: int
    elapsed_s: float
    kind: str
    text: str


@dataclass(frozen=True, eq=False)
class LinkHistory:
    """What the listeners measured during a run.

    Attributes:
        movement_db: The RMS departure of the links from their means. None if no link was measured,
            as on shared tones with no pilots.
        bias: The most that the links, as measured, can have moved the mean, whatever the values.
            It is a share of the starting error, and None likewise or for any rule but ``mean``.
        burst_share: The share of a node's rounds in which the noise was 10 dB over its floor,
            and more than its senders' own phase noise and distortion explain.
        rounds: (points,) the rounds kept.
        names: The (sender, listener) of a few links, from the stillest to the one that moved most.
        gain_db: (points, links) their gains; NaN in a round in which one was not heard.
        bias_curve: (points,) ``bias`` on the way, or NaN.
        explained_shift: How much of the shift of the nodes' mean the measured links do explain,
            in the user's units. None where ``bias`` is, and if the rounds were thinned.
        outages: The dead links, transmitters and receivers.
    """

    movement_db: float | None
    bias: float | None
    burst_share: float
    rounds: Ints
    names: tuple[tuple[str, str], ...]
    gain_db: Floats
    bias_curve: Floats
    explained_shift: float | None = None
    outages: tuple[Outage, ...] = ()


@dataclass(frozen=True, eq=False)
class RunDetails:
    """What only a run has.

    Attributes:
        stopped: Why the run ended early; None if it finished.
        lost: The nodes that the run went on without, from the start or later.
        target_mean: The mean that the remaining nodes sought, if any were lost and a value is one
            number.
        absent: Those of ``lost`` that never took part. No array has an entry for them.
        meant_mean: The mean with the lost nodes too, if the controller had their values.
        first_round: Where the outcome's plan began: later than 1 if nodes were lost on the way.
        links: None if the record holds no links of any round.
        air_time_s: The room's time that the rounds took, on a software air.
    """

    rounds_done: int
    rounds_per_second: float
    events: tuple[Event, ...] = ()
    spectrum: Spectrum | None = None
    stopped: str | None = None
    lost: tuple[str, ...] = ()
    target_mean: float | None = None
    absent: tuple[str, ...] = ()
    meant_mean: float | None = None
    first_round: int = 1
    links: LinkHistory | None = None
    air_time_s: float | None = None


@dataclass(frozen=True, eq=False)
class Results:
    """A simulation or a run, in the user's units. Arrays follow ``network.nodes``.

    Attributes:
        command: The command that repeats it from its experiment file.
        source: Where the numbers come from. Only ``hardware`` is measured on real air.
        network: The gains that the plans were made for; in a run, the sounded ones.
        values: (nodes,) or (nodes, size) the starting values. If the rule's estimate has another
            size, these are its starting estimates.
        schemes: Each plan's outcome, by its name. A single run has one.
        claims: The verdicts on the paper's claims, from ``paper``.
        rule: What the nodes ran. Unless it ``finds_mean`` or has a ``target``, CE is a distance
            and no error.
        warnings: Every warning that was given.
        target: (size,) the right answer at the end, where that is not the mean of ``values``.
        repeats: Every run of a set. Empty for a simulation or a single run.
        cause: What spoiled the best scheme's result; None if nothing did.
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
    target: Floats | None = None
    repeats: tuple[Repeat, ...] = ()
    cause: Cause | None = None

    @property
    def has_answer(self) -> bool:
        """Whether there is a right answer, so that CE is an error."""
        return self.rule.judged

    @property
    def on_bench(self) -> bool:
        """Whether it comes from radios or from a model of them, so that tones and weights apply."""
        return self.source != "simulation" or self.experiment.channel == "bench"

    @property
    def size(self) -> int:
        """The numbers in one node's value."""
        return int(self.values[0].size)

    @property
    def true_mean(self) -> float | Floats:
        """The mean of the starting values: one number, or (size,)."""
        return _mean(self.values)

    @property
    def target_mean(self) -> float | Floats:
        """What CE is measured from at the end: the rule's target, or the remaining nodes' mean."""
        moving_mean = self.best.curves.moving_mean
        if moving_mean is not None and self.values.ndim == 1:
            return float(moving_mean[-1])
        if self.target is not None:
            return float(self.target[0]) if self.values.ndim == 1 else self.target
        return _mean(self.values[self.remaining])

    @property
    def initial_ce(self) -> float:
        """CE before the first round, among the nodes that were not lost."""
        values = self.values[self.remaining].reshape(-1, self.size)
        fixed = self.target is not None and self.best.curves.moving_mean is None
        return float(errors_of(values, np.asarray(self.target if fixed else values.mean(0)))[0])

    @property
    def rounds_planned(self) -> int:
        """The round in which the experiment ends, or was to end."""
        if self.run and self.experiment.forever:
            return self.run.rounds_done
        return self.best.plan.rounds + (self.run.first_round - 1 if self.run else 0)

    @property
    def remaining(self) -> Bools:
        """(nodes,) True for those that took part at the end."""
        lost = self.run.lost if self.run else ()
        return np.array([name not in lost for name in self.network.nodes])

    @property
    def best(self) -> Outcome:
        """The outcome with the least error; in a single run, the only one."""
        return min(self.schemes.values(), key=_error)

    def final_ces_by_number(self, scheme: str) -> dict[int, float]:
        """Give the final CE of each of a scheme's finished repeats or realizations, from 1."""
        if self.repeats:
            own = (each for each in self.repeats if each.scheme == scheme)
            return {each.number: each.final_ce for each in own if each.final_ce is not None}
        final_ces = self.schemes[scheme].curves.final_ces
        return {} if final_ces is None else dict(enumerate(final_ces.tolist(), 1))

    @property
    def differences(self) -> list[Difference]:
        """Each scheme against each better one, wherever they have two pairs or more."""
        ranked = sorted(self.schemes, key=lambda name: _error(self.schemes[name]))
        finals = {name: self.final_ces_by_number(name) for name in ranked}
        found = []
        for better, worse in combinations(ranked, 2):
            both = sorted(finals[better].keys() & finals[worse].keys())
            gaps = np.array([finals[worse][number] - finals[better][number] for number in both])
            if len(gaps) > 1 and self.has_answer:
                found.append(Difference(worse, better, *mean_interval(gaps), len(gaps)))
        return found


def _error(outcome: Outcome) -> float:
    curves = outcome.curves
    error = curves.tracking_ce if curves.readings_change else curves.final_ce
    return np.inf if error is None or np.isnan(error) else error


@dataclass(frozen=True)
class NodeResult:
    """How a run ended, as one node saw it.

    Attributes:
        value: The node's last estimate: a number, or a list for a vector. None if the run stopped
            early, or if its range was taken from the values, for then the node is not told it.
        stopped: Why the run ended early; None if it finished.
        is_mean: Whether the rule seeks the mean of the values.
        missing: How many nodes the run went without. Their values are not in ``value``.
        doubtful: Whether the controller found the run's result poor. It says no more than that.
    """

    rounds_done: int
    value: float | list[float] | None
    stopped: str | None
    is_mean: bool = True
    missing: int = 0
    doubtful: bool = False


def _mean(values: Floats) -> float | Floats:
    return float(values.mean()) if values.ndim == 1 else np.asarray(values.mean(axis=0))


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


@dataclass(frozen=True)
class NodeStatus:
    """One node, as the controller last heard of it.

    Attributes:
        value: In the user's units. Of a vector it is the first entry.
        snr_db: Signal over noise in its last capture; None before the first.
        clipped: How many of its captures have clipped so far.
        last_contact_s: How long ago it was last heard from.
        lost: Whether the run has gone on without it.
        scores: The rule's own figures.
        reading: Its reading of this round, if readings change. Of a vector it is the first entry.
        quiet: Whether its sensor has gone quiet, so that it keeps its last reading.
    """

    name: str
    value: float
    snr_db: float | None = None
    clipped: int = 0
    last_contact_s: float = 0.0
    lost: bool = False
    scores: dict[str, float] = field(default_factory=dict)
    reading: float | None = None
    quiet: bool = False


@dataclass(frozen=True)
class SetProgress:
    """Where a run stands in a set of repeats.

    Attributes:
        scheme: That of the run under way.
        repeat: Its number, from 1, of ``repeats``.
        runs_done: The runs that have ended, of ``runs`` in the whole set.
    """

    scheme: str
    repeat: int
    repeats: int
    runs_done: int
    runs: int


@dataclass(frozen=True)
class RoundStatus:
    """A run after a round, or while it waits. The same round may be reported more than once.

    Attributes:
        round: The rounds done; 0 before the first.
        rounds: The rounds planned; 0 if the run goes on until it is interrupted.
        ce: CE now, in the user's units; with no right answer, the distance between the nodes.
        target_mean: What ``ce`` is measured from: the mean, that of the moment if readings change,
            or the rule's target. Of a vector it is the first entry.
        rounds_per_second: The pace so far; 0 while unknown.
        note: What the run is doing other than rounds, such as waiting for a node.
        finds_mean: Whether the rule seeks the mean of the values.
        size: The numbers in a node's estimate.
        link_movement_db: How far the links have strayed from their means so far (RMS).
        bias: The most that the weights can have moved the mean, as a share of the starting error.
        has_target: Whether the rule names a right answer that is not the mean.
        spread: The RMS distance of this round's readings from their mean, if they change.
        in_set: Where this run stands in its set, if it is one of several.
    """

    round: int
    rounds: int
    nodes: tuple[NodeStatus, ...]
    ce: float
    target_mean: float
    rounds_per_second: float = 0.0
    note: str | None = None
    finds_mean: bool = True
    size: int = 1
    link_movement_db: float | None = None
    bias: float | None = None
    has_target: bool = False
    spread: float | None = None
    in_set: SetProgress | None = None
