"""What a sweep found, and its table."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from airmean.files.names import to_cell
from airmean.files.sweep.grid import Setting, setting_text

CONFIDENCE = 0.95

_FIGURES = (
    *("final_ce", "final_rmse"),
    *("final_ce_low", "final_ce_high", "final_rmse_low", "final_rmse_high"),
    *("initial_ce", "spectral_gap"),
)


@dataclass(frozen=True)
class SweepRow:
    """One scheme at one point of the grid, in the user's units.

    ``_low`` and ``_high`` bound the 95 % confidence interval of an average over realizations.
    They are None when there is only one.

    Attributes:
        settings: The varied keys.
    """

    settings: dict[str, Setting]
    scheme: str
    final_ce: float
    final_rmse: float
    final_ce_low: float | None
    final_ce_high: float | None
    final_rmse_low: float | None
    final_rmse_high: float | None
    initial_ce: float
    spectral_gap: float


@dataclass(frozen=True)
class SweepResults:
    """A sweep's rows, in the order of the grid and then of the schemes.

    Attributes:
        axes: Each varied key's values.
    """

    axes: dict[str, list[Setting]]
    rows: tuple[SweepRow, ...]

    @property
    def keys(self) -> list[str]:
        """The varied keys, less ``scheme``, which every row has in any case."""
        return [key for key in self.axes if key != "scheme"]

    def records(self) -> list[dict[str, Setting | None]]:
        """Give the rows of ``results.csv``, as ``pandas.DataFrame`` takes them."""
        return [
            {key: row.settings[key] for key in self.keys}
            | {name: getattr(row, name) for name in ("scheme", *_FIGURES)}
            for row in self.rows
        ]


def interval(mean: float, sem: float, samples: int) -> tuple[float, float] | tuple[None, None]:
    """Give Student's confidence interval for an error, which cannot be negative."""
    from scipy.special import stdtrit

    if samples < 2:
        return None, None
    margin = float(stdtrit(samples - 1, (1 + CONFIDENCE) / 2)) * sem
    return max(mean - margin, 0.0), mean + margin


def pooled_ce(rows: Sequence[SweepRow]) -> tuple[float, float, float]:
    """Give the mean final CE of rows that differ in their seeds, and its confidence interval."""
    errors = [row.final_ce for row in rows]
    mean, low, high = statistics.fmean(errors), rows[0].final_ce_low, rows[0].final_ce_high
    if len(rows) > 1:
        low, high = interval(mean, statistics.stdev(errors) / math.sqrt(len(rows)), len(rows))
    return (mean, mean, mean) if low is None or high is None else (mean, low, high)


def results_csv(results: SweepResults) -> str:
    """Give the text of ``results.csv``, at full precision."""
    lines = [[*results.keys, "scheme", *_FIGURES], *(row.values() for row in results.records())]
    return "".join(",".join(map(_cell, line)) + "\n" for line in lines)


def _cell(value: Setting | None) -> str:
    if value is None:
        return ""
    return to_cell(value) if isinstance(value, str) else setting_text(value)
