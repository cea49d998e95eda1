"""A sweep's results as plain text."""

from airmean.files.sweep.grid import setting_text
from airmean.files.sweep.results import SweepResults, SweepRow
from airmean.views.tables import table
from airmean.views.words import figure

MAX_ROWS = 60


def sweep_text(results: SweepResults) -> str:
    """Give a table of the first rows."""
    headers = (*results.keys, "scheme", "final CE", "95 % interval", "final RMSE")
    rows = [
        (
            *(setting_text(row.settings[key]) for key in results.keys),
            *(row.scheme, row.final_ce, _interval_text(row), row.final_rmse),
        )
        for row in results.rows[:MAX_ROWS]
    ]
    rest = len(results.rows) - len(rows)
    return table(headers, rows) + (f"\nand {rest:,} more rows in results.csv" if rest else "")


def _interval_text(row: SweepRow) -> str:
    if row.final_ce_low is None or row.final_ce_high is None:
        return "-"
    return f"{figure(row.final_ce_low)} to {figure(row.final_ce_high)}"
