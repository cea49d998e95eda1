"""How far the nodes are from the mean and from each other."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from airmean.core.units import Floats, Ints
from airmean.core.values import ValueRange

MAX_CURVE_POINTS = 10_000
MAX_TRAJECTORIES = 64
CONFIDENCE = 0.95

_EARLY_ROUNDS = 1000  # The error falls fastest here, so a curve keeps them all.
_NORMAL_FACTOR = 1.96  # For stored results that do not say how many realizations they hold.
_ROUNDING = 1e-12
_SETTLING_PART = 10  # A tracking error leaves out the first tenth of the rounds.


def errors_of(values: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Give CE and RMSE of (..., nodes, size) values, as an RMS over nodes and entries.

    CE is their distance from the target, and RMSE that from their own present mean.
    """
    with np.errstate(over="ignore", invalid="ignore"):  # A rule may diverge.
        ce = np.sqrt(np.mean((values - target) ** 2, axis=(-2, -1)))
        return np.asarray(ce), np.asarray(np.sqrt(np.var(values, axis=-2).mean(axis=-1)))


def student_factor(samples: int) -> float:
    """Give the half-width of a mean's 95 % interval, in standard errors, by Student's t."""
    from scipy.special import stdtrit

    return float(stdtrit(samples - 1, (1 + CONFIDENCE) / 2))


def mean_interval(samples: Floats) -> tuple[float, float, float]:
    """Give the mean of some samples and the ends of its 95 % interval, which one sample lacks."""
    mean, count = float(np.mean(samples)), len(samples)
    if count < 2:
        return mean, -np.inf, np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        half = student_factor(count) * float(np.std(samples, ddof=1)) / count**0.5
    return mean, mean - half, mean + half


def curve_rounds(rounds: int) -> Ints:
    """Choose the rounds that a curve keeps: all of a short run, a bounded number of a long one.

    Round 0 is the start. A long run keeps its first 1,000 rounds, evenly spaced ones and the last.
    """
    stride = -(-rounds // MAX_CURVE_POINTS) or 1
    early = np.arange(min(rounds, _EARLY_ROUNDS))
    return np.union1d(early, np.append(np.arange(0, rounds, stride), rounds)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Curves:
    """The course of one plan, over many realizations or in one run.

    Attributes:
        rounds: (points,) the rounds kept: from 0, unless the record dropped its oldest.
        ce: (points,) CE, averaged over realizations.
        ce_sem: (points,) the standard error of that average; 0 for one realization.
        rmse: (points,) RMSE, averaged likewise.
        rmse_sem: (points,) its standard error.
        trajectory: (points, nodes) the first realization, for up to ``MAX_TRAJECTORIES`` nodes. Of
            a vector it holds the first entry.
        final_values: (nodes,) or (nodes, size) where the first realization ended.
        scores: The rule's own figures in the first realization, each (score_rounds, nodes).
        score_rounds: The rounds at which those are kept. The last round is one.
        final_ces: (samples,) the last CE of each realization or repeat. ``final_ce`` is their mean.
        moving_mean: (points,) the readings' mean of the moment, which CE is then measured from.
            Of a vector it holds the first entry. None unless the readings change.
        spread: (points,) the RMS distance of the readings from that mean, or None likewise.
    """

    rounds: Ints
    ce: Floats
    ce_sem: Floats
    rmse: Floats
    rmse_sem: Floats
    trajectory: Floats
    final_values: Floats
    scores: dict[str, Floats] = field(default_factory=dict)
    score_rounds: Ints | None = None
    final_ces: Floats | None = None
    moving_mean: Floats | None = None
    spread: Floats | None = None

    @property
    def final_ce(self) -> float:
        """CE after the last round."""
        return float(self.ce[-1])

    @property
    def final_rmse(self) -> float:
        """RMSE after the last round."""
        return float(self.rmse[-1])

    @property
    def readings_change(self) -> bool:
        """Whether the readings did change, so that the result goes by ``tracking_ce``."""
        if self.moving_mean is None or self.spread is None:
            return False
        moved = max(np.ptp(self.moving_mean), np.ptp(self.spread))
        return bool(moved > _ROUNDING * max(np.abs(self.moving_mean).max(), self.spread.max()))

    @property
    def tracking_ce(self) -> float | None:
        """With readings that change, the RMS of CE over the realizations and the later rounds."""
        if self.moving_mean is None:
            return None
        scatter = (self.samples - 1) * self.ce_sem**2
        return self._settled_rms(self.ce**2 + scatter)

    @property
    def tracking_spread(self) -> float | None:
        """The RMS of ``spread`` over the same rounds: the error of nodes that exchange nothing."""
        return None if self.spread is None else self._settled_rms(self.spread**2)

    @property
    def samples(self) -> int:
        """How many realizations or repeats were averaged; 1 if their errors were not kept."""
        return 1 if self.final_ces is None else len(self.final_ces)

    def interval(self, of: Literal["ce", "rmse"] = "ce") -> tuple[Floats, Floats] | None:
        """Give (points,) the ends of an error's 95 % interval; None if it has a single sample."""
        mean, sem = (self.ce, self.ce_sem) if of == "ce" else (self.rmse, self.rmse_sem)
        if self.samples < 2 and not sem.any():
            return None
        half = sem * (student_factor(self.samples) if self.samples > 1 else _NORMAL_FACTOR)
        with np.errstate(invalid="ignore"):
            return np.maximum(mean - half, 0), mean + half

    def in_units(self, value_range: ValueRange) -> "Curves":
        """Turn curves of states into curves in the user's units."""
        errors = "ce", "ce_sem", "rmse", "rmse_sem", "final_ces", "spread"
        known = {key: numbers for key, numbers in vars(self).items() if numbers is not None}
        changes = {key: known[key] * value_range.half_width for key in errors if key in known}
        for key in known.keys() & {"trajectory", "final_values", "moving_mean"}:
            changes[key] = value_range.to_values(known[key])
        return replace(self, **changes)

    def _settled_rms(self, squares: Floats) -> float:
        """Average over the later rounds. A kept round stands for those since the one before."""
        first = self.rounds[-1] // _SETTLING_PART
        weights = np.diff(np.maximum(self.rounds, first), prepend=max(self.rounds[0], first))
        return float(np.sqrt(np.average(squares, weights=weights if weights.any() else None)))
