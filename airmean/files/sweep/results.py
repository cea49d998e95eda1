"""What a sweep found, and its table."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field

from airmean.core.metrics import student_factor
from airmean.files.names import to_cell
from airmean.files.sweep.grid import Setting, setting_text
from airmean.rules.identity import RuleIdentity

_FIGURES = (
    *("final_ce", "final_rmse"),
    *("final_ce_low", "final_ce_high", "final_rmse_low", "final_rmse_high"),
    *("initial_ce", "spectral_gap"),
)


@dataclass(frozen=True)
class SweepRow:
    """One scheme at one point of the grid, in the user's units.

    Attributes:
        settings: The varied keys.
        scheme: The plan's name.
        final_ce: CE after the last round, averaged over realizations.
        final_rmse: RMSE, likewise.
        final_ce_low: With ``final_ce_high``, the 95 % confidence interval of that average. None
            if there is only one realization.
        final_rmse_low: With ``final_rmse_high``, the same for RMSE.
        initial_ce: CE before the first round.
        spectral_gap: Of the plan's mean weights. None if a rule scales them so that they have none.
        scores: The rule's own figures at the end of the first realization, averaged over nodes.
        warnings: Those that this point gave.
        tracking_ce: With readings that change, the RMS distance from their mean of the moment.

    Example:
        >>> row = airmean.SweepRow({"nodes": 5}, "tuned", 2.0, 1.0, 1.8, 2.2, 0.9, 1.1, 50.0, 0.4)
        >>> row.final_ce / row.initial_ce
        0.04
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
    spectral_gap: float | None
    scores: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    tracking_ce: float | None = None


@dataclass(frozen=True)
class SweepResults:
    """A sweep's rows, in the order of the grid and then of the schemes.

    Attributes:
        axes: Each varied key's values.
        rows: One for each scheme at each point.
        rules: The name and digest of each rule, by its label in ``axes``. Unless a rule
            ``finds_mean``, its CE is a distance and no error.
        warnings: Every warning that was given.

    Example:
        >>> row = airmean.SweepRow({"nodes": 5}, "tuned", 2.0, 1.0, 1.8, 2.2, 0.9, 1.1, 50.0, 0.4)
        >>> (record,) = airmean.SweepResults({"nodes": [5]}, (row,)).records()
        >>> record["nodes"], record["final_ce"]
        (5, 2.0)
    """

    axes: dict[str, list[Setting]]
    rows: tuple[SweepRow, ...]
    rules: dict[str, RuleIdentity] = field(default_factory=lambda: {"mean": RuleIdentity()})
    warnings: tuple[str, ...] = field(default=(), compare=False)

    @property
    def keys(self) -> list[str]:
        """The varied keys, less ``scheme``, which every row has in any case."""
        return [key for key in self.axes if key != "scheme"]

    @property
    def score_names(self) -> list[str]:
        """The figures that any of the rules gave."""
        return list(dict.fromkeys(name for row in self.rows for name in row.scores))

    @property
    def figure_names(self) -> list[str]:
        """The fields of a row that the table shows."""
        tracks = any(row.tracking_ce is not None for row in self.rows)
        return [*_FIGURES, *["tracking_ce"] * tracks]

    def records(self) -> list[dict[str, Setting | None]]:
        """Give the rows of ``results.csv``, as ``pandas.DataFrame`` takes them."""
        scores, figures = self.score_names, self.figure_names
        return [
            {key: row.settings[key] for key in self.keys}
            | {name: getattr(row, name) for name in ("scheme", *figures)}
            | {f"score_{name}": row.scores.get(name) for name in scores}
            for row in self.rows
        ]


def interval(mean: float, sem: float, samples: int) -> tuple[float, float] | tuple[None, None]:
    """Give Student's confidence interval for an error, which cannot be negative."""
    if samples < 2:
        return None, None
    margin = student_factor(samples) * sem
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
    scores = [f"score_{name}" for name in results.score_names]
    headings = [*results.keys, "scheme", *results.figure_names, *scores]
    lines = [headings, *(row.values() for row in results.records())]
    return "".join(",".join(map(_cell, line)) + "\n" for line in lines)


def _cell(value: Setting | None) -> str:
    if value is None:
        return ""
    return to_cell(value) if isinstance(value, str) else setting_text(value)
