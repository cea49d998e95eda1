"""A sweep's results as plain text."""

from airmean.files.sweep.grid import setting_text
from airmean.files.sweep.results import SweepResults, SweepRow
from airmean.views.tables import table
from airmean.views.words import figure

MAX_ROWS = 60


def sweep_text(results: SweepResults) -> str:
    """Give a table of the first rows."""
    scores = results.score_names
    headers = (*results.keys, "scheme", "final CE", "95 % interval", "final RMSE", *scores)
    rows = [
        (
            *(setting_text(row.settings[key]) for key in results.keys),
            *(row.scheme, row.final_ce, _interval_text(row), row.final_rmse),
            *(row.scores.get(name, "-") for name in scores),
        )
        for row in results.rows[:MAX_ROWS]
    ]
    rest = len(results.rows) - len(rows)
    notes = [f"and {rest:,} more rows in results.csv"] if rest else []
    notes += [
        f"{label} seeks no mean, so its CE is a distance and no error."
        for label, rule in results.rules.items()
        if not rule.finds_mean
    ]
    return "\n".join([table(headers, rows), *notes])


def _interval_text(row: SweepRow) -> str:
    if row.final_ce_low is None or row.final_ce_high is None:
        return "-"
    return f"{figure(row.final_ce_low)} to {figure(row.final_ce_high)}"
