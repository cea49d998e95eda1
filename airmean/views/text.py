"""Results, designs, soundings and sweeps as plain text, for a terminal or a log."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from rich.cells import cell_len

from airmean.core.units import to_db
from airmean.experiment.results import Design, Results
from airmean.files.sweep.grid import setting_text
from airmean.files.sweep.results import SweepResults, SweepRow
from airmean.planning.forecast import CAUSES, Prediction
from airmean.sdr.sounding.result import Sounding
from airmean.views.verdict import movement, resolution, verdict
from airmean.views.words import count, entries, figure, share, value, visible

_NUMERIC = re.compile(r"[-+]?\.?\d|-?$|-?inf$|nan$|lost$")


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Align cells under their headers: the first column and words left, numbers right."""
    body = [
        [figure(cell) if isinstance(cell, float) else visible(str(cell)) for cell in row]
        for row in rows
    ]
    columns = []
    for index, cells in enumerate(zip(map(visible, headers), *body, strict=True)):
        width = max(map(cell_len, cells))
        right = index > 0 and all(_NUMERIC.match(cell) for cell in cells[1:])
        padded = [_pad(cell, width, right=right) for cell in cells]
        columns.append([padded[0], "-" * width, *padded[1:]])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _pad(cell: str, width: int, *, right: bool) -> str:
    gap = " " * (width - cell_len(cell))
    return gap + cell if right else cell + gap


def scheme_table(results: Results) -> tuple[list[str], list[list[str]]]:
    """Give the headers and each scheme's figures, with no column that the rule gives no meaning."""
    outcomes, start = list(results.schemes.values()), results.initial_ce
    columns = {
        "scheme": list(results.schemes),
        "spectral gap": [figure(each.spectral_gap) for each in outcomes],
    }
    if results.rule.finds_mean:
        columns["final CE"] = [figure(each.curves.final_ce) for each in outcomes]
        columns["of start"] = [share(each.curves.final_ce, start) for each in outcomes]
    columns["final RMSE"] = [figure(each.curves.final_rmse) for each in outcomes]
    if any(predictions := [each.prediction for each in outcomes]):
        columns["predicted CE"] = [figure(each.ce) if each else "-" for each in predictions]
        columns["limited by"] = [each.limited_by if each else "-" for each in predictions]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def node_table(results: Results) -> tuple[list[str], list[list[str]]]:
    """Give the headers, and where each node began and ended, with the rule's own figures."""
    curves, lost = results.best.curves, results.run.lost if results.run else ()
    fine = resolution(results)
    return ["node", "start", "end", *curves.scores], [
        [
            name,
            entries(results.values[row], fine),
            "lost" if name in lost else entries(curves.final_values[row], fine),
            *(figure(scores[-1, row]) for scores in curves.scores.values()),
        ]
        for row, name in enumerate(results.network.nodes)
    ]


def results_text(results: Results) -> str:
    """Give the table of schemes, a run's nodes, the paper's claims and the verdict."""
    parts = [table(*scheme_table(results))]
    if run := results.run:
        parts.insert(0, table(*node_table(results)))
        if run.links and run.links.movement_db is not None:
            parts.append(movement(run.links.movement_db, run.links.bias))
    if results.claims:
        lines = (
            f"{'holds' if claim.holds else 'FAILS'}  {claim.statement}\n       {claim.evidence}"
            for claim in results.claims
        )
        parts.append("\n".join(["The paper's claims:", *lines]))
    return "\n\n".join([*parts, verdict(results)])


_SHOWN_STEPS = (0.0, 0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)


def design_text(design: Design) -> str:
    """Give the powers, a few of the steps, the gap and the prediction with its causes."""
    plan = design.plan
    powers = zip(plan.nodes, plan.alpha, to_db(plan.alpha), plan.gamma, strict=True)
    shown = np.unique(np.maximum(np.multiply(_SHOWN_STEPS, plan.rounds), 1).astype(int))
    steps = [(f"{t:,}", plan.zeta[t - 1], plan.eta[t - 1]) for t in shown]
    tables = [
        table(("node", "alpha, mW", "alpha, dBm", "gamma, 1/mW"), powers),
        table(("round", "zeta", "eta"), steps),
    ]
    gap = f"The spectral gap is {figure(design.spectral_gap)} ({visible(plan.method)})"
    if design.gap_bound is not None:
        reached = share(design.spectral_gap, design.gap_bound)
        gap += f": {reached} of {figure(design.gap_bound)}, the bound under these caps"
    lines = [f"{gap}."]
    if plan.weights == "live":
        lines.append("The weights are live: each round's gamma is found anew, near the one above.")
    if design.prediction:
        tables.append(_causes(design.prediction))
        lines.append(_outcome(design, design.prediction))
    else:
        lines.append("Only the rule mean has a prediction; simulate this one to find its error.")
    return "\n\n".join([*tables, "\n".join(lines)])


def _causes(prediction: Prediction) -> str:
    total = prediction.ce**2 or 1.0
    rows = [
        (CAUSES[cause], value(part, prediction.ce / 10), f"{100 * part**2 / total:.0f} %")
        for cause, part in prediction.limits.items()
    ]
    return table(("cause", "CE alone", "share of CE²"), rows)


def _outcome(design: Design, prediction: Prediction) -> str:
    rounds = count(design.plan.rounds, "round")
    text = (
        f"After {rounds}, {visible(design.plan.name)} is predicted to end at a CE of "
        f"{figure(prediction.ce)}, {share(prediction.ce, prediction.initial_ce)} of the start."
    )
    if prediction.method == "rough":
        text += " That is only a rough figure: its steps are large, so simulate it."
    if design.target_ce:
        text += f"\nA CE of {design.target_ce:g} needs {rounds}, for values uniform in the range."
    return text


_HEADERS = (
    "node",
    "hears",
    "strongest, dB",
    "weakest, dB",
    "noise, dBm",
    "offset, kHz",
    "RX gain, dB",
    "headroom, dB",
)


def sounding_text(sounding: Sounding) -> str:
    """Give a row for each listener, and how well the links are known."""
    gain_db = sounding.network.gain_db
    present = np.isfinite(gain_db)
    rows = []
    for row, name in enumerate(sounding.nodes):
        heard_db, calibration = gain_db[row, present[row]], sounding.calibrations[row]
        extremes = [f"{pick(heard_db):.1f}" if heard_db.size else "-" for pick in (max, min)]
        rows.append(
            (
                name,
                heard_db.size,
                *extremes,
                f"{to_db(sounding.noise_mw[row]):.1f}",
                f"{calibration.offset_hz / 1e3:+.2f}",
                calibration.rx_gain_db,
                f"{sounding.headroom_db[row]:.1f}",
            )
        )
    size = len(sounding.nodes)
    verdict = f"{present.sum()} of {size * (size - 1)} links heard at {sounding.power_mw:.3g} mW"
    if present.any():
        errors_db = sounding.uncertainty_db[present]
        verdict += f", known to {np.median(errors_db):.2g} dB (worst {errors_db.max():.2g} dB)"
    return f"{table(_HEADERS, rows)}\n\n{verdict}."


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
