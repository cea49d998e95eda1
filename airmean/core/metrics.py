"""How far the nodes are from the mean and from each other."""

from dataclasses import dataclass, field, replace

import numpy as np

from airmean.core.units import Floats, Ints
from airmean.core.values import ValueRange

MAX_CURVE_POINTS = 10_000
MAX_TRAJECTORIES = 64


def consensus_error(values: Floats, true_mean: float) -> Floats:
    """CE: the RMS distance of (..., nodes) values from the mean that they should find."""
    return np.asarray(np.sqrt(np.mean((values - true_mean) ** 2, axis=-1)))


def disagreement(values: Floats) -> Floats:
    """RMSE: the RMS distance of (..., nodes) values from their own present mean."""
    return np.asarray(np.std(values, axis=-1))


def errors_of(values: Floats, target: Floats) -> tuple[Floats, Floats]:
    """Give CE and RMSE of (..., nodes, size) values, as an RMS over the entries too."""
    ce = np.sqrt(np.mean((values - target) ** 2, axis=(-2, -1)))
    return np.asarray(ce), np.asarray(np.sqrt(np.var(values, axis=-2).mean(axis=-1)))


def curve_rounds(rounds: int) -> Ints:
    """Choose the rounds that a curve keeps: all of a short run, a bounded number of a long one.

    Round 0 is the start. A long run keeps its first 1,000 rounds, evenly spaced ones and the last.
    """
    stride = -(-rounds // MAX_CURVE_POINTS) or 1
    early = np.arange(min(rounds, 1000))
    return np.union1d(early, np.append(np.arange(0, rounds, stride), rounds)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Curves:
    """The course of one plan, over many realizations or in one run.

    Attributes:
        rounds: (points,) the rounds kept, from 0.
        ce: (points,) CE, averaged over realizations.
        ce_sem: (points,) the standard error of that average; 0 for one realization.
        rmse: (points,) RMSE, averaged likewise.
        rmse_sem: (points,) its standard error.
        trajectory: (points, nodes) the first realization, for up to ``MAX_TRAJECTORIES`` nodes. Of
            a vector it holds the first entry.
        final_values: (nodes,) or (nodes, size) where the first realization ended.
        scores: The rule's own figures in the first realization, each (score_rounds, nodes).
        score_rounds: The rounds at which those are kept. The last round is one.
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

    @property
    def final_ce(self) -> float:
        """CE after the last round."""
        return float(self.ce[-1])

    @property
    def final_rmse(self) -> float:
        """RMSE after the last round."""
        return float(self.rmse[-1])

    def in_units(self, value_range: ValueRange) -> "Curves":
        """Turn curves of states into curves in the user's units."""
        scale = value_range.half_width
        return replace(
            self,
            ce=self.ce * scale,
            ce_sem=self.ce_sem * scale,
            rmse=self.rmse * scale,
            rmse_sem=self.rmse_sem * scale,
            trajectory=value_range.to_values(self.trajectory),
            final_values=value_range.to_values(self.final_values),
        )
